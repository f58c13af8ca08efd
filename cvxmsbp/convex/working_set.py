"""Column generation: leave out the variables that their rows fix, and test whether that was right.

A variable is *pinned* if a row that sits on its kink fixes it: a bound, an l1 term, or a short row
whose other variables are all pinned. Pinned variables can be left out of a solve.

A solution without them solves the whole program if the rows that were left out too, the *inner*
rows, have multipliers u within their slopes that balance the gradient g on those variables.
*Pricing* looks for them by coordinate descent on

    minimise |g + A'u|^2    over    lower <= u <= upper.

What remains of g + A'u is each variable's *reduced cost*. If that is not zero, moving the
variable lowers the objective.
"""

from dataclasses import replace

import numpy as np

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.sparse import SHORT_ROW, Compressed, submatrix
from cvxmsbp.convex.subproblem import Point

# A pin passes along a chain of short rows by at least one link in each sweep.
_PIN_SWEEPS = 4
_ON_KINK = 1e-9
_MOST_PRICING_SWEEPS = 200
# Over-relaxed steps land inside the slopes, and so end in finitely many where there is room.
_RELAXATION = 1.5
# Every this many sweeps, pricing ends unless the largest change has at least halved.
_PROGRESS_EVERY = 8


def pin(program: Program, x: Floats, reach: float) -> tuple[Mask, Floats]:
    """Return which variables are within `reach` of being pinned, and `x` with those exactly so."""
    x, offset = x.copy(), program.offset[: program.flat_rows]
    pinned = np.zeros(x.size, dtype=bool)
    _pin(Compressed.of(program.rows), offset, x, reach, pinned)
    return pinned, x


def price(
    program: Program,
    inner: Indices,
    x: Floats,
    gradient: Floats,
    duals: Floats,
    tolerance: float,
) -> Floats:
    """Set the multipliers of the `inner` rows in place, and return the reduced costs.

    `gradient` is that of the Lagrangian without the inner rows. Reduced costs under
    `tolerance` count as zero.
    """
    rows = Compressed.of(program.rows), program.lower, program.upper, program.row_values(x)
    force, room, lists = gradient.copy(), np.zeros((2, x.size)), np.empty((2, inner.size), np.intp)
    _price(*rows, inner, force, duals, tolerance, room, lists)
    return force


def companions(program: Program, inner: Indices, chosen: Mask, eligible: Mask) -> Mask:
    """Return the `chosen` variables, and the `eligible` ones that short inner rows tie to them."""
    chosen = chosen.copy()
    _spread(Compressed.of(program.rows), inner, chosen, eligible)
    return chosen


@lean_kernel
def _pin(rows: Compressed, offset: Floats, x: Floats, reach: float, pinned: Mask) -> None:
    for sweep in range(_PIN_SWEEPS + 1):
        # Rows of one entry go first, so that a bound wins over a neighbour's rounding.
        longest = SHORT_ROW if sweep else 1
        found = 0
        for i in range(offset.size):
            if rows.start[i + 1] - rows.start[i] > longest:
                continue
            rest = offset[i]
            free = 0
            at = 0
            for k in range(rows.start[i], rows.start[i + 1]):
                if pinned[rows.columns[k]]:
                    rest += rows.values[k] * x[rows.columns[k]]
                else:
                    free += 1
                    at = k
            if free == 1:
                kink = -rest / rows.values[at]
                if abs(x[rows.columns[at]] - kink) <= reach:
                    x[rows.columns[at]] = kink if kink else 0.0
                    pinned[rows.columns[at]] = True
                    found += 1
        if not found:
            break


@lean_kernel
def _price(
    rows: Compressed,
    lower: Floats,
    upper: Floats,
    values: Floats,
    inner: Indices,
    force: Floats,
    duals: Floats,
    tolerance: float,
    room: Floats,
    lists: Indices,
) -> None:
    # A variable's own bounds and kinks absorb any force from `least` to `most`.
    least, most = room[0], room[1]
    # The inner rows on their kinks: those of several variables, and those of one.
    coupling, single = lists[0], lists[1]
    couplings = singles = 0
    for i in inner:
        first = rows.start[i]
        if abs(values[i]) > _ON_KINK and lower[i] > -np.inf:
            duals[i] = upper[i] if values[i] > 0 and upper[i] < np.inf else lower[i]
        elif rows.start[i + 1] - first == 1:
            ends = -rows.values[first] * lower[i], -rows.values[first] * upper[i]
            least[rows.columns[first]] += min(ends[0], ends[1])
            most[rows.columns[first]] += max(ends[0], ends[1])
            duals[i] = 0.0
            single[singles] = i
            singles += 1
        else:
            duals[i] = min(max(duals[i], lower[i]), upper[i])
            coupling[couplings] = i
            couplings += 1
        for k in range(first, rows.start[i + 1]):
            force[rows.columns[k]] += duals[i] * rows.values[k]

    earlier = np.inf
    for sweep in range(_MOST_PRICING_SWEEPS):
        worst = 0.0
        for i in coupling[:couplings]:
            slope = norm = 0.0
            for k in range(rows.start[i], rows.start[i + 1]):
                j = rows.columns[k]
                slope += rows.values[k] * (force[j] - min(max(force[j], least[j]), most[j]))
                norm += rows.values[k] ** 2
            if slope != 0:
                moved = min(max(duals[i] - _RELAXATION * slope / norm, lower[i]), upper[i])
                for k in range(rows.start[i], rows.start[i + 1]):
                    force[rows.columns[k]] += (moved - duals[i]) * rows.values[k]
                worst = max(worst, abs(moved - duals[i]))
                duals[i] = moved
        if worst <= tolerance / _PROGRESS_EVERY:
            break
        if sweep % _PROGRESS_EVERY == 0:
            if worst > earlier / 2:
                break
            earlier = worst

    for i in single[:singles]:
        j = rows.columns[rows.start[i]]
        entry = rows.values[rows.start[i]]
        duals[i] = min(max(-force[j] / entry, lower[i]), upper[i])
        force[j] += duals[i] * entry

    # A point from before a change of the data may break a row, whose variables must then move.
    for i in inner:
        if upper[i] == np.inf and (values[i] if lower[i] == 0 else abs(values[i])) > _ON_KINK:
            for k in range(rows.start[i], rows.start[i + 1]):
                force[rows.columns[k]] = np.inf


@lean_kernel
def _spread(rows: Compressed, inner: Indices, chosen: Mask, eligible: Mask) -> None:
    grew = True
    while grew:
        grew = False
        for i in inner:
            if 1 < rows.start[i + 1] - rows.start[i] <= SHORT_ROW:
                touched = False
                for k in range(rows.start[i], rows.start[i + 1]):
                    touched |= chosen[rows.columns[k]]
                for k in range(rows.start[i], rows.start[i + 1]):
                    j = rows.columns[k]
                    if touched and eligible[j] and not chosen[j]:
                        chosen[j] = grew = True


class Restriction:
    """The program in its `working` variables alone, with the others at their values in `x`.

    Attributes
    ----------
    program : Program
    outcomes : Stack
        Both in the working variables.
    columns, rows : ndarray
        The variables and the rows that were kept.
    inner : ndarray
        The rows that were left out, because they hold no working variable.
    fixed : ndarray
        The values of all the variables, with zeros for the working ones.
    """

    def __init__(self, whole: Program, outcomes: Stack, working: Mask, x: Floats) -> None:
        self.working = working
        self.columns = np.flatnonzero(working)
        self.fixed = np.where(working, 0.0, x)
        self.is_whole = self.columns.size == whole.width
        self._place = place = np.where(working, working.cumsum() - 1, -1)
        if self.is_whole:
            self.program = whole
            self.outcomes = outcomes
            self.rows = np.arange(whole.offset.size)
            self.inner = self.rows[:0]
            return

        width = self.columns.size
        kept = np.zeros(whole.offset.size, dtype=bool)
        kept[whole.owners[working[whole.rows.indices]]] = True
        kept[whole.flat_rows :] = True
        self.rows = np.flatnonzero(kept)
        self.inner = np.flatnonzero(~kept)

        values = whole.row_values(self.fixed)
        settled = whole.priced & ~kept
        constant = whole.constant + whole.upper[settled] @ np.abs(values[settled])
        linear = whole.linear
        if self.fixed.any():
            pull = whole.quadratic @ self.fixed
            constant += self.fixed @ (linear + pull / 2)
            linear = linear + pull
        self.program = replace(
            whole,
            quadratic=submatrix(whole.quadratic, self.columns, place, width),
            squares=Stack(list(map(self.of_map, whole.squares.parts)), width),
            linear=linear[self.columns],
            constant=float(constant),
            rows=submatrix(whole.rows, self.rows, place, width),
            offset=values[self.rows],
            lower=whole.lower[self.rows],
            upper=whole.upper[self.rows],
        )
        self.outcomes = Stack(list(map(self.of_map, outcomes.parts)), width)

    def of_map(self, part: AffineMap) -> AffineMap:
        """Return a map of all the variables as one of the working variables."""
        own = self._place[part.columns]
        kept = np.flatnonzero(own >= 0)
        offset = part.apply(self.fixed) if self.fixed.any() else part.offset
        if isinstance(part.matrix, np.ndarray):
            return AffineMap(own[kept], part.matrix.take(kept, axis=1), offset)
        return AffineMap(own[kept], part.matrix[:, kept], offset)

    def narrow(self, point: Point) -> Point:
        """Return a point of the whole program in the working variables."""
        if self.is_whole:
            return point
        return point._replace(x=point.x[self.columns], duals=point.duals[self.rows])

    def widen(self, point: Point, duals: Floats) -> Point:
        """Return a point in all the variables. The inner rows keep their entries of `duals`."""
        if self.is_whole:
            return point
        x = self.fixed.copy()
        x[self.columns] = point.x
        duals = duals.copy()
        duals[self.rows] = point.duals
        return point._replace(x=x, duals=duals)
