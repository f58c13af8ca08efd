"""The checks that every table of returns passes before it is used.

What cannot be right is refused. What is possible, but more often a fault of the data, gets a
warning: a change of unit, a split or a frozen price.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import Finding, Notes, listing, quoted, row_label
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.gaps import finding_at
from cvxmsbp.data.periods import (
    SLOW_DAYS,
    days_per_row,
    largest_usual_return,
    without_second_last_row,
    without_weekends,
)
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.suspects import frozen_prices, likely_splits
from cvxmsbp.data.time_zones import check_midnights
from cvxmsbp.errors import DataError

_ISO_DATE = re.compile(r"(\d{4}-\d\d-\d\d)([T ].*)?")


def checked_returns(table: Any, notes: Notes) -> pd.DataFrame:
    """Check returns that are already in memory, and bring them to one form.

    The result is a float64 copy. Dated rows come oldest first under a naive DatetimeIndex of
    calendar dates, a period being dated at its last day. Other rows keep their labels and order.
    Text, infinities, repeated labels and returns below -100% are refused.
    """
    frame = _as_frame(table)
    labels = frame.index
    frame = check_labels(frame.set_axis(calendar(labels)))
    check_midnights(labels, notes)
    values = _as_floats(frame)
    frame = pd.DataFrame(values, frame.index, frame.columns, copy=False)
    if (infinite := np.isinf(values)).any():
        raise DataError(f"The return of {first_cell(frame, infinite)}. Look for a price of zero.")

    sizes = np.abs(values)
    moves = (sizes > 0).sum(axis=0)

    def mostly_above(size: float) -> Mask:
        return (moves > 2) & (2 * (sizes > size).sum(axis=0) > moves)

    like_prices = mostly_above(0.5) & ~(values < 0).any(axis=0)
    like_percents = mostly_above(3 * largest_usual_return(frame.index)) & ~like_prices
    if (ruinous := values < -1).any():
        likely = ruinous.sum() > 2 or like_percents.any()
        advice = "These look like percents: divide them by 100" if likely else "Correct it"
        raise DataError(
            f"The return of {first_cell(frame, ruinous)}, a loss of more than 100%. {advice}."
        )
    for suspects, what in ((like_prices, "prices or gross returns"), (like_percents, "percents")):
        if suspects.any():
            notes.warn(
                f"The returns of {listing(frame.columns[suspects])} look like {what}. "
                "Returns should be fractions, with 0.01 for a gain of 1%."
            )
    return _end_at_bankruptcy(frame, notes)


def usable_returns(table: Any, notes: Notes) -> pd.DataFrame:
    """Return checked returns without empty rows, like the first of `pct_change`, or a stray one."""
    frame = checked_returns(table, notes)
    empty = frame.isna().all(axis=1).to_numpy()
    if empty.all():
        raise DataError("The table of returns holds nothing but NaN.")
    if (inner := empty & np.maximum.accumulate(~empty)).any():
        notes.warn(f"Left out {listing(map(row_label, frame.index[inner]))}, with no returns.")
    return without_weekends(without_second_last_row(frame[~empty] if empty.any() else frame, notes))


def check_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Refuse repeated assets and dates, and put dated rows oldest first."""
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"More than one column is called {listing(repeated)}. Keep one of each.")
    if not isinstance(frame.index, pd.DatetimeIndex):
        return frame
    if frame.index.has_duplicates:
        repeated = frame.index[frame.index.duplicated()].unique()
        raise DataError(
            f"More than one row is dated {listing(map(row_label, repeated))}. Keep one row a day."
        )
    return frame if frame.index.is_monotonic_increasing else frame.sort_index()


def first_cell(frame: pd.DataFrame, mask: Mask) -> str:
    """Describe the earliest marked cell, as ``AAPL at 2024-01-31 is -1.5``."""
    row, column = np.argwhere(mask)[0]
    value = frame.iat[row, column]
    shown = f"{value:g}" if isinstance(value, float) else quoted(value)
    return f"{listing([frame.columns[column]])} at {row_label(frame.index[row])} is {shown}"


def _end_at_bankruptcy(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Report returns of -100%, and blank the zeros that pad an asset's rows after one."""
    values = frame.to_numpy()
    bankrupt = values == -1
    if not bankrupt.any():
        return frame
    template = "The return of {places} is -100%, which was taken as a bankruptcy."
    notes.report(finding_at(template, frame, bankrupt))
    afterwards = np.maximum.accumulate(bankrupt, axis=0) & ~bankrupt
    revived = afterwards & (np.abs(values) > 0)
    template = "The returns of {places} go on after a loss of 100%. Check that the loss is real."
    notes.report(finding_at(template, frame, revived))
    return frame.mask(afterwards & ~revived.any(axis=0))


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


def report_suspects(returns: pd.DataFrame, used: pd.Index, notes: Notes) -> None:
    """Warn of what is suspect in the `used` dates. Undated rows may be scenarios, and pass."""
    if isinstance(returns.index, pd.DatetimeIndex):
        for finding in suspect_returns(returns):
            notes.report(finding.within(used))


def suspect_returns(returns: pd.DataFrame) -> list[Finding]:
    """Find changes of unit, likely splits and frozen prices in checked returns."""
    values = returns.to_numpy()
    yearly = 12 if days_per_row(returns.index) >= SLOW_DAYS else 252
    splits = likely_splits(values)
    jumps = splits & ((values > 49) | (values < -0.98))
    masks = {
        "The value jumps by a factor of about 100 or more in {places}. Look for a change of "
        "unit, such as pence to pounds, or for a split.": jumps,
        "The value of {places} moves as in a split or reverse split. If there was one, use "
        "adjusted prices.": splits & ~jumps,
        "The price of {places} is frozen for a long stretch, so it will look free of risk. If "
        "the asset did not trade, leave those cells empty.": frozen_prices(
            values, returns.columns, yearly
        )
        & (np.abs(values) > 0).any(axis=0),
    }
    return [finding_at(template, returns, mask) for template, mask in masks.items()]
