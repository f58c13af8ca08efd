"""The dates at which a strategy trades in a backtest, and the spans over which it is judged."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._types import Indices
from cvxmsbp.data.periods import LEAST_ROWS, period_slices, rows_in_a_year, usual_rows
from cvxmsbp.errors import DataError
from cvxmsbp.portfolio.strategy import Strategy, forward_period

# A last interval with less than this share of the usual rows is incomplete. Holidays and short
# months take away less.
_WHOLE_INTERVAL = 0.75
# Trading starts once this share of the first forecast's rows exist, since calendar years vary.
_WHOLE_WINDOW = 0.95


@dataclass(frozen=True)
class Schedule:
    """A strategy on a table of returns."""

    strategy: Strategy
    """With its period stated, and at least a row long."""
    traded: list[slice]
    """The rows from each date to the next."""
    spans: Indices
    """Shape (k, 2): the row before each date, and the last row of the period that follows it. Only
    whole periods are here. They overlap if the strategy plans again within a period."""
    rows_per_year: float


def schedule_of(returns: pd.DataFrame, strategy: Strategy, notes: Notes) -> Schedule:
    """Find a strategy's dates. The first comes after a year of rows, or a shorter window."""
    yearly = rows_in_a_year(returns.index, strategy.rows_per_year)
    period = forward_period(strategy)
    if usual_rows(period, yearly) < 1:
        notes.add(f"The rows are more than a {period} apart, so each is a period.")
        period = 1
    rows = usual_rows(period, yearly)
    interval = min(period, strategy.replan or period, key=lambda own: usual_rows(own, yearly))
    if not isinstance(returns.index, pd.DatetimeIndex) or usual_rows(interval, yearly) < 1:
        interval = math.ceil(usual_rows(interval, yearly))
    needed = max(_WHOLE_WINDOW * min(strategy.window_years or 1, 1) * yearly, LEAST_ROWS)
    traded = [part for part in period_slices(returns.index, interval) if part.start >= needed]
    if not traded:
        raise DataError(
            f"The {len(returns)} rows of returns only feed the first forecast. Use more data, "
            f"shorter periods, or a {argument('window_years')} below 1."
        )

    step = usual_rows(interval, yearly)
    befores = np.array([part.start - 1 for part in traded])
    if (rows / step).is_integer():
        is_cut_short = len(returns) - traded[-1].start < _WHOLE_INTERVAL * step
        ends = [part.stop - 1 for part in (traded[:-1] if is_cut_short else traded)]
        lasts = ends[int(rows / step) - 1 :]
    else:
        lasts = [last for last in befores + round(rows) if last < len(returns)]
    spans = np.array([befores[: len(lasts)], lasts], int).T
    return Schedule(replace(strategy, period=period), traded, spans, yearly)
