"""The dates at which a strategy trades in a backtest."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, row_label
from cvxmsbp.data.forecasts import checked_views
from cvxmsbp.data.periods import lookback_periods, period_slices, usual_rows, yearly_rows
from cvxmsbp.errors import DataError, PlanWarning
from cvxmsbp.portfolio.strategy import Strategy, forward_period

# A last period with less than this share of the usual rows is incomplete. Holidays and short
# months take away less.
_WHOLE_PERIOD = 0.75


@dataclass(frozen=True)
class Schedule:
    """A strategy's periods, as slices of the rows. The first `lookback` are not traded."""

    period: str | int
    periods: list[slice]
    lookback: int
    period_rows: float
    rows_per_year: float

    @property
    def traded(self) -> list[slice]:
        """The rows of each period that is traded."""
        return self.periods[self.lookback :]

    @property
    def whole(self) -> list[slice]:
        """The traded periods, without a last one that is incomplete."""
        last = self.periods[-1]
        incomplete = last.stop - last.start < _WHOLE_PERIOD * self.period_rows
        return self.traded[:-1] if incomplete else self.traded


def schedule_of(
    returns: pd.DataFrame, strategy: Strategy, lookback: int | None, notes: Notes
) -> Schedule:
    """Divide the rows into a strategy's periods, and check that it can trade in them."""
    period = forward_period(strategy)
    periods = period_slices(returns.index, period)
    yearly = yearly_rows(returns.index, period, strategy.rows_per_year, notes)
    rows = usual_rows(period, yearly)
    if rows < 1:
        notes.add(f"The rows are more than a {period} apart, so each is a period.")
        period = 1
        rows = 1.0
        periods = period_slices(returns.index, period)
    if periods[0].stop < rows / 2:
        # Under half a period is too little to count toward the lookback.
        periods = periods[1:]
    lookback = lookback_periods(lookback, rows, yearly)
    if len(periods) <= lookback:
        raise DataError(
            f"The returns cover {len(periods)} periods, and the first {lookback} only feed the "
            f"forecast. Use more data, shorter periods or a smaller {argument('lookback')}."
        )
    _check_inputs(returns, strategy, notes)
    schedule = Schedule(period, periods, lookback, rows, yearly)
    if len(schedule.whole) < len(schedule.traded):
        date = row_label(returns.index[periods[-1].start])
        notes.add(f"The utility leaves out the incomplete period from {date}.")
    return schedule


def _check_inputs(returns: pd.DataFrame, strategy: Strategy, notes: Notes) -> None:
    if checked_views(strategy.views):
        notes.warn(
            "The views have no dates, so the backtest may look ahead: it uses them at every date. "
            "Leave out any that were formed with hindsight.",
            PlanWarning,
        )
    if strategy.constraints.min_trade:
        notes.add("The least order is an amount of money, which a backtest does not apply.")
    if strategy.esg is not None and strategy.esg.scores.ndim == 1:
        notes.warn(
            "The ESG scores have no dates, so the backtest may look ahead: it uses them before "
            "they were known. Give dated scores.",
            PlanWarning,
        )
