"""An assembly in the form that other people's solvers take.

They know no priced rows, so each term c |t| becomes a new variable s that costs c, with the
inequalities t - s <= 0 and -t - s <= 0. The rows are ordered as Clarabel wants them: equalities,
inequalities, cones. The variables are the assembly's, then the s, then a Hessian's extra ones.
Each normal n of a Hessian adds a last variable e, which costs e^2 / 2, and a first row n'x - e = 0.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate


class Posed(NamedTuple):
    """Minimise ``x'Px / 2 + q'x`` where ``-(rows @ x + offset)`` lies in a product of cones."""

    quadratic: sp.csc_matrix
    """The upper triangle of P."""
    rows: sp.csc_matrix
    offset: Floats
    equality_count: int


class Epigraph:
    """Poses an assembly's tasks, and translates their solutions.

    Each of the program's rows may be multiplied by its entry of `lengths`.
    """

    def __init__(self, assembly: Assembly, lengths: Floats | None = None) -> None:
        self._base = assembly.base
        self._program = program = assembly.program
        self._priced = np.flatnonzero(program.priced)
        self._prices = program.upper[self._priced]
        count = self._priced.size

        equalities = np.flatnonzero(program.equalities)
        inequalities = np.flatnonzero(program.inequalities)
        conic = np.arange(program.flat_rows, program.offset.size)
        self._equality_count = equalities.size
        self.inequality_count = inequalities.size + 2 * count
        self.cones = program.cones
        self.width = program.width + count

        # Row k here is `_signs[k]` times row `_source[k]` of the program.
        self._source = np.concatenate([equalities, inequalities, self._priced, self._priced, conic])
        first = equalities.size + inequalities.size
        self._above = slice(first, first + count)
        self._below = slice(first + count, first + 2 * count)
        self._lengths = np.ones(self._source.size) if lengths is None else lengths[self._source]
        self._signs = np.ones(self._source.size)
        self._signs[self._below] = -1.0
        self._offset = self._lengths * self._signs * program.offset[self._source]

        picked = program.rows[self._source].tocoo()
        new_rows = np.arange(first, first + 2 * count)
        new_columns = program.width + np.tile(np.arange(count), 2)
        values = np.concatenate([picked.data * self._signs[picked.row], -np.ones(2 * count)])
        at = np.concatenate([picked.row, new_rows]), np.concatenate([picked.col, new_columns])
        values *= self._lengths[at[0]]
        self._rows = sp.csc_matrix((values, at), shape=(self._source.size, self.width))

    def pose(self, hessian: Hessian) -> Posed:
        """Return the program with `hessian` added."""
        quadratic = self.quadratic(hessian)
        own = self._rows
        start = np.append(own.indptr, np.full(hessian.extra, own.nnz, own.indptr.dtype))
        rows = sp.csc_matrix((own.data, own.indices, start), (own.shape[0], start.size - 1))
        count = len(hessian.normals)
        if count:
            normals = np.zeros((count, rows.shape[1]))
            normals[:, : self._program.width] = hessian.normals
            identity = sp.identity(count)
            rows = sp.bmat([[sp.csc_matrix(normals), -identity], [rows, None]], format="csc")
            quadratic = sp.block_diag([quadratic, identity], format="csc")
        offset = np.concatenate([np.zeros(count), self._offset])
        return Posed(quadratic, rows, offset, count + self._equality_count)

    def quadratic(self, hessian: Hessian) -> sp.csc_matrix:
        """Return the upper triangle of the program's curvature plus `hessian`'s triplets."""
        total = Hessian.join([self._base, hessian])
        low = np.minimum(total.rows, total.columns)
        high = np.maximum(total.rows, total.columns)
        if total.extra:
            low = low + self._priced.size * (low >= self._program.width)
            high = high + self._priced.size * (high >= self._program.width)
        return sp.csc_matrix((total.values, (low, high)), shape=(self.width + total.extra,) * 2)

    def linear(self, linear: Floats, width: int = 0) -> Floats:
        """Return the linear term, for `width` variables if a Hessian has added some."""
        extra = max(width - self.width, 0)
        return np.concatenate([linear, self._prices, np.zeros(extra)])

    def lift(self, iterate: Iterate) -> Iterate:
        """Return this form's variables and multipliers, for each row of the assembly's."""
        duals = iterate.duals[..., self._source] * self._signs
        if not self._priced.size:
            return Iterate(iterate.x, duals / self._lengths)
        for side in (self._above, self._below):
            duals[..., side] = (self._prices + duals[..., side]) / 2
        sizes = np.abs(self._program.row_values(iterate.x)[..., self._priced])
        return Iterate(np.concatenate([iterate.x, sizes], axis=-1), duals / self._lengths)

    def lower(self, iterate: Iterate) -> Iterate:
        """Return the assembly's variables and multipliers, the latter within their slopes."""
        program = self._program
        duals = np.empty((*iterate.duals.shape[:-1], program.offset.size))
        own = iterate.duals[..., iterate.duals.shape[-1] - self._source.size :] * self._lengths
        duals[..., self._source] = own
        duals[..., self._priced] = own[..., self._above] - own[..., self._below]
        return Iterate(iterate.x[..., : program.width], duals.clip(program.lower, program.upper))
