"""Exact conic solves from any point: the method of multipliers, with semismooth Newton steps.

With P the projection in `cones`, the multipliers u and a penalty r, the augmented Lagrangian is
convex in x, and its gradient is

    Hx + q + A' P(u + r t),        t = Ax + b.

A step solves ``(H + r A'JA + damping) d = -gradient``, where J is P's Jacobian, and searches the
line for the minimum. Once the gradient is small beside the change that is due in u, that change is
made and r grows. This converges from any point, but slowly at the end, so after each change
`primal_dual` is given the chance to finish.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeSlots, conic_step
from cvxmsbp.convex.engines.cholesky.cones import Cones, empty_jacobian, project
from cvxmsbp.convex.engines.cholesky.factor import symmetric_product
from cvxmsbp.convex.engines.cholesky.primal_dual import primal_dual
from cvxmsbp.convex.engines.cholesky.system import (
    System,
    lagrangian_gradient,
    largest,
    largest_diagonal,
    row_products,
    row_values,
)

# Penalties are multiples of the root of H's largest entry. A faster growth costs more steps than it
# saves, since a stiff penalty on a curved boundary allows only short ones.
_FIRST_PENALTY = 100.0
_HIGHEST_PENALTY = 1e6
_GROWTH = 4.0
_MOST_STEPS = 300
# The damping, as a share of the gradient, limits a step along which nothing curves.
_DAMPING = 1e-3
_LEAST_DAMPING = 1e-9
# Relative tolerances on a row's value and on the gradient, which a penalty magnifies rounding in.
_VALUE_TOLERANCE = 1e-10
_GRADIENT_TOLERANCE = 1e-9
_ROUNDING = 1e-15
# A line search ends where this share of the slope is left. A trial is this far into its bracket.
_FLAT_ENOUGH = 0.1
_LEAST_ADVANCE = 0.1
_MOST_TRIALS = 20
_SOLVED = 0.0
_BROKE_DOWN = -1.0


def method_of_multipliers(
    system: System,
    cones: Cones,
    cone_slots: ConeSlots,
    linear: Floats,
    x: Floats,
    duals: Floats,
    deadline: Deadline,
) -> bool:
    """Solve in place, and return whether that succeeded."""
    unit = np.sqrt(largest_diagonal(system))
    posed = system, cones, cone_slots, linear, x, duals
    penalty = unit * _FIRST_PENALTY
    for _ in range(_MOST_STEPS):
        deadline.check()
        before = penalty
        penalty = _step(*posed, penalty, unit * _HIGHEST_PENALTY)
        if penalty in (_SOLVED, _BROKE_DOWN):
            break
        if penalty > before and primal_dual(*posed, deadline):
            return True
    return penalty == _SOLVED


@kernel
def _step(
    system: System,
    cones: Cones,
    cone_slots: ConeSlots,
    linear: Floats,
    x: Floats,
    duals: Floats,
    penalty: float,
    highest: float,
) -> float:
    """Take one step unless the point is a solution. Return the penalty, or one of the two codes."""
    rows = system.rows
    values, sizes = row_values(rows, x)
    wanted = np.empty(duals.size)
    forces = np.empty(duals.size)
    jacobian = empty_jacobian(cones, duals.size)
    for updated in range(2):
        for i in range(duals.size):
            wanted[i] = duals[i] + penalty * values[i]
        project(rows, cones, wanted, forces, jacobian)
        gradient, force_size = lagrangian_gradient(system, linear, x, forces)
        error = largest(gradient)
        if not error < np.inf:
            return _BROKE_DOWN
        due = 0.0
        feasible = True
        for i in range(duals.size):
            due = max(due, abs(forces[i] - duals[i]))
            feasible &= abs(forces[i] - duals[i]) <= _VALUE_TOLERANCE * penalty * sizes[i]
        stationary = error <= _GRADIENT_TOLERANCE * force_size + _ROUNDING * penalty * largest(
            sizes
        )
        if updated or not (stationary or error <= due / np.sqrt(penalty)):
            break
        for i in range(duals.size):
            duals[i] = forces[i]
        if stationary and feasible:
            return _SOLVED
        if not feasible:
            penalty = min(_GROWTH * penalty, highest)

    damping = max(_DAMPING * min(error, 1.0) / max(1.0, largest(x)), _LEAST_DAMPING)
    step, succeeded = conic_step(system, cones, cone_slots, jacobian, penalty, damping, gradient)
    if not succeeded:
        return _BROKE_DOWN
    length = _line_search(system, cones, penalty, wanted, forces, gradient, step)
    for j in range(x.size):
        x[j] += length * step[j]
    return penalty


@kernel
def _line_search(
    system: System,
    cones: Cones,
    penalty: float,
    wanted: Floats,
    forces: Floats,
    gradient: Floats,
    step: Floats,
) -> float:
    """Return a length up to 1 at which the slope along `step` is near zero, by regula falsi.

    At the start, `wanted` is u + r t and `forces` its projection.
    """
    change = row_products(system.rows, step)
    curvature = np.dot(step, symmetric_product(system.matrix, system.pattern, step))
    descent = np.dot(gradient, step)
    low, low_slope = 0.0, descent
    high, high_slope = 1.0, 0.0
    moved = np.empty(wanted.size)
    reached = np.empty(wanted.size)
    jacobian = empty_jacobian(cones, wanted.size)
    length = 1.0
    for trial in range(_MOST_TRIALS if descent < 0 else 0):
        for i in range(wanted.size):
            moved[i] = wanted[i] + length * penalty * change[i]
        project(system.rows, cones, moved, reached, jacobian)
        slope = descent + length * curvature
        for i in range(wanted.size):
            slope += change[i] * (reached[i] - forces[i])
        if abs(slope) <= -_FLAT_ENOUGH * descent or (slope < 0 and not trial):
            break
        if slope < 0:
            # Halving the far end's slope keeps it from standing still: the Illinois rule.
            low, low_slope, high_slope = length, slope, high_slope / 2
        else:
            high, high_slope = length, slope
        length = low + (high - low) * max(low_slope / (low_slope - high_slope), _LEAST_ADVANCE)
    return length
