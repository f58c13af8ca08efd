"""A second look, where a slope too slight for the engines runs over a long range.

A slope of 1e-9 passes every test of stationarity, yet it gains 1 on the way to a bound of 1e9. It
cannot be told from an engine's rounding, so the problem is solved again at the size of that range.
The second answer counts only if it is better, and meets the constraints at the *first* one's size.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.convex import certificates
from cvxmsbp.convex.program import row_maxima
from cvxmsbp.plugin.attempt import Attempt
from cvxmsbp.plugin.check import MAX_VIOLATION

# A range is long from so many of its variable's units on.
_LONG = 1e3
# A gain counts from this share of the objective's unit on.
_WORTHWHILE = 1e-6


def far_sizes(found: Attempt) -> Floats | None:
    """Return the sizes at which to look again, as in `convex.scaling`, or None if nothing beckons."""
    scaled = found.scaled
    program = scaled.program
    # Cones leave residuals that always beckon, and their violation is not measured below.
    if found.best is None or program.cones:
        return None
    terms = row_maxima(program.rows, np.abs(program.rows.data))
    if not (np.abs(program.offset) > _LONG * terms).any():
        return None
    slopes, ways = certificates.descents(program, scaled.outcomes, found.best.point)
    beckons = (ways > _LONG) & (slopes * ways > _WORTHWHILE)
    return np.where(beckons, ways * scaled.scaling.units, 0.0) if beckons.any() else None


def refutes(second: Attempt, first: Attempt) -> bool:
    """Return whether the second look found a point that is feasible, and clearly better."""
    if second.best is None or second.answer is None or first.answer is None:
        return False
    program = first.scaled.program
    scaling = first.scaled.scaling
    x = second.best.point.x * second.scaled.scaling.units / scaling.units
    gain = (first.answer.objective - second.answer.objective) / scaling.cost_unit
    noise = _WORTHWHILE + certificates.rounding_error(program, x)
    return gain > noise and program.violation(x) <= MAX_VIOLATION
