"""Check a close against the change that the same file states for it.

Exchanges state each day's change after allowing for splits and dividends. A column is taken for
that change if, in one of the forms below, it gives the close's own return in most rows. Where the
two then part, the close is unadjusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, quoted, row_label
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.names import plain

Form = Callable[[pd.Series, pd.Series], pd.Series]

# From a column and the close to the growth since the row before. The most exact comes first.
_CHANGE_FORMS: tuple[Form, ...] = (
    lambda percent, close: 1 + percent / 100,
    lambda fraction, close: 1 + fraction,
    lambda difference, close: close / (close - difference),
)
# A field states the change if it agrees with the close in this share of at least so many rows.
_FEWEST_ROWS = 4
_MOST_ROWS = 0.7
# A gap between the log return and the stated one that is more than rounding explains.
_NOTICEABLE = 0.005
# And one that is more than a dividend or a lost row would explain.
_SPLIT = 0.08


class Change(NamedTuple):
    """A field that states the close's change, and the form in which it does."""

    field: str
    form: Form


def stated_change(sample: pd.DataFrame, close: str) -> Change | None:
    """Find the field that states the close's change, among one asset's fields, and its form."""
    prices = sample[close].where(sample[close] > 0)
    others = [field for field in sample if field != close]
    candidates = [(field, form) for form in _CHANGE_FORMS for field in others]
    # By its numbers alone, an open could pass for the previous close.
    candidates += [(f, _over_previous) for f in others if plain(f) in names.PREVIOUS_CLOSE]
    moves = np.log(prices).diff().abs()
    for field, form in candidates:
        gaps = _gaps(prices, form(sample[field], prices))[moves > 0].dropna().abs()
        agreeing = gaps < 0.1 * moves[moves > 0].median()
        if len(gaps) >= _FEWEST_ROWS and agreeing.mean() >= _MOST_ROWS:
            return Change(field, form)
    return None


def adjusted(
    closes: pd.DataFrame,
    changes: pd.DataFrame,
    stated: Change,
    notes: Notes,
    *,
    mend: bool,
) -> pd.DataFrame:
    """Warn where closes part from their stated change and, if `mend`, undo the splits.

    The prices before a split are scaled, so that the last stays as quoted.
    """
    field, form = stated
    closes = closes.copy()
    mended: list[str] = []
    kept: list[str] = []
    for asset in closes.columns.intersection(changes.columns):
        prices = closes[asset][closes[asset] > 0]
        gaps = _gaps(prices, form(changes[asset][prices.index], prices))
        # Low prices are coarsely rounded.
        parted = gaps.abs() > max(_NOTICEABLE, 10 * gaps.abs().quantile(_MOST_ROWS))
        splits = parted & (gaps.abs() > _SPLIT) & mend
        for places, marked in ((mended, splits), (kept, parted & ~splits)):
            if marked.any():
                places.append(f"{asset} ({row_label(marked.idxmax())})")
        if splits.any():
            jumps = gaps.where(splits, 0.0)
            closes.loc[prices.index, asset] = prices * np.exp(jumps.sum() - jumps.cumsum())
    if mended:
        notes.warn(
            f"The close is not adjusted for a split in {listing(mended, 3)}, so the change in "
            f"{quoted(field)} was used there. Pass {argument('column')} to read a field as it "
            "stands."
        )
    if kept:
        notes.warn(
            f"The close does not move as {quoted(field)} says in {listing(kept, 3)}. It may not "
            "be adjusted for dividends or splits: export an adjusted close, or the returns."
        )
    return closes


def _over_previous(previous: pd.Series, close: pd.Series) -> pd.Series:
    return close / previous


def _gaps(prices: pd.Series, growth: pd.Series) -> pd.Series:
    """Give the logarithm of the prices' growth over the stated one."""
    return np.log(prices).diff() - np.log(growth.where((growth > 0) & np.isfinite(growth)))
