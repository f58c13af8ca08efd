"""Solves from any point, by Mehrotra's predictor-corrector interior-point method (1992).

Each row's value is split into two *parts*, t = p_1 - p_0. Its multiplier u has the *room*
s_0 = u - lower below it, and s_1 = upper - u above. The method follows the path

    Hx + q + A'u = 0,        Ax + b = p_1 - p_0,        p_k s_k = mu,

as mu falls to zero. A side on which the room is infinite has no part: an inequality has one side,
and an equality none. Eliminating the parts from Newton's equations leaves the common linear
system, with the penalty 1 / (p_0 / s_0 + p_1 / s_1). Priced rows thus need no new variables.
For second-order cones, see `nesterov_todd`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeSlots, conic_factor
from cvxmsbp.convex.engines.cholesky.cones import Cones, empty_jacobian
from cvxmsbp.convex.engines.cholesky.nesterov_todd import (
    cone_scaling,
    cone_shrinkage,
    corrector_aim,
    move_inside,
    scaled,
)
from cvxmsbp.convex.engines.cholesky.system import (
    System,
    add_rows,
    lagrangian_gradient,
    largest,
    row_values,
    solve_system,
)

_MOST_ITERATIONS = 60
# How far the first parts are from zero, and the first multipliers from their slopes.
_COLD_START = (0.3, 1.0)
_WARM_START = (3e-3, 0.05)
# A point with no larger residual can stand as a solution.
ACCURATE = 1e-8
_MU_TOLERANCE = 1e-11
_DIVERGED = 1e15
# These keep the system regular where a row is an equality, or nothing curves a variable.
_DUAL_DAMPING = 1e-10
_PRIMAL_DAMPING = 1e-8
# The penalty of an equality that is short, or in the factor's head, joins the matrix. There a
# larger one would drown the other entries.
_SHORT_DAMPING = 1e-8
_GOING = -1.0


class _Settings(NamedTuple):
    residual_tolerance: float
    large_x: float
    """The tolerance on mu grows with x, up to this size."""
    step_fraction: float


_FLAT = _Settings(ACCURATE / 10, 1e3, 0.995)
# Rounding spoils a cone's scaling near its boundary. So steps are shorter, and the method ends
# with whatever residual is left, for `multipliers` to remove.
_CONIC = _Settings(1e-5, 10.0, 0.95)


class _Barrier(NamedTuple):
    sides: Indices
    parts: Floats
    room: Floats
    slack: Floats


def interior_point(
    system: System,
    cones: Cones,
    cone_slots: ConeSlots,
    linear: Floats,
    x: Floats,
    duals: Floats,
    warm: bool,
    deadline: Deadline,
) -> float:
    """Solve in place, if `warm` from just inside `x` and `duals`.

    Return the relative residual that is left, which is infinite after a failure.
    """
    barrier = _Barrier(*_start(system, cones, x, duals, *(_WARM_START if warm else _COLD_START)))
    settings = _CONIC if cones.is_exponential.size else _FLAT
    for _ in range(_MOST_ITERATIONS):
        deadline.check()
        state = _step(system, cones, cone_slots, linear, x, duals, barrier, settings)
        if state != _GOING:
            return state
    return np.inf


@kernel
def _start(
    system: System, cones: Cones, x: Floats, duals: Floats, margin: float, inward: float
) -> tuple[Indices, Floats, Floats, Floats]:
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
    slack = np.zeros(duals.size)
    for i in range(cones.start[0], duals.size):
        slack[i] = -values[i]
    move_inside(cones.start, slack, margin)
    move_inside(cones.start, duals, inward)
    return sides, parts, room, slack


@kernel
def _step(
    system: System,
    cones: Cones,
    cone_slots: ConeSlots,
    linear: Floats,
    x: Floats,
    duals: Floats,
    barrier: _Barrier,
    settings: _Settings,
) -> float:
    """Take one step and return `_GOING`, or else end as `interior_point` does."""
    sides, parts, room, slack = barrier
    height = duals.size
    flat = cones.start[0]
    values, sizes = row_values(system.rows, x)
    gradient, force_size = lagrangian_gradient(system, linear, x, duals)
    x_size = max(1.0, largest(x))

    jacobian = empty_jacobian(cones, height)
    penalties = jacobian.diagonal
    residual = largest(gradient) / force_size
    if not (residual < np.inf and max(x_size, force_size) < _DIVERGED):
        return np.inf
    own_slot = system.rows.own_slot
    head = system.pattern.column_start.size - 1
    mu = 0.0
    pairs = cones.start.size - 1
    for i in range(height):
        residual = max(residual, abs(values[i] + parts[i, 0] - parts[i, 1] + slack[i]) / sizes[i])
        mu += parts[i, 0] * room[i, 0] + parts[i, 1] * room[i, 1] + slack[i] * duals[i]
        pairs += sides[i]
        substituted = sides[i] == 0 and own_slot[i] < head
        damping = _SHORT_DAMPING if substituted else _DUAL_DAMPING
        penalties[i] = 1 / (parts[i, 0] / room[i, 0] + parts[i, 1] / room[i, 1] + damping)
    mu /= max(pairs, 1)
    centred = mu <= _MU_TOLERANCE * min(x_size, settings.large_x)
    if centred and residual <= settings.residual_tolerance:
        return residual
    scaling = cone_scaling(cones.start, slack, duals, jacobian)
    damping = _PRIMAL_DAMPING / x_size
    factor, succeeded = conic_factor(system, cones, cone_slots, jacobian, 1.0, damping)
    if not succeeded:
        return np.inf

    # The predictor aims every product p s at zero, and the corrector at a share of mu.
    aims = np.zeros((height, 2))
    moves = np.zeros((height, 2))
    shift = np.zeros(height)
    aim = np.zeros(height)
    sliding = np.zeros(height)
    for corrector in range(2):
        for i in range(flat):
            shift[i] = values[i] + aims[i, 0] / room[i, 0] - aims[i, 1] / room[i, 1]
        for i in range(flat, height):
            aim[i] += values[i]
        force = gradient.copy()
        add_rows(system.rows, scaled(scaling, aim, -2.0), force)
        step, products, change = solve_system(system, factor, penalties, force, shift)
        for i in range(flat, height):
            sliding[i] = -products[i] - values[i] - slack[i]
            aim[i] += products[i]
        on_cones = scaled(scaling, aim, -2.0)
        for i in range(flat, height):
            change[i] = on_cones[i]
        shrinkage = max(
            cone_shrinkage(cones.start, slack, sliding), cone_shrinkage(cones.start, duals, change)
        )
        for i in range(height):
            for side in range(sides[i]):
                widening = (1 - 2 * side) * change[i] / room[i, side]
                moves[i, side] = aims[i, side] / room[i, side] - parts[i, side] * (1 + widening)
                shrinkage = max(shrinkage, -widening, -moves[i, side] / parts[i, side])
        length = 1 / max(1.0, shrinkage / settings.step_fraction)
        if not corrector:
            aim = corrector_aim(scaling, duals, sliding, change, (1 - length) ** 3 * mu)
            for i in range(height):
                for side in range(sides[i]):
                    second_order = (1 - 2 * side) * change[i] * moves[i, side]
                    aims[i, side] = (1 - length) ** 3 * mu - second_order

    for slot in cone_slots.own:
        step[slot] = 0.0
    for j in range(x.size):
        x[j] += length * step[j]
    for i in range(height):
        duals[i] += length * change[i]
        slack[i] += length * sliding[i]
        for side in range(sides[i]):
            parts[i, side] += length * moves[i, side]
            room[i, side] += length * (1 - 2 * side) * change[i]
    return _GOING
