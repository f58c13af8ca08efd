"""The convex part in the few coordinates that set the outcomes, and a first cell that holds it.

The points that meet the equalities are ``x = x0 + Z'z + N'e``, where Z and N are orthonormal and
only the *coordinates* z move the outcomes. So a budget or a fixed weight removes a coordinate. A
trade's buys and sells fall in e, but for one coordinate if their cost shifts all the outcomes.

Add to e an epigraph variable for each l1 term, and let ``u = (z, 1, e)``. The convex part is then

    minimise  u'Hu / 2   subject to   Ru <= 0,   each C_k u in a second-order cone.

The change of variables is rounded. Every row is loosened, the cost lowered and every outcome raised
by a bound on that error, so that the result is a relaxation.
"""

from itertools import combinations

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.terms import Utilities
from cvxmsbp.convex.bounds import matrix_of
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.tolerances import ROUNDED_ZERO, SUM_ERROR
from cvxmsbp.search.proof.linear import LinearProgram

# Singular values under 1e-13 of a matrix's norm are its rounding.
_DEPENDENT = 1e-13
# A unit row is active at the best answer if its slack is below this.
_ACTIVE = 1e-6
# The downward shifts of the outcomes that are tried as a limit.
_SHIFTS = 2.0 ** np.arange(-20, 31)
# Each interval doubles a cell's corners. Beyond this many corners they cost more than they save.
_MOST_CORNERS = 512


class Polytope:
    """The convex part in u, for a program whose cones are all second-order.

    Attributes
    ----------
    size : int
        The length of ``(z, 1)``.
    outcomes : ndarray, shape (size, N)
        The outcomes are ``(z, 1) @ outcomes``.
    form, rows : ndarray
        H and R.
    lower, upper : ndarray
        Bounds on u, once `enclose` has found them.
    """

    def __init__(self, program: Program, outcomes: Stack) -> None:
        slopes, linear = matrix_of(outcomes).toarray(), program.rows.toarray()
        equalities = linear[program.equalities]
        fixed, fixed_condition = _basis(equalities, linear[:0])
        # A utility's common shift gets a last coordinate, which lowers its outcomes as it grows.
        norm = float(np.linalg.norm(slopes))
        means = [slopes[span].mean(axis=0, keepdims=True) for span in outcomes.spans]
        centred = [slopes[span] - mean for span, mean in zip(outcomes.spans, means, strict=True)]
        self._coordinates = _basis(np.vstack(centred), fixed, norm)[0]
        for mean in means:
            shift = _basis(mean, np.vstack([fixed, self._coordinates]), norm)[0]
            self._coordinates = np.vstack([self._coordinates, -np.sign(shift @ mean.T) * shift])
        others = _basis(np.eye(program.width), np.vstack([fixed, self._coordinates]))[0]
        origin = np.linalg.lstsq(equalities, -program.offset[program.equalities], _DEPENDENT)[0]
        prices = program.upper[program.priced]
        x = np.vstack([self._coordinates, origin, others, np.zeros((prices.size, origin.size))]).T
        self.size = len(self._coordinates) + 1
        self._error = SUM_ERROR * fixed_condition

        identity = np.eye(x.shape[1])
        one, epigraphs = identity[self.size - 1], identity[x.shape[1] - prices.size :]
        linear = linear @ x + np.outer(program.offset, one)
        self._cones = [-linear[span] for _, span in program.cone_spans()]
        kinks = [sign * linear[program.priced] - epigraphs for sign in (1, -1)]
        self.rows = np.vstack([linear[program.inequalities], *kinks, *(-c[0] for c in self._cones)])
        roots = matrix_of(program.squares) @ x + np.outer(program.squares.offset, one)
        affine = np.outer(one, program.linear @ x + program.constant * one + prices @ epigraphs)
        self.form = x.T @ (program.quadratic @ x) + roots.T @ roots + affine + affine.T
        mapped = (slopes @ x + np.outer(outcomes.offset, one)).T
        is_neglected = np.abs(mapped) <= _DEPENDENT * norm
        is_neglected[self.size :] = True
        self.outcomes = np.where(is_neglected, 0.0, mapped)[: self.size]
        self._neglected = np.abs(mapped) * is_neglected
        self.lower, self.upper = np.where(one, 1.0, -np.inf), np.where(one, 1.0, np.inf)
        self._one = one
        self._program = LinearProgram(one.size)

    def break_symmetries(self, chances: Floats, best: Floats) -> bool:
        """Add rows that order one utility's interchangeable outcomes; say if there are any.

        Swapping two equally likely outcomes leaves the utility as it is. If it also maps the rows
        and the cost to themselves, as for leaves of a binomial tree with equal prices, then some
        optimum has the two in the order that they have among the `best` outcomes.
        """
        if self._one.size > self.size or self._cones or not self.rows[:, :-1].any():
            return False
        rows, inverse = _unit(self.rows), np.linalg.pinv(self.outcomes[:-1])
        largest = np.abs(self.outcomes).max()
        for i, j in combinations(best.argsort(), 2):
            change = np.zeros(self.outcomes.shape)
            change[:, [i, j]] = self.outcomes[:, [j, i]] - self.outcomes[:, [i, j]]
            # The map of u that swaps the two, if there is one.
            swap = np.eye(self.size) + np.pad(change @ inverse, ((0, 0), (0, 1)))
            misses = (
                abs(chances[i] / chances[j] - 1),
                np.abs(swap @ self.outcomes - self.outcomes - change).max() / largest,
                np.abs(swap @ self.form @ swap.T - self.form).max(),
                np.abs(_unit(rows @ swap.T)[:, None] - rows).max(axis=2).min(axis=1).max(),
            )
            if max(misses) < ROUNDED_ZERO:
                self.rows = np.vstack([self.rows, change[:, j]])
                self._error += ROUNDED_ZERO
        return len(self.rows) > len(rows)

    def enclose(self, utilities: Utilities, least_cost: float, best: float) -> bool:
        """Bound the points with an objective of at most `best`; say if z is bounded. Call it once.

        A cost that is taken off the outcomes may have no upper bound of its own. But a point's
        utility is at least ``least_cost - best``, which limits the shift. Its cost is at most
        `best` plus the highest utility, which limits e.
        """
        count = self.size - 1
        self._bound_columns(range(count), self.rows)
        slopes = self.outcomes.T
        ends = np.select(
            [slopes > 0, slopes < 0], [self.upper[: self.size], self.lower[: self.size]]
        )
        if not np.isfinite(ends).all():
            return False
        highest = np.vecdot(ends, slopes)
        for i in np.flatnonzero((self.outcomes[:count] <= 0).all(axis=1)):
            shifted = utilities.value(highest + np.outer(_SHIFTS, self.outcomes[i]))
            limit = _SHIFTS[shifted < least_cost - best].min(initial=np.inf)
            self.upper[i] = min(self.upper[i], self.lower[i] + limit)
        costly = self.tangents(self._one[None])[0] - (best + utilities.value(highest)) * self._one
        self._bound_columns(range(self.size, self._one.size), np.vstack([self.rows, costly]))

        reach = np.maximum(-self.lower, self.upper)
        if np.isinf(reach[:count]).any():
            return False
        reach[np.isinf(reach)] = reach[: self.size].max()
        self.rows[:, count] -= self._error * np.abs(self.rows) @ reach
        self.form[count, count] -= 2 * self._error * reach @ np.abs(self.form) @ reach
        self.outcomes[count] += self._error * reach[: self.size] @ np.abs(self.outcomes)
        self.outcomes[count] += reach @ self._neglected
        return True

    def point(self, x: Floats) -> Floats:
        """Return u at the program's variables `x`, with e at zero."""
        return self._one + np.pad(self._coordinates @ x, (0, self._one.size - self.size + 1))

    def tangents(self, points: Floats) -> tuple[Floats, Floats]:
        """Return rows in u: the cost's tangent at each of `points`, and the cones' there."""
        slopes = points @ self.form
        slopes[:, self.size - 1] -= np.vecdot(slopes, points) / 2
        planes = [_unit(points @ cone[1:].T) @ cone[1:] - cone[0] for cone in self._cones]
        return slopes, np.concatenate([slopes[:0], *planes])

    def first_cell(self, best: Floats, metric: Floats) -> tuple[Floats, ...]:
        """Return a simplex and some intervals, as rows (z, 1) or (z, 0), whose sum holds every z.

        Most cells end up near the optimum, so the shape is chosen for the `best` point. The slacks
        of its active constraints span the simplex, which adds only one corner for each, and whose
        faces lie on those constraints. The free directions get an interval each, at right angles
        in the `metric`. For the same error, such a box holds several times a simplex's volume.
        """
        count = self.size - 1
        rows = _unit(self.rows)
        in_z = np.abs(rows[:, self.size :]).sum(axis=1) < _ACTIVE
        active = np.empty((0, count))
        for row in rows[in_z & (rows @ best > -_ACTIVE), :count]:
            if np.linalg.matrix_rank(more := np.vstack([active, -row]), _ACTIVE) > len(active):
                active = more
        metric = metric[:count, :count]
        root = np.linalg.cholesky(metric + ROUNDED_ZERO * metric.trace() * np.eye(count))
        whitened = np.linalg.qr(np.linalg.solve(root, active.T), "complete")[0]
        # Rotate the free axes so that only the last depends on the shift, whose range is long.
        free = np.linalg.qr((root @ whitened[:, len(active) :]).T[:, ::-1]).R[:, ::-1]
        axes = np.vstack([active, _unit(free[::-1])])
        lower = np.array([-self._highest(-axis) for axis in axes])
        widths = np.maximum([self._highest(axis) for axis in axes] - lower, ROUNDED_ZERO)
        joined = len(active)
        while (joined + 1) << (count - joined) > _MOST_CORNERS:
            joined += 1
        normal = 1 / widths[:joined]
        height = self._highest(normal @ axes[:joined]) - normal @ lower[:joined]
        directions = np.pad(np.linalg.inv(axes).T, ((0, 0), (0, 1)))
        edges, zero = widths[:, None] * directions, np.zeros(self.size)
        corner = self._one[: self.size] + lower @ directions
        simplex = corner + np.vstack([zero, height * edges[:joined]])
        return simplex, *(np.array([zero, edge]) for edge in edges[joined:])

    def _bound_columns(self, columns: range, rows: Floats) -> None:
        self._program.reset(self.lower, self.upper, np.pad(rows, ((0, 0), (0, 1))))
        for i, axis in zip(columns, np.eye(self._one.size)[columns], strict=True):
            self.lower[i], self.upper[i] = -self._highest(-axis), self._highest(axis)

    def _highest(self, direction: Floats) -> float:
        """Return an upper bound on `direction` times the first entries of u."""
        self._program.set_cost(np.pad(-direction, (0, self._one.size - direction.size)))
        return -self._program.solve().bound


def _unit(rows: Floats) -> Floats:
    """Scale each row to length 1, but for those of zeros."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)


def _basis(rows: Floats, known: Floats, size: float = 0.0) -> tuple[Floats, float]:
    """Return the orthonormal rows that `rows` add to the `known` ones, and their condition number.

    `size` is the norm of the matrix from which `rows` were computed, if that was larger.
    """
    rest = rows - rows @ known.T @ known
    _, values, basis = np.linalg.svd(rest - rest @ known.T @ known, full_matrices=False)
    kept = values > _DEPENDENT * max(size, float(np.linalg.norm(rows)))
    # The vector of a tiny singular value leans toward the known rows by rounding over that value.
    basis = basis[kept] - basis[kept] @ known.T @ known
    return np.linalg.qr(basis.T).Q.T, values[0] / values[kept][-1] if kept.any() else 1.0
