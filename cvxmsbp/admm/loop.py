"""The ADMM loop. It advances several starts side by side.

With f the convex part, U the utility, Gx the outcomes, p the penalties and u the multipliers, the
augmented Lagrangian is

    f(x) - U(y) + u'(Gx - y) + sum_i p_i (Gx - y)_i^2 / 2.

One iteration minimises it over x (the *w-step*), then over y (the *y-step*), and then sets
u <- u + p (Gx - y).

A *linearised* y-step replaces the utility by its tangent at Gx, which makes the iteration a
projected gradient step of length 1 / p. It ignores ties, so it cannot settle, but it finds a basin
at a tenth of the cost.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Iteration, Limits, Run
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.subproblem import TIME_LIMIT, Point, SolveError


class Round(NamedTuple):
    """Some iterations at one penalty level."""

    level: float
    iterations: int
    linearised: bool = False
    screening: bool = False
    """Whether the round only screens starts, so that the cheapest engine may take its w-steps."""


class Steps(Protocol):
    """W-steps for several starts at one penalty, as a `convex.solver.Batch` takes them."""

    def step(self, targets: Floats) -> tuple[Floats, Floats]:
        """Step toward each row of `targets`, and return the outcomes and the estimated costs."""

    def points(self) -> list[Point]:
        """Return where each start has got to."""


class WStep(Protocol):
    """What the loop needs of the convex layer."""

    def batch(
        self, starts: Sequence[Point], targets: Floats, penalty: Floats, screening: bool
    ) -> Steps:
        """Begin w-steps from each of `starts`, which first aim at the rows of `targets`."""


def iterate(runs: Sequence[Run], w_step: WStep, y_step: YStep, plan: Round, limits: Limits) -> None:
    """Take a round of iterations on each run, in place."""
    # One iteration is kept back for the exact step that makes the point feasible.
    count = min(plan.iterations, limits.max_iter - len(runs[0].history) - 1)
    if count <= 0 or limits.reached(0):
        return
    penalty = plan.level * y_step.unit
    y = np.array([run.y for run in runs])
    multipliers = np.array([run.multipliers for run in runs])
    steps = w_step.batch(
        [run.point for run in runs], y - multipliers / penalty, penalty, plan.screening
    )
    for _ in range(count):
        targets = y - multipliers / penalty
        try:
            outcomes, costs = steps.step(targets)
        except SolveError as error:
            if error.claim != TIME_LIMIT:
                raise
            return
        if plan.linearised:
            y, multipliers, utilities = y_step.linearised(outcomes, multipliers, plan.level)
        else:
            shifted = outcomes + multipliers / penalty
            y = np.array([y_step.prox(row, plan.level, rough=True).y for row in shifted])
            multipliers = penalty * (shifted - y)
            utilities = y_step.priced_utility(outcomes, multipliers)
        left_over = multipliers - penalty * (outcomes - targets)
        primal, dual = y_step.residuals(outcomes, y, multipliers, left_over)
        phase = "linearised" if plan.linearised else "admm"
        lines = zip((costs - utilities).tolist(), primal.tolist(), dual.tolist(), strict=True)
        for run, line in zip(runs, lines, strict=True):
            run.history.append(Iteration(phase, *line, plan.level))

    for k, (run, point) in enumerate(zip(runs, steps.points(), strict=True)):
        run.point = point
        run.y = y[k]
        run.multipliers = multipliers[k]
        run.objective = run.history[-1].objective
