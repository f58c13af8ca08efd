"""A plan's trades, their volume and their cost, as expressions at wealth 1.

With holdings w_j, mean returns r_j and the current holdings c, the trades are

    t_1 = w_1 - c,    t_j = w_j - (1 + r_(j-1)) * w_(j-1).

A period's volume is ``sum(|t_j|)``, and its cost ``sum(rates * |t_j|)``. Cash is in neither.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp._notes import listing
from cvxmsbp._types import Floats
from cvxmsbp.errors import DataError
from cvxmsbp.portfolio.assets import by_asset
from cvxmsbp.portfolio.market import Market
from cvxmsbp.portfolio.strategy import Strategy

BASIS_POINTS = 1e4


def has_costs(strategy: Strategy) -> bool:
    """Return whether trading some asset costs something."""
    return bool(pd.Series(strategy.cost_bps).any())


def cost_rates(strategy: Strategy, assets: pd.Index) -> Floats:
    """Return each asset's cost as a fraction of the amount traded, shape (n,)."""
    given = strategy.cost_bps
    if not hasattr(given, "items"):
        return np.full(len(assets), given / BASIS_POINTS)
    # A table of costs may cover more than is planned, but no asset may be free by oversight.
    given = pd.Series(given)
    rates = by_asset(given[given.index.isin(assets)], assets, np.nan, "The costs")
    if (lacking := np.isnan(rates)).any():
        raise DataError(f"cost_bps has no rate for {listing(assets[lacking])}. Give each one.")
    return rates / BASIS_POINTS


class Trading:
    """The trades of `w`."""

    def __init__(
        self, w: cp.Variable, market: Market, strategy: Strategy, current: Floats | None
    ) -> None:
        means = market.estimates.means
        self.rates = cost_rates(strategy, means.columns)
        self.is_costly = bool(self.rates.any())
        held = np.zeros(means.shape[1]) if current is None else current
        # A plan that may hold cash can be wholly in it by choice, which is no first purchase.
        self.from_cash = current is None or (not current.any() and strategy.cash_rate is None)
        """Whether the first period buys a new portfolio, which `max_turnover` leaves free."""
        self._w = w
        self._growth = 1 + means.to_numpy()
        self._held = held
        self._billed = cp.Variable(len(means), name="billed")
        """Each period's cost over the highest rate. The objective presses it down onto the trades,
        and as a variable it keeps the utility's outcomes affine, which halves a solve."""
        self._is_flat = self.is_costly and np.ptp(self.rates) == 0
        billed = range(len(means)) if self.is_costly else ()
        self.rows: list[cp.Constraint] = [self._bill(j) <= self._billed[j] for j in billed]
        """The constraints that define the costs."""

    def volume(self, period: int) -> cp.Expression:
        """Return a period's purchases plus sales."""
        return self._billed[period] if self._is_flat else cp.norm1(self._trades(period))

    def cost(self, period: int | slice) -> cp.Expression:
        """Return what a period's trades cost."""
        return self.rates.max() * self._billed[period]

    def settle(self) -> None:
        """Make `volume` and `cost` those of the value that `w` has now."""
        if self.is_costly:
            self._billed.value = np.array([self._bill(j).value for j in range(self._billed.size)])

    def _bill(self, period: int) -> cp.Expression:
        trades = self._trades(period)
        return cp.norm1(trades) if self._is_flat else self.rates / self.rates.max() @ cp.abs(trades)

    def _trades(self, period: int) -> cp.Expression:
        if period == 0:
            return self._w[0] - self._held
        return self._w[period] - cp.multiply(self._growth[period - 1], self._w[period - 1])
