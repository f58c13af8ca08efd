"""Solves from any point, by Mehrotra's predictor-corrector interior-point method (1992).

Each row's value is split into two *parts*, t = p_1 - p_0. Its multiplier u has the *room*
s_0 = u - lower below it, and s_1 = upper - u above. The method follows the path

    Hx + q + A'u = 0,        Ax + b = p_1 - p_0,        p_k s_k = mu,

as mu falls to zero. A side on which the room is infinite has no part: an inequality has one side,
and an equality none. Eliminating the parts from Newton's equations leaves the common linear
system, with the penalty 1 / (p_0 / s_0 + p_1 / s_1). Priced rows thus need no new variables.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.system import (
    System,
    lagrangian_gradient,
    largest,
    penalised_factor,
    row_values,
    solve_system,
)

_MOST_ITERATIONS = 60
# How far the first parts are from zero, and the first multipliers from their slopes.
_COLD_START = (0.3, 1.0)
_WARM_START = (3e-3, 0.05)
_RESIDUAL_TOLERANCE = 1e-9
_MU_TOLERANCE = 1e-11
# The tolerance on mu grows with x, up to this size.
_LARGE_X = 1e3
_DIVERGED = 1e15
# These keep the system regular where a row is an equality, or nothing curves a variable.
_DUAL_DAMPING = 1e-10
_PRIMAL_DAMPING = 1e-8
# The penalty of an equality that is short, or in the factor's head, joins the matrix. There a
# larger one would drown the other entries.
_SHORT_DAMPING = 1e-8
_STEP_FRACTION = 0.995
_GOING = 1
_SOLVED = 0
_BROKE_DOWN = -1


class _Barrier(NamedTuple):
    sides: Indices
    parts: Floats
    room: Floats


def interior_point(
    system: System, linear: Floats, x: Floats, duals: Floats, warm: bool, deadline: Deadline
) -> bool:
    """Solve in place, if `warm` from just inside `x` and `duals`; return whether that succeeded."""
    barrier = _Barrier(*_start(system, x, duals, *(_WARM_START if warm else _COLD_START)))
    for _ in range(_MOST_ITERATIONS):
        deadline.check()
        state = _step(system, linear, x, duals, barrier)
        if state != _GOING:
            return state == _SOLVED
    return False


@kernel
def _start(
    system: System, x: Floats, duals: Floats, margin: float, inward: float
) -> tuple[Indices, Floats, Floats]:
    """Move the multipliers inside their slopes, and return the fields of a `_Barrier`."""
    lower = system.rows.lower
    upper = system.rows.upper
    sides = np.zeros(duals.size, np.intp)
    parts = np.zeros((duals.size, 2))
    room = np.ones((duals.size, 2))
    values = row_values(system.rows, x)[0]
    for i in range(duals.size):
        if upper[i] < np.inf:
            sides[i] = 2
            duals[i] = (1 - inward) * min(max(duals[i], lower[i]), upper[i])
            room[i, 0] = duals[i] - lower[i]
            room[i, 1] = upper[i] - duals[i]
        elif lower[i] == 0:
            sides[i] = 1
            duals[i] = max(duals[i], 0.0) + inward / max(1.0, -values[i])
            room[i, 0] = duals[i]
        for side in range(sides[i]):
            parts[i, side] = max((2 * side - 1) * values[i], 0.0) + margin
    return sides, parts, room


@kernel
def _step(system: System, linear: Floats, x: Floats, duals: Floats, barrier: _Barrier) -> int:
    """Take one step unless the point is a solution, and return one of the three codes."""
    sides, parts, room = barrier
    height = duals.size
    values, sizes = row_values(system.rows, x)
    gradient, force_size = lagrangian_gradient(system, linear, x, duals)
    x_size = max(1.0, largest(x))

    penalties = np.empty(height)
    residual = largest(gradient) / force_size
    if not (residual < np.inf and max(x_size, force_size) < _DIVERGED):
        return _BROKE_DOWN
    own_slot = system.rows.own_slot
    head = system.pattern.column_start.size - 1
    mu = 0.0
    pairs = 0
    for i in range(height):
        residual = max(residual, abs(values[i] + parts[i, 0] - parts[i, 1]) / sizes[i])
        mu += parts[i, 0] * room[i, 0] + parts[i, 1] * room[i, 1]
        pairs += sides[i]
        substituted = sides[i] == 0 and own_slot[i] < head
        damping = _SHORT_DAMPING if substituted else _DUAL_DAMPING
        penalties[i] = 1 / (parts[i, 0] / room[i, 0] + parts[i, 1] / room[i, 1] + damping)
    mu /= max(pairs, 1)
    if residual <= _RESIDUAL_TOLERANCE and mu <= _MU_TOLERANCE * min(x_size, _LARGE_X):
        return _SOLVED
    factor, succeeded = penalised_factor(system, penalties, _PRIMAL_DAMPING / x_size)
    if not succeeded:
        return _BROKE_DOWN

    # The predictor aims every product p s at zero, and the corrector at a share of mu.
    aims = np.zeros((height, 2))
    moves = np.zeros((height, 2))
    shift = np.empty(height)
    for corrector in range(2):
        for i in range(height):
            shift[i] = values[i] + aims[i, 0] / room[i, 0] - aims[i, 1] / room[i, 1]
        step, _, change = solve_system(system, factor, penalties, gradient, shift)
        shrinkage = 0.0
        for i in range(height):
            for side in range(sides[i]):
                widening = (1 - 2 * side) * change[i] / room[i, side]
                moves[i, side] = aims[i, side] / room[i, side] - parts[i, side] * (1 + widening)
                shrinkage = max(shrinkage, -widening, -moves[i, side] / parts[i, side])
        length = 1 / max(1.0, shrinkage / _STEP_FRACTION)
        if not corrector:
            for i in range(height):
                for side in range(sides[i]):
                    second_order = (1 - 2 * side) * change[i] * moves[i, side]
                    aims[i, side] = (1 - length) ** 3 * mu - second_order

    for j in range(x.size):
        x[j] += length * step[j]
    for i in range(height):
        duals[i] += length * change[i]
        for side in range(sides[i]):
            parts[i, side] += length * moves[i, side]
            room[i, side] += length * (1 - 2 * side) * change[i]
    return _GOING
