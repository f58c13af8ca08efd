"""Exact solves from a good guess, by Newton's method on the optimality conditions.

With P the projection in `cones` and r a unit that makes t comparable with u, the conditions are

    Hx + q + A'u = 0,        u = P(u + r t),        t = Ax + b.

Each step solves `system` for the change in x and u, with these penalties and shifts.

- *Flat rows* follow the primal-dual active-set method (Hintermueller, Ito and Kunisch, 2002). A
  row is *active* if it is guessed to sit on its kink; it gets a huge penalty and the shift t. Any
  other row gets no penalty, and its multiplier is one of its slopes. After a step, an active row
  is released if its multiplier has left its slopes, and any other becomes active if it has crossed
  its kink.
- A *cone* takes f = P(u + r t) as its multipliers, the shift (f - u) / r and the penalty
  ``r J (I - J)^-1``, where J is P's Jacobian and a huge number stands for infinity. That fixes the
  point along the cone's normal, and gives the boundary its curvature, as sequential quadratic
  programming does.

Once the penalties stay the same, further steps with the same factor refine the point to rounding.
There is no line search, so from a poor guess the method may cycle. It then gives up.
"""

import numpy as np

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.assembly import Iterate
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cones import Jacobian, project
from cvxmsbp.convex.engines.cholesky.system import System, largest
from cvxmsbp.convex.tolerances import CONE_FEASIBILITY, ROW_FEASIBILITY, STATIONARITY

_MOST_STEPS = 24
_MOST_FACTORISATIONS = 12
# Give up if the number of rows that change is over this share of that two steps ago, and over the
# second figure.
_LEAST_DECAY = 0.7
_FEW_CHANGES = 30
# Also give up at a relative error this large, which shows that the active rows conflict.
_DIVERGED = 1e3
# The penalty of an active row and the damping, as multiples of r. Each refinement gains about the
# penalty's digits, and rounding costs as many.
_PENALTY = 1e6
_DAMPING = 1e-8
# An active row is released if its multiplier is beyond its slopes by this share of the largest.
_SLOPE_TOLERANCE = 1e-11


def newton(system: System, linear: Floats, start: Iterate, deadline: Deadline) -> Iterate | None:
    """Return the solution, or None if the method gives up. `start` is left as it is."""
    program = system.program
    lower, upper, flat = program.lower, program.upper, program.flat_rows
    unit = system.unit()
    x = start.x.copy()
    values, sizes = system.row_values(x)
    wanted = start.duals + values
    active = (lower < wanted) & (wanted < upper)
    duals = np.where(active, start.duals, np.minimum(np.maximum(wanted, lower), upper))
    penalties = system.cones.jacobian(np.where(active, _PENALTY * unit, 0.0))
    changes: list[int] = []
    factor, changed, row_error, cone_error = None, 1, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        if program.cones:
            before = duals.copy()
            project(system.cones, duals + unit * values, duals, penalties)
            values[flat:] = (duals[flat:] - before[flat:]) / unit
            cone_error = largest(values[flat:] / sizes[flat:])
            _stiffen(system.cones.start, penalties, unit)
        gradient, scale = system.gradient(linear, x, duals)
        error = largest(gradient) / scale
        is_feasible = row_error <= ROW_FEASIBILITY and cone_error <= CONE_FEASIBILITY
        if not changed and is_feasible and error <= STATIONARITY:
            return Iterate(x, duals)
        if changed or program.cones:
            deadline.check()
            cycles = len(changes) > 2 and changed > max(_FEW_CHANGES, _LEAST_DECAY * changes[-2])
            diverges = changes and not cone_error < _DIVERGED
            if cycles or diverges or len(changes) == _MOST_FACTORISATIONS:
                break
            changes.append(changed)
            factor = system.factorise(penalties, _DAMPING * unit)
        if factor is None:
            break
        step, _, change = system.solve(factor, penalties, gradient, values)
        x += step
        duals += change
        values, sizes = system.row_values(x)
        changed, row_error = _revise(
            lower, upper, values, sizes, duals, penalties.diagonal[:flat], unit, scale
        )
    return None


@lean_kernel
def _revise(
    lower: Floats,
    upper: Floats,
    values: Floats,
    sizes: Floats,
    duals: Floats,
    penalties: Floats,
    unit: float,
    scale: float,
) -> tuple[int, float]:
    """Revise the active set. Return how many rows changed, and the active rows' relative error."""
    changed = 0
    error = 0.0
    for i in range(penalties.size):
        if penalties[i] > 0:
            wanted = duals[i]
            duals[i] = min(max(wanted, lower[i]), upper[i])
            error = max(error, abs(values[i]) / sizes[i])
            if abs(duals[i] - wanted) > _SLOPE_TOLERANCE * scale:
                penalties[i] = 0.0
                changed += 1
        elif (values[i] if duals[i] == lower[i] else -values[i]) > ROW_FEASIBILITY * sizes[i]:
            penalties[i] = _PENALTY * unit
            changed += 1
    return changed, error


@lean_kernel
def _stiffen(start: Indices, jacobian: Jacobian, unit: float) -> None:
    """Turn each cone's J into its penalty. Its two vectors are orthogonal, so are eigenvectors."""
    diagonal, vectors, weights = jacobian
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        across = _stiffened(diagonal[first])
        for side in range(2):
            if weights[side, k] != 0:
                square = 0.0
                for i in range(first, end):
                    square += vectors[side, i] ** 2
                along = _stiffened(diagonal[first] + weights[side, k] * square)
                weights[side, k] = unit * (along - across) / square
        for i in range(first, end):
            diagonal[i] = unit * across


@lean_kernel
def _stiffened(eigenvalue: float) -> float:
    return max(eigenvalue, 0.0) / (max(1 - eigenvalue, 0.0) + 1 / _PENALTY)
