"""Compiled pool-adjacent-violators for the proximal problem of the CPT utility.

Among outcomes in a given order, the minimiser is k losses followed by N - k gains. Each side is
pooled from its extreme outcome inward, which gives the cost of every k in one pass. A block's
*mass* is the sum of its outcomes' shares of the penalty.

A block at a distance t >= 0 from the reference point costs ``(t - mean)**2 / 2 + pull * v(t)``,
where v is its side's concave curve. `pull` is negative for gains, which makes the cost convex. For
losses it is positive, and the local minimum farthest from the reference point is sought.

A `spline` is None for the built-in curves, and Numba then compiles no code for it.
"""

import numpy as np

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.value import BEND, KNOT, NEAR_ZERO, SLOPE, VALUE, curve_terms

formula_terms = lean_kernel(curve_terms)

_MOST_STEPS = 200


@lean_kernel
def block_level(
    mean: float, pull: float, exponential: bool, shape: float, spline: Floats | None, start: float
) -> tuple[float, float, float]:
    """Return t, v(t) and the second derivative of ``pull * v``, which is infinite at t = 0."""
    if spline is None:
        return _formula_level(mean, pull, exponential, shape, start)
    return _spline_level(mean, pull, spline)


@lean_kernel
def unit_slope(exponential: bool, shape: float, spline: Floats | None, t: float) -> float:
    """Return v'(t) for a curve of scale 1; of a spline, the steepest on t's piece."""
    if spline is None:
        return formula_terms(exponential, shape, 1.0, max(t, NEAR_ZERO))[1]
    return spline[SLOPE, _piece_at(spline, t)]


@lean_kernel
def first_guess(mean: float, pull: float, exponential: bool, shape: float) -> float:
    """Return a distance from which `block_level` converges in a few steps."""
    if mean > 0 or pull >= 0 or exponential or shape == 1:
        return max(mean, NEAR_ZERO)
    # A gain pulled toward a loss lies below both roots that leave out one term.
    force = -pull * shape
    guess = force ** (1 / (2 - shape))
    if guess < -mean:
        guess = (force / -mean) ** (1 / (1 - shape))
    return max(guess, NEAR_ZERO)


@lean_kernel
def _formula_level(
    mean: float, pull: float, exponential: bool, shape: float, start: float
) -> tuple[float, float, float]:
    """Solve by Newton's method, which is monotone here.

    It comes down to the root for losses, and from its second step on it climbs to it for gains.
    """
    t = start
    for _ in range(_MOST_STEPS):
        value, slope, bend = formula_terms(exponential, shape, 1.0, t)
        stiffness = 1 + pull * bend
        if stiffness <= 0:
            break
        step = (mean - t - pull * slope) / stiffness
        if abs(step) <= 1e-6 * t:
            return t + step, value + step * (slope + 0.5 * step * bend), pull * bend
        if step > t and mean <= t:
            # From far below, a power's Newton steps only multiply t by a constant.
            t = max(t + step, first_guess(min(mean, 0.0), pull, exponential, shape))
        elif t + step > 0:
            t += step
        elif pull > 0 or t <= NEAR_ZERO:
            break
        elif exponential or shape == 1:
            t = NEAR_ZERO
        else:
            t = max(1e-3 * t, NEAR_ZERO)
    return 0.0, 0.0, np.inf


@lean_kernel
def _spline_level(mean: float, pull: float, spline: Floats) -> tuple[float, float, float]:
    """Find the piece in which the cost's derivative turns positive; it is linear there."""
    if pull > 0:
        piece = _loss_piece(mean, pull, spline)
    elif pull * spline[SLOPE, 0] < mean:
        piece = _last_falling(spline, mean, pull, 0, spline.shape[1])
    else:
        piece = -1
    if piece < 0:
        return 0.0, 0.0, np.inf
    knot, slope, bend = spline[KNOT, piece], spline[SLOPE, piece], spline[BEND, piece]
    past = (mean - knot - pull * slope) / max(1 + pull * bend, NEAR_ZERO)
    return knot + past, spline[VALUE, piece] + past * (slope + 0.5 * past * bend), pull * bend


@lean_kernel
def _loss_piece(mean: float, pull: float, spline: Floats) -> int:
    """Come down from `mean`, knot by knot, until the cost falls at one; -1 if it never does."""
    high = spline.shape[1]
    t = mean
    for _ in range(_MOST_STEPS):
        if t <= 0 or high == 0:
            break
        piece = min(_piece_at(spline, t), high - 1)
        knot = spline[KNOT, piece]
        derivative = knot - mean + pull * spline[SLOPE, piece]
        if derivative <= 0:
            return _last_falling(spline, mean, pull, piece, high)
        high = piece
        # A plain step cannot pass a root, since the slope only grows on the way down.
        stiffness = 1 + pull * spline[BEND, piece]
        t = knot - (derivative / stiffness if derivative < knot * stiffness else derivative)
    return -1


@lean_kernel
def _last_falling(spline: Floats, mean: float, pull: float, low: int, high: int) -> int:
    """Bisect between a knot where the cost falls, `low`, and one where it rises, or the end."""
    while high - low > 1:
        middle = (low + high) >> 1
        falling = spline[KNOT, middle] + pull * spline[SLOPE, middle] <= mean
        low = middle if falling else low
        high = high if falling else middle
    return low


@lean_kernel
def _piece_at(spline: Floats, t: float) -> int:
    return _last_falling(spline, t, 0.0, 0, spline.shape[1])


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
