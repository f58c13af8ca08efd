"""Infer the size of each variable from a program's coefficients, whatever the user's units.

This is Curtis and Reid's scaling (1972), made robust. The unknowns are the base-2 logarithms of
the sizes of the variables, the rows, the outcomes and the objective. Each number in the program
is a *clue*, such as

    log |a_ij| + log size(x_j) - log size(row i) = 0,

and the clues are fitted by weighted least squares. A change of units only shifts the solution.

A term can be far smaller than its row, but never far larger. So each clue has a *side* on which
it may be missed, and a few rounds of reweighting discount those that are: rounding in a
coefficient, or a bound of 1e9. The objective and the bounds are only hints, which decide where no
equality or other constraint forces a size.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.convex.maps import AffineMap, root_mean_square
from cvxmsbp.convex.program import Program, row_maxima

# The weights of the clues.
_IDENTITY = 1e3
_OBSERVED = 10.0
_FACT = 1.0
_LINK = 1e-2
_HINT = 1e-4
_PRIOR = 1e-8
_ROUNDS = 6
# A clue that is missed by this many bits has its weight halved, or on its strict side doubled.
_SOFTNESS = 2.0
_MOST_EMPHASIS = 30.0
# Variables whose sizes are within this many bits of the usual one all get that size.
_SAME_SIZE = 4
# An offset this much smaller than its row's coefficients is what rounding left of a zero.
_ROUNDING = 1e-12
_WIDEST = 200


class Utility(Protocol):
    """What scaling needs to know of a weighted utility."""

    @property
    def outcomes(self) -> AffineMap:
        """Its outcomes."""

    @property
    def reference(self) -> float:
        """Its reference point."""

    def slope(self, distance: float) -> float:
        """Return its mean slope within `distance` of the reference point."""


def infer_units(
    program: Program, utilities: Sequence[Utility], observed: Floats | None = None
) -> Floats:
    """Return a power of two for each variable. Second-order cones must be in rotated form.

    `observed` are sizes that an earlier answer had, with zeros where it says nothing.
    """
    real = _real_offsets(program, utilities)
    if observed is None and (unit := _common_unit(program, real)):
        return np.full(program.width, 2.0 ** np.round(np.log2(unit)))
    clues = _Clues(program.width)
    rows = _add_rows(clues, program, real)
    _add_objective(clues, program, rows)
    if observed is not None:
        seen = np.flatnonzero(observed)
        clues.add([(seen, -1)], observed[seen], _OBSERVED)
    bits = clues.fit(utilities)[: program.width].clip(-_WIDEST, _WIDEST)
    usual = np.quantile(bits, 0.5, method="lower")
    return np.exp2(np.round(np.where(np.abs(bits - usual) <= _SAME_SIZE, usual, bits)), dtype=float)


def _real_offsets(program: Program, utilities: Sequence[Utility]) -> Mask:
    """Return which rows' offsets are more than what rounding left of a zero.

    Where the variables are trades, the outcomes of not trading show how large the book is.
    """
    sizes = np.ones(program.width)
    for utility in utilities:
        part = utility.outcomes
        sizes[part.columns] = max(1.0, part.offset.std() / part.entry_size)
    terms = np.abs(program.rows.data) * sizes[program.rows.indices]
    return np.abs(program.offset) > _ROUNDING * row_maxima(program.rows, terms)


def _common_unit(program: Program, real: Mask) -> float | None:
    """Return the size of all the variables, where rows with even coefficients join them all.

    That is the usual case, and it is spared the least squares.
    """
    if program.cones or not program.rows.nnz:
        return None
    rows = program.rows
    sizes = np.abs(rows.data)
    largest = row_maxima(rows, sizes)
    even = largest * row_maxima(rows, 1 / sizes) <= 2.0**_SAME_SIZE
    telling = real & even & program.equalities & (program.row_lengths > 0)
    forced = (np.abs(program.offset[telling]) / largest[telling]).max(initial=0)
    if not forced:
        return None
    joining = (even & (program.row_lengths > 1))[program.owners]
    ends = rows.indices[rows.indptr[program.owners[joining]]], rows.indices[joining]
    graph = sp.csr_matrix((np.ones(ends[0].size), ends), shape=(program.width,) * 2)
    return float(forced) if connected_components(graph, directed=False)[0] == 1 else None


class _Clues:
    """Equations ``log2(number) + sum of factor * unknown = 0``, which may fall short of zero."""

    def __init__(self, width: int) -> None:
        self._unknowns = width
        self._count = 0
        self._entries: list[tuple[Indices, Indices, Floats]] = []
        self._logs: list[Floats] = []
        self._weights: list[Floats] = []
        self._one_sided: list[Mask] = []
        self.objective = self.new_unknowns(1)
        self.add([(np.arange(width), 1)], np.ones(width), _PRIOR, one_sided=False)

    def new_unknowns(self, count: int) -> Indices:
        self._unknowns += count
        return np.arange(self._unknowns - count, self._unknowns)

    def add(
        self, terms: Sequence[tuple[Any, Any]], numbers: Any, weight: Any, one_sided: bool = True
    ) -> slice:
        """Add a clue for each of `numbers`, from pairs of unknowns and their factors."""
        numbers = np.atleast_1d(numbers)
        own = slice(self._count, self._count + numbers.size)
        self._count = own.stop
        for unknowns, factor in terms:
            spread = np.broadcast_to(unknowns, numbers.shape), np.full(numbers.size, factor, float)
            self._entries.append((np.arange(own.start, own.stop), *spread))
        self._logs.append(np.log2(np.abs(numbers)))
        self._weights.append(np.full(numbers.size, weight, float))
        self._one_sided.append(np.full(numbers.size, one_sided))
        return own

    def fit(self, utilities: Sequence[Utility]) -> Floats:
        """Return the unknowns, after adding the clues of the utilities."""
        slopes = [(utility, *self._add_utility(utility)) for utility in utilities]
        clue, unknown, factor = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sp.csr_matrix((factor, (clue, unknown)), shape=(self._count, self._unknowns))
        transposed = matrix.T.tocsr()
        logs = np.concatenate(self._logs)
        weights = np.concatenate(self._weights)
        one_sided = np.concatenate(self._one_sided)
        ridge = sp.identity(self._unknowns, format="csr") * _PRIOR**1.5
        emphasis = np.ones(self._count)
        for _ in range(_ROUNDS):
            weighted = transposed.copy()
            weighted.data *= (weights * emphasis)[weighted.indices]
            normal = splu((weighted @ matrix + ridge).tocsc(), diag_pivot_thresh=0.0)
            bits = normal.solve(-(weighted @ logs))
            for utility, node, own in slopes:
                size = 2.0 ** np.clip(bits[node], -_WIDEST, _WIDEST)
                logs[own] = np.log2(utility.slope(size))
            miss = matrix @ bits + logs
            wanted = (1 + (miss / _SOFTNESS) ** 2) ** (np.sign(miss) * one_sided)
            # Half a step at a time, or clues on opposite sides would take turns to win.
            emphasis = np.sqrt(emphasis * np.minimum(wanted, _MOST_EMPHASIS))
        return bits

    def add_map(self, part: AffineMap, origin: float) -> int:
        """Add an unknown for the distance of a map's entries from `origin`, and return it."""
        (node,) = self.new_unknowns(1)
        matrix = part.matrix
        squares = matrix**2 if isinstance(matrix, np.ndarray) else matrix.multiply(matrix)
        counts = np.asarray((squares > 0).sum(axis=0)).ravel()
        sizes = np.sqrt(np.asarray(squares.sum(axis=0)).ravel()[counts > 0] / counts[counts > 0])
        self.add([(part.columns[counts > 0], 1), (node, -1)], sizes, _LINK)
        if apart := root_mean_square(part.offset - origin):
            self.add([(node, -1)], apart, _HINT * max(part.columns.size, 1))
        return node

    def _add_utility(self, utility: Utility) -> tuple[int, slice]:
        node = self.add_map(utility.outcomes, utility.reference)
        weight = _HINT * max(utility.outcomes.columns.size, 1)
        return node, self.add([(node, 1), (self.objective, -1)], utility.slope(1.0), weight)


def _add_rows(clues: _Clues, program: Program, real: Mask) -> Indices:
    """Add the clues of the rows' coefficients and offsets, and return each row's unknown."""
    rows = program.rows
    nodes = clues.new_unknowns(program.offset.size)
    conic = np.arange(nodes.size) >= program.flat_rows
    _tie_cones(clues, program, nodes)
    clues.add([(rows.indices, 1), (nodes[program.owners], -1)], rows.data, _FACT)

    offset = program.offset
    lengths = program.row_lengths
    forcing = real & (program.equalities | (program.inequalities & (offset > 0)))
    allowing = real & program.inequalities & (offset < 0)
    kinks = real & program.priced
    clues.add([(nodes[forcing], -1)], offset[forcing], _FACT * np.maximum(lengths[forcing], 1))
    clues.add([(nodes[real & conic], -1)], offset[real & conic], _LINK, one_sided=False)
    clues.add([(nodes[kinks], -1)], offset[kinks], _HINT)
    clues.add([(nodes[allowing], 1)], 1 / offset[allowing], _HINT)
    return nodes


def _tie_cones(clues: _Clues, program: Program, nodes: Indices) -> None:
    """Let the rows of a cone that must be scaled together share an unknown, and relate the rest."""
    relations: dict[tuple[float, ...], list[Indices]] = {}
    for cone, span in program.cone_spans():
        own = nodes[span]
        if cone.kind == "second-order" and cone.size > 2:
            own[2:] = own[2]
            relations.setdefault((0.5, 0.5, -1.0), []).append(own[:3])
        elif cone.kind in ("power", "general power"):
            relations.setdefault((*cone.parameter, -1.0), []).append(own)
        elif cone.kind == "exponential":
            own[0] = own[1]
            relations.setdefault((1.0, -1.0), []).append(own[1:])
        else:
            own[:] = own[0]
    for factors, members in relations.items():
        # An exponential cone's last row may have any size; this only suggests one.
        weight = _LINK if len(factors) == 2 else _IDENTITY
        terms = list(zip(np.transpose(members), factors, strict=True))
        clues.add(terms, np.ones(len(members)), weight, one_sided=False)


def _add_objective(clues: _Clues, program: Program, nodes: Indices) -> None:
    """Add the hints that no term of the objective is larger than the whole."""
    whole = clues.objective, -1
    costly = np.flatnonzero(program.linear)
    clues.add([(costly, 1), whole], program.linear[costly], _HINT)
    curvature = program.quadratic.diagonal()
    curved = np.flatnonzero(curvature)
    clues.add([(curved, 2), whole], curvature[curved], _HINT)
    clues.add([(nodes[program.priced], 1), whole], program.upper[program.priced], _HINT)
    for part in program.squares.parts:
        clues.add([(clues.add_map(part, 0.0), 2), whole], part.size, _HINT * part.columns.size)
