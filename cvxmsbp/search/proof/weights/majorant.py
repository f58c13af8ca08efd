"""Convex functions that lie above the utility on a cell, and touch it at a chosen point.

Count outcomes from the reference point. On each side, let Q(p) be the quantile function of the
sizes of the gains, or of the losses, and v that side's value. The utility is the sum over both of

    integral from 0 to 1 of a(p) v(Q(p)) dp,

where a is the density of the decision weights, negated for losses. It is constant on each *bin* of
a grid. For a point y, write ``a <= h + r``. The *hull* h never rises, and meets a at the first bin
where y has a positive size. The *rest* is ``r = max(a - h, 0)``.

1. Weights that never rise give the least sum in sorted order. So the hull's part is at most
   ``sum_s H_s v(size_s)`` for any outcomes, where H_s integrates h over outcome s's place in y.
2. Both sides together then give outcome s a function that is convex over losses and concave over
   gains. It lies under the larger of its loss side and a line, and that maximum is convex. The line
   is the tangent at a gain y_s, or else passes through the loss y_s and clears every gain.
3. In the rest's part, v lies under its tangent at y's size in each bin. That leaves a constant
   and the integral of ``d(p) Q(p)``, with ``d = r v'``. Let u sum the rises of d. The integral of
   ``u Q`` is convex in the outcomes, since u never falls. ``d - u`` never rises, so as in 1 its
   part is at most a fixed weighted sum, which is linear once only y's positive sizes are counted.

Under equal probabilities the bins are the ranks, and nothing is approximated. Otherwise the
weighting is interpolated linearly on a fine grid, and the interpolation's error is charged.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.tolerances import SUM_ERROR
from cvxmsbp.cpt.prox.pav import formula_terms
from cvxmsbp.cpt.utility import RankedUtility
from cvxmsbp.cpt.value import NEAR_ZERO, curve_terms

# The grid for unequal probabilities starts with 256 bins, and halves those that are too coarse.
_FIRST_BINS = 256
_MOST_HALVINGS = 40
# A built-in weighting is convex or concave on all bins but one. Its distance from a chord is then
# at most 1.5 times the largest at these three probes; a factor of 2 leaves room for the inflection.
_PROBES = np.array([[0.25], [0.5], [0.75]])
_PROBE_FACTOR = 2.0
# A power's tangent at 0 is vertical, so none is taken below 1e-7 of the cell's largest outcome.
_NEAREST = 1e-7


class Majorant:
    """The cuts of one utility. `precision` is the error allowed in its weighting."""

    def __init__(self, utility: RankedUtility, precision: float) -> None:
        curves = utility.preferences.value.curves or ()
        self._curves = tuple(map(tuple, curves))
        grid, error = _grid(utility, precision)
        gain, loss = utility.capacities(1 - grid)[0], utility.capacities(grid)[1]
        widths = np.diff(grid)
        densities = -np.array([np.diff(gain) / widths, (np.diff(loss) / widths)[::-1]])
        self._error = error + SUM_ERROR * (grid.size + utility.size) * np.abs(densities).max()
        grids, is_equal = np.array([grid, 1 - grid[::-1]]), not np.ptp(utility.probabilities)
        self._sides = [partial(curve_terms, *curve) for curve in curves]
        self._weighting = utility.probabilities, grids, densities, is_equal

    def on_cell(self, outcomes: Floats) -> Callable[[Floats], Floats]:
        """Return the function that cuts the cell with these `outcomes`, a row for each corner.

        It maps rows of outcomes, which need not lie in the cell, to a row T for each. Every
        mixture l of the corners has ``utility(l @ outcomes) <= T @ l``.
        """
        chances, grids, _, is_equal = self._weighting
        ends = np.array([outcomes.max(axis=0), -outcomes.min(axis=0)])
        reach = max(ends.max(), NEAR_ZERO)
        # The errors of the weights apply to the largest value, and rounding to the steepest line.
        gain, loss = self._sides
        distances = reach * np.array([1, _NEAREST])
        value, slope, _ = np.add(gain(distances), loss(distances))
        charge = self._error * value[0] + SUM_ERROR * slope[1] * reach
        sizes = loss(np.abs(outcomes) + NEAR_ZERO)[0]
        if is_equal:
            ranked = np.sort(outcomes)
            means = np.maximum([ranked, -ranked[:, ::-1]], 0.0)
        else:
            means = _bin_means(outcomes, outcomes.argsort(), chances, grids)
        cell = outcomes, sizes, means, ends[0], (ends <= 0) @ chances, _NEAREST * reach
        return lambda y: charge + _cuts(y, y.argsort(), cell, self._weighting, self._curves)


def _grid(utility: RankedUtility, precision: float) -> tuple[Floats, float]:
    """Return the bins' edges, and the most by which interpolating the weighting on them errs."""
    least = utility.probabilities.min()
    if least == utility.probabilities.max():
        return np.arange(utility.size + 1) / utility.size, 0.0
    # No set of outcomes has a probability inside the first or the last bin.
    grid = np.unique(np.linspace(0, 1, _FIRST_BINS + 1).clip(least, 1 - least))
    for _ in range(_MOST_HALVINGS):
        probes = grid[:-1] + _PROBES * np.diff(grid)
        errors = np.zeros(grid.size - 1)
        for weight in (lambda p: utility.capacities(1 - p)[0], lambda p: utility.capacities(p)[1]):
            misses = np.abs(weight(probes) - np.interp(probes, grid, weight(grid))).max(axis=0)
            errors = np.maximum(errors, _PROBE_FACTOR * misses)
        if errors.max(initial=0) <= precision:
            break
        grid = np.union1d(grid, probes[1, errors > precision])
    return np.union1d(grid, [0, 1]), errors.max(initial=0)


@kernel
def _rebin(edges: Floats, heights: Floats, new_edges: Floats, is_same: bool) -> Floats:
    """Return the means, between `new_edges`, of a step function on `edges`."""
    if is_same:
        return heights
    means = np.zeros(new_edges.size - 1)
    i = 0
    for j in range(means.size):
        start, end = new_edges[j], new_edges[j + 1]
        total, at = 0.0, start
        while i < heights.size - 1 and edges[i + 1] < end:
            total += heights[i] * (edges[i + 1] - at)
            i, at = i + 1, edges[i + 1]
        means[j] = heights[i] if at == start else (total + heights[i] * (end - at)) / (end - start)
    return means


@kernel
def _ranked(
    y: Floats, order: Indices, chances: Floats, side: int
) -> tuple[Indices, Floats, Floats]:
    """Return the outcomes in the order of their sizes on one side, those sizes, and Q's steps."""
    places, sizes, edges = np.empty(y.size, np.intp), np.empty(y.size), np.zeros(y.size + 1)
    total = 0.0
    for rank in range(y.size):
        s = places[rank] = order[y.size - 1 - rank if side else rank]
        sizes[rank] = max((1 - 2 * side) * y[s], 0.0)
        total = edges[rank + 1] = total + chances[s]
    return places, sizes, edges


@kernel
def _bin_means(outcomes: Floats, orders: Indices, chances: Floats, grids: Floats) -> Floats:
    """Return the mean of Q in each bin, shape (side, corner, bin)."""
    means = np.empty((2, len(outcomes), grids.shape[1] - 1))
    for side in range(2):
        for j in range(len(outcomes)):
            _, sizes, edges = _ranked(outcomes[j], orders[j], chances, side)
            for i, mean in enumerate(_rebin(edges, sizes, grids[side], False)):
                means[side, j, i] = mean
    return means


@kernel
def _decompose(
    density: Floats, grid: Floats, intercepts: Floats, slopes: Floats, absent: float
) -> tuple[Floats, Floats, Floats, float]:
    """Return h, u times the bin's width, and ``d - u`` on each bin, and step 3's constant.

    Each bin has a line above v, whose slope is 0 if y has no size there. With probability `absent`
    the size is zero all over the cell, so the first bins need no weight.
    """
    bins = density.size
    first = 0
    while first < bins - 1 and slopes[first] <= 0:
        first += 1
    hull, rising, falling = np.empty(bins), np.zeros(bins), np.zeros(bins)
    h = hull[first] = density[first]
    for i in range(first - 1, -1, -1):
        h = hull[i] = h if grid[i + 1] <= absent else max(h, density[i])
    h, u, last, constant = density[first], 0.0, 0.0, 0.0
    for i in range(first + 1, bins):
        h = hull[i] = min(h, density[i])
        rest, width = density[i] - h, grid[i + 1] - grid[i]
        constant += width * rest * intercepts[i]
        d = rest * slopes[i]
        u += max(d - last, 0.0)
        rising[i], falling[i], last = u * width, d - u, d
    return hull, rising, falling, constant


@kernel
def _line_over_gains(
    size: float, value: float, highest: float, curve: Any, weight: float
) -> tuple[float, float]:
    """Return the intercept and slope of a line that passes through ``(-size, -value)``.

    It lies over `weight` times the gains' `curve`, up to the gain `highest`.
    """
    exponential, shape, scale = curve
    chord = max(value / size, NEAR_ZERO)
    # The gains rise furthest above the chord's extension where their slope equals the chord's.
    ratio = weight * scale * shape / chord
    peak = np.log(ratio) / shape if exponential else ratio ** (1 / (1 - shape))
    peak = max(min(peak, highest), NEAR_ZERO)
    intercept = max(weight * formula_terms(exponential, shape, scale, peak)[0] - chord * peak, 0.0)
    return intercept, chord + intercept / size


@kernel
def _cuts(points: Floats, orders: Indices, cell: Any, weighting: Any, curves: Any) -> Floats:
    """Return each point's majorant at each corner. The tuples are those made by `Majorant`."""
    outcomes, losses, means, highest, absent, nearest = cell
    chances, grids, densities, is_equal = weighting
    corners, count = outcomes.shape
    cuts = np.zeros((len(points), corners))
    for k, y in enumerate(points):
        # For each outcome: H on both sides, the tangent on its own, and its weight in `d - u`.
        weights, lines, linear = np.empty((2, count)), np.empty((2, count)), np.empty(count)
        for side in range(2):
            grid, sign, (exponential, shape, scale) = grids[side], 1 - 2 * side, curves[side]
            places, sizes, edges = _ranked(y, orders[k], chances, side)
            intercepts, slopes = np.zeros(count), np.zeros(count)
            for rank, s in enumerate(places):
                if (y[s] < 0) == side:
                    size = max(sizes[rank], nearest)
                    value, slopes[rank], _ = formula_terms(exponential, shape, scale, size)
                    intercepts[rank] = value - slopes[rank] * size
                    lines[0, s], lines[1, s] = intercepts[rank], slopes[rank]
            # A mean of tangents also lies above v, so a bin that holds two outcomes takes theirs.
            intercepts = _rebin(edges, intercepts, grid, is_equal)
            slopes = _rebin(edges, slopes, grid, is_equal)
            hull, rising, falling, constant = _decompose(
                densities[side], grid, intercepts, slopes, absent[side]
            )
            hull = _rebin(grid, hull, edges, is_equal)
            falling = _rebin(grid, falling, edges, is_equal)
            for rank, s in enumerate(places):
                weights[side, s] = max(sign * hull[rank] * chances[s], NEAR_ZERO)
                if (y[s] < 0) == side:
                    linear[s] = sign * falling[rank] * chances[s]
            for j in range(corners):
                total = constant
                for i in range(rising.size):
                    total += rising[i] * means[side, j, i]
                cuts[k, j] += total
        # Step 2: turn the tangents into the lines.
        for s in range(count):
            if highest[s] < 0:
                lines[0, s], lines[1, s] = -np.inf, 0.0
            elif y[s] >= 0:
                lines[0, s], lines[1, s] = weights[0, s] * lines[0, s], weights[0, s] * lines[1, s]
            else:
                size = max(-y[s], nearest)
                value = weights[1, s] * (lines[0, s] + lines[1, s] * size)
                lines[0, s], lines[1, s] = _line_over_gains(
                    size, value, highest[s], curves[0], weights[0, s]
                )
        for j in range(corners):
            total = 0.0
            for s in range(count):
                t, loss = outcomes[j, s], -weights[1, s] * losses[j, s]
                line = lines[0, s] + lines[1, s] * t
                total += (loss if (t < 0) & (loss > line) else line) + linear[s] * t
            cuts[k, j] += total
    return cuts
