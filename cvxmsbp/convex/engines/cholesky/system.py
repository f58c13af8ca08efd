"""The one linear system that the sweeps, the interior-point and the active-set method solve.

Given a penalty r_i >= 0 and a shift s_i for each row, find x and the rows' forces v with

    H x + A'v = -force,        v_i = r_i (a_i'x + s_i).

The methods differ only in r. The sweeps keep it fixed, the interior-point method lets it follow
the barrier, and the active-set method makes it huge or zero. A short row's v_i is substituted,
which adds r_i a_i a_i' to H. That would make H dense for a long row, so its v_i stays an unknown,
with the diagonal entry -1 / r_i. The matrix is then quasi-definite (Vanderbei, 1995).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.engines.cholesky.factor import (
    Pattern,
    entry_at,
    factorise,
    substitute,
    symmetric_product,
)

# The gradient's rounding is about this much of the linear term, over the tolerance on it.
_LINEAR_SHARE = 1e-6
# Marks a row whose penalty is added to the matrix by `cone_terms`.
CARRIED = -2


class Rows(NamedTuple):
    """A program's rows, with their columns numbered by slot."""

    # Unsigned, which spares compiled loops the check for negative indices.
    start: NDArray[np.uint64]
    slots: NDArray[np.uint64]
    values: Floats
    offset: Floats
    lower: Floats
    upper: Floats
    own_slot: Indices
    """The slot of a long row's multiplier, -1 for a short row, or `CARRIED`."""


class System(NamedTuple):
    """H, stored as in `factor`, and the rows."""

    matrix: Floats
    pattern: Pattern
    rows: Rows


@kernel
def row_products(rows: Rows, x: Floats) -> Floats:
    """Return Ax."""
    start = rows.start
    slots = rows.slots
    entries = rows.values
    products = np.empty(rows.offset.size)
    for i in range(products.size):
        total = 0.0
        for k in range(start[i], start[i + 1]):
            total += entries[k] * x[slots[k]]
        products[i] = total
    return products


@kernel
def add_rows(rows: Rows, factors: Floats, total: Floats) -> None:
    """Add ``A' factors`` to `total`."""
    start = rows.start
    slots = rows.slots
    entries = rows.values
    for i in range(factors.size):
        factor = factors[i]
        if factor != 0:
            for k in range(start[i], start[i + 1]):
                total[slots[k]] += factor * entries[k]


@kernel
def largest(values: Floats) -> float:
    """Return the largest size of an entry, or NaN if there is one."""
    result = 0.0
    total = 0.0
    for value in values:
        result = max(result, abs(value))
        total += value
    return np.nan if np.isnan(total) else result


@kernel
def largest_diagonal(system: System) -> float:
    """Return the largest diagonal entry of H, or 1 if that is more."""
    pattern = system.pattern
    result = 1.0
    for j in range(pattern.column_start.size + pattern.row_start.size - 2):
        result = max(result, system.matrix[entry_at(pattern, j, j)])
    return result


@kernel
def penalised_matrix(system: System, penalties: Floats, damping: float) -> Floats:
    """Return the matrix of the system, with `damping` added to the variables' diagonal entries."""
    pattern = system.pattern
    matrix = system.matrix.copy()
    for j in range(pattern.column_start.size + pattern.row_start.size - 2):
        at = entry_at(pattern, j, j)
        if matrix[at] >= 0:
            matrix[at] += damping
    ends = system.rows.start
    slots = system.rows.slots
    entries = system.rows.values
    own_slot = system.rows.own_slot
    for i in range(penalties.size):
        own = own_slot[i]
        penalty = penalties[i]
        if own >= 0:
            # Without a penalty the row's equation is just v = 0.
            matrix[entry_at(pattern, own, own)] = -1 / penalty if penalty > 0 else -1.0
            if penalty > 0:
                for k in range(ends[i], ends[i + 1]):
                    matrix[entry_at(pattern, own, np.intp(slots[k]))] = entries[k]
        elif penalty > 0 and own != CARRIED:
            for k in range(np.intp(ends[i]), np.intp(ends[i + 1])):
                for other in range(np.intp(ends[i]), k + 1):
                    at = entry_at(pattern, np.intp(slots[k]), np.intp(slots[other]))
                    matrix[at] += penalty * entries[k] * entries[other]
    return matrix


@kernel
def penalised_factor(system: System, penalties: Floats, damping: float) -> tuple[Floats, bool]:
    """Factorise that matrix, and say whether that succeeded."""
    factor = penalised_matrix(system, penalties, damping)
    return factor, factorise(factor, system.pattern)


@kernel
def solve_system(
    system: System, factor: Floats, penalties: Floats, force: Floats, shift: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return x, Ax and v, from the `factor` for these `penalties`."""
    rows = system.rows
    own_slot = rows.own_slot
    x = np.empty(force.size)
    for j in range(x.size):
        x[j] = -force[j]
    v = np.zeros(shift.size)
    for i in range(shift.size):
        if own_slot[i] < 0:
            v[i] = -penalties[i] * shift[i]
        else:
            x[own_slot[i]] = -shift[i] if penalties[i] > 0 else 0.0
    add_rows(rows, v, x)
    substitute(factor, system.pattern, x)
    products = row_products(rows, x)
    for i in range(shift.size):
        if own_slot[i] < 0:
            v[i] = penalties[i] * (products[i] + shift[i])
        else:
            v[i] = x[own_slot[i]]
            x[own_slot[i]] = 0.0
    return x, products, v


@kernel
def row_values(rows: Rows, x: Floats) -> tuple[Floats, Floats]:
    """Return t = Ax + b, and for each row the size by which its t is judged."""
    values = row_products(rows, x)
    ends = rows.start
    slots = rows.slots
    offset = rows.offset
    sizes = np.empty(values.size)
    for i in range(values.size):
        values[i] += offset[i]
        size = max(1.0, abs(offset[i]))
        for k in range(ends[i], ends[i + 1]):
            size = max(size, abs(x[slots[k]]))
        sizes[i] = size
    return values, sizes


@kernel
def lagrangian_gradient(
    system: System, linear: Floats, x: Floats, duals: Floats
) -> tuple[Floats, float]:
    """Return ``Hx + linear + A'duals``, and the size by which it is judged."""
    gradient = symmetric_product(system.matrix, system.pattern, x)
    for j in range(x.size):
        gradient[j] += linear[j]
    add_rows(system.rows, duals, gradient)
    return gradient, 1 + largest(duals) + _LINEAR_SHARE * largest(linear)
