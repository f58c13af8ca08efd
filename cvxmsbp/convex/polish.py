"""Put a solution's entries exactly on the bounds and kinks that they have all but reached.

An interior-point method leaves *dust*: entries that are a hair away from where they belong.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import lsqr

from cvxmsbp._types import Floats, Mask
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.working_set import pin

# What an interior point leaves of a degenerate solution, of any other, and what rounding leaves.
_REACHES = (1e-6, 1e-7, 1e-9)
_NEEDS_REPAIR = 1e-11
# Where the constraints force an entry to its kink, the repair brings it this near.
_LEFT_BY_A_REPAIR = 1e-13
_BINDING = 1e-7
_REPAIR_SETTINGS = {"atol": 1e-8, "btol": 1e-8, "iter_lim": 2000}


def snapped(program: Program, x: Floats, duals: Floats) -> Iterator[Floats]:
    """Yield versions of the scaled `x`, from the one with the least dust to `x` itself."""
    # Only at an interior point is a multiplier off its slopes while its row is off its kink.
    off_kink = np.abs(program.row_values(x)) > _REACHES[-1]
    is_interior = (off_kink & (program.lower < duals) & (duals < program.upper)).any()
    size = min(1.0, np.abs(x).max())
    last = None
    for reach in _REACHES if is_interior else _REACHES[-1:]:
        pinned, clean = pin(program, x, max(reach * size, _REACHES[-1]))
        if last is not None and np.array_equal(pinned, last):
            continue
        last = pinned
        if program.violation(clean) > _NEEDS_REPAIR:
            clean = pin(program, repaired(program, clean, pinned), _LEFT_BY_A_REPAIR)[1]
        yield clean
    yield x


def repaired(program: Program, x: Floats, pinned: Mask) -> Floats:
    """Move the other entries as little as it takes to meet the constraints that bind."""
    binding = program.equalities | (program.inequalities & (program.row_values(x) > -_BINDING))
    free = np.flatnonzero(~pinned)
    x = x.copy()
    if free.size:
        excess = program.excess(x)[binding]
        x[free] -= lsqr(program.rows[binding][:, free], excess, **_REPAIR_SETTINGS)[0]
    return x
