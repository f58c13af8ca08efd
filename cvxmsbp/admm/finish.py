"""The local *finish*: the method of multipliers, with semismooth Newton steps inside.

ADMM's penalty holds every outcome equally, so a penalty large enough to settle ties also freezes
progress. The finish descends the same augmented Lagrangian (see `merit`), but its penalty only
binds outcomes that the y-step has tied. It repeats:

1. Minimise f(x) plus the quadratic model of E. This is one exact convex solve, so any convex
   constraints will do, and its point meets them.
2. Search the line to that point. The `Damping` follows the step's length.
3. Once the dual residual has settled, update the multipliers and raise the level.

See Li, Sun and Toh (2018), "A highly efficient semismooth Newton augmented Lagrangian method for
solving Lasso problems", for the convex case.

The *damping* is how firmly the model holds the outcomes that are not tied. As in the method of
Levenberg and Marquardt, one level is common to all outcomes. It falls after a whole step, and rises
after one that the line search shortened.

On a scenario tree, hundreds of nodes settle independently, and a kink at one of them would slow all
the others. So an outcome with variables of its own also has a level of its own: the curvature that
the model missed along its last step,

    (gradient met - gradient predicted)_i / (step_i * unit_i).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.cusps import collapsed, lift_onto_cusps, stay_out
from cvxmsbp.admm.merit import Merit
from cvxmsbp.admm.run import CONVERGED, RAN_AWAY, STALLED, Iteration, Limits, Run
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import FAILED, TIME_LIMIT, QuadraticModel, SolveError
from cvxmsbp.convex.tolerances import FLOOR_TOLERANCE, NEGLIGIBLE_GAIN

# The factors after a whole step, a shortened one, and one shorter than the last figure.
_AFTER_WHOLE = 1 / 3
_AFTER_SHORTENED = 2.0
_AFTER_SHORT = 4.0
_SHORT = 0.1
_LEAST = 1e-12
# Below this penalty level a run still chooses its minimum, and should be free to cross kinks.
_OWN_FROM = 100.0
# An error under this share of the largest one is not worth a level of its own.
_NOTABLE = 1e-3


class Damping:
    """The levels of one finish, which begin at `common`."""

    def __init__(self, y_step: YStep, common: float) -> None:
        self._y_step = y_step
        self._common = common
        self._own = np.zeros(y_step.size.size)
        self._spans = [span for term, span in y_step.utilities.placed if term.outcomes.is_separable]

    def levels(self, block: Indices) -> float | Floats:
        """Return the level of each outcome, which is the same throughout a `block` of ties."""
        if not self._spans:
            return self._common
        return self._common + np.bincount(block, self._own)[block] / np.bincount(block)[block]

    def update(self, length: float, level: float, step: Floats, errors: Floats) -> None:
        """Learn from a `step` of which the line search took `length`, and the gradient's `errors`.

        No damping exceeds the penalty's `level`.
        """
        shortened = _AFTER_SHORT if 0 < length < _SHORT else _AFTER_SHORTENED
        factor = _AFTER_WHOLE if length == 1 else shortened
        self._common = min(max(self._common * factor, _LEAST), level)
        for span in self._spans if level >= _OWN_FROM else ():
            moves = errors[span] / self._y_step.unit[span]
            notable = (np.abs(moves) > _NOTABLE * np.abs(moves).max()) & (step[span] != 0)
            missed = np.divide(moves, step[span], out=np.zeros(moves.size), where=notable)
            self._own[span] = np.maximum(_AFTER_WHOLE * self._own[span], np.minimum(missed, level))


# Beyond this level the penalty drowns the rest of the linear system in rounding.
_HIGHEST_LEVEL = 1e8
# A run has stalled after this many steps without progress, or the root of the number of outcomes if
# that is more: thousands of them cross their kinks a few at a time.
_PATIENCE = 40
# Progress is a gain in the objective, or a residual down to this share of the least so far.
_PROGRESS = 0.9
# A level has settled when the dual residual is within this factor of what the primal one implies.
_SETTLED = 3.0
# Among N outcomes some always cross a kink, which keeps the dual residual up. So the factor is at
# least this share of sqrt(N). At 100,000 scenarios that halves the steps, for the same answer.
_SETTLED_BY_ROOT = 0.075
# Floors add kinks, which a run crosses slowly at a high level, so it must settle further first.
_SETTLED_WITH_FLOORS = 0.4
# The level's factor doubles, within this range, for as long as each level settles in a few steps.
_GROWTH_RANGE = (3.0, 30.0)
_FEW_STEPS = 2
# A floor that is still missed counts in the primal residual, up to this many times the rest.
_MOST_FOR_A_FLOOR = 100.0
# The level stays at least this many times a floor's multiplier over its typical one.
_OVER_PRICE = 3.0
# A run that has spent 4 steps within 1% of the outcomes' size from the reference point, and is
# still worse than that point, is contracting onto it.
_STEPS_NEAR = 4
_NEAR_THE_CUSP = 1e-2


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
    floors = y_step.utilities.floors
    objective = np.inf
    steps_near = 0
    try:
        for whole_step in _steps(run, solver, y_step, limits, level, Damping(y_step, damping)):
            last = run.history[-1]
            point = run.point
            objective = y_step.objective(point.cost, point.outcomes) if floors else run.objective
            near = collapsed(y_step, point.outcomes, _NEAR_THE_CUSP)
            if near and len(near) == len(y_step.utilities.placed):
                steps_near += 1
                if steps_near % _STEPS_NEAR == 0 and stay_out(run, solver, y_step, near):
                    run.history.append(Iteration("cusp", run.objective, 0.0, 0.0, last.penalty))
                    run.imbalance = None
                    run.stop = CONVERGED
                    lift_onto_cusps(run, solver, y_step)
                    return
            if limits.met(last) and objective < np.inf:
                run.objective = objective
                run.stop = CONVERGED
                if near:
                    stay_out(run, solver, y_step, near)
                lift_onto_cusps(run, solver, y_step)
                return
            residual = max(last.primal_residual, last.dual_residual)
            gained = objective < best.objective - NEGLIGIBLE_GAIN * y_step.scale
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
    if y_step.utilities.floors:
        factor = _SETTLED_WITH_FLOORS
    else:
        factor = max(_SETTLED, _SETTLED_BY_ROOT * np.sqrt(y_step.size.size))
    while True:
        point = solver.solve(model, run.point, far=cost == np.inf)
        there = merit.at(point.outcomes)
        left_over = y_step.discounted(point.outcomes, there.gradient - point.multipliers)
        residuals = y_step.residuals(point.outcomes, there.prox.y, there.gradient, left_over)
        primal, dual = map(float, residuals)
        settled = dual <= max(factor * primal * np.sqrt(merit.level), limits.dual_tol)
        if y_step.utilities.floors:
            missed = y_step.shortfall(point.outcomes) / FLOOR_TOLERANCE
            missed = min(missed, _MOST_FOR_A_FLOOR * primal / limits.primal_tol + 1)
            primal = max(primal, missed * limits.primal_tol)
        run.point = point
        run.y = there.prox.y
        run.multipliers = there.gradient
        run.imbalance = left_over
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
        faster = min(2 * growth, most, 2 * primal / limits.primal_tol)
        growth = max(faster, least) if steps_at_level <= _FEW_STEPS else least
        steps_at_level = 0
        old_level = merit.level
        merit = Merit(y_step, min(growth * old_level, _HIGHEST_LEVEL), there.gradient)
        # Under the new multipliers the old y is still its own prox, with the same ties.
        metric = merit.metric(there.prox, damping.levels(there.prox.block), old_level)
        model = QuadraticModel(there.prox.y, there.gradient, metric)
        here = merit.at(here.outcomes)
