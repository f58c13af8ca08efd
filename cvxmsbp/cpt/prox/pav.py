"""Compiled pool-adjacent-violators for the proximal problem of the CPT utility.

Among outcomes in a given order, the minimiser is k losses followed by N - k gains. Each side is
pooled from its extreme outcome inward, which gives the cost of every k in one pass. A block's
*mass* is the sum of its outcomes' shares of the penalty.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.prox.block import block_level, first_guess
from cvxmsbp.cpt.value import NEAR_ZERO

# Whether the curves are exponential; the gains' shape and scale; the losses' shape and scale.
Shapes = tuple[bool, float, float, float, float]

# Columns of a side's table. Row i describes the block that ends with the i-th outcome.
_COUNT, _MASS, _MEAN, _WEIGHT, _SPREAD, _LEVEL, _BEND, _COST = range(8)


@kernel
def _pool_side(
    distances: Floats,
    shares: Floats,
    weights: Floats,
    scale: float,
    exponential: bool,
    shape: float,
    spline: Floats | None,
) -> Floats:
    """Pool `distances` into falling levels; row i of the result solves the first i of them."""
    table = np.zeros((distances.size + 1, 8))
    table[0, _LEVEL] = np.inf
    for i in range(distances.size):
        mass, mean, weight, spread = shares[i], distances[i], weights[i], 0.0
        before = i
        start = first_guess(mean, scale * weight / mass, exponential, shape)
        while True:
            pull = scale * weight / mass
            level, value, bend = block_level(mean, pull, exponential, shape, spline, start)
            last = table[before]
            if level <= last[_LEVEL] or before == 0:
                break
            total = mass + last[_MASS]
            gap = last[_MEAN] - mean
            spread += last[_SPREAD] + gap * gap * mass * last[_MASS] / total
            mean += gap * last[_MASS] / total
            mass = total
            weight += last[_WEIGHT]
            before -= int(last[_COUNT])
            # The pooled level lies between the two, and each side converges from one end.
            start = max(level if scale > 0 else last[_LEVEL], NEAR_ZERO)
        row = table[i + 1]
        row[_COUNT], row[_MASS] = i + 1 - before, mass
        row[_MEAN], row[_WEIGHT], row[_SPREAD] = mean, weight, spread
        row[_LEVEL], row[_BEND] = level, bend
        misfit = 0.5 * (spread + mass * (level - mean) ** 2)
        row[_COST] = table[before, _COST] + misfit + scale * weight * value
    return table


@kernel
def pav(
    point: Floats,
    order: Indices,
    penalty: float,
    gain_weights: Floats,
    loss_weights: Floats,
    shares: Floats,
    reference: float,
    shapes: Shapes,
    gain_spline: Floats | None,
    loss_spline: Floats | None,
) -> tuple[Floats, Indices, Floats, float]:
    """Solve the proximal problem among outcomes that `order` sorts; see `Prox` for the result.

    Each side's weights are those of that order, the most extreme first.
    """
    exponential, gain_shape, gain_scale, loss_shape, loss_scale = shapes
    size = point.size
    below, above = np.empty(size), np.empty(size)
    loss_shares, gain_shares = np.empty(size), np.empty(size)
    # The prox only raises outcomes, so no loss lies past the point's last one.
    losing = 0
    for rank in range(size):
        below[rank] = reference - point[order[rank]]
        above[size - 1 - rank] = -below[rank]
        loss_shares[rank] = gain_shares[size - 1 - rank] = shares[order[rank]]
        if below[rank] > 0:
            losing = rank + 1
    hurt, please = loss_scale / penalty, -gain_scale / penalty
    losses = _pool_side(
        below[:losing], loss_shares, loss_weights, hurt, exponential, loss_shape, loss_spline
    )
    gains = _pool_side(
        above, gain_shares, gain_weights, please, exponential, gain_shape, gain_spline
    )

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
