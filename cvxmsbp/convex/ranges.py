"""The range of each variable that a program's rows imply, by bound propagation.

In a row ``sum_j a_j x_j + b <= 0``, each term is at most what the others leave at their least.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats

_ROUNDS = 4


def implied_ranges(rows: sp.csr_matrix, offset: Floats) -> tuple[Floats, Floats]:
    """Return bounds on every x with ``rows @ x + offset <= 0``; infinite where none shows."""
    lower = np.full(rows.shape[1], -np.inf)
    upper = np.full(rows.shape[1], np.inf)
    owners = np.repeat(np.arange(offset.size), np.diff(rows.indptr))
    rising = rows.data > 0
    for _ in range(_ROUNDS):
        least = rows.data * np.where(rising, lower[rows.indices], upper[rows.indices])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        others = (np.bincount(owners, least, offset.size) + offset)[owners] - least
        limited = np.bincount(owners, is_open, offset.size)[owners] == is_open
        ends = -others / rows.data
        np.minimum.at(upper, rows.indices[limited & rising], ends[limited & rising])
        np.maximum.at(lower, rows.indices[limited & ~rising], ends[limited & ~rising])
    return lower, upper
