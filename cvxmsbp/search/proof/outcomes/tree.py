"""Bounding and splitting the regions of the outcomes' box.

A region's linear program is solved, adding the rows that its solution violates. Then either:

- Its bound is within the tolerance of the best answer, and the region is closed.
- The program's overestimate of the utility explains most of the gap, and the region is split.
- It does not, so either phi is underestimated there or a better answer is near. One exact solve
  toward the program's outcomes gives a new cut, and a feasible point to try.

A region is split where its linear program most overestimates the utility: at the next rank of a
term's gains or losses, an outcome's sign, or a loss's interval.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.search.proof.linear import LinearProgram, Vertex
from cvxmsbp.search.proof.outcomes import cuts
from cvxmsbp.search.proof.outcomes.relaxation import Region, RegionProgram, Side
from cvxmsbp.search.proof.tree import ProofTree, Tolerance
from cvxmsbp.search.race import Race

# Overestimates of 70% of a gap or more are taken to explain it.
EXPLAINED = 0.7
# A smaller shortfall of a floor is rounding. Its implied price is capped for the same reason.
_MISSED = 1e-9
_HIGHEST_PRICE = 100.0
# An interval is split at 0.75 * the program's point + 0.25 * its middle. For the middle, the far
# end is at most 4 * the point.
_TOWARD_MIDDLE = 0.25
_FAR_END = 4.0
# It is split at the best answer instead, if that lies in the central 80% of the interval.
_INSIDE = 0.1
# Fixing a rank also orders the outcomes, and so removes about 3 times its own overestimate.
_RANK_BIAS = 3.0
# A smaller gain or loss in the program's solution counts as zero.
_ZERO = 1e-9


class Overestimates(NamedTuple):
    """By how much a vertex overestimates the utility, in the program's objective."""

    ranks: Floats
    """Through the weights of each side."""
    outcomes: Floats
    """Through the value of each outcome."""
    total: float


def overestimates_at(
    relaxation: RegionProgram, region: Region, vertex: Vertex, gap: float
) -> Overestimates:
    """Return the overestimates of a region's solution, whose bound is `gap` too low."""
    implied = implied_prices(relaxation, vertex.x, gap)
    duals = vertex.duals[: implied.size]
    errors = _at_prices(relaxation, region, vertex.x, duals)
    if errors.total >= EXPLAINED * gap or not implied.any():
        return errors
    repriced = _at_prices(relaxation, region, vertex.x, np.maximum(duals, implied))
    # Implied prices choose the split, but only the duals say whether a split or a cut is needed.
    return repriced._replace(total=errors.total)


def implied_prices(relaxation: RegionProgram, x: Floats, gap: float) -> Floats:
    """Return the price at which each floor's true shortfall at `x` would account for `gap`.

    A floor that is missed may do so even where it has no dual. One that is met has the price 0.
    """
    if not len(relaxation.floors):
        return np.empty(0)
    missed = relaxation.shortfalls(x)
    return np.where(missed > _MISSED, gap / np.maximum(missed, gap / _HIGHEST_PRICE), 0.0)


def _at_prices(
    relaxation: RegionProgram, region: Region, x: Floats, prices: Floats
) -> Overestimates:
    exact = relaxation.exact_columns(relaxation.outcomes(x))
    worth = np.abs(relaxation.cost + prices @ relaxation.floors)
    ranks = np.zeros(len(relaxation.sides))
    outcomes = np.zeros(relaxation.count)
    overall = 0.0
    for k, side in enumerate(relaxation.sides):
        weights = relaxation.weights(region, side, x)[0]
        factor = side.sign * worth[side.total]
        outcomes[side.span] += factor * weights * (x[side.sizes] - exact[side.sizes])
        # Judge the weights at the exact values, so as not to count the values' error twice.
        weights, total = relaxation.weights(region, side, exact)
        if region.ranked[side.term][side.kind].size < weights.size - 1:
            ranks[k] = factor * (weights @ exact[side.sizes] - total)
        overall += factor * (x[side.total] - total)
    return Overestimates(ranks, outcomes, overall)


def split(
    relaxation: RegionProgram, region: Region, x: Floats, errors: Overestimates, best: Floats
) -> list[Region]:
    """Return regions that together cover `region`. `best` is z at the best answer."""
    region = replace(region, depth=region.depth + 1)
    if errors.ranks.max() * _RANK_BIAS > errors.outcomes.max():
        children = _by_rank(region, relaxation.sides[errors.ranks.argmax()])
    else:
        i = int(errors.outcomes.argmax())
        at = _split_point(
            region.lower[i], region.upper[i], x[relaxation.p][i], x[relaxation.n][i], best[i]
        )
        lower = region.lower.copy()
        upper = region.upper.copy()
        lower[i] = upper[i] = at
        children = [replace(region, upper=upper), replace(region, lower=lower)]
    return [kept for child in children if (kept := relaxation.with_order(child))]


def _by_rank(region: Region, side: Side) -> list[Region]:
    lists = region.ranked[side.term]
    children = []
    for i in range(side.span.stop - side.span.start):
        if i not in lists[side.kind]:
            longer = np.append(lists[side.kind], i)
            own = (lists[0], longer) if side.kind else (longer, lists[1])
            ranked = (*region.ranked[: side.term], own, *region.ranked[side.term + 1 :])
            children.append(replace(region, ranked=ranked))
    return children


def _split_point(lower: float, upper: float, gain: float, loss: float, best: float) -> float:
    if lower < 0 < upper and (gain > _ZERO or loss <= _ZERO):
        return 0.0
    point = gain - loss
    near = min(upper, 0.0) if lower < 0 else lower
    far = max(lower, _FAR_END * point) if lower < 0 else min(upper, _FAR_END * point)
    if _INSIDE < (best - near) / (far - near or np.inf) < 1 - _INSIDE:
        return best
    return point + _TOWARD_MIDDLE * ((near + far) / 2 - point)


# A row is added if it is violated by 10% of the region's gap, and by more than HiGHS's tolerance.
_ROW_SHARE = 0.1
_LEAST_EXCESS = 3e-9
_MOST_ROUNDS = 30
# A new cut must close 5% of the region's gap. These penalty levels are tried in turn to find one.
_CUT_SHARE = 0.05
_CUT_LEVELS = (30.0, 1e3, 1e5)
_MOST_CUTS_IN_A_REGION = 40
# A smaller overestimate is not worth a split.
_NEGLIGIBLE = 1e-10
# Children inherit the rows whose slack is at most this.
_KEPT_SLACK = 0.02
# Bound tightening at the root repeats while a round cuts the box's summed widths by 15%. It adds
# only rows that are violated by 0.1, and widens each new end by a margin against rounding.
_TIGHTENING_ROUNDS = 12
_SHRUNK = 0.85
_TIGHTENING_EXCESS = 0.1
_MARGIN = 1e-7
# With 8 outcomes or more, the root's open children are tightened too, for 3 rounds.
_MANY_OUTCOMES = 8
_CHILD_ROUNDS = 3


class OutcomeTree(ProofTree[Region]):
    """The proof over the regions of a `RegionProgram`, whose origin is `best`'s objective."""

    branches_on = "outcomes"

    def __init__(
        self,
        race: Race,
        cutter: cuts.Cutter,
        best: Run,
        relaxation: RegionProgram,
        tolerance: Tolerance,
    ) -> None:
        super().__init__(race, best, tolerance)
        self._cutter = cutter
        self._relaxation = relaxation
        self._program = LinearProgram(relaxation.width)
        self._program.set_cost(relaxation.cost[:-1])
        self._solved: list[Point] = []
        self._targets = np.empty((0, relaxation.count))
        self._own_rows = 0
        self._cut_at_best()

    def _cut_at_best(self) -> Floats:
        """Keep the cut at the best answer, and return its row, or no rows if it gives none."""
        self._solved.append(self._best.point)
        cut = self._cutter.at(self._best.point)
        return self._relaxation.cuts[:0] if cut is None else self._relaxation.add_cut(cut)[None]

    def _bound_and_split(self, region: Region) -> tuple[float, list[Region] | None]:
        """Return a region's bound and its children, or None if it ends here."""
        relaxation = self._relaxation
        for _ in range(self._tightening_rounds(region)):
            width = np.sum(region.upper - region.lower)
            tighter = self._tightened(region)
            if tighter is None:
                return self._incumbent, None
            region = tighter
            if np.sum(region.upper - region.lower) >= _SHRUNK * width:
                break
        self._load(region)
        for tries in range(_MOST_CUTS_IN_A_REGION + 1):
            vertex = self._solve(region)
            if vertex.bound >= self._cutoff or vertex.bound == -np.inf:
                return vertex.bound, None
            gap = self._cutoff - vertex.bound
            errors = overestimates_at(relaxation, region, vertex, gap)
            explained = errors.total >= EXPLAINED * gap
            if tries == _MOST_CUTS_IN_A_REGION or (explained and not self._is_unexplored(vertex.x)):
                break
            levels = _CUT_LEVELS[:1] if explained else _CUT_LEVELS
            if not self._separate(vertex.x, _CUT_SHARE * gap, levels):
                break
        if vertex.bound >= self._cutoff:
            return vertex.bound, None
        region = replace(region, rows=self._kept_rows(vertex.x))
        if max(errors.ranks.max(), errors.outcomes.max()) <= _NEGLIGIBLE:
            return vertex.bound, [region] if tries == _MOST_CUTS_IN_A_REGION else None
        best = relaxation.scaled(self._best.point.outcomes)
        return vertex.bound, split(relaxation, region, vertex.x, errors, best)

    def _tightening_rounds(self, region: Region) -> int:
        if not region.depth:
            return _TIGHTENING_ROUNDS
        if region.depth > 1 or self._relaxation.count < _MANY_OUTCOMES:
            return 0
        self._load(region)
        return _CHILD_ROUNDS if self._solve(region).bound < self._cutoff else 0

    def _load(self, region: Region) -> None:
        relaxation = self._relaxation
        own = relaxation.region_rows(region)
        self._own_rows = len(own)
        # Where the convex part has no least cost, only the cuts keep the program bounded.
        rows = [
            own,
            region.rows if relaxation.has_least_cost else np.vstack([region.rows, relaxation.cuts]),
        ]
        z = relaxation.scaled(self._best.point.outcomes)
        if region.depth == 0 or ((region.lower <= z) & (z <= region.upper)).all():
            at_best = relaxation.exact_columns(self._best.point.outcomes)
            rows.append(relaxation.supporting_rows(region, at_best))
        self._program.reset(*relaxation.bounds(region), np.concatenate(rows))

    def _solve(self, region: Region) -> Vertex:
        """Solve the loaded program, with the rows that it violates."""
        for rounds in itertools.count():
            vertex = self._program.solve()
            if not -np.inf < vertex.bound < self._cutoff or rounds == _MOST_ROUNDS:
                break
            gap = min(self._cutoff - vertex.bound, 1.0)
            # Where a floor's price is high, a small error in its utility moves the bound a lot.
            price = implied_prices(self._relaxation, vertex.x, gap).max(initial=1.0)
            excess = max(_ROW_SHARE * gap / price, _LEAST_EXCESS)
            rows = self._relaxation.violated_rows(region, vertex.x, excess)
            if not len(rows):
                break
            self._program.add(rows)
        return vertex

    def _kept_rows(self, x: Floats) -> Floats:
        rows = self._program.rows[self._own_rows :]
        slack = -(rows[:, :-1] @ x + rows[:, -1])
        tightest = np.argsort(slack)[: self._relaxation.width]
        return rows[tightest[slack[tightest] <= _KEPT_SLACK]]

    def _is_unexplored(self, x: Floats) -> bool:
        """Return whether `x`'s outcomes are over their own length from every earlier target."""
        z = x[self._relaxation.p] - x[self._relaxation.n]
        nearest = np.linalg.norm(self._targets - z, axis=1).min(initial=np.inf)
        return bool(nearest > max(float(np.linalg.norm(z)), 1.0))

    def _separate(self, x: Floats, excess: float, levels: Sequence[float]) -> bool:
        """Look for a cut that `x` violates by `excess`, or a better answer; say if one is found."""
        y_step = self._cutter.y_step
        target = self._relaxation.outcomes(x)
        self._targets = np.vstack([self._targets, self._relaxation.scaled(target)])
        for level in levels:
            known = np.array([point.outcomes for point in self._solved])
            near = self._solved[np.linalg.norm((known - target) / y_step.size, axis=1).argmin()]
            cut = self._cutter.toward(target, level * y_step.unit, near)
            if cut is None:
                continue
            self._solved.append(cut.point)
            row = self._relaxation.add_cut(cut)
            self._program.add(row[None])
            improved = self._improve_from(cut.point)
            if improved:
                self._program.add(self._cut_at_best())
            if row[:-1] @ x + row[-1] > max(excess, _LEAST_EXCESS) or improved:
                return True
        return False

    def _tightened(self, region: Region) -> Region | None:
        """Narrow the box to where the program can beat the best answer; None if it cannot."""
        relaxation = self._relaxation
        program = self._program
        self._load(region)
        no_worse = relaxation.cost.copy()
        no_worse[-1] = -self._incumbent
        program.add(no_worse[None])
        ends = {1.0: region.lower.copy(), -1.0: region.upper.copy()}
        try:
            for (sign, end), i in itertools.product(ends.items(), range(relaxation.count)):
                cost = np.zeros(relaxation.width)
                cost[relaxation.p][i] = sign
                cost[relaxation.n][i] = -sign
                program.set_cost(cost)
                for _ in range(_MOST_ROUNDS):
                    vertex = program.solve()
                    if not np.isfinite(vertex.bound):
                        break
                    rows = relaxation.violated_rows(region, vertex.x, _TIGHTENING_EXCESS)
                    if len(rows):
                        program.add(rows)
                    elif not (
                        self._is_unexplored(vertex.x)
                        and self._separate(vertex.x, _TIGHTENING_EXCESS, _CUT_LEVELS[:1])
                    ):
                        break
                if vertex.bound == np.inf:
                    return None
                end[i] = sign * max(sign * end[i], vertex.bound - _MARGIN)
        finally:
            program.set_cost(relaxation.cost[:-1])
        return relaxation.with_order(replace(region, lower=ends[1.0], upper=ends[-1.0]))
