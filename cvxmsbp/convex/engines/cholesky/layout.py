"""Where each entry of an assembly's linear systems is stored.

Each unknown gets a *slot*, its place in the order of elimination. The unknowns are the variables,
a Hessian's extra ones, the multipliers of the long rows, and two more for each cone (see
`cone_terms`).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.assembly import Assembly, Hessian
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeSlots, ConeTerms
from cvxmsbp.convex.engines.cholesky.factor import Pattern, add_entries
from cvxmsbp.convex.engines.cholesky.ordering import minimum_degree, ordering_keys
from cvxmsbp.convex.engines.cholesky.system import CARRIED, Rows, System
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.sparse import SHORT_ROW, Compressed

# An envelope beats a sparse factor while it has at most so many entries, or so many times the
# nonzeros.
_SMALL_ENVELOPE = 200_000
_MOST_FILL = 20
# The program's own matrix, that with a model, and two factors: the last and the next.
_BYTES_AN_ENTRY = 4 * 8
_NO_HEAD = np.zeros(1, np.intp), np.empty(0, np.intp)


class Placed(NamedTuple):
    """A system, and the slots of its unknowns."""

    system: System
    size: int
    slot: Indices
    """The slot of each of the assembly's variables."""
    normal_slots: Indices
    """The slots of the Hessian's normals."""
    cone_slots: ConeSlots

    def spread(self, x: Floats) -> Floats:
        """Return `x`, or each of its rows, in the slots."""
        spread = np.zeros((*x.shape[:-1], self.size))
        spread.T[self.slot] = x.T
        return spread


def choose_layout(assembly: Assembly, terms: ConeTerms) -> Envelope | Sparse:
    """Return an envelope for a program made of cliques, unless it would be mostly fill."""
    program = assembly.program
    if len(terms.cliques) == terms.count and not assembly.short_outcomes.size:
        envelope = Envelope(assembly, terms)
        cliques = sum(columns.size**2 for columns in assembly.cliques)
        nonzeros = program.quadratic.nnz + program.rows.nnz + cliques
        if envelope.entries <= max(_MOST_FILL * nonzeros, _SMALL_ENVELOPE):
            return envelope
    return Sparse(assembly, terms)


class Envelope:
    """A factor without a head, in one order for every Hessian. Extra variables come last.

    Every cone must be multiplied out.

    Attributes
    ----------
    entries : int
        The number of stored entries, without those of extra variables.
    """

    def __init__(self, assembly: Assembly, terms: ConeTerms) -> None:
        program = assembly.program
        self._base = assembly.base
        cliques = [*assembly.cliques, *terms.cliques]
        clique_start = np.cumsum([0, *(columns.size for columns in cliques)])
        members = np.concatenate([np.empty(0, np.intp), *cliques])
        keys, row_keys = ordering_keys(
            Compressed.of(program.quadratic), Compressed.of(program.rows), clique_start, members
        )
        long_rows = np.flatnonzero((program.row_lengths > SHORT_ROW) & ~terms.carried)
        cone_keys = [keys[columns].max() for columns in terms.cliques]
        order = np.concatenate([keys, row_keys[long_rows], 2 * cone_keys]).argsort(kind="stable")
        self._size = order.size
        slots = np.empty(self._size, np.intp)
        slots[order] = np.arange(self._size)
        self._slot = slots[: program.width]
        self._rows, self._cone_slots = _in_slots(program, terms, long_rows, slots)

        first = np.arange(self._size)
        for columns in cliques:
            own = self._slot[columns]
            first[own] = np.minimum(first[own], own.min())
        first[self._cone_slots.own] = 2 * [self._slot[columns].min() for columns in terms.cliques]
        _reach_back(first, self._slot, self._base.rows, self._base.columns)
        _reach_back_over_rows(first, self._rows)
        self._start = np.concatenate([[0], (np.arange(self._size) - first + 1).cumsum()])
        self.entries = int(self._start[-1])

    def place(self, hessian: Hessian) -> Placed:
        """Return the system of the program's curvature plus `hessian`."""
        start = self._start
        slot = self._slot
        normals = len(hessian.normals)
        hessian = _with_normals_as_variables(hessian, slot.size)
        size = self._size + hessian.extra
        if hessian.extra:
            own = np.arange(self._size, size)
            slot = np.concatenate([slot, own])
            first = np.arange(size)
            _reach_back(first, slot, hessian.rows, hessian.columns)
            start = np.concatenate([start, self.entries + (own - first[own] + 1).cumsum()])
        check_memory(_BYTES_AN_ENTRY * start[-1], "The Cholesky factor")
        pattern = Pattern(*_NO_HEAD, start)
        values = np.concatenate([self._base_values, np.zeros(start[-1] - self.entries)])
        add_entries(values, pattern, slot, hessian.rows, hessian.columns, hessian.values)
        system = System(values, pattern, self._rows)
        return Placed(system, size, self._slot, slot[slot.size - normals :], self._cone_slots)

    @cached_property
    def _base_values(self) -> Floats:
        values = np.zeros(self.entries)
        add_entries(values, Pattern(*_NO_HEAD, self._start), self._slot, *self._base[:3])
        return values


class _Order(NamedTuple):
    """What `Sparse` keeps for as long as a Hessian's extra variables have the same `pairs`."""

    pairs: Indices
    slots: Indices
    pattern: Pattern
    rows: Rows
    cone_slots: ConeSlots


class Sparse:
    """A factor with a sparse head and a dense tail. Each new set of ties gets a new order."""

    def __init__(self, assembly: Assembly, terms: ConeTerms) -> None:
        self._assembly = assembly
        self._terms = terms
        program = assembly.program
        lengths = np.where(terms.carried, 0, program.row_lengths)
        self._long_rows = np.flatnonzero(lengths > SHORT_ROW)
        self._latest: dict[bool, _Order] = {}

        # The groups of variables that are coupled in full.
        columns = program.rows.indices.astype(np.intp)
        quadratic = program.quadratic
        owners = np.arange(program.width).repeat(np.diff(quadratic.indptr))
        curved = np.column_stack([owners, quadratic.indices])[owners > quadratic.indices]
        outcomes = assembly.short_outcomes
        cliques = [*assembly.cliques, *terms.cliques]
        couples = (lengths > 1) & (lengths <= SHORT_ROW)
        self._lengths = np.concatenate(
            [
                np.array([clique.size for clique in cliques], np.intp),
                np.full(len(curved), 2),
                np.full(len(outcomes), outcomes.shape[1]),
                lengths[couples],
            ]
        )
        members = curved.ravel(), outcomes.ravel(), columns[couples[program.owners]]
        self._members = np.concatenate([*cliques, *members])

        # The pairs of a multiplier's number and a variable.
        count = self._long_rows.size
        owners = np.arange(count).repeat(lengths[self._long_rows])
        of_rows = np.column_stack([owners, columns[lengths[program.owners] > SHORT_ROW]])
        self._multipliers = np.concatenate([of_rows, terms.pairs + np.array([count, 0])])

    def place(self, hessian: Hessian) -> Placed:
        """Return the system of the program's curvature plus `hessian`."""
        width = self._assembly.program.width
        normals = len(hessian.normals)
        hessian = _with_normals_as_variables(hessian, width)
        variables = width + hessian.extra
        added = hessian.rows >= width
        pairs = np.column_stack([hessian.rows[added], hessian.columns[added]])
        order = self._latest.get(hessian.extra > 0)
        if order is None or not np.array_equal(order.pairs, pairs):
            order = self._latest[hessian.extra > 0] = self._order(pairs, variables)
        _, slots, pattern, rows, cone_slots = order

        check_memory(_BYTES_AN_ENTRY * pattern.row_start[-1], "The Cholesky factor")
        values = np.zeros(pattern.row_start[-1])
        for part in (self._assembly.base, hessian):
            add_entries(values, pattern, slots, part.rows, part.columns, part.values)
        own = slots[:width], slots[variables - normals : variables]
        return Placed(System(values, pattern, rows), slots.size, *own, cone_slots)

    def _order(self, pairs: Indices, variables: int) -> _Order:
        size = variables + self._long_rows.size + 2 * self._terms.count
        of_multipliers = self._multipliers.copy()
        of_multipliers[:, 0] += variables
        lengths = [
            np.zeros(1, np.intp),
            self._lengths,
            np.full(len(pairs) + len(of_multipliers), 2),
        ]
        members = np.concatenate([self._members, pairs.ravel(), of_multipliers.ravel()])
        start, unknowns = minimum_degree(np.concatenate(lengths).cumsum(), members, variables, size)
        start = start - start[0]
        head = start.size - 1
        slots = np.full(size, -1)
        slots[unknowns[start[:-1]]] = np.arange(head)
        slots[slots < 0] = np.arange(head, size)
        # A column's own slot is its first, so sorting them all by column and slot keeps it so.
        shifts = (size * np.arange(head)).repeat(np.diff(start))
        rows = np.sort(slots[unknowns] + shifts) - shifts
        pattern = Pattern(start, rows, start[-1] + np.arange(size - head + 1).cumsum())
        placed = _in_slots(self._assembly.program, self._terms, self._long_rows, slots)
        return _Order(pairs, slots, pattern, *placed)


def _with_normals_as_variables(hessian: Hessian, width: int) -> Hessian:
    """Give each normal n an unknown e, with the equation ``n'x - e = 0`` and the force ``n e``."""
    if not hessian.normals:
        return hessian
    normals = np.array(hessian.normals)
    own = width + hessian.extra + np.arange(len(normals))
    i, j = np.nonzero(normals)
    return Hessian(
        np.concatenate([hessian.rows, own[i], own]),
        np.concatenate([hessian.columns, j, own]),
        np.concatenate([hessian.values, normals[i, j], np.full(own.size, -1.0)]),
        hessian.extra + own.size,
    )


def _in_slots(
    program: Program, terms: ConeTerms, long_rows: Indices, slots: Indices
) -> tuple[Rows, ConeSlots]:
    """Return the rows and the cones, where `slots` ends in those of the long rows and the cones."""
    cones = slots.size - 2 * terms.count
    own_slot = np.where(terms.carried, CARRIED, -1)
    own_slot[long_rows] = slots[cones - long_rows.size : cones]
    matrix = program.rows
    columns = matrix.indptr.astype(np.uint64), slots[matrix.indices].astype(np.uint64)
    rows = Rows(*columns, matrix.data, program.offset, program.lower, program.upper, own_slot)
    return rows, terms.in_slots(slots, slots[cones:])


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
