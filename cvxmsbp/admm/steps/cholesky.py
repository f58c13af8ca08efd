"""The fully split w-step of the paper's Algorithm 1, on a cached factor."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.outcomes import Hessian
from cvxmsbp.admm.program import Scaled
from cvxmsbp.admm.sizes import check_size
from cvxmsbp.admm.steps.base import Point, StepError
from cvxmsbp.admm.steps.polyhedral import PolyhedralStep

_DAMPING = 1e-6


class CholeskyStep(PolyhedralStep):
    """Soft-thresholds the l1 rows, projects the inequalities, and solves one linear system.

    The equalities stay inside that system. The factor is kept until the penalty changes.
    """

    name = "CHOLESKY"
    _is_banded = True

    def __init__(self, scaled: Scaled) -> None:
        super().__init__(scaled)
        check_size("entries in its Cholesky factor", self.envelope.entries)
        self._penalty: Floats | None = None
        self.inner_iterations, self.relaxation = 6, 1.6

    def rough(self, targets: Floats, penalty: Floats, near: Sequence[Point]) -> list[Point]:
        """Take a few sweeps toward each target."""
        from cvxmsbp.admm.steps.row_kernels import penalised_factor, sweep

        envelope = self.envelope
        linears = self.admm_linears(targets, penalty)
        x, duals = np.array([p.x for p in near]), np.array([p.duals for p in near])
        if self._penalty is None or not np.array_equal(penalty, self._penalty):
            hessian = self.admm_hessian(penalty)
            self._penalty, self._row_penalties = penalty, self._stiffened(x, duals, hessian)
            matrix, self._start = envelope.matrix(hessian)
            self._factor, succeeded = penalised_factor(
                matrix, self._start, envelope.rows, self._row_penalties, _DAMPING
            )
            if not succeeded:
                raise StepError(cp.SOLVER_ERROR, "the Cholesky factorisation broke down")
        split = np.array([self._values(p) if p.split is None else p.split for p in near])
        x, linears = envelope.spread(x, envelope.size), envelope.spread(linears, envelope.size)
        system = self._factor, self._start, envelope.rows, self._row_penalties, _DAMPING
        sweep(*system, linears, x, duals, split, self.inner_iterations, self.relaxation)
        return self.points(x[:, envelope.slot], duals, split)

    def _values(self, point: Point) -> Floats:
        return np.where(
            self.program.equalities, 0, self.program.rows @ point.x + self.program.offset
        )

    def _stiffened(self, x: Floats, duals: Floats, hessian: Hessian) -> Floats:
        """Return each row's penalty; that of a long equality is as good as infinite."""
        stiffer = np.where(self.envelope.rows.own_slot >= 0, 1e10, 1e3)
        return self.row_penalty(x, duals, hessian) * np.where(self.program.equalities, stiffer, 1.0)
