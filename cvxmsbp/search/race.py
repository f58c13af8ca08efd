"""The race: many starts run cheaply, and the promising ones are finished.

This is successive halving. All starts take a few *rough* ADMM iterations, whose w-steps are
inexact, and after each round the worse ones are dropped. The best of each basin goes first, so that
near copies of one start do not crowd out the others. Those that remain, the *finalists*, are
finished if they may beat the best answer so far, and are dropped as soon as they cannot.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from scipy.spatial.distance import cdist

from cvxmsbp._types import Floats
from cvxmsbp.admm.finish import finish
from cvxmsbp.admm.loop import Round, iterate
from cvxmsbp.admm.run import CONVERGED, DROPPED, RAN_AWAY, STALLED, Limits, Run
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import OutcomeMetric, Point, QuadraticModel, SolveError
from cvxmsbp.convex.tolerances import CONIC_NOISE, RESOLUTION, SOLVE_NOISE
from cvxmsbp.search.settings import Schedule, SearchSettings

# Penalty levels; see `admm.y_step`. A finish begins at the first.
FINISH_LEVEL = 20.0
# A start close to its parent is held stiffly, or it would slip back over the cusp between them.
NEAR_LEVEL = 1e3
# A descent that ends above its start is tried again with the outcomes held more stiffly.
_DESCENT_LEVELS = (FINISH_LEVEL, NEAR_LEVEL, 1e5)
# This pull outweighs any ordinary cost, so a solve lands as near its aim as the constraints allow.
_AIM_LEVEL = 1e4

# Distances between outcomes, as shares of their size. Runs farther apart are in different basins.
OTHER_BASIN = 0.2
# The cusps part a basin into minima, of which rough runs can tell those this far apart.
_OTHER_MINIMUM = 0.02
# A finalist this near a better minimum is on its way there.
_HEADING = _OTHER_MINIMUM / 2
SAME_POINT = 1e-3
# A finish approaches a point on a cusp about this closely, without ever reaching it.
_ON_THE_CUSP = 1e-4

# At this primal and dual residual an objective is right to about 1e-5 of the utility's size.
_RANKING = 1e-4, 3e-3
# A finalist is dropped once it trails by this much of the utility's size, times its residuals.
_TRAILING = 0.1
# A rough objective is trusted to within this many times the largest error seen in one.
_DOUBT = 2.0
# While no finalist has given a feasible answer, this many more are tried.
_SPARE_FINALISTS = 2
# Sizes are measured anew if they are off by this factor.
_MISMEASURED = 2.0
# Residuals are divided by the sizes. If those shrink to this share, a run that passed for converged
# may not be, and is finished again.
_MUCH_SMALLER = 0.03


def nearest(
    solver: ConvexSolver,
    y_step: YStep,
    aim: Floats,
    near: Point | None = None,
    level: float = _AIM_LEVEL,
) -> Point:
    """Return the cheapest point of the convex part with nearly the outcomes `aim`."""
    metric = OutcomeMetric.diagonal(level * y_step.unit)
    point = solver.solve(QuadraticModel(aim, y_step.tangent(aim)[1], metric), near, far=True)
    # Under so stiff a pull the Lagrangian is a poor estimate of the cost.
    return point._replace(cost=solver.program.cost(point.x))


class Race:
    """The runs so far, and the best feasible one. Only its own methods change it.

    Attributes
    ----------
    y_step : YStep
        With the sizes that were measured last.
    runs : list of Run
        Every run, in the order of its start.
    best : Run or None
        The best run that is feasible.
    minima : list of Run
        The finalists that differ, from best to worst.
    """

    def __init__(
        self, solver: ConvexSolver, y_step: YStep, limits: Limits, settings: SearchSettings
    ) -> None:
        self.solver = solver
        self.y_step = y_step
        self.limits = limits
        self.settings = settings
        self.runs: list[Run] = []
        self.best: Run | None = None
        self.minima: list[Run] = []
        self._rough_error = 0.0

    @property
    def is_over(self) -> bool:
        """Whether time is up, or a run has shown that nothing is best."""
        ran_away = self.best is not None and self.best.stop == RAN_AWAY
        return ran_away or bool(self.limits.reached(0))

    @property
    def resolution(self) -> float:
        """The least difference in the objective that tells two runs apart."""
        return self._noise(RESOLUTION)

    def allow(self, limits: Limits) -> None:
        """Go on under other limits."""
        self.limits = limits
        self.solver.deadline = limits.deadline

    @contextmanager
    def provisionally(self) -> Iterator[None]:
        """Finish runs only far enough to rank them, and on leaving finish the best one in full.

        The last digits take most of a large problem's steps, and only the winner needs them.
        """
        strict = self.limits
        self.limits = strict.loosened(*_RANKING)
        earlier = len(self.runs)
        try:
            yield
        finally:
            self.limits = strict
        for run in self.runs[earlier:]:
            if run.stop == CONVERGED and not strict.met(run.history[-1]):
                run.stop = DROPPED
        if (best := self.best) is not None and best.stop == DROPPED:
            finish(best, self.solver, self.y_step, strict, best.history[-1].penalty)
            if best.stop == STALLED:
                # It may have resumed at a level so high that rounding hides its last steps.
                self.descend(best.name, best.point)

    def run(
        self, point: Point, aims: Sequence[tuple[str, Floats]], schedule: Schedule, finalists: int
    ) -> None:
        """Race a generation from `point`. Each start has a name, and outcomes to aim at first."""
        alive = runs = self._starts(point, aims)
        reserve: list[Run] = []
        for number, (level, iterations, share, linearised) in enumerate(schedule, 1):
            plan = Round(level, iterations, linearised, linearised or number < len(schedule))
            try:
                iterate(alive, self.solver, self.y_step, plan, self.limits)
            except SolveError as error:
                if self.best is None:
                    raise
                # A wild start must not cost the answer that is in hand.
                self.solver.ledger.fallbacks[f"a w-step failed ({error}), so its race ended"] += 1
                return
            ranked = self._ranked(alive)
            kept = math.ceil(share * len(alive))
            alive = ranked[:kept]
            reserve = ranked[kept:] + reserve
        for run in alive + reserve:
            if self.best is not None and (self.is_over or finalists <= 0):
                break
            if self._is_worth_finishing(run):
                finalists -= 1
                self._finish(run)
            if finalists < -_SPARE_FINALISTS:
                break
        kept_whole = {id(run) for run in (self.best, *self.minima)}
        self.runs += [
            run if id(run) in kept_whole else run.summary() for run in runs if run.history
        ]

    def run_near(self, run: Run, parent: Run) -> None:
        """Finish a start that lies close to `parent`, however close it is to a known minimum."""

        def hopeless(run: Run) -> bool:
            apart = self.y_step.distance(run.point.outcomes, parent.point.outcomes)
            is_back = apart < SAME_POINT and run.objective > parent.objective - self.resolution
            return is_back or self._trails(run)

        finish(run, self.solver, self.y_step, self.limits, NEAR_LEVEL, hopeless=hopeless)
        self.record(run)

    def descend(self, name: str, point: Point) -> None:
        """Finish from a feasible point, with ever shorter steps until the result is no worse."""
        for level in _DESCENT_LEVELS:
            (run,) = self._starts(point, [(name, point.outcomes)])
            finish(run, self.solver, self.y_step, self.limits, level, level / FINISH_LEVEL)
            if self.y_step.utilities.floors and not self.is_over:
                # Only a stiff penalty keeps a run in the part of a floor's set where it began.
                lost = run.objective > self._objective_near_floors(point)
                if lost and level < _DESCENT_LEVELS[-1]:
                    self.record(run)
                    continue
            if not self.loses_to(run, point) or run.stop != CONVERGED:
                break
        if self.loses_to(run, point):
            # On a cusp, such as all cash, the finish only approaches the point that it left.
            apart = self.y_step.distance(run.point.outcomes, point.outcomes)
            if run.stop == CONVERGED and apart <= _ON_THE_CUSP:
                point = point._replace(duals=run.point.duals, multipliers=run.point.multipliers)
            else:
                run.stop = STALLED if run.stop == CONVERGED else run.stop
                run.reported = None
            run.point = point
            run.objective = self.y_step.objective(point.cost, point.outcomes)
        self.record(run)

    def record(self, run: Run) -> None:
        """Add a run that has been finished."""
        self.runs.append(run)
        self._consider(run)

    def remeasure(self) -> None:
        """Measure the outcomes' sizes and the floors' prices anew, if the best run belies them.

        Penalties, distances and residuals are all in these units, and the baseline that first gave
        them may lie far from the answer. If they were far too large, the best run's residuals meant
        little, so it is finished again.
        """
        best = self.best
        if best is None or best.stop == RAN_AWAY:
            return
        old = self.y_step
        new = old.measured_at(best.point.outcomes, best.multipliers, "observed")
        ratios = np.append(new.size / old.size, new.prices / old.prices)
        if np.abs(np.log(ratios)).max() > np.log(_MISMEASURED):
            self.y_step = new
        if ratios.min() < _MUCH_SMALLER and best.stop == CONVERGED:
            self.best = None
            best.stop = DROPPED
            self.descend(best.name, best.point)

    def loses_to(self, run: Run | None, point: Point) -> bool:
        """Return whether `run` is missing, or worse than `point`."""
        objective = self.y_step.objective(point.cost, point.outcomes)
        return run is None or run.objective > objective + self._noise(SOLVE_NOISE)

    def basins(self) -> int:
        """Return the number of basins where runs have come close to the best objective."""
        return len(self._rivals(self.runs, self.best)) if self.best else 0

    def leaders(self) -> list[Run]:
        """Return the best run, and then the best finalist of each basin that rivals it."""
        return [self.best, *self._rivals(self.minima, self.best)[1:]] if self.best else []

    def distances(self, runs: list[Run], others: list[Run]) -> Floats:
        """Return how far each of `runs` is from each of `others`, as in `YStep.distance`."""
        size = self.y_step.size * np.sqrt(self.y_step.size.size)
        return cdist(*(np.array([run.point.outcomes for run in r]) / size for r in (runs, others)))

    def distinct(self, runs: list[Run], within: float) -> list[Run]:
        """Return the runs from best to worst, without those that have met a better one."""
        ranked = sorted(runs, key=lambda run: run.objective)
        if len(ranked) <= 1:
            return ranked
        met = np.tril(self.distances(ranked, ranked) <= within, -1).any(axis=1)
        return [run for run, same in zip(ranked, np.ravel(met), strict=True) if not same]

    @property
    def _rival_margin(self) -> float:
        """By how much a rough run in another basin may trail, and yet turn out best."""
        return self.settings.rival * self.y_step.scale + _DOUBT * self._rough_error

    def _rivals(self, runs: list[Run], leader: Run) -> list[Run]:
        """Return the best of `runs` in each basin that comes within the margin of `leader`."""
        highest = leader.objective + self._rival_margin
        return self.distinct([run for run in runs if run.objective <= highest], OTHER_BASIN)

    def _starts(self, point: Point, aims: Sequence[tuple[str, Floats]]) -> list[Run]:
        like = None if self.best is None else self.best.multipliers
        multipliers = self.y_step.tangent(np.array([aim for _, aim in aims]), like)[1]
        return [Run(name, point, aim, u) for (name, aim), u in zip(aims, multipliers, strict=True)]

    def _ranked(self, runs: list[Run]) -> list[Run]:
        """Return the distinct runs: first the best of each rival basin, and then the others."""
        ranked = self.distinct(runs, _OTHER_MINIMUM)
        leaders = {id(run) for run in self._rivals(ranked, ranked[0])}
        return sorted(ranked, key=lambda run: id(run) not in leaders)

    def _noise(self, share: float) -> float:
        return max(share, CONIC_NOISE * bool(self.solver.program.cones)) * self.y_step.scale

    def _objective_near_floors(self, point: Point) -> float:
        """Return about what the objective is, beside a point that all but meets the floors."""
        y_step = self.y_step
        if y_step.shortfall(point.outcomes) > SAME_POINT:
            return float(np.finfo(float).max)
        objective = float(point.cost - y_step.utilities.value(point.outcomes))
        return objective + SAME_POINT * y_step.scale

    def _is_worth_finishing(self, run: Run) -> bool:
        if self.best is None:
            return True
        apart = self.distances(self.minima, [run]).min()
        behind = run.objective - self.best.objective
        if behind > (self._rival_margin if apart > OTHER_BASIN else _DOUBT * self._rough_error):
            return False
        return behind < -self._rough_error or self.best.stop != CONVERGED or apart > _OTHER_MINIMUM

    def _finish(self, run: Run) -> None:
        estimate = run.objective
        finish(run, self.solver, self.y_step, self.limits, FINISH_LEVEL, hopeless=self._hopeless)
        self._consider(run)
        if np.isfinite(estimate - run.objective):
            self._rough_error = max(self._rough_error, abs(estimate - run.objective))

    def _trails(self, run: Run) -> bool:
        last = run.history[-1]
        margin = _TRAILING * self.y_step.scale * max(last.primal_residual, last.dual_residual)
        return self.best is not None and run.objective > self.best.objective + margin

    def _hopeless(self, run: Run) -> bool:
        if self.best is None or self.best.stop != CONVERGED:
            return False
        if self._trails(run):
            return True
        apart = self.distances(self.minima, [run])[:, 0]
        closest = self.minima[apart.argmin()]
        return apart.min() < (_HEADING if run.objective > closest.objective else SAME_POINT)

    def _consider(self, run: Run) -> None:
        """Keep the lowest objective, but let a converged run win by a hair over one that is not."""

        def rank(run: Run) -> float:
            return run.objective - self.resolution * (run.stop == CONVERGED)

        if not (run.point.exact and run.objective < np.inf):
            return
        self.minima = self.distinct([*self.minima, run], _HEADING)
        if run.stop != DROPPED and (self.best is None or rank(run) < rank(self.best)):
            self.best = run
