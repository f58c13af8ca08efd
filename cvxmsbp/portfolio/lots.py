"""Tax lots: which are sold, the gains that this realises, and what is left.

An asset's lots are sold dearest first, so each further unit of money sold realises more gain than
the last. The gain is therefore a convex, piecewise linear function of the amount sold. No tax is
computed.
"""

import numpy as np
import pandas as pd

from cvxmsbp.data.account.statement import Statement

# A sale this close to none or all of a lot differs from that only by floating-point rounding.
_WHOLE_LOT = 1e-12


def has_cost_basis(statement: Statement | None) -> bool:
    """Tell whether the cost of some lot is known."""
    return statement is not None and bool(statement.lots["cost_basis"].notna().any())


def _in_order_of_sale(statement: Statement) -> pd.DataFrame:
    """Return the long lots, with the amount of their asset that is sold `ahead` of each."""
    lots = statement.lots[statement.lots["amount"] > 0]
    lots = lots.assign(gain_rate=1 - lots["cost_basis"] / lots["amount"])
    lots = lots.sort_values("gain_rate", kind="stable")
    return lots.assign(ahead=lots["amount"].groupby(level=0).cumsum() - lots["amount"])


def gain_hinges(statement: Statement) -> pd.DataFrame:
    """Write each asset's net gain, where it is positive, as a sum over its rows here.

    For an amount s that is sold of what is ``held``, a row adds ``slope * max(s - knot, 0)``. The
    first knot is where the gains have made up for the asset's own losing lots.
    """
    rows = []
    for asset, lots in _in_order_of_sale(statement).groupby(level=0, sort=False):
        gain, slope = 0.0, 0.0
        rates = lots["gain_rate"].fillna(1.0)
        for ahead, amount, rate in zip(lots["ahead"], lots["amount"], rates, strict=True):
            if gain + rate * amount > 0 and rate > slope:
                rows.append(
                    (asset, lots["amount"].sum(), ahead - min(gain, 0) / rate, rate - slope)
                )
                slope = rate
            gain += rate * amount
    return pd.DataFrame(rows, columns=["asset", "held", "knot", "slope"]).set_index("asset")


def split_lots(statement: Statement, trades: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the parts of the long lots that `trades`, in money by asset, sell and keep.

    Both have the columns of `Statement.lots`, and the ``realised_gain`` of selling that part.
    """
    lots = _in_order_of_sale(statement)
    sales = -trades.reindex(lots.index, fill_value=0.0).to_numpy()
    sold = ((sales - lots["ahead"]) / lots["amount"]).clip(0, 1).to_numpy()
    sold = np.where(np.abs(sold - sold.round()) < _WHOLE_LOT, sold.round(), sold)
    lots = lots.assign(realised_gain=lots["amount"] - lots["cost_basis"])
    sizes = ["shares", "amount", "cost_basis", "realised_gain"]

    def part(share: np.ndarray) -> pd.DataFrame:
        scaled = lots.assign(**{name: share * lots[name] for name in sizes})
        return scaled[share > 0].drop(columns=["gain_rate", "ahead"])

    return part(sold), part(1 - sold)
