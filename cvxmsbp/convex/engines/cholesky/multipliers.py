"""Exact conic solves from any point: the method of multipliers, with semismooth Newton steps.

With P the projection in `cones`, the multipliers u and a penalty r, the augmented Lagrangian is
convex in x, and its gradient is

    Hx + q + A' P(u + r t),        t = Ax + b.

A step solves ``(H + r A'JA + damping) d = -gradient``, where J is P's Jacobian, and searches the
line for the minimum. Once the gradient is small beside ``P(u + r t) - u``, u is replaced by that
projection and r grows. This converges from any point, but slowly at the end, so `newton` tries to
finish after each rise of r.
"""

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Iterate
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cones import Jacobian, project
from cvxmsbp.convex.engines.cholesky.factor import add_symmetric_product
from cvxmsbp.convex.engines.cholesky.newton import newton
from cvxmsbp.convex.engines.cholesky.system import System, largest
from cvxmsbp.convex.tolerances import CONE_FEASIBILITY, PRODUCT_ERROR, STATIONARITY

# Penalties are multiples of `System.unit`. A faster growth costs more steps than it saves, since a
# stiff penalty on a curved boundary allows only short ones.
_FIRST_PENALTY = 100.0
_HIGHEST_PENALTY = 1e6
_GROWTH = 4.0
_MOST_STEPS = 300
# The damping, as a share of the gradient, limits a step in a direction without curvature.
_DAMPING = 1e-3
_LEAST_DAMPING = 1e-9
# A line search ends once the slope is below this share of the first.
_FLAT_ENOUGH = 0.1
# Each trial lies at least this share of the way into its bracket.
_LEAST_ADVANCE = 0.1
_MOST_TRIALS = 20


# Iterates that diverge may overflow, which the test of the error then finds.
@np.errstate(over="ignore", invalid="ignore")
def method_of_multipliers(
    system: System, linear: Floats, start: Iterate, deadline: Deadline
) -> Iterate | None:
    """Return the solution, or None if the method fails. `start` is left as it is."""
    x, duals = start
    unit = system.unit()
    penalty = unit * _FIRST_PENALTY
    for _ in range(_MOST_STEPS):
        deadline.check()
        before = penalty
        values, sizes = system.row_values(x)
        for updated in (False, True):
            wanted = duals + penalty * values
            forces, jacobian = _projected(system, wanted)
            gradient, scale = system.gradient(linear, x, forces)
            error = largest(gradient)
            # The penalty magnifies the rounding of the rows' values.
            stationary = error <= STATIONARITY * scale + PRODUCT_ERROR * penalty * largest(sizes)
            if updated or not (stationary or error <= largest(forces - duals) / penalty**0.5):
                break
            feasible = largest((forces - duals) / sizes) <= CONE_FEASIBILITY * penalty
            duals = forces
            if stationary and feasible:
                return Iterate(x, duals)
            if not feasible:
                penalty = min(_GROWTH * penalty, unit * _HIGHEST_PENALTY)

        damping = max(_DAMPING * min(error, 1.0) / max(1.0, largest(x)), _LEAST_DAMPING)
        scaled = Jacobian(penalty * jacobian.diagonal, jacobian.vectors, penalty * jacobian.weights)
        if not error < np.inf or (factor := system.factorise(scaled, damping)) is None:
            break
        step, products, _ = system.solve(factor, scaled, gradient, np.zeros(duals.size))
        x = x + step * _line_search(system, penalty, wanted, forces, gradient, step, products)
        if penalty > before and (found := newton(system, linear, Iterate(x, duals), deadline)):
            return found
    return None


def _projected(system: System, wanted: Floats) -> tuple[Floats, Jacobian]:
    """Return the projection of all the rows, and its Jacobian."""
    lower, upper = system.program.lower, system.program.upper
    forces = np.minimum(np.maximum(wanted, lower), upper)
    jacobian = system.cones.jacobian(((lower < wanted) & (wanted < upper)).astype(float))
    if system.program.cones:
        project(system.cones, wanted, forces, jacobian)
    return forces, jacobian


def _line_search(
    system: System,
    penalty: float,
    wanted: Floats,
    forces: Floats,
    gradient: Floats,
    step: Floats,
    products: Floats,
) -> float:
    """Return a length up to 1 at which the slope along `step` is near zero, by regula falsi.

    At the start, `wanted` is u + r t and `forces` its projection. `products` is A times the step.
    """
    curved = np.zeros(step.size)
    add_symmetric_product(system.matrix, system.pattern, step, curved)
    curvature, descent = float(step @ curved), float(gradient @ step)
    low, low_slope = 0.0, descent
    high, high_slope = 1.0, 0.0
    length = 1.0
    for trial in range(_MOST_TRIALS if descent < 0 else 0):
        reached = _projected(system, wanted + length * penalty * products)[0]
        slope = descent + length * curvature + float(products @ (reached - forces))
        if abs(slope) <= -_FLAT_ENOUGH * descent or (slope < 0 and not trial):
            break
        if slope < 0:
            # Halving the far end's slope keeps it from standing still: the Illinois rule.
            low, low_slope, high_slope = length, slope, high_slope / 2
        else:
            high, high_slope = length, slope
        length = low + (high - low) * max(low_slope / (low_slope - high_slope), _LEAST_ADVANCE)
    return length
