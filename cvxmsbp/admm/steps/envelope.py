"""Order a program's unknowns so that its linear systems have a narrow envelope."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.outcomes import Hessian
from cvxmsbp.admm.program import Scaled

# A row with at most this many entries is folded into the matrix. A longer one would make it
# dense, so its multiplier becomes an unknown.
_SHORT_ROW = 4


class Rows(NamedTuple):
    """A program's rows, with their columns numbered by slot."""

    # Unsigned, which spares compiled loops the check for negative indices.
    start: NDArray[np.uint64]
    slots: NDArray[np.uint64]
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
        cliques = scaled.outcomes.cliques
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
        slots_used = self.slot[rows.indices]
        self.rows = Rows(
            rows.indptr.astype(np.uint64),
            slots_used.astype(np.uint64),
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
        np.minimum.at(row_first, owners, slots_used)
        reaching = np.where(own_slot[owners] >= 0, own_slot[owners], slots_used)
        np.minimum.at(first, reaching, row_first[owners])
        for columns in cliques:
            np.minimum.at(first, self.slot[columns], self.slot[columns].min())
        self._start = np.concatenate([[0], np.arange(self.size) - first + 1]).cumsum()
        self.entries = int(self._start[-1])
        """The number of stored entries."""
        self._base: Floats | None = None

    def matrix(self, hessian: Hessian | None) -> tuple[Floats, Indices]:
        """Return the program's quadratic plus `hessian`, whose extra variables come last."""
        from cvxmsbp.admm.steps.kernels import add_entries

        extra = np.arange(self.size, self.size + (hessian.extra if hessian else 0))
        start, slot = self._start, self.slot
        if extra.size:
            start = np.concatenate([start, self.entries + (extra + 1).cumsum()])
            slot = np.concatenate([slot, extra])
        if self._base is None:
            self._base = np.zeros(self.entries)
            add_entries(self._base, start, np.arange(self.size), *self._quadratic)
        values = np.concatenate([self._base, np.zeros(start[-1] - self.entries)])
        if hessian:
            add_entries(values, start, slot, *hessian[:3])
        return values, start

    def spread(self, x: Floats, size: int) -> Floats:
        """Return `x`, or each of its rows, in `size` slots."""
        spread = np.zeros((*x.shape[:-1], size))
        spread.T[self.slot] = x.T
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
    # That order may grow from the middle of the chain of periods, but it ends at a true end.
    end = order[np.diff(graph.indptr)[order] > 0][:1]
    for node in end:
        reached = breadth_first_order(graph, node, return_predecessors=False)
        order = np.concatenate([order[~np.isin(order, reached)], reached[::-1]])
    return order[order < width].argsort()
