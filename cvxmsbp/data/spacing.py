"""How far apart the rows of a table are, and rows that break that rhythm."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cvxmsbp._types import Floats
from cvxmsbp.data.notes import Finding, Notes, Place, row_label

# Rows at least this many days apart are weekly or slower.
SLOW_DAYS = 5
# The calendar periods that rows can stand for: pandas' code, and the days between such rows.
_CALENDAR_PERIODS = {
    "week": ("W-SAT", 6, 8),
    "month": ("M", 27, 35),
    "quarter": ("Q", 85, 95),
    "year": ("Y", 360, 370),
}


def day_steps(index: pd.DatetimeIndex) -> Floats:
    """Give the days from each row to the next."""
    return np.diff(index.to_numpy()) / np.timedelta64(1, "D")


def days_per_row(index: pd.Index) -> float:
    """Give the usual number of days between sorted rows, or NaN if they have no dates."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return np.nan
    return float(np.median(day_steps(index)))


def largest_usual_return(index: pd.Index) -> float:
    """Give the median size of return that even very volatile assets stay below."""
    days = days_per_row(index)
    return 0.04 if days < SLOW_DAYS else 0.25 if days > 300 else 0.1


def without_second_last_row(returns: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Leave one row of returns in the last week, month, quarter or year, where the others have one.

    Vendors add the latest quote to weekly and monthly data. It would count as a whole period.
    """
    days = days_per_row(returns.index[:-1])
    name = _shared_period(returns.index[-2:], days)
    if name is None:
        return returns
    first_step, last_step = day_steps(returns.index[-3:])
    before, last = map(row_label, returns.index[-2:])
    if abs(first_step + last_step - days) < abs(first_step - days):
        # The last row is the one in rhythm, so the two are parts of one period.
        template = f"Merged {{places}} into the next row, being a second row in the last {name}."
        notes.report(Finding(template, (Place(None, before, last, text=before),)))
        merged = returns.drop(returns.index[-2])
        merged.iloc[-1] = (1 + returns.iloc[-2:]).prod(min_count=2) - 1
        return merged
    template = f"Left out {{places}}, a second row in the last {name}."
    notes.report(Finding(template, (Place(None, before, last, text=last),)))
    return returns.iloc[:-1]


def _shared_period(pair: pd.Index, days: float) -> str | None:
    """Name the period that rows `days` apart stand for, if both of a pair of dates are in one."""
    for name, (code, shortest, longest) in _CALENDAR_PERIODS.items():
        if shortest <= days <= longest and pair.to_period(code).nunique() == 1:
            return name
    return None
