"""The w-step through ``Problem.solve``: slow, but open to any solver that CVXPY has."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp.admm.parse.compiled import convex_part
from cvxmsbp.admm.parse.split import Split
from cvxmsbp.admm.parse.values import holding
from cvxmsbp.admm.program import Values
from cvxmsbp.admm.steps.base import Model, Point, StepError, WStep
from cvxmsbp.errors import ProblemError

# First-order solvers stop far from feasible unless they are told otherwise.
_SETTINGS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},
    # Its active-set method can cycle for ever.
    "HIGHS": {"qp_iteration_limit": 20_000},
}


class PlainStep(WStep):
    """Builds and solves a CVXPY problem for every step, through CVXPY's public interface alone."""

    def __init__(self, split: Split, solver: str, options: dict[str, Any]) -> None:
        super().__init__()
        self.name, self._split = solver, split
        self._options = _SETTINGS.get(solver, {}) | options
        self._convex, stand_ins = convex_part(split)
        position = np.full(split.reader.width, -1)
        columns = np.concatenate([np.empty(0, np.intp), *(own for _, own in stand_ins)])
        position[columns] = np.arange(columns.size)
        if split.terms:
            _check_takes_quadratics(solver)
            leaves = cp.hstack([cp.vec(variable, order="F") for variable, _ in stand_ins])
            self._outcomes = cp.hstack(
                [t.matrix @ leaves[position[t.columns]] + t.offset for t in split.terms]
            )

    def exact(self, model: Model | None, near: Point | None) -> Point:
        """Solve the subproblem, and leave the user's variables as they were."""
        cost = self._convex.objective.expr
        objective = cost if model is None else cost + self._expression(model)
        problem = cp.Problem(cp.Minimize(objective), self._convex.constraints)
        with holding(self._split.problem, {}):
            try:
                problem.solve(solver=self.name, ignore_dpp=True, **self._options)
            except cp.SolverError as error:
                raise StepError(cp.SOLVER_ERROR, str(error)) from error
            if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                status = cp.SOLVER_ERROR if problem.status == cp.USER_LIMIT else problem.status
                raise StepError(status, f"{self.name} says {problem.status}")
            return Point(
                outcomes=self._outcomes.value if self._split.terms else np.empty(0),
                cost=float(cost.value),
                x=problem.solution.primal_vars,
                duals=problem.solution.dual_vars,
                exact=True,
                accurate=problem.status == cp.OPTIMAL,
            )

    def restore(self, point: Point) -> Values:
        """Return the values that CVXPY gave."""
        return point.x, point.duals

    def _expression(self, model: Model) -> cp.Expression:
        penalty, block, share = model.metric.penalty, model.metric.block, model.metric.share
        change = self._outcomes - model.centre
        # A variable for each block's mean keeps the penalty sparse.
        tied = np.flatnonzero(model.metric.counts > 1)
        weights, apart = share.copy(), change
        total = model.gradient @ change
        if tied.size:
            blocks, index = np.unique(block[tied], return_inverse=True)
            means = cp.Variable(blocks.size)
            pull = np.sqrt(1 - share[tied])
            apart = change - sp.csr_matrix((pull, (tied, index)), (block.size, blocks.size)) @ means
            total += np.bincount(index, (penalty * share)[tied]) @ cp.square(means) / 2
            weights[tied] = 1.0
        return total + cp.sum_squares(cp.multiply(np.sqrt(penalty * weights / 2), apart))


def _check_takes_quadratics(solver: str) -> None:
    try:
        cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2) - 1))).get_problem_data(solver)
    except cp.SolverError as error:
        raise ProblemError(
            f"{solver} cannot solve the quadratic w-step. Leave solver unset, or choose another."
        ) from error
