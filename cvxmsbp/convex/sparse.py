"""Small compiled helpers for sparse matrices.

SciPy's own indexing costs a tenth of a millisecond a call, which is the time of a whole solve on
a working set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices

# A row with at most this many entries is *short*, as a bound or a trade is. A budget is *long*.
SHORT_ROW = 4


class Compressed(NamedTuple):
    """A sparse matrix by rows, as kernels take it."""

    start: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: Floats

    @classmethod
    def of(cls, matrix: sp.csr_matrix) -> Compressed:
        """Return a view of a SciPy matrix."""
        start = matrix.indptr.astype(np.int32, copy=False)
        return cls(start, matrix.indices.astype(np.int32, copy=False), matrix.data)


def submatrix(matrix: sp.csr_matrix, rows: Indices, place: Indices, width: int) -> sp.csr_matrix:
    """Return the `rows` of `matrix`, with column j moved to ``place[j]``, or dropped if -1."""
    start, columns, values = _gather(Compressed.of(matrix), rows, place)
    return sp.csr_matrix((values, columns, start), shape=(rows.size, width))


@kernel
def _gather(
    matrix: Compressed, rows: Indices, place: Indices
) -> tuple[NDArray[np.int32], NDArray[np.int32], Floats]:
    most = 0
    for i in rows:
        most += matrix.start[i + 1] - matrix.start[i]
    start = np.zeros(rows.size + 1, np.int32)
    columns = np.empty(most, np.int32)
    values = np.empty(most)
    count = 0
    for row in range(rows.size):
        for k in range(matrix.start[rows[row]], matrix.start[rows[row] + 1]):
            column = place[matrix.columns[k]]
            if column >= 0:
                columns[count] = column
                values[count] = matrix.values[k]
                count += 1
        start[row + 1] = count
    return start, columns[:count], values[:count]
