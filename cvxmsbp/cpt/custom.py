"""Users' own value and weighting functions, and the checks that they pass when they are made.

The kernels read a user's value function from a table, which is Schumaker's shape-keeping quadratic
spline. Between two nodes t0 < t1, with secant s
and end slopes d0 >= s >= d1, the slope runs linearly from d0 to s and from s to d1. The turn lies
at ``t0 + (t1 - t0) * (s - d1) / (d0 - d1)``, which makes the spline meet the function at both
nodes. It is concave and rising whenever the samples are. Intervals are divided until the spline
agrees with the function inside them, so nodes gather at a kink.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.value import BEND, KNOT, NEAR_ZERO, SLOPE, VALUE, ValueFunction
from cvxmsbp.cpt.weighting import Weighting
from cvxmsbp.errors import InputError

Function = Callable[[Floats], Any]

# What rounding may do to a value, relatively, or to a weight.
_ROUNDING = 1e-12
# Neighbouring distances differ by under 1%.
_CHECKED_DISTANCES = 6001


@dataclass(frozen=True)
class CustomWeighting(Weighting):
    """A probability weighting of your own.

    Parameters
    ----------
    gain, loss : callable
        Each maps a vector of cumulative probabilities to their weights. It is 0 at 0 and 1 at 1,
        and never falls. Decision weights come from these functions exactly.

    Examples
    --------
    >>> pessimist = CustomWeighting(gain=lambda p: p**2, loss=lambda p: 1 - (1 - p) ** 2)
    """

    gain: Function
    loss: Function

    def __post_init__(self) -> None:
        _check_weighting("CustomWeighting's gain function", self.gain)
        _check_weighting("CustomWeighting's loss function", self.loss)

    def __hash__(self) -> int:
        # A callable object need not be hashable.
        return hash((type(self.gain), type(self.loss)))

    def _formula(self, chances: Floats, losses: bool) -> Floats:
        return _call(self.loss if losses else self.gain, chances)


@dataclass(frozen=True)
class CustomValue(ValueFunction):
    """A value function of your own.

    A gain of t is worth ``gain(t)``, and a loss of t is worth ``-loss(t)``. Utilities come from
    these functions exactly. The solver's steps and the gradient use a spline through them.

    Parameters
    ----------
    gain, loss : callable
        Each maps a vector of distances from the reference point, in the outcomes' unit, to the
        sizes of their values. It is 0 at 0, never falls, and is concave: its slope never rises.
        That is checked for distances from 1e-12 to 1e12.

    Examples
    --------
    >>> value = CustomValue(gain=np.log1p, loss=lambda t: 2.25 * np.log1p(t))
    """

    gain: Function
    loss: Function

    def __post_init__(self) -> None:
        _check_value("CustomValue's gain function", self.gain)
        _check_value("CustomValue's loss function", self.loss)
        # Tabulate now, so that no solve spends its time limit on it.
        _ = self.splines

    def __hash__(self) -> int:
        return hash((type(self.gain), type(self.loss)))

    def __getstate__(self) -> dict[str, Function]:
        # The splines are large, and their layout is no part of the saved format.
        return {"gain": self.gain, "loss": self.loss}

    @cached_property
    def splines(self) -> tuple[Floats, Floats]:
        """The tables of the gain side and the loss side."""
        gain, loss = (tabulate(partial(_call, f), _noise(f)) for f in (self.gain, self.loss))
        return gain, loss

    def __call__(self, gains: ArrayLike) -> Floats:
        """Return the value of each gain (negative for a loss), in the shape of `gains`."""
        values = np.array(gains, dtype=float)
        winning, losing = values > 0, values < 0
        values[winning] = _call(self.gain, values[winning])
        values[losing] = -_call(self.loss, -values[losing])
        return values[()]

    def terms(self, gains: Floats) -> tuple[Floats, Floats]:
        """Return the value and its slope; zero counts as a gain."""
        gain, loss = self.splines
        slopes = np.where(gains < 0, spline_slopes(loss, -gains), spline_slopes(gain, gains))
        return self(gains), slopes

    def steepest(self, distance: float) -> float:
        """Return the larger of the two sides' slopes at `distance`."""
        return max(float(spline_slopes(table, np.array(distance))) for table in self.splines)

    def distance(self, size: float, losses: bool, farthest: float) -> float:
        """Return the distance, at most `farthest`, at which a side's value has this size."""
        from scipy.optimize import brentq

        def excess(t: float) -> float:
            return abs(float(self(-t if losses else t))) - size

        if excess(farthest) <= 0:
            return farthest
        return brentq(excess, 0.0, farthest, xtol=1e-300, maxiter=2000)


def _call(function: Function, points: Floats) -> Floats:
    """Evaluate on a copy, which the function may overwrite. `np.vectorize` refuses an empty one."""
    if not points.size:
        return np.empty(0)
    with np.errstate(all="ignore"):
        return np.asarray(function(points.copy()), dtype=float)


def _sample(name: str, function: Function, points: Floats) -> Floats:
    """Return the values at `points`, which start at 0, if they are finite and start at 0 too."""
    try:
        values = _call(function, points)
    except Exception as error:  # A user's function can raise anything.
        raise InputError(
            f"{name} must take and return a NumPy vector, but calling it raised "
            f"{type(error).__name__}: {error}. Write it with NumPy's functions, such as np.where "
            "in place of if, or wrap it in np.vectorize."
        ) from error
    if values.shape != points.shape:
        raise InputError(
            f"{name} must return one number for each that it is given; for shape {points.shape} "
            f"it returned shape {values.shape}."
        )
    if not np.isfinite(values).all():
        at = np.isfinite(values).argmin()
        raise InputError(
            f"{name} must be finite, but is {values[at]} at {points[at]:.6g}. Rewrite the formula, "
            "or give its limit there with np.where."
        )
    if abs(values[0]) > _ROUNDING:
        raise InputError(f"{name} must start at 0, but is {values[0]:.6g} at 0. Subtract that.")
    return values


def _check_rising(name: str, points: Floats, values: Floats, slack: Floats | float) -> None:
    falls = np.maximum.accumulate(values) - values > slack
    if falls.any():
        at = int(falls.argmax())
        peak = int(values[:at].argmax())
        raise InputError(
            f"{name} must rise, but falls from {values[peak]:.9g} at {points[peak]:.6g} to "
            f"{values[at]:.9g} at {points[at]:.6g}. Give sizes as positive numbers, for losses "
            "too, and hold a formula level past its peak."
        )


def _check_weighting(name: str, function: Function) -> None:
    tail = np.geomspace(1e-12, 1e-4, 81)
    chances = np.unique(np.concatenate([tail, np.linspace(0, 1, 4001), 1 - tail]))
    weights = _sample(name, function, chances)
    if abs(weights[-1] - 1) > _ROUNDING:
        raise InputError(
            f"{name} must end at 1, but is {weights[-1]:.13g} at 1. Divide it by that."
        )
    _check_rising(name, chances, weights, _ROUNDING)


def _check_value(name: str, function: Function) -> None:
    distances = np.append(0.0, np.geomspace(NEAREST, FARTHEST, _CHECKED_DISTANCES))
    values = _sample(name, function, distances)
    slack = _ROUNDING * np.abs(values) + 8 * _noise(function)
    _check_rising(name, distances, values, slack)
    if values[-1] <= 0:
        raise InputError(f"{name} must rise, but is still 0 at {FARTHEST:g}.")

    # No secant may be steeper than an earlier one, by more than both can owe to rounding.
    widths = np.diff(distances)
    secants = np.diff(values) / widths
    doubt = slack[1:] / widths
    steeper = secants - doubt > np.minimum.accumulate(secants + doubt)
    if steeper.any():
        at = int(steeper.argmax())
        flattest = int((secants + doubt)[:at].argmin())
        raise InputError(
            f"{name} must be concave, but its slope rises from {secants[flattest]:.9g} at "
            f"{distances[flattest]:.6g} to {secants[at]:.9g} at {distances[at]:.6g}. The solver "
            "needs each further unit of gain, or of loss, to count no more than the one before."
        )


def _noise(function: Function) -> float:
    """Estimate the rounding error near 0, which is large in a formula such as ``1 - exp(-t)``.

    Over tiny steps a smooth function's fourth differences are rounding alone. Their median is not
    moved by a kink.
    """
    points = np.geomspace(NEAREST, 1, 49)[:, None] * (1 + 1e-5 * np.arange(24))
    values = _call(function, points.ravel()).reshape(points.shape)
    roughness = np.median(np.abs(np.diff(values, 4)), axis=1)
    return float(roughness.max(where=roughness > 0.1 * _ROUNDING * values[:, 0], initial=0.0))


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
