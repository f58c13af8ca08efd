"""Compiled linear algebra: an LDL' factorisation of a matrix stored by its envelope.

Row i of a lower triangle is stored densely from its first nonzero to the diagonal, at
``values[start[i]:start[i + 1]]``. No fill falls outside that envelope. For m periods of n assets
a factorisation costs O(m n^3) and a solve O(m n^2), all in contiguous loops.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices


@kernel
def _dot(a: Floats, i: int, b: Floats, j: int, length: int) -> float:
    # Unsigned indices spare the check for negative ones, which would block SIMD.
    u, v, total = np.uint64(i), np.uint64(j), 0.0
    for k in range(np.uint64(length)):
        total += a[u + k] * b[v + k]
    return total


@kernel
def _add_multiple(a: Floats, i: int, factor: float, b: Floats, j: int, length: int) -> None:
    u, v = np.uint64(i), np.uint64(j)
    for k in range(np.uint64(length)):
        a[u + k] += factor * b[v + k]


@kernel
def add_entry(values: Floats, start: Indices, i: int, j: int, value: float) -> None:
    """Add `value` at (i, j) of a symmetric matrix."""
    values[start[max(i, j) + 1] - 1 - abs(i - j)] += value


@kernel
def add_entries(values: Floats, start: Indices, i: Indices, j: Indices, entries: Floats) -> None:
    """Add triplets from one triangle of a symmetric matrix."""
    for k in range(entries.size):
        add_entry(values, start, i[k], j[k], entries[k])


@kernel
def factorise(values: Floats, start: Indices) -> bool:
    """Overwrite a quasi-definite matrix with L, and its diagonal with 1 / D; False on failure."""
    for i in range(start.size - 1):
        zero = start[i + 1] - 1 - i
        first = start[i] - zero
        while first < i and values[zero + first] == 0:
            first += 1
        for j in range(first + 1, i):
            other = start[j + 1] - 1 - j
            begin = max(first, start[j] - other)
            values[zero + j] -= _dot(values, zero + begin, values, other + begin, j - begin)
        pivot = values[zero + i]
        for j in range(first, i):
            scaled = values[zero + j] * values[start[j + 1] - 1]
            pivot -= scaled * values[zero + j]
            values[zero + j] = scaled
        if pivot == 0 or not np.isfinite(pivot):
            return False
        values[zero + i] = 1 / pivot
    return True


@kernel
def substitute(factor: Floats, start: Indices, b: Floats) -> None:
    """Overwrite `b` with the solution of the factorised system."""
    for i in range(b.size):
        length = start[i + 1] - start[i] - 1
        b[i] -= _dot(factor, start[i], b, i - length, length)
    for i in range(b.size):
        b[i] *= factor[start[i + 1] - 1]
    for i in range(b.size - 1, 0, -1):
        length = start[i + 1] - start[i] - 1
        _add_multiple(b, i - length, -b[i], factor, start[i], length)


@kernel
def symmetric_product(values: Floats, start: Indices, x: Floats) -> Floats:
    """Return the product of a symmetric matrix and `x`."""
    product = np.zeros(x.size)
    for i in range(x.size):
        length = start[i + 1] - start[i] - 1
        product[i] = _dot(values, start[i], x, i - length, length + 1)
        _add_multiple(product, i - length, x[i], values, start[i], length)
    return product


@kernel
def weighted_rows(matrix: Floats, block: Indices, share: Floats) -> Floats:
    """Return S with ``S'S = M'WM``, for a `Metric` W of penalty 1 and M = `matrix`."""
    height, width = matrix.shape
    root = np.zeros((height, width))
    counts = np.zeros(height)
    for i in range(height):
        counts[block[i]] += 1
        for j in range(width):
            root[block[i], j] += matrix[i, j]
    # A block's own row holds the block's sum, so it is overwritten last.
    for last in (False, True):
        for i in range(height):
            if (block[i] == i) == last:
                shrink = (1 - np.sqrt(share[i])) / counts[block[i]]
                for j in range(width):
                    root[i, j] = matrix[i, j] - shrink * root[block[i], j]
    return root
