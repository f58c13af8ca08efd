"""Value functions: how much a gain pleases and a loss hurts."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats
from cvxmsbp.cpt.parameters import check_setting, current


class Curve(NamedTuple):
    """One side of a value function: ``scale * t**shape`` or ``scale * (1 - exp(-shape * t))``."""

    exponential: bool
    shape: float
    scale: float


def curve_terms(exponential: bool, shape: Any, scale: Any, t: Any) -> tuple[Any, Any, Any]:
    """Return a curve's value and its first two derivatives at distances ``t > 0``.

    It runs on arrays as it stands, and the prox compiles it for scalars.
    """
    if exponential:
        value = -scale * np.expm1(-shape * t)
        slope = shape * (scale - value)
        return value, slope, -shape * slope
    value = scale * t**shape
    slope = shape * value / t
    return value, slope, (shape - 1) * slope / t


# Stands in for a distance of zero, at which a power's slope is infinite.
NEAR_ZERO = 1e-100

# Rows of a tabulated curve. Column j is the quadratic piece from its knot on; the last is a ray.
KNOT, VALUE, SLOPE, BEND = range(4)


class ValueFunction:
    """The base of the value functions. Its methods serve the package, apart from the call."""

    @property
    def curves(self) -> tuple[Curve, Curve] | None:
        """The gain side and the loss side, or None where they have no known formula."""
        return None

    def __call__(self, gains: ArrayLike) -> Floats:
        """Return the value of each gain (negative for a loss), in the shape of `gains`."""
        return current(self).terms(np.asarray(gains, dtype=float))[0]

    def terms(self, gains: Floats) -> tuple[Floats, Floats]:
        """Return the value and its slope; zero counts as a gain."""
        raise NotImplementedError

    def steepest(self, distance: float) -> float:
        """Return the larger of the two sides' slopes at `distance`."""
        raise NotImplementedError

    def distance(self, size: float, losses: bool, farthest: float) -> float:
        """Return the distance, at most `farthest`, at which a side's value has this size."""
        raise NotImplementedError


class FormulaValue(ValueFunction):
    """A value function whose sides are `Curve`s."""

    @property
    def curves(self) -> tuple[Curve, Curve]:
        """The gain side and the loss side."""
        raise NotImplementedError

    def terms(self, gains: Floats) -> tuple[Floats, Floats]:
        """Return the value and its slope; zero counts as a gain."""
        (gain, loss), losing = self.curves, gains < 0
        shape = gain.shape if gain.shape == loss.shape else np.where(losing, loss.shape, gain.shape)
        distance = np.maximum(np.abs(gains), NEAR_ZERO)
        scale = np.where(losing, loss.scale, gain.scale)
        size, slope, _ = curve_terms(gain.exponential, shape, scale, distance)
        return np.sign(gains) * size, slope

    def steepest(self, distance: float) -> float:
        """Return the larger of the two sides' slopes at `distance`."""
        return max(curve_terms(*curve, distance)[1] for curve in self.curves)

    def distance(self, size: float, losses: bool, farthest: float) -> float:
        """Return the distance, at most `farthest`, at which a side's value has this size."""
        curve = self.curves[losses]
        level = size / curve.scale
        if not curve.exponential:
            return min(level ** (1 / curve.shape), farthest)
        # Far out, an exponential value rounds to its bound.
        return min(-math.log1p(-level) / curve.shape, farthest) if level < 1 else farthest


@dataclass(frozen=True)
class PowerValue(FormulaValue):
    """Tversky and Kahneman's value function, with their estimates as defaults.

    A gain of t is worth ``t**gain_exponent``, and a loss of t is worth
    ``-loss_aversion * t**loss_exponent``.

    Parameters
    ----------
    gain_exponent, loss_exponent : float or cvxpy.Parameter
        In (0, 1]; 1 is linear. The paper's rho and alpha.
    loss_aversion : float or cvxpy.Parameter
        Positive; 1 weighs losses like gains. The paper's mu.
    """

    gain_exponent: float = 0.88
    loss_exponent: float = 0.88
    loss_aversion: float = 2.25

    def __post_init__(self) -> None:
        check_setting("gain_exponent", self.gain_exponent, above=0, at_most=1)
        check_setting("loss_exponent", self.loss_exponent, above=0, at_most=1)
        check_setting("loss_aversion", self.loss_aversion, above=0)

    @property
    def curves(self) -> tuple[Curve, Curve]:
        """The gain side and the loss side."""
        return (
            Curve(False, float(self.gain_exponent), 1.0),
            Curve(False, float(self.loss_exponent), float(self.loss_aversion)),
        )


@dataclass(frozen=True)
class ExponentialValue(FormulaValue):
    """A bounded value function with a finite slope at the reference point.

    A gain of t is worth ``1 - exp(-gain_rate * t)``, and a loss of t is worth
    ``-loss_aversion * (1 - exp(-loss_rate * t))``.

    Parameters
    ----------
    gain_rate, loss_rate : float or cvxpy.Parameter
        Positive, per unit of outcome.
    loss_aversion : float or cvxpy.Parameter
        Positive. A small loss counts ``loss_aversion * loss_rate / gain_rate`` times as much as a
        gain of its size, and a very large one `loss_aversion` times.
    """

    gain_rate: float
    loss_rate: float
    loss_aversion: float = 1.0

    def __post_init__(self) -> None:
        check_setting("gain_rate", self.gain_rate, above=0)
        check_setting("loss_rate", self.loss_rate, above=0)
        check_setting("loss_aversion", self.loss_aversion, above=0)

    @property
    def curves(self) -> tuple[Curve, Curve]:
        """The gain side and the loss side."""
        return (
            Curve(True, float(self.gain_rate), 1.0),
            Curve(True, float(self.loss_rate), float(self.loss_aversion)),
        )
