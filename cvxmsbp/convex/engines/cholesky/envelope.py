"""Where each entry of an assembly's linear systems is stored."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.assembly import Assembly, Hessian
from cvxmsbp.convex.engines.cholesky.factor import add_entries
from cvxmsbp.convex.engines.cholesky.ordering import ordering_keys
from cvxmsbp.convex.engines.cholesky.system import Rows, System
from cvxmsbp.convex.sparse import SHORT_ROW, Compressed


class Envelope:
    """Gives a *slot*, a place in the order of elimination, to each variable and each long row.

    Attributes
    ----------
    slot : ndarray
        The slot of each variable.
    size : int
        The number of slots.
    entries : int
        The number of stored entries.
    """

    def __init__(self, assembly: Assembly) -> None:
        program = assembly.program
        self._base = assembly.base
        matrix = Compressed.of(program.rows)
        clique_start = np.cumsum([0, *(columns.size for columns in assembly.cliques)])
        members = np.concatenate([np.empty(0, np.intp), *assembly.cliques])
        keys, row_keys = ordering_keys(
            Compressed.of(program.quadratic), matrix, clique_start, members
        )
        long_rows = np.flatnonzero(program.row_lengths > SHORT_ROW)
        order = np.concatenate([keys, row_keys[long_rows]]).argsort(kind="stable")
        self.size = order.size
        slots = np.empty(self.size, np.intp)
        slots[order] = np.arange(self.size)
        self.slot: Indices = slots[: program.width]
        own_slot = np.full(program.offset.size, -1)
        own_slot[long_rows] = slots[program.width :]
        self.rows = Rows(
            matrix.start.astype(np.uint64),
            self.slot[matrix.columns].astype(np.uint64),
            matrix.values,
            program.offset,
            program.lower,
            program.upper,
            own_slot,
        )

        first = np.arange(self.size)
        for columns in assembly.cliques:
            own = self.slot[columns]
            first[own] = np.minimum(first[own], own.min())
        _reach_back(first, self.slot, self._base.rows, self._base.columns)
        _reach_back_over_rows(first, self.rows)
        self._start = np.concatenate([[0], (np.arange(self.size) - first + 1).cumsum()])
        self.entries = int(self._start[-1])

    def system(self, hessian: Hessian) -> System:
        """Return the program's curvature plus `hessian`.

        Its extra variables take the next slots, and its normals the last. A normal n has the
        equation ``n'x - e = 0`` and puts the force ``n e`` on x.
        """
        start = self._start
        slot = self.slot
        if hessian.extra:
            own = np.arange(self.size, self.size + hessian.extra)
            slot = np.concatenate([slot, own])
            first = np.arange(self.size + hessian.extra)
            _reach_back(first, slot, hessian.rows, hessian.columns)
            start = np.concatenate([start, self.entries + (own - first[own] + 1).cumsum()])
        values = np.concatenate([self._base_values, np.zeros(start[-1] - self.entries)])
        add_entries(values, start, slot, hessian.rows, hessian.columns, hessian.values)
        for normal in hessian.normals:
            row = self.spread(normal, start.size)
            row[-1] = -1.0
            values = np.concatenate([values, row])
            start = np.append(start, values.size)
        return System(values, start, self.rows)

    def spread(self, x: Floats, size: int) -> Floats:
        """Return `x`, or each of its rows, in `size` slots."""
        spread = np.zeros((*x.shape[:-1], size))
        spread.T[self.slot] = x.T
        return spread

    @cached_property
    def _base_values(self) -> Floats:
        values = np.zeros(self.entries)
        base = self._base
        add_entries(values, self._start, self.slot, base.rows, base.columns, base.values)
        return values


@kernel
def _reach_back(first: Indices, slot: Indices, i: Indices, j: Indices) -> None:
    """Lower `first`, each slot's first stored column, so that the entries (i, j) are stored."""
    for k in range(i.size):
        later = max(slot[i[k]], slot[j[k]])
        first[later] = min(first[later], slot[i[k]], slot[j[k]])


@kernel
def _reach_back_over_rows(first: Indices, rows: Rows) -> None:
    """Make room for each long row's coefficients, and for each short row's outer product."""
    for i in range(rows.offset.size):
        earliest = np.intp(first.size)
        for k in range(rows.start[i], rows.start[i + 1]):
            earliest = min(earliest, np.intp(rows.slots[k]))
        if rows.own_slot[i] >= 0:
            first[rows.own_slot[i]] = earliest
        else:
            for k in range(rows.start[i], rows.start[i + 1]):
                first[rows.slots[k]] = min(first[rows.slots[k]], earliest)
