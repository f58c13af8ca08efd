"""Exact answers at the reference point, where the value function has its cusp.

A descent only approaches the cusp, and what it leaves is dear: under an exponent of 0.3, a loss of
1e-10 still costs 1e-3. So one more convex solve puts the outcomes exactly there.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.merit import Merit
from cvxmsbp.admm.run import Run
from cvxmsbp.admm.terms import Placed
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.bounds import matrix_of
from cvxmsbp.convex.maps import Stack, root_mean_square
from cvxmsbp.convex.polish import repaired
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import OutcomeMetric, Point, QuadraticModel, SolveError
from cvxmsbp.convex.tolerances import (
    FLOOR_TOLERANCE,
    HARMLESS_VIOLATION,
    NEGLIGIBLE_GAIN,
    SUM_ERROR,
)

# Distances from the reference point, in units of the outcomes' size. An outcome that the y-step
# puts at most this far above it belongs on it.
_AT_THE_CUSP = 1e-6
# It is lifted at least this much further, which outlasts rounding.
_LEAST_MARGIN = 1e-11
# Outcomes this near owe their sign, and so their utility, to an engine's tolerance.
_ENGINE_ERROR = 1e-7
# Outcomes are held at the reference point by the method of multipliers. At this penalty level each
# round gains about four digits, and a higher one would leave its rounding in the multipliers.
_HOLDING_LEVEL = 1e4
_HOLDING_ROUNDS = 4
# A scaled variable this near a whole number, such as 0 in a stock or 1 in cash, is rounded to it.
_DUST = 1e-5


def lift_onto_cusps(run: Run, solver: ConvexSolver, y_step: YStep) -> None:
    """Raise the outcomes that belong on their reference points, but lie a residual below them."""
    point = run.point
    gains = (run.y - y_step.reference) / y_step.size
    on_cusp = (gains >= 0) & (gains <= _AT_THE_CUSP)
    lifted = np.where(on_cusp, np.maximum(point.outcomes, run.y), point.outcomes)
    gain = y_step.utilities.value(lifted) - y_step.utilities.value(point.outcomes)
    if gain <= NEGLIGIBLE_GAIN * y_step.scale:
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


def collapsed(y_step: YStep, outcomes: Floats, within: float) -> Placed:
    """Return the terms whose outcomes are within so many sizes of the reference point."""
    gains = (outcomes - y_step.reference) / y_step.size
    return [pair for pair in y_step.utilities.placed if root_mean_square(gains[pair[1]]) <= within]


def stay_out(run: Run, solver: ConvexSolver, y_step: YStep, terms: Placed) -> bool:
    """Put every outcome of `terms` on its reference point; return whether `run` took that point.

    This is the answer that holds nothing, or only cash. The other outcomes are held where they
    are, so all the utilities are constants and the rest of the problem is convex.
    """
    aim = run.point.outcomes.copy()
    pull = run.point.multipliers.copy()
    rounded = np.zeros(solver.program.width, dtype=bool)
    for term, span in terms:
        aim[span] = term.reference
        pull[span] = 0.0
        rounded[term.outcomes.columns] = True
    for floor in y_step.utilities.floors:
        rounded[floor.threshold.columns] = True
    try:
        point = _solve_with_constant_utilities(solver, y_step, aim, pull)
    except SolveError:
        return False

    rounded &= np.abs(point.x - point.x.round()) <= _DUST
    x = np.where(rounded, point.x.round() + 0.0, point.x)
    if solver.program.violation(x) > 0:
        x = repaired(solver.program, x, rounded)
    point = solver.moved(point, x)
    objective = y_step.objective(point.cost, point.outcomes)
    if objective == np.inf or solver.program.violation(x) > HARMLESS_VIOLATION:
        return False
    utilities = y_step.utilities
    if not utilities.terms and y_step.shortfall(point.outcomes) < -FLOOR_TOLERANCE:
        # No floor binds here, so the cusp holds nothing in place.
        return False
    missed = utilities.shortfalls(run.point.outcomes).max(initial=0)
    before = run.point.cost - utilities.value(run.point.outcomes) + y_step.prices.sum() * missed
    is_noise = len(collapsed(y_step, run.point.outcomes, _ENGINE_ERROR)) >= len(terms)
    is_exact = len(collapsed(y_step, point.outcomes, 0.0)) >= len(terms)
    if objective > before + NEGLIGIBLE_GAIN * y_step.scale and not (is_noise and is_exact):
        return False
    run.point = point
    run.y = aim
    run.y[utilities.thresholds] = point.outcomes[utilities.thresholds]
    run.multipliers[utilities.thresholds] = point.multipliers[utilities.thresholds]
    run.objective = objective
    return True


def _solve_with_constant_utilities(
    solver: ConvexSolver, y_step: YStep, aim: Floats, pull: Floats
) -> Point:
    """Hold the outcomes at `aim`. Each floor is then the linear constraint s <= F(aim)."""
    utilities = y_step.utilities
    places = utilities.thresholds
    penalty = _HOLDING_LEVEL * y_step.unit
    penalty[places] = pull[places] = 0.0
    if places:
        thresholds = Stack([floor.threshold for floor in utilities.floors], solver.program.width)
        offset = thresholds.offset + utilities.shortfalls(aim) - aim[places]
        bounded = solver.program.with_rows(matrix_of(thresholds), offset, 0.0, np.inf)
        solver = solver.for_program(bounded, solver.outcomes)
    point: Any = None
    miss = np.inf
    for _ in range(_HOLDING_ROUNDS):
        point = solver.solve(QuadraticModel(aim, pull, OutcomeMetric.diagonal(penalty)), point)
        pull, before = point.multipliers, miss
        miss = np.abs((point.outcomes - aim) / y_step.size)[penalty > 0].max()
        if not SUM_ERROR < miss < before / 2:
            break
    point.multipliers[places] = point.duals[: len(places)]
    return point._replace(duals=point.duals[len(places) :])
