"""Undo the splits that a file states, as a factor or through the close's change.

A factor counts only where the close jumps by it, since some vendors list splits beside a close that
is adjusted already.

Exchanges state each day's change after allowing for splits and dividends. A column is taken for
that change if, in one of the forms below, it gives the close's own return in most rows. Where the
two then part, the close is unadjusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.names import plain

Form = Callable[[pd.Series, pd.Series], pd.Series]

# From a column and the close to the growth since the row before. The most exact comes first.
_CHANGE_FORMS: tuple[Form, ...] = (
    lambda percent, close: 1 + percent / 100,
    lambda fraction, close: 1 + fraction,
    lambda difference, close: close / (close - difference),
)
# A field states the change if it agrees with the close in this share of at least this many rows.
_FEWEST_ROWS = 4
_MOST_ROWS = 0.7
# A gap between the log return and the stated one that no dividend or lost row would explain.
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


def jumps_by_change(closes: pd.Series, changes: pd.Series, form: Form) -> pd.Series:
    """Give the log of each split's jump in one asset's `closes`, and zero in the other rows."""
    gaps = _gaps(closes, form(changes[closes.index], closes))
    # Low prices are coarsely rounded.
    return gaps.where(gaps.abs() > max(_SPLIT, 10 * gaps.abs().quantile(_MOST_ROWS)), 0.0)


def jumps_by_factor(closes: pd.Series, factors: pd.Series) -> pd.Series:
    """Do as `jumps_by_change`, for `factors` that are 0, 1 or missing where there is no split.

    Two for one may be written as 2 or as 0.5, and may be dated on a day without a close.
    """
    sizes = np.log(factors.where(factors > 0, 1.0)).cumsum()[closes.index].diff().abs()
    moves = np.log(closes).diff()
    return (np.sign(moves) * sizes).where(moves.abs() > sizes / 2, 0.0)


def _over_previous(previous: pd.Series, close: pd.Series) -> pd.Series:
    return close / previous


def _gaps(prices: pd.Series, growth: pd.Series) -> pd.Series:
    """Give the logarithm of the prices' growth over the stated one."""
    return np.log(prices).diff() - np.log(growth.where((growth > 0) & np.isfinite(growth)))
