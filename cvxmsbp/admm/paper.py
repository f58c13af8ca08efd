"""The paper's own penalty schedule and stopping rule, for those who reproduce it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.loop import iterate
from cvxmsbp.admm.outcomes import Hessian, Metric
from cvxmsbp.admm.program import Scaled
from cvxmsbp.admm.run import Limits, Result, Run
from cvxmsbp.admm.starts import Round
from cvxmsbp.admm.steps.base import Model, Point
from cvxmsbp.admm.steps.cholesky import CholeskyStep
from cvxmsbp.admm.terms import Term, YStep

_FIRST_PENALTY, _GROWTH, _TOLERANCE = 1.0, 3.0, 5e-3
# Beyond this the linear system is all rounding.
_HIGHEST_PENALTY = 1e15


class PaperStep(CholeskyStep):
    """One plain sweep for each y-step, with one penalty on every block in the user's units."""

    def __init__(self, scaled: Scaled) -> None:
        super().__init__(scaled)
        self.inner_iterations, self.relaxation = 1, 1.0
        self.beta = _FIRST_PENALTY

    def row_penalty(self, x: Floats, duals: Floats, hessian: Hessian) -> Floats:
        """Return beta in each row's scale."""
        return self.beta * self.scaled.cost_unit / self.scaled.dual_unit**2

    def row_residuals(self, point: Point, multipliers: Floats) -> tuple[float, float]:
        """Return the primal and dual residuals of the blocks that the rule does not look at."""
        program = self.program
        apart = program.rows @ point.x + program.offset - point.split
        force = self.scaled.outcomes.adjoint(multipliers) / self.scaled.cost_unit
        force += program.quadratic @ point.x + program.linear + point.duals @ program.rows
        return float(np.abs(apart).max(initial=0)), float(np.abs(force).max())


def run_paper_schedule(terms: Sequence[Term], step: PaperStep, limits: Limits) -> Result:
    """Start from zero, triple the penalty while y is far from Gw, and stop on small steps."""
    baseline = step.exact(None, None)
    y_step = YStep.around(terms, baseline.outcomes, step.unit).with_plain_penalty()
    zero = np.zeros_like
    (point,) = step.points(zero(baseline.x)[None], zero(baseline.duals)[None])
    run = Run(
        "zero", point._replace(split=zero(baseline.duals)), zero(y_step.unit), zero(y_step.unit)
    )
    while not (limit := limits.reached(len(run.history) + 1)):
        before = run.y
        iterate([run], step, y_step, Round(step.beta, 1, 1.0), limits)
        if run.y is before:
            continue
        primal, dual = step.row_residuals(run.point, run.multipliers)
        last = run.history[-1]
        run.history[-1] = last._replace(
            primal_residual=max(primal, last.primal_residual),
            dual_residual=max(dual, last.dual_residual),
        )
        if np.linalg.norm(run.y - run.point.outcomes) > _TOLERANCE:
            step.beta = min(step.beta * _GROWTH, _HIGHEST_PENALTY)
        elif np.linalg.norm(run.y - before) <= _TOLERANCE:
            break
    run.stop = limit or ("converged" if limits.met(run.history[-1]) else "paper_rule")

    if step.program.violation(run.point.x) > 1e-9:
        metric = Metric.diagonal(step.beta * y_step.unit)
        run.point = step.exact(Model(run.y, run.multipliers, metric), None)
        step.fallbacks.append("the last iterate broke a constraint, so one exact w-step followed")
    run.point = run.point._replace(exact=True, accurate=True)
    values = step.program.rows @ run.point.x + step.program.offset
    priced = np.where(np.isfinite(step.program.upper), step.program.upper, 0) * np.sign(values)
    cost = step.point(run.point.x, priced, accurate=True).cost
    run.objective = float(cost - y_step.utility(run.point.outcomes))
    return Result(run.stop, run, [run], float(baseline.cost - y_step.utility(baseline.outcomes)))
