"""The ADMM loop. It sees arrays and two steps, and advances several starts side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxmsbp.admm.run import Iteration, Limits, Run
from cvxmsbp.admm.starts import Round
from cvxmsbp.admm.steps.base import WStep
from cvxmsbp.admm.terms import YStep


def iterate(runs: Sequence[Run], w_step: WStep, y_step: YStep, plan: Round, limits: Limits) -> None:
    """Take a round of ADMM iterations on each run, in place.

    A linearised y-step takes the outcomes as they are and the multipliers from the gradient. It
    ignores ties, so it cannot settle, but it finds a basin at a tenth of the cost.
    """
    penalty = plan.level * y_step.unit
    y, multipliers = np.array([r.y for r in runs]), np.array([r.multipliers for r in runs])
    points = [run.point for run in runs]
    phase = "linearised" if plan.linearised else "admm"
    for _ in range(plan.iterations):
        # One iteration is kept back for the exact step that makes the point feasible.
        if limits.reached(len(runs[0].history) + 1):
            return
        targets = y - multipliers / penalty
        points = w_step.rough(targets, penalty, points)
        outcomes = np.array([point.outcomes for point in points])
        if plan.linearised:
            y, (utilities, multipliers) = outcomes, y_step.tangent(outcomes)
        else:
            shifted = outcomes + multipliers / penalty
            y = np.array([y_step.prox(row, plan.level).y for row in shifted])
            utilities, multipliers = y_step.utility(outcomes), penalty * (shifted - y)

        primal, dual = y_step.residuals(outcomes, y, multipliers - penalty * (outcomes - targets))
        for k, run in enumerate(runs):
            run.point, run.y, run.multipliers = points[k], y[k], multipliers[k]
            run.objective = float(points[k].cost - utilities[k])
            run.history.append(
                Iteration(phase, run.objective, float(primal[k]), float(dual[k]), plan.level)
            )
