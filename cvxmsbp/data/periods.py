"""The spacing of a table's rows, and their periods."""

from itertools import pairwise

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, row_label
from cvxmsbp._types import Floats
from cvxmsbp._validate import choice, integer, number
from cvxmsbp.errors import DataError

# Rows at least this many days apart are weekly or slower.
SLOW_DAYS = 5
# The calendar periods that rows can stand for: pandas' code, and the days between such rows.
_CALENDAR_PERIODS = {
    "week": ("W-SAT", 6, 8),
    "month": ("M", 27, 35),
    "quarter": ("Q", 85, 95),
    "year": ("Y", 360, 370),
}
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
# The longest usual step between rows, in days, and the rows that a year then has.
_FREQUENCIES = ((4, 252), (10, 52), (20, 26), (45, 12), (135, 4), (270, 2), (np.inf, 1))
# A covariance needs this many rows.
LEAST_ROWS = 2
_SATURDAY = 5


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
        notes.add(f"Merged {before} into the next row, being a second row in the last {name}.")
        merged = returns.drop(returns.index[-2])
        merged.iloc[-1] = (1 + returns.iloc[-2:]).prod(min_count=2) - 1
        return merged
    notes.add(f"Left out {last}, a second row in the last {name}.")
    return returns.iloc[:-1]


def _shared_period(pair: pd.Index, days: float) -> str | None:
    """Name the period that rows `days` apart stand for, if both of a pair of dates are in one."""
    for name, (code, shortest, longest) in _CALENDAR_PERIODS.items():
        if shortest <= days <= longest and pair.to_period(code).nunique() == 1:
            return name
    return None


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
            f"rows, such as {argument('period', 52)}."
        )
    return [slice(start, end) for start, end in pairwise([*starts.tolist(), len(index)])]


def rows_in_a_year(index: pd.Index, given: float | None = None) -> float:
    """Return the rows in a year, the paper's c: 252 for daily rows, 52 for weekly, and so on."""
    if given is not None:
        return number("rows_per_year", given, above=0)
    days = days_per_row(index)
    if np.isnan(days):
        raise DataError(
            "The rows have no dates to show how long each is. Add dates, or say how many rows a "
            f"year has, such as {argument('rows_per_year', 252)} for daily ones."
        )
    if days == 1 and (index.day_of_week >= _SATURDAY).mean() > 0.25:
        return 365.0
    return float(next(rows for longest, rows in _FREQUENCIES if days <= longest))


def without_weekends(returns: pd.DataFrame) -> pd.DataFrame:
    """Compound the weekend's returns into the next weekday's, unless every asset has weekends.

    Coins beside stocks add rows to some years and not to others, and a stock's Monday answers to
    the coin's whole weekend. A weekend at the very end waits for its weekday, and is left out.
    """
    if days_per_row(returns.index) != 1:
        return returns
    weekend = returns.index.day_of_week >= _SATURDAY
    moves = returns.abs().to_numpy() > 0
    rests = moves.any(axis=0) & ~moves[weekend].any(axis=0)
    if not (weekend.any() and rests.any()):
        return returns
    next_weekday = returns.index.to_series().mask(weekend).bfill()
    return (1 + returns).groupby(next_weekday).prod(min_count=1) - 1


def usual_rows(period: str | int, rows_per_year: float) -> float:
    """Return the rows in a period that has yet to come."""
    return rows_per_year * _MONTHS[period] / 12 if isinstance(period, str) else float(period)


def check_horizon(horizon: object) -> int:
    """Return `horizon` if it is a number of periods that can be planned."""
    return integer("horizon", horizon, at_least=1, at_most=1000)
