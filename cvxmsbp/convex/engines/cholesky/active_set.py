"""Exact solves from a good guess, by the primal-dual active-set method.

This is Newton's method on the optimality conditions (Hintermueller, Ito and Kunisch, 2002),

    Hx + q + A'u = 0,        u = clip(u + t, lower, upper),        t = Ax + b.

A row is *held* if it is guessed to sit on its kink; it then gets a huge penalty. Any other row
gets none, and its multiplier is one of its slopes. A *revision* factorises the system for the
guess and steps to its solution. It then lets go of each held row whose multiplier has left its
slopes, and holds each other row that has crossed its kink. Once no row changes, further steps with
the same factor refine the point to rounding. From a poor guess the method may cycle, so it gives
up when the changes do not die down.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.system import (
    System,
    lagrangian_gradient,
    largest,
    largest_diagonal,
    penalised_factor,
    row_values,
    solve_system,
)

_MOST_REVISIONS = 12
_MOST_REFINEMENTS = 12
# The changes die down if two revisions leave at most this share of them, or only a few.
_DYING_DOWN = 0.7
_FEW_CHANGES = 30
# Each refinement gains about the digits of the penalty, and rounding costs as many.
_PENALTY = 1e6
_DAMPING = 1e-14
# Relative tolerances on a row's value, a multiplier's excess over its slopes, and the gradient.
_VALUE_TOLERANCE = 1e-12
_SLOPE_TOLERANCE = 1e-11
_GRADIENT_TOLERANCE = 1e-9
_SOLVED = 0
_BROKE_DOWN = -1


def active_set(
    system: System, linear: Floats, x: Floats, duals: Floats, deadline: Deadline
) -> bool:
    """Solve in place, and return whether that succeeded."""
    penalties, stiffness = _first_guess(system, x, duals)
    changes: list[int] = []
    for _ in range(_MOST_REVISIONS):
        deadline.check()
        changed = _revise(system, linear, x, duals, penalties, stiffness)
        if changed in (_SOLVED, _BROKE_DOWN):
            return changed == _SOLVED
        if len(changes) >= 2 and changed > max(_FEW_CHANGES, _DYING_DOWN * changes[-2]):
            return False
        changes.append(changed)
    return False


@kernel
def _first_guess(system: System, x: Floats, duals: Floats) -> tuple[Floats, float]:
    """Return each row's penalty and that of a held row, and put other multipliers on a slope."""
    stiffness = _PENALTY * np.sqrt(largest_diagonal(system))
    lower = system.rows.lower
    upper = system.rows.upper
    values = row_values(system.rows, x)[0]
    penalties = np.zeros(duals.size)
    for i in range(duals.size):
        wanted = duals[i] + values[i]
        if lower[i] < wanted < upper[i]:
            penalties[i] = stiffness
        else:
            duals[i] = min(max(wanted, lower[i]), upper[i])
    return penalties, stiffness


@kernel
def _revise(
    system: System, linear: Floats, x: Floats, duals: Floats, penalties: Floats, stiffness: float
) -> int:
    """Make one revision. Return the number of rows that changed, or one of the two codes."""
    factor, succeeded = penalised_factor(system, penalties, _DAMPING * stiffness)
    if not succeeded:
        return _BROKE_DOWN
    lower = system.rows.lower
    upper = system.rows.upper
    values = row_values(system.rows, x)[0]
    gradient, force_size = lagrangian_gradient(system, linear, x, duals)
    for _ in range(_MOST_REFINEMENTS):
        step, _, change = solve_system(system, factor, penalties, gradient, values)
        for j in range(x.size):
            x[j] += step[j]
        values, sizes = row_values(system.rows, x)
        changed = 0
        apart = 0.0
        for i in range(duals.size):
            if penalties[i] > 0:
                wanted = duals[i] + change[i]
                duals[i] = min(max(wanted, lower[i]), upper[i])
                apart = max(apart, abs(values[i]) / sizes[i])
                if abs(duals[i] - wanted) > _SLOPE_TOLERANCE * force_size:
                    penalties[i] = 0.0
                    changed += 1
            else:
                beyond = values[i] if duals[i] == lower[i] else -values[i]
                if beyond > _VALUE_TOLERANCE * sizes[i]:
                    penalties[i] = stiffness
                    changed += 1
        if changed:
            return changed
        gradient, force_size = lagrangian_gradient(system, linear, x, duals)
        if apart <= _VALUE_TOLERANCE and largest(gradient) <= _GRADIENT_TOLERANCE * force_size:
            return _SOLVED
    return _BROKE_DOWN
