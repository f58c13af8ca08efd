"""A user's value function as a table that the kernels can read.

The table is Schumaker's shape-keeping quadratic spline. Between two nodes t0 < t1, with secant s
and end slopes d0 >= s >= d1, the slope runs linearly from d0 to s and from s to d1. The turn lies
at ``t0 + (t1 - t0) * (s - d1) / (d0 - d1)``, which makes the spline meet the function at both
nodes. It is concave and rising whenever the samples are. Intervals are divided until the spline
agrees with the function inside them, so nodes gather at a kink.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.value import BEND, KNOT, NEAR_ZERO, SLOPE, VALUE

# The distances that a table covers: returns and amounts in any currency lie well inside.
NEAREST, FARTHEST = 1e-12, 1e12
# The relative error at which an interval is no longer divided.
_TOLERANCE = 1e-9
_FIRST_NODES = 241
_MOST_NODES = 50_000
_MOST_ROUNDS = 16
_MOST_PARTS = 64
_LEAST_TURN = 1e-6
# A function's values are of use from this many times its rounding error upward.
_CLEAR_OF_NOISE = 1e6
# Where each interval is tested. Its middle would not do: the leading error vanishes there.
_PROBES = np.array([0.21, 0.79])


def tabulate(function: Callable[[Floats], Floats], noise: float) -> Floats:
    """Return the table, shape (4, pieces), of a concave function that rises from 0 at 0.

    `noise` is the function's absolute rounding error near 0.
    """
    nodes = np.geomspace(NEAREST, FARTHEST, _FIRST_NODES)
    values = function(nodes)
    clear = values >= min(_CLEAR_OF_NOISE * noise, values[-1])
    nodes = np.append(0.0, nodes[clear])
    for _ in range(_MOST_ROUNDS):
        table = _interpolate(nodes, function(nodes))
        widths = np.diff(nodes)[1:]
        probes = nodes[1:-1] + _PROBES[:, None] * widths
        exact = function(probes.ravel()).reshape(probes.shape)
        allowed = _TOLERANCE * exact + 4 * noise + NEAR_ZERO
        excess = (np.abs(spline_values(table, probes) - exact) / allowed).max(axis=0)
        if not (excess > 1).any() or nodes.size > _MOST_NODES:
            break
        # A smooth function's error falls with the cube of the width.
        parts = np.where(excess > 1, np.ceil(np.cbrt(2 * excess)).clip(2, _MOST_PARTS), 1)
        nodes = np.append(0.0, _divide(nodes[1:], parts.astype(np.intp)))
    return table


def spline_values(table: Floats, distances: Floats) -> Floats:
    """Return the spline's value at `distances` >= 0."""
    knot, value, slope, bend = table.take(table[KNOT].searchsorted(distances, "right") - 1, 1)
    past = distances - knot
    return value + past * (slope + 0.5 * past * bend)


def spline_slopes(table: Floats, distances: Floats) -> Floats:
    """Return the spline's slope at `distances` >= 0."""
    return np.interp(distances, table[KNOT], table[SLOPE])


def _divide(nodes: Floats, parts: Indices) -> Floats:
    """Cut each interval into its number of equal parts."""
    interval = np.repeat(np.arange(parts.size), parts)
    part = np.arange(interval.size) - (parts.cumsum() - parts)[interval]
    inner = nodes[interval] + part * (np.diff(nodes) / parts)[interval]
    return np.unique(np.append(inner, nodes[-1]))


def _interpolate(nodes: Floats, values: Floats) -> Floats:
    from scipy.optimize import isotonic_regression

    widths = np.diff(nodes)
    # Rounding leaves the samples slightly out of shape; this takes their concave hull.
    secants = isotonic_regression(np.diff(values) / widths, weights=widths, increasing=False).x
    secants = np.maximum(secants, 0.0)
    inner = (secants[:-1] * widths[1:] + secants[1:] * widths[:-1]) / (widths[:-1] + widths[1:])
    ends = np.concatenate([[2 * secants[0] - inner[0]], inner, secants[-1:]])

    fall = ends[:-1] - ends[1:]
    turn = np.divide(secants - ends[1:], fall, out=np.full(fall.size, 0.5), where=fall > 0)
    # Beside a straight stretch the turn reaches a node, and would leave a piece of no width.
    turn = turn.clip(_LEAST_TURN, 1 - _LEAST_TURN)
    heights = np.append(0.0, np.cumsum(secants * widths))

    table = np.zeros((4, 2 * nodes.size - 1))
    table[KNOT, ::2] = nodes
    table[KNOT, 1::2] = nodes[:-1] + turn * widths
    table[SLOPE, ::2] = ends
    table[SLOPE, 1::2] = secants
    table[VALUE, ::2] = heights
    table[VALUE, 1::2] = heights[:-1] + turn * widths * (ends[:-1] + secants) / 2
    table = table.compress(np.append(True, np.diff(table[KNOT]) > 0), axis=1)
    table[BEND, :-1] = np.minimum(np.diff(table[SLOPE]) / np.diff(table[KNOT]), 0.0)
    return table
