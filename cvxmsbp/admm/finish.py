"""The local *finish*: the method of multipliers, with semismooth Newton steps inside.

ADMM's penalty holds every outcome equally, so a penalty large enough to settle ties also freezes
progress. The finish descends the same augmented Lagrangian (see `merit`), but its penalty only
binds outcomes that the y-step has tied. It repeats:

1. Minimise f(x) plus the quadratic model of E. This is one exact convex solve, so any convex
   constraints will do, and its point meets them.
2. Search the line to that point. The `damping` falls after a whole step, and rises otherwise.
3. Once the dual residual has settled, update the multipliers and raise the level.

See Li, Sun and Toh (2018), "A highly efficient semismooth Newton augmented Lagrangian method for
solving Lasso problems", for the convex case.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxmsbp.admm.damping import Damping
from cvxmsbp.admm.merit import Merit
from cvxmsbp.admm.run import CONVERGED, RAN_AWAY, STALLED, Iteration, Limits, Run
from cvxmsbp.admm.y_step import FLOOR_TOLERANCE, YStep
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import FAILED, TIME_LIMIT, QuadraticModel, SolveError

# Beyond this level the penalty drowns the rest of the linear system in rounding.
_HIGHEST_LEVEL = 1e8
# A run has stalled after so many steps without progress, or the root of the number of outcomes if
# that is more: thousands of them cross their kinks a few at a time.
_PATIENCE = 40
# Progress is a gain of this share of the utility's size, or a residual down to this share.
_GAIN = 1e-9
_PROGRESS = 0.9
# A level has settled when the dual residual is within this factor of what the primal one implies.
_SETTLED = 3.0
# The level's factor doubles, within this range, for as long as each level settles in a few steps.
_GROWTH_RANGE = (3.0, 30.0)
_FEW_STEPS = 2
# A floor that is still missed counts in the primal residual, up to this many times the rest.
_MOST_FOR_A_FLOOR = 100.0
# The level stays at least this many times a floor's multiplier over its typical one.
_OVER_PRICE = 3.0
# An outcome within this share of its size above the reference point belongs on it.
_AT_THE_CUSP = 1e-6
# An outcome is lifted at least this share of its size beyond that, which outlasts rounding.
_LEAST_MARGIN = 1e-11


def finish(
    run: Run,
    solver: ConvexSolver,
    y_step: YStep,
    limits: Limits,
    level: float,
    damping: float = 1.0,
    hopeless: Callable[[Run], bool] = lambda _: False,
) -> None:
    """Step `run` in place until it is stationary, or else leave it at its best point.

    `level` is the first penalty level, and `damping` the level that first holds untied outcomes.
    """
    best = replace(run, objective=np.inf)
    least_residual = np.inf
    idle = 0
    patience = max(_PATIENCE, np.sqrt(y_step.size.size))
    has_floors = bool(y_step.utilities.floors)
    objective = np.inf
    try:
        for whole_step in _steps(run, solver, y_step, limits, level, Damping(y_step, damping)):
            last = run.history[-1]
            point = run.point
            objective = (
                y_step.objective(point.cost, point.outcomes) if has_floors else run.objective
            )
            if limits.met(last) and objective < np.inf:
                run.objective = objective
                run.stop = CONVERGED
                _lift_onto_cusps(run, solver, y_step)
                return
            residual = max(last.primal_residual, last.dual_residual)
            gained = objective < best.objective - _GAIN * y_step.scale
            idle = 0 if gained or residual < _PROGRESS * least_residual else idle + 1
            if not idle:
                least_residual = min(least_residual, residual)
            if objective <= best.objective:
                best = replace(run, objective=objective, reported=len(run.history) - 1)
            if gained and y_step.ran_away(point.outcomes):
                run.stop = RAN_AWAY
                break
            if whole_step and hopeless(run):
                return
            if stop := limits.reached(len(run.history)) or (idle >= patience and STALLED):
                run.stop = stop
                break
    except SolveError as error:
        run.stop = TIME_LIMIT if error.claim == TIME_LIMIT else FAILED
    run.objective = objective
    if best.objective < objective:
        run.point = best.point
        run.multipliers = best.multipliers
        run.objective = best.objective
        run.reported = best.reported


def _lift_onto_cusps(run: Run, solver: ConvexSolver, y_step: YStep) -> None:
    """Raise the outcomes that belong on their reference points, but lie a residual below them.

    Under a loss exponent of 0.4, a residual of 1e-10 still costs 1e-4.
    """
    point = run.point
    gains = (run.y - y_step.reference) / y_step.size
    on_cusp = (gains >= 0) & (gains <= _AT_THE_CUSP)
    lifted = np.where(on_cusp, np.maximum(point.outcomes, run.y), point.outcomes)
    gain = y_step.utilities.value(lifted) - y_step.utilities.value(point.outcomes)
    if gain <= _GAIN * y_step.scale:
        return
    # The pull is not rigid and the answer is rounded, so the aim lies a little beyond.
    margin = max(((lifted - point.outcomes) / y_step.size).max(), _LEAST_MARGIN)
    merit = Merit(y_step, run.history[-1].penalty, run.multipliers)
    metric = merit.metric(merit.at(run.y).prox, 1.0, merit.level)
    aim = lifted + on_cusp * margin * y_step.size
    with suppress(SolveError):
        point = solver.solve(QuadraticModel(aim, point.multipliers, metric), point)
    objective = y_step.objective(point.cost, point.outcomes)
    if objective < run.objective:
        run.point = point
        run.objective = objective


def _steps(
    run: Run, solver: ConvexSolver, y_step: YStep, limits: Limits, level: float, damping: Damping
) -> Iterator[bool]:
    """Take one step for each item; yield whether the line search took all of it."""
    merit = Merit(y_step, level, run.multipliers)
    here = merit.at(run.point.outcomes)
    # A rough point may be infeasible, so its cost counts as infinite.
    cost = run.point.cost if run.point.exact else np.inf
    model = merit.model(here, damping.levels(here.prox.block))
    growth = _GROWTH_RANGE[0] / 2
    steps_at_level = 0
    while True:
        point = solver.solve(model, run.point, far=cost == np.inf)
        there = merit.at(point.outcomes)
        left_over = y_step.discounted(point.outcomes, there.gradient - point.multipliers)
        residuals = y_step.residuals(point.outcomes, there.prox.y, there.gradient, left_over)
        primal, dual = map(float, residuals)
        settled = dual <= max(_SETTLED * primal * np.sqrt(merit.level), limits.dual_tol)
        if y_step.utilities.floors:
            missed = y_step.shortfall(point.outcomes) / FLOOR_TOLERANCE
            primal = max(
                primal,
                min(missed, _MOST_FOR_A_FLOOR * primal / limits.primal_tol + 1) * limits.primal_tol,
            )
        run.point = point
        run.y = there.prox.y
        run.multipliers = there.gradient
        run.objective = float(point.cost - y_step.priced_utility(point.outcomes, there.gradient))
        run.history.append(Iteration("finish", run.objective, primal, dual, merit.level))

        if cost == np.inf:
            length = 1.0
            here = there
            cost = point.cost
        else:
            # Both bound the convex part's rise along the step; the second is free of its rounding.
            rise = min(
                point.cost - cost + merit.noise,
                float(point.multipliers @ (here.outcomes - point.outcomes)),
            )
            length, _, _, here = merit.line_search(here, there, rise)
            cost += length * (point.cost - cost)
        whole = length == 1
        yield whole

        steps_at_level += 1 if whole else _FEW_STEPS + 1
        damping.update(length, merit.level, point.outcomes - model.centre, left_over)
        # A floor's multiplier weighs its utility, which must not outgrow the penalty.
        prices = there.gradient[y_step.utilities.thresholds] / y_step.prices
        wanted = _OVER_PRICE * prices.max(initial=0)
        outgrown = merit.level < min(wanted, _HIGHEST_LEVEL)
        if not (outgrown or (whole and settled and primal > limits.primal_tol)):
            model = merit.model(here, damping.levels(here.prox.block))
            continue

        least, most = _GROWTH_RANGE
        needed = 2 * primal / limits.primal_tol
        growth = (
            max(min(2 * growth, most, needed), least) if steps_at_level <= _FEW_STEPS else least
        )
        steps_at_level = 0
        old_level = merit.level
        merit = Merit(y_step, min(growth * old_level, _HIGHEST_LEVEL), there.gradient)
        # Under the new multipliers the old y is still its own prox, with the same ties.
        metric = merit.metric(there.prox, damping.levels(there.prox.block), old_level)
        model = QuadraticModel(there.prox.y, there.gradient, metric)
        here = merit.at(here.outcomes)
