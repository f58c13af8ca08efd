"""The one linear system that all of this engine's methods solve.

Given a penalty r_i >= 0 and a shift s_i for each row, find x and the rows' forces v with

    H x + A'v = -force,        v_i = r_i (a_i'x + s_i).

The methods differ only in r. The sweeps keep it fixed, the interior-point method lets it follow
the barrier, and Newton's method makes it huge or zero. A short row's v_i is substituted, which
adds r_i a_i a_i' to H. That would make H dense for a long row, so its v_i stays an unknown, with
the diagonal entry -1 / r_i. The matrix is then quasi-definite (Vanderbei, 1995).

On the rows of a cone the penalty is a matrix, ``v = J (Ax + s)``; see `cone_terms`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeSlots, add_cone_terms
from cvxmsbp.convex.engines.cholesky.cones import Cones, Jacobian, cone_products
from cvxmsbp.convex.engines.cholesky.factor import (
    Pattern,
    add_symmetric_product,
    entry_at,
    factorise,
    substitute,
)
from cvxmsbp.convex.program import Program

# The gradient's rounding error is about 1e-15 of the linear term. Counting this share of that term
# in the gradient's scale keeps the error within a relative tolerance of 1e-9.
_LINEAR_SHARE = 1e-6
# Marks a row whose penalty is added to the matrix by `cone_terms`.
IN_CONE_TERM = -2


class Rows(NamedTuple):
    """The matrix A by rows, with its columns numbered by slot."""

    # Unsigned, which spares compiled loops the check for negative indices.
    start: NDArray[np.uint64]
    slots: NDArray[np.uint64]
    values: Floats
    own_slot: Indices
    """The slot of a long row's multiplier, -1 for a short row, or `IN_CONE_TERM`."""


class System(NamedTuple):
    """H, stored as in `factor`, and the rows and cones of a program."""

    matrix: Floats
    pattern: Pattern
    rows: Rows
    cone_slots: ConeSlots
    cones: Cones
    program: Program
    """The source of the rows' offsets and slopes."""

    def unit(self) -> float:
        """Return the scale of a penalty: the root of H's largest entry, and at least 1."""
        head, _, tail = self.pattern
        return float(self.matrix[np.concatenate([head[:-1], tail[1:] - 1])].max(initial=1.0)) ** 0.5

    def row_values(self, x: Floats) -> tuple[Floats, Floats]:
        """Return t = Ax + b, and each row's scale: the largest of 1, |b_i| and its variables."""
        offset = self.program.offset
        values, sizes = np.empty(offset.size), np.empty(offset.size)
        _row_values(self.rows, offset, x, values, sizes)
        return values, sizes

    def gradient(self, linear: Floats, x: Floats, duals: Floats) -> tuple[Floats, float]:
        """Return the Lagrangian's gradient ``Hx + linear + A'duals``, and its scale."""
        gradient = linear.copy()
        add_symmetric_product(self.matrix, self.pattern, x, gradient)
        _add_rows(self.rows, duals, gradient)
        return gradient, 1 + largest(duals) + _LINEAR_SHARE * largest(linear)

    def factorise(self, penalties: Jacobian, damping: float) -> Floats | None:
        """Return the factor, with `damping` added to H's diagonal; None after a breakdown."""
        matrix = self.matrix.copy()
        _add_penalties(matrix, self.pattern, self.rows, penalties.diagonal, damping)
        if self.program.cones:
            own = penalties.diagonal, penalties.vectors.copy(), penalties.weights
            add_cone_terms(
                matrix, self.pattern, *self.rows[:3], self.cones.start, self.cone_slots, *own
            )
        return matrix if factorise(matrix, self.pattern) else None

    def solve(
        self, factor: Floats, penalties: Jacobian, force: Floats, shift: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return x, Ax and v, from the `factor` for these `penalties`."""
        x, products, v = -force, np.empty(shift.size), np.zeros(shift.size)
        flat = self.program.flat_rows
        if self.program.cones:
            cone_products(self.cones.start, penalties, -shift, v)
        spare = self.cone_slots.own
        solve_system(
            factor, self.pattern, self.rows, spare, penalties.diagonal, shift[:flat], x, products, v
        )
        if self.program.cones:
            cone_products(self.cones.start, penalties, products + shift, v)
        return x, products, v


@lean_kernel
def largest(values: Floats) -> float:
    """Return the largest size of an entry, or NaN if there is one."""
    result = 0.0
    total = 0.0
    for i in range(values.size):
        result = max(result, abs(values[i]))
        total += values[i]
    return result if total == total else np.nan


@lean_kernel
def _add_rows(rows: Rows, factors: Floats, total: Floats) -> None:
    """Add ``A' factors`` to `total`."""
    start, slots, entries, _ = rows
    for i in range(factors.size):
        factor = factors[i]
        if factor != 0:
            for k in range(start[i], start[i + 1]):
                total[slots[k]] += factor * entries[k]


@lean_kernel
def _row_values(rows: Rows, offset: Floats, x: Floats, values: Floats, sizes: Floats) -> None:
    start, slots, entries, _ = rows
    for i in range(offset.size):
        total = offset[i]
        size = max(1.0, abs(total))
        for k in range(start[i], start[i + 1]):
            total += entries[k] * x[slots[k]]
            size = max(size, abs(x[slots[k]]))
        values[i] = total
        sizes[i] = size


@lean_kernel
def _add_penalties(
    matrix: Floats, pattern: Pattern, rows: Rows, penalties: Floats, damping: float
) -> None:
    """Turn H into the matrix of the system, but for the cones' own terms."""
    for j in range(pattern.column_start.size + pattern.row_start.size - 2):
        at = entry_at(pattern, j, j)
        if matrix[at] >= 0:
            matrix[at] += damping
    start, slots, entries, own_slot = rows
    for i in range(penalties.size):
        own = own_slot[i]
        penalty = penalties[i]
        first, end = np.intp(start[i]), np.intp(start[i + 1])
        if own >= 0:
            # Without a penalty the row's equation is just v = 0.
            matrix[entry_at(pattern, own, own)] = -1 / penalty if penalty > 0 else -1.0
            for k in range(first, end if penalty > 0 else first):
                matrix[entry_at(pattern, own, np.intp(slots[k]))] = entries[k]
        elif penalty > 0 and own != IN_CONE_TERM:
            for k in range(first, end):
                for other in range(first, k + 1):
                    at = entry_at(pattern, np.intp(slots[k]), np.intp(slots[other]))
                    matrix[at] += penalty * entries[k] * entries[other]


@lean_kernel
def solve_system(
    factor: Floats,
    pattern: Pattern,
    rows: Rows,
    cone_slots: Indices,
    penalties: Floats,
    shift: Floats,
    x: Floats,
    products: Floats,
    v: Floats,
) -> None:
    """Overwrite `x`, which holds minus the force, with the solution, and write Ax and v.

    If `shift` ends before the rows of the cones, `v` must hold their ``-J s``, and keeps it.
    """
    start, slots, entries, own_slot = rows
    for i in range(shift.size):
        if own_slot[i] < 0:
            v[i] = -penalties[i] * shift[i]
        else:
            v[i] = 0.0
            x[own_slot[i]] = -shift[i] if penalties[i] > 0 else 0.0
    _add_rows(rows, v, x)
    substitute(factor, pattern, x)
    for i in range(v.size):
        total = 0.0
        for k in range(start[i], start[i + 1]):
            total += entries[k] * x[slots[k]]
        products[i] = total
        if i < shift.size:
            v[i] = penalties[i] * (total + shift[i]) if own_slot[i] < 0 else x[own_slot[i]]
        # The multipliers' slots are no part of x.
        if own_slot[i] >= 0:
            x[own_slot[i]] = 0.0
    for k in range(cone_slots.size):
        x[cone_slots[k]] = 0.0
