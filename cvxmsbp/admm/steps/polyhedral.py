"""What the OSQP and Cholesky steps share: compiled exact solves, and a row penalty."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.outcomes import Hessian
from cvxmsbp.admm.steps.base import Model, Point
from cvxmsbp.admm.steps.conic import ClarabelStep
from cvxmsbp.admm.steps.envelope import Envelope


class PolyhedralStep(ClarabelStep):
    """A step for a program without cones."""

    @cached_property
    def envelope(self) -> Envelope:
        """The order of the unknowns in the program's linear systems."""
        return Envelope(self.scaled)

    def exact(self, model: Model | None, near: Point | None) -> Point:
        """Solve by the active-set method, from `near` or else from an interior point.

        Clarabel takes what those cannot, which includes proving a program infeasible or unbounded.
        """
        near = None if near is None or near.x is None else near
        point = self._solve_banded(model, near) if self._is_banded else None
        return point or super().exact(model, near)

    def row_penalty(self, x: Floats, duals: Floats, hessian: Hessian) -> Any:
        """Return a penalty for the l1 and inequality rows: their multipliers over their values.

        It is kept in reach of the curvature that dense outcomes put on the same variables.
        """
        free = ~self.program.equalities
        force, size = (
            np.linalg.norm(duals[:, free]),
            np.linalg.norm((self.program.rows @ x.T)[free]),
        )
        least = 0.01
        if self.scaled.outcomes.cliques:
            least = 0.4 * hessian.values[hessian.rows == hessian.columns].sum() / x.shape[1]
        return float(np.clip(max(force / max(float(size), 1e-3), least), 1e-3, 1e3))

    @cached_property
    def _is_banded(self) -> bool:
        """Whether the envelope is narrow enough to beat a general sparse factorisation."""
        dense = sum(columns.size**2 for columns in self.scaled.outcomes.cliques)
        nonzeros = self.program.quadratic.nnz + self.program.rows.nnz + dense
        return self.envelope.entries <= max(20 * nonzeros, 200_000)

    def _solve_banded(self, model: Model | None, near: Point | None) -> Point | None:
        from cvxmsbp.admm.steps.row_kernels import active_set, interior_point

        envelope, (hessian, linear) = self.envelope, self.objective(model)
        matrix, start = envelope.matrix(hessian)
        size = start.size - 1
        system = matrix, start, envelope.rows, envelope.spread(linear, size)

        def guess(point: Point | None) -> tuple[Floats, Floats]:
            if point is None:
                return np.zeros(size), np.zeros(self.program.offset.size)
            return envelope.spread(point.x, size), point.duals.copy()

        x, duals = guess(near)
        if near and active_set(*system, x, duals):
            return self.point(x[envelope.slot], duals, accurate=True)
        for origin in [near, None] if near else [None]:
            x, duals = guess(origin)
            if interior_point(*system, x, duals, origin is not None):
                inside = x[envelope.slot], duals.copy()
                # A degenerate solution has no clear active set, and the interior point will do.
                exact = active_set(*system, x, duals)
                return self.point(*((x[envelope.slot], duals) if exact else inside), accurate=True)
        return None
