"""What a search needs under floors ``F_k(y) >= s_k``, whose thresholds s_k may be variables.

- Where the objective raises a threshold, as in a worst case, the convex part alone is unbounded.
  The search then begins at a point whose thresholds are what its utilities attain.
- Where no start settles on the floors, a second problem looks for a point that meets them:

      maximise  sum_k F_k(y) - s_k,        over the floors whose thresholds cannot just be lowered.

  If even this *margin* is negative at its global maximum, the problem is infeasible.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from cvxmsbp._types import Floats, Mask
from cvxmsbp.admm.terms import Utilities
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.search.race import nearest
from cvxmsbp.search.starts import Linearisation

# A threshold is aimed this share of its utility's size below it, so that rounding leaves it met.
_ROOM = 0.01
# A threshold has followed if it falls by this share of what was asked.
_FOLLOWED = 0.5


def attained_thresholds(solver: ConvexSolver, y_step: YStep, point: Point) -> tuple[Point, bool]:
    """Return a point with the outcomes of `point`, and each threshold near its utility.

    Also say whether the objective would raise the thresholds further, so that floors must bind.
    """
    utilities = y_step.utilities
    places = utilities.thresholds
    aim = point.outcomes.copy()
    aim[places] -= utilities.shortfalls(aim) + _ROOM * y_step.size[places]
    point = nearest(solver, y_step, aim, point)
    is_met = utilities.shortfalls(point.outcomes)[utilities.reach > 0].min() <= 0
    return point, bool(is_met and utilities.price(point.multipliers) > 0)


def lowered_thresholds(solver: ConvexSolver, y_step: YStep, point: Point) -> tuple[Point, Mask]:
    """Return a point with each threshold well below its utility, and which would not fall."""
    places = y_step.utilities.thresholds
    fall = np.maximum(y_step.utilities.shortfalls(point.outcomes), 0) + y_step.size[places]
    aim = point.outcomes.copy()
    aim[places] -= fall
    lowered = nearest(solver, y_step, aim)
    return lowered, point.outcomes[places] - lowered.outcomes[places] < _FOLLOWED * fall


class Margins:
    """The problem of the highest margin, over the `chosen` floors.

    Attributes
    ----------
    solver : ConvexSolver
        Of the same constraints, with the thresholds as the only cost.
    utilities : Utilities
        The floors' utilities, as an objective.
    """

    def __init__(self, solver: ConvexSolver, utilities: Utilities, chosen: Sequence[bool]) -> None:
        self._whole = solver
        width = solver.program.width
        floors = list(compress(utilities.floors, chosen))
        thresholds = Stack([floor.threshold for floor in floors], width)
        program = replace(
            solver.program.without_cost(),
            linear=thresholds.adjoint(np.ones(len(floors))),
            constant=float(thresholds.offset.sum()),
        )
        self.utilities = Utilities(tuple(term for floor in floors for term in floor.terms))
        self.solver = solver.for_program(program, Stack(self.utilities.parts, width))
        self._kept = [any(part is own for own in self.utilities.parts) for part in utilities.parts]
        self._entries = np.r_[tuple(compress(solver.outcomes.spans, self._kept))]

    def narrowed(self, whole: Linearisation) -> Linearisation:
        """Return the part of a linearisation that concerns the chosen floors' utilities."""
        tangents = list(compress(whole.tangents, self._kept))
        return Linearisation(whole.outcomes[self._entries], tangents)

    def widened(self, x: Floats) -> Point:
        """Return `x` as a point of the whole problem."""
        program = self._whole.program
        outcomes = self._whole.outcomes.apply(x)
        duals = np.zeros(program.offset.size)
        return Point(x, duals, outcomes, np.zeros(outcomes.size), program.cost(x), exact=True)
