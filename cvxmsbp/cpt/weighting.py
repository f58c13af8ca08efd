"""Probability weighting functions, and the decision weights that they give to ranks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.errors import InputError

# Below this the Tversky-Kahneman function falls somewhere, which makes a weight negative.
_LEAST_INCREASING = 0.28


@dataclass(frozen=True)
class TverskyKahneman:
    """The weighting ``w(p) = p**g / (p**g + (1 - p)**g)**(1 / g)``.

    Parameters
    ----------
    gain, loss : float
        g on each side, at least 0.28. 1 is no distortion, and less overweights the extremes.
        The paper's gamma and delta.
    monotone : bool
        Counting from the extreme outcome inward, hold the weights past the smallest at the
        smallest, as cptopt does.
    """

    gain: float = 0.61
    loss: float = 0.69
    monotone: bool = False

    def __post_init__(self) -> None:
        number("the weighting's gain parameter", self.gain, at_least=_LEAST_INCREASING)
        number("the weighting's loss parameter", self.loss, at_least=_LEAST_INCREASING)
        if not isinstance(self.monotone, bool | np.bool_):
            raise InputError(f"monotone must be True or False; got {self.monotone!r}.")

    def _weights(self, size: int, g: float) -> Floats:
        p = np.arange(size + 1) / size
        with np.errstate(divide="ignore"):
            log_p, log_rest = g * np.log(p), g * np.log1p(-p)
        weights = np.diff(np.exp(log_p - np.logaddexp(log_p, log_rest) / g))
        if self.monotone:
            weights[weights.argmin() :] = weights.min()
        return weights


@dataclass(frozen=True)
class Prelec:
    """The weighting ``w(p) = exp(-(-log(p))**g)``.

    Parameters
    ----------
    gain, loss : float
        g on each side, positive. 1 is no distortion, and less overweights the extremes.
    """

    gain: float
    loss: float

    def __post_init__(self) -> None:
        number("the weighting's gain parameter", self.gain, above=0)
        number("the weighting's loss parameter", self.loss, above=0)

    def _weights(self, size: int, g: float) -> Floats:
        p = np.arange(1, size + 1) / size
        with np.errstate(over="ignore"):
            return np.diff(np.exp(-(np.abs(np.log(p)) ** g)), prepend=0.0)


@lru_cache(maxsize=32)
def decision_weights(weighting: TverskyKahneman | Prelec, size: int) -> tuple[Floats, Floats]:
    """Return the gain and the loss weights of `size` outcomes, the most extreme first."""
    gain, loss = (weighting._weights(size, g) for g in (weighting.gain, weighting.loss))
    return np.maximum(gain, 0), np.maximum(loss, 0)
