"""The w-step by OSQP: set up once, warm-started, and stopped after a few iterations."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import osqp

from cvxmsbp._types import Floats
from cvxmsbp.admm.outcomes import Hessian
from cvxmsbp.admm.program import Scaled
from cvxmsbp.admm.steps.base import Point, StepError
from cvxmsbp.admm.steps.conic import ClarabelStep
from cvxmsbp.admm.steps.polyhedral import PolyhedralStep
from cvxmsbp.errors import InputError

# The program is scaled and known to be feasible. Nothing here depends on the clock.
_SETTINGS = {
    "verbose": False,
    "polishing": False,
    "scaling": 0,
    "adaptive_rho": False,
    "check_termination": 0,
    "eps_prim_inf": 1e-15,
    "eps_dual_inf": 1e-15,
}
# OSQP swaps the process's Ctrl-C handler during a solve, which two threads must not do at once.
_ONE_AT_A_TIME = threading.Lock()


class OSQPStep(PolyhedralStep):
    """Drives OSQP on the compiled arrays."""

    name = "OSQP"

    def __init__(self, scaled: Scaled, options: dict[str, Any], may_fall_back: bool) -> None:
        super().__init__(scaled)
        # Bounds alone settle in a few iterations. Rows that couple variables take longer.
        coupled = np.diff(self.program.rows.indptr)[~self.program.equalities].max(initial=1) > 1
        slow = coupled or not scaled.outcomes.cliques
        self._osqp_settings = _SETTINGS | {"max_iter": 20 if slow else 6} | options
        self._rho_factor = 3.0 if slow else 1.0
        self._may_fall_back = may_fall_back
        self._osqp: Any = None
        self._penalty: Floats | None = None
        if options:
            _check_settings(self._osqp_settings)

    def rough(self, targets: Floats, penalty: Floats, near: Sequence[Point]) -> list[Point]:
        """Take a few OSQP iterations toward each target, or hand over to Clarabel for good."""
        if self.name == "OSQP":
            try:
                return self._iterate(targets, penalty, near)
            except (osqp.OSQPException, ArithmeticError, RuntimeError, ValueError) as error:
                reason = f"OSQP failed ({type(error).__name__}: {error})"
                if not self._may_fall_back:
                    raise StepError(cp.SOLVER_ERROR, reason) from error
                self.name = ClarabelStep.name
                self.fallbacks.append(f"{reason}, so Clarabel took its place")
        return super().rough(targets, penalty, near)

    def _iterate(self, targets: Floats, penalty: Floats, near: Sequence[Point]) -> list[Point]:
        if self._penalty is None or not np.array_equal(penalty, self._penalty):
            hessian = self.admm_hessian(penalty)
            x, duals = np.array([p.x for p in near]), np.array([p.duals for p in near])
            self._set_penalty(hessian, self._rho_factor * self.row_penalty(x, duals, hessian))
            self._penalty = penalty
        states = [p.split or self.epigraph.lift(p.x, p.duals) for p in near]
        for run, linear in enumerate(self.admm_linears(targets, penalty)):
            self._osqp.update(q=self._full_linear(linear, 0))
            self._osqp.warm_start(*states[run])
            with _ONE_AT_A_TIME:
                result = self._osqp.solve(raise_error=False)
            if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
                raise KeyboardInterrupt
            if result.info.status_val not in _USABLE or not np.isfinite(result.x).all():
                raise ArithmeticError(result.info.status)
            states[run] = result.x.copy(), result.y.copy()
        x, duals = map(np.array, zip(*states, strict=True))
        return self.points(*self.epigraph.lower(x, duals), states)

    def _set_penalty(self, hessian: Hessian, rho: float) -> None:
        epigraph, width = self.epigraph, self.program.linear.size
        quadratic = Hessian.join([self.upper_quadratic, hessian]).upper(width, epigraph.prices.size)
        if self._osqp is None:
            self._osqp = osqp.OSQP(algebra="builtin")
            self._osqp.setup(
                quadratic,
                np.zeros(quadratic.shape[0]),
                epigraph.rows.tocsc(),
                np.where(epigraph.equalities, -epigraph.offset, -np.inf),
                -epigraph.offset,
                **{"rho": rho} | self._osqp_settings,
            )
            self._rho = rho
            return
        self._osqp.update(Px=quadratic.data)
        if not 0.5 < rho / self._rho < 2:
            self._osqp.update_settings(rho=rho)
            self._rho = rho


_USABLE = {
    osqp.SolverStatus.OSQP_SOLVED,
    osqp.SolverStatus.OSQP_SOLVED_INACCURATE,
    osqp.SolverStatus.OSQP_MAX_ITER_REACHED,
    osqp.SolverStatus.OSQP_TIME_LIMIT_REACHED,
}


def _check_settings(settings: dict[str, Any]) -> None:
    """Try the settings on an empty problem, so that a mistake is not taken for a failure."""
    try:
        osqp.OSQP(algebra="builtin").setup(None, np.zeros(1), None, None, None, **settings)
    except (osqp.OSQPException, TypeError, ValueError) as error:
        raise InputError(
            f"OSQP does not take these solver_options ({error}). See its list of settings."
        ) from error
