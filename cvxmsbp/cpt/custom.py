"""Users' own value and weighting functions, and the checks that they pass when they are made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats
from cvxmsbp.cpt.prox.spline import FARTHEST, NEAREST, spline_slopes, tabulate
from cvxmsbp.cpt.value import ValueFunction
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
