"""Remove offsets that would hide a problem's scale: of the outcomes, and of the variables.

Under the budget ``sum(w) == 1``, gross returns ``(1 + R) w`` equal ``1 + R w``. Only in the second
form do the coefficients show how far the outcomes can move, and every scale is taken from them.

With t = Ax + b the program's rows, and any matrix L that weighs only equalities, the outcomes y and
``y - L t`` are equal at every feasible point. If m are the outcomes' multipliers, the rows'
multipliers for y are those for ``y - L t``, less ``L'm``.

Likewise a variable that lies within 3 of a million has the size 3, if it is measured from there.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr, splu

from cvxmsbp._types import Floats
from cvxmsbp.convex.bounds import matrix_of
from cvxmsbp.convex.maps import AffineMap, Stack, is_best_dense
from cvxmsbp.convex.program import Program, row_maxima
from cvxmsbp.convex.sparse import submatrix
from cvxmsbp.convex.tolerances import ROUNDED_ZERO

# A scale that is off by less than this factor does no harm, and the outcomes stay as they are.
_WORTH_REMOVING = 8.0
# A variable gets an origin of its own if that makes its rows' offsets this many times smaller.
_DISTANT = 100.0
# No origin is sought within this distance of zero, which spares portfolio weights the search.
_FAR = 10.0
# An origin is rounded to this share of itself. An exact fit would leave offsets of mere rounding,
# which the scaling would take for the variables' size.
_COARSENESS = 1e-6
_MOST_ITERATIONS = 500
# This many gains for each variable place the origin well enough.
_ROWS_A_VARIABLE = 10


def distant_origin(program: Program, gains: Stack) -> Floats | None:
    """Return the point from which to measure the variables, or None if zero serves.

    It is the least-squares zero of the `gains`, the quadratic terms and the rows, each over its
    largest coefficient, so it moves with any shift of the variables. An inequality counts only once
    it is broken, since a slack one may be anywhere. A variable keeps zero as its origin unless the
    move cancels nearly all the offsets of its rows.
    """
    is_slack = program.inequalities & (program.offset <= 0)
    reach = abs(program.rows) @ np.full(program.width, _FAR)
    is_far = ((np.abs(program.offset) > reach) & (reach > 0) & ~is_slack).any()
    if not (is_far or any(abs(p.offset).mean() > _FAR * p.entry_size for p in gains.parts)):
        return None
    sample = slice(None, None, 1 + gains.offset.size // (_ROWS_A_VARIABLE * program.width))
    blocks = [program.rows, matrix_of(gains)[sample], matrix_of(program.squares), program.quadratic]
    matrix = sp.vstack(blocks, format="csr")
    offsets = program.offset, gains.offset[sample], program.squares.offset, program.linear
    offset = np.concatenate(offsets)
    largest = row_maxima(matrix, np.abs(matrix.data))
    scale = sp.diags(np.divide(1, largest, np.zeros(largest.size), where=largest > 0))
    matrix, offset = scale @ matrix, scale @ offset
    slack = np.flatnonzero(is_slack)
    while True:
        counted = np.delete(np.arange(offset.size), slack)
        rows, before = matrix[counted], offset[counted]
        origin = lsqr(rows, -before, atol=ROUNDED_ZERO, btol=0, iter_lim=_MOST_ITERATIONS)[0]
        still_slack = slack[matrix[slack] @ origin + offset[slack] <= 0]
        if still_slack.size == slack.size:
            break
        slack = still_slack
    is_distant = abs(rows).T @ (np.abs(before) - _DISTANT * np.abs(rows @ origin + before)) > 0
    is_distant &= np.abs(origin) > _FAR
    # Whole steps keep integer variables whole.
    steps = np.ceil(np.maximum(_COARSENESS * np.abs(origin), 1.0))
    return steps * (origin / steps).round() * is_distant if is_distant.any() else None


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
