"""Where each entry of an assembly's linear systems is stored.

Each unknown gets a *slot*, its place in the order of elimination. The unknowns are the variables,
a Hessian's extra ones, the multipliers of the long rows, and two more for each cone (see
`cone_terms`). There are two such orders.

`ordering_keys` keeps the envelope narrow, which suits dense blocks and chains of periods. It is
the reverse Cuthill-McKee method: a breadth-first search from a far end of the variables' graph.
Variables are neighbours if P, a clique or a short row couples them. A chain then comes out period
by period if each period is a clique, and asset by asset if not. Three kinds of unknown would widen
every row if they took part. Each follows the last variable that it touches instead: a long row's
multiplier, a *hub* that many short rows share, such as the wealth in a cap, and a variable without
neighbours, such as a lifted outcome.

`minimum_degree` keeps the fill low in any other graph. It eliminates a tree from the leaves to the
root, and the auxiliary variables of cones before the variables that they share. See George and Liu
(1989), "The evolution of the minimum degree ordering algorithm".
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from cvxmsbp._jit import kernel
from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.convex.assembly import Assembly, Hessian
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeSlots, ConeTerms
from cvxmsbp.convex.engines.cholesky.cones import Cones
from cvxmsbp.convex.engines.cholesky.factor import Pattern, add_entries
from cvxmsbp.convex.engines.cholesky.system import IN_CONE_TERM, Rows, System
from cvxmsbp.convex.program import Program, row_maxima
from cvxmsbp.convex.sparse import SHORT_ROW

# The order hardly matters for this few variables, or where one clique holds half of them.
_FEW_VARIABLES = 48
# A variable is a hub if it stands in more short rows than this with other variables.
_HUB = 24
# Each round of elimination allows this many times the neighbours of the one before.
_DEGREE_GROWTH = 1.5
# A variable that touches more than this share of the other unknowns is left for the dense tail,
# whose loops are about eight times as fast. A multiplier touches only variables, so its column can
# go into a matrix product, and may be longer.
_VARIABLE_SHARE = 0.35
_MULTIPLIER_SHARE = 0.8


def ordering_keys(program: Program, sizes: Indices, members: Indices) -> tuple[Floats, Floats]:
    """Return a sort key for each variable, and one for each row's multiplier.

    `members` lists the variables of each clique and coupling short row, and `sizes` their numbers.
    Keys are multiples of 3, which leaves room for a follower and then a multiplier after each.
    """
    rows, quadratic = program.rows, program.quadratic
    degrees = np.bincount(members, minlength=program.width)
    follows = (degrees > _HUB) | ((degrees == 0) & (np.diff(quadratic.indptr) <= 1))
    if np.count_nonzero(~follows) <= max(_FEW_VARIABLES, 2 * sizes.max(initial=0)):
        order = np.bincount(members, sizes.repeat(sizes), program.width).argsort(kind="stable")
    else:
        order = _far_to_near(quadratic, sizes, members, follows)
    keys = np.where(follows, -1.0, 3 * order.argsort())
    last = row_maxima(rows, np.maximum(keys[rows.indices], 0))
    following = follows[rows.indices]
    np.maximum.at(keys, rows.indices[following], last[program.owners[following]] + 1)
    return keys, row_maxima(rows, keys[rows.indices] // 3 * 3 + 2)


def _far_to_near(quadratic: sp.csr_matrix, sizes: Indices, members: Indices, skip: Mask) -> Indices:
    """Order each connected set of variables by falling distance from a far end of it."""
    width, size = skip.size, skip.size + sizes.size
    # Each group is a node too, joined to each of its variables. A dense block of P would
    # give n^2 edges, so each variable is joined only to the last one in its row.
    curved = np.flatnonzero(np.diff(quadratic.indptr))
    lasts = row_maxima(quadratic, quadratic.indices)[curved].astype(np.intp)
    tails = np.concatenate([curved, members])
    heads = np.concatenate([lasts, np.arange(width, size).repeat(sizes)])
    kept = ~(skip[tails] | np.append(skip, np.zeros(sizes.size, bool))[heads])
    edges = np.append(tails[kept], heads[kept]), np.append(heads[kept], tails[kept])
    graph = sp.csr_matrix((np.ones(edges[0].size), edges), shape=(size, size))
    labels = connected_components(graph, connection="strong")[1][:width]
    # The variable farthest from any other is a far end, from which the second search starts.
    order = labels.argsort(kind="stable")
    firsts = np.unique(labels[order], return_index=True)[1]
    for _ in range(2):
        distances = dijkstra(graph, indices=order[firsts], min_only=True)
        order = np.lexsort((-distances[:width], labels))
    return order


def minimum_degree(
    start: Indices, members: Indices, variables: int, size: int
) -> tuple[Indices, Indices]:
    """Eliminate unknowns with few neighbours, until the rest are all but fully coupled.

    Of the `size` unknowns, so many `variables` come first, and the rest are multipliers.
    The graph is given as groups, ``members[start[g]:start[g + 1]]``, each coupled in full.
    Eliminating an unknown merges its groups into a new one, which is its column of the factor.
    The columns are returned in the same form and in order, each with its own unknown first.
    """
    owners = np.arange(start.size - 1).repeat(np.diff(start))
    first = np.append(0, np.bincount(members, minlength=size).cumsum())
    return _eliminate(start, members, first, owners[members.argsort(kind="stable")], variables)


@kernel
def _eliminate(
    start: Indices, members: Indices, first: Indices, groups: Indices, variables: int
) -> tuple[Indices, Indices]:
    """Do the work of `minimum_degree`. Unknown j is in ``groups[first[j]:first[j + 1]]``."""
    size = first.size - 1
    given = start.size - 1
    merged_into = np.arange(given + size)
    bounds = np.concatenate((start, np.zeros(size, np.intp)))
    pool = np.concatenate((members, np.empty(members.size + size, np.intp)))
    # `mark` rises with each count of neighbours, so `seen` and `opened` never need clearing.
    mark = 0
    seen = np.zeros(size, np.intp)
    opened = np.zeros(given + size, np.intp)
    least_degree = np.zeros(size, np.intp)
    new = given
    limit = 2.0
    while True:
        before = new
        for j in range(size):
            share = _VARIABLE_SHARE if j < variables else _MULTIPLIER_SHARE
            most = min(limit, share * (size - 1 - new + given))
            if least_degree[j] > most:
                continue
            if bounds[new] + size > pool.size:
                pool = np.concatenate((pool, pool))
            mark += 1
            pool[bounds[new]] = j
            seen[j] = mark
            degree = 0
            for k in range(first[j], first[j + 1]):
                group = groups[k]
                while merged_into[group] != group:
                    merged_into[group] = merged_into[merged_into[group]]
                    group = merged_into[group]
                groups[k] = group
                if opened[group] != mark:
                    opened[group] = mark
                    # A new group begins with the unknown that was eliminated.
                    for at in range(bounds[group] + (group >= given), bounds[group + 1]):
                        if seen[pool[at]] != mark:
                            seen[pool[at]] = mark
                            degree += 1
                            pool[bounds[new] + degree] = pool[at]
                    if degree > 2 * most:
                        break
            least_degree[j] = degree
            if degree <= most:
                for k in range(first[j], first[j + 1]):
                    merged_into[groups[k]] = new
                bounds[new + 1] = bounds[new] + degree + 1
                for at in range(bounds[new] + 1, bounds[new + 1]):
                    least_degree[pool[at]] = max(least_degree[pool[at]], degree) - 1
                least_degree[j] = size
                new += 1
        if new == before:
            if limit >= size - new + given:
                return bounds[given : new + 1], pool[members.size : bounds[new]]
            limit *= _DEGREE_GROWTH


# An envelope beats a sparse factor while it has at most this many entries, or this many times the
# nonzeros.
_SMALL_ENVELOPE = 200_000
_MOST_FILL = 20
# A clique is large from this many variables on. It is the only one if the others add less than half
# its size, and it has trades beside it if the whole program is more than half as large again.
_LARGE_CLIQUE = 100
_MOST_OVER_CLIQUE = 1.5
# Four arrays of doubles are alive at once: P, P plus a model's Hessian, and two factors.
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

    def spread(self, x: Floats) -> Floats:
        """Return `x`, or each of its rows, in the slots."""
        spread = np.zeros((*x.shape[:-1], self.size))
        spread.T[self.slot] = x.T
        return spread


class _Graph:
    """Which unknowns of an assembly's systems are coupled, before a Hessian adds extra variables.

    Attributes
    ----------
    long_rows : ndarray
        The rows whose multipliers are unknowns.
    multipliers : int
        The number of those unknowns and the cones', which come after the variables.
    sizes, members : ndarray
        The groups of variables that are coupled in full: cliques, short outcomes and short rows.
    pairs : ndarray
        A row for each multiplier and variable that are coupled: their two numbers.
    """

    def __init__(self, assembly: Assembly, terms: ConeTerms) -> None:
        self._program = program = assembly.program
        self._terms = terms
        lengths = np.where(terms.in_cone_term, 0, program.row_lengths)
        self.long_rows = np.flatnonzero(lengths > SHORT_ROW)
        count = self.long_rows.size
        self.multipliers = count + 2 * terms.count

        columns = program.rows.indices.astype(np.intp)
        outcomes = assembly.short_outcomes
        cliques = [*assembly.cliques, *terms.cliques]
        couples = (lengths > 1) & (lengths <= SHORT_ROW)
        sizes = [clique.size for clique in cliques] + [outcomes.shape[1]] * len(outcomes)
        self.sizes = np.concatenate([np.array(sizes, np.intp), lengths[couples]])
        self.members = np.concatenate(
            [*cliques, outcomes.ravel(), columns[couples[program.owners]]]
        )

        owners = np.arange(count).repeat(lengths[self.long_rows])
        of_rows = np.column_stack([owners, columns[lengths[program.owners] > SHORT_ROW]])
        self.pairs = np.concatenate([of_rows, terms.pairs + np.array([count, 0])])

    def in_slots(self, slots: Indices) -> tuple[Rows, ConeSlots, Cones, Program]:
        """Return the last fields of a `System`, where `slots` ends in those of the multipliers."""
        terms, matrix = self._terms, self._program.rows
        own = slots[slots.size - self.multipliers :]
        own_slot = np.where(terms.in_cone_term, IN_CONE_TERM, -1)
        own_slot[self.long_rows] = own[: self.long_rows.size]
        columns = matrix.indptr.astype(np.uint64), slots[matrix.indices].astype(np.uint64)
        cone_slots = terms.in_slots(slots, own[self.long_rows.size :])
        return Rows(*columns, matrix.data, own_slot), cone_slots, terms.cones, self._program


def choose_layout(assembly: Assembly, terms: ConeTerms) -> Envelope | Sparse:
    """Return an envelope for a program made of cliques, unless it would be mostly fill.

    One large clique with about as many other variables, such as its trades, gets a sparse factor
    too. That eliminates the others at no cost, where an envelope would widen every row for them.
    """
    program = assembly.program
    in_cliques = [*assembly.cliques, *terms.cliques]
    largest = max((columns.size for columns in in_cliques), default=0)
    most = _MOST_OVER_CLIQUE * largest
    is_one_clique = largest >= _LARGE_CLIQUE and program.width > most
    is_one_clique = is_one_clique and np.unique(np.concatenate(in_cliques)).size < most
    if len(terms.cliques) == terms.count and not (assembly.short_outcomes.size or is_one_clique):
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
        graph = _Graph(assembly, terms)
        keys, row_keys = ordering_keys(program, graph.sizes, graph.members)
        cone_keys = [keys[columns].max() for columns in terms.cliques]
        all_keys = np.concatenate([keys, row_keys[graph.long_rows], 2 * cone_keys])
        slots = all_keys.argsort(kind="stable").argsort()
        self._size = slots.size
        self._slot = slots[: program.width]
        self._rest = graph.in_slots(slots)

        first = _first_columns(self._size, *slots[graph.pairs + np.array([program.width, 0])].T)
        before = row_maxima(program.quadratic, self._size - slots[program.quadratic.indices])
        first[self._slot] = np.minimum(first[self._slot], self._size - before)
        members = slots[graph.members]
        earliest = np.minimum.reduceat(members, graph.sizes.cumsum() - graph.sizes)
        np.minimum.at(first, members, earliest.repeat(graph.sizes))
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
            added = hessian.rows >= slot.size
            slot = np.concatenate([slot, own])
            first = _first_columns(size, slot[hessian.rows[added]], slot[hessian.columns[added]])
            start = np.concatenate([start, self.entries + (own - first[own] + 1).cumsum()])
        check_memory(_BYTES_AN_ENTRY * start[-1], "The Cholesky factor")
        pattern = Pattern(*_NO_HEAD, start)
        values = np.concatenate([self._base_values, np.zeros(start[-1] - self.entries)])
        add_entries(values, pattern, slot, hessian.rows, hessian.columns, hessian.values)
        system = System(values, pattern, *self._rest)
        return Placed(system, size, self._slot, slot[slot.size - normals :])

    @cached_property
    def _base_values(self) -> Floats:
        values = np.zeros(self.entries)
        add_entries(values, Pattern(*_NO_HEAD, self._start), self._slot, *self._base[:3])
        return values


def _first_columns(size: int, i: Indices, j: Indices) -> Indices:
    """Return where each row of an envelope must begin, to hold the diagonal and each (i, j)."""
    first = np.arange(size)
    np.minimum.at(first, np.maximum(i, j), np.minimum(i, j))
    return first


class _Order(NamedTuple):
    """What `Sparse` keeps for as long as a Hessian's extra variables have the same `pairs`."""

    pairs: Indices
    slots: Indices
    pattern: Pattern
    rest: tuple[Rows, ConeSlots, Cones, Program]


class Sparse:
    """A factor with a sparse head and a dense tail. Each new set of ties gets a new order."""

    def __init__(self, assembly: Assembly, terms: ConeTerms) -> None:
        self._assembly = assembly
        self._graph = _Graph(assembly, terms)
        self._curved = np.column_stack(sp.tril(assembly.program.quadratic, -1).nonzero())
        self._latest: dict[bool, _Order] = {}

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
        _, slots, pattern, rest = order

        check_memory(_BYTES_AN_ENTRY * pattern.row_start[-1], "The Cholesky factor")
        values = np.zeros(pattern.row_start[-1])
        for part in (self._assembly.base, hessian):
            add_entries(values, pattern, slots, part.rows, part.columns, part.values)
        own = slots[:width], slots[variables - normals : variables]
        return Placed(System(values, pattern, *rest), slots.size, *own)

    def _order(self, added: Indices, variables: int) -> _Order:
        graph = self._graph
        size = variables + graph.multipliers
        pairs = np.concatenate([added, self._curved, graph.pairs + np.array([variables, 0])])
        ends = np.concatenate([[0], graph.sizes, np.full(len(pairs), 2)]).cumsum()
        members = np.concatenate([graph.members, pairs.ravel()])
        start, unknowns = minimum_degree(ends, members, variables, size)
        start = start - start[0]
        head = start.size - 1
        slots = np.full(size, -1)
        slots[unknowns[start[:-1]]] = np.arange(head)
        slots[slots < 0] = np.arange(head, size)
        # A column's own slot is its first, so sorting them all by column and slot keeps it so.
        shifts = (size * np.arange(head)).repeat(np.diff(start))
        rows = np.sort(slots[unknowns] + shifts) - shifts
        pattern = Pattern(start, rows, start[-1] + np.arange(size - head + 1).cumsum())
        return _Order(added, slots, pattern, graph.in_slots(slots))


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
