"""The paper's own penalty schedule and stopping rule, for those who reproduce it.

Algorithm 1 of Wang, Zhu, Guo, Yang and Wu (2026) starts from zero, and takes one sweep for each
y-step, with one penalty beta on every block in the user's units. Beta triples while y is far from
the outcomes. The run ends once y is close to them and has stopped moving.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.loop import Round, iterate
from cvxmsbp.admm.run import CONVERGED, PAPER_RULE, Limits, Run
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.engine import NAME, NativeEngine, Sweeps
from cvxmsbp.convex.scaling import Scaling
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import OutcomeMetric, Point, QuadraticModel
from cvxmsbp.convex.tolerances import HARMLESS_VIOLATION

_FIRST_PENALTY = 1.0
_GROWTH = 3.0
_TOLERANCE = 5e-3
# Beyond this the linear system is all rounding.
_HIGHEST_PENALTY = 1e15


class _PaperSteps:
    """A `WStep` of single sweeps, whose copies of the rows outlive a change of beta."""

    def __init__(self, solver: ConvexSolver, scaling: Scaling) -> None:
        self.beta = _FIRST_PENALTY
        self._solver = solver
        self._assembly = assembly = Assembly(solver.program, solver.outcomes)
        height = assembly.program.offset.size
        self._row_factors = np.ones(height)
        self._row_factors[: scaling.row_units.size] = scaling.row_units**2 / scaling.cost_unit
        self._engine = NativeEngine(assembly, Sweeps(1, 1.0, self._row_penalties))
        self._state = Iterate(np.zeros((1, assembly.program.width)), np.zeros((1, height)))
        self._penalty = np.empty(0)
        self._targets = np.zeros((1, solver.outcomes.offset.size))

    def batch(
        self, starts: Sequence[Point], targets: Floats, penalty: Floats, screening: bool
    ) -> _PaperSteps:
        if not np.array_equal(penalty, self._penalty):
            hessian = self._assembly.hessian(OutcomeMetric.diagonal(penalty))
            if self._penalty.size:
                self._engine.change_hessian(hessian, self._state)
            else:
                self._engine.begin(hessian, self._state)
                self._engine.copies[...] = 0.0
            self._penalty = penalty
        return self

    def step(self, targets: Floats) -> tuple[Floats, Floats]:
        solver = self._solver
        linears = self._assembly.linear(self._penalty * (solver.outcomes.offset - targets))
        self._state = self._engine.advance(linears, solver.deadline)
        self._targets = targets
        solver.ledger.solves[NAME] += 1
        solver.ledger.rough_engine = NAME
        (point,) = self.points()
        return point.outcomes[None], np.array([point.cost])

    def points(self) -> list[Point]:
        (x,), (duals,) = self._assembly.lower(self._state)
        outcomes = self._solver.outcomes.apply(x)
        pull = self._penalty * (outcomes - self._targets[0]) if self._penalty.size else 0 * outcomes
        return [Point(x, duals, outcomes, pull, self._solver.program.cost(x), exact=False)]

    def row_residuals(self, run: Run) -> tuple[float, float]:
        """Return the primal and dual residuals of the blocks that the rule does not look at."""
        solver, point = self._solver, run.point
        apart = self._assembly.program.row_values(self._state.x) - self._engine.copies
        force = solver.program.residual(solver.outcomes, point.x, point.duals, run.multipliers)
        return float(np.abs(apart).max(initial=0)), float(np.abs(force).max())

    def _row_penalties(self, assembly: Assembly, hessian: Hessian, starts: Iterate) -> Floats:
        return self.beta * self._row_factors


def run_paper_schedule(
    solver: ConvexSolver, y_step: YStep, scaling: Scaling, limits: Limits
) -> Run:
    """Return the one run, at a feasible point."""
    y_step.use_plain_penalty(1 / scaling.cost_unit)
    steps = _PaperSteps(solver, scaling)
    run = Run("zero", steps.points()[0], np.zeros(y_step.unit.size), np.zeros(y_step.unit.size))
    while not (limit := limits.reached(len(run.history) + 1)):
        before = run.y
        iterate([run], steps, y_step, Round(steps.beta, 1), limits)
        if run.y is before:
            continue
        primal, dual = steps.row_residuals(run)
        last = run.history[-1]
        run.history[-1] = last._replace(
            primal_residual=max(primal, last.primal_residual),
            dual_residual=max(dual, last.dual_residual),
        )
        if np.linalg.norm(run.y - run.point.outcomes) > _TOLERANCE:
            steps.beta = min(steps.beta * _GROWTH, _HIGHEST_PENALTY)
        elif np.linalg.norm(run.y - before) <= _TOLERANCE:
            break
    run.stop = limit or (CONVERGED if limits.met(run.history[-1]) else PAPER_RULE)

    if solver.program.violation(run.point.x) > HARMLESS_VIOLATION:
        solver.deadline = Deadline()
        metric = OutcomeMetric.diagonal(steps.beta * y_step.unit)
        run.point = solver.solve(QuadraticModel(run.y, run.multipliers, metric), None)
        note = "the last iterate broke a constraint, so one exact w-step followed"
        solver.ledger.fallbacks[note] += 1
    run.point = run.point._replace(exact=True, cost=solver.program.cost(run.point.x))
    run.objective = y_step.objective(run.point.cost, run.point.outcomes)
    return run
