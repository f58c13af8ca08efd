"""Affine functions of a problem's leaves, in a layout that is cheap to slice and to add."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.maps import AffineMap, is_best_dense
from cvxmsbp.errors import ProblemError

# Limits far above real use, which are checked before memory is taken.
_LIMITS = {"variable entries": 1_000_000, "coefficients in one expression": 100_000_000}
# A coefficient is held with its indices, in a few copies, until the program is built.
_BYTES_AN_ENTRY = 80
# A form is *thin* with up to this many coefficients a row. A product then seldom repeats one.
_THIN = 2


def check_size(count: int, what: str = "coefficients in one expression") -> None:
    """Refuse a problem that has too many of `what`, or too many for the memory that is free."""
    if count > _LIMITS[what]:
        raise ProblemError(
            f"The problem has {count:,} {what}, and the limit is {_LIMITS[what]:,}. Use fewer "
            "assets, periods or scenarios."
        )
    check_memory(_BYTES_AN_ENTRY * count, f"Reading {count:,} {what}")


class Form(NamedTuple):
    """An affine function, row by row. Within a row, repeated columns add up."""

    lengths: Indices
    """The number of coefficients in each row."""
    columns: Indices
    values: Floats
    offset: Floats

    @property
    def size(self) -> int:
        """The number of entries of the result."""
        return self.offset.size

    @property
    def owners(self) -> Indices:
        """The row of each coefficient."""
        return np.repeat(np.arange(self.size), self.lengths)

    def apply(self, x: Floats) -> Floats:
        """Return the result at `x`."""
        return np.bincount(self.owners, self.values * x[self.columns], self.size) + self.offset

    def times(self, factor: float | Floats) -> Form:
        """Multiply by a number, or entry by entry."""
        spread = np.repeat(factor, self.lengths) if np.ndim(factor) else factor
        return Form(self.lengths, self.columns, self.values * spread, self.offset * factor)

    def take(self, entries: Indices) -> Form:
        """Pick entries, in any order and with repeats."""
        lengths = self.lengths[entries]
        count = int(lengths.sum())
        check_size(count)
        shift = self.lengths.cumsum()[entries] - lengths.cumsum()
        picked = np.arange(count) + np.repeat(shift, lengths)
        return Form(lengths, self.columns[picked], self.values[picked], self.offset[entries])

    def add_into(self, targets: Indices, size: int) -> Form:
        """Add entry i into entry ``targets[i]`` of a result with `size` entries."""
        in_order = size == 1 or (targets[1:] >= targets[:-1]).all()
        source = self if in_order else self.take(targets.argsort(kind="stable"))
        lengths = np.bincount(targets, self.lengths, size).astype(np.intp)
        offset = np.bincount(targets, self.offset, size).astype(float, copy=False)
        return Form(lengths, source.columns, source.values, offset)

    def then(self, matrix: Floats | sp.csr_matrix) -> Form:
        """Multiply by `matrix` from the left."""
        height = matrix.shape[0]
        if self.columns.size > _THIN * self.size:
            outer = sp.csr_matrix(matrix)
            width = int(self.columns.max()) + 1
            check_size(min(int(self.lengths[outer.indices].sum()), height * width))
            return form_of(outer @ self.matrix(width), outer @ self.offset)
        if sp.issparse(matrix):
            sparse: Any = matrix
            rows = np.repeat(np.arange(height), np.diff(sparse.indptr))
            return self.take(sparse.indices).times(sparse.data).add_into(rows, height)
        check_size(height * self.columns.size)
        values = (matrix.take(self.owners, axis=1) * self.values).ravel()
        lengths = np.full(height, self.columns.size)
        return Form(lengths, np.tile(self.columns, height), values, matrix @ self.offset)

    def renumbered(self, place: Indices) -> Form:
        """Move column j to ``place[j]``."""
        return self._replace(columns=place[self.columns])

    def matrix(self, width: int) -> sp.csr_matrix:
        """Return the linear part, shape (size, width), without repeats or zeros."""
        start = np.concatenate([[0], self.lengths.cumsum()])
        matrix = sp.csr_matrix((self.values, self.columns, start), (self.size, width), copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def as_map(self) -> AffineMap:
        """Return the same function of only those columns that it uses."""
        used = np.bincount(self.columns) > 0
        local = self.renumbered(used.cumsum() - 1)
        shape = self.size, int(used.sum())
        if not is_best_dense(shape, int(np.count_nonzero(self.values))):
            return AffineMap(np.flatnonzero(used), local.matrix(shape[1]), self.offset)
        at = local.columns + np.repeat(np.arange(self.size) * shape[1], self.lengths)
        dense = np.bincount(at, self.values, shape[0] * shape[1]).astype(float, copy=False)
        return AffineMap(np.flatnonzero(used), dense.reshape(shape), self.offset)


def form_of(matrix: sp.csr_matrix, offset: Floats) -> Form:
    """Return the form of a sparse matrix and an offset."""
    lengths = np.diff(matrix.indptr).astype(np.intp)
    return Form(lengths, matrix.indices.astype(np.intp), matrix.data, offset)


def constant_form(offset: Floats) -> Form:
    """Return the form that always gives `offset`."""
    return Form(np.zeros(offset.size, np.intp), np.empty(0, np.intp), np.empty(0), offset)


def selection(columns: Indices) -> Form:
    """Return the form that gives the entries at `columns`, and zero where that is -1."""
    present = columns >= 0
    kept = columns[present]
    return Form(present.astype(np.intp), kept, np.ones(kept.size), np.zeros(columns.size))


def stack(forms: Sequence[Form]) -> Form:
    """Put the results of several forms end to end."""
    if len(forms) == 1:
        return forms[0]
    return Form(*map(np.concatenate, zip(constant_form(np.empty(0)), *forms, strict=True)))


def add(forms: Sequence[Form]) -> Form:
    """Add forms of one size, entry by entry."""
    varying = [form for form in forms if form.columns.size] or [forms[0]]
    size = forms[0].size
    total = varying[0]
    if len(varying) > 1:
        total = stack(varying).add_into(np.tile(np.arange(size), len(varying)), size)
    return total._replace(offset=np.sum([form.offset for form in forms], axis=0))
