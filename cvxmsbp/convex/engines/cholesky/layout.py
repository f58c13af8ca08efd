"""Where each entry of an assembly's linear systems is stored.

Each unknown gets a *slot*, its place in the order of elimination. The unknowns are the variables,
a Hessian's extra ones, the multipliers of the long rows, and two more for each cone (see `newton`).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._jit import kernel
from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.assembly import Assembly, Hessian
from cvxmsbp.convex.engines.cholesky.cones import Cones
from cvxmsbp.convex.engines.cholesky.factor import Pattern, add_entries
from cvxmsbp.convex.engines.cholesky.ordering import minimum_degree, ordering_keys
from cvxmsbp.convex.engines.cholesky.system import Rows, System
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
    cone_slots: Indices
    """The first slot of each cone, and then the second of each."""

    def spread(self, x: Floats) -> Floats:
        """Return `x`, or each of its rows, in the slots."""
        spread = np.zeros((*x.shape[:-1], self.size))
        spread.T[self.slot] = x.T
        return spread


def choose_layout(assembly: Assembly, cones: Cones) -> Envelope | Sparse:
    """Return an envelope, unless it would be mostly fill."""
    program = assembly.program
    if not (program.cones or assembly.short_outcomes.size):
        envelope = Envelope(assembly)
        cliques = sum(columns.size**2 for columns in assembly.cliques)
        nonzeros = program.quadratic.nnz + program.rows.nnz + cliques
        if envelope.entries <= max(_MOST_FILL * nonzeros, _SMALL_ENVELOPE):
            return envelope
    return Sparse(assembly, cones)


class Envelope:
    """A factor without a head, in one order for every Hessian. Extra variables come last.

    Attributes
    ----------
    entries : int
        The number of stored entries, without those of extra variables.
    """

    def __init__(self, assembly: Assembly) -> None:
        program = assembly.program
        self._base = assembly.base
        clique_start = np.cumsum([0, *(columns.size for columns in assembly.cliques)])
        members = np.concatenate([np.empty(0, np.intp), *assembly.cliques])
        keys, row_keys = ordering_keys(
            Compressed.of(program.quadratic), Compressed.of(program.rows), clique_start, members
        )
        long_rows = np.flatnonzero(program.row_lengths > SHORT_ROW)
        order = np.concatenate([keys, row_keys[long_rows]]).argsort(kind="stable")
        self._size = order.size
        slots = np.empty(self._size, np.intp)
        slots[order] = np.arange(self._size)
        self._slot = slots[: program.width]
        self._rows = _rows_in_slots(program, self._slot, long_rows, slots[program.width :])

        first = np.arange(self._size)
        for columns in assembly.cliques:
            own = self._slot[columns]
            first[own] = np.minimum(first[own], own.min())
        _reach_back(first, self._slot, self._base.rows, self._base.columns)
        _reach_back_over_rows(first, self._rows)
        self._start = np.concatenate([[0], (np.arange(self._size) - first + 1).cumsum()])
        self.entries = int(self._start[-1])

    def place(self, hessian: Hessian, for_newton: bool = False) -> Placed:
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
        return Placed(system, size, self._slot, slot[slot.size - normals :], _NO_HEAD[1])

    @cached_property
    def _base_values(self) -> Floats:
        values = np.zeros(self.entries)
        add_entries(values, Pattern(*_NO_HEAD, self._start), self._slot, *self._base[:3])
        return values


class Sparse:
    """A factor with a sparse head and a dense tail. Each new set of ties gets a new order."""

    def __init__(self, assembly: Assembly, cones: Cones) -> None:
        self._assembly = assembly
        self._cones = cones
        self._long_rows = np.flatnonzero(assembly.program.row_lengths > SHORT_ROW)
        self._latest: dict[bool, tuple[Indices, Indices, Pattern, Rows]] = {}

    def place(self, hessian: Hessian, for_newton: bool = False) -> Placed:
        """Return the system of the program's curvature plus `hessian`.

        Only a system `for_newton` has slots for the cones.
        """
        assembly = self._assembly
        program = assembly.program
        normals = len(hessian.normals)
        hessian = _with_normals_as_variables(hessian, program.width)
        variables = program.width + hessian.extra
        multipliers = variables + self._long_rows.size
        size = multipliers + 2 * len(program.cones) * for_newton

        added = hessian.rows >= program.width
        pairs = np.column_stack([hessian.rows[added], hessian.columns[added]])
        latest = self._latest.get(for_newton)
        if latest is None or not np.array_equal(latest[0], pairs):
            slots, pattern = _ordered(*self._graph(pairs, variables, for_newton), size)
            rows = _rows_in_slots(program, slots, self._long_rows, slots[variables:multipliers])
            latest = self._latest[for_newton] = pairs, slots, pattern, rows
        _, slots, pattern, rows = latest

        check_memory(_BYTES_AN_ENTRY * pattern.row_start[-1], "The Cholesky factor")
        values = np.zeros(pattern.row_start[-1])
        for part in (assembly.base, hessian):
            add_entries(values, pattern, slots, part.rows, part.columns, part.values)
        own = slots[: program.width], slots[variables - normals : variables], slots[multipliers:]
        return Placed(System(values, pattern, rows), size, *own)

    def _graph(self, pairs: Indices, variables: int, for_newton: bool) -> tuple[Indices, Indices]:
        """Return the lengths and the members of the groups of unknowns that are coupled."""
        lengths, members, of_rows, of_cones = self._fixed_graph
        shift = np.array([variables, 0])
        pairs = np.concatenate([pairs, of_rows + shift, *[of_cones + shift] * for_newton])
        lengths = np.concatenate([lengths, np.full(len(pairs), 2)])
        return lengths, np.concatenate([members, pairs.ravel()])

    @cached_property
    def _fixed_graph(self) -> tuple[Indices, Indices, Indices, Indices]:
        """The groups of variables, and the pairs of a multiplier's number and a variable."""
        assembly = self._assembly
        program = assembly.program
        columns = program.rows.indices.astype(np.intp)
        quadratic = sp.tril(program.quadratic, -1, format="coo")
        outcomes = assembly.short_outcomes
        couples = (program.row_lengths > 1) & (program.row_lengths <= SHORT_ROW)
        lengths = [
            np.array([clique.size for clique in assembly.cliques], np.intp),
            np.full(quadratic.nnz, 2),
            np.full(len(outcomes), outcomes.shape[1]),
            program.row_lengths[couples],
        ]
        members = [
            *assembly.cliques,
            np.column_stack([quadratic.row, quadratic.col]).ravel(),
            outcomes.ravel(),
            columns[couples[program.owners]],
        ]

        count = self._long_rows.size
        owners = np.arange(count).repeat(program.row_lengths[self._long_rows])
        is_long = program.row_lengths[program.owners] > SHORT_ROW
        of_rows = np.column_stack([owners, columns[is_long]])
        bounds = program.rows.indptr[self._cones.start]
        owners = count + np.arange(2 * bounds.size - 2).repeat(np.tile(np.diff(bounds), 2))
        of_cones = np.column_stack([owners, np.tile(columns[bounds[0] :], 2)])
        return np.concatenate(lengths), np.concatenate(members), of_rows, of_cones


def _ordered(lengths: Indices, members: Indices, size: int) -> tuple[Indices, Pattern]:
    """Return each unknown's slot, and the factor's pattern."""
    start, unknowns = minimum_degree(np.concatenate([[0], lengths.cumsum()]), members, size)
    start = start - start[0]
    head = start.size - 1
    slots = np.full(size, -1)
    slots[unknowns[start[:-1]]] = np.arange(head)
    slots[slots < 0] = np.arange(head, size)
    columns = sp.csr_matrix((np.empty(unknowns.size, bool), slots[unknowns], start), (head, size))
    columns.sort_indices()
    row_start = start[-1] + np.arange(size - head + 1).cumsum()
    return slots, Pattern(start, columns.indices.astype(np.intp), row_start)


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


def _rows_in_slots(program: Program, slot: Indices, long_rows: Indices, own: Indices) -> Rows:
    own_slot = np.full(program.offset.size, -1)
    own_slot[long_rows] = own
    matrix = program.rows
    columns = matrix.indptr.astype(np.uint64), slot[matrix.indices].astype(np.uint64)
    return Rows(*columns, matrix.data, program.offset, program.lower, program.upper, own_slot)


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
