"""The w-step through ``Problem.solve``: slow, but open to any solver that CVXPY has."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.parse.affine import flat
from cvxmsbp.admm.parse.compiled import convex_part
from cvxmsbp.admm.parse.split import Split
from cvxmsbp.admm.program import Values
from cvxmsbp.admm.steps.base import Model, Point, StepError, WStep

# First-order solvers stop far from feasible unless they are told otherwise.
_TIGHTER: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},
}


class PlainStep(WStep):
    """Builds and solves a CVXPY problem for every step, through CVXPY's public interface alone."""

    def __init__(self, split: Split, solver: str, options: dict[str, Any]) -> None:
        super().__init__()
        self.name, self._split = solver, split
        self._options = _TIGHTER.get(solver, {}) | options
        self._convex, self._stand_ins = convex_part(split)
        self._position = np.full(split.reader.width, -1)
        columns = np.concatenate([np.empty(0, np.intp), *(own for _, own in self._stand_ins)])
        self._position[columns] = np.arange(columns.size)
        if split.terms:
            leaves = cp.hstack([cp.vec(variable, order="F") for variable, _ in self._stand_ins])
            self._outcomes = cp.hstack(
                [t.matrix @ leaves[self._position[t.columns]] + t.offset for t in split.terms]
            )

    def exact(self, model: Model | None, near: Point | None) -> Point:
        """Solve the subproblem, and leave the user's variables as they were."""
        cost = self._convex.objective.expr
        objective = cost if model is None else cost + self._expression(model)
        problem = cp.Problem(cp.Minimize(objective), self._convex.constraints)
        with _values_kept(self._split.problem):
            try:
                problem.solve(solver=self.name, ignore_dpp=True, **self._options)
            except cp.SolverError as error:
                raise StepError(cp.SOLVER_ERROR, str(error)) from error
            if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                status = cp.SOLVER_ERROR if problem.status == cp.USER_LIMIT else problem.status
                raise StepError(status, f"{self.name} says {problem.status}")
            leaves = [np.empty(0), *(flat(v.value, v.shape) for v, _ in self._stand_ins)]
            return Point(
                outcomes=self._outcomes.value if self._split.terms else np.empty(0),
                cost=float(cost.value),
                x=np.concatenate(leaves),
                duals=(problem.solution.primal_vars, problem.solution.dual_vars),
                exact=True,
                accurate=problem.status == cp.OPTIMAL,
            )

    def leaves(self, point: Point, columns: Indices) -> Floats:
        """Return the leaves' entries."""
        return point.x[self._position[columns]]

    def restore(self, point: Point) -> Values:
        """Return the values that CVXPY gave."""
        return point.duals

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


@contextmanager
def _values_kept(problem: cp.Problem) -> Iterator[None]:
    variables = problem.variables() + [d for c in problem.constraints for d in c.dual_variables]
    values = [variable.value for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable.save_value(value)
