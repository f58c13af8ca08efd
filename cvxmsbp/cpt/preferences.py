"""An investor's preferences, and the utility that they give to outcomes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.cpt.value import ExponentialValue, PowerValue, curve_terms
from cvxmsbp.cpt.weighting import Prelec, TverskyKahneman, decision_weights
from cvxmsbp.errors import InputError


@dataclass(frozen=True)
class Preferences:
    """Preferences under cumulative prospect theory.

    Parameters
    ----------
    value : PowerValue or ExponentialValue
    weighting : TverskyKahneman or Prelec
    reference : float
        The outcome that divides gains from losses, in the outcomes' unit. The paper's B.
    """

    value: PowerValue | ExponentialValue = field(default_factory=PowerValue)
    weighting: TverskyKahneman | Prelec = field(default_factory=TverskyKahneman)
    reference: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.value, PowerValue | ExponentialValue):
            raise InputError(
                f"value must be a PowerValue(...) or an ExponentialValue(...); got {self.value!r}."
            )
        if not isinstance(self.weighting, TverskyKahneman | Prelec):
            raise InputError(
                f"weighting must be a TverskyKahneman(...) or a Prelec(...); "
                f"got {self.weighting!r}."
            )
        number("reference", self.reference)

    def utility(self, outcomes: ArrayLike) -> float:
        """Return the CPT utility of equally likely outcomes.

        Parameters
        ----------
        outcomes : array_like, shape (N,)
            In any order. NaN among them gives NaN.
        """
        outcomes = np.atleast_1d(np.asarray(outcomes, dtype=float))
        check_outcome_shape(outcomes.shape)
        return float(utilities(self, outcomes.reshape(1, -1))[0])


def check_preferences(preferences: object) -> None:
    """Refuse anything but a `Preferences`."""
    if not isinstance(preferences, Preferences):
        raise InputError(
            "preferences must be a Preferences(value=..., weighting=..., reference=...); "
            f"got {preferences!r}."
        )


def check_outcome_shape(shape: tuple[int, ...]) -> None:
    """Refuse outcomes that are empty or have more than one long axis."""
    if 0 in shape or sum(length > 1 for length in shape) > 1:
        raise InputError(
            f"The outcomes must be a vector with at least one entry; got shape {shape}. Use one "
            "utility for each row or column, or flatten the outcomes to rank them together."
        )


def utilities(preferences: Preferences, outcomes: Floats) -> Floats:
    """Return the utility of each row of `outcomes`, shape (K, N)."""
    gains = np.sort(outcomes, axis=-1) - preferences.reference
    return np.vecdot(_rank_weights(preferences, gains), preferences.value(gains))


def tangents(
    preferences: Preferences, outcomes: Floats, nearest: float = 0.0
) -> tuple[Floats, Floats]:
    """Return the utility and its gradient at each row of `outcomes`.

    At a kink the gradient is that of one adjoining piece. Within `nearest` of the reference point
    the value function's slope is capped.
    """
    size = outcomes.shape[-1]
    order = outcomes.argsort(axis=-1)
    order += np.arange(0, outcomes.size, size).reshape(*outcomes.shape[:-1], 1)
    gains = outcomes.take(order) - preferences.reference
    weights, (values, slopes) = _rank_weights(preferences, gains), preferences.value._terms(gains)
    if nearest:
        slopes = np.minimum(
            slopes, 2 * max(curve_terms(*curve, nearest)[1] for curve in preferences.value._curves)
        )
    gradient = np.empty(outcomes.shape)
    gradient.put(order, weights * slopes)
    return np.vecdot(weights, values), gradient


def _rank_weights(preferences: Preferences, gains: Floats) -> Floats:
    gain, loss = decision_weights(preferences.weighting, gains.shape[-1])
    return np.where(gains < 0, loss, gain[::-1])
