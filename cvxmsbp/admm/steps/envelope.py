"""Order a program's unknowns so that its linear systems have a narrow envelope."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.outcomes import Hessian
from cvxmsbp.admm.program import Scaled

# A row with at most this many entries is folded into the matrix. A longer one would make it
# dense, so its multiplier becomes an unknown.
_SHORT_ROW = 4


class Rows(NamedTuple):
    """A program's rows, with their columns numbered by slot."""

    start: Indices
    slots: Indices
    values: Floats
    offset: Floats
    lower: Floats
    upper: Floats
    own_slot: Indices
    """The slot of a long row's multiplier, and -1 for a short row."""


class Envelope:
    """Gives a slot to each variable and long row; a chain of periods comes out banded."""

    def __init__(self, scaled: Scaled) -> None:
        program = scaled.program
        width, rows = program.linear.size, program.rows
        lengths = np.diff(rows.indptr)
        long_rows = np.flatnonzero(lengths > _SHORT_ROW)
        cliques = [columns for _, columns, _ in scaled.outcomes.dense if columns.size]
        self.size = width + long_rows.size

        owners = np.repeat(np.arange(lengths.size), lengths)
        rank = _variable_order(program.quadratic, rows, owners, cliques)
        # A multiplier follows the last variable of its row.
        last = np.zeros(lengths.size, dtype=np.intp)
        np.maximum.at(last, owners, rank[rows.indices])
        slots = np.concatenate([2 * rank, 2 * last[long_rows] + 1]).argsort(kind="stable").argsort()
        self.slot: Indices = slots[:width]
        own_slot = np.full(lengths.size, -1)
        own_slot[long_rows] = slots[width:]
        self.rows = Rows(
            rows.indptr.astype(np.intp),
            self.slot[rows.indices],
            rows.data,
            program.offset,
            program.lower,
            program.upper,
            own_slot,
        )

        entries = program.quadratic.tocoo()
        i, j = self.slot[entries.row], self.slot[entries.col]
        below = i >= j
        self._quadratic = i[below], j[below], entries.data[below]
        first = np.arange(self.size)
        np.minimum.at(first, *self._quadratic[:2])
        row_first = np.full(lengths.size, self.size)
        np.minimum.at(row_first, owners, self.rows.slots)
        reaching = np.where(own_slot[owners] >= 0, own_slot[owners], self.rows.slots)
        np.minimum.at(first, reaching, row_first[owners])
        for columns in cliques:
            np.minimum.at(first, self.slot[columns], self.slot[columns].min())
        self._lengths = np.arange(self.size) - first + 1
        self.entries = int(self._lengths.sum())
        """The number of stored entries."""
        self._base: Floats | None = None

    def matrix(self, hessian: Hessian | None) -> tuple[Floats, Indices]:
        """Return the program's quadratic plus `hessian`, whose extra variables come last."""
        from cvxmsbp.admm.steps.kernels import add_entries

        extra = np.arange(self.size, self.size + (hessian.extra if hessian else 0))
        start = np.concatenate([[0], self._lengths, extra + 1]).cumsum()
        if self._base is None:
            self._base = np.zeros(self.entries)
            add_entries(self._base, start, *self._quadratic)
        values = np.concatenate([self._base, np.zeros(start[-1] - self.entries)])
        if hessian:
            slot = np.concatenate([self.slot, extra])
            add_entries(values, start, slot[hessian.rows], slot[hessian.columns], hessian.values)
        return values, start

    def spread(self, x: Floats, size: int) -> Floats:
        """Return `x`, or each of its rows, in `size` slots."""
        spread = np.zeros((*x.shape[:-1], size))
        spread[..., self.slot] = x
        return spread


def _variable_order(
    quadratic: sp.csr_matrix, rows: sp.csr_matrix, owners: Indices, cliques: list[Indices]
) -> Indices:
    """Return each variable's rank. Rows and cliques join the graph as nodes, which is sparser."""
    height, width = rows.shape
    if width <= 2 * _SHORT_ROW or any(2 * columns.size > width for columns in cliques):
        # The matrix is nearly dense in the clique, so the rest goes first and fills nothing in.
        weight = np.zeros(width)
        for columns in cliques:
            weight[columns] = 1
        return weight.argsort(kind="stable").argsort()
    # A row over most variables would put them all in one level.
    narrow = np.diff(rows.indptr)[owners] <= max(width // 2, _SHORT_ROW)
    ends = [rows.indices[narrow], *cliques]
    hubs = [width + owners[narrow]]
    hubs += [np.full(columns.size, width + height + k) for k, columns in enumerate(cliques)]
    entries = quadratic.tocoo()
    i, j = np.concatenate([entries.row, *ends, *hubs]), np.concatenate([entries.col, *hubs, *ends])
    size = width + height + len(cliques)
    graph = sp.csr_matrix((np.ones(i.size, dtype=bool), (i, j)), shape=(size, size))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return order[order < width].argsort()
