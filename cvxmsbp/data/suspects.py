"""Recognise the faults of a history: gaps, frozen prices, and returns that are likely splits."""

import numpy as np
import pandas as pd
from scipy.ndimage import binary_opening

from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.forecasts import BILL_VOLATILITY
from cvxmsbp.data.readers.names import CASH_WORDS, CURRENCIES, RISK_FREE, mentions, plain

# Wide enough to catch a factor of 100 on a day when the price also halves or doubles.
_JUMP_FACTOR = 50
# Two for one, less a day's move. Smaller splits cannot be told from bad news.
_LEAST_SPLIT = 1.85
# Markets hardly ever move a price by these factors in one row, so such a jump is suspect even in
# wild times, when reverse splits often come.
_ANY_RISE = 5
_ANY_FALL = 8
# An asset's usual move is taken from this many rows on either side.
CONTEXT_ROWS = 30
# Stands in where there are no neighbours, or they do not move.
_LEAST_MOVE = 0.005
# A split is at least this many usual moves, each of which is about 2/3 of a standard deviation.
_STANDS_OUT = 10
# The day's own move may take a split this many usual moves from a whole factor.
_OWN_MOVE = 5
# After a split, and unlike after a crash, the next rows stay within this many usual moves.
_CALM = 4
_ROWS_AFTER = 5
# A move beside the jump points to a crash if it is this large, and this many usual moves.
_LARGE_MOVE = 0.1
_LARGE_IN_MOVES = 3
# A price is frozen after three weeks of daily rows, which no holiday lasts, or four slower rows.
_FROZEN_DAILY_ROWS = 15
_FROZEN_SLOW_ROWS = 4


def is_daily(rows_per_year: float) -> bool:
    """Tell whether rows are more frequent than two a week."""
    return rows_per_year > 104


def likely_splits(returns: Floats) -> Mask:
    """Mark the returns, shape (n_rows, n), that look like a split or a change of unit.

    A split stands alone at a whole factor. A crash has any factor, and wild rows beside it. A
    mistyped price jumps, and is back in the next row. After a gap the market's own move is not
    known, so any factor may be a whole one.
    """
    splits = np.zeros(returns.shape, bool)
    # A total loss is a bankruptcy, and no jump.
    large = (returns > _LEAST_SPLIT - 1) | ((returns < 1 / _LEAST_SPLIT - 1) & (returns > -1))
    for row, column in np.argwhere(large):
        first = max(row - CONTEXT_ROWS, 0)
        near = returns[first : row + 1 + CONTEXT_ROWS, column]
        sizes = np.abs(np.log1p(np.where(near > -1, near, np.nan)))
        before, (size,), after = np.split(sizes, [row - first, row - first + 1])
        usual = _usual_move(np.concatenate([before, after]))
        factor = np.exp(size)
        is_whole = abs(np.log(factor / np.round(factor))) <= _OWN_MOVE * usual
        is_whole |= np.isnan(before[-1:]).any() and not np.isnan(returns[:row, column]).all()
        is_huge = factor >= (_ANY_RISE if returns[row, column] > 0 else _ANY_FALL)
        near_by = returns[max(row - 1, 0) : row + 2, column]
        is_undone = (abs((1 + near_by[1:]) * (1 + near_by[:-1]) - 1) <= _OWN_MOVE * usual).any()
        is_suspect = is_huge or is_undone or (is_whole and _is_calm(before, after))
        splits[row, column] = factor > _JUMP_FACTOR or (is_suspect and size > _STANDS_OUT * usual)
    return splits


def _is_calm(before: Floats, after: Floats) -> bool:
    """Tell whether the moves around a jump are ordinary. Around a real crash they are not."""
    usual = _usual_move(before if before.size > _ROWS_AFTER else after)
    adjacent = np.concatenate([before[-1:], after[:1]])
    if (adjacent > max(_LARGE_MOVE, _LARGE_IN_MOVES * usual)).any():
        return False
    return _usual_move(after[:_ROWS_AFTER]) <= _CALM * usual


def _usual_move(sizes: Floats) -> float:
    known = sizes[~np.isnan(sizes)]
    return max(float(np.median(known)), _LEAST_MOVE) if known.size else _LEAST_MOVE


def frozen_prices(returns: Floats, assets: pd.Index, rows_per_year: float) -> Mask:
    """Mark long runs of zeros in `returns`, shape (n_rows, n), that no market would leave.

    A bill's price may stand still while rates are zero, and so may a column that is named as cash.
    """
    still = returns == 0
    least = _FROZEN_DAILY_ROWS if is_daily(rows_per_year) else _FROZEN_SLOW_ROWS
    # A missing close neither ends a frozen stretch nor makes one.
    frozen = long_runs(still | np.isnan(returns), least)
    for column in np.flatnonzero((frozen & still).any(axis=0)).tolist():
        moves = returns[np.abs(returns[:, column]) > 0, column]
        if moves.size:
            is_cash = moves.std() * np.sqrt(rows_per_year) < BILL_VOLATILITY and moves.size > 1
        else:
            name = str(assets[column])
            is_cash = mentions(name, CASH_WORDS) or plain(name) in CURRENCIES + RISK_FREE
        frozen[:, column] &= not is_cash
    for column, start, stop in runs(frozen):
        frozen[start:stop, column] = still[start:stop, column].sum() >= least
    return frozen & np.maximum.accumulate(~np.isnan(returns), axis=0)


# The most rows in a short gap. Two weeks of daily rows cover every exchange's holidays: the lunar
# new year closes Taipei for up to 12 days.
SHORT_DAILY_GAP = 9
SHORT_SLOW_GAP = 1


def runs(mask: Mask) -> list[tuple[int, int, int]]:
    """Give the column, the first row and the row after the last, of each run of marked cells."""
    padded = np.pad(mask.T, ((0, 0), (1, 1)))
    columns, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
    return list(zip(columns[::2].tolist(), edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def long_runs(mask: Mask, least: int) -> Mask:
    """Keep the marked cells, shape (n_rows, n_columns), in runs of at least `least` rows."""
    kept, candidates = np.zeros(mask.shape, bool), mask.sum(axis=0) >= least
    kept[:, candidates] = binary_opening(mask[:, candidates], np.ones((least, 1), bool))
    return kept


def inner_gaps(present: Mask) -> Mask:
    """Mark the absent cells that have a present one somewhere above, and another below."""
    started = np.maximum.accumulate(present, axis=0)
    goes_on = np.maximum.accumulate(present[::-1], axis=0)[::-1]
    return ~present & started & goes_on
