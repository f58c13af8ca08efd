"""A program with each l1 row turned into a new variable and two inequalities."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.admm.program import Program


class Epigraph:
    """The form that OSQP and Clarabel take: the rows that were constraints, then the new ones."""

    def __init__(self, program: Program) -> None:
        self._program = program
        is_priced = np.isfinite(program.upper)
        self._priced, self.kept = np.flatnonzero(is_priced), np.flatnonzero(~is_priced)
        self.prices = program.upper[self._priced]
        self.rows, self.offset = program.rows, program.offset
        if self._priced.size:
            inner, bound = program.rows[self._priced], -sp.identity(self._priced.size, format="csr")
            blocks = [[program.rows[self.kept], None], [inner, bound], [-inner, bound]]
            self.rows = sp.bmat(blocks, format="csr")
            shift = program.offset[self._priced]
            self.offset = np.concatenate([program.offset[self.kept], shift, -shift])
        self.equalities = np.append(
            program.equalities[self.kept], np.zeros(2 * self.prices.size, bool)
        )

    def lift(self, x: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """Return this form's variables and multipliers for each row of the program's."""
        if not self._priced.size:
            return x, duals
        sizes = np.abs((self._program.rows @ x.T).T + self._program.offset)[..., self._priced]
        own = duals[..., self._priced]
        parts = [duals[..., self.kept], (self.prices + own) / 2, (self.prices - own) / 2]
        return np.concatenate([x, sizes], axis=-1), np.concatenate(parts, axis=-1)

    def lower(self, x: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """Return the program's variables and multipliers for each row of this form's."""
        if not self._priced.size:
            return x, duals
        own = np.empty((*duals.shape[:-1], self._program.offset.size))
        own[..., self.kept] = duals[..., : self.kept.size]
        above, below = np.split(duals[..., self.kept.size :], 2, axis=-1)
        own[..., self._priced] = np.clip(above - below, -self.prices, self.prices)
        return x[..., : self._program.linear.size], own
