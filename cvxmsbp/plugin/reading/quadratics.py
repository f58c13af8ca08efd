"""Quadratic terms: their curvature, and whether to multiply them out.

CVXPY's word on curvature is not taken. It calls a matrix with tiny eigenvalues both convex and
concave, and believes `psd_wrap` whatever the matrix.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.sparse import SHORT_ROW
from cvxmsbp.plugin.evaluation import dense
from cvxmsbp.plugin.reading.forms import Form, check_size

# Pivots below this share of the diagonal are rounding, and what they leave may be this large.
_ZERO_PIVOT = 1e-12
_LEFT_OVER = 1e-7
_PROBES = 4
# A matrix of at least this order stays factored if its rank is at most this share of that.
_LEAST_FACTORED = 200
_LOW_RANK = 0.4
# A sparse matrix beyond this order is judged by its diagonal alone.
_LARGEST_DENSIFIED = 2000


class Curvature(NamedTuple):
    """A symmetric matrix, as ``sign * root.T @ root`` where that can be done."""

    matrix: Floats | sp.csr_matrix
    sign: int
    """1 if it is convex, -1 if it is concave, and 0 if it is neither."""
    root: Floats | sp.csr_matrix | None


def curvature_of(value: Any, order: int) -> Curvature:
    """Factorise the symmetric part of a square matrix, by pivoted Cholesky."""
    is_sparse = sp.issparse(value)
    if not is_sparse:
        check_memory(3 * 8 * order**2, f"A quadratic form in {order:,} variables")
    matrix: Any = sp.csr_matrix(value) if is_sparse else dense(value).reshape(order, order)
    matrix = matrix + matrix.T
    matrix *= 0.5
    diagonal = matrix.diagonal()
    sign = -1 if diagonal.sum() < 0 else 1
    if (sign * diagonal).min() < -_ZERO_PIVOT * np.abs(diagonal).max():
        return Curvature(matrix, 0, None)
    sizes = np.sqrt(np.abs(diagonal))
    if is_sparse and matrix.count_nonzero() == np.count_nonzero(diagonal):
        return Curvature(matrix, sign, sp.diags(sizes, format="csr"))
    if is_sparse and order > _LARGEST_DENSIFIED:
        return Curvature(matrix, sign, None)

    # A diagonal entry that is only rounding must not be blown up to 1.
    sizes = np.where(sizes > _ZERO_PIVOT * sizes.max(), sizes, sizes.max() or 1.0)
    unit = dense(matrix) / (sign * sizes)
    unit /= sizes[:, None]
    probes = np.cos(np.outer(np.arange(1, order + 1) ** 2, np.arange(1, _PROBES + 1)))
    expected = unit @ probes
    factor, pivots, rank, _ = dpstrf(unit.T, tol=_ZERO_PIVOT, overwrite_a=True)
    root = np.empty((rank, order))
    root[:, pivots - 1] = np.triu(factor[:rank])
    if np.abs(expected - root.T @ (root @ probes)).max() > _LEFT_OVER * order:
        return Curvature(matrix, 0, None)
    return Curvature(matrix, sign, root * sizes)


class QuadraticCosts:
    """Collects quadratic costs, as the entries of P or as squares; see `convex.program`."""

    def __init__(self) -> None:
        self._entries: list[tuple[Indices, Indices, Floats]] = []
        self._squares: list[Form] = []
        self.linear: list[tuple[Indices, Floats]] = []
        """Columns, and what they add to q."""
        self.constant = 0.0

    def add_squares(self, form: Form, weights: Floats) -> None:
        """Add ``sum(weights * form**2)``."""
        long = (form.lengths > SHORT_ROW) & (weights > 0)
        if long.any():
            self._squares.append(form.take(np.flatnonzero(long)).times(np.sqrt(2 * weights[long])))
        if not long.all():
            short = sp.diags(weights[~long], format="csr")
            self.add_product(form.take(np.flatnonzero(~long)), short)

    def add_quadratic_form(self, form: Form, curvature: Curvature, weight: float) -> None:
        """Add ``weight * form' matrix form``."""
        root = curvature.root
        if isinstance(root, np.ndarray) and root.size:
            low_rank = form.size >= _LEAST_FACTORED and len(root) <= _LOW_RANK * form.size
            if low_rank or form.lengths.max() > SHORT_ROW:
                self._squares.append(form.then(np.sqrt(2 * abs(weight)) * root))
                return
        if sp.issparse(root):
            self.add_squares(form, weight * curvature.matrix.diagonal())
        else:
            self.add_product(form, weight * curvature.matrix)

    def add_product(self, form: Form, matrix: Floats | sp.csr_matrix) -> None:
        """Multiply out ``form' matrix form``, for a symmetric matrix."""
        if not form.columns.size:
            self.constant += float(form.offset @ (matrix @ form.offset))
            return
        owners = form.owners
        if form.offset.any():
            pull = matrix @ form.offset
            self.linear.append((form.columns, 2 * form.values * pull[owners]))
            self.constant += float(form.offset @ pull)
        if isinstance(matrix, np.ndarray) and form.lengths.max() == 1:
            count = owners.size
            check_size(count**2)
            block = matrix if count == form.size else matrix[np.ix_(owners, owners)]
            values = (2 * form.values[:, None] * block * form.values).ravel()
            self._entries.append((form.columns.repeat(count), np.tile(form.columns, count), values))
            return
        inner = form.matrix(int(form.columns.max()) + 1)
        product = (inner.T @ (sp.csr_matrix(matrix) @ inner)).tocoo()
        self._entries.append((product.row, product.col, 2 * product.data))

    def quadratic(self, place: Indices, width: int) -> sp.csr_matrix:
        """Return P, with column j moved to ``place[j]``."""
        if not self._entries:
            return sp.csr_matrix((width, width))
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sp.csr_matrix((values, (place[rows], place[columns])), shape=(width, width))
        matrix.eliminate_zeros()
        return matrix

    def squares(self, place: Indices, width: int) -> Stack:
        """Return the squares, with column j moved to ``place[j]``."""
        return Stack([form.renumbered(place).as_map() for form in self._squares], width)
