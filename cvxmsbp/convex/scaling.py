"""Rescale a program so that engines see numbers near 1.

With D the variables' units, T a transform of the rows and c the objective's unit,

    x = D x~,        t~ = T t,        cost = c cost~,        duals = c T' duals~.

T divides each equality, inequality and priced row by its own size. A cone's rows cannot be
scaled one by one, but each cone has transforms that map it onto itself:

    u v >= |z|^2            u / a,  v / b,  z / sqrt(a b)          (a rotated second-order cone)
    u^p v^(1-p) >= |z|      u / a,  v / b,  z / (a^p b^(1-p))
    y exp(x / y) <= z       (x - y log(b / a)) / a,  y / a,  z / b

They matter because CVXPY writes ``sum_squares(w) <= t`` with u = t and v = 1, whatever the size of
t. All factors on variables and plain rows are powers of two, so bounds come back exact.

D is inferred from the program's coefficients, whatever the user's units, by Curtis and Reid's
scaling (1972), made robust. The unknowns are the base-2 logarithms of the sizes of the variables,
the rows, the outcomes and the objective. Each number in the program gives one equation, a *clue*,
such as

    log |a_ij| + log size(x_j) - log size(row i) = 0,

and the clues are fitted by weighted least squares. A change of units only shifts the solution.

A term can be far smaller than its row, but never far larger. So each clue has a *side* on which
it may be missed, and a few rounds of reweighting discount those that are: rounding in a
coefficient, or a bound of 1e9. The objective and the bounds are only hints, which decide where no
equality or other constraint forces a size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.convex.maps import AffineMap, Stack, root_mean_square
from cvxmsbp.convex.program import Cone, Program, row_maxima
from cvxmsbp.convex.tolerances import ROUNDED_ZERO
from cvxmsbp.errors import ProblemError

# An inequality whose offset is over this many times its terms is scaled by its offset instead.
_FAR = 16.0
# Sizes within this factor of each other are not worth a transform that tells them apart.
_ALIKE = 16.0
# A typical gradient is about this share of the curvature.
_CURVATURE_SHARE = 0.1
# A stiff term may raise the objective's unit this far above the utility's force, unless that
# leaves its own coefficients above the second figure.
_MOST_OVER_UTILITY = 1e3
_LARGEST_COEFFICIENT = 1e6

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
_WIDEST = 200
# With this many clues for each unknown, as from dense returns, minimum degree takes five times as
# long to order the equations as they take to solve. Otherwise its order has the least fill.
_DENSE = 25


class Scaling:
    """A program in scaled form, and the way back.

    Attributes
    ----------
    program : Program
    units : ndarray
        What 1 in each scaled variable is in the original one.
    cost_unit : float
        What 1 in the scaled objective is in the original one.
    row_units : ndarray
        The same for each row. It is only part of T for the rows of cones.
    """

    def __init__(
        self, source: Program, utilities: Sequence[Utility], observed: Floats | None = None
    ) -> None:
        rotation = _rotation(source)
        rotated = _transformed(source, rotation)
        self.units = units = infer_units(rotated, utilities, observed)
        self.cost_unit = cost_unit = _cost_unit(source, utilities, units)

        rows = rotated.rows
        entries = rows.data * units[rows.indices]
        self.row_units, shear = _row_units(rotated, row_maxima(rows, np.abs(entries)))
        entries /= self.row_units[rotated.owners]
        quadratic = source.quadratic.copy()
        quadratic.data *= units[quadratic.indices]
        quadratic.data *= np.repeat(units / cost_unit, np.diff(quadratic.indptr))
        squares = [part.rescaled(units, cost_unit**-0.5) for part in source.squares.parts]
        scaled = replace(
            source,
            quadratic=quadratic,
            squares=Stack(squares, source.width),
            linear=source.linear * (units / cost_unit),
            constant=source.constant / cost_unit,
            rows=sp.csr_matrix((entries, rows.indices, rows.indptr), rows.shape),
            offset=rotated.offset / self.row_units,
            lower=source.lower * (self.row_units / cost_unit),
            upper=source.upper * (self.row_units / cost_unit),
        )
        # A rotation undoes itself, but for a factor that a cone does not mind.
        self._before = rotation
        self._after = None if rotation is None else (rotation @ shear).tocsr()
        self.program = _transformed(scaled, self._after)

    def duals(self, scaled: Floats) -> Floats:
        """Return the original rows' multipliers."""
        if self._before is None or self._after is None:
            return scaled * (self.cost_unit / self.row_units)
        return ((scaled @ self._after) * (self.cost_unit / self.row_units)) @ self._before


def _is_rotated(cone: Cone) -> bool:
    return cone.kind == "second-order" and cone.size > 2


def _rotation(program: Program) -> sp.csr_matrix | None:
    """Return the transform that takes each second-order cone's first rows to their sum and gap."""
    if not program.cones:
        return None
    height = program.offset.size
    first = np.array([s.start for cone, s in program.cone_spans() if _is_rotated(cone)], np.intp)
    diagonal = np.ones(height)
    diagonal[first + 1] = -1.0
    across = sp.csr_matrix((np.ones(first.size), (first, first + 1)), shape=(height, height))
    return (sp.diags(diagonal) + across + across.T).tocsr()


def _transformed(program: Program, transform: sp.csr_matrix | None) -> Program:
    if transform is None:
        return program
    rows = (transform @ program.rows).tocsr()
    rows.eliminate_zeros()
    return replace(program, rows=rows, offset=transform @ program.offset)


def _row_units(program: Program, terms: Floats) -> tuple[Floats, sp.csr_matrix | None]:
    """Return each row's divisor, and what is then done to the cones' rows before rotating back.

    `terms` is the size of each row's largest term.
    """
    offsets = np.abs(program.offset)
    slack = program.inequalities & (program.offset < 0)
    sizes = np.where(slack, np.maximum(terms, offsets / _FAR), terms)
    sizes = np.where(sizes > 0, sizes, offsets)
    units = _power_of_two(np.where(sizes > 0, sizes, 1.0))
    if not program.cones:
        return units, None

    sizes = np.maximum(terms, offsets)
    diagonal = np.ones(units.size)
    shifts = np.zeros(units.size - 1)
    for cone, span in program.cone_spans():
        own = sizes[span]
        whole = own.max() or 1.0
        own = np.where(own > 0, own, whole)
        units[span] = _power_of_two(whole)
        if _is_rotated(cone):
            diagonal[span][:2] = 0.5
            if max(own[0] / own[1], own[1] / own[0]) > _ALIKE:
                units[span][:2] = _power_of_two(own[:2])
                units[span][2:] = np.sqrt(units[span][:2].prod())
        elif cone.kind in ("power", "general power") and whole / own[:-1].min() > _ALIKE:
            units[span][:-1] = own[:-1]
            units[span][-1] = np.prod(own[:-1] ** np.array(cone.parameter))
        elif cone.kind == "exponential":
            units[span] = _power_of_two(own[1])
            if max(own[1] / own[2], own[2] / own[1]) > _ALIKE:
                units[span][2] = _power_of_two(own[2])
                shifts[span.start] = -np.log(units[span][2] / units[span][1])
    return units, sp.diags([diagonal, shifts], [0, 1], format="csr")


def _cost_unit(program: Program, utilities: Sequence[Utility], units: Floats) -> float:
    """Guess the size of the objective's gradient in the scaled variables."""
    curvature = program.quadratic.diagonal()
    for part in program.squares.parts:
        curvature[part.columns] += part.entry_size**2 * part.row_lengths.sum() / part.columns.size
    prices = np.where(program.priced, program.upper, 0.0)[program.owners]
    kinks = prices @ (np.abs(program.rows.data) * units[program.rows.indices])
    convex = max(
        _CURVATURE_SHARE * (curvature * units**2).mean(),
        np.abs(program.linear * units).max(),
        kinks / program.width,
    )
    pull = max((utility.typical_pull(units) for utility in utilities), default=0.0)
    largest = max(convex, pull) or 1.0
    if not pull:
        return float(_power_of_two(largest))
    wanted = np.clip(_MOST_OVER_UTILITY * pull, largest / _LARGEST_COEFFICIENT, largest)
    return float(_power_of_two(wanted))


def _power_of_two(sizes: Floats | float) -> Floats:
    return np.exp2(np.round(np.log2(sizes)), dtype=float)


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

    def typical_pull(self, units: Floats) -> float:
        """Estimate the size of its gradient in ``x / units``."""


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
    bits = clues.fit(utilities)[: program.width]
    if np.abs(bits).max() > _WIDEST:
        raise ProblemError(
            f"The problem has quantities beyond {2.0**-_WIDEST:.0e} to {2.0**_WIDEST:.0e} in size. "
            "Choose units in which its variables and outcomes are nearer 1."
        )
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
    return np.abs(program.offset) > ROUNDED_ZERO * row_maxima(program.rows, terms)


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
        ordering = "COLAMD" if self._count > _DENSE * self._unknowns else "MMD_AT_PLUS_A"
        for _ in range(_ROUNDS):
            weighted = transposed.copy()
            weighted.data *= (weights * emphasis)[weighted.indices]
            normal = splu((weighted @ matrix + ridge).tocsc(), ordering, diag_pivot_thresh=0.0)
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
    offset = program.offset
    lengths = program.row_lengths
    # In a cone's row, the terms together count as much as the offset, so the larger one decides.
    # The row 1 + r'w then has size 1. At the size of r'w, its tenth power would be off by 1e12.
    weights = np.where(real & conic, _LINK / np.maximum(lengths, 1), _FACT)[program.owners]
    # The rows of a large cone share an unknown. A variable's clues on it are merged into one, at
    # their root mean square, since a limit on risk would otherwise give n^2 of them.
    keys = nodes[program.owners] * program.width + rows.indices
    pairs, index = np.unique(keys, return_inverse=True)
    sizes = np.sqrt(np.bincount(index, rows.data**2) / np.bincount(index))
    terms = [(pairs % program.width, 1), (pairs // program.width, -1)]
    clues.add(terms, sizes, np.bincount(index, weights))

    forcing = real & (program.equalities | (program.inequalities & (offset > 0)))
    allowing = real & program.inequalities & (offset < 0)
    kinks = real & program.priced
    clues.add([(nodes[forcing], -1)], offset[forcing], _FACT * np.maximum(lengths[forcing], 1))
    clues.add([(nodes[real & conic], -1)], offset[real & conic], _LINK)
    clues.add([(nodes[kinks], -1)], offset[kinks], _HINT)
    # A bound on one side limits a variable's size no more than its range on the other side does.
    extents = np.abs(program.ranges).max(axis=0)[rows.indices] * np.abs(rows.data)
    widest = row_maxima(rows, np.where(np.isfinite(extents), extents, 0.0)) * (lengths == 1)
    clues.add([(nodes[allowing], 1)], 1 / np.maximum(-offset, widest)[allowing], _HINT)
    return nodes


def _tie_cones(clues: _Clues, program: Program, nodes: Indices) -> None:
    """Let the rows of a cone that must be scaled together share an unknown, and relate the rest."""
    relations: dict[tuple[float, ...], list[Indices]] = {}
    for cone, span in program.cone_spans():
        own = nodes[span]
        if _is_rotated(cone):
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
