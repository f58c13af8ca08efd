"""How a region is split: where its linear program most overestimates the utility.

That is the next rank of a term's gains or losses, an outcome's sign, or a loss's interval.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.search.proof.linear import Vertex
from cvxmsbp.search.proof.outcomes.relaxation import Region, RegionProgram, Side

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
