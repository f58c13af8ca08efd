"""Gaps in a history: where they are, and which are short enough to bridge."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import binary_opening

from cvxmsbp._types import Mask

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
