"""Exact solves with cones from a good guess, by Newton's method on the optimality conditions.

With P the projection in `cones` and J its Jacobian, the conditions and a step are

    Hx + q + A'u = 0,        u = f,        f = P(u + r t),        t = Ax + b,

    (H + r A'GA) d = -(Hx + q + A'(f + G(f - u))),        u <- f + G(f - u + r Ad).

r is a unit that makes t comparable with u. G is ``J (I - J)^-1``, with a huge number for infinity.
It holds a binding row or a cone's normal fast, and gives the cone's boundary its curvature. So this
is `active_set` with cones, and a form of sequential quadratic programming. It takes whole steps,
and from a poor guess it may wander.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeSlots, conic_step
from cvxmsbp.convex.engines.cholesky.cones import Cones, Jacobian, empty_jacobian, project
from cvxmsbp.convex.engines.cholesky.system import (
    System,
    lagrangian_gradient,
    largest,
    largest_diagonal,
    row_products,
    row_values,
)

_MOST_STEPS = 10
# Multiples of the root of H's largest entry: what stands for infinity in G, and the damping.
_PENALTY = 1e6
_DAMPING = 1e-8
# Relative tolerances on a row's value and on the gradient.
_VALUE_TOLERANCE = 1e-10
_GRADIENT_TOLERANCE = 1e-9
# A guess that holds more rows than can be met shows as a relative error of about the penalty.
_LOST = 1e3


def primal_dual(
    system: System,
    cones: Cones,
    cone_slots: ConeSlots,
    linear: Floats,
    x: Floats,
    duals: Floats,
    deadline: Deadline,
) -> bool:
    """Return whether the method succeeds. Only then are `x` and `duals` set to the solution."""
    unit = np.sqrt(largest_diagonal(system))
    trial = x.copy(), duals.copy()
    for steps in range(_MOST_STEPS):
        deadline.check()
        error = _step(system, cones, cone_slots, linear, *trial, unit)
        if error <= _VALUE_TOLERANCE:
            x[:], duals[:] = trial
            return True
        if steps and not error < _LOST:
            break
    return False


@kernel
def _step(
    system: System,
    cones: Cones,
    cone_slots: ConeSlots,
    linear: Floats,
    x: Floats,
    duals: Floats,
    unit: float,
) -> float:
    """Return the error in the conditions, and take a step unless that is within the tolerance."""
    rows = system.rows
    values, sizes = row_values(rows, x)
    forces = np.empty(duals.size)
    jacobian = empty_jacobian(cones, duals.size)
    project(rows, cones, duals + unit * values, forces, jacobian)
    due = forces - duals
    gradient, force_size = lagrangian_gradient(system, linear, x, forces)
    error = largest(due / sizes) / unit
    error += largest(gradient) / force_size * (_VALUE_TOLERANCE / _GRADIENT_TOLERANCE)
    if not error > _VALUE_TOLERANCE:
        for i in range(duals.size):
            duals[i] = forces[i]
        return error

    _stiffen(cones, jacobian)
    forces += _times(cones, jacobian, due)
    gradient = lagrangian_gradient(system, linear, x, forces)[0]
    spare = Jacobian(jacobian.diagonal.copy(), jacobian.vectors.copy(), jacobian.weights)
    step, succeeded = conic_step(system, cones, cone_slots, spare, unit, _DAMPING * unit, gradient)
    if not succeeded:
        return np.inf
    x += step
    change = _times(cones, jacobian, row_products(rows, step))
    for i in range(duals.size):
        duals[i] = forces[i] + unit * change[i]
    return error


@kernel
def _stiffen(cones: Cones, jacobian: Jacobian) -> None:
    """Turn J into G. A cone's two vectors are orthogonal, so each is an eigenvector."""
    diagonal, vectors, weights = jacobian
    for k in range(cones.start.size - 1):
        first, end = cones.start[k], cones.start[k + 1]
        for side in range(2):
            if weights[side, k] != 0:
                square = 0.0
                for i in range(first, end):
                    square += vectors[side, i] ** 2
                along = _stiffened(diagonal[first] + weights[side, k] * square)
                weights[side, k] = (along - _stiffened(diagonal[first])) / square
    for i in range(diagonal.size):
        diagonal[i] = _stiffened(diagonal[i])


@kernel
def _stiffened(eigenvalue: float) -> float:
    return max(eigenvalue, 0.0) / (max(1 - eigenvalue, 0.0) + 1 / _PENALTY)


@kernel
def _times(cones: Cones, jacobian: Jacobian, vector: Floats) -> Floats:
    diagonal, vectors, weights = jacobian
    product = diagonal * vector
    for k in range(cones.start.size - 1):
        for side in range(2):
            along = 0.0
            for i in range(cones.start[k], cones.start[k + 1]):
                along += vectors[side, i] * vector[i]
            for i in range(cones.start[k], cones.start[k + 1]):
                product[i] += weights[side, k] * along * vectors[side, i]
    return product
