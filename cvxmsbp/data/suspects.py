"""Returns that are possible, but more often a fault of the data: splits and frozen prices."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.notes import Finding, Notes
from cvxmsbp.data.runs import finding_at, runs
from cvxmsbp.data.spacing import SLOW_DAYS, days_per_row

# Wide enough to catch a factor of 100 on a day when the price also halves or doubles.
_JUMP_FACTOR = 50
# Two for one, less a day's move. Smaller splits cannot be told from bad news.
_LEAST_SPLIT = 1.85
# From here on, every factor is close to that of some split.
_ANY_SPLIT = 5
# An asset's usual move is taken from this many rows on either side.
_NEIGHBOURS = 30
# Stands in where there are no neighbours, or they do not move.
_LEAST_MOVE = 0.005
# In usual moves, which are about 2/3 of a standard deviation: how far a split stands out, how far
# the day's own move may take it from a round factor, and how calm the next rows are.
_STANDS_OUT = 10
_OWN_MOVE = 5
_CALM = 4
_ROWS_AFTER = 5
# A move beside the jump is a tremor of a crash if it is this large, and this many usual moves.
_TREMOR = 0.1
_TREMOR_MOVES = 3
# A price is frozen after three weeks of daily rows, which no holiday lasts, or four slower rows.
_FROZEN_DAILY_ROWS = 15
_FROZEN_SLOW_ROWS = 4


def report_suspects(returns: pd.DataFrame, used: pd.Index, notes: Notes) -> None:
    """Warn of what is suspect in the `used` dates. Undated rows may be scenarios, and pass."""
    if isinstance(returns.index, pd.DatetimeIndex):
        for finding in suspect_returns(returns):
            notes.report(finding.within(used))


def suspect_returns(returns: pd.DataFrame) -> list[Finding]:
    """Find changes of unit, likely splits and frozen prices in checked returns."""
    values = returns.to_numpy()
    # A total loss is a bankruptcy, which is reported as such.
    moves = np.log1p(np.where(values > -1, values, np.nan))
    jumps = np.abs(moves) > np.log(_JUMP_FACTOR)
    slow = days_per_row(returns.index) >= SLOW_DAYS
    masks = {
        "The value jumps by a factor of about 100 or more in {places}. Look for a change of "
        "unit, such as pence to pounds, or for a split.": jumps,
        "The value of {places} moves as in a split or reverse split. If there was one, use "
        "adjusted prices.": _likely_splits(moves) & ~jumps,
        "The price of {places} is frozen for a long stretch, so it will look free of risk. If "
        "the asset did not trade, leave those cells empty.": _frozen(values, slow),
    }
    return [finding_at(template, returns, mask) for template, mask in masks.items()]


def _likely_splits(moves: Floats) -> Mask:
    """Mark log returns that stand alone at a round factor."""
    sizes = np.abs(moves)
    splits = np.zeros(moves.shape, bool)
    for row, column in np.argwhere(sizes > np.log(_LEAST_SPLIT)):
        size = sizes[row, column]
        before = sizes[max(row - _NEIGHBOURS, 0) : row, column]
        after = sizes[row + 1 : row + 1 + _NEIGHBOURS, column]
        usual = _usual_move(np.concatenate([before, after]))
        factor = np.exp(size)
        is_round = abs(np.log(factor / np.round(factor))) <= _OWN_MOVE * usual
        like_a_split = factor >= _ANY_SPLIT or (is_round and _is_calm(before, after))
        splits[row, column] = like_a_split and size > _STANDS_OUT * usual
    return splits


def _is_calm(before: Floats, after: Floats) -> bool:
    """Tell whether the moves around a jump are ordinary. A real crash has tremors."""
    usual = _usual_move(before if before.size > _ROWS_AFTER else after)
    adjacent = np.concatenate([before[-1:], after[:1]])
    if (adjacent > max(_TREMOR, _TREMOR_MOVES * usual)).any():
        return False
    return _usual_move(after[:_ROWS_AFTER]) <= _CALM * usual


def _usual_move(sizes: Floats) -> float:
    known = sizes[~np.isnan(sizes)]
    return max(float(np.median(known)), _LEAST_MOVE) if known.size else _LEAST_MOVE


def _frozen(values: Floats, slow: bool) -> Mask:
    """Mark long runs of zero returns, in assets that move at other times. Cash never does."""
    least = _FROZEN_SLOW_ROWS if slow else _FROZEN_DAILY_ROWS
    moving = (np.abs(values) > 0).any(axis=0)
    frozen = np.zeros(values.shape, bool)
    for column, start, stop in runs((values == 0) & moving):
        frozen[start:stop, column] = stop - start >= least
    return frozen
