r"""Solves from any point, by Mehrotra's predictor-corrector interior-point method (1992).

Each row's value is split into two *parts*, t = p_1 - p_0. Its multiplier u has the *room*
s_0 = u - lower below it, and s_1 = upper - u above. The method follows the path

    Hx + q + A'u = 0,        Ax + b = p_1 - p_0,        p_k s_k = mu,

as mu falls to zero. A side on which the room is infinite has no part: an inequality has one side,
and an equality none. Eliminating the parts from Newton's equations leaves the common linear
system, with the penalty 1 / (p_0 / s_0 + p_1 / s_1). Priced rows thus need no new variables.

A second-order cone has a slack s = -t and multipliers u, both inside it. With the Jordan product
``a o b = (a'b, a_0 b_1 + b_0 a_1)``, its path is ``s o u = mu e``. Nesterov and Todd's scaling
(1997) is the matrix W with

    W u = W^-1 s = l,        W = eta (I + (rho - 1) a a' + (1 / rho - 1) b b'),

where a and b are ``(1, +-axis) / sqrt(2)``. Newton's equations then leave

    du = W^-2 (A dx + t + aim),        aim = W (l \ (mu e - W^-1 ds o W du)),

in which the last product is the predictor's. So W^-2 takes the place of a row's penalty.
"""

from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.assembly import Iterate
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cones import Jacobian
from cvxmsbp.convex.engines.cholesky.system import System, largest


class ConeScaling(NamedTuple):
    """W for every cone. Vectors have a place for every row of the program."""

    start: Indices
    eta: Floats
    rho: Floats
    axis: Floats


@lean_kernel
def _tail_product(a: Floats, b: Floats, first: int, end: int) -> float:
    total = 0.0
    for i in range(first + 1, end):
        total += a[i] * b[i]
    return total


@lean_kernel
def move_inside(start: Indices, v: Floats, margin: float) -> None:
    """Raise each cone's first entry of `v` to at least `margin` inside the cone."""
    for k in range(start.size - 1):
        radius = np.sqrt(_tail_product(v, v, start[k], start[k + 1]))
        v[start[k]] = max(v[start[k]], radius) + margin


@lean_kernel
def update_scaling(scaling: ConeScaling, s: Floats, u: Floats, jacobian: Jacobian) -> None:
    """Write W to `scaling`, and W^-2 to `jacobian`."""
    start, eta, rho, axis = scaling
    diagonal, vectors, weights = jacobian
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        s_size = np.sqrt(s[first] ** 2 - _tail_product(s, s, first, end))
        u_size = np.sqrt(u[first] ** 2 - _tail_product(u, u, first, end))
        for i in range(first + 1, end):
            axis[i] = s[i] / s_size - u[i] / u_size
        length = np.sqrt(_tail_product(axis, axis, first, end))
        inner = (s[first] * u[first] + _tail_product(s, u, first, end)) / (s_size * u_size)
        eta[k] = np.sqrt(s_size / u_size)
        rho[k] = (s[first] / s_size + u[first] / u_size + length) / np.sqrt(2 + 2 * inner)
        for i in range(first, end):
            axis[i] = axis[i] / length if length > 0 else 0.0
            diagonal[i] = 1 / eta[k] ** 2
            vectors[0, i] = -axis[i] if i > first else 1.0
            vectors[1, i] = axis[i] if i > first else 1.0
        weights[0, k] = (rho[k] ** 2 - 1) / (2 * eta[k] ** 2)
        weights[1, k] = (1 / rho[k] ** 2 - 1) / (2 * eta[k] ** 2)


@lean_kernel
def _scale(scaling: ConeScaling, v: Floats, power: int) -> None:
    """Multiply `v` by W, or by its inverse if `power` is -1."""
    start, eta, rho, axis = scaling
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        size, stretch = (eta[k], rho[k]) if power > 0 else (1 / eta[k], 1 / rho[k])
        along = _tail_product(axis, v, first, end)
        a, b = stretch * (v[first] + along) / 2, (v[first] - along) / (2 * stretch)
        v[first] = size * (a + b)
        for i in range(first + 1, end):
            v[i] = size * (v[i] + (a - b - along) * axis[i])


def corrector_aim(scaling: ConeScaling, u: Floats, ds: Floats, du: Floats, mu: float) -> Floats:
    """Return the aim above, with zeros on the flat rows. `ds` and `du` are overwritten."""
    point, aim = u.copy(), np.zeros(u.size)
    for vector, power in ((point, 1), (ds, -1), (du, 1)):
        _scale(scaling, vector, power)
    _divide(scaling.start, point, ds, du, mu, aim)
    _scale(scaling, aim, 1)
    return aim


@lean_kernel
def _divide(start: Indices, point: Floats, a: Floats, b: Floats, mu: float, aim: Floats) -> None:
    """Write to `aim` the solution of ``point o aim = mu e - a o b``."""
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        for i in range(first + 1, end):
            aim[i] = -a[first] * b[i] - b[first] * a[i]
        wanted = mu - a[first] * b[first] - _tail_product(a, b, first, end)
        aim[first] = point[first] * wanted - _tail_product(point, aim, first, end)
        aim[first] /= point[first] ** 2 - _tail_product(point, point, first, end)
        for i in range(first + 1, end):
            aim[i] = (aim[i] - aim[first] * point[i]) / point[first]


@lean_kernel
def cone_shrinkage(start: Indices, v: Floats, change: Floats) -> float:
    """Return 1 over the longest step along `change` that keeps `v` in every cone, or 0."""
    most = 0.0
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        size = v[first] ** 2 - _tail_product(v, v, first, end)
        linear = (v[first] * change[first] - _tail_product(v, change, first, end)) / size
        square = (change[first] ** 2 - _tail_product(change, change, first, end)) / size
        most = max(most, np.sqrt(max(linear**2 - square, 0.0)) - linear)
    return most


_MOST_ITERATIONS = 60
# How far the first parts are from zero, and the first multipliers from their slopes.
_COLD_START = (0.3, 1.0)
_WARM_START = (3e-3, 0.05)
# The method has converged at this relative residual, and this mu times the size of x.
_RESIDUAL_TOLERANCE = 1e-9
_MU_TOLERANCE = 1e-11
_LARGE_X = 1e3
# The error is the larger of the residual and mu. Rounding adds about 1e-16 / mu to the residual,
# and more in a cone, so the error may pass a minimum before convergence. The method stops once it
# is this many times that minimum, and the best point is of use if its error is below the next.
_PAST_THE_BEST = 10.0
_USABLE = 1e-4
# Steps go this share of the way to the boundary, near which rounding spoils a cone's scaling.
_STEP_FRACTION = 0.995
_CONIC_STEP_FRACTION = 0.95
_DIVERGED = 1e15
# These keep the system regular where a row is an equality, or nothing curves a variable.
_DUAL_DAMPING = 1e-10
_PRIMAL_DAMPING = 1e-8
# The penalty of an equality that is short, or in the factor's head, joins the matrix. There a
# larger one would swamp the other entries.
_SHORT_DAMPING = 1e-8


class _Barrier(NamedTuple):
    """The flat rows' state. Each array but the first has a column for each side."""

    sides: Indices
    """How many sides each row has."""
    parts: Floats
    room: Floats
    aims: Floats
    """What the step should make of each product p s: 0 in the predictor."""
    moves: Floats
    """The step in the parts."""


def interior_point(
    system: System, linear: Floats, start: Iterate, warm: bool, deadline: Deadline
) -> tuple[Iterate | None, bool]:
    """Return the best point, if it is of use, and whether it is a solution.

    The method begins just inside `start` if `warm`, and otherwise well inside. It overwrites it.
    """
    x, duals = start
    cones, flat, count = system.cones.start, system.program.flat_rows, len(system.program.cones)
    fraction = _CONIC_STEP_FRACTION if count else _STEP_FRACTION
    best, least = None, _USABLE
    barrier, slack = _first_point(system, x, duals, *(_WARM_START if warm else _COLD_START))
    pairs = max(int(barrier.sides.sum()) + count, 1)
    in_matrix = system.rows.own_slot[:flat] < system.pattern.column_start.size - 1
    dampings = np.where(in_matrix & (barrier.sides == 0), _SHORT_DAMPING, _DUAL_DAMPING)
    penalties = system.cones.jacobian(np.empty(duals.size))
    scaling = ConeScaling(cones, np.empty(count), np.empty(count), np.zeros(duals.size))
    for _ in range(_MOST_ITERATIONS):
        deadline.check()
        values, sizes = system.row_values(x)
        gradient, scale = system.gradient(linear, x, duals)
        x_size, error = max(1.0, largest(x)), largest(gradient) / scale
        if not (error < np.inf and max(x_size, scale) < _DIVERGED):
            break
        residual, gap = _measure(barrier, slack, values, sizes, duals, dampings, penalties.diagonal)
        residual, mu = max(residual, error), gap / pairs
        if mu <= _MU_TOLERANCE * min(x_size, _LARGE_X) and residual <= _RESIDUAL_TOLERANCE:
            return start, True
        if (error := max(residual, mu / x_size)) < least:
            best, least = Iterate(x.copy(), duals.copy()), error
        elif best and error > _PAST_THE_BEST * least:
            break
        if count:
            update_scaling(scaling, slack, duals, penalties)
        if (factor := system.factorise(penalties, _PRIMAL_DAMPING / x_size)) is None:
            break

        # The predictor aims every product p s at zero, and the corrector at a share of mu.
        shift = values
        for is_predictor in (True, False):
            step, products, change = system.solve(factor, penalties, gradient, shift)
            shrinkage = _move_parts(barrier, change)
            if count:
                sliding = -products - values - slack
                on_slack = cone_shrinkage(cones, slack, sliding)
                shrinkage = max(shrinkage, on_slack, cone_shrinkage(cones, duals, change))
            length = 1 / max(1.0, shrinkage / fraction)
            if is_predictor:
                target, shift = (1 - length) ** 3 * mu, values.copy()
                _aim(barrier, change, target, shift)
                if count:
                    shift += corrector_aim(scaling, duals, sliding, change, target)
        x += length * step
        _advance(barrier, duals, change, length)
        if count:
            slack[flat:] += length * sliding[flat:]
    return best, False


def _first_point(
    system: System, x: Floats, duals: Floats, margin: float, inward: float
) -> tuple[_Barrier, Floats]:
    """Move the multipliers inside their slopes, and return the barrier and the cones' slacks."""
    program = system.program
    flat, priced, limited = program.flat_rows, program.priced, program.inequalities
    values = system.row_values(x)[0]
    np.clip(duals, program.lower, program.upper, out=duals)
    duals[priced] *= 1 - inward
    duals[limited] += inward / np.maximum(1.0, -values[limited])
    room = np.column_stack([duals - program.lower, program.upper - duals])[:flat]
    has_side = np.isfinite(room)
    parts = has_side * (np.maximum(values[:flat, None] * (-1, 1), 0.0) + margin)
    room[~has_side] = 1.0
    slack = np.concatenate([np.zeros(flat), -values[flat:]])
    if program.cones:
        move_inside(system.cones.start, slack, margin)
        move_inside(system.cones.start, duals, inward)
    return _Barrier(has_side.sum(axis=1), parts, room, *np.zeros((2, flat, 2))), slack


@lean_kernel
def _measure(
    barrier: _Barrier,
    slack: Floats,
    values: Floats,
    sizes: Floats,
    duals: Floats,
    dampings: Floats,
    penalties: Floats,
) -> tuple[float, float]:
    """Set the flat rows' penalties. Return the rows' relative residual, and the duality gap."""
    sides, parts, room, _, _ = barrier
    residual = gap = 0.0
    for i in range(values.size):
        rest, product = slack[i], slack[i] * duals[i]
        if i < sides.size:
            rest = parts[i, 0] - parts[i, 1]
            product = parts[i, 0] * room[i, 0] + parts[i, 1] * room[i, 1]
            penalties[i] = 1 / (parts[i, 0] / room[i, 0] + parts[i, 1] / room[i, 1] + dampings[i])
        residual = max(residual, abs(values[i] + rest) / sizes[i])
        gap += product
    return residual, gap


@lean_kernel
def _move_parts(barrier: _Barrier, change: Floats) -> float:
    """Set the parts' step for this `change` in u. Return 1 over the longest step allowed, or 0."""
    sides, parts, room, aims, moves = barrier
    shrinkage = 0.0
    for i in range(sides.size):
        for side in range(sides[i]):
            widening = (1 - 2 * side) * change[i] / room[i, side]
            moves[i, side] = aims[i, side] / room[i, side] - parts[i, side] * (1 + widening)
            shrinkage = max(shrinkage, max(-widening, -moves[i, side] / parts[i, side]))
    return shrinkage


@lean_kernel
def _aim(barrier: _Barrier, change: Floats, target: float, shift: Floats) -> None:
    """Set the corrector's aims from the predictor's step, and add their share to `shift`."""
    sides, _, room, aims, moves = barrier
    for i in range(sides.size):
        for side in range(sides[i]):
            aims[i, side] = target - (1 - 2 * side) * change[i] * moves[i, side]
            shift[i] += (1 - 2 * side) * aims[i, side] / room[i, side]


@lean_kernel
def _advance(barrier: _Barrier, duals: Floats, change: Floats, length: float) -> None:
    """Take the step in the multipliers and the parts, and clear the aims for the next predictor."""
    sides, parts, room, aims, moves = barrier
    for i in range(duals.size):
        duals[i] += length * change[i]
    for i in range(sides.size):
        for side in range(sides[i]):
            parts[i, side] += length * moves[i, side]
            room[i, side] += length * (1 - 2 * side) * change[i]
            aims[i, side] = 0.0
