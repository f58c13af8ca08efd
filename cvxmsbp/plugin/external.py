"""The engine that drives any other solver that CVXPY has. It is slow, and open to them all."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate, Task
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.epigraph import Epigraph
from cvxmsbp.convex.program import Cone
from cvxmsbp.convex.subproblem import FAILED, INFEASIBLE, UNBOUNDED, SolveError

# First-order solvers stop far from feasible unless they are told otherwise, and the active-set
# method of HiGHS can cycle for ever.
_SETTINGS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "HIGHS": {"qp_iteration_limit": 20_000},
}
_TIME_LIMITS = {"SCS": "time_limit_secs", "HIGHS": "time_limit", "GUROBI": "TimeLimit"}
_Posed = tuple[cp.Problem, cp.Variable, list[cp.Constraint]]


class ExternalEngine:
    """An `Engine` that poses each task as a CVXPY problem. The user's `options` take precedence."""

    def __init__(self, assembly: Assembly, solver: str, options: Mapping[str, Any]) -> None:
        self._epigraph = Epigraph(assembly)
        self._solver = solver
        self._options = {**_SETTINGS.get(solver, {}), **options}

    def solve(self, task: Task, near: Iterate | None, deadline: Deadline) -> Iterate:
        """Solve to the solver's own accuracy."""
        return self._run(self._pose(task.hessian), task.linear, deadline)

    def begin(self, hessian: Hessian, starts: Iterate) -> None:
        """Pose the problem once, with its linear term as a Parameter."""
        self._posed = self._pose(hessian)

    def advance(self, linears: Floats, deadline: Deadline) -> Iterate:
        """Solve for each start."""
        found = [self._run(self._posed, linear, deadline) for linear in linears]
        return Iterate(*map(np.array, zip(*found, strict=True)))

    def check_fit(self, hessian: Hessian) -> None:
        """Raise CVXPY's `SolverError` if the solver cannot take tasks of this kind."""
        self._pose(hessian)[0].get_problem_data(self._solver)

    def _pose(self, hessian: Hessian) -> _Posed:
        """Return the problem, its variable, and the constraints whose duals are the rows'."""
        epigraph = self._epigraph
        upper, columns, offset, equalities = epigraph.pose(hessian)
        rows = columns.tocsr()
        x = cp.Variable(rows.shape[1])
        cost = cp.Parameter(x.size) @ x
        if upper.count_nonzero():
            cost += cp.quad_form(x, cp.psd_wrap((upper + sp.triu(upper, 1).T).tocsc())) / 2

        def values(begin: int, end: int) -> cp.Expression:
            return rows[begin:end] @ x + offset[begin:end]

        flat = equalities + epigraph.inequality_count
        linked = [values(0, equalities) == 0] if equalities else []
        if flat > equalities:
            linked.append(values(equalities, flat) <= 0)
        # SCS refuses a problem without constraints.
        memberships = [] if rows.shape[0] else [cp.Variable() == 0]
        if epigraph.cones:
            slack = cp.Variable(rows.shape[0] - flat)
            linked.append(values(flat, rows.shape[0]) + slack == 0)
            ends = np.cumsum([cone.size for cone in epigraph.cones])
            for cone, end in zip(epigraph.cones, ends, strict=True):
                memberships.append(_membership(cone, slack[end - cone.size : end]))
        return cp.Problem(cp.Minimize(cost), linked + memberships), x, linked

    def _run(self, posed: _Posed, linear: Floats, deadline: Deadline) -> Iterate:
        problem, x, linked = posed
        problem.parameters()[0].value = self._epigraph.linear(linear, x.size)
        left = deadline.check()
        timed = self._solver in _TIME_LIMITS and np.isfinite(left)
        limit = {_TIME_LIMITS[self._solver]: left} if timed else {}
        status = solve_quietly(problem, self._solver, {**limit, **self._options})
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            deadline.check()
            claim = {cp.INFEASIBLE: INFEASIBLE, cp.UNBOUNDED: UNBOUNDED}.get(status, FAILED)
            raise SolveError(claim, f"{self._solver} says {status}")
        duals = np.concatenate([np.empty(0), *(np.ravel(rule.dual_value) for rule in linked)])
        return self._epigraph.lower(Iterate(x.value, duals))


def try_options(solver: str, options: Mapping[str, Any]) -> None:
    """Raise whatever the solver raises for these options, on a trivial problem."""
    x = cp.Variable()
    solve_quietly(cp.Problem(cp.Minimize(x), [x >= 0]), solver, options)


def solve_quietly(problem: cp.Problem, solver: str, options: Mapping[str, Any]) -> str:
    """Solve as ``problem.solve`` does, and return the status, with no warning of inaccuracy.

    Filtering that warning would change the filters of every thread. A failure is `SOLVER_ERROR`.
    """
    settings = dict(options)
    verbose = settings.pop("verbose", False)
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
        raw = chain.solve_via_data(problem, data, True, verbose, settings)
    except cp.SolverError:
        return cp.SOLVER_ERROR
    solution = chain.invert(raw, inverse)
    # CVXPY passes on a status that it does not know, as some of HiGHS, and cannot unpack it.
    if solution.status not in (*cp.settings.SOLUTION_PRESENT, *cp.settings.INF_OR_UNB):
        return cp.SOLVER_ERROR
    problem.unpack(solution)
    return solution.status


def _membership(cone: Cone, s: cp.Expression) -> cp.Constraint:
    """Return the constraint that `s` lies in `cone`."""
    match cone.kind:
        case "second-order":
            return cp.SOC(s[0], s[1:])
        case "exponential":
            return cp.ExpCone(s[0], s[1], s[2])
        case "power":
            return cp.PowCone3D(s[0], s[1], s[2], cone.parameter[0])
        case "general power":
            return cp.PowConeND(s[:-1], s[-1], np.array(cone.parameter))
    # A matrix is stored as its triangle, with the entries off the diagonal times sqrt(2).
    i, j = np.tril_indices(cone.parameter)
    place = np.empty((cone.parameter,) * 2, np.intp)
    place[i, j] = place[j, i] = np.arange(i.size)
    matrix = cp.reshape(s[place.ravel()], place.shape, order="F")
    return cp.PSD(cp.multiply(np.where(np.eye(cone.parameter), 1.0, 0.5**0.5), matrix))
