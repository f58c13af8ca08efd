"""The LDL' factorisation of a sparse symmetric matrix, without pivoting.

A quasi-definite matrix needs none. The unknowns are split in two, and either part may be empty.

The *head* comes first, and is stored by sparse columns. Eliminating column j, with the pivot D_j
and the entries a below it, subtracts ``a a' / D_j`` from the rest of the matrix.

The *tail* is stored by its envelope, as in a skyline solver: each row of its lower triangle is
dense from its first nonzero to the diagonal. No fill falls outside that. With U = LD, row by row,

    U_ij = A_ij - sum_{k<j} U_ik L_jk,        L_ij = U_ij / D_j,
    D_i  = A_ii - sum_{k<i} U_ik L_ik.

For m periods of n assets that costs O(m n^3) and a solve O(m n^2), all in contiguous loops. A
row's *origin* is where its column 0 would be stored.
"""

from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import kernel, lean_kernel
from cvxmsbp._types import Floats, Indices

# A pivot below this share of its diagonal entry is only rounding error. It is raised to that, and
# the callers' own iterations correct the error.
_LEAST_PIVOT = 1e-15
# A column of the head is dense if it has this many entries in the tail, and this share of them.
# Such columns are subtracted in groups, by one matrix product, about 20 times as fast.
_DENSE_ENTRIES = 12
_DENSE_SHARE = 0.2
_GROUP = 128


class Pattern(NamedTuple):
    """Where the entries of a matrix and its factor are stored: the head's, and then the tail's."""

    column_start: Indices
    """Where each column of the head begins, with its diagonal entry, and where the last ends."""
    rows: Indices
    """The row of each entry of the head. They ascend within a column."""
    row_start: Indices
    """Where each row of the tail begins, and where the last ends."""


@lean_kernel
def _dot(a: Floats, i: int, b: Floats, j: int, length: int) -> float:
    # Unsigned indices spare the check for negative ones, which would block SIMD.
    u, v = np.uint64(i), np.uint64(j)
    total = 0.0
    for k in range(np.uint64(length)):
        total += a[u + k] * b[v + k]
    return total


@lean_kernel
def _add_multiple(a: Floats, i: int, factor: float, b: Floats, j: int, length: int) -> None:
    u, v = np.uint64(i), np.uint64(j)
    for k in range(np.uint64(length)):
        a[u + k] += factor * b[v + k]


@lean_kernel
def entry_at(pattern: Pattern, i: int | np.intp, j: int | np.intp) -> int:
    """Return where (i, j) of a symmetric matrix is stored."""
    head = pattern.column_start.size - 1
    row, column = max(i, j), min(i, j)
    if column >= head:
        return pattern.row_start[row - head + 1] - 1 - (row - column)
    # This first guess is right where the column ends in consecutive rows, and else too early.
    last = pattern.column_start[column + 1] - 1
    at = max(last - (pattern.rows[last] - row), pattern.column_start[column])
    while pattern.rows[at] < row:
        at += 1
    return at


@lean_kernel
def add_entries(
    values: Floats, pattern: Pattern, slot: Indices, i: Indices, j: Indices, entries: Floats
) -> None:
    """Add triplets from one triangle of a symmetric matrix, renumbered by `slot`."""
    for k in range(entries.size):
        values[entry_at(pattern, slot[i[k]], slot[j[k]])] += entries[k]


@lean_kernel
def _subtract_tile(
    panel: Floats, values: Floats, origin: Indices, j: int, begin: int, end: int
) -> None:
    """Subtract from columns j to j + 3 of `panel` its products with those rows of the factor.

    Sixteen sums share eight loads, so the loop is limited by arithmetic and not by memory.
    """
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0.0
    s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
    u = np.uint64(begin)
    v0, v1 = np.uint64(origin[j] + begin), np.uint64(origin[j + 1] + begin)
    v2, v3 = np.uint64(origin[j + 2] + begin), np.uint64(origin[j + 3] + begin)
    for k in range(np.uint64(end - begin)):
        a0, a1, a2, a3 = panel[0, u + k], panel[1, u + k], panel[2, u + k], panel[3, u + k]
        b0, b1, b2, b3 = values[v0 + k], values[v1 + k], values[v2 + k], values[v3 + k]
        s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
        s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
        s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
        s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
    sums = (s00, s01, s02, s03), (s10, s11, s12, s13), (s20, s21, s22, s23), (s30, s31, s32, s33)
    for a in range(4):
        for b in range(4):
            panel[a, j + b] -= sums[a][b]


@lean_kernel
def _subtract_column(panel: Floats, values: Floats, at: int, j: int, begin: int, end: int) -> None:
    """Do the same for column j alone, whose row of the factor has its origin `at`."""
    s0 = s1 = s2 = s3 = 0.0
    u, v = np.uint64(begin), np.uint64(at + begin)
    for k in range(np.uint64(max(end - begin, 0))):
        b = values[v + k]
        s0, s1 = s0 + panel[0, u + k] * b, s1 + panel[1, u + k] * b
        s2, s3 = s2 + panel[2, u + k] * b, s3 + panel[3, u + k] * b
    panel[0, j] -= s0
    panel[1, j] -= s1
    panel[2, j] -= s2
    panel[3, j] -= s3


@lean_kernel
def _factorise_tail(
    values: Floats, start: Indices, origin: Indices, first: Indices, panel: Floats, inverse: Floats
) -> bool:
    """Eliminate rows four at a time, in a `panel` of zeros that pads them to a common length.

    The other arrays are filled with each row's origin, first column and 1 / D.
    """
    size = start.size - 1
    for i in range(size):
        origin[i] = start[i + 1] - 1 - i
        first[i] = start[i] - origin[i]
    for top in range(0, size, 4):
        bottom = min(top + 4, size)
        left = top
        for i in range(top, bottom):
            left = min(left, first[i] // 4 * 4)
            for k in range(np.uint64(first[i]), np.uint64(i + 1)):
                panel[i - top, k] = values[np.uint64(origin[i] + np.intp(k))]
        # The columns of earlier panels, four at a time.
        for j in range(left, top, 4):
            shared = min(max(left, first[j], first[j + 1], first[j + 2], first[j + 3]), j)
            _subtract_tile(panel, values, origin, j, shared, j)
            for column in range(j, j + 4):
                begin = max(left, first[column])
                if begin < shared:
                    _subtract_column(panel, values, origin[column], column, begin, shared)
                _subtract_column(panel, values, origin[column], column, max(begin, j), column)
        # The panel's own rows, each of which the later ones need.
        for i in range(top, bottom):
            a = i - top
            products = 0.0
            for k in range(np.uint64(first[i]), np.uint64(i)):
                entry = panel[a, k] * inverse[k]
                products += entry * panel[a, k]
                values[np.uint64(origin[i] + np.intp(k))] = entry
            pivot = panel[a, i] - products
            if abs(pivot) < _LEAST_PIVOT * abs(panel[a, i]):
                pivot = _LEAST_PIVOT * panel[a, i]
            if pivot == 0 or not np.isfinite(pivot):
                return False
            values[origin[i] + i] = inverse[i] = 1 / pivot
            _subtract_column(panel, values, origin[i], i, first[i], i)
        for a in range(4):
            for column in range(left, bottom):
                panel[a, column] = 0.0
    return True


@kernel
def _factorise_head(values: Floats, pattern: Pattern) -> bool:
    """Eliminate the head's columns one by one, which leaves the tail as their Schur complement."""
    start, rows, row_start = pattern
    head = start.size - 1
    tail = row_start.size - 1
    diagonal = np.empty(head)
    for j in range(head):
        diagonal[j] = values[start[j]]
    columns = np.zeros((min(_GROUP, head), tail))
    scaled = np.zeros((min(_GROUP, head), tail))
    waiting = 0
    for j in range(head):
        pivot = values[start[j]]
        if abs(pivot) < _LEAST_PIVOT * abs(diagonal[j]):
            pivot = _LEAST_PIVOT * diagonal[j]
        if pivot == 0 or not np.isfinite(pivot):
            return False
        inverse = 1 / pivot
        values[start[j]] = inverse
        end = start[j + 1]
        split = start[j] + 1
        while split < end and rows[split] < head:
            if values[split] != 0:
                multiple = values[split] * inverse
                at = start[rows[split]]
                for k in range(split, end):
                    while rows[at] != rows[k]:
                        at += 1
                    values[at] -= multiple * values[k]
            split += 1
        if end - split < max(_DENSE_ENTRIES, _DENSE_SHARE * tail):
            for a in range(split, end):
                multiple = values[a] * inverse
                origin = row_start[rows[a] - head + 1] - 1 - rows[a]
                for k in range(np.uint64(split), np.uint64(a + 1)):
                    values[np.uint64(origin + rows[k])] -= multiple * values[k]
        elif _dot(values, split, values, split, end - split) > 0:
            for k in range(split, end):
                columns[waiting, rows[k] - head] = values[k]
                scaled[waiting, rows[k] - head] = values[k] * inverse
            waiting += 1
        for k in range(np.uint64(start[j] + 1), np.uint64(end)):
            values[k] *= inverse
        if waiting == _GROUP or (waiting and j + 1 == head):
            product = np.dot(scaled[:waiting].T, columns[:waiting]).ravel()
            for i in range(tail):
                _add_multiple(values, row_start[i], -1.0, product, i * tail, i + 1)
            columns.fill(0.0)
            scaled.fill(0.0)
            waiting = 0
    return True


def factorise(values: Floats, pattern: Pattern) -> bool:
    """Overwrite a matrix with L, and its diagonal with 1 / D; return False on failure.

    After a head, the tail must be stored in full.
    """
    if pattern.rows.size and not _factorise_head(values, pattern):
        return False
    size = pattern.row_start.size - 1
    work = np.empty(size, np.intp), np.empty(size, np.intp), np.zeros((4, size)), np.empty(size)
    return _factorise_tail(values, pattern.row_start, *work)


@lean_kernel
def substitute(factor: Floats, pattern: Pattern, b: Floats) -> None:
    """Overwrite `b` with the solution of the factorised system."""
    columns, rows, start = pattern
    head = columns.size - 1
    for j in range(head):
        own = b[j]
        if own != 0:
            for k in range(np.uint64(columns[j] + 1), np.uint64(columns[j + 1])):
                b[np.uint64(rows[k])] -= factor[k] * own
    for i in range(start.size - 1):
        length = start[i + 1] - start[i] - 1
        b[head + i] -= _dot(factor, start[i], b, head + i - length, length)
    for i in range(start.size - 1):
        b[head + i] *= factor[start[i + 1] - 1]
    for i in range(start.size - 2, 0, -1):
        length = start[i + 1] - start[i] - 1
        _add_multiple(b, head + i - length, -b[head + i], factor, start[i], length)
    for j in range(head - 1, -1, -1):
        total = b[j] * factor[columns[j]]
        for at in range(np.uint64(columns[j] + 1), np.uint64(columns[j + 1])):
            total -= factor[at] * b[np.uint64(rows[at])]
        b[j] = total


@lean_kernel
def add_symmetric_product(values: Floats, pattern: Pattern, x: Floats, product: Floats) -> None:
    """Add to `product` that of a symmetric matrix and `x`."""
    columns, rows, start = pattern
    head = columns.size - 1
    for i in range(start.size - 1):
        length = start[i + 1] - start[i] - 1
        product[head + i] += _dot(values, start[i], x, head + i - length, length + 1)
        _add_multiple(product, head + i - length, x[head + i], values, start[i], length)
    for j in range(head):
        total = values[columns[j]] * x[j]
        for k in range(np.uint64(columns[j] + 1), np.uint64(columns[j + 1])):
            total += values[k] * x[np.uint64(rows[k])]
            product[np.uint64(rows[k])] += values[k] * x[j]
        product[j] += total
