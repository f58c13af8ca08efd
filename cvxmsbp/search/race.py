"""The race: many starts run cheaply, and the promising ones are finished.

All starts take a few *rough* ADMM iterations, whose w-steps are inexact. After each round the worse
ones are dropped. The best that remain, the *finalists*, are finished if they may beat the best
answer so far, and are dropped as soon as they cannot.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from cvxmsbp._types import Floats
from cvxmsbp.admm.finish import finish
from cvxmsbp.admm.loop import Round, iterate
from cvxmsbp.admm.run import CONVERGED, DROPPED, RAN_AWAY, STALLED, Limits, Run
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import Metric, Model, Point, SolveError

FINISH_LEVEL = 20.0
# A descent that ends above its start is tried again with the outcomes held more stiffly.
_DESCENT_LEVELS = (FINISH_LEVEL, 1e3, 1e5)
_AIM_LEVEL = 1e4
# A start close to its parent is held stiffly, or it would slip back over the cusp between them.
NEAR_LEVEL = 1e3
# Distances between outcomes, as shares of their size. Within the first two, runs are one.
SAME_BASIN = 0.03
SAME_POINT = 1e-3
_ON_THE_CUSP = 1e-4
# A rough run this near a known minimum is not finished, and a finalist this near is dropped.
_KNOWN = 0.08
_HEADING = 0.04
# A minimum this far from the best is another one, and a run this far from all others is new.
_OTHER_BASIN = 0.1
UNKNOWN = 0.2
# A finalist is dropped once it trails by this much of the utility's size, times its residuals.
_TRAILING = 0.1
# A rough objective is trusted to within this many times the largest error seen in one.
_DOUBT = 2.0
# A minimum within this share of the utility's size of the best is a rival.
_RIVAL = 0.01
# While no finalist has given a feasible answer, so many more are tried.
_SPARE_FINALISTS = 2
# Sizes are measured anew if they are off by the first factor. Below the second share of what was
# supposed, a residual within its tolerance no longer shows convergence.
_MISMEASURED = 2.0
_OVERRATED = 0.03
# Shares of the utility's size: what is rounding, and what convergence is worth in a comparison.
_ROUNDING = 1e-10
_CONVERGED_BONUS = 1e-8
# Solves with cones are less accurate, so both shares are at least this.
_CONIC_ROUNDING = 1e-6


class HalvingRound(NamedTuple):
    """A round, and the share of the starts that stay in the race after it."""

    plan: Round
    kept: float


def nearest(
    solver: ConvexSolver,
    y_step: YStep,
    aim: Floats,
    near: Point | None = None,
    level: float = _AIM_LEVEL,
) -> Point:
    """Return the cheapest point of the convex part with nearly the outcomes `aim`."""
    metric = Metric.diagonal(level * y_step.unit)
    point = solver.solve(Model(aim, y_step.tangent(aim)[1], metric), near, far=True)
    # Under so stiff a pull the Lagrangian is a poor estimate of the cost.
    return point._replace(cost=solver.program.cost(point.x))


class Race:
    """The runs so far, and the best feasible one."""

    def __init__(self, solver: ConvexSolver, y_step: YStep, limits: Limits) -> None:
        self.solver = solver
        self.y_step = y_step
        self.limits = limits
        self.runs: list[Run] = []
        self.best: Run | None = None
        self.minima: list[Run] = []
        """The finalists that differ, from best to worst."""
        self._error = 0.0
        self.curiosity = 0.0
        """A run on new ground is finished if it trails by less than this share of the utility."""

    @property
    def is_over(self) -> bool:
        """Whether time is up, or a run has shown that nothing is best."""
        return bool(self.limits.reached(0)) or (
            self.best is not None and self.best.stop == RAN_AWAY
        )

    @property
    def resolution(self) -> float:
        """The least difference in the objective that tells two runs apart."""
        return self._noise(_CONVERGED_BONUS)

    def allow(self, limits: Limits) -> None:
        """Go on under other limits."""
        self.limits = limits
        self.solver.deadline = limits.deadline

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
        new = YStep(old.utilities, self.solver.outcomes, best.point.outcomes, best.multipliers)
        ratios = np.append(new.size / old.size, new.prices / old.prices)
        if np.abs(np.log(ratios)).max() > np.log(_MISMEASURED):
            self.y_step = new
        if ratios.min() < _OVERRATED and best.stop == CONVERGED:
            self.best = None
            best.stop = DROPPED
            self.descend(best.name, best.point)

    def start(self, name: str, point: Point, aim: Floats) -> Run:
        """Return a run from `point`, whose first w-step aims at the outcomes `aim`."""
        like = None if self.best is None else self.best.multipliers
        return Run(name, point, aim, self.y_step.tangent(aim, like)[1])

    def loses_to(self, run: Run | None, point: Point) -> bool:
        """Return whether `run` is missing, or worse than `point`."""
        objective = self.y_step.objective(point.cost, point.outcomes)
        return run is None or run.objective > objective + self._noise(_ROUNDING)

    def descend(self, name: str, point: Point) -> None:
        """Finish from a feasible point, with ever shorter steps until the result is no worse."""
        for level in _DESCENT_LEVELS:
            run = self.start(name, point, point.outcomes)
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

    def run(self, runs: list[Run], heats: Sequence[HalvingRound], finalists: int) -> None:
        """Drop the worse runs after each heat, then finish those that may beat the best."""
        alive = runs
        reserve: list[Run] = []
        for plan, share in heats:
            try:
                iterate(alive, self.solver, self.y_step, plan, self.limits)
            except SolveError as error:
                if self.best is None:
                    raise
                # A wild start must not cost the answer that is in hand.
                self.solver.ledger.fallbacks[f"a w-step failed ({error}), so its race ended"] += 1
                return
            ranked = self.distinct(alive)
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
            return apart < SAME_POINT or self._trails(run)

        finish(run, self.solver, self.y_step, self.limits, NEAR_LEVEL, hopeless=hopeless)
        self.record(run)

    def contenders(self) -> list[Run]:
        """Return the minima that come close to the best in value, from the best one on."""
        if self.best is None:
            return []
        limit = self.best.objective + _RIVAL * self.y_step.scale
        others = [run for run in self.minima if run is not self.best and run.objective <= limit]
        return [self.best, *others]

    def record(self, run: Run) -> None:
        """Add a run that has been finished."""
        self.runs.append(run)
        self._consider(run)

    def rivals(self) -> list[Run]:
        """Return the contenders that lie in other basins than the best."""
        runs = self.contenders()
        return list(compress(runs, self.distances(runs, runs[:1])[:, 0] > _OTHER_BASIN))

    def discoveries(self, count: int) -> int:
        """Return how many of the last `count` runs ended far from every run before them."""
        latest = self.runs[-count:]
        earlier = np.arange(len(self.runs)) < np.arange(len(self.runs))[-count:, None]
        return int((~((self.distances(latest, self.runs) <= UNKNOWN) & earlier).any(axis=1)).sum())

    def distances(self, runs: list[Run], others: list[Run]) -> Floats:
        """Return how far each of `runs` is from each of `others`, as in `YStep.distance`."""
        size = self.y_step.size * np.sqrt(self.y_step.size.size)
        return cdist(*(np.array([run.point.outcomes for run in r]) / size for r in (runs, others)))

    def distinct(self, runs: list[Run], within: float = SAME_BASIN) -> list[Run]:
        """Return the runs from best to worst, without those that have met a better one."""
        ranked = sorted(runs, key=lambda run: run.objective)
        if not ranked:
            return ranked
        met = np.tril(self.distances(ranked, ranked) <= within, -1).any(axis=1)
        return [run for run, same in zip(ranked, np.ravel(met), strict=True) if not same]

    def _noise(self, share: float) -> float:
        return max(share, _CONIC_ROUNDING * bool(self.solver.program.cones)) * self.y_step.scale

    def _objective_near_floors(self, point: Point) -> float:
        """Return about what the objective is, beside a point that all but meets the floors."""
        y_step = self.y_step
        if y_step.shortfall(point.outcomes) > SAME_POINT:
            return float(np.finfo(float).max)
        return (
            float(point.cost - y_step.utilities.value(point.outcomes)) + SAME_POINT * y_step.scale
        )

    def _is_worth_finishing(self, run: Run) -> bool:
        if self.best is None:
            return True
        apart = self.distances(self.minima, [run]).min()
        margin = max(_DOUBT * self._error, (apart > UNKNOWN) * self.curiosity * self.y_step.scale)
        if run.objective > self.best.objective + margin:
            return False
        if run.objective < self.best.objective - self._error or self.best.stop != CONVERGED:
            return True
        return bool(apart > _KNOWN)

    def _finish(self, run: Run) -> None:
        estimate = run.objective
        finish(run, self.solver, self.y_step, self.limits, FINISH_LEVEL, hopeless=self._hopeless)
        self._consider(run)
        if np.isfinite(estimate - run.objective):
            self._error = max(self._error, abs(estimate - run.objective))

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
        nearest = self.minima[apart.argmin()]
        return apart.min() < (_HEADING if run.objective > nearest.objective else SAME_POINT)

    def _consider(self, run: Run) -> None:
        """Keep the lowest objective, but let a converged run win by a hair over one that is not."""

        def rank(run: Run) -> float:
            return run.objective - self.resolution * (run.stop == CONVERGED)

        if not (run.point.exact and run.objective < np.inf):
            return
        self.minima = self.distinct([*self.minima, run])
        if run.stop != DROPPED and (self.best is None or rank(run) < rank(self.best)):
            self.best = run
