"""The checks that an account passes before it is planned for. A doubt about it stops the run."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp._types import Floats
from cvxmsbp.data.account.statement import CASH_ROW, Statement
from cvxmsbp.portfolio.lots import has_cost_basis
from cvxmsbp.portfolio.strategy import Constraints

# Holdings that add up to about 1, or to 100, are weights if the wealth is this many times more.
_WEIGHTS_BESIDE_MONEY = 100
_MOST_WEIGHT = 1.5


def check_account(
    statement: Statement | None,
    wealth: float,
    assets: pd.Index,
    limits: Constraints,
    notes: Notes,
    *,
    is_forward: bool,
) -> None:
    """Stop at each doubt about an account whose `assets` have returns.

    Only a forward plan can hold an asset that has none.
    """
    amounts = pd.Series(dtype=float) if statement is None else statement.amounts
    held, hold = amounts.index[amounts != 0], list(limits.hold or ())
    if len(unknown := held[~held.isin([*assets, *(hold if is_forward else ())])]):
        keep = f"keep each as it is with {argument('hold')}" if is_forward else "leave them out"
        notes.stop(
            f"The holdings name {listing(unknown)}, for which there are no returns. Add the "
            f"returns under the same name, or {keep}. Call a row of money {CASH_ROW}"
        )
    if strange := [asset for asset in hold if asset not in assets and asset not in amounts.index]:
        notes.stop(
            f"{listing(strange)} is to be held fixed, but is in neither the holdings nor the "
            f"returns. Correct the name, or start the list anew with {argument('hold', None)}"
        )
    total = amounts.sum()
    is_whole = 0 < total <= _MOST_WEIGHT or (len(held) > 1 and np.isclose(total, 100, rtol=1e-3))
    is_money = statement is None or statement.unit in ("amounts", "shares")
    if is_whole and not is_money and wealth >= _WEIGHTS_BESIDE_MONEY * max(total, 1):
        notes.stop(
            f"The holdings add up to {total:.3g} beside a wealth of {wealth:,.0f}, so they are "
            "weights and not amounts of money. Multiply them by what they are parts of"
        )
    if wealth <= 0:
        notes.stop(
            f"The holdings and {argument('cash')} add up to {wealth:,.2f}: nothing to invest"
        )
    elif (limits.reserve or 0) > wealth:
        notes.stop(
            f"{argument('reserve', float(limits.reserve or 0))} is more than the wealth of "
            f"{wealth:,.2f}. Lower it"
        )
    if limits.max_gains is not None and len(held) and not has_cost_basis(statement):
        notes.stop(
            f"{argument('max_gains')} needs what the holdings cost. Give their file a column "
            'called "cost basis"'
        )


def weights_of(statement: Statement | None, wealth: float, assets: pd.Index) -> Floats | None:
    """Return the holdings as fractions of the wealth, shape (n,), if there are any."""
    if statement is None:
        return None
    return statement.amounts.reindex(assets, fill_value=0.0).to_numpy() / wealth
