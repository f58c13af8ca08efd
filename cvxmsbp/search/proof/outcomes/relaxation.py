"""The linear program that bounds the objective over one region.

A region is a box, and for each term a list of its best outcomes and one of its worst, in order.
Outcome i, counted from its reference point in units of its size, is ``z = p - n``. With v the value
function, and [l, u] its interval, the program has

    a gain g <= a p + b s,   for tangents ``a t + b`` of v,
    a loss h >= the chord of v over the interval's losses, at n,
    p <= u s   and   n <= -l (1 - s),

where s in [0, 1] says whether it is a gain. That is the convex hull of the two cases. Each term has
a total gain G <= c'g and a total loss H >= c'h, for the weights below. The objective is
``f - sum(weight * (G - H))``, where f lies above every cut. Rows are added as they are violated.

For sizes g >= 0, such as those of the gains' values, the rank-dependent sum is a Choquet integral,

    C(g) = integral over t > 0 of nu({i : g_i > t}),

where the *capacity* nu(S) is the weighting function at the probability of the set S. So weights c
with ``sum(c[S]) >= nu(S)`` for every S have ``C(g) <= c'g`` for every g, and likewise from below.
Where the first few ranks are fixed, only sets that begin with those outcomes can occur.

The weights are chosen greedily in the order of one g, each as small (or, from below, as large) as
the sets of earlier outcomes allow. Once all ranks are fixed they are the decision weights.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.terms import Term
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.cpt.utility import RankedUtility
from cvxmsbp.cpt.value import NEAR_ZERO, Curve, curve_terms
from cvxmsbp.search.proof.outcomes.cuts import Cut, OutcomeBox


def capacity_tables(utility: RankedUtility) -> tuple[Floats, Floats]:
    """Return nu for gains and for losses, at each set of outcomes written as a bit mask."""
    chances = np.zeros(1)
    for probability in utility.probabilities:
        chances = np.concatenate([chances, chances + probability])
    gain, loss = utility.capacities(chances)
    return np.ascontiguousarray(gain), np.ascontiguousarray(loss)


@kernel
def bounding_weights(
    table: Floats, sizes: Floats, fixed: Indices, side: float
) -> tuple[Floats, float]:
    """Return weights that bound C from above if `side` is 1, or from below; and C at `sizes`."""
    count = sizes.size
    weights = np.zeros(count)
    leading = 0
    for i in fixed:
        weights[i] = table[leading | 1 << i] - table[leading]
        leading |= 1 << i

    # Every set of the outcomes so far, after the leading ones, with the sum of its weights.
    masks = np.empty(1 << (count - fixed.size), np.intp)
    totals = np.empty(masks.size)
    masks[0] = leading
    totals[0] = table[leading]
    known = 1
    waiting = np.ones(count, np.bool_)
    exact = 0.0
    ranked = 0
    for _ in range(count):
        i = -1
        for j in range(count):
            if waiting[j] and (i < 0 or sizes[j] > sizes[i]):
                i = j
        waiting[i] = False
        exact += (table[ranked | 1 << i] - table[ranked]) * sizes[i]
        ranked |= 1 << i
        if leading >> i & 1:
            continue
        needed = -np.inf
        for k in range(known):
            needed = max(needed, side * (table[masks[k] | 1 << i] - totals[k]))
        weights[i] = side * needed
        for k in range(known):
            masks[known + k] = masks[k] | 1 << i
            totals[known + k] = totals[k] + weights[i]
        known *= 2
    return weights, exact


GAINS = 0
LOSSES = 1
# A tangent is taken no closer to the reference point, where a power's is vertical.
_NEAREST = 1e-9
_FAR = 1e100
_CUTS_AT_A_TIME = 4


@dataclass(frozen=True)
class Region:
    """A part of the box, in units of the outcomes' sizes."""

    lower: Floats
    upper: Floats
    ranked: tuple[tuple[Indices, Indices], ...]
    """For each term, its best outcomes from the top, and its worst from the bottom."""
    rows: Floats
    """Rows found for an ancestor, which still hold."""
    depth: int = 0


class Side(NamedTuple):
    """The gains or the losses of one term."""

    term: int
    kind: int
    span: slice
    curve: Curve
    """The value's size, scaled so that it is 1 at a distance of 1."""
    table: Floats
    sizes: slice
    """The columns of g or h."""
    total: int
    """The column of G or H."""

    @property
    def sign(self) -> float:
        """1 for gains, and -1 for losses."""
        return 1.0 - 2 * self.kind

    def value(self, distance: Floats) -> tuple[Floats, Floats]:
        """Return the curve and its slope at `distance`, or at zero where that is negative."""
        return curve_terms(*self.curve, np.minimum(np.maximum(distance, NEAR_ZERO), _FAR))[:2]


class RegionProgram:
    """The columns and rows of the program. Its objective is ``(objective - origin) / scale``.

    A row is an array with a last entry for its constant, and must be at most zero.
    """

    def __init__(self, y_step: YStep, origin: float, least_cost: float, cuts: list[Cut]) -> None:
        self._y_step = y_step
        self.origin = origin
        self._least = (least_cost - origin) / y_step.scale
        self.has_least_cost = least_cost > -np.inf
        utilities = y_step.utilities
        count = self.count = y_step.size.size
        self.p, self.n, self.s, self.g, self.h = (
            slice(k * count, (k + 1) * count) for k in range(5)
        )
        self.f = 5 * count + 2 * len(utilities.placed)
        self.width = self.f + 1
        self.sides: list[Side] = []
        worth = {span.start: self._add_term(term, span) for term, span in utilities.placed}

        self.cost = -sum((worth[span.start] for _, span in utilities.in_objective), self._row())
        self.cost[self.f] = 1.0
        self.floors = np.zeros((len(utilities.floors), self.width + 1))
        for row, (placed, place) in zip(self.floors, utilities.in_floors, strict=True):
            row -= sum(worth[span.start] for _, span in placed)
            row[self.p][place] = y_step.size[place] / y_step.scale
            row[self.n][place] = -y_step.size[place] / y_step.scale
            row[-1] = y_step.reference[place] / y_step.scale
        self.cuts = np.empty((0, self.width + 1))
        for cut in cuts:
            self.add_cut(cut)

    def root(self, box: OutcomeBox) -> Region:
        """Return the region of the whole box."""
        nothing = np.empty(0, np.intp)
        ranked = ((nothing, nothing),) * (len(self.sides) // 2)
        return Region(self.scaled(box.lower), self.scaled(box.upper), ranked, self.cuts)

    def scaled(self, outcomes: Floats) -> Floats:
        """Return z at these outcomes."""
        return (outcomes - self._y_step.reference) / self._y_step.size

    def outcomes(self, x: Floats) -> Floats:
        """Return the outcomes at a solution of the program."""
        return self._y_step.reference + self._y_step.size * (x[self.p] - x[self.n])

    def shortfalls(self, x: Floats) -> Floats:
        """Return by how much the outcomes of `x` truly miss each floor."""
        return self._y_step.utilities.shortfalls(self.outcomes(x)) / self._y_step.scale

    def add_cut(self, cut: Cut) -> Floats:
        """Keep a cut for all regions, and return its row."""
        y_step = self._y_step
        row = self._row()
        row[self.p] = cut.slope * y_step.size / y_step.scale
        row[self.n] = -row[self.p]
        row[self.f] = -1.0
        row[-1] = (cut.constant + cut.slope @ y_step.reference - self.origin) / y_step.scale
        self.cuts = np.vstack([self.cuts, row])
        return row

    def bounds(self, region: Region) -> tuple[Floats, Floats]:
        """Return the columns' bounds."""
        lower = np.zeros(self.width)
        upper = np.zeros(self.width)
        lower[self.p] = np.maximum(region.lower, 0)
        upper[self.p] = np.maximum(region.upper, 0)
        lower[self.n] = np.maximum(-region.upper, 0)
        upper[self.n] = np.maximum(-region.lower, 0)
        upper[self.s] = region.upper > 0
        lower[self.s] = (region.lower >= 0) & (region.upper > 0)
        for side in self.sides:
            distances = upper[self.n if side.kind else self.p][side.span]
            limited = side.curve.exponential | np.isfinite(distances)
            upper[side.sizes] = np.where(limited, side.value(distances)[0], np.inf)
            upper[side.total] = side.table.max() * upper[side.sizes].max()
        # A bound from the duals needs finite ends. A point that beats `origin` costs no more than
        # the most utility, and no less than any cut allows within the box.
        rewarded = np.flatnonzero(self.cost[:-1] < 0)
        slopes = self.cuts[:, self.p]
        ends = np.where(slopes > 0, region.lower, np.where(slopes < 0, region.upper, 0.0))
        lower[self.f] = (np.vecdot(slopes, ends) + self.cuts[:, -1]).max(initial=self._least)
        upper[self.f] = max(-self.cost[rewarded] @ upper[rewarded], lower[self.f]) + 1
        return lower, upper

    def region_rows(self, region: Region) -> Floats:
        """Return the rows of the region's box and order, and the floors."""
        count = self.count
        own = np.arange(count)
        rows = np.zeros((3, count, self.width + 1))
        either = (region.lower < 0) & (region.upper > 0)
        above = own[either & (region.upper < np.inf)]
        rows[0, above, self.p.start + above] = 1.0
        rows[0, above, self.s.start + above] = -region.upper[above]
        below = own[either & (region.lower > -np.inf)]
        rows[1, below, self.n.start + below] = 1.0
        rows[1, below, self.s.start + below] = -region.lower[below]
        rows[1, below, -1] = region.lower[below]
        for side in self.sides[LOSSES::2]:
            losing = own[side.span][region.lower[side.span] < 0]
            near = np.maximum(-region.upper[losing], 0)
            far = -region.lower[losing]
            first = side.value(near)[0]
            slope = (side.value(far)[0] - first) / np.maximum(far - near, _NEAREST)
            rows[2, losing, self.n.start + losing] = slope
            rows[2, losing, self.h.start + losing] = -1.0
            rows[2, losing, -1] = first - slope * near
        flat = rows.reshape(3 * count, -1)
        return np.concatenate([self.floors, flat[flat.any(axis=1)], self._order_rows(region)])

    def violated_rows(self, region: Region, x: Floats, tolerance: float) -> Floats:
        """Return tangents, weighted sums and known cuts that `x` violates beyond `tolerance`."""
        rows = self.supporting_rows(region, x)
        excess = self.cuts[:, :-1] @ x + self.cuts[:, -1]
        worst = np.argsort(-excess)[:_CUTS_AT_A_TIME]
        broken = rows[:, :-1] @ x + rows[:, -1] > tolerance
        return np.concatenate([rows[broken], self.cuts[worst[excess[worst] > tolerance]]])

    def supporting_rows(self, region: Region, x: Floats) -> Floats:
        """Return the tangents and the weighted sums that are tightest at `x`."""
        own = np.arange(self.count)
        rows = np.zeros((self.count + len(self.sides), self.width + 1))
        distance = np.maximum(x[self.p] / np.maximum(x[self.s], _NEAREST), _NEAREST)
        for k, side in enumerate(self.sides):
            row = rows[self.count + k]
            row[side.sizes] = -side.sign * self.weights(region, side, x)[0]
            row[side.total] = side.sign
            if side.kind == GAINS:
                at = own[side.span]
                value, slope = side.value(distance[at])
                rows[at, self.g.start + at] = 1.0
                rows[at, self.p.start + at] = -slope
                rows[at, self.s.start + at] = slope * distance[at] - value
        return rows

    def weights(self, region: Region, side: Side, x: Floats) -> tuple[Floats, float]:
        """Return a side's bounding weights at `x`, and its rank-dependent sum there."""
        fixed = region.ranked[side.term][side.kind]
        return bounding_weights(side.table, x[side.sizes], fixed, side.sign)

    def exact_columns(self, outcomes: Floats) -> Floats:
        """Return the columns p, n, s, g and h at these outcomes, with nothing relaxed."""
        z = self.scaled(outcomes)
        x = np.zeros(self.width)
        x[self.p] = np.maximum(z, 0)
        x[self.n] = np.maximum(-z, 0)
        x[self.s] = z > 0
        for side in self.sides:
            x[side.sizes] = side.value(side.sign * z[side.span])[0]
        return x

    def with_order(self, region: Region) -> Region | None:
        """Return the region with its box narrowed by its order, or None if nothing is left."""
        lower = region.lower.copy()
        upper = region.upper.copy()
        pairs = self._pairs(region)
        for high, low in pairs + pairs[::-1]:
            upper[low] = min(upper[low], upper[high])
            lower[high] = max(lower[high], lower[low])
        return replace(region, lower=lower, upper=upper) if (lower <= upper).all() else None

    def _pairs(self, region: Region) -> list[tuple[int, int]]:
        """Return pairs of outcomes of which the first is no lower than the second."""
        pairs: list[tuple[int, int]] = []
        for side in self.sides:
            fixed = (side.span.start + region.ranked[side.term][side.kind]).tolist()
            if fixed:
                rest = [i for i in range(side.span.start, side.span.stop) if i not in fixed]
                chain = [*pairwise(fixed), *((fixed[-1], i) for i in rest)]
                pairs += [pair[::-1] for pair in chain] if side.kind else chain
        return pairs

    def _order_rows(self, region: Region) -> Floats:
        high, low = np.array(self._pairs(region), dtype=np.intp).reshape(-1, 2).T
        at = np.arange(high.size)
        rows = np.zeros((4, high.size, self.width + 1))
        for k, (block, sign) in enumerate([(self.p, 1), (self.g, 1), (self.n, -1), (self.h, -1)]):
            rows[k, at, block.start + low] = sign
            rows[k, at, block.start + high] = -sign
        gaining = region.upper[low] > 0
        losing = region.lower[high] < 0
        return rows[np.array([gaining, gaining, losing, losing])]

    def _add_term(self, term: Term, span: slice) -> Floats:
        """Add a term's two sides, and return the row of its weighted utility."""
        size = self._y_step.size[span.start]
        curves = term.utility.preferences.value.curves
        if curves is None:
            raise ValueError("A proof needs a value function with a formula.")
        number = len(self.sides) // 2
        worth = self._row()
        for kind, (curve, table) in enumerate(
            zip(curves, capacity_tables(term.utility), strict=True)
        ):
            unit = curve_terms(*curve, size)[0]
            if curve.exponential:
                scaled = Curve(True, curve.shape * size, curve.scale / unit)
            else:
                scaled = Curve(False, curve.shape, 1.0)
            first = (self.h if kind else self.g).start
            sizes = slice(first + span.start, first + span.stop)
            total = self.h.stop + 2 * number + kind
            self.sides.append(Side(number, kind, span, scaled, table, sizes, total))
            worth[total] = self.sides[-1].sign * term.weight * unit / self._y_step.scale
        return worth

    def _row(self) -> Floats:
        return np.zeros(self.width + 1)
