"""The local finish: Newton steps on the augmented Lagrangian that ADMM has been minimising.

ADMM's penalty holds every outcome equally, so a penalty large enough to settle ties also freezes
progress. Here the penalty only binds outcomes that the y-step has tied, and elsewhere the
utility's own curvature takes its place. Each step is one exact convex solve, so any convex
constraints will do, and every point is feasible.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.outcomes import Metric
from cvxmsbp.admm.run import Iteration, Limits, Run
from cvxmsbp.admm.steps.base import Model, StepError, WStep
from cvxmsbp.admm.terms import YStep
from cvxmsbp.cpt.prox import Prox

_HIGHEST_LEVEL = 1e8
_LEAST_DAMPING = 1e-12
# Steps without progress after which a run has stalled.
_PATIENCE = 40


class _Probe(NamedTuple):
    """The augmented Lagrangian's utility part at some outcomes, minimised over y."""

    outcomes: Floats
    prox: Prox
    gradient: Floats


class _Trial(NamedTuple):
    """A point of a line search, with the change in value and the slope there."""

    t: float
    value: float
    slope: float
    probe: _Probe


class _Merit:
    """The function of `_Probe`, for one penalty level and one estimate of the multipliers."""

    def __init__(self, y_step: YStep, level: float, multipliers: Floats) -> None:
        self._y_step, self.level, self.penalty = y_step, level, level * y_step.unit
        self._shift, self.noise = multipliers / self.penalty, 1e-12 * y_step.scale

    def at(self, outcomes: Floats) -> _Probe:
        shifted = outcomes + self._shift
        prox = self._y_step.prox(shifted, self.level)
        return _Probe(outcomes, prox, self.penalty * (shifted - prox.y))

    def metric(self, prox: Prox, damping: float, level: float) -> Metric:
        """Return the Hessian, from a prox taken at `level`. Concave curvature is left out."""
        bend = (prox.bend.clip(0, 1e16) * level + damping) / self.level
        return Metric(self.penalty, prox.block, bend / (1 + bend))

    def model(self, probe: _Probe, damping: float) -> Model:
        return Model(probe.outcomes, probe.gradient, self.metric(probe.prox, damping, self.level))

    def line_search(self, start: _Probe, end: _Probe, rise: float) -> _Trial:
        """Return a step that lowers this function plus ``step * rise``.

        Where the whole step fails, it has crossed a kink. Tangents meet at a kink, and landing
        on it ties the outcomes that the next model must hold together.
        """
        change = end.outcomes - start.outcomes
        descent = rise + float(start.gradient @ change)

        def trial(t: float, probe: _Probe) -> _Trial:
            value = probe.prox.minimum - start.prox.minimum + t * rise
            slope = rise + float(probe.gradient @ change)
            # Close to a solution the values are all rounding, and only slopes tell the truth.
            return _Trial(
                t, value if abs(value) > self.noise else t * (descent + slope) / 2, slope, probe
            )

        low, high = trial(0.0, start), trial(1.0, end)
        if high.value <= (0.01 * descent if descent < 0 else self.noise):
            return high
        for _ in range(8 if descent < 0 else 0):
            width, part = high.t - low.t, 0.3
            if high.slope > 0:
                part = (high.slope - (high.value - low.value) / width) / (high.slope - low.slope)
            t = low.t + width * min(max(part, 0.001), 0.9)
            middle = trial(t, self.at(start.outcomes + t * change))
            low, high = (low, middle) if middle.value > low.value else (middle, high)
            if low.slope >= 0.3 * descent:
                break
        return low


def finish(
    run: Run,
    w_step: WStep,
    y_step: YStep,
    limits: Limits,
    level: float,
    damping: float = 1.0,
    hopeless: Callable[[Run], bool] = lambda _: False,
) -> None:
    """Step `run` in place until it is stationary, or else leave it at its best point.

    `level` is the first penalty level, and `damping` the level that first holds untied outcomes.
    Raises `StepError` if the objective falls without bound.
    """
    best, reported, progress, idle = replace(run, objective=np.inf), 0, np.inf, 0
    try:
        for whole_step in _steps(run, w_step, y_step, limits, level, damping):
            last = run.history[-1]
            if limits.met(last):
                run.stop = "converged"
                return
            residual = max(last.primal_residual, last.dual_residual)
            gained = run.objective < best.objective - 1e-9 * y_step.scale
            idle = 0 if gained or residual < 0.9 * progress else idle + 1
            progress = min(progress, residual) if idle == 0 else progress
            if run.objective <= best.objective:
                best, reported = replace(run), len(run.history)
            if gained and y_step.ran_away(run.point.outcomes):
                raise StepError(cp.UNBOUNDED, "the objective falls as the outcomes grow")
            if whole_step and hopeless(run):
                return
            if stop := limits.reached(len(run.history)) or (idle >= _PATIENCE and "stalled"):
                run.stop = stop
                break
    except StepError as error:
        if error.status == cp.UNBOUNDED and y_step.ran_away(run.point.outcomes):
            raise
        run.stop = "solver_failed"
    if best.objective < run.objective:
        run.point, run.multipliers, run.objective = best.point, best.multipliers, best.objective
        run.reported = reported - 1


def _steps(
    run: Run, w_step: WStep, y_step: YStep, limits: Limits, level: float, damping: float
) -> Iterator[bool]:
    """Take one step for each item; yield whether the line search took all of it."""
    merit = _Merit(y_step, level, run.multipliers)
    # The first point may be infeasible, so its cost counts as infinite.
    here, cost = merit.at(run.point.outcomes), np.inf
    model, growth, trouble = merit.model(here, damping), 1.5, 0
    while True:
        point = w_step.exact(model, run.point)
        there = merit.at(point.outcomes)
        expected = model.gradient + model.metric.times(point.outcomes - model.centre)
        primal, dual = y_step.residuals(point.outcomes, there.prox.y, there.gradient - expected)
        run.point, run.y, run.multipliers = point, there.prox.y, there.gradient
        run.objective = float(point.cost - y_step.utility(point.outcomes))
        run.history.append(
            Iteration("finish", run.objective, float(primal), float(dual), merit.level)
        )

        if cost == np.inf:
            t, here, cost = 1.0, there, point.cost
        else:
            # Both bound the convex part's rise along the step; the second is free of its rounding.
            rise = min(
                point.cost - cost + merit.noise,
                float(expected @ (here.outcomes - point.outcomes)),
            )
            t, _, _, here = merit.line_search(here, there, rise)
            cost += t * (point.cost - cost)
        yield t == 1

        trouble += 1 if t == 1 else 3
        damping *= 1 / 3 if t == 1 else 4 if 0 < t < 0.1 else 2
        damping = min(max(damping, _LEAST_DAMPING), merit.level)
        settled = dual <= max(3 * primal * np.sqrt(merit.level), limits.dual_tol)
        if t == 1 and settled and primal > limits.primal_tol:
            # The level rises faster for as long as each one settles at once.
            growth = min(2 * growth, 30, 2 * primal / limits.primal_tol) if trouble <= 2 else 3
            old, growth, trouble = merit.level, max(growth, 3), 0
            merit = _Merit(y_step, min(growth * old, _HIGHEST_LEVEL), there.gradient)
            # Under the new multipliers the old y is still its own prox, with the same ties.
            model = Model(there.prox.y, there.gradient, merit.metric(there.prox, damping, old))
            here = merit.at(here.outcomes)
        else:
            model = merit.model(here, damping)
