"""Read the coefficients of CVXPY expressions, as affine functions of their leaves.

A leaf is a variable, or any atom that is not affine. Entries are in CVXPY's column-major order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.sizes import check_size

# Atoms that only move or repeat entries. Running one on entry numbers shows where they go.
_REARRANGING = {
    "index", "special_index", "reshape", "transpose", "Promote", "broadcast_to",
    "Hstack", "Vstack", "Concatenate",
}  # fmt: skip


class Form(NamedTuple):
    """An affine map as unsorted triplets, in which repeated positions add up."""

    rows: Indices
    columns: Indices
    values: Floats
    offset: Floats

    @property
    def size(self) -> int:
        """The number of entries of the result."""
        return self.offset.size

    def matrix(self, width: int) -> sp.csr_matrix:
        """Return the linear part, shape (size, width)."""
        return sp.csr_matrix((self.values, (self.rows, self.columns)), shape=(self.size, width))

    def scale(self, factors: Floats) -> Form:
        """Multiply entry by entry."""
        return self._replace(values=self.values * factors[self.rows], offset=self.offset * factors)

    def take(self, entries: Indices) -> Form:
        """Pick entries, in any order and with repeats."""
        order = np.argsort(self.rows, kind="stable")
        counts = np.bincount(self.rows, minlength=self.size)
        lengths = counts[entries]
        rows = np.repeat(np.arange(entries.size), lengths)
        shift = counts.cumsum()[entries] - lengths.cumsum()
        picked = order[np.arange(rows.size) + shift[rows]]
        return Form(rows, self.columns[picked], self.values[picked], self.offset[entries])

    def add_into(self, targets: Indices, size: int) -> Form:
        """Add entry i into entry ``targets[i]`` of a result with `size` entries."""
        offset = np.bincount(targets, self.offset, size).astype(float, copy=False)
        return self._replace(rows=targets[self.rows], offset=offset)

    def then(self, rows: Indices, entries: Indices, values: Floats, size: int) -> Form:
        """Apply a further linear map, given as triplets."""
        if self.rows.size <= self.size:
            return self.take(entries).scale(values).add_into(rows, size)
        outer = sp.csr_matrix((values, (rows, entries)), shape=(size, self.size))
        product = (outer @ self.matrix(self.columns.max() + 1)).tocoo()
        return Form(
            product.row.astype(np.intp),
            product.col.astype(np.intp),
            product.data,
            outer @ self.offset,
        )


def constant_form(offset: Floats) -> Form:
    """Return the map that always gives `offset`."""
    return Form(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), offset)


def selection(columns: Indices) -> Form:
    """Return the map that gives the leaves' entries at `columns`."""
    size = columns.size
    return Form(np.arange(size), columns, np.ones(size), np.zeros(size))


def stack(forms: Sequence[Form]) -> Form:
    """Put the results of several maps end to end."""
    forms = forms or [constant_form(np.empty(0))]
    starts = np.cumsum([0, *(form.size for form in forms[:-1])])
    moved = (f._replace(rows=f.rows + start) for f, start in zip(forms, starts, strict=True))
    return Form(*map(np.concatenate, zip(*moved, strict=True)))


def flat(value: Any, shape: tuple[int, ...]) -> Floats:
    """Broadcast a dense or sparse value to `shape`, and flatten it column by column."""
    dense = value.toarray() if sp.issparse(value) else np.asarray(value, dtype=float)
    whole = dense.shape == shape or dense.size == math.prod(shape)
    return (dense if whole else np.broadcast_to(dense, shape)).ravel(order="F")


def triplets(matrix: Any) -> tuple[Indices, Indices, Floats]:
    """Return the rows, columns and values of a dense or sparse matrix's nonzero entries."""
    if sp.issparse(matrix):
        entries = matrix.tocoo()
        return entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data.astype(float)
    rows, columns = np.nonzero(matrix)
    return rows, columns, np.asarray(matrix[rows, columns], dtype=float)


def _numbered(shape: tuple[int, ...], start: int = 0) -> Indices:
    return np.arange(start, start + math.prod(shape)).reshape(shape, order="F")


class Reader:
    """Gives each leaf its columns, the variables' first, and reads expressions in them."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.width = 0
        self._leaves: list[tuple[cp.Expression, Indices]] = []
        # The expression is kept beside its form so that its id is not reused.
        self._known: dict[int, tuple[cp.Expression, Form]] = {}
        self._variables = {variable.id: self._new_leaf(variable) for variable in variables}
        self.variable_width = self.width

    def read(self, expression: cp.Expression) -> Form:
        """Return `expression` as an affine function of the leaves."""
        if isinstance(expression, cp.Variable):
            return self._variables[expression.id]
        if id(expression) not in self._known:
            self._known[id(expression)] = expression, self._read_new(expression)
        return self._known[id(expression)][1]

    def leaves(self, columns: Indices) -> Iterator[tuple[cp.Expression, Indices]]:
        """Yield each leaf that owns one of `columns`, with all of its own columns."""
        used = np.zeros(self.width, dtype=bool)
        used[columns] = True
        yield from [(leaf, own) for leaf, own in self._leaves if used[own].any()]

    def _new_leaf(self, expression: cp.Expression) -> Form:
        columns = np.arange(self.width, self.width + expression.size)
        self._leaves.append((expression, columns))
        self.width += expression.size
        return selection(columns)

    def _read_new(self, node: cp.Expression) -> Form:
        check_size("coefficients in one expression", node.size)
        if node.is_constant():
            return constant_form(flat(node.value, node.shape) if node.size else np.empty(0))
        if not (hasattr(node, "is_atom_affine") and node.is_atom_affine()):
            return self._new_leaf(node)
        kind = type(node).__name__
        if kind in _REARRANGING:
            return self._rearranged(node)
        if kind == "AddExpression":
            terms = stack([self._broadcast(term, node.shape) for term in node.args])
            return terms.add_into(np.tile(np.arange(node.size), len(node.args)), node.size)
        if kind == "NegExpression":
            return self.read(node.args[0]).scale(np.full(node.size, -1.0))
        if kind == "Sum":
            return self.read(node.args[0]).add_into(reduction_targets(node), node.size)
        if kind in ("multiply", "DivExpression"):
            term, factor = node.args[::-1] if node.args[0].is_constant() else node.args
            factors = flat(factor.value, node.shape)
            with np.errstate(divide="ignore", invalid="ignore"):
                factors = factors if kind == "multiply" else 1 / factors
                return self._broadcast(term, node.shape).scale(factors)
        if kind == "MulExpression" and all(arg.ndim in (1, 2) for arg in node.args):
            return self._product(node)
        return self._probed(node)

    def _broadcast(self, expression: cp.Expression, shape: tuple[int, ...]) -> Form:
        form = self.read(expression)
        if expression.shape == shape:
            return form
        return form.take(np.broadcast_to(_numbered(expression.shape), shape).ravel(order="F"))

    def _rearranged(self, node: cp.Expression) -> Form:
        starts = np.cumsum([0, *(arg.size for arg in node.args)])
        numbers = [
            _numbered(arg.shape, start) for arg, start in zip(node.args, starts, strict=False)
        ]
        entries = np.asarray(node.numeric(numbers)).ravel(order="F").astype(np.intp)
        forms = [self.read(arg) for arg in node.args]
        return (forms[0] if len(forms) == 1 else stack(forms)).take(entries)

    def _product(self, node: cp.Expression) -> Form:
        left, right = node.args
        inner = right.shape[0]
        height, width = left.size // inner, right.size // inner
        if left.is_constant():
            i, k, values = triplets(left.value.reshape(height, inner))
            term, copies, steps = right, width, (height, inner)
            rows, entries = i, k
        else:
            k, j, values = triplets(right.value.reshape(inner, width))
            term, copies, steps = left, height, (1, 1)
            rows, entries = height * j, height * k
        check_size("coefficients in one expression", copies * values.size)
        copy = np.arange(copies)[:, None]
        rows, entries, values = (
            rows + steps[0] * copy,
            entries + steps[1] * copy,
            np.tile(values, copies),
        )
        return self.read(term).then(rows.ravel(), entries.ravel(), values, node.size)

    def _probed(self, node: cp.Expression) -> Form:
        """Read any other affine atom by evaluating it at each unit vector."""
        point = [arg.value if arg.is_constant() else np.zeros(arg.shape) for arg in node.args]
        origin = flat(node.numeric(point), node.shape).copy()
        forms, rows, values = [], [], []
        for arg, value in zip(node.args, point, strict=True):
            if arg.is_constant():
                continue
            forms.append(self.read(arg))
            for entry in range(arg.size):
                at = np.unravel_index(entry, arg.shape, order="F")
                value[at] = 1.0
                change = flat(node.numeric(point), node.shape) - origin
                value[at] = 0.0
                rows.append(np.flatnonzero(change))
                values.append(change[rows[-1]])
        entries = np.repeat(np.arange(len(rows)), [len(moved) for moved in rows])
        form = stack(forms).then(np.concatenate(rows), entries, np.concatenate(values), node.size)
        return form._replace(offset=form.offset + origin)


def reduction_targets(node: cp.Expression) -> Indices:
    """For an atom that sums over axes, return the result entry of each argument entry."""
    shape = node.args[0].shape
    if node.size == 1:
        return np.zeros(node.args[0].size, dtype=np.intp)
    axes = np.atleast_1d(node.axis) % len(shape)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
    return np.broadcast_to(_numbered(kept), shape).ravel(order="F")
