"""The engine that drives Clarabel, an interior-point solver that takes every cone."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import NO_HESSIAN, Assembly, Hessian, Iterate, Task
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.epigraph import Epigraph, Posed
from cvxmsbp.convex.program import Cone
from cvxmsbp.convex.subproblem import FAILED, INFEASIBLE, TIME_LIMIT, UNBOUNDED, SolveError

_CLAIMS = {
    "PrimalInfeasible": INFEASIBLE,
    "AlmostPrimalInfeasible": INFEASIBLE,
    "DualInfeasible": UNBOUNDED,
    "AlmostDualInfeasible": UNBOUNDED,
    "MaxTime": TIME_LIMIT,
}
# With the reduced tolerances set so, "AlmostSolved" means Clarabel's usual accuracy.
_TIGHT = {
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "tol_feas": 1e-10,
    "reduced_tol_gap_abs": 1e-8,
    "reduced_tol_gap_rel": 1e-8,
    "reduced_tol_feas": 1e-8,
}
# Shorter steps get past most stalls on exponential and power cones. Clarabel's own scaling would
# undo ours on a far bound.
_CAUTIOUS = _TIGHT | {"max_step_fraction": 0.9, "equilibrate_enable": False}
# What this lets through is still checked, like any answer.
_LAST_RESORT = {
    "max_step_fraction": 0.8,
    "tol_gap_abs": 1e-7,
    "tol_gap_rel": 1e-7,
    "tol_feas": 1e-7,
}
_LOOSE = {"tol_gap_abs": 1e-5, "tol_gap_rel": 1e-5, "tol_feas": 1e-5, "tol_ktratio": 1e-4}
# Clarabel holds its input, a scaled copy, the KKT matrix, a permuted copy, maps and the factor.
_BYTES_AN_ENTRY = 250


class ClarabelEngine:
    """An `Engine`. The user's `options` take precedence over its own settings."""

    def __init__(self, assembly: Assembly, options: Mapping[str, Any] | None = None) -> None:
        self._epigraph = Epigraph(assembly)
        self._options = dict(options or {})
        self._cones = [
            clarabel.NonnegativeConeT(self._epigraph.inequality_count),
            *map(_clarabel_cone, self._epigraph.cones),
        ]
        self._hessian = NO_HESSIAN
        self._rough_solver: Any = None

    def solve(self, task: Task, near: Iterate | None, deadline: Deadline) -> Iterate:
        """Solve tightly; after a failure, with shorter steps and at last more loosely."""
        for settings in (_TIGHT, _CAUTIOUS):
            try:
                return self._run(self._solver(task, settings, deadline))
            except SolveError as error:
                if error.claim != FAILED:
                    raise
        return self._run(self._solver(task, _LAST_RESORT, deadline))

    def begin(self, hessian: Hessian, starts: Iterate) -> None:
        """Keep the Hessian. An interior-point method has no use for the starts."""
        self._hessian = hessian
        self._rough_solver = None

    def advance(self, linears: Floats, deadline: Deadline) -> Iterate:
        """Solve loosely, on one set-up for all the starts."""
        found = []
        for linear in linears:
            task = Task(self._hessian, linear)
            if self._rough_solver is not None and self._rough_solver.is_data_update_allowed():
                deadline.check()
                self._rough_solver.update(q=self._epigraph.linear(linear))
            else:
                self._rough_solver = self._solver(task, _LOOSE, deadline)
            try:
                found.append(self._run(self._rough_solver))
            except SolveError:
                found.append(self.solve(task, None, deadline))
        return Iterate(*map(np.array, zip(*found, strict=True)))

    def certificate(self, deadline: Deadline) -> Floats | None:
        """Return the multipliers by which Clarabel shows that no x is feasible, if it does."""
        epigraph = self._epigraph
        nothing = sp.csc_matrix((epigraph.width, epigraph.width))
        data = nothing, np.zeros(epigraph.width), *self._constraints(epigraph.pose(NO_HESSIAN))
        limit = {"time_limit": deadline.check(), "tol_infeas_abs": 1e-11, "tol_infeas_rel": 1e-11}
        solution = clarabel.DefaultSolver(*data, _settings(limit)).solve()
        if _CLAIMS.get(str(solution.status)) != INFEASIBLE:
            return None
        return epigraph.lower(Iterate(np.zeros(epigraph.width), np.array(solution.z))).duals

    def _solver(self, task: Task, settings: Mapping[str, Any], deadline: Deadline) -> Any:
        epigraph = self._epigraph
        posed = epigraph.pose(task.hessian)
        blocks = sum(cone.size**2 / 2 for cone in epigraph.cones if cone.kind == "semidefinite")
        check_memory(_BYTES_AN_ENTRY * (posed.quadratic.nnz + posed.rows.nnz + blocks), "Clarabel")
        chosen = {**settings, "time_limit": deadline.check(), **self._options}
        linear = epigraph.linear(task.linear, posed.rows.shape[1])
        return clarabel.DefaultSolver(
            posed.quadratic, linear, *self._constraints(posed), _settings(chosen)
        )

    def _constraints(self, posed: Posed) -> tuple[sp.csc_matrix, Floats, list[Any]]:
        return posed.rows, -posed.offset, [clarabel.ZeroConeT(posed.equality_count), *self._cones]

    def _run(self, solver: Any) -> Iterate:
        try:
            solution = solver.solve()
        except BaseException as error:
            # A panic in Rust arrives as a BaseException of a class that cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            raise SolveError(FAILED, f"Clarabel broke down: {error}") from error
        status = str(solution.status)
        if status not in ("Solved", "AlmostSolved"):
            raise SolveError(_CLAIMS.get(status, FAILED), f"Clarabel says {status}")
        return self._epigraph.lower(Iterate(np.array(solution.x), np.array(solution.z)))


def try_options(options: Mapping[str, Any]) -> None:
    """Raise whatever Clarabel raises for these options, on an empty problem."""
    empty = sp.csc_matrix((1, 1)), np.zeros(1), sp.csc_matrix((0, 1)), np.zeros(0)
    clarabel.DefaultSolver(*empty, [], _settings(options))


def _settings(chosen: Mapping[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **chosen}.items():
        setattr(settings, name, value)
    return settings


def _clarabel_cone(cone: Cone) -> Any:
    match cone.kind:
        case "second-order":
            return clarabel.SecondOrderConeT(cone.size)
        case "semidefinite":
            return clarabel.PSDTriangleConeT(cone.parameter)
        case "exponential":
            return clarabel.ExponentialConeT()
        case "power":
            return clarabel.PowerConeT(cone.parameter[0])
    return clarabel.GenPowerConeT(list(cone.parameter), 1)
