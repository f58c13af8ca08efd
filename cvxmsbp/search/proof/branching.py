"""How a node is split: where its linear program most overrates the utility.

That is the next rank of a term's gains or losses, an outcome's sign, or a loss's interval.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.search.proof.linear import Vertex
from cvxmsbp.search.proof.relaxation import Node, Relaxation, Side

# Errors account for a gap if they are this share of it.
EXPLAINED = 0.7
# A floor counts as missed from this on. The limit on its price keeps rounding from being blamed.
_MISSED = 1e-9
_HIGHEST_PRICE = 100.0
# A loss's interval is cut between the program's point and its middle, by this share toward the
# middle. A far end counts as at most this many times the point.
_TOWARD_MIDDLE = 0.25
_FAR_END = 4.0
# It is cut at the best answer instead, if that lies this share of the width inside.
_INSIDE = 0.1
# Fixing a rank also orders the outcomes, and so removes about this many times its own error.
_RANK_BIAS = 3.0
# A smaller gain or loss than this, in the program's solution, is none.
_MIXED = 1e-9


class Errors(NamedTuple):
    """By how much a vertex overrates the utility, in the program's objective."""

    ranks: Floats
    """Through the weights of each side."""
    outcomes: Floats
    """Through the value of each outcome."""
    total: float


def errors_at(relaxation: Relaxation, node: Node, vertex: Vertex, gap: float) -> Errors:
    """Return the errors of a node's solution, whose bound is `gap` too low."""
    blame = implied_prices(relaxation, vertex.x, gap)
    duals = vertex.duals[: blame.size]
    errors = _priced_errors(relaxation, node, vertex.x, duals)
    if errors.total >= EXPLAINED * gap or not blame.any():
        return errors
    blamed = _priced_errors(relaxation, node, vertex.x, np.maximum(duals, blame))
    # The blame guides a split, but a cut may still be what is missing.
    return blamed._replace(total=errors.total)


def implied_prices(relaxation: Relaxation, x: Floats, gap: float) -> Floats:
    """Return the price at which each floor's true shortfall at `x` would account for `gap`.

    A floor that is missed may do so even where it has no dual. One that is met has the price 0.
    """
    if not len(relaxation.floors):
        return np.empty(0)
    missed = relaxation.shortfalls(x)
    return np.where(missed > _MISSED, gap / np.maximum(missed, gap / _HIGHEST_PRICE), 0.0)


def _priced_errors(relaxation: Relaxation, node: Node, x: Floats, prices: Floats) -> Errors:
    exact = relaxation.exact_columns(relaxation.outcomes(x))
    worth = np.abs(relaxation.cost + prices @ relaxation.floors)
    ranks = np.zeros(len(relaxation.sides))
    outcomes = np.zeros(relaxation.count)
    overall = 0.0
    for k, side in enumerate(relaxation.sides):
        weights = relaxation.weights(node, side, x)[0]
        factor = side.sign * worth[side.total]
        outcomes[side.span] += factor * weights * (x[side.sizes] - exact[side.sizes])
        # Sizes that are themselves false would exaggerate the error of the weights.
        weights, total = relaxation.weights(node, side, exact)
        if node.ranked[side.term][side.kind].size < weights.size - 1:
            ranks[k] = factor * (weights @ exact[side.sizes] - total)
        overall += factor * (x[side.total] - total)
    return Errors(ranks, outcomes, overall)


def split(
    relaxation: Relaxation, node: Node, x: Floats, errors: Errors, best: Floats
) -> list[Node]:
    """Return nodes that together cover `node`. `best` is z at the best answer."""
    node = replace(node, depth=node.depth + 1)
    if errors.ranks.max() * _RANK_BIAS > errors.outcomes.max():
        children = _by_rank(node, relaxation.sides[errors.ranks.argmax()])
    else:
        i = int(errors.outcomes.argmax())
        at = _cutting_point(
            node.lower[i], node.upper[i], x[relaxation.p][i], x[relaxation.n][i], best[i]
        )
        lower = node.lower.copy()
        upper = node.upper.copy()
        lower[i] = upper[i] = at
        children = [replace(node, upper=upper), replace(node, lower=lower)]
    return [kept for child in children if (kept := relaxation.with_order(child))]


def _by_rank(node: Node, side: Side) -> list[Node]:
    lists = node.ranked[side.term]
    children = []
    for i in range(side.span.stop - side.span.start):
        if i not in lists[side.kind]:
            longer = np.append(lists[side.kind], i)
            own = (lists[0], longer) if side.kind else (longer, lists[1])
            ranked = (*node.ranked[: side.term], own, *node.ranked[side.term + 1 :])
            children.append(replace(node, ranked=ranked))
    return children


def _cutting_point(lower: float, upper: float, gain: float, loss: float, best: float) -> float:
    if lower < 0 < upper and (gain > _MIXED or loss <= _MIXED):
        return 0.0
    point = gain - loss
    near = min(upper, 0.0) if lower < 0 else lower
    far = max(lower, _FAR_END * point) if lower < 0 else min(upper, _FAR_END * point)
    if _INSIDE < (best - near) / (far - near or np.inf) < 1 - _INSIDE:
        return best
    return point + _TOWARD_MIDDLE * ((near + far) / 2 - point)
