"""Helpers for sparse matrices.

SciPy's own indexing costs a tenth of a millisecond a call, which is the time of a whole solve on
a working set.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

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
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    start = np.append(0, lengths.cumsum())
    entries = np.arange(start[-1]) + (matrix.indptr[rows] - start[:-1]).repeat(lengths)
    columns = place[matrix.indices[entries]]
    kept = np.flatnonzero(columns >= 0)
    data = matrix.data[entries[kept]], columns[kept], kept.searchsorted(start)
    return sp.csr_matrix(data, shape=(rows.size, width))


def components(rows: sp.csr_matrix) -> Indices:
    """Label the columns, alike where a chain of rows joins them."""
    # A row's columns are all joined to the row, which keeps the graph as sparse as the rows.
    graph = sp.bmat([[None, rows.T], [rows, None]])
    return np.asarray(connected_components(graph, directed=False)[1][: rows.shape[1]])
