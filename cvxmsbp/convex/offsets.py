"""Remove from the outcomes a common part that the equalities hold constant.

Under the budget ``sum(w) == 1``, gross returns ``(1 + R) w`` equal ``1 + R w``. Only in the second
form do the coefficients show how far the outcomes can move, and every scale is taken from them.

With t = Ax + b the program's rows, and any matrix L that weighs only equalities, the outcomes y and
``y - L t`` are equal at every feasible point. If m are the outcomes' multipliers, the rows'
multipliers for y are those for ``y - L t``, less ``L'm``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxmsbp.convex.maps import AffineMap, is_best_dense
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.sparse import submatrix
from cvxmsbp.convex.tolerances import ROUNDED_ZERO

# A scale that is off by less than this factor does no harm, and the outcomes stay as they are.
_WORTH_REMOVING = 8.0


class Reduced(NamedTuple):
    """The outcomes ``y - L t``, and L, which is None if they are just y."""

    outcomes: AffineMap
    multiples: sp.csr_matrix | None = None


def without_common_part(outcomes: AffineMap, program: Program) -> Reduced:
    """Subtract the multiples of equalities that best match each variable's mean coefficient."""
    place = np.full(program.width, -1)
    place[outcomes.columns] = np.arange(outcomes.columns.size)
    outside = np.bincount(program.owners, place[program.rows.indices] < 0, program.offset.size)
    usable = np.flatnonzero(program.equalities & (outside == 0) & (program.row_lengths > 0))
    if not usable.size:
        return Reduced(outcomes)

    matrix = outcomes.matrix
    counts = np.ravel((matrix != 0).sum(axis=0))
    means = np.ravel(matrix.sum(axis=0)) / np.maximum(counts, 1)
    rows = submatrix(program.rows, usable, place, outcomes.columns.size)
    before = float(np.linalg.norm(outcomes.coefficients))
    removable = (counts * means**2)[np.unique(rows.indices)].sum()
    if before**2 - removable >= (before / _WORTH_REMOVING) ** 2:
        return Reduced(outcomes)

    if isinstance(matrix, np.ndarray) and is_best_dense(rows.shape, rows.nnz):
        rows = rows.toarray()
    gram = sp.csc_matrix(rows @ rows.T)
    # The ridge follows each row's own length, since the user's constraints may be in any units.
    gram.setdiag((1 + ROUNDED_ZERO) * gram.diagonal())
    weights = splu(gram).solve(rows @ means)
    unmatched = counts @ (means - weights @ rows) ** 2
    if unmatched >= (before / _WORTH_REMOVING) ** 2:
        return Reduced(outcomes)

    # An outcome gets only the equalities on its own variables, so that periods stay apart.
    multiples = sp.csr_matrix(abs(matrix) @ abs(rows).T)
    multiples.data = weights[multiples.indices]
    common = multiples @ rows
    reduced = AffineMap(
        outcomes.columns,
        np.asarray(matrix - common) if isinstance(matrix, np.ndarray) else matrix - common,
        outcomes.offset - multiples @ program.offset[usable],
    )
    if not ROUNDED_ZERO * before < np.linalg.norm(reduced.coefficients) < before / _WORTH_REMOVING:
        return Reduced(outcomes)
    entries = multiples.data, usable[multiples.indices], multiples.indptr
    return Reduced(reduced, sp.csr_matrix(entries, (outcomes.size, program.offset.size)))
