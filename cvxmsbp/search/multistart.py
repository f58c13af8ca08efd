"""The whole search: the baseline, the user's start, an earlier answer, and then the race."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.finish import finish
from cvxmsbp.admm.run import CONVERGED, Iteration, Limits, Run
from cvxmsbp.admm.terms import Utilities
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import INFEASIBLE, TIME_LIMIT, Point, SolveError
from cvxmsbp.convex.tolerances import FLOOR_TOLERANCE
from cvxmsbp.search.budget import explore
from cvxmsbp.search.floors import Margins, attained_thresholds, lowered_thresholds
from cvxmsbp.search.parts import search_parts
from cvxmsbp.search.race import FINISH_LEVEL, Race, nearest
from cvxmsbp.search.settings import SearchSettings
from cvxmsbp.search.starts import Linearisation

# The first feasible point gets at least this many seconds, whatever the time limit.
_GRACE = 3.0
# An aim beyond 1,000 times the outcomes' size only adds rounding.
_FARTHEST_AIM = 1e3
# An earlier answer is near the new one, so its finish begins with stiff ties and long steps.
_RESUME_LEVEL = 10 * FINISH_LEVEL
_RESUME_DAMPING = 0.3
# No search follows if it ends within this share of the outcomes' size of where it began.
_SETTLED = 0.2
# With no more runs than this, only the given, the earlier and the baseline's point were tried.
_FEW_STARTS = 3
# Outcomes within this many sizes of each other are the same answer, up to its tolerances.
_SAME_ANSWER = 1e-6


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
    settings: SearchSettings = SearchSettings()
    continues: bool = False
    """Whether the user asked for a warm start, so that `given` may be the only start."""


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
        linearise: Callable[[Point], Linearisation],
        request: SearchRequest,
    ) -> None:
        self._request = request
        self._linearise = linearise
        solver.deadline = with_grace(limits.deadline)
        earlier = request.earlier
        near = earlier.baseline if earlier and earlier.baseline.x.size else None
        self.convex_solution, baseline = _first_points(solver, utilities, near)
        solver.deadline = limits.deadline
        self._at_baseline = linearise(baseline)
        self.baseline = baseline._replace(outcomes=self._at_baseline.outcomes)
        y_step = YStep(utilities, solver.outcomes, self.baseline.outcomes, baseline.multipliers)
        self.race = Race(solver, y_step, limits, request.settings)
        objective = y_step.objective(baseline.cost, self.baseline.outcomes)
        stands_alone = baseline is self.convex_solution and objective < np.inf
        self.baseline_objective = objective if stands_alone else None
        self._margins: Margins | None = None
        self.approach: Search | None = None
        """The search for the floors' highest margins, if no start settled on the floors."""
        self.closest: Point | None = None
        """The best point of that search."""

    def run(self) -> None:
        """Search. The best run is never worse than the baseline, and missing only under a floor."""
        race = self.race
        request = self._request
        utilities = race.y_step.utilities
        if not utilities.terms and self.baseline_objective is not None:
            race.record(convex_run(self.baseline))
            return
        settled = request.earlier and self._resume(request.earlier) and request.starts is None
        starts_from_given = request.starts == 1 and request.continues
        if request.given is not None and starts_from_given:
            self._descend_from_user_start(request.given)
        if not (settled or (request.starts == 1 and race.runs)):
            self._explore(request.starts)
        if utilities.floors and (race.best is None or race.best.stop != CONVERGED):
            self._approach_floors()
        if (race.best or not self.approach) and race.loses_to(race.best, self.baseline):
            race.descend("baseline", self.baseline)
        race.remeasure()
        # The user's start comes last, so that the search is the same with it and without.
        if request.given is not None and not starts_from_given:
            self._descend_from_user_start(request.given)
            race.remeasure()

    def widen(self) -> None:
        """Run the default search, unless that or a wider one has run already."""
        if len(self.race.runs) <= _FEW_STARTS:
            self._explore(None)

    def _explore(self, starts: int | None) -> None:
        """Race the starts on the whole problem, and then on each of its parts."""
        race = self.race
        request = SearchRequest(starts, self._request.seed, settings=self._request.settings)

        def search_part(solver: ConvexSolver, utilities: Utilities) -> Run | None:
            def linearise(point: Point) -> Linearisation:
                return Linearisation(point.outcomes, utilities.parts)

            part = Search(solver, utilities, race.limits, linearise, request)
            part.run()
            return part.race.best

        explore(race, self.baseline, self._at_baseline, starts, request.seed)
        if starts != 1:
            search_parts(race, search_part)

    def _descend_from_user_start(self, given: Floats) -> None:
        """Descend from the user's outcomes, unless a run has started or ended there."""
        race = self.race
        origin = self.baseline.outcomes
        known = [origin, *([race.best.point.outcomes] if race.best else [])]
        if earlier := self._request.earlier:
            x = earlier.point.x
            known.append(race.solver.outcomes.apply(x) if x.size else earlier.point.outcomes)
        distances = [race.y_step.distance(given, outcomes) for outcomes in known]
        if min(distances) > _SAME_ANSWER:
            # A start that cannot be reached is only one start fewer.
            with suppress(SolveError):
                aim = origin + (given - origin) * min(1, _FARTHEST_AIM / distances[0])
                race.descend("given", nearest(race.solver, race.y_step, aim))

    def _resume(self, earlier: Earlier) -> bool:
        """Finish from an earlier answer; return whether that settled close to it."""
        race = self.race
        outcomes = earlier.point.outcomes
        point = earlier.point if earlier.point.x.size else self.baseline._replace(outcomes=outcomes)
        run = resume(point, earlier.multipliers, race.solver, race.y_step, race.limits)
        race.record(run)
        moved = race.y_step.distance(run.point.outcomes, outcomes)
        return run.stop == CONVERGED and moved < _SETTLED

    def _approach_floors(self) -> None:
        """Descend from lower thresholds or, where they cannot fall, from the highest margin."""
        race = self.race
        solver = race.solver
        stuck = race.y_step.utilities.reach == 0
        if not stuck.all():
            solver.deadline = with_grace(race.limits.deadline)
            point, stuck = lowered_thresholds(solver, race.y_step, self.baseline)
            solver.deadline = race.limits.deadline
            if not stuck.any() or race.y_step.shortfall(point.outcomes) <= 0:
                race.descend("low threshold", point)
                return
        self._margins = margins = Margins(solver, race.y_step.utilities, stuck.tolist())

        def linearise(point: Point) -> Linearisation:
            return margins.narrowed(self._linearise(margins.widened(point.x)))

        request = self._request._replace(given=None, earlier=None)
        self.approach = Search(margins.solver, margins.utilities, race.limits, linearise, request)
        self.approach.run()
        self.descend_from_approach()

    def descend_from_approach(self) -> None:
        """Descend from the point with the highest margin, unless even that is negative."""
        approach = self.approach.race if self.approach else None
        if approach and approach.best and self._margins:
            self.closest = self._margins.widened(approach.best.point.x)
            if approach.best.objective <= FLOOR_TOLERANCE * approach.y_step.scale:
                self.race.descend("highest utility", self.closest)


def _first_points(
    solver: ConvexSolver, utilities: Utilities, near: Point | None
) -> tuple[Point | None, Point]:
    """Return the solution of the convex part alone, if it has one, and where the search begins."""

    def held_by_the_utility() -> Point:
        guess = YStep(utilities, solver.outcomes)
        return nearest(solver, guess, guess.reference, level=1.0)

    attained = None
    if utilities.reach.any():
        point = held_by_the_utility()
        y_step = YStep(utilities, solver.outcomes, point.outcomes, point.multipliers)
        attained, must_bind = attained_thresholds(solver, y_step, point)
        if must_bind:
            return None, attained
    try:
        alone = solver.baseline(near)
    except SolveError as error:
        if error.claim in (INFEASIBLE, TIME_LIMIT):
            raise
        # The utility may pin down what the convex part alone leaves unbounded or degenerate.
        return None, attained or held_by_the_utility()
    is_missed = attained is not None and utilities.shortfalls(alone.outcomes).max() > 0
    return alone, attained if attained and is_missed else alone


def resume(
    point: Point, multipliers: Floats, solver: ConvexSolver, y_step: YStep, limits: Limits
) -> Run:
    """Finish from the answer of a problem that differs a little, and return the run."""
    run = Run("previous", point._replace(exact=False), point.outcomes, multipliers)
    finish(run, solver, y_step, limits, _RESUME_LEVEL, _RESUME_DAMPING)
    return run


def convex_run(point: Point) -> Run:
    """Return the run of a problem that its convex part alone settles."""
    history = [Iteration("convex", point.cost, 0.0, 0.0, 0.0)]
    return Run("baseline", point, point.outcomes, point.multipliers, point.cost, history, CONVERGED)


def with_grace(deadline: Deadline, seconds: float = _GRACE) -> Deadline:
    """Return the deadline for work without which there is no answer at all."""
    return Deadline(deadline.moment + max(seconds - deadline.left(), 0.0))
