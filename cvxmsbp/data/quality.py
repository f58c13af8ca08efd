"""The checks that every table of returns passes before it is used.

What cannot be right is refused. `suspects` finds what is possible, but more often a fault.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import Notes, listing, quoted, row_label
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.periods import largest_usual_return, without_second_last_row, without_weekends
from cvxmsbp.data.readers.cells.dates import are_midnights, is_date
from cvxmsbp.errors import DataError

_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)([T ].*)?")
# Gross returns and prices are above this in most rows, and returns are not.
_LEAST_LEVEL = 0.5
# A new listing can be as wild as percents for this many rows.
_WILD_ROWS = 20


def checked_returns(table: Any, notes: Notes) -> pd.DataFrame:
    """Check returns that are already in memory, and bring them to one form.

    The result is a float64 copy. Dated rows come oldest first under a naive DatetimeIndex of
    calendar dates, a period being dated at its last day. Other rows keep their labels and order.
    Text, infinities, repeated labels, returns below -100% and other units are refused.
    """
    frame = _as_frame(table)
    frame = check_labels(frame.set_axis(calendar(frame.index)))
    values = _as_floats(frame)
    frame = pd.DataFrame(values, frame.index, frame.columns, copy=False)
    if (infinite := np.isinf(values)).any():
        raise DataError(f"The return of {first_cell(frame, infinite)}. Look for a price of zero.")

    _check_unit(frame)

    # Databases pad the rows after a total loss with zeros, which would look free of risk.
    bankrupt = values == -1
    if not bankrupt.any():
        return frame
    notes.add(f"The return of {first_cell(frame, bankrupt)}, which was taken as a bankruptcy.")
    afterwards = np.maximum.accumulate(bankrupt, axis=0) & ~bankrupt
    return frame.mask(afterwards & ~(afterwards & (np.abs(values) > 0)).any(axis=0))


def _check_unit(frame: pd.DataFrame) -> None:
    """Refuse prices, gross returns and percents, in any column."""
    values = frame.to_numpy()
    rows = (~np.isnan(values)).sum(axis=0)
    too_large = 3 * largest_usual_return(frame.index)
    high = 2 * (values > max(_LEAST_LEVEL, too_large)).sum(axis=0) > rows
    if (levels := high & (rows > 2) & ~(values < 0).any(axis=0)).any():
        raise DataError(
            f"The returns of {listing(frame.columns[levels])} look like prices or gross returns. "
            "Give fractions, with 0.01 for a gain of 1%: subtract 1, or use pct_change()."
        )
    wild = 2 * (np.abs(values) > too_large).sum(axis=0) > rows
    if (ruinous := values < -1).any():
        likely = ruinous.sum() > 2 or wild.any()
        advice = "These look like percents: divide them by 100" if likely else "Correct it"
        raise DataError(
            f"The return of {first_cell(frame, ruinous)}, a loss of more than 100%. {advice}."
        )
    if (percents := wild & (rows > _WILD_ROWS)).any():
        raise DataError(
            f"The returns of {listing(frame.columns[percents])} look like percents. Divide them "
            "by 100, or leave them out."
        )


def usable_returns(table: Any, notes: Notes) -> pd.DataFrame:
    """Return checked returns without empty rows, like the first of `pct_change`, or a stray one."""
    frame = checked_returns(table, notes)
    empty = frame.isna().all(axis=1).to_numpy()
    if empty.all():
        raise DataError("The table of returns holds nothing but NaN.")
    return without_weekends(without_second_last_row(frame[~empty], notes))


def check_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Refuse repeated assets, and give dated rows oldest first, one a day.

    Exchanges that are stamped at different hours share a row, if no asset has two values that day.
    """
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"More than one column is called {listing(repeated)}. Keep one of each.")
    if not isinstance(frame.index, pd.DatetimeIndex):
        return frame
    if not frame.index.has_duplicates:
        return frame if frame.index.is_monotonic_increasing else frame.sort_index()
    days = frame.groupby(level=0)
    if (repeated := days.count().max(axis=1) > 1).any():
        dates = listing(map(row_label, repeated.index[repeated]))
        raise DataError(f"More than one row is dated {dates}. Keep one value an asset a day.")
    return days.first()


def first_cell(frame: pd.DataFrame, mask: Mask) -> str:
    """Describe the earliest marked cell, as ``AAPL at 2024-01-31 is -1.5``."""
    row, column = np.argwhere(mask)[0]
    value = frame.iat[row, column]
    shown = f"{value:g}" if isinstance(value, float) else quoted(value)
    return f"{listing([frame.columns[column]])} at {row_label(frame.index[row])} is {shown}"


def _as_frame(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        array = table if isinstance(table, np.ndarray) else np.asarray(table, dtype=object)
        if array.ndim != 2:
            raise DataError(
                "Returns must be a DataFrame or a 2-D array with one column an asset, not a "
                f"{type(table).__name__} of shape {array.shape}. For a file, use read_returns."
            )
        table = pd.DataFrame(array)
    if table.empty:
        raise DataError(f"The table of returns is empty: its shape is {table.shape}.")
    return table


def calendar(index: pd.Index) -> pd.Index:
    """Turn an index of dates of any type into naive calendar dates, and leave others alone."""
    if isinstance(index, pd.MultiIndex):
        raise DataError("The rows have several levels. Unstack them to one column an asset.")
    if isinstance(index, pd.PeriodIndex):
        dates = index.to_timestamp(how="end")
    elif isinstance(index, pd.DatetimeIndex):
        dates = index.tz_localize(None)
        if str(index.tz).upper() == "UTC":
            dates += pd.to_timedelta(1 * are_midnights(dates, dates - dates.normalize()), unit="D")
    elif pd.api.types.is_numeric_dtype(index):
        return index
    else:
        labels = [str(label) for label in index.tolist()]
        # Only the day is parsed, since the offsets of stamps change with daylight saving.
        days = [match[1] if (match := _ISO_DATE.fullmatch(text)) else "" for text in labels]
        if not any(days):
            if is_date(labels[0]):
                raise DataError(
                    f"The rows are labelled with text such as {quoted(labels[0])}. "
                    "Convert the index with pandas.to_datetime, or use read_returns."
                )
            return index
        dates = pd.to_datetime(days, format="%Y-%m-%d", errors="coerce").rename(index.name)
    if dates.hasnans:
        row = dates.isna().argmax()
        raise DataError(f"The label of {row_label(row)} is {quoted(index[row])}, which is no date.")
    return dates.normalize()


def _as_floats(frame: pd.DataFrame) -> Floats:
    if all(dtype.kind in "fiu" for dtype in frame.dtypes):
        return np.array(frame.to_numpy(dtype=np.float64, na_value=np.nan))
    cells = frame.astype(object)
    values = cells.map(_as_float).to_numpy(dtype=np.float64, copy=True)
    if (text := np.isnan(values) & cells.notna().to_numpy()).any():
        raise DataError(
            f"The return of {first_cell(cells, text)}, which is not a number. "
            "Dates belong in the index, and a missing return is NaN."
        )
    return values


def _as_float(value: Any) -> float:
    if isinstance(value, bool | np.bool_):
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan
