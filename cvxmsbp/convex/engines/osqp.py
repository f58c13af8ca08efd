"""The engine that drives OSQP, a first-order solver of quadratic programs that starts warm."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import osqp

from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate, Task
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.epigraph import Epigraph
from cvxmsbp.convex.engines.penalties import common_penalty, row_loads
from cvxmsbp.convex.subproblem import FAILED, INFEASIBLE, TIME_LIMIT, UNBOUNDED, SolveError

_STATUS = osqp.SolverStatus
_CLAIMS = {
    _STATUS.OSQP_PRIMAL_INFEASIBLE: INFEASIBLE,
    _STATUS.OSQP_DUAL_INFEASIBLE: UNBOUNDED,
    _STATUS.OSQP_TIME_LIMIT_REACHED: TIME_LIMIT,
}
_ROUGHLY_SOLVED = (
    _STATUS.OSQP_SOLVED,
    _STATUS.OSQP_SOLVED_INACCURATE,
    _STATUS.OSQP_MAX_ITER_REACHED,
    _STATUS.OSQP_TIME_LIMIT_REACHED,
)
# Polishing prints even when OSQP is told to be quiet.
_QUIET = {"verbose": False, "polishing": False}
_EXACT = _QUIET | {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 5000}
# The program is scaled and known to be feasible. Nothing here depends on the clock.
_ROUGH = _QUIET | {
    "scaling": 0,
    # A warm start forgets the rows' copies. At OSQP's own over-relaxation of 1.6, what that does
    # to an equality outlasts a few iterations, and grows from one solve to the next.
    "alpha": 1.2,
    "adaptive_rho": False,
    "check_termination": 0,
    "eps_prim_inf": 1e-15,
    "eps_dual_inf": 1e-15,
}
# Bounds alone settle in a few iterations. Rows that couple variables need more, and stiffer ones.
_ITERATIONS_ON_BOUNDS = 6
_ITERATIONS_COUPLED = 20
_STIFFER_COUPLED = 3.0
# A new step size costs a factorisation, so it must differ by at least this factor.
_WORTH_A_CHANGE = 2.0
# OSQP holds its input, the KKT matrix, a permuted copy, maps and the factor.
_BYTES_AN_ENTRY = 150
# OSQP swaps the process's Ctrl-C handler during a solve, which two threads must not do at once.
_ONE_AT_A_TIME = threading.Lock()


class OSQPEngine:
    """An `Engine` for programs without cones. The user's `options` take precedence."""

    def __init__(self, assembly: Assembly, options: Mapping[str, Any] | None = None) -> None:
        self._assembly = assembly
        self._loads = row_loads(assembly)
        # OSQP has one penalty for all rows, so a loaded row is made longer instead.
        self._epigraph = Epigraph(assembly, np.sqrt(self._loads))
        self._options = dict(options or {})
        program = assembly.program
        longest = program.row_lengths[~program.equalities].max(initial=1)
        self._coupled = longest > 1 or not assembly.couples_outcomes
        self._rough_solver: Any = None
        self._rho = np.nan
        self._state = Iterate(np.empty(0), np.empty(0))

    def solve(self, task: Task, near: Iterate | None, deadline: Deadline) -> Iterate:
        """Solve to tight tolerances, on a set-up of its own."""
        left = deadline.check()
        limit = {"time_limit": left} if np.isfinite(left) else {}
        with _failures_as_errors():
            solver = self._set_up(task, _EXACT | limit)
            if near is not None and not (task.hessian.extra or task.hessian.normals):
                solver.warm_start(*self._epigraph.lift(near))
            result = _run(solver)
        if result.info.status_val != _STATUS.OSQP_SOLVED:
            claim = _CLAIMS.get(result.info.status_val, FAILED)
            raise SolveError(claim, f"OSQP says {result.info.status}")
        return self._epigraph.lower(Iterate(result.x.copy(), result.y.copy()))

    def begin(self, hessian: Hessian, starts: Iterate) -> None:
        """Set OSQP up once; later only its Hessian's values and its step size change."""
        rho = common_penalty(self._assembly, hessian, starts, self._loads)
        rho *= _STIFFER_COUPLED if self._coupled else 1.0
        # OSQP ignores an array's strides, so each start's row must be contiguous.
        self._state = Iterate(*map(np.ascontiguousarray, self._epigraph.lift(starts)))
        with _failures_as_errors():
            if self._rough_solver is None:
                iterations = _ITERATIONS_COUPLED if self._coupled else _ITERATIONS_ON_BOUNDS
                task = Task(hessian, np.zeros(self._assembly.program.width))
                settings = _ROUGH | {"max_iter": iterations, "rho": rho}
                self._rough_solver = self._set_up(task, settings)
                self._rho = rho
                return
            self._rough_solver.update(Px=self._epigraph.quadratic(hessian).data)
            changed = max(rho / self._rho, self._rho / rho) >= _WORTH_A_CHANGE
            if changed and "rho" not in self._options:
                self._rough_solver.update_settings(rho=rho)
                self._rho = rho

    def advance(self, linears: Floats, deadline: Deadline) -> Iterate:
        """Take a few OSQP iterations from each start."""
        solver = self._rough_solver
        x, duals = self._state
        with _failures_as_errors():
            for k, linear in enumerate(linears):
                deadline.check()
                solver.update(q=self._epigraph.linear(linear))
                solver.warm_start(x[k], duals[k])
                result = _run(solver)
                if result.info.status_val not in _ROUGHLY_SOLVED:
                    raise SolveError(FAILED, f"OSQP says {result.info.status}")
                x[k] = result.x
                duals[k] = result.y
        if not np.isfinite(x).all():
            raise SolveError(FAILED, "OSQP's iterates overflowed")
        return self._epigraph.lower(Iterate(x.copy(), duals))

    def _set_up(self, task: Task, settings: Mapping[str, Any]) -> Any:
        epigraph = self._epigraph
        quadratic, rows, offset, equality_count = epigraph.pose(task.hessian)
        check_memory(_BYTES_AN_ENTRY * (quadratic.nnz + rows.nnz), "OSQP")
        highest = -offset
        lowest = highest.copy()
        lowest[equality_count:] = -np.inf
        solver = osqp.OSQP(algebra="builtin")
        linear = epigraph.linear(task.linear, rows.shape[1])
        solver.setup(quadratic, linear, rows, lowest, highest, **{**settings, **self._options})
        return solver


def try_options(options: Mapping[str, Any]) -> None:
    """Raise whatever OSQP raises for these options, on an empty problem."""
    settings = {**_QUIET, **options}
    osqp.OSQP(algebra="builtin").setup(None, np.zeros(1), None, None, None, **settings)


def _run(solver: Any) -> Any:
    with _ONE_AT_A_TIME:
        result = solver.solve(raise_error=False)
    if result.info.status_val == _STATUS.OSQP_SIGINT:
        raise KeyboardInterrupt
    return result


@contextmanager
def _failures_as_errors() -> Iterator[None]:
    try:
        yield
    except (osqp.OSQPException, RuntimeError) as error:
        raise SolveError(FAILED, f"OSQP raised {type(error).__name__}: {error}") from error
