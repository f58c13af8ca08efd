"""The books of one portfolio in a backtest."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvxmsbp._types import Floats, Mask

# Weights that add up to within this of 1 leave a solver's rounding, and no cash.
_FULLY_INVESTED = 1e-7


class Room(NamedTuple):
    """What a plan starts from, so that its first trade keeps to a limit on turnover."""

    current: Floats | None
    """The holdings as fractions of the planned wealth, or None before the first purchase."""
    turnover: float | None
    """The plan's own limit."""
    share: float = 1.0
    """The part of the wealth that is planned. The rest waits in cash."""


@dataclass
class Account:
    """Starts with 1 in cash. An account that is ruined stays at 0."""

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

    def room(self, columns: Any, limit: float | None, may_hold_cash: bool) -> Room:
        """Return the start of a plan on the assets at `columns`; all others will be sold.

        Paying the costs shrinks every position, so a planned volume P is executed as at most
        ``V = P + cost_rate * V * gross``. The plan's limit leaves room for that and for the sales.
        """
        if not (self.amounts.any() or (self.traded and limit is not None)):
            return Room(None, limit)
        current = self.current[columns]
        if limit is None:
            return Room(current, None)
        gross = np.abs(current).sum()
        sold = np.abs(self.current).sum() - gross
        left = max(limit * (1 - self.cost_rate * (gross + limit)) - sold, 0.0)
        if may_hold_cash or 1 - current.sum() <= left + _FULLY_INVESTED:
            return Room(current, left)
        # Forced sales left more cash than may be spent. Half the room stays free for the limits.
        share = current.sum() + left / 2
        return Room(current / share, left / share, share) if share > 0 else Room(current, left)

    def trade(self, weights: Floats) -> float:
        """Move to `weights` of the wealth that is left once the trades are paid for.

        What they leave of it is cash. Return the costs, over the wealth before them.
        """
        before = left = self.wealth
        for _ in range(100):
            volume = float(np.abs(weights * left - self.amounts).sum())
            left, last = max(before - self.cost_rate * volume, 0.0), left
            if abs(left - last) <= 1e-15 * before:
                break
        idle = 1 - float(weights.sum())
        self.amounts = weights * left
        self.cash = idle * left if idle > _FULLY_INVESTED else 0.0
        self.traded += volume / before
        self.costs += before - left
        return 1 - left / before

    def sell(self, assets: Mask) -> None:
        """Turn the marked assets into cash."""
        volume = float(np.abs(self.amounts[assets]).sum())
        self.traded += volume / (self.wealth or 1.0)
        self.costs += self.cost_rate * volume
        self.cash += float(self.amounts[assets].sum()) - self.cost_rate * volume
        self.amounts = np.where(assets, 0.0, self.amounts)

    def hold(self, returns: Floats, interest: float = 0.0) -> None:
        """Let prices move through a period's rows, in each of which cash earns `interest`.

        A position without a return keeps its value.
        """
        self.weights.append(self.current)
        self.trades.append((self.amounts - self._drifted) / (self.path[-1] or 1.0))
        amounts = self.amounts * np.cumprod(1 + np.nan_to_num(returns), axis=0)
        cash = self.cash * (1 + interest) ** np.arange(1, len(returns) + 1)
        path = cash + amounts.sum(axis=1)
        self.cash = float(cash[-1])
        self.amounts = amounts[-1]
        if (ruined := np.maximum.accumulate(path <= 0)).any():
            path[ruined] = 0.0
            self.amounts = np.zeros_like(self.amounts)
            self.cash = 0.0
        self.path += path.tolist()
        self._drifted = self.amounts
