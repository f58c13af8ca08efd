"""A program and its outcomes, laid out as the plain arrays that an engine factorises.

A quadratic in an affine map z = Mx + c can be handed over in three ways.

- *Multiplied out*: its Hessian M'WM joins P. That couples all the map's variables, in a *clique*.
- *Lifted*: z becomes new variables, tied to x by equalities, the *links*. W then acts on z alone.
- *Row by row*: as the first, where each row is short and so couples only a few variables. That is
  the case for a tree's leaves, and for outcomes that are themselves variables.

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

from cvxmsbp._jit import lean_kernel
from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.sparse import SHORT_ROW
from cvxmsbp.convex.subproblem import OutcomeMetric, Point

# A clique of up to this many variables is cheap whatever the alternative, and the more stable.
_SMALL_CLIQUE = 200
# A multiplied-out entry is held as a triplet, in a full square, and twice more while it is joined.
_BYTES_AN_ENTRY = 64
# M'WM is summed over this many outcomes at a time, so that M is never copied whole.
_ROWS_AT_ONCE = 1024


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
        return cls._make([*map(np.concatenate, (rows, columns, values)), sum(extra), ()])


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

    def triplets(self, square: Floats) -> Hessian:
        """Return a symmetric matrix on the clique's variables."""
        return Hessian(*self._pattern, square.take(self._triangle))

    def hessian(self, metric: OutcomeMetric) -> Hessian:
        """Return M'WM."""
        own = metric.penalty[self.span], metric.block[self.span], metric.share[self.span]
        height, width = self.matrix.shape
        order, mean, square = own[1].argsort(), np.empty(width), np.zeros((width, width))
        for begin in range(0, height, _ROWS_AT_ONCE):
            root = np.empty((min(_ROWS_AT_ONCE, height - begin), width))
            _fill_root(self.matrix, *own, order, begin, mean, root)
            square += root.T @ root
        return self.triplets(square)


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

    def __init__(self, source: Program, outcomes: Stack | None = None) -> None:
        self._source = source
        self._outcomes = outcomes = outcomes or Stack([], source.width)
        squares = source.squares.parts
        lift_all = _is_low_rank([*squares, *outcomes.parts], source)

        def is_lifted(part: AffineMap) -> bool:
            return part.is_separable or (lift_all and part.columns.size > _SMALL_CLIQUE)

        placed: list[tuple[AffineMap, slice]] = []
        self._short: list[tuple[AffineMap, slice]] = []
        for part, span in zip(outcomes.parts, outcomes.spans, strict=True):
            is_short = part.is_separable and part.row_lengths.max() <= SHORT_ROW
            (self._short if is_short else placed).append((part, span))
        self.cliques = [
            part.columns
            for part in (*squares, *(part for part, _ in placed))
            if part.columns.size and not is_lifted(part)
        ]
        check_memory(
            _BYTES_AN_ENTRY * sum(columns.size**2 / 2 for columns in self.cliques),
            "The Hessian of the outcomes and the risk",
        )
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

    def hessian(self, metric: OutcomeMetric) -> Hessian:
        """Return the Hessian of a model with this metric."""
        parts = [clique.hessian(metric) for clique in self._dense]
        if self._lifted.size or self._short:
            parts.append(self._sparse_hessian(metric))
        if not metric.normals:
            return Hessian.join(parts)
        forces = np.zeros((len(metric.normals), self.program.width))
        self._add_force(np.array(metric.normals), forces)
        return Hessian.join(parts)._replace(normals=tuple(forces))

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
        links = slice(self._source.flat_rows, self.program.flat_rows)
        return Iterate(x, np.delete(iterate.duals, links, axis=-1))

    @cached_property
    def couples_outcomes(self) -> bool:
        """Whether some outcomes are multiplied out, so that their penalty curves x itself."""
        return bool(self._dense)

    @property
    def outcome_columns(self) -> Indices:
        """The variables that stand in the outcomes, with those that the outcomes are lifted to."""
        return np.concatenate([self._own, *(part.columns for part in self._outcomes.parts)])

    @property
    def short_outcomes(self) -> Indices:
        """A row of variables, with repeats, for each outcome that is laid out row by row."""
        return self._sparse_rows[1][self._lifted.size :] if self._short else np.empty((0, 1), int)

    @cached_property
    def _sparse_rows(self) -> tuple[Indices, Indices, Floats]:
        """The lifted and the short outcomes, with a row of columns and of coefficients for each.

        Rows are padded with zeros to a common length.
        """
        places = np.r_[(self._lifted, *(span for _, span in self._short))].astype(np.intp)
        longest = max([1, *(part.row_lengths.max() for part, _ in self._short)])
        columns = np.zeros((places.size, longest), np.intp)
        values = np.zeros(columns.shape)
        done = self._lifted.size
        columns[:done, 0] = self._own
        values[:done, 0] = self._units[:done]
        for part, _ in self._short:
            j, entries = _entries(part)
            filled = np.arange(longest) < part.row_lengths[:, None]
            columns[done : done + part.size][filled] = part.columns[j]
            values[done : done + part.size][filled] = entries
            done += part.size
        return places, np.where(values != 0, columns, columns[:, :1]), values

    def _add_force(self, pull: Floats, force: Floats) -> Floats:
        """Add to `force`, and return it, what a `pull` on the outcomes puts on the variables."""
        for clique in self._dense:
            clique.part.add_adjoint(pull[..., clique.span], force)
        for part, span in self._short:
            part.add_adjoint(pull[..., span], force)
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
            parts.append(clique.triplets(clique.matrix.T @ clique.matrix))
            clique.part.add_adjoint(clique.part.offset, linear)
        first = self._lifted.size
        own = self._source.width + np.arange(first, self._units.size)
        parts.append(Hessian(own, own, self._units[first:] ** 2))
        linear[own] += self._units[first:] * self._links.offset[first:]
        return Hessian.join(parts), linear

    def _sparse_hessian(self, metric: OutcomeMetric) -> Hessian:
        """Return W on the lifted and the short outcomes z, with a variable for each tied block.

        Minimising ``sum_i p_i (z_i^2 - 2 sqrt(1 - share) z_i e + e^2)`` over the extra variable e
        leaves the block's part of W, without coupling its outcomes to each other.
        """
        places, columns, values = self._sparse_rows
        penalty = metric.penalty[places]
        share = metric.share[places]
        tied = metric.tied[places]
        i, j, _ = _lower_triangle(columns.shape[1])
        products = np.where(tied, penalty, penalty * share)[:, None] * values[:, i] * values[:, j]
        own = Hessian(columns[:, i].ravel(), columns[:, j].ravel(), products.ravel())
        if not tied.any():
            return own
        blocks, index = np.unique(metric.block[places][tied], return_inverse=True)
        extra = self.program.width + index
        # An extra variable has the penalty-weighted mean unit of its block's outcomes.
        stiffness = penalty[tied] * np.abs(values[tied]).max(axis=1)
        unit = (np.bincount(index, stiffness) / np.bincount(index, penalty[tied]))[index]
        unit[unit == 0] = 1.0
        coupling = (-unit * penalty[tied] * np.sqrt(1 - share[tied]))[:, None] * values[tied]
        across = Hessian(extra.repeat(columns.shape[1]), columns[tied].ravel(), coupling.ravel())
        diagonal = Hessian(extra, extra, unit**2 * penalty[tied], blocks.size)
        return Hessian.join([own, across, diagonal])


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


@lean_kernel
def _fill_root(
    matrix: Floats,
    penalty: Floats,
    block: Indices,
    share: Floats,
    order: Indices,
    begin: int,
    mean: Floats,
    root: Floats,
) -> None:
    """Write to `root` the rows from `begin` on of an S with ``S'S = M'WM``.

    Outcome i gives the row ``sqrt(p_i) (M_i - m_B + sqrt(share) m_B)``, where m_B is the p-weighted
    mean of M over its block. `order` sorts the outcomes by block. `mean` holds the latest m_B, and
    carries it over to the next call.
    """
    for at in range(begin, begin + root.shape[0]):
        i = order[at]
        if at == 0 or block[order[at - 1]] != block[i]:
            for j in range(mean.size):
                mean[j] = matrix[i, j]
            total = penalty[i]
            k = at + 1
            while k < order.size and block[order[k]] == block[i]:
                other = order[k]
                total += penalty[other]
                portion = penalty[other] / total
                for j in range(mean.size):
                    mean[j] += portion * (matrix[other, j] - mean[j])
                k += 1
        whole, own = np.sqrt(penalty[i]), np.sqrt(penalty[i] * share[i])
        for j in range(mean.size):
            root[at - begin, j] = whole * (matrix[i, j] - mean[j]) + own * mean[j]
