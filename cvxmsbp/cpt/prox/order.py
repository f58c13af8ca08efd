"""Compiled search for the order of the prox's outcomes under unequal probabilities.

Where w is concave over gains or convex over losses, an unlikely outcome earns more weight for its
share of the penalty by passing a likelier neighbour, so the minimiser may leave the point's order.
Starting from that order, neighbours swap while the cost falls:

- With few outcomes, every swap is tried on the whole problem, until none pays.
- With many, each swap is judged on its two outcomes alone, as in an insertion sort. The order
  that results is kept if it costs less on the whole problem.

A *cut* r parts the r worst outcomes from the rest. A swap changes only the cut between its two
outcomes. A user's weighting cannot be compiled, so the capacities at a cut come from a table over
the log odds of its probability. The table only chooses the order; the caller solves in that order
with exact weights.
"""

import numpy as np

from cvxmsbp._jit import kernel, lean_kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.probabilities import Weigher
from cvxmsbp.cpt.prox.pav import TABLE_COLUMNS, Shapes, block_level, first_guess, pav, unit_slope

# Up to this many outcomes, trying every swap costs about as much as the call's overhead.
FEW_OUTCOMES = 12

# Beyond these log odds a probability rounds to 1. Cubics on this grid are good to about 1e-10.
_REACH = 36.0
_STEP = 1 / 64
# A swap must save this part of the cost, so that rounding cannot make the search cycle.
_LEAST_SAVING = 1e-13
# Swaps judged in pairs need not lower the whole cost, so their number is capped too.
_MOST_SWAPS_EACH = 64
# How much steeper than at its outcomes the value function may be where a swap takes them.
_SLOPE_MARGIN = 2.0

# Columns of the cuts: the probability on each side, and the capacities of the gains and the losses.
_BELOW, _ABOVE, _GAINS, _LOSSES = range(4)


def capacity_table(weigher: Weigher) -> Floats:
    """Return the capacities of gains and of losses, shape (2, nodes), by a cut's log odds."""
    log_odds = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
    # One more node at each end holds the capacity at exactly 0 or 1.
    below = np.concatenate([[0.0], 1 / (1 + np.exp(-log_odds)), [1.0]])
    return np.array([weigher.capacity(below[::-1], False), weigher.capacity(below, True)])


@lean_kernel
def _capacities(table: Floats, below: float, above: float) -> tuple[float, float]:
    """Interpolate both rows of the table, by the cubic through the four nearest nodes."""
    place = (np.log(below / above) + _REACH) / _STEP + 1
    place = min(max(place, 2.0), table.shape[1] - 4.0)
    j = int(place)
    u = place - j
    a = -u * (u - 1) * (u - 2) / 6
    b = (u + 1) * (u - 1) * (u - 2) / 2
    c = -(u + 1) * u * (u - 2) / 2
    d = (u + 1) * u * (u - 1) / 6
    gains = a * table[0, j - 1] + b * table[0, j] + c * table[0, j + 1] + d * table[0, j + 2]
    losses = a * table[1, j - 1] + b * table[1, j] + c * table[1, j + 1] + d * table[1, j + 2]
    return gains, losses


@kernel
def _cuts(order: Indices, chances: Floats, table: Floats) -> Floats:
    size = order.size
    cuts = np.zeros((size + 1, 4))
    for r in range(size):
        cuts[r + 1, _BELOW] = cuts[r, _BELOW] + chances[order[r]]
        cuts[size - 1 - r, _ABOVE] = cuts[size - r, _ABOVE] + chances[order[size - 1 - r]]
    for r in range(1, size):
        cuts[r, _GAINS], cuts[r, _LOSSES] = _capacities(table, cuts[r, _BELOW], cuts[r, _ABOVE])
    cuts[0, _GAINS] = table[0, 0]
    cuts[size, _LOSSES] = table[1, -1]
    return cuts


@kernel
def _solve(
    point: Floats,
    order: Indices,
    penalty: float,
    cuts: Floats,
    shares: Floats,
    reference: float,
    shapes: Shapes,
    gain_spline: Floats | None,
    loss_spline: Floats | None,
) -> tuple[Floats, float]:
    """Return the minimiser and the minimum in one order, with the weights of its cuts."""
    size = order.size
    gain, loss = np.empty(size), np.empty(size)
    for r in range(size):
        gain[size - 1 - r] = max(cuts[r, _GAINS] - cuts[r + 1, _GAINS], 0.0)
        loss[r] = max(cuts[r + 1, _LOSSES] - cuts[r, _LOSSES], 0.0)
    y, tables = np.empty(size), np.empty((2, size + 1, TABLE_COLUMNS))
    model = shares, reference, shapes, gain_spline, loss_spline
    unused = np.empty(size, np.intp), np.empty(size)
    return y, pav(point, order, penalty, gain, loss, *model, tables, y, *unused)


@lean_kernel
def _alone(
    aim: float,
    price: float,
    gain_weight: float,
    loss_weight: float,
    shapes: Shapes,
    gain_spline: Floats | None,
    loss_spline: Floats | None,
) -> tuple[float, float]:
    """Return the best gain and the least cost of one outcome, pulled to `aim` at a `price`."""
    exponential, gain_shape, gain_scale, loss_shape, loss_scale = shapes
    pull = -gain_scale * max(gain_weight, 0.0) / price
    start = first_guess(aim, pull, exponential, gain_shape)
    best, value, _ = block_level(aim, pull, exponential, gain_shape, gain_spline, start)
    least = 0.5 * (best - aim) ** 2 + pull * value
    if aim < 0:
        pull = loss_scale * max(loss_weight, 0.0) / price
        level, value, _ = block_level(-aim, pull, exponential, loss_shape, loss_spline, -aim)
        cost = 0.5 * (level + aim) ** 2 + pull * value
        if cost < least:
            best, least = -level, cost
    return best, price * least


@lean_kernel
def _pair(
    aims: tuple[float, float],
    prices: tuple[float, float],
    outer: Floats,
    between: tuple[float, float],
    shapes: Shapes,
    gain_spline: Floats | None,
    loss_spline: Floats | None,
) -> float:
    """Return the least cost of a lower and an upper outcome, or infinity if they would cross.

    `outer` holds the cuts under, between and over them; `between` replaces the middle capacities.
    """
    gain, loss = outer[0, _GAINS] - between[0], between[1] - outer[0, _LOSSES]
    lower, first = _alone(aims[0], prices[0], gain, loss, shapes, gain_spline, loss_spline)
    gain, loss = between[0] - outer[2, _GAINS], outer[2, _LOSSES] - between[1]
    upper, second = _alone(aims[1], prices[1], gain, loss, shapes, gain_spline, loss_spline)
    return first + second if lower < upper else np.inf


@kernel
def _swap_in_pairs(
    aims: Floats,
    gains: Floats,
    order: Indices,
    penalty: float,
    cuts: Floats,
    chances: Floats,
    shares: Floats,
    table: Floats,
    shapes: Shapes,
    gain_spline: Floats | None,
    loss_spline: Floats | None,
) -> int:
    """Swap neighbours in `order` and `cuts` while a pair gains by it; return how many did.

    `aims` is the point and `gains` the minimiser so far, both less the reference point.
    """
    exponential, gain_shape, gain_scale, loss_shape, loss_scale = shapes
    slopes = np.empty(order.size)
    for i in range(order.size):
        if gains[i] < 0:
            slopes[i] = loss_scale * unit_slope(exponential, loss_shape, loss_spline, -gains[i])
        else:
            slopes[i] = gain_scale * unit_slope(exponential, gain_shape, gain_spline, gains[i])

    swaps = 0
    r = 0
    while r < order.size - 1 and swaps < _MOST_SWAPS_EACH * order.size:
        low, high = order[r], order[r + 1]
        below = cuts[r, _BELOW] + chances[high]
        above = cuts[r + 2, _ABOVE] + chances[low]
        between = _capacities(table, below, above)
        prices = penalty * shares[low], penalty * shares[high]

        # To first order, the riser's extra pull must make up for the gap between the two aims.
        losing = gains[low] < 0
        if losing == (gains[high] < 0):
            side = _LOSSES if losing else _GAINS
            middle = between[1] if losing else between[0]
            extra = abs(cuts[r + 2, side] - middle) / prices[0]
            extra -= abs(middle - cuts[r, side]) / prices[1]
            reach = _SLOPE_MARGIN * max(extra, 0.0) * max(slopes[low], slopes[high])
            if aims[high] - aims[low] >= reach:
                r += 1
                continue

        outer = cuts[r : r + 3]
        present = cuts[r + 1, _GAINS], cuts[r + 1, _LOSSES]
        pair = aims[low], aims[high]
        swapped = _pair(pair[::-1], prices[::-1], outer, between, shapes, gain_spline, loss_spline)
        if swapped < np.inf:
            kept = _pair(pair, prices, outer, present, shapes, gain_spline, loss_spline)
            if swapped + _LEAST_SAVING * abs(swapped) < kept:
                order[r], order[r + 1] = high, low
                cuts[r + 1, _BELOW], cuts[r + 1, _ABOVE] = below, above
                cuts[r + 1, _GAINS], cuts[r + 1, _LOSSES] = between
                swaps += 1
                r = max(r - 1, 0)
                continue
        r += 1
    return swaps


@kernel
def order_of_many(
    point: Floats,
    order: Indices,
    penalty: float,
    table: Floats,
    chances: Floats,
    shares: Floats,
    reference: float,
    shapes: Shapes,
    gain_spline: Floats | None,
    loss_spline: Floats | None,
) -> Indices:
    """Return `order` after the swaps that pay in pairs, if together they lower the cost."""
    cuts = _cuts(order, chances, table)
    y, least = _solve(
        point, order, penalty, cuts, shares, reference, shapes, gain_spline, loss_spline
    )
    aims, gains = point - reference, y - reference
    trial = order.copy()
    if not _swap_in_pairs(
        aims, gains, trial, penalty, cuts, chances, shares, table, shapes, gain_spline, loss_spline
    ):
        return order
    _, cost = _solve(
        point, trial, penalty, cuts, shares, reference, shapes, gain_spline, loss_spline
    )
    return trial if cost < least else order


@kernel
def order_of_few(
    point: Floats,
    order: Indices,
    penalty: float,
    table: Floats,
    chances: Floats,
    shares: Floats,
    reference: float,
    shapes: Shapes,
    gain_spline: Floats | None,
    loss_spline: Floats | None,
) -> Indices:
    """Return an order, reached from `order`, in which no swap of neighbours lowers the cost."""
    cuts = _cuts(order, chances, table)
    _, least = _solve(
        point, order, penalty, cuts, shares, reference, shapes, gain_spline, loss_spline
    )
    pairs = order.size - 1
    r = 0
    failures = 0
    while failures < pairs:
        trial = order.copy()
        trial[r], trial[r + 1] = order[r + 1], order[r]
        cuts = _cuts(trial, chances, table)
        _, cost = _solve(
            point, trial, penalty, cuts, shares, reference, shapes, gain_spline, loss_spline
        )
        failures += 1
        if cost < least - _LEAST_SAVING * abs(least):
            order, least = trial, cost
            # The swap back is known to fail.
            failures = 1
        r = (r + 1) % pairs
    return order
