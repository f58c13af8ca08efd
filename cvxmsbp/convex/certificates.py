"""Evidence for what an engine claims, in arithmetic that owes nothing to the engine.

- *Optimal.* With multipliers u within their slopes and r the Lagrangian's gradient, convexity
  bounds the objective at any feasible x' from below by ``Lagrangian(x, u) + r'(x' - x)``.
- *Infeasible.* Farkas' lemma: multipliers z with A'z = 0 and b'z > 0, since z't <= 0 at every
  feasible point.
- *Unbounded.* A ray d that no constraint blocks and nothing curves. Whether the objective keeps
  falling along it is for the caller to test.

Programs here are scaled, so a variable's size counts as at least 1.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import NO_HESSIAN, Assembly, Task
from cvxmsbp.convex.bounds import Bounder, matrix_of
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.clarabel import ClarabelEngine
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.program import Program, row_maxima
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.convex.tolerances import OBJECTIVE_ERROR

# Entries of a ray below these shares of the largest are an engine's dust.
_DUST = (1e-6, 1e-8, 1e-10)
# Constraints that conflict by less than this may only do so through the rounding of their data.
_LEAST_CONFLICT = 1e-10
# A ray shorter than this, for a unit push, is an engine's dust too.
_SHORTEST_RAY = 1e-7


def stationarity_error(program: Program, outcomes: Stack, point: Point) -> float:
    """Return how much ``r'(x' - x)`` can be, for an x' that is within x's own size of it."""
    residual = program.residual(outcomes, point.x, point.duals, point.multipliers)
    return float(np.abs(residual) @ np.maximum(np.abs(point.x), 1.0))


def descents(program: Program, outcomes: Stack, point: Point) -> tuple[Floats, Floats]:
    """Return |r| less its rounding, and each variable's way downhill to the end of its range.

    The way is zero where the range has no end.
    """
    residual = program.residual(outcomes, point.x, point.duals, point.multipliers)
    lower, upper = program.ranges
    ways = np.where(residual > 0, point.x - lower, upper - point.x)
    rounding = OBJECTIVE_ERROR * (1 + np.abs(point.duals).max(initial=0))
    slopes = np.maximum(np.abs(residual) - rounding, 0.0)
    return slopes, np.where(np.isfinite(ways), np.maximum(ways, 0.0), 0.0)


def duality_gap(program: Program, point: Point) -> float:
    """Return how far the Lagrangian can be from the cost, row by row."""
    values = program.row_values(point.x)
    gaps = -point.duals * values
    priced = program.priced
    gaps[priced] += program.upper[priced] * np.abs(values[priced])
    flat = program.flat_rows
    return float(np.abs(gaps[:flat]).sum() + abs(gaps[flat:].sum()))


def rounding_error(program: Program, x: Floats) -> float:
    """Return the error that rounding alone leaves in the objective at `x`."""
    size = np.maximum(np.abs(x), 1.0)
    gross = size @ (abs(program.quadratic) @ size) + np.abs(program.linear) @ size
    for part in program.squares.parts:
        gross += np.sum((abs(part.matrix) @ size[part.columns] + np.abs(part.offset)) ** 2)
    return float(OBJECTIVE_ERROR * (gross + abs(program.constant)))


def proves_infeasible(program: Program, deadline: Deadline) -> bool:
    """Return whether Clarabel finds a certificate of infeasibility that checks out."""
    bare = program.without_cost()
    z = ClarabelEngine(Assembly(bare)).certificate(deadline)
    if z is None:
        return False
    bound = Bounder(bare).bound(np.zeros(bare.width), z / np.abs(z).max(), np.empty(0))
    return bound.least > _LEAST_CONFLICT


def feasible_point(program: Program, deadline: Deadline) -> Floats:
    """Return the feasible x nearest to zero, or raise `SolveError`."""
    return _nearest(program.without_cost(), deadline)


def find_rays(
    program: Program, still: Stack, hint: Floats | None, deadline: Deadline
) -> list[Floats]:
    """Return a ray that leaves the maps in `still` alone, with more and less dust removed.

    It is the nearest to `hint`, or without one the ray on which the program falls fastest.
    """
    level = [program.quadratic, matrix_of(program.squares), matrix_of(still)]
    level_rows = sp.vstack(level, format="csr")
    level_rows = level_rows[np.diff(level_rows.indptr) > 0]
    cone = replace(program, offset=np.zeros(program.offset.size))
    cone = cone.with_rows(level_rows, np.zeros(level_rows.shape[0]), -np.inf, np.inf)
    rows = cone.rows
    # Far bounds and slight curvature block a ray as surely as any other.
    sizes = row_maxima(rows, np.abs(rows.data))
    sizes[cone.flat_rows :] = 1.0
    sizes[cone.priced] = 1.0
    rows.data /= sizes[cone.owners]
    if hint is not None:
        cone = replace(cone.without_cost(), linear=-hint / np.abs(hint).max())
    ray = _nearest(cone, deadline)
    longest = np.abs(ray).max()
    if longest < _SHORTEST_RAY:
        return []
    return [np.where(np.abs(ray) > share * longest, ray / longest, 0.0) for share in _DUST]


def _nearest(program: Program, deadline: Deadline) -> Floats:
    """Solve the program with ``|x|^2 / 2`` in place of its curvature."""
    nothing = Stack([], program.width)
    plain = replace(program, quadratic=sp.identity(program.width, format="csr"), squares=nothing)
    return ClarabelEngine(Assembly(plain)).solve(Task(NO_HESSIAN, plain.linear), None, deadline).x
