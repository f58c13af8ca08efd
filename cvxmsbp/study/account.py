"""The books of one portfolio in a backtest."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._types import Floats


@dataclass
class Account:
    """Starts with 1 in cash, which earns nothing. An account that is ruined stays at 0."""

    amounts: Floats
    cost_rate: float
    cash: float = 1.0
    path: list[float] = field(default_factory=lambda: [1.0])
    """The wealth at the start, and after each row."""
    weights: list[Floats] = field(default_factory=list)
    trades: list[Floats] = field(default_factory=list)
    """Each date's purchases, and negative sales, over the wealth before them."""
    traded: float = 0.0
    """The sum of each date's trades over that date's wealth."""
    costs: float = 0.0
    _drifted: Floats | float = 0.0
    """The amounts at the end of the last period."""

    @property
    def wealth(self) -> float:
        """The wealth now."""
        return self.cash + float(self.amounts.sum())

    @property
    def ruined(self) -> bool:
        """Whether all the wealth is lost."""
        return self.wealth <= 0

    @property
    def current(self) -> Floats:
        """The drifted holdings, as fractions of the wealth."""
        return self.amounts / (self.wealth or 1.0)

    def trade(self, weights: Floats) -> None:
        """Move to `weights` of the wealth that is left once the trades are paid for."""
        before = left = self.wealth
        for _ in range(100):
            volume = float(np.abs(weights * left - self.amounts).sum())
            left, last = max(before - self.cost_rate * volume, 0.0), left
            if abs(left - last) <= 1e-15 * before:
                break
        self.amounts, self.cash = weights * left, 0.0
        self.traded += volume / before
        self.costs += before - left

    def sell(self, assets: NDArray[np.bool_]) -> None:
        """Turn the marked assets into cash."""
        volume = float(np.abs(self.amounts[assets]).sum())
        self.traded += volume / (self.wealth or 1.0)
        self.costs += self.cost_rate * volume
        self.cash += float(self.amounts[assets].sum()) - self.cost_rate * volume
        self.amounts = np.where(assets, 0.0, self.amounts)

    def hold(self, returns: Floats) -> None:
        """Let prices move through a period's rows. A position without a return keeps its value."""
        self.weights.append(self.current)
        self.trades.append((self.amounts - self._drifted) / (self.path[-1] or 1.0))
        amounts = self.amounts * np.cumprod(1 + np.nan_to_num(returns), axis=0)
        path = self.cash + amounts.sum(axis=1)
        self.amounts = amounts[-1]
        if (ruined := np.maximum.accumulate(path <= 0)).any():
            path[ruined], self.amounts, self.cash = 0.0, np.zeros_like(self.amounts), 0.0
        self.path += path.tolist()
        self._drifted = self.amounts
