"""Probability weighting functions: how much the chance of an extreme outcome counts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.cpt.parameters import check_setting
from cvxmsbp.errors import InputError

# Below this the Tversky-Kahneman function falls somewhere, which makes a weight negative.
LEAST_INCREASING = 0.28


class Weighting:
    """The base of the weightings: one rising function on [0, 1] for gains, and one for losses."""

    def _formula(self, chances: Floats, losses: bool) -> Floats:
        raise NotImplementedError

    def distort(self, chances: Floats, losses: bool) -> Floats:
        """Return w at a vector of probabilities, for losses or for gains."""
        # The formulas pass through infinities on their way to w(0) = 0 and w(1) = 1.
        with np.errstate(divide="ignore", over="ignore"):
            return self._formula(chances, losses)


@dataclass(frozen=True)
class TverskyKahneman(Weighting):
    """The weighting ``w(p) = p**g / (p**g + (1 - p)**g)**(1 / g)``.

    Parameters
    ----------
    gain, loss : float or cvxpy.Parameter
        g on each side, at least 0.28. 1 is no distortion, and less overweights the extremes.
        The paper's gamma and delta.
    monotone : bool
        Counting from the extreme outcome inward, hold the weights past the smallest at the
        smallest, as cptopt does. Under unequal probabilities, [0, 1] is cut into equal steps of
        about the least positive probability, and w goes on straight from its flattest step.
    """

    gain: float = 0.61
    loss: float = 0.69
    monotone: bool = False

    def __post_init__(self) -> None:
        check_setting("the weighting's gain parameter", self.gain, at_least=LEAST_INCREASING)
        check_setting("the weighting's loss parameter", self.loss, at_least=LEAST_INCREASING)
        if not isinstance(self.monotone, bool | np.bool_):
            raise InputError(f"monotone must be True or False; got {self.monotone!r}.")

    def _formula(self, chances: Floats, losses: bool) -> Floats:
        g = float(self.loss if losses else self.gain)
        log_p = g * np.log(chances)
        log_rest = g * np.log1p(-chances)
        return np.exp(log_p - np.logaddexp(log_p, log_rest) / g)


NO_WEIGHTING = TverskyKahneman(1.0, 1.0)
"""The weighting ``w(p) = p``, under which each outcome counts by its probability."""


@dataclass(frozen=True)
class _Elevated(Weighting):
    """A weighting with a curvature and an elevation on each side."""

    gain: float
    loss: float
    gain_elevation: float = 1.0
    loss_elevation: float = 1.0

    def __post_init__(self) -> None:
        check_setting("the weighting's gain parameter", self.gain, above=0)
        check_setting("the weighting's loss parameter", self.loss, above=0)
        check_setting("gain_elevation", self.gain_elevation, above=0)
        check_setting("loss_elevation", self.loss_elevation, above=0)

    def _side(self, losses: bool) -> tuple[float, float]:
        if losses:
            return float(self.loss), float(self.loss_elevation)
        return float(self.gain), float(self.gain_elevation)


@dataclass(frozen=True)
class Prelec(_Elevated):
    """The weighting ``w(p) = exp(-d * (-log(p))**g)``.

    Parameters
    ----------
    gain, loss : float or cvxpy.Parameter
        g on each side, positive. 1 is no distortion, and less overweights the extremes.
    gain_elevation, loss_elevation : float or cvxpy.Parameter
        d on each side, positive. As in Prelec's formula, a larger d *lowers* the curve.
    """

    def _formula(self, chances: Floats, losses: bool) -> Floats:
        g, d = self._side(losses)
        return np.exp(-d * np.abs(np.log(chances)) ** g)


@dataclass(frozen=True)
class LinearInLogOdds(_Elevated):
    """The weighting ``w(p) = d * p**g / (d * p**g + (1 - p)**g)``, or Goldstein and Einhorn's.

    Parameters
    ----------
    gain, loss : float or cvxpy.Parameter
        g on each side, positive. 1 is no distortion, and less overweights the extremes.
    gain_elevation, loss_elevation : float or cvxpy.Parameter
        d on each side, positive. A larger d raises the curve: w(1/2) is ``d / (1 + d)``.
    """

    def _formula(self, chances: Floats, losses: bool) -> Floats:
        g, d = self._side(losses)
        return d / (d + ((1 - chances) / chances) ** g)


@lru_cache(maxsize=32)
def weights_by_rank(weighting: Weighting, size: int) -> tuple[Floats, Floats]:
    """Return the gain and the loss weights of equally likely outcomes, the most extreme first."""
    sides = []
    for losses in (False, True):
        weights = np.diff(weighting.distort(np.arange(size + 1) / size, losses))
        if is_monotone(weighting):
            weights[weights.argmin() :] = weights.min()
        sides.append(np.maximum(weights, 0))
    return sides[0], sides[1]


def is_monotone(weighting: Weighting) -> bool:
    """Return whether the weights past the smallest are held at the smallest."""
    return isinstance(weighting, TverskyKahneman) and bool(weighting.monotone)
