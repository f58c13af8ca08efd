"""Bounding and splitting the cells.

A cell is the Minkowski sum of some simplices, its *factors*; most are intervals. Its points are the
mixtures l of its corners. With cuts T_k, and the cost's tangents c_k at the same points, the cell's
bound is the value of

    minimise  t   subject to   t >= c_k'u - T_k'l,   u = (l @ corners, e),   l >= 0,   sum(l) = 1

and the polytope's rows. Cuts are added near the program's solution (Kelley's method) until the
bound closes the cell, or the value at a cut's own point shows that it never will.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Run
from cvxmsbp.search.proof.linear import LinearProgram
from cvxmsbp.search.proof.outcomes.cuts import Cutter
from cvxmsbp.search.proof.tree import ProofTree, Tolerance
from cvxmsbp.search.proof.weights.majorant import Majorant
from cvxmsbp.search.proof.weights.polytope import Polytope
from cvxmsbp.search.race import Race

# A cell is split after this many new cuts, even if more might close it.
_MOST_CUTS = 20
# A cut is made at 0.75 * the program's solution + 0.25 * the best point so far, which damps the
# zigzag of Kelley's method.
_STEP = 0.75
# An edge is split nearer the end with the smaller outcomes, where the utility bends most, but
# within its inner 80%.
_EDGE_END = 0.1
# Every corner counts as having this share in a solution, so that some edge can always be split.
_LEAST_SHARE = 1e-6
# A row that no point of the cell violates by more than this is left out of its program.
_NEVER_VIOLATED = 1e-9
# A point that violates a cone by less than this is tried as an answer.
_NEARLY_FEASIBLE = 1e-6
# The error allowed in an interpolated weighting, as a share of the tolerance, and its limits.
_PRECISION_SHARE, _FINEST, _COARSEST = 0.03, 1e-9, 1e-4
# The penalty level of the solve that turns a promising point into an exact one.
_PROJECTION_LEVEL = 1e5
# A bound from duals needs finite ends, so |t| is limited. Its lower end proves nothing.
_FAR = 1e3


class Cell(NamedTuple):
    """A part of the polytope."""

    factors: tuple[Floats, ...]
    """The corners of each factor, as rows. One row from each adds up to a corner (z, 1)."""
    points: Floats
    """A row u for each cut that held up its parent's bound."""


class WeightTree(ProofTree[Cell]):
    """The proof over the cells of a `Polytope` that has been enclosed. `root` is the first cell."""

    branches_on = "weights"

    def __init__(
        self, race: Race, cutter: Cutter, best: Run, polytope: Polytope, tolerance: Tolerance
    ) -> None:
        super().__init__(race, best, tolerance)
        self._cutter, self._polytope = cutter, polytope
        size = polytope.size
        precision = min(max(_PRECISION_SHARE * self._allowed / self._scale, _FINEST), _COARSEST)
        self._terms = []
        # The mean square of a change in the outcomes, as a quadratic form in (z, 1).
        self._metric = np.zeros((size, size))
        for term, span in race.y_step.utilities.in_objective:
            outcomes = polytope.outcomes[:, span] - term.reference * np.eye(size)[:, -1:]
            self._terms.append((term.weight, outcomes, Majorant(term.utility, precision)))
            self._metric += term.weight * (outcomes * term.utility.probabilities) @ outcomes.T
        start = polytope.point(best.point.x)
        self.root = Cell(polytope.first_cell(start, self._metric), start[None])
        self._shape = list(map(len, self.root.factors))
        count = math.prod(self._shape)

        # The program's columns are l, e and t.
        lower, upper = polytope.lower[size:], polytope.upper[size:]
        self._bounds = np.r_[np.zeros(count), lower, -_FAR], np.r_[np.ones(count), upper, _FAR]
        width = count + lower.size + 1
        self._program = LinearProgram(width)
        self._program.set_cost(np.eye(width)[-1])
        self._sum_is_one = np.outer([1, -1], np.r_[np.ones(count), np.zeros(width - count), -1])
        in_e = polytope.rows[:, size:]
        self._most_from_e = np.vecdot(in_e, np.select([in_e > 0, in_e < 0], [upper, lower]))

    def _bound_and_split(self, cell: Cell) -> tuple[float, list[Cell] | None]:
        polytope, program, size = self._polytope, self._program, self._polytope.size
        corners = reduce(lambda a, b: (a[:, None] + b).reshape(-1, size), cell.factors)
        count = len(corners)
        # u is `to_u @ (l, e, t, 1)`.
        to_u = np.eye(polytope.lower.size, self._sum_is_one.shape[1], count - size)
        to_u[:size, :count] = corners.T
        cutters = [(w, y, majorant.on_cell(corners @ y)) for w, y, majorant in self._terms]

        def rows_at(points: Floats) -> Floats:
            slopes, planes = polytope.tangents(points)
            rows = slopes @ to_u
            rows[:, :count] -= self._origin + sum(
                w * f(points[:, :size] @ y) for w, y, f in cutters
            )
            rows[:, -2] = -self._scale
            return np.concatenate([rows / self._scale, planes @ to_u])

        limits = polytope.rows @ to_u
        limits = limits[limits[:, :count].max(axis=1) + self._most_from_e > _NEVER_VIOLATED]
        rows = rows_at(cell.points)
        program.reset(*self._bounds, np.concatenate([self._sum_is_one, limits, rows]))
        # The point of each row after the limits.
        points = [*cell.points] * (len(rows) // len(cell.points))
        centre, lowest = None, np.inf
        for made in range(_MOST_CUTS + 1):
            solution = program.solve()
            if not -np.inf < solution.bound < self._cutoff:
                return solution.bound, None
            if made == _MOST_CUTS or lowest < self._cutoff:
                break
            x = np.append(solution.x[:-1], [0.0, 1.0])
            x = x if centre is None else _STEP * x + (1 - _STEP) * centre
            program.add(rows := rows_at((to_u @ x)[None]))
            points += [to_u @ x] * len(rows)
            value = (program.rows[program.rows[:, -2] < 0] @ x).max()
            if value < lowest and (rows[1:] @ x <= _NEARLY_FEASIBLE).all():
                centre, lowest = x, value
        if centre is not None:
            self._try(to_u @ centre)
        kept = np.array(points)[solution.duals[-len(points) :] > 0]
        # At the lower end of t no cut has a multiplier, and the halves need one to start from.
        kept = kept if len(kept) else cell.points
        halves = self._halves(cell.factors, solution.x[:count].reshape(self._shape))
        bound = solution.bound if solution.bound > -_FAR / 2 else -np.inf
        return bound, [Cell(factors, kept) for factors in halves] or None

    def _try(self, u: Floats) -> None:
        """Look for a better answer near a point of the polytope."""
        y_step, polytope = self._race.y_step, self._polytope
        outcomes = u[: polytope.size] @ polytope.outcomes
        if self._is_promising(u @ polytope.form @ u / 2 - y_step.utilities.value(outcomes)):
            cut = self._cutter.toward(outcomes, _PROJECTION_LEVEL * y_step.unit, self._best.point)
            if cut is not None:
                self._improve_from(cut.point)

    def _halves(self, factors: tuple[Floats, ...], mixture: Floats) -> list[tuple[Floats, ...]]:
        """Split the edge that adds most to the spread of the outcomes under `mixture`.

        That is the edge (i, j) of a factor with the largest ``l_i l_j |corner_i - corner_j|**2``,
        where l is the mixture's share of each of that factor's corners.
        """
        shares, edges = [], []
        for k, corners in enumerate(factors):
            shares.append(mixture.swapaxes(0, k).reshape(len(corners), -1).sum(1) + _LEAST_SHARE)
            scores = np.outer(shares[k], shares[k]) * self._squares(corners[:, None] - corners)
            edges.append((scores.max(), k, *divmod(scores.argmax(), len(corners))))
        score, k, i, j = max(edges)
        if score <= 0:
            return []
        corners = factors[k]
        solution = sum(map(np.matmul, shares, factors))
        near, far = np.sqrt(np.abs(self._squares(solution + corners[[i, j]] - shares[k] @ corners)))
        place = min(max(near / (near + far), _EDGE_END), 1 - _EDGE_END)
        first, second = corners.copy(), corners.copy()
        first[i] = second[j] = corners[i] + place * (corners[j] - corners[i])
        return [(*factors[:k], half, *factors[k + 1 :]) for half in (first, second)]

    def _squares(self, rows: Floats) -> Floats:
        return np.vecdot(rows @ self._metric, rows)
