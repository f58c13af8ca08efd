"""Gaps in a history: where they are, and which are short enough to bridge."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.ndimage import binary_opening

from cvxmsbp._notes import Finding, Notes, Place, listing, row_label
from cvxmsbp._types import Mask
from cvxmsbp.data.periods import SLOW_DAYS, days_per_row

_DAILY_ROWS = 5
_SLOW_ROWS = 1
# From the last close before an exchange's longest holiday to the first one after it. The lunar
# new year closes Taipei for up to 12 days.
LONGEST_HOLIDAY = pd.Timedelta(days=14)


def short_gaps(present: Mask, index: pd.Index, max_gap: int | None) -> Mask:
    """Mark the absent cells, shape (n_rows, n_columns), in gaps of at most `max_gap` rows.

    By default a short gap is a week of daily or undated rows, one slower row, or a holiday.
    """
    days = days_per_row(index)
    most = _most_rows(days, max_gap)
    by_date = max_gap is None and days < SLOW_DAYS
    short = np.zeros(present.shape, bool)
    for column, start, stop in runs(inner_gaps(present)):
        holiday = by_date and index[stop] - index[start - 1] <= LONGEST_HOLIDAY
        short[start:stop, column] = stop - start <= most or holiday
    return short


def with_late_closes(returns: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Take an asset's last price as unchanged if its latest returns lack for only a short gap.

    Such a close has most likely not arrived yet: a fund reports a day late, or only coins trade on
    Sundays. Left missing, it would make a forward plan sell the asset as delisted.
    """
    present = returns.notna().to_numpy()
    if present[-1].all():
        return returns
    # The gap is judged as if every close arrived in one more row.
    index = returns.index
    if isinstance(index, pd.DatetimeIndex):
        index = index.append(index[-1:] + pd.Timedelta(days=1))
    short = short_gaps(np.vstack([present, np.ones(present.shape[1], bool)]), index, None)[:-1]
    ended = ~np.maximum.accumulate(present[::-1], axis=0)[::-1]
    late = short & ended & ~(returns == -1).any().to_numpy()
    if late.any():
        since = returns.index[late.argmax(axis=0) - 1]
        places = [f"{a} ({row_label(day)})" for a, day in zip(returns.columns, since, strict=True)]
        notes.warn(
            f"The closes of {listing(np.array(places)[late[-1]])} end before the last row. They "
            "were taken to be late, and the last price was carried forward. If an asset is "
            "delisted, give it a cap of 0."
        )
    return returns.mask(late, 0.0)


def empty_rows(filled: Mask, index: pd.Index, max_gap: int | None) -> tuple[Mask, Mask]:
    """Mark the rows without a value that are events, and those that are short gaps.

    An event, such as a dividend, lies between two weekly or slower rows that follow each other.
    """
    days = days_per_row(index[filled])
    events = np.zeros(len(filled), bool)
    if not days >= SLOW_DAYS:
        return events, short_gaps(filled[:, None], index, max_gap)[:, 0]
    short = np.zeros(len(filled), bool)
    for _, start, stop in runs(inner_gaps(filled[:, None])):
        skipped = round((index[stop] - index[start - 1]).days / days) - 1
        events[start:stop] = skipped <= 0
        short[start:stop] = 0 < skipped <= _most_rows(days, max_gap)
    return events, short


def _most_rows(days: float, max_gap: int | None) -> int:
    if max_gap is not None:
        return max_gap
    return _SLOW_ROWS if days >= SLOW_DAYS else _DAILY_ROWS


def runs(mask: Mask) -> list[tuple[int, int, int]]:
    """Give the column, the first row and the row after the last, of each run of marked cells."""
    padded = np.pad(mask.T, ((0, 0), (1, 1)))
    columns, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
    return list(zip(columns[::2].tolist(), edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def long_runs(mask: Mask, least: int) -> Mask:
    """Keep the marked cells, shape (n_rows, n_columns), in runs of at least `least` rows."""
    return binary_opening(mask, np.ones((least, 1), bool))


def inner_gaps(present: Mask) -> Mask:
    """Mark the absent cells that have a present one somewhere above, and another below."""
    started = np.maximum.accumulate(present, axis=0)
    goes_on = np.maximum.accumulate(present[::-1], axis=0)[::-1]
    return ~present & started & goes_on


def finding_at(template: str, frame: pd.DataFrame, mask: Mask) -> Finding:
    """Place a finding at the marked cells of `frame`, or at its marked rows if `mask` is 1-D."""
    found = runs(mask.reshape(len(frame), -1))
    labels = [row_label(label) for label in frame.index] if found else []
    places = []
    for column, start, stop in found:
        if mask.ndim == 1:
            places += [Place(None, label, label) for label in labels[start:stop]]
        else:
            asset = str(frame.columns[column])
            places.append(Place(asset, labels[start], labels[stop - 1], stop - start))
    return Finding(template, tuple(places))
