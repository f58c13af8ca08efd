"""The whole search: the baseline, the user's start, an earlier answer, and then the race."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.finish import finish
from cvxmsbp.admm.run import CONVERGED, DROPPED, Iteration, Limits, Run
from cvxmsbp.admm.terms import Utilities
from cvxmsbp.admm.y_step import FLOOR_TOLERANCE, YStep
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import INFEASIBLE, TIME_LIMIT, UNBOUNDED, Point, SolveError
from cvxmsbp.search.explore import explore
from cvxmsbp.search.race import FINISH_LEVEL, SAME_POINT, Race
from cvxmsbp.search.starts import Linearisation

# The first feasible point gets at least so many seconds, whatever the time limit.
_GRACE = 3.0
# Aiming further than so many sizes in one direction only adds rounding.
_FARTHEST_AIM = 1e3
# An earlier answer is held stiffly. It has settled if it ends within this share of the size.
_RESUME_LEVEL = 10 * FINISH_LEVEL
_RESUME_DAMPING = 0.3
_SETTLED = 0.2
_FEW_STARTS = 3
# Outcomes below this share of their supposed size are measured anew.
_OVERRATED = 0.03


class Earlier(NamedTuple):
    """What an earlier solve of the same problem left. The points have no x if its shape changed."""

    baseline: Point
    point: Point
    multipliers: Floats


class SearchRequest(NamedTuple):
    """What the user asked of the search."""

    starts: int | None
    seed: int
    given: Floats | None = None
    """The outcomes at the values that the user gave the variables."""
    earlier: Earlier | None = None


class Search:
    """Solves the baseline when it is made. Raises `SolveError` if there is none.

    Attributes
    ----------
    baseline : Point
    baseline_objective : float or None
        The whole objective there. None if the convex part has no solution of its own, or if that
        misses a floor.
    race : Race
    """

    def __init__(
        self,
        solver: ConvexSolver,
        utilities: Utilities,
        limits: Limits,
        survey: Callable[[Point], Linearisation],
        plan: SearchRequest,
    ) -> None:
        self._plan = plan
        self._survey_at = survey
        solver.deadline = with_grace(limits.deadline)
        near = plan.earlier.baseline if plan.earlier and plan.earlier.baseline.x.size else None
        stands_alone = True
        try:
            baseline = solver.baseline(near)
        except SolveError as error:
            if error.claim in (INFEASIBLE, TIME_LIMIT):
                raise
            # The utility may pin down what the convex part alone leaves unbounded or degenerate.
            stands_alone = False
            guess = Race(solver, YStep(utilities, solver.outcomes, None), limits)
            baseline = guess.nearest(guess.y_step.reference, level=1.0)
        solver.deadline = limits.deadline
        self._survey = survey(baseline)
        self.baseline = baseline._replace(outcomes=self._survey.outcomes)
        self.race = Race(solver, YStep(utilities, solver.outcomes, self.baseline.outcomes), limits)
        objective = self.race.y_step.objective(baseline.cost, self.baseline.outcomes)
        self.baseline_objective = objective if stands_alone and objective < np.inf else None
        self.convex_solution = baseline if stands_alone else None
        self.approach: Search | None = None
        """The search for the floors' highest margins, if no start settled on the floors."""
        self.closest: Point | None = None
        """The best point of that search."""

    def run(self) -> None:
        """Search. The best run is never worse than the baseline, and missing only under a floor."""
        race = self.race
        plan = self._plan
        utilities = race.y_step.utilities
        if not utilities.terms and self.baseline_objective is not None:
            race.record(convex_run(self.baseline))
            return
        if plan.given is not None:
            self._honour(plan.given)
        settled = plan.earlier is not None and self._resume(plan.earlier) and plan.starts is None
        if not (settled or (plan.starts == 1 and race.runs)):
            explore(race, self.baseline, self._survey, plan.starts, plan.seed)
        if utilities.floors and (race.best is None or race.best.stop != CONVERGED):
            self._approach_floors()
        if (race.best or not self.approach) and race.loses_to(race.best, self.baseline):
            race.descend("baseline", self.baseline)
        self._measure_again()

    def widen(self) -> None:
        """Run the default search, unless that or a wider one has run already."""
        if len(self.race.runs) <= _FEW_STARTS:
            explore(self.race, self.baseline, self._survey, None, self._plan.seed)

    def _measure_again(self) -> None:
        """Finish the best run again, if its residuals were judged by far too large a size.

        Where no cost holds the baseline, it may lie as far out as a slack bound allows.
        """
        race = self.race
        best = race.best
        if best is None or best.stop != CONVERGED:
            return
        fitting = YStep(race.y_step.utilities, race.solver.outcomes, best.point.outcomes)
        if (fitting.size < _OVERRATED * race.y_step.size).any():
            race.y_step = fitting
            race.best = None
            best.stop = DROPPED
            race.descend(best.name, best.point)

    def _honour(self, given: Floats) -> None:
        """Descend from the user's outcomes, unless they are the baseline's."""
        origin = self.baseline.outcomes
        apart = self.race.y_step.distance(given, origin)
        if apart > SAME_POINT:
            # A start that cannot be reached is only one start fewer.
            with suppress(SolveError):
                aim = origin + (given - origin) * min(1, _FARTHEST_AIM / apart)
                self.race.descend("given", self.race.nearest(aim))

    def _resume(self, earlier: Earlier) -> bool:
        """Finish from an earlier answer; return whether that settled close to it."""
        race = self.race
        outcomes = earlier.point.outcomes
        point = earlier.point if earlier.point.x.size else self.baseline._replace(outcomes=outcomes)
        run = Run("previous", point._replace(exact=False), outcomes, earlier.multipliers)
        finish(run, race.solver, race.y_step, race.limits, _RESUME_LEVEL, _RESUME_DAMPING)
        race.record(run)
        moved = race.y_step.distance(run.point.outcomes, outcomes)
        return run.stop == CONVERGED and moved < _SETTLED

    def _approach_floors(self) -> None:
        """Maximise the floors' summed margins, whatever the cost, and descend from there."""
        race = self.race
        solver = race.solver
        program = solver.program
        utilities = race.y_step.utilities
        thresholds = Stack([floor.threshold for floor in utilities.floors], program.width)
        bare = program.without_cost()
        linear = thresholds.adjoint(np.ones(len(utilities.floors)))
        bare = replace(bare, linear=linear, constant=float(thresholds.offset.sum()))
        margins = Utilities(tuple(term for floor in utilities.floors for term in floor.terms))
        own = np.r_[tuple(span for placed, _ in utilities.in_floors for _, span in placed)]
        kept = [any(part is other for other in margins.parts) for part in utilities.parts]

        def survey(point: Point) -> Linearisation:
            outcomes, tangents = self._survey_at(self._widened(point))
            return Linearisation(outcomes[own], list(compress(tangents, kept)))

        inner = solver.for_program(bare, Stack(margins.parts, program.width))
        plan = SearchRequest(self._plan.starts, self._plan.seed)
        try:
            self.approach = Search(inner, margins, race.limits, survey, plan)
        except SolveError as error:
            if error.claim != UNBOUNDED:
                raise
            self._lower_thresholds()
            return
        self.approach.run()
        self.descend_from_approach()

    def _lower_thresholds(self) -> None:
        """Descend from the baseline's outcomes, where the thresholds can fall without limit."""
        race = self.race
        utilities = race.y_step.utilities
        aim = self.baseline.outcomes.copy()
        room = race.y_step.size[utilities.thresholds]
        aim[utilities.thresholds] -= np.maximum(utilities.shortfalls(aim), 0) + room
        race.solver.deadline = with_grace(race.limits.deadline)
        point = race.nearest(aim)
        race.solver.deadline = race.limits.deadline
        race.descend("low threshold", point)

    def descend_from_approach(self) -> None:
        """Descend from the point with the highest margins, unless even they are negative."""
        best = self.approach.race.best if self.approach else None
        if best is not None:
            self.closest = self._widened(best.point)
            if best.objective <= FLOOR_TOLERANCE * self.race.y_step.scale:
                self.race.descend("highest utility", self.closest)

    def _widened(self, point: Point) -> Point:
        """Return a point of the search for margins as one of this search."""
        solver = self.race.solver
        outcomes = solver.outcomes.apply(point.x)
        cost = solver.program.cost(point.x)
        return Point(point.x, self.baseline.duals, outcomes, 0 * outcomes, cost, exact=True)


def convex_run(point: Point) -> Run:
    """Return the run of a problem that its convex part alone settles."""
    history = [Iteration("convex", point.cost, 0.0, 0.0, 0.0)]
    return Run("baseline", point, point.outcomes, point.multipliers, point.cost, history, CONVERGED)


def with_grace(deadline: Deadline) -> Deadline:
    """Return the deadline for work without which there is no answer at all."""
    return Deadline(deadline.moment + max(_GRACE - deadline.left(), 0.0))
