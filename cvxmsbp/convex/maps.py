"""Affine maps of a program's variables, such as the outcomes of a utility."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices, Mask

# Up to this many entries, or from this share of nonzeros on, a dense product is the faster one.
_SMALL_MATRIX = 20_000
_DENSE_SHARE = 0.15


def is_best_dense(shape: tuple[int, int], nonzeros: int) -> bool:
    """Return whether a matrix is better stored dense than sparse."""
    return shape[0] * shape[1] <= max(_SMALL_MATRIX, nonzeros / _DENSE_SHARE)


def root_mean_square(values: Floats) -> float:
    """Return the root mean square of a vector, or 0 if it is empty."""
    return float(np.sqrt(values @ values / max(values.size, 1)))


@dataclass(frozen=True)
class AffineMap:
    """``matrix @ x[columns] + offset``, where the columns are distinct and ascending."""

    columns: Indices
    matrix: Floats | sp.csr_matrix
    offset: Floats

    @property
    def size(self) -> int:
        """The number of entries of the result."""
        return self.offset.size

    @property
    def coefficients(self) -> Floats:
        """The stored entries of the matrix, flat."""
        return self.matrix.ravel() if isinstance(self.matrix, np.ndarray) else self.matrix.data

    @cached_property
    def row_lengths(self) -> Indices:
        """The number of nonzero coefficients in each row."""
        if isinstance(self.matrix, np.ndarray):
            return np.count_nonzero(self.matrix, axis=1)
        return np.diff(self.matrix.indptr).astype(np.intp)

    @cached_property
    def row_norms(self) -> Floats:
        """The Euclidean length of each row."""
        if isinstance(self.matrix, np.ndarray):
            return np.sqrt(np.vecdot(self.matrix, self.matrix))
        owners = np.repeat(np.arange(self.size), self.row_lengths)
        return np.sqrt(np.bincount(owners, self.matrix.data**2, self.size))

    @cached_property
    def entry_size(self) -> float:
        """The root mean square of the nonzero coefficients, or 1 if there is none."""
        squares = self.coefficients @ self.coefficients
        return float(np.sqrt(squares / max(self.row_lengths.sum(), 1))) or 1.0

    @cached_property
    def is_separable(self) -> bool:
        """Whether the rows have variables of their own, as periods do, rather than shared ones.

        Each row couples its own variables. Rows are separable if together they couple fewer than
        half of all the pairs.
        """
        lengths = self.row_lengths.astype(float)
        return bool(lengths @ lengths < self.columns.size**2 / 2)

    def apply(self, x: Floats) -> Floats:
        """Return the map's value at `x`, or at each of its rows."""
        return (self.matrix @ x.take(self.columns, axis=-1).T).T + self.offset

    def add_adjoint(self, multipliers: Floats, force: Floats) -> None:
        """Add to `force` that of `multipliers` on the result, row by row if they have rows."""
        force.T[self.columns] += self._transposed @ multipliers.T

    def dense(self, columns: Indices | Mask | slice = slice(None)) -> Floats:
        """Return some columns of the matrix, counted by their place in it, as an array."""
        part = self.matrix[:, columns]
        return part if isinstance(part, np.ndarray) else part.toarray()

    def rescaled(self, units: Floats, factor: float = 1.0) -> AffineMap:
        """Return `factor` times the map, as a function of ``x / units``."""
        own = factor * units[self.columns]
        if (own == 1).all() and factor == 1:
            return self
        if isinstance(self.matrix, np.ndarray):
            return AffineMap(self.columns, self.matrix * own, factor * self.offset)
        matrix = self.matrix.copy()
        matrix.data *= own[matrix.indices]
        return AffineMap(self.columns, matrix, factor * self.offset)

    @cached_property
    def _transposed(self) -> Floats | sp.csc_matrix:
        return self.matrix.T


def spans(parts: Sequence[AffineMap]) -> list[slice]:
    """Return where each part's entries stand when all are put end to end."""
    ends = np.cumsum([0, *(part.size for part in parts)]).tolist()
    return [slice(start, end) for start, end in pairwise(ends)]


class Stack:
    """Several affine maps of the same `width` variables, with their results end to end."""

    def __init__(self, parts: Sequence[AffineMap], width: int) -> None:
        self.parts = tuple(parts)
        self.width = width
        self.spans = spans(parts)
        self.offset: Floats = np.concatenate([np.empty(0), *(part.offset for part in parts)])

    def apply(self, x: Floats) -> Floats:
        """Return all the results at `x`, or at each of its rows."""
        if len(self.parts) == 1:
            return self.parts[0].apply(x)
        results = np.empty((*x.shape[:-1], self.offset.size))
        for part, span in zip(self.parts, self.spans, strict=True):
            results[..., span] = part.apply(x)
        return results

    def adjoint(self, multipliers: Floats) -> Floats:
        """Return the force on x of `multipliers` on the results, or of each of their rows."""
        force = np.zeros((*multipliers.shape[:-1], self.width))
        for part, span in zip(self.parts, self.spans, strict=True):
            part.add_adjoint(multipliers[..., span], force)
        return force
