"""Put a solution's entries exactly on the bounds and l1 kinks that they have all but reached."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.linalg import lsqr

from cvxmsbp._types import Floats, Indices

if TYPE_CHECKING:
    from cvxmsbp.admm.program import Program

# What an exact solve leaves, and what an interior point of a degenerate program leaves.
_ROUNDING, _DUST = 1e-9, 1e-7


def snapped(program: Program, x: Floats) -> Floats:
    """Return the scaled `x` without dust, as far as the constraints then still hold."""
    if any(word in type(cone).__name__ for cone in program.cones for word in ("Exp", "Pow")):
        # A logarithm or a power may be undefined on the bound itself.
        return x
    if not program.cones:
        clean, moved = _on_kinks(program, x, _DUST * min(1.0, np.abs(x).max()))
        if program.violation(clean) > 0.01 * _ROUNDING:
            clean = _repaired(program, clean, moved)
        if program.violation(clean) <= 0.1 * _ROUNDING:
            return clean
    return _on_kinks(program, x, _ROUNDING)[0]


def _on_kinks(program: Program, x: Floats, reach: float) -> tuple[Floats, Indices]:
    rows = program.rows
    alone = np.diff(rows.indptr) == 1
    alone[program.conic] = False
    at = rows.indptr[:-1][alone]
    columns, kinks = rows.indices[at], -program.offset[alone] / rows.data[at]
    close = np.abs(x[columns] - kinks) <= max(reach, _ROUNDING)
    x = x.copy()
    x[columns[close]] = kinks[close] + 0.0
    return x, columns[close]


def _repaired(program: Program, x: Floats, fixed: Indices) -> Floats:
    """Move the other entries as little as it takes to meet the constraints that bind."""
    values = program.rows @ x + program.offset
    binding = program.equalities | (np.isinf(program.upper) & (values > -_DUST))
    free = np.setdiff1d(np.arange(x.size), fixed)
    excess = np.where(program.equalities, values, values.clip(min=0))[binding]
    x = x.copy()
    x[free] -= lsqr(program.rows[binding][:, free], excess, atol=1e-8, btol=1e-8, iter_lim=2000)[0]
    return x
