"""A program and its outcomes, laid out as the plain arrays that an engine factorises.

A quadratic in an affine map z = Mx + c can be handed over in two ways.

- *Multiplied out*: its Hessian M'WM joins P. That couples all the map's variables, in a *clique*.
- *Lifted*: z becomes new variables, tied to x by equalities, the *links*. W then acts on z alone.

Lifting suits a map whose rows have variables of their own, such as periods, and one with far fewer
rows than variables, such as a factor model. Both the outcomes and the program's squares are laid
out in one of these ways. The new variables and links come after the program's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._jit import kernel
from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.subproblem import Metric, Point

# A clique of up to this many variables is cheap whatever the alternative, and the more stable.
_SMALL_CLIQUE = 200
# A multiplied-out entry is held as a triplet, in a full square, and twice more while it is joined.
_BYTES_AN_ENTRY = 64


class Hessian(NamedTuple):
    """One triangle of a symmetric matrix, as triplets in which repeats add up.

    Beyond the assembly's own variables it may use `extra` more, which nothing else involves.
    Each of the `normals`, a vector n over the assembly's variables, adds ``n n'``. That would be
    dense, so an engine gives ``n'x`` a variable of its own.
    """

    rows: Indices
    columns: Indices
    values: Floats
    extra: int = 0
    normals: tuple[Floats, ...] = ()

    @classmethod
    def join(cls, parts: Sequence[Hessian]) -> Hessian:
        """Return the sum of `parts`, of which at most one has extra variables and none normals."""
        parts = [part for part in parts if part.values.size] or [NO_HESSIAN]
        if len(parts) == 1:
            return parts[0]
        rows, columns, values, extra, _ = zip(*parts, strict=True)
        return cls(
            np.concatenate(rows), np.concatenate(columns), np.concatenate(values), sum(extra)
        )


NO_HESSIAN = Hessian(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))


class Task(NamedTuple):
    """One exact solve: the assembly's program with this Hessian added, and this linear term."""

    hessian: Hessian
    linear: Floats


class Iterate(NamedTuple):
    """An assembly's variables and multipliers, or a row of each for every start."""

    x: Floats
    duals: Floats


class _Clique:
    """A map that is multiplied out."""

    def __init__(self, part: AffineMap, span: slice) -> None:
        self.part = part
        self.span = span
        self.matrix = np.ascontiguousarray(part.dense())
        i, j, self._triangle = _lower_triangle(part.columns.size)
        self._pattern = part.columns[i], part.columns[j]

    def gram(self, root: Floats) -> Hessian:
        """Return ``root.T @ root`` on the clique's variables."""
        return Hessian(*self._pattern, (root.T @ root).take(self._triangle))

    def hessian(self, metric: Metric) -> Hessian:
        """Return M'WM."""
        span = self.span
        block = metric.block[span] - span.start
        return self.gram(metric_root(self.matrix, metric.penalty[span], block, metric.share[span]))


class Assembly:
    """The layout of a program and its outcomes.

    Attributes
    ----------
    program : Program
        With the lifted variables and their links. Its quadratic is only the source's own P.
    base : Hessian
        All of the program's curvature: P and the squares.
    cliques : list of index arrays
        The sets of variables that multiplied-out maps couple.
    """

    def __init__(self, source: Program, outcomes: Stack) -> None:
        self._source = source
        self._outcomes = outcomes
        squares = source.squares.parts
        lift_all = _is_low_rank([*squares, *outcomes.parts], source)

        def is_lifted(part: AffineMap) -> bool:
            return part.is_separable or (lift_all and part.columns.size > _SMALL_CLIQUE)

        self.cliques = [
            part.columns
            for part in (*squares, *outcomes.parts)
            if part.columns.size and not is_lifted(part)
        ]
        check_memory(
            _BYTES_AN_ENTRY * sum(columns.size**2 / 2 for columns in self.cliques),
            "The Hessian of the outcomes and the risk",
        )
        placed = list(zip(outcomes.parts, outcomes.spans, strict=True))
        self._dense = [_Clique(part, span) for part, span in placed if not is_lifted(part)]
        self._dense_squares = [_Clique(part, slice(0)) for part in squares if not is_lifted(part)]

        # The lifted outcomes come first among the new variables, then the lifted squares.
        lifted = [(part, span) for part, span in placed if is_lifted(part)]
        self._lifted = np.r_[(slice(0), *(span for _, span in lifted))].astype(np.intp)
        parts = [part for part, _ in lifted] + [part for part in squares if is_lifted(part)]
        self._links = Stack(parts, source.width)
        self._units = np.repeat([p.entry_size for p in parts], [p.size for p in parts])
        self._own = source.width + np.arange(self._lifted.size)
        self.program = self._with_links() if parts else source
        self.base, self._linear = self._curvature()

    def hessian(self, metric: Metric) -> Hessian:
        """Return the Hessian of a model with this metric."""
        parts = [clique.hessian(metric) for clique in self._dense]
        if self._lifted.size:
            parts.append(self._lifted_hessian(metric))
        normals = tuple(self._add_force(n, np.zeros(self.program.width)) for n in metric.normals)
        return Hessian.join(parts)._replace(normals=normals)

    def linear(self, pull: Floats) -> Floats:
        """Return the whole linear term, for each row of `pull` if it has rows.

        `pull` is a model's gradient at x = 0, where the outcomes are their offsets.
        """
        linear = np.empty((*pull.shape[:-1], self.program.width))
        linear[...] = self._linear
        return self._add_force(pull, linear)

    def lift(self, point: Point) -> Iterate:
        """Return a point of the source in the assembly's variables, with arrays of its own."""
        if not self._links.parts:
            return Iterate(point.x.copy(), point.duals.copy())
        values = self._links.apply(point.x)
        z = (values - self._links.offset) / self._units
        # A link's multiplier is the force on its variable.
        if self._lifted.size:
            values[: self._lifted.size] = point.multipliers[self._lifted]
        flat = self._source.flat_rows
        duals = np.concatenate([point.duals[:flat], values * self._units, point.duals[flat:]])
        return Iterate(np.concatenate([point.x, z]), duals)

    def lower(self, iterate: Iterate) -> Iterate:
        """Return the source's variables and multipliers."""
        x = iterate.x[..., : self._source.width]
        if not self._links.parts:
            return Iterate(x, iterate.duals)
        parts = (
            iterate.duals[..., : self._source.flat_rows],
            iterate.duals[..., self.program.flat_rows :],
        )
        return Iterate(x, np.concatenate(parts, axis=-1))

    @cached_property
    def couples_outcomes(self) -> bool:
        """Whether some outcomes are multiplied out, so that their penalty curves x itself."""
        return bool(self._dense)

    def _add_force(self, pull: Floats, force: Floats) -> Floats:
        """Add to `force`, and return it, what a `pull` on the outcomes puts on the variables."""
        for clique in self._dense:
            clique.part.add_adjoint(pull[..., clique.span], force)
        if self._lifted.size:
            force[..., self._own] += pull[..., self._lifted] * self._units[: self._lifted.size]
        return force

    def _with_links(self) -> Program:
        """Return the source with the equalities ``Mx / unit - z = 0`` before its cones."""
        source = self._source
        count = self._units.size
        width = source.width + count
        lengths, columns, values = [], [], []
        for part, span in zip(self._links.parts, self._links.spans, strict=True):
            j, entries = _entries(part)
            ends = part.row_lengths.cumsum()
            own = source.width + np.arange(span.start, span.stop)
            lengths.append(part.row_lengths + 1)
            columns.append(np.insert(part.columns[j], ends, own))
            values.append(np.insert(entries / part.entry_size, ends, -1.0))

        flat = source.flat_rows
        rows = source.rows

        def inserted(array: np.ndarray, at: int, new: Sequence[np.ndarray]) -> np.ndarray:
            return np.concatenate([array[:at], *new, array[at:]])

        start = np.concatenate([[0], inserted(source.row_lengths, flat, lengths).cumsum()])
        at = rows.indptr[flat]
        matrix = inserted(rows.data, at, values), inserted(rows.indices, at, columns), start
        quadratic = source.quadratic
        longer = np.concatenate([quadratic.indptr, np.full(count, quadratic.nnz, np.int32)])
        return Program(
            quadratic=sp.csr_matrix((quadratic.data, quadratic.indices, longer), (width, width)),
            squares=Stack([], width),
            linear=np.concatenate([source.linear, np.zeros(count)]),
            constant=source.constant,
            rows=sp.csr_matrix(matrix, (start.size - 1, width)),
            offset=inserted(source.offset, flat, [np.zeros(count)]),
            lower=inserted(source.lower, flat, [np.full(count, -np.inf)]),
            upper=inserted(source.upper, flat, [np.full(count, np.inf)]),
            cones=source.cones,
        )

    def _curvature(self) -> tuple[Hessian, Floats]:
        """Return the Hessian and the linear term of the program with its squares."""
        quadratic = self._source.quadratic
        owners = np.repeat(np.arange(quadratic.shape[0]), np.diff(quadratic.indptr))
        below = owners >= quadratic.indices
        columns = quadratic.indices[below].astype(np.intp)
        parts = [Hessian(owners[below], columns, quadratic.data[below])]
        linear = self.program.linear.copy()
        for clique in self._dense_squares:
            parts.append(clique.gram(clique.matrix))
            clique.part.add_adjoint(clique.part.offset, linear)
        first = self._lifted.size
        own = self._source.width + np.arange(first, self._units.size)
        parts.append(Hessian(own, own, self._units[first:] ** 2))
        linear[own] += self._units[first:] * self._links.offset[first:]
        return Hessian.join(parts), linear

    def _lifted_hessian(self, metric: Metric) -> Hessian:
        """Return W on the lifted outcomes, with an extra variable for each tied block.

        Minimising ``sum_i p_i (z_i^2 - 2 sqrt(1 - share) z_i e + e^2)`` over the extra variable e
        leaves the block's part of W, without coupling its outcomes to each other.
        """
        stiffness = metric.penalty[self._lifted] * self._units[: self._lifted.size] ** 2
        share = metric.share[self._lifted]
        tied = metric.tied[self._lifted]
        diagonal = Hessian(self._own, self._own, np.where(tied, stiffness, stiffness * share))
        if not tied.any():
            return diagonal
        blocks, index = np.unique(metric.block[self._lifted][tied], return_inverse=True)
        extra = self.program.width + index
        coupling = -stiffness[tied] * np.sqrt(1 - share[tied])
        return Hessian.join(
            [
                diagonal,
                Hessian(extra, self._own[tied], coupling),
                Hessian(extra, extra, stiffness[tied], blocks.size),
            ]
        )


def _is_low_rank(parts: Sequence[AffineMap], program: Program) -> bool:
    """Return whether lifting every large map makes a factorisation cheaper.

    Cliques of k variables cost about sum k^3. Lifted, r rows in all cost about r^2 a variable.
    """
    large = [p for p in parts if p.columns.size > _SMALL_CLIQUE and not p.is_separable]
    sizes = np.array([part.columns.size for part in large], dtype=float)
    rank = sum(part.size for part in large)
    dense_already = program.quadratic.nnz > sizes.max(initial=0) ** 2 / 4
    distinct = {(part.columns[0], part.columns.size) for part in large}
    multiplied_out = sum(float(size) ** 3 for _, size in distinct)
    return not dense_already and program.width * float(rank) ** 2 < multiplied_out


def _entries(part: AffineMap) -> tuple[Indices, Floats]:
    """Return the columns and values of a map's nonzero coefficients, row by row."""
    if isinstance(part.matrix, np.ndarray):
        i, j = np.nonzero(part.matrix)
        return j, part.matrix[i, j]
    return part.matrix.indices, part.matrix.data


def _lower_triangle(size: int) -> tuple[Indices, Indices, Indices]:
    """Return the rows, columns and flat positions of a square's lower triangle."""
    return (_small_triangle if size <= _SMALL_CLIQUE else _small_triangle.__wrapped__)(size)


@lru_cache(maxsize=64)
def _small_triangle(size: int) -> tuple[Indices, Indices, Indices]:
    i, j = np.tril_indices(size)
    return i, j, i * size + j


@kernel
def metric_root(matrix: Floats, penalty: Floats, block: Indices, share: Floats) -> Floats:
    """Return S with ``S'S = M'WM``: row i is ``sqrt(p_i) (M_i - (1 - sqrt(share)) mean_B M)``."""
    height, width = matrix.shape
    counts = np.zeros(height, np.intp)
    totals = np.zeros(height)
    for i in range(height):
        counts[block[i]] += 1
        totals[block[i]] += penalty[i]
    place = np.empty(height, np.intp)
    tied = 0
    for i in range(height):
        place[i] = tied
        tied += counts[i] > 1
    means = np.zeros((tied, width))
    for i in range(height):
        if counts[block[i]] > 1:
            portion = penalty[i] / totals[block[i]]
            for j in range(width):
                means[place[block[i]], j] += portion * matrix[i, j]
    root = np.empty((height, width))
    for i in range(height):
        whole = np.sqrt(penalty[i])
        own = np.sqrt(penalty[i] * share[i])
        if counts[block[i]] > 1:
            for j in range(width):
                root[i, j] = whole * matrix[i, j] + (own - whole) * means[place[block[i]], j]
        else:
            for j in range(width):
                root[i, j] = own * matrix[i, j]
    return root
