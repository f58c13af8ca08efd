"""The search: many starts run cheaply, and the promising ones are finished."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import pdist, squareform

from cvxmsbp._types import Floats
from cvxmsbp.admm.finish import finish
from cvxmsbp.admm.loop import iterate
from cvxmsbp.admm.outcomes import Metric
from cvxmsbp.admm.parse.values import Survey
from cvxmsbp.admm.run import Limits, Result, Run
from cvxmsbp.admm.starts import Round, Starts
from cvxmsbp.admm.steps.base import Model, Point, StepError, WStep
from cvxmsbp.admm.terms import Term, YStep, root_mean_square

_BATCH = 32
_GENERATION = 8
# By default generations go on, up to this many starts, while each gains this much of the utility.
_MOST_NEARBY, _WORTHWHILE = 40, 1e-4
_FINISH_LEVEL = 20.0
# Distances between outcomes, as fractions of their size.
_SAME_BASIN, _SAME_POINT, _FAR = 0.03, 1e-3, 0.2
# A finalist is dropped once it trails by this much of the utility's size, times its residuals.
_TRAILING = 0.1
# A rough objective is trusted to within this many times the largest error seen in one.
_DOUBT = 2.0


def search(
    terms: Sequence[Term],
    step: WStep,
    limits: Limits,
    count: int | None,
    seed: int,
    survey: Callable[[Point], Survey],
    given: Floats | None,
    resume: dict[str, Any] | None,
) -> Result:
    """Return the best run.

    `given` are the outcomes at the user's own values, and `resume` is what an earlier solve of the
    same problem left. Raises `StepError` for an infeasible or unbounded problem.
    """
    resume = resume and _usable(resume, terms, step)
    state = _Search(terms, step, limits, survey, resume)
    if given is not None:
        state.honour(given)
    settled = resume is not None and state.resume(resume) and count is None
    if not (settled or (count == 1 and state.runs)):
        state.explore(count, seed)
    if state.best is None or state.worse(state.best, state.baseline):
        state.descend("baseline", state.baseline)
    return state.result()


def _portable(point: Point, layout: Any) -> dict[str, Any]:
    """Return a point's fields, keeping the solver's own only where a `layout` describes them."""
    return (point if layout else point._replace(x=None, duals=None))._asdict()


def _usable(resume: dict[str, Any], terms: Sequence[Term], step: WStep) -> dict[str, Any] | None:
    """Return the part of an earlier solve's state that still fits the problem and the step."""
    if resume["multipliers"].size != sum(term.offset.size for term in terms):
        return None
    layout = step.layout if step.layout == resume["layout"] else None
    return resume | {key: _portable(Point(**resume[key]), layout) for key in ("baseline", "point")}


class _Search:
    """The runs so far, and the best feasible one."""

    def __init__(
        self,
        terms: Sequence[Term],
        step: WStep,
        limits: Limits,
        survey: Callable[[Point], Survey],
        resume: dict[str, Any] | None,
    ) -> None:
        self.step, self.limits = step, limits
        self.runs: list[Run] = []
        self.best: Run | None = None
        self._has_baseline = True
        self._error = 0.0
        try:
            self.baseline = step.exact(None, Point(**resume["baseline"]) if resume else None)
        except StepError as error:
            if error.status.startswith(cp.INFEASIBLE):
                raise
            # The utility may pin down what the convex part alone leaves unbounded or degenerate.
            self._has_baseline = False
            self.y_step = YStep.around(terms, None, step.unit)
            try:
                self.baseline = self.nearest(self.y_step.reference, level=1.0)
            except StepError as again:
                raise (error if again.status.startswith(error.status) else again) from None
        self._survey = survey(self.baseline)
        self.baseline = self.baseline._replace(outcomes=self._survey.outcomes)
        self.y_step = YStep.around(terms, self.baseline.outcomes, step.unit)

    def distance(self, a: Floats, b: Floats) -> float:
        return root_mean_square((a - b) / self.y_step.size)

    def objective(self, point: Point) -> float:
        return float(point.cost - self.y_step.utility(point.outcomes))

    def worse(self, run: Run, point: Point) -> bool:
        return run.objective > self.objective(point) + 1e-10 * self.y_step.scale

    def nearest(self, outcomes: Floats, level: float = 1e4) -> Point:
        """Return the cheapest feasible point with nearly these outcomes."""
        metric = Metric.diagonal(level * self.y_step.unit)
        return self.step.exact(Model(outcomes, self.y_step.tangent(outcomes)[1], metric), None)

    def honour(self, given: Floats) -> None:
        """Descend from the user's outcomes, unless they are the baseline's."""
        apart = self.distance(given, self.baseline.outcomes)
        if apart > _SAME_POINT:
            # Aiming further than this in the same direction only adds rounding.
            aim = self.baseline.outcomes + (given - self.baseline.outcomes) * min(1, 1e3 / apart)
            self.descend("given", self.nearest(aim))

    def explore(self, count: int | None, seed: int) -> None:
        """Run the baseline and the informed starts, then generations of starts near the best."""
        starts = Starts(self.y_step, self._survey, self.step.unit, seed)
        effort = starts.effort
        informed = min(starts.available, effort.informed)
        if count is not None:
            informed = min(count - 1, starts.available, max(informed, count // 3))
        for first in range(0, 1 + informed, _BATCH):
            runs = [
                self._start(f"informed {k}", self.baseline, starts.informed(k - 1))
                if k
                else self._start("baseline", self.baseline, self.baseline.outcomes)
                for k in range(first, min(first + _BATCH, 1 + informed))
            ]
            self._race(runs, effort.first_rounds, effort.first_finalists)

        nearby = _MOST_NEARBY if count is None else count - 1 - informed
        before = np.inf
        for first in range(0, nearby, _GENERATION):
            if self.best is None or self.limits.reached(0):
                break
            gained, before = before - self.best.objective, self.best.objective
            idle = first >= effort.nearby and gained < _WORTHWHILE * self.y_step.scale
            if count is None and (idle or starts.anticipated(self.best.point.outcomes)):
                break
            self._generation(
                starts, self.best.point, range(first, min(first + _GENERATION, nearby))
            )

    def descend(self, name: str, point: Point) -> None:
        """Finish from a feasible point, with ever shorter steps until the result is no worse."""
        for level in (_FINISH_LEVEL, 1e3, 1e5):
            run = self._start(name, point, point.outcomes)
            finish(run, self.step, self.y_step, self.limits, level, damping=level / _FINISH_LEVEL)
            if not self.worse(run, point) or run.stop != "converged":
                break
        if self.worse(run, point):
            # On a cusp, such as all cash, the finish only approaches the point that it left.
            if run.stop != "converged" or self.distance(run.point.outcomes, point.outcomes) > 1e-4:
                run.stop, run.reported = run.stop.replace("converged", "stalled"), None
            else:
                point = point._replace(duals=run.point.duals)
            run.point, run.objective = point, self.objective(point)
        self._record(run)

    def resume(self, last: dict[str, Any]) -> bool:
        """Finish from an earlier answer; return whether that settled close to it."""
        point = Point(**last["point"])
        run = Run("previous", point, point.outcomes, last["multipliers"])
        finish(run, self.step, self.y_step, self.limits, 10 * _FINISH_LEVEL, damping=0.3)
        self._record(run)
        return run.stop == "converged" and self.distance(run.point.outcomes, point.outcomes) < _FAR

    def result(self) -> Result:
        best = self.best
        if best is None:
            raise StepError(cp.SOLVER_ERROR, "no start reached a feasible point")
        resume = {
            "layout": self.step.layout,
            "baseline": _portable(self.baseline, self.step.layout),
            "point": _portable(best.point, self.step.layout),
            "multipliers": best.multipliers,
        }
        reason = "time_limit" if self.limits.reached(0) else best.stop
        baseline = self.objective(self.baseline) if self._has_baseline else None
        return Result(reason, best, self.runs, baseline, resume)

    def _generation(self, starts: Starts, parent: Point, numbers: range) -> None:
        retried = min(starts.effort.retried, starts.available)
        runs = [
            self._start(f"informed {k + 1}+", parent, starts.informed(k))
            if k < retried
            else self._start(f"nearby {k + 1 - retried}", parent, starts.near(parent.outcomes))
            for k in numbers
        ]
        # Outcomes much smaller than the baseline's need a stiffer penalty to stay apart.
        size = np.clip(self.distance(parent.outcomes, self.y_step.reference), 0.05, 1)
        rounds = [plan._replace(level=plan.level / size) for plan in starts.effort.later_rounds]
        self._race(runs, rounds, starts.effort.later_finalists)

    def _start(self, name: str, point: Point, outcomes: Floats) -> Run:
        return Run(name, point, outcomes, self.y_step.tangent(outcomes)[1])

    def _race(self, runs: list[Run], rounds: Sequence[Round], finalists: int) -> None:
        """Drop the worse runs after each round, then finish those that may beat the best."""
        alive = runs
        reserve: list[Run] = []
        for plan in rounds:
            iterate(alive, self.step, self.y_step, plan, self.limits)
            ranked, kept = self._distinct(alive), math.ceil(plan.kept * len(alive))
            alive, reserve = ranked[:kept], ranked[kept:] + reserve
        for run in (alive + reserve)[:finalists]:
            estimate = run.objective
            if self.best and (
                self.limits.reached(0) or estimate > self.best.objective + _DOUBT * self._error
            ):
                continue
            finish(run, self.step, self.y_step, self.limits, _FINISH_LEVEL, hopeless=self._hopeless)
            self._consider(run)
            if np.isfinite(estimate):
                self._error = max(self._error, abs(estimate - run.objective))
        self.runs += [run if run is self.best else run.summary() for run in runs if run.history]

    def _distinct(self, runs: list[Run]) -> list[Run]:
        """Return the runs from best to worst, without those that have met a better one."""
        ranked = sorted(runs, key=lambda run: run.objective)
        points = np.array([run.point.outcomes for run in ranked]) / self.y_step.size
        met = squareform(pdist(points) <= _SAME_BASIN * np.sqrt(points.shape[1]))
        return [run for k, run in enumerate(ranked) if not met[k, :k].any()]

    def _hopeless(self, run: Run) -> bool:
        if self.best is None or self.best.stop != "converged":
            return False
        last = run.history[-1]
        margin = _TRAILING * self.y_step.scale * max(last.primal_residual, last.dual_residual)
        return (
            run.objective > self.best.objective + margin
            or self.distance(run.point.outcomes, self.best.point.outcomes) < _SAME_POINT
        )

    def _record(self, run: Run) -> None:
        self.runs.append(run)
        self._consider(run)

    def _consider(self, run: Run) -> None:
        """Keep the lowest objective, but let a converged run win by a hair over one that is not."""

        def rank(run: Run) -> float:
            return run.objective - 1e-8 * self.y_step.scale * (run.stop == "converged")

        eligible = run.stop != "dropped" and run.point.exact
        if eligible and (self.best is None or rank(run) < rank(self.best)):
            self.best = run
