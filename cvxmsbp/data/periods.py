"""Divide the rows of a table of returns into periods."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from cvxmsbp._validate import choice, integer, number
from cvxmsbp.data.notes import Notes
from cvxmsbp.data.spacing import days_per_row
from cvxmsbp.errors import DataError

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
# The longest usual step between rows, in days, and the rows that a year then has.
_FREQUENCIES = ((4, 252), (10, 52), (20, 26), (45, 12), (135, 4), (270, 2), (np.inf, 1))


def check_period(period: object) -> None:
    """Refuse anything but a calendar period or a count of rows."""
    if isinstance(period, str):
        choice("period", period, _MONTHS)
    else:
        integer("period", period, at_least=1)


def period_slices(index: pd.Index, period: str | int) -> list[slice]:
    """Return the rows of each period. A count of rows starts from the first row."""
    check_period(period)
    if not isinstance(period, str):
        starts = np.arange(0, len(index), period)
    elif isinstance(index, pd.DatetimeIndex):
        keys = (12 * index.year + index.month - 1).to_numpy() // _MONTHS[period]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
    else:
        raise DataError(
            f"The rows have no dates, so they cannot be divided into {period}s. Give a count of "
            "rows, such as period=52."
        )
    return [slice(start, end) for start, end in pairwise([*starts.tolist(), len(index)])]


def yearly_rows(index: pd.Index, period: str | int, given: float | None, notes: Notes) -> float:
    """Return the rows in a year, the paper's c: 252 for daily rows, 52 for weekly, and so on."""
    if given is not None:
        return number("rows_per_year", given, above=0)
    days = days_per_row(index)
    if np.isnan(days):
        rows = 1 if isinstance(period, str) else period
        notes.warn(
            f"The rows have no dates, so yearly figures take a year as one period of {rows} rows. "
            "Say otherwise with rows_per_year=."
        )
        return float(rows)
    if days == 1 and (index.day_of_week >= 5).mean() > 0.25:
        return 365.0
    return float(next(rows for longest, rows in _FREQUENCIES if days <= longest))


def usual_rows(period: str | int, rows_per_year: float) -> float:
    """Return the rows in a period that has yet to come."""
    return rows_per_year * _MONTHS[period] / 12 if isinstance(period, str) else float(period)
