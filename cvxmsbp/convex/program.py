"""The one form of convex program that every engine reads.

    minimise  x'Px / 2 + q'x + constant + sum_k |B_k x + c_k|^2 / 2
              + sum_i max(lower_i t_i, upper_i t_i),        t = Ax + b

Row i of A has two *slopes*, which bound its multiplier and say what the row is:

    (-c, c)       the l1 term c |t_i|, a *priced* row
    (0, inf)      the inequality t_i <= 0
    (-inf, inf)   the equality t_i = 0

A row sits on its *kink* where t_i = 0. The last rows may instead lie in cones: -t is in the cone.
The maps B_k x + c_k are the *squares*: low-rank terms that would be costly to multiply out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.convex.maps import Stack

# A bound passes along a chain of rows by one link in each round. The first few rounds are always
# made, and later ones only while they close open ends.
_FIRST_ROUNDS = 4
_MOST_ROUNDS = 64
# Up to this many entries, a dense product takes less time than SciPy spends on the call.
_SMALL_MATRIX = 20_000


class Cone(NamedTuple):
    """A cone over `size` rows, in Clarabel's conventions."""

    kind: str
    """One of "second-order", "semidefinite", "exponential", "power" and "general power"."""
    size: int
    parameter: Any = None
    """The order of a semidefinite matrix, or the exponents of a power cone."""


@dataclass(frozen=True)
class Program:
    """The data of the program above."""

    quadratic: sp.csr_matrix
    squares: Stack
    linear: Floats
    constant: float
    rows: sp.csr_matrix
    offset: Floats
    lower: Floats
    upper: Floats
    cones: tuple[Cone, ...] = ()

    @property
    def width(self) -> int:
        """The number of variables."""
        return self.linear.size

    @cached_property
    def flat_rows(self) -> int:
        """The number of rows before those of the cones."""
        return self.offset.size - sum(cone.size for cone in self.cones)

    @cached_property
    def equalities(self) -> Mask:
        """Which rows are equalities."""
        mask = np.isinf(self.lower)
        mask[self.flat_rows :] = False
        return mask

    @cached_property
    def priced(self) -> Mask:
        """Which rows are l1 terms."""
        return np.isfinite(self.upper)

    @cached_property
    def inequalities(self) -> Mask:
        """Which rows are inequalities."""
        return np.isfinite(self.lower) & ~self.priced

    @cached_property
    def row_lengths(self) -> Indices:
        """The number of entries in each row."""
        return np.diff(self.rows.indptr).astype(np.intp)

    @cached_property
    def owners(self) -> Indices:
        """The row of each stored entry of A."""
        return np.repeat(np.arange(self.offset.size), self.row_lengths)

    @cached_property
    def half_spaces(self) -> tuple[sp.csr_matrix, Floats]:
        """The equalities and inequalities, as the rows and offset of ``rows @ x + offset <= 0``."""
        limiting = self.equalities | self.inequalities
        rows = sp.vstack([self.rows[limiting], -self.rows[self.equalities]], format="csr")
        return rows, np.concatenate([self.offset[limiting], -self.offset[self.equalities]])

    @cached_property
    def ranges(self) -> tuple[Floats, Floats]:
        """The bounds on each variable that those imply."""
        return implied_ranges(*self.half_spaces)

    def cone_spans(self) -> Iterator[tuple[Cone, slice]]:
        """Yield each cone with its rows."""
        start = self.flat_rows
        for cone in self.cones:
            yield cone, slice(start, start + cone.size)
            start += cone.size

    def row_values(self, x: Floats) -> Floats:
        """Return t at `x`, or at each of its rows."""
        return (self._for_products @ x.T).T + self.offset

    def row_force(self, duals: Floats) -> Floats:
        """Return ``A' duals``."""
        return self._transposed @ duals

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient of the smooth part at `x`."""
        gradient = self.linear + self.quadratic @ x if self.quadratic.nnz else self.linear.copy()
        if self.squares.parts:
            gradient += self.squares.adjoint(self.squares.apply(x))
        return gradient

    def residual(self, outcomes: Stack, x: Floats, duals: Floats, multipliers: Floats) -> Floats:
        """Return the Lagrangian's gradient, with `multipliers` on the `outcomes`; 0 if optimal."""
        return self.gradient(x) + (self.row_force(duals) + outcomes.adjoint(multipliers))

    def smooth_cost(self, x: Floats) -> Floats:
        """Return the objective without its priced rows, at `x` or at each of its rows."""
        slope = self.linear + (self.quadratic @ x.T).T / 2 if self.quadratic.nnz else self.linear
        cost = self.constant + np.vecdot(x, slope)
        if self.squares.parts:
            roots = self.squares.apply(x)
            cost = cost + np.vecdot(roots, roots) / 2
        return cost

    def cost(self, x: Floats) -> float:
        """Return the objective at `x`, whether or not it is feasible."""
        kinked = self.upper[self.priced] @ np.abs(self.row_values(x)[self.priced])
        return float(self.smooth_cost(x) + kinked)

    def lagrangian(self, x: Floats, duals: Floats) -> Floats:
        """Return the Lagrangian at `x` and `duals`, or at each pair of their rows.

        It is the cost at a solution, and is off only to second order near one.
        """
        return self.smooth_cost(x) + np.vecdot(duals, self.row_values(x))

    def excess(self, x: Floats) -> Floats:
        """Return the signed amount by which `x` breaks each equality and inequality."""
        values = self.row_values(x)
        return np.where(self.equalities, values, np.maximum(values, 0) * self.inequalities)

    def violation(self, x: Floats) -> float:
        """Return the largest violation of an equality or inequality. Cones are not tested."""
        return float(np.abs(self.excess(x)).max(initial=0))

    def with_rows(self, rows: Any, offset: Floats, lower: float, upper: float) -> Program:
        """Return the program with further `rows` in front, which all have the same slopes."""
        return replace(
            self,
            rows=sp.vstack([rows, self.rows], format="csr"),
            offset=np.concatenate([offset, self.offset]),
            lower=np.concatenate([np.full(offset.size, lower), self.lower]),
            upper=np.concatenate([np.full(offset.size, upper), self.upper]),
        )

    def without_cost(self) -> Program:
        """Return the constraints alone."""
        kept = ~self.priced
        return Program(
            quadratic=sp.csr_matrix(self.quadratic.shape),
            squares=Stack([], self.width),
            linear=np.zeros(self.width),
            constant=0.0,
            rows=self.rows[kept],
            offset=self.offset[kept],
            lower=self.lower[kept],
            upper=self.upper[kept],
            cones=self.cones,
        )

    @cached_property
    def _for_products(self) -> Floats | sp.csr_matrix:
        return self.rows.toarray() if self.offset.size * self.width <= _SMALL_MATRIX else self.rows

    @cached_property
    def _transposed(self) -> Floats | sp.csc_matrix:
        return self._for_products.T


def row_maxima(rows: sp.csr_matrix, entries: Floats) -> Floats:
    """Return each row's largest of `entries`, one for each stored entry; 0 in an empty row."""
    maxima = np.zeros(rows.shape[0])
    filled = np.diff(rows.indptr) > 0
    maxima[filled] = np.maximum.reduceat(entries, rows.indptr[:-1][filled])
    return maxima


def implied_ranges(rows: sp.csr_matrix, offset: Floats) -> tuple[Floats, Floats]:
    """Return bounds on every x with ``rows @ x + offset <= 0``; infinite where none shows.

    This is bound propagation: each term of a row is at most what the others leave at their least.
    """
    lower = np.full(rows.shape[1], -np.inf)
    upper = np.full(rows.shape[1], np.inf)
    owners = np.repeat(np.arange(offset.size), np.diff(rows.indptr))
    rising = rows.data > 0
    open_ends = np.inf
    for made in range(_MOST_ROUNDS):
        before = open_ends
        open_ends = np.isinf(lower).sum() + np.isinf(upper).sum()
        if made >= _FIRST_ROUNDS and open_ends == before:
            break
        least = rows.data * np.where(rising, lower[rows.indices], upper[rows.indices])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        others = (np.bincount(owners, least, offset.size) + offset)[owners] - least
        limited = np.bincount(owners, is_open, offset.size)[owners] == is_open
        ends = -others / rows.data
        np.minimum.at(upper, rows.indices[limited & rising], ends[limited & rising])
        np.maximum.at(lower, rows.indices[limited & ~rising], ends[limited & ~rising])
    return lower, upper
