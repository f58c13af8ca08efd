"""The range of each variable that a program's rows imply, by bound propagation.

In a row ``sum_j a_j x_j + b <= 0``, each term is at most what the others leave at their least.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats

# A bound passes along a chain of rows by one link in each round. The first few rounds are always
# made, and later ones only while they close open ends.
_FIRST_ROUNDS = 4
_MOST_ROUNDS = 64


def implied_ranges(rows: sp.csr_matrix, offset: Floats) -> tuple[Floats, Floats]:
    """Return bounds on every x with ``rows @ x + offset <= 0``; infinite where none shows."""
    lower = np.full(rows.shape[1], -np.inf)
    upper = np.full(rows.shape[1], np.inf)
    owners = np.repeat(np.arange(offset.size), np.diff(rows.indptr))
    rising = rows.data > 0
    open_ends = np.inf
    for made in range(_MOST_ROUNDS):
        before = open_ends
        open_ends = np.isinf(lower).sum() + np.isinf(upper).sum()
        if made >= _FIRST_ROUNDS and open_ends == before:
            break
        least = rows.data * np.where(rising, lower[rows.indices], upper[rows.indices])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        others = (np.bincount(owners, least, offset.size) + offset)[owners] - least
        limited = np.bincount(owners, is_open, offset.size)[owners] == is_open
        ends = -others / rows.data
        np.minimum.at(upper, rows.indices[limited & rising], ends[limited & rising])
        np.maximum.at(lower, rows.indices[limited & ~rising], ends[limited & ~rising])
    return lower, upper
