"""Mixed-integer programs, for the rounding and for the rescue of a choice of names.

HiGHS takes only linear constraints. Any other convex set C enters by cutting planes (outer
approximation). If the answer x lies outside C, at the distance d along the unit normal g of its
projection, then every point y of C has

    g'(y - x) + d <= 0.

The projection is a conic program, so this needs no gradient, and takes any DCP constraint.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxmsbp.plugin.external import solve_quietly

# The most solves that cut off the last answer.
_MOST_ROUNDS = 20
# An answer of HiGHS passes its constraints by far less than this.
_VIOLATION = 1e-4


def is_polyhedral(constraint: cp.Constraint) -> bool:
    """Return whether a constraint needs no cone."""
    linear = cp.constraints.Equality | cp.constraints.Inequality | cp.Zero | cp.NonNeg
    return (
        isinstance(constraint, linear)
        and all(side.is_pwl() for side in constraint.args)
        and not any(v.attributes["PSD"] or v.attributes["NSD"] for v in constraint.variables())
    )


def solve_integer(problem: cp.Problem, options: Mapping[str, Any]) -> str:
    """Return ``optimal``, ``user_limit`` with an answer, or ``infeasible``; or raise `SolverError`.

    HiGHS's presolve has called feasible programs infeasible, and has rejected their answers. So
    only a solve without it may end without an answer.
    """
    status = solve_quietly(problem, cp.HIGHS, options)
    if status not in cp.settings.SOLUTION_PRESENT:
        status = solve_quietly(problem, cp.HIGHS, {**options, "presolve": "off"})
    if status in cp.settings.INF_OR_UNB:
        return cp.INFEASIBLE
    # Out of time, HiGHS returns a point whether or not it has an answer.
    if status == cp.OPTIMAL or (status == cp.USER_LIMIT and _is_met(problem)):
        return status
    raise cp.SolverError("The integer solver failed, or ran out of time.")


def _is_met(problem: cp.Problem) -> bool:
    return all(np.max(row.violation()) <= _VIOLATION for row in problem.constraints)


class CurvedSet:
    """The values of the vector `point` that `rows` allow. They may have further variables."""

    def __init__(self, point: cp.Expression, rows: Sequence[cp.Constraint]) -> None:
        self.point = point
        self.rows = list(rows)
        self.linear = [row for row in rows if is_polyhedral(row)]

    def cut(self) -> tuple[float, cp.Expression | None]:
        """Return the point's distance from the set, and an expression that is <= 0 on the set.

        The distance is infinite if the set is empty.
        """
        if len(self.linear) == len(self.rows):
            return 0.0, None
        start = self.point.value
        step = cp.Variable(self.point.size)
        moved = self.point - step == start
        projection = cp.Problem(cp.Minimize(cp.norm2(step)), [moved, *self.rows])
        values = [(variable, variable.value) for variable in projection.variables()]
        status = solve_quietly(projection, cp.CLARABEL, {})
        for variable, value in values:
            variable.save_value(value)
        if status in cp.settings.INF_OR_UNB:
            return np.inf, None
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise cp.SolverError("The conic solver could not check the limits.")
        # The dual is the inward unit normal, and stays accurate where the step is tiny.
        return projection.value, projection.value - moved.dual_value @ (self.point - start)


def solve_with_cuts(
    objective: cp.Objective,
    rows: Sequence[cp.Constraint],
    sets: Sequence[CurvedSet],
    options: Mapping[str, Any],
    tolerance: float,
    settle: Callable[[], Any] = lambda: None,
) -> tuple[str, bool]:
    """Solve under linear `rows` and `sets`. Return the status, and whether all the sets are met.

    Cuts alone approach a set from outside. So from the second round on, they are also drawn in by
    twice the distance that remained. That is given up if it leaves no answer, so ``infeasible``
    is a verdict on the sets themselves. `settle` rounds each answer in place.
    """
    cuts: list[list[cp.Expression]] = [[] for _ in sets]
    margins = np.zeros(len(sets))
    draws_in = True
    for _ in range(_MOST_ROUNDS):
        while True:
            planes = [cut <= -m for own, m in zip(cuts, margins, strict=True) for cut in own]
            status = solve_integer(cp.Problem(objective, [*rows, *planes]), options)
            if status != cp.INFEASIBLE:
                break
            if not margins.any():
                return status, False
            margins[:], draws_in = 0.0, False
        settle()
        found = [each.cut() for each in sets]
        if all(distance <= tolerance for distance, _ in found):
            return status, True
        for place, (distance, cut) in enumerate(found):
            if distance > tolerance and cut is None:
                return cp.INFEASIBLE, False
            if distance > tolerance:
                margins[place] += 2 * distance if draws_in and cuts[place] else 0.0
                cuts[place].append(cut)
    return status, False
