"""Compiled pool-adjacent-violators for the proximal problem of the CPT utility.

Among outcomes in a given order, the minimiser is k losses followed by N - k gains. Each side is
pooled from its extreme outcome inward, which gives the cost of every k in one pass. A block's
*mass* is the sum of its outcomes' shares of the penalty.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.prox.block import block_level, first_guess
from cvxmsbp.cpt.value import NEAR_ZERO

# Whether the curves are exponential; the gains' shape and scale; the losses' shape and scale.
Shapes = tuple[bool, float, float, float, float]

# Columns of a side's table. Row i describes the block that ends with the i-th outcome.
_COUNT, _MASS, _MEAN, _WEIGHT, _SPREAD, _LEVEL, _BEND, _COST = range(8)
TABLE_COLUMNS = 8


@lean_kernel
def _pool_side(
    table: Floats,
    weights: Floats,
    scale: float,
    exponential: bool,
    shape: float,
    spline: Floats | None,
) -> None:
    """Pool one side into falling levels, so that row i of `table` solves its first i outcomes.

    At the start, row i + 1 holds outcome i's share and its distance from the reference point.
    """
    table[0, _LEVEL], table[0, _COST] = np.inf, 0.0
    for i in range(table.shape[0] - 1):
        mass, mean, weight, spread = table[i + 1, _MASS], table[i + 1, _MEAN], weights[i], 0.0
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


@lean_kernel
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
    tables: Floats,
    y: Floats,
    block: Indices,
    bend: Floats,
) -> float:
    """Solve the proximal problem among outcomes that `order` sorts, and return the minimum.

    Each side's weights are those of that order, the most extreme first. `tables` is workspace of
    shape (2, N + 1, TABLE_COLUMNS). The last three arrays receive the fields of a `Prox`.
    """
    exponential, gain_shape, gain_scale, loss_shape, loss_scale = shapes
    size = point.size
    losses, gains = tables[0], tables[1]
    # The prox only raises outcomes, so no loss lies past the point's last one.
    losing = 0
    for rank in range(size):
        gain = point[order[rank]] - reference
        losses[rank + 1, _MEAN], gains[size - rank, _MEAN] = -gain, gain
        losses[rank + 1, _MASS] = gains[size - rank, _MASS] = shares[order[rank]]
        if gain < 0:
            losing = rank + 1
    possible = losses[: losing + 1]
    _pool_side(possible, loss_weights, loss_scale / penalty, exponential, loss_shape, loss_spline)
    _pool_side(gains, gain_weights, -gain_scale / penalty, exponential, gain_shape, gain_spline)

    split, least = 0, np.inf
    for k in range(losing + 1):
        cost = losses[k, _COST] + gains[size - k, _COST]
        if cost < least:
            split, least = k, cost

    for side in range(2):
        end = size - split if side else split
        while end > 0:
            row = tables[side, end]
            begin = end - int(row[_COUNT])
            level = reference + row[_LEVEL] if side else reference - row[_LEVEL]
            first = order[size - end if side else begin]
            for i in range(begin, end):
                at = order[size - 1 - i if side else i]
                y[at], block[at], bend[at] = level, first, row[_BEND]
            end = begin
    return penalty * least
