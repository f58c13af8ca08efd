"""The books of one portfolio in a backtest."""

from dataclasses import dataclass, field

import numpy as np

from cvxmsbp._types import Floats, Mask

# Weights that add up to within this of 1 leave a solver's rounding, and no cash.
_FULLY_INVESTED = 1e-7
# Each round of finding the costs shrinks their error by the cost rate times the leverage.
_COST_ROUNDS = 30


@dataclass
class Account:
    """Starts with 1 in cash. An account that is ruined stays at 0."""

    amounts: Floats
    rates: Floats
    """Each asset's cost, as a fraction of the amount traded."""
    cash: float = 1.0
    path: list[float] = field(default_factory=lambda: [1.0])
    """The wealth at the start, and after each row."""
    weights: list[Floats] = field(default_factory=list)
    trades: list[Floats] = field(default_factory=list)
    """Each date's purchases, and negative sales, over the wealth before them."""
    costs: float = 0.0
    _drifted: Floats | float = 0.0
    """The amounts just before this date's trades."""

    @property
    def wealth(self) -> float:
        """The wealth now."""
        return self.cash + float(self.amounts.sum())

    @property
    def current(self) -> Floats:
        """The drifted holdings, as fractions of the wealth."""
        return self.amounts / (self.wealth or 1.0)

    def room(self, limit: float, may_hold_cash: bool) -> tuple[float, float]:
        """Return the turnover that a plan may use under `limit`, and the share of wealth to plan.

        Paying the costs shrinks every position, so a planned volume P is executed as at most
        ``V = P + rate * V * gross``, which the plan's limit leaves room for. A delisting may leave
        more cash than the limit lets a fully invested plan spend. Then half the turnover goes to
        invest it, and the rest of the cash waits outside the plan.
        """
        left = limit * max(1 - self.rates.max() * (np.abs(self.current).sum() + limit), 0.0)
        invested = self.current.sum()
        if may_hold_cash or not 0 < invested < 1 - left - _FULLY_INVESTED:
            return left, 1.0
        share = invested + left / 2
        return left / share, share

    def trade(self, weights: Floats, fixed: Mask) -> None:
        """Move to `weights` of the wealth, and keep the `fixed` positions as they are.

        What the weights leave is cash. The costs come off it and the other positions in proportion.
        """
        before, kept = self.wealth, float(self.amounts[fixed].sum())
        costs = 0.0
        for _ in range(_COST_ROUNDS):
            scale = max(1 - costs / (before - kept), 0.0) if before > kept else 1.0
            amounts = np.where(fixed, self.amounts, scale * before * weights)
            costs = float(self.rates @ np.abs(amounts - self.amounts))
        idle = before - costs - float(amounts.sum())
        self.amounts = amounts
        self.cash = idle if abs(idle) > _FULLY_INVESTED * before else 0.0
        self.costs += costs

    def hold(self, returns: Floats, interest: float = 0.0) -> None:
        """Let prices move through some rows, in each of which cash earns `interest`.

        A missing return is no move: the return after a gap has the whole move across it.
        """
        self.weights.append(self.current)
        self.trades.append((self.amounts - self._drifted) / (self.path[-1] or 1.0))
        amounts = self.amounts * np.cumprod(1 + np.nan_to_num(returns), axis=0)
        cash = self.cash * (1 + interest) ** np.arange(1, len(returns) + 1)
        alive = np.minimum.accumulate(cash + amounts.sum(axis=1) > 0)
        self.path += np.where(alive, cash + amounts.sum(axis=1), 0.0).tolist()
        self.cash = float(cash[-1]) if alive[-1] else 0.0
        self.amounts = self._drifted = np.where(alive[-1], amounts[-1], 0.0)
