"""Compiled pool-adjacent-violators for the proximal problem of the CPT utility.

The minimiser keeps the order of the point, so it is k losses followed by N - k gains. Each side
is pooled from its extreme outcome inward, which gives the cost of every k in one pass.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.value import NEAR_ZERO, curve_terms

_terms = kernel(curve_terms)

# Columns of a side's table. Row i describes the block that ends with the i-th outcome.
_COUNT, _MEAN, _WEIGHT, _SPREAD, _LEVEL, _BEND, _COST = range(7)


@kernel
def _block_level(
    mean: float, pull: float, exponential: bool, shape: float, start: float
) -> tuple[float, float, float]:
    """Minimise ``(t - mean)**2 / 2 + pull * v(t)`` locally over the distance t >= 0.

    `pull` is positive for losses and negative for gains. Returns t, v(t) and the second
    derivative of ``pull * v``. Newton's method is monotone here: it comes down to the root for
    losses, and from its second step on it climbs to the root for gains.
    """
    t = start
    for _ in range(200):
        value, slope, bend = _terms(exponential, shape, 1.0, t)
        stiffness = 1 + pull * bend
        if stiffness <= 0:
            break
        step = (mean - t - pull * slope) / stiffness
        if abs(step) <= 1e-6 * t:
            return t + step, value + step * (slope + 0.5 * step * bend), pull * bend
        if step > t and mean <= t:
            # From far below, a power's Newton steps only multiply t by a constant.
            t = max(t + step, _first_guess(min(mean, 0.0), pull, exponential, shape))
        elif t + step > 0:
            t += step
        elif pull > 0 or t <= NEAR_ZERO:
            break
        elif exponential or shape == 1:
            t = NEAR_ZERO
        else:
            t = max(1e-3 * t, NEAR_ZERO)
    return 0.0, 0.0, np.inf


@kernel
def _first_guess(mean: float, pull: float, exponential: bool, shape: float) -> float:
    """Return a distance from which `_block_level` converges in a few steps."""
    if mean > 0 or pull >= 0 or exponential or shape == 1:
        return max(mean, NEAR_ZERO)
    # A gain pulled toward a loss lies below both roots that leave out one term.
    force = -pull * shape
    guess = force ** (1 / (2 - shape))
    if guess < -mean:
        guess = (force / -mean) ** (1 / (1 - shape))
    return max(guess, NEAR_ZERO)


@kernel
def _pool_side(
    distances: Floats,
    weights: Floats,
    scale: float,
    exponential: bool,
    shape: float,
) -> Floats:
    """Pool decreasing `distances`; row i of the result solves the first i of them."""
    table = np.zeros((distances.size + 1, 7))
    table[0, _LEVEL] = np.inf
    for i in range(distances.size):
        count, mean, weight, spread = 1.0, distances[i], weights[i], 0.0
        before = i
        start = _first_guess(mean, scale * weight, exponential, shape)
        while True:
            pull = scale * weight / count
            level, value, bend = _block_level(mean, pull, exponential, shape, start)
            last = table[before]
            if level <= last[_LEVEL]:
                break
            total, gap = count + last[_COUNT], last[_MEAN] - mean
            spread += last[_SPREAD] + gap * gap * count * last[_COUNT] / total
            mean += gap * last[_COUNT] / total
            count, weight = total, weight + last[_WEIGHT]
            before -= int(last[_COUNT])
            # The pooled level lies between the two, and each side converges from one end.
            start = max(level if scale > 0 else last[_LEVEL], NEAR_ZERO)
        row = table[i + 1]
        row[_COUNT], row[_MEAN], row[_WEIGHT], row[_SPREAD] = count, mean, weight, spread
        row[_LEVEL], row[_BEND] = level, bend
        misfit = 0.5 * (spread + count * (level - mean) ** 2)
        row[_COST] = table[before, _COST] + misfit + scale * weight * value
    return table


@kernel
def pav(
    point: Floats,
    order: Indices,
    reference: float,
    penalty: float,
    gain_weights: Floats,
    loss_weights: Floats,
    exponential: bool,
    gain_shape: float,
    gain_scale: float,
    loss_shape: float,
    loss_scale: float,
) -> tuple[Floats, Indices, Floats, float]:
    """Solve the proximal problem; see `Prox` for what is returned. `order` sorts `point`."""
    size = point.size
    below, above = np.empty(size), np.empty(size)
    losing = 0
    for rank in range(size):
        below[rank] = reference - point[order[rank]]
        above[size - 1 - rank] = -below[rank]
        losing += below[rank] > 0
    losses = _pool_side(below[:losing], loss_weights, loss_scale / penalty, exponential, loss_shape)
    gains = _pool_side(above, gain_weights, -gain_scale / penalty, exponential, gain_shape)

    split, least = 0, np.inf
    for k in range(losing + 1):
        cost = losses[k, _COST] + gains[size - k, _COST]
        if cost < least:
            split, least = k, cost

    y, block, bend = np.empty(size), np.empty(size, np.intp), np.empty(size)
    for table, end, sign in ((losses, split, -1.0), (gains, size - split, 1.0)):
        while end > 0:
            row = table[end]
            begin = end - int(row[_COUNT])
            first = order[begin if sign < 0 else size - end]
            for i in range(begin, end):
                at = order[i if sign < 0 else size - 1 - i]
                y[at], block[at], bend[at] = reference + sign * row[_LEVEL], first, row[_BEND]
            end = begin
    return y, block, bend, penalty * least
