"""A lower bound on a convex program that holds however far away the better points lie.

Take any x, multipliers m on the outcomes y, and multipliers u on the rows that lie within their
slopes and dual cones. With r the gradient of the Lagrangian L, every feasible x' has

    cost(x') + m'y(x') >= L(x, u) + m'y(x) + r'(x' - x).

The last term is charged to the end of each variable's range. Where a range has no end, r must
vanish: along two nearly equal columns, a residual of 1e-9 hides a gain of 1 at a distance of 1e9.
So x, m and u are first *repaired*, by Newton steps on r = 0. With B the rows of the outcomes and
the constraints, and W the room that each multiplier has to move,

    (P + B'W^2 B) d = -r,        x <- x + d,        (m, u) <- (m, u) + W^2 B d.

The repair only proposes. If r is still above its rounding error on an endless range, the bound is
minus infinity.

P itself is a rounded product, such as M'M, which squares the condition number. So the bound also
gives up the rounding of ``|x|'|P||x|``, which is slight unless x is far along nearly equal columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxmsbp._types import Floats, Mask
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.program import Cone, Program
from cvxmsbp.convex.tolerances import SUM_ERROR

# Over a range of up to this many units, a solve's residual costs the bound too little to repair.
_SHORT_RANGE = 1e3
_NEWTON_STEPS = 3
# An idle row's multiplier must be exactly zero, and engines leave it near that. Multipliers below
# each of these shares of the largest are dropped in turn, until a repair succeeds.
_DUST = (1e-12, 1e-9, 1e-6, 1e-4)
# A row absorbs a residual of up to this share of its multiplier's room.
_ABSORBED = 1e-3
# Added to the unit diagonal of the Newton system, which is singular if some variable is redundant.
_RIDGE = 1e-18


class DualBound(NamedTuple):
    """``cost(x) + multipliers @ outcomes(x) >= least`` at every feasible x."""

    least: float
    multipliers: Floats


class Bounder:
    """Turns the approximate multipliers of one scaled program into valid bounds."""

    def __init__(self, program: Program, outcomes: Stack | None = None) -> None:
        self._program = program
        self._outcomes = outcomes = outcomes or Stack([], program.width)
        self._squares = matrix_of(program.squares)
        self._links = sp.vstack([matrix_of(outcomes), program.rows], format="csr")
        self._sizes = abs(program.quadratic), abs(self._squares), abs(self._links).T
        self._curved = program.quadratic.diagonal() + self._squares.getnnz(axis=0) > 0
        lower, upper = program.ranges
        self._long = upper - lower > _SHORT_RANGE

    def bound(self, x: Floats, duals: Floats, multipliers: Floats) -> DualBound:
        """Return a bound near that of this solve. Multipliers that are zero stay zero."""
        best = DualBound(-np.inf, multipliers)
        largest = np.abs(np.concatenate([[1.0], duals, multipliers])).max()
        for dust in largest * np.array(_DUST):
            sizes = np.abs(duals)
            for _, span in self._program.cone_spans():
                sizes[span] = sizes[span].max()
            cleaned = duals * (sizes > dust), multipliers * (np.abs(multipliers) > dust)
            for bound, is_repaired in self._repairs(x, *cleaned):
                best = bound if bound.least > best.least else best
                if is_repaired:
                    return best
        return best

    def _repairs(
        self, start: Floats, duals: Floats, multipliers: Floats
    ) -> Iterator[tuple[DualBound, bool]]:
        """Yield the bound before each Newton step, and whether r is gone from all long ranges."""
        program = self._program
        x = start
        for steps in range(_NEWTON_STEPS + 1):
            duals, in_cones = self._clipped(duals)
            duals, absorbing = self._absorbed(x, duals, multipliers)
            residual = program.residual(self._outcomes, x, duals, multipliers)
            rounding = self._rounding(x, duals, multipliers)
            slopes = np.abs(residual) - rounding
            ways = np.where(residual > 0, x - program.ranges[0], program.ranges[1] - x)
            slopes, ways = slopes[slopes > 0], np.maximum(ways[slopes > 0], 0)
            least = program.lagrangian(x, duals) + multipliers @ self._outcomes.apply(x)
            # Far out, the Lagrangian is a small difference of large terms.
            least -= slopes @ ways + rounding @ (np.abs(x) + np.abs(x - start))
            least -= SUM_ERROR * np.abs(x) @ (self._sizes[0] @ np.abs(x))
            if in_cones:
                yield DualBound(float(least), multipliers), bool((ways <= _SHORT_RANGE).all())
            if steps < _NEWTON_STEPS:
                columns = self._long & ~absorbing
                try:
                    x, duals, multipliers = self._step(x, duals, multipliers, residual, columns)
                except RuntimeError:  # The system is exactly singular.
                    return

    def _rounding(self, x: Floats, duals: Floats, multipliers: Floats) -> Floats:
        """Return the rounding error of each entry of r. The scaled gradient's unit is 1."""
        program = self._program
        quadratic, squares, links = self._sizes
        terms = 1 + np.abs(program.linear) + quadratic @ np.abs(x)
        terms += links @ np.abs(np.concatenate([multipliers, duals]))
        if program.squares.parts:
            terms += (squares @ np.abs(x) + np.abs(program.squares.offset)) @ squares
        return SUM_ERROR * terms

    def _room(self, duals: Floats) -> Floats:
        """Return how far each flat row's multiplier is from its slopes, up to 1."""
        flat = slice(self._program.flat_rows)
        room = np.minimum(duals - self._program.lower, self._program.upper - duals)
        return room[flat].clip(0, 1)

    def _clipped(self, duals: Floats) -> tuple[Floats, bool]:
        """Move the multipliers within their slopes and toward their cones; say if they are in."""
        program = self._program
        duals = duals.clip(program.lower, program.upper)
        inside = True
        for cone, span in program.cone_spans():
            normal = _normal(cone, duals[span])
            if not np.isfinite(normal).all():
                duals[span] = 0.0
            elif (margin := normal @ duals[span]) < 0:
                duals[span] -= margin * normal
                margin = _normal(cone, duals[span]) @ duals[span]
                inside &= bool(margin >= -SUM_ERROR * np.abs(duals[span]).sum())
        return duals, inside

    def _absorbed(self, x: Floats, duals: Floats, multipliers: Floats) -> tuple[Floats, Mask]:
        """Cancel r by the multiplier of a variable's own row, such as its bound or its l1 term.

        That is most of the variables of a sparse answer. Return the multipliers, and which
        variables have such a row with room to spare.
        """
        program = self._program
        residual = program.residual(self._outcomes, x, duals, multipliers)
        room = self._room(duals)
        rows = np.flatnonzero((program.row_lengths[: room.size] == 1) & (room > _DUST[2]))
        entries = program.rows.indptr[rows]
        columns = program.rows.indices[entries]
        changes = residual[columns] / program.rows.data[entries]
        fit = np.flatnonzero(np.abs(changes) < _ABSORBED * room[rows])
        fit = fit[np.unique(columns[fit], return_index=True)[1]]
        duals[rows[fit]] -= changes[fit]
        absorbing = np.zeros(program.width, dtype=bool)
        absorbing[columns[fit]] = True
        return duals, absorbing

    def _step(
        self, x: Floats, duals: Floats, multipliers: Floats, residual: Floats, columns: Mask
    ) -> tuple[Floats, Floats, Floats]:
        """Take the Newton step above, on some columns of r."""
        program = self._program
        flat = sp.diags(np.concatenate([1.0 * (multipliers != 0), self._room(duals)]))
        cones = [_room_in_cone(cone, duals[span]) for cone, span in program.cone_spans()]
        room = sp.block_diag([flat, *cones], format="csr") if cones else flat.tocsr()
        rows = sp.vstack([room @ self._links, self._squares], format="csr")[:, columns]
        used = np.flatnonzero(np.diff(rows.indptr))
        quadratic = program.quadratic[columns][:, columns]
        diagonal = quadratic.diagonal() + np.bincount(rows.indices, rows.data**2, rows.shape[1])
        scale = sp.diags(np.where(diagonal > 0, diagonal, np.inf) ** -0.5)
        rows = rows[used] @ scale
        curvature = scale @ quadratic @ scale + _RIDGE * sp.identity(diagonal.size)
        # B'W^2 B is not formed, since that would square its condition number. A small weight on
        # the second block makes the pivots fall in B (Bjorck, 1992).
        weight = np.sqrt(np.sqrt(_RIDGE))
        blocks = [[curvature / weight, rows.T], [rows, -weight * sp.identity(used.size)]]
        right = np.concatenate([-(scale @ residual[columns]), np.zeros(used.size)])
        solution = splu(sp.bmat(blocks, format="csc")).solve(right)

        move = np.zeros(x.size)
        move[columns] = scale @ solution[: diagonal.size] / weight
        # Moving a variable without curvature would leave r as it is, and only add rounding.
        x = x + move * self._curved
        forces = np.zeros(room.shape[0] + self._squares.shape[0])
        forces[used] = solution[diagonal.size :]
        change = room @ forces[: room.shape[0]]
        return x, duals + change[multipliers.size :], multipliers + change[: multipliers.size]


def matrix_of(stack: Stack) -> sp.csr_matrix:
    """Return the linear part of some maps, with a column for every variable."""
    blocks = [sp.csr_matrix((0, stack.width))]
    for part in stack.parts:
        own = sp.csr_matrix(part.matrix)
        data = own.data, part.columns[own.indices], own.indptr
        blocks.append(sp.csr_matrix(data, (part.size, stack.width)))
    return sp.vstack(blocks, format="csr")


def _normal(cone: Cone, u: Floats) -> Floats:
    """Return a unit vector n of the cone such that u lies in the dual cone if ``n @ u >= 0``.

    It is not finite where some entry of u has a sign that rules that out.
    """
    with np.errstate(all="ignore"):
        if cone.kind == "second-order":
            normal = np.concatenate([[1.0], -u[1:] / (np.linalg.norm(u[1:]) or 1.0)])
        elif cone.kind == "semidefinite":
            i, j = np.tril_indices(cone.parameter)
            factors = np.where(i == j, 1.0, np.sqrt(2))
            matrix = np.zeros((cone.parameter,) * 2)
            matrix[i, j] = u / factors
            least = np.linalg.eigh(matrix)[1][:, 0]
            normal = factors * least[i] * least[j]
        elif cone.kind == "exponential":
            normal = np.array([np.log(-u[0]) - np.log(u[2]), 1.0, -u[0] / u[2]])
        else:
            exponents = np.array(cone.parameter)
            mean = np.exp(exponents @ np.log(u[:-1] / exponents))
            normal = np.append(exponents * mean / u[:-1], -np.sign(u[-1]))
        return normal / np.linalg.norm(normal)


def _room_in_cone(cone: Cone, u: Floats) -> Floats:
    """Return a cone's block of W: u may move freely along the boundary, but hardly toward it."""
    if not u.any():
        return np.zeros((u.size, u.size))
    normal = _normal(cone, u)
    along = min(float(np.linalg.norm(u)), 1.0)
    across = np.clip(normal @ u, 0.0, along)
    return along * np.eye(u.size) + (across - along) * np.outer(normal, normal)
