"""Exact solves with cones, by the method of multipliers with semismooth Newton steps.

With P the projection in `cones`, the multipliers u and a penalty r, the augmented Lagrangian is
convex in x, and its gradient is

    Hx + q + A' P(u + r t),        t = Ax + b.

A step solves ``(H + r A'JA + damping) d = -gradient``, where J is P's Jacobian, and searches the
line for the minimum. Once the gradient is small beside the change that is due in u, that change is
made and r grows. This converges from any point, and from a good guess in a few steps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeSlots, conic_factor
from cvxmsbp.convex.engines.cholesky.cones import Cones, empty_jacobian, project
from cvxmsbp.convex.engines.cholesky.factor import (
    substitute,
    symmetric_product,
)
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
_HIGHEST_PENALTY = 1e6
_GROWTH = 4.0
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


class Effort(NamedTuple):
    """The first penalty, the most steps in all, and the most at one penalty."""

    penalty: float
    steps: int
    patience: int


# A trial gives up once it has cost what the interior-point method would.
TRIAL = Effort(10.0, 20, 3)
# These start from an interior point that is accurate, and from one that is not.
POLISH = Effort(1e3, 10, 6)
FROM_THE_INTERIOR = Effort(1e3, 60, 60)
TO_THE_END = Effort(10.0, 300, 300)


def newton(
    system: System,
    cones: Cones,
    cone_slots: ConeSlots,
    linear: Floats,
    x: Floats,
    duals: Floats,
    effort: Effort,
    deadline: Deadline,
) -> bool:
    """Solve in place, and return whether that succeeded."""
    unit = np.sqrt(largest_diagonal(system))
    penalty = unit * effort.penalty
    waited = 0
    for _ in range(effort.steps):
        deadline.check()
        before = penalty
        penalty = _step(
            system, cones, cone_slots, linear, x, duals, penalty, unit * _HIGHEST_PENALTY
        )
        waited = 0 if penalty > before else waited + 1
        if penalty in (_SOLVED, _BROKE_DOWN) or waited > effort.patience:
            break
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
    factor, succeeded = conic_factor(system, cones, cone_slots, jacobian, penalty, damping)
    if not succeeded:
        return _BROKE_DOWN
    step = np.empty(x.size)
    for j in range(x.size):
        step[j] = -gradient[j]
    substitute(factor, system.pattern, step)
    # The multipliers' slots are no part of x.
    for slot in cone_slots.own:
        step[slot] = 0.0
    for slot in rows.own_slot:
        if slot >= 0:
            step[slot] = 0.0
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
