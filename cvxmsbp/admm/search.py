"""The search: many starts run cheaply, and the promising ones are finished."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.finish import finish
from cvxmsbp.admm.loop import iterate
from cvxmsbp.admm.outcomes import Metric
from cvxmsbp.admm.run import Limits, Result, Run
from cvxmsbp.admm.starts import Round, Starts
from cvxmsbp.admm.steps.base import Model, Point, StepError, WStep
from cvxmsbp.admm.terms import Term, YStep, root_mean_square

_BATCH = 32
_GENERATION = 12
_FINISH_LEVEL = 20.0
# Distances between outcomes, as fractions of their size.
_SAME_BASIN, _SAME_POINT, _FAR = 0.03, 1e-3, 0.2
# A finalist is dropped once it trails by this much of the utility's size, times its residuals.
_TRAILING = 0.1


def search(
    terms: Sequence[Term],
    step: WStep,
    limits: Limits,
    count: int | None,
    seed: int,
    given: Floats | None,
    resume: dict[str, Any] | None,
) -> Result:
    """Return the best run.

    `given` are the outcomes at the user's own values, and `resume` is what an earlier solve of the
    same problem left. Raises `StepError` for an infeasible or unbounded problem.
    """
    if resume and resume["layout"] != _layout(terms, step):
        resume = None
    state = _Search(terms, step, limits, resume)
    if given is not None and state.distance(given, state.baseline.outcomes) > _SAME_POINT:
        state.descend("given", state.nearest(given))
    settled = resume is not None and state.resume(resume) and count is None
    if not (settled or (count == 1 and state.runs)):
        state.explore(count, seed)
    if state.best is None or state.worse(state.best, state.baseline):
        state.descend("baseline", state.baseline)
    return state.result()


def _layout(terms: Sequence[Term], step: WStep) -> list[Any]:
    """Return what must be unchanged for an earlier solve's point to be of use."""
    return [step.layout, *(term.offset.size for term in terms)]


class _Search:
    """The runs so far, and the best feasible one."""

    def __init__(
        self, terms: Sequence[Term], step: WStep, limits: Limits, resume: dict[str, Any] | None
    ) -> None:
        self.step, self.limits = step, limits
        self.runs: list[Run] = []
        self.best: Run | None = None
        self._has_baseline = True
        try:
            self.baseline = step.exact(None, Point(**resume["baseline"]) if resume else None)
        except StepError as error:
            if not error.status.startswith(cp.UNBOUNDED):
                raise
            # The utility may bound what the convex part does not, if the outcomes move with it.
            self._has_baseline = False
            self.y_step = YStep.around(terms, None, step.unit)
            self.baseline = self.nearest(self.y_step.reference, level=1.0)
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

    def explore(self, count: int | None, seed: int) -> None:
        """Run the baseline and the informed starts, then generations of starts near the best."""
        held = [self.step.leaves(self.baseline, term.columns) for term in self.y_step.terms]
        budgets = [max(np.abs(entries).sum(), self.step.unit / 2) for entries in held]
        starts = Starts(self.y_step, self.baseline.outcomes, budgets, seed)
        effort = starts.effort
        by_default = count is None
        if count is None:
            count = 1 + min(starts.available, effort.informed) + effort.nearby
        informed = min(count - 1, starts.available, max(effort.informed, count // 3))

        for first in range(0, 1 + informed, _BATCH):
            runs = [
                self._start(f"informed {k}", self.baseline, starts.informed(k - 1))
                if k
                else self._start("baseline", self.baseline, self.baseline.outcomes)
                for k in range(first, min(first + _BATCH, 1 + informed))
            ]
            self._race(runs, effort.first_rounds, effort.first_finalists)
        nearby = count - 1 - informed
        for first in range(0, nearby, _GENERATION):
            if self.best is None or self.limits.reached(0):
                break
            parent = self.best.point
            if by_default and starts.anticipated(parent.outcomes):
                break
            runs = [
                self._start(f"nearby {k + 1}", parent, starts.near(parent.outcomes))
                for k in range(first, min(first + _GENERATION, nearby))
            ]
            self._race(runs, effort.later_rounds, effort.later_finalists)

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
                run.stop = run.stop.replace("converged", "stalled")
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
            "layout": _layout(self.y_step.terms, self.step),
            "baseline": self.step.portable(self.baseline),
            "point": self.step.portable(best.point),
            "multipliers": best.multipliers,
        }
        reason = "time_limit" if self.limits.reached(0) else best.stop
        baseline = self.objective(self.baseline) if self._has_baseline else None
        return Result(reason, best, self.runs, baseline, resume)

    def _start(self, name: str, point: Point, outcomes: Floats) -> Run:
        return Run(name, point, outcomes, self.y_step.tangent(outcomes)[1])

    def _race(self, runs: list[Run], rounds: Sequence[Round], finalists: int) -> None:
        """Drop the worse runs after each round, and those that have met a better one."""
        alive = runs
        for plan in rounds:
            iterate(alive, self.step, self.y_step, plan, self.limits)
            ranked, alive = sorted(alive, key=lambda run: run.objective), []
            for run in ranked:
                if len(alive) < math.ceil(plan.kept * len(ranked)) and all(
                    self.distance(run.point.outcomes, other.point.outcomes) > _SAME_BASIN
                    for other in alive
                ):
                    alive.append(run)
        for run in alive[:finalists]:
            if self.best is None or not self.limits.reached(0):
                finish(
                    run, self.step, self.y_step, self.limits, _FINISH_LEVEL, hopeless=self._hopeless
                )
                self._consider(run)
        self.runs += [run if run is self.best else run.summary() for run in runs if run.history]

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
