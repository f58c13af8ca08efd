"""Outcomes' probabilities, and the decision weights that a weighting makes of them.

Count from the most extreme outcome of a side inward, and let c_i be the probability of the first i
outcomes. The decision weight of the i-th is the rise ``w(c_i) - w(c_(i-1))``. Under equal
probabilities that depends on the rank alone; otherwise it depends on the whole order.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats, Mask
from cvxmsbp.cpt.weighting import Weighting, is_monotone, weights_by_rank
from cvxmsbp.errors import InputError

# Single precision, or a file with seven decimals, misses a sum of 1 by about this much.
_SUM_TOLERANCE = 1e-6
# Probabilities this close, relatively, differ only by rounding.
_EQUAL = 1e-14
# A finer grid moves the flattest step's slope by less than 1e-8.
_MOST_STEPS = 10_000


def check_probabilities(probabilities: ArrayLike, size: int) -> Floats:
    """Return a flat copy that sums to 1, or refuse what is no distribution over `size` outcomes."""
    try:
        if np.iscomplexobj(probabilities):
            raise TypeError("complex")
        chances = np.array(probabilities, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("The probabilities must be real numbers, one for each outcome.") from error
    check_probability_shape(chances.shape, size)
    chances = chances.ravel()
    usable = np.isfinite(chances) & (chances >= 0)
    if not usable.all():
        first = int(usable.argmin())
        raise InputError(
            f"The probabilities must be finite and not negative; entry {first} is "
            f"{chances[first]:g}. Give an impossible outcome a probability of 0."
        )
    total = chances.sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"The probabilities must sum to 1; they sum to {total:.9g}. If they are relative "
            "weights, divide them by their sum."
        )
    return chances / total


def check_probability_shape(shape: tuple[int, ...], size: int) -> None:
    """Refuse a shape that is not that of a vector with `size` entries."""
    if math.prod(shape) != size or max(shape, default=1) != size:
        raise InputError(
            f"The probabilities must be a vector with one entry for each of the {size} outcomes; "
            f"got shape {shape}."
        )


def possible(probabilities: ArrayLike | None, size: int) -> tuple[Mask, Floats | None]:
    """Check a user's probabilities; return which are positive, and those, or None if not given."""
    if probabilities is None:
        return np.ones(size, dtype=bool), None
    chances = check_probabilities(probabilities, size)
    return chances > 0, chances[chances > 0]


def weigher(weighting: Weighting, probabilities: Floats | None) -> Weigher | None:
    """Return a `Weigher` for positive probabilities, or None where ranks alone set the weights."""
    if probabilities is None or np.ptp(probabilities) <= _EQUAL * probabilities[0]:
        return None
    return Weigher(weighting, probabilities)


class Weigher:
    """The decision weights of outcomes with unequal, positive probabilities that sum to 1."""

    def __init__(self, weighting: Weighting, probabilities: Floats) -> None:
        self.probabilities = probabilities
        self._weighting = weighting
        self._flattest: list[tuple[float, float]] = []
        """For ``monotone=True``, on each side: where the flattest step starts, and its slope."""
        if is_monotone(weighting):
            finest = 1 / max(_MOST_STEPS, probabilities.size)
            steps = round(1 / max(probabilities.min(), finest))
            self._flattest = [
                (int(weights.argmin()) / steps, weights.min() * steps)
                for weights in weights_by_rank(weighting, steps)
            ]

    def capacity(self, chances: Floats, losses: bool) -> Floats:
        """Return the total weight of a side's most extreme outcomes, from their probability."""
        if not self._flattest:
            return self._weighting.distort(chances, losses)
        start, slope = self._flattest[losses]
        curved = np.minimum(chances, start)
        return self._weighting.distort(curved, losses) + slope * (chances - curved)

    def side(self, extreme_first: Floats, losses: bool) -> Floats:
        """Return the weights that all the outcomes would have on one side, in its order."""
        return _rises(self.capacity(cumulate(extreme_first), losses))

    def weights(self, ranked: Floats, losing: Mask) -> Floats:
        """Return each outcome's weight on its own side; rows run from the worst to the best."""
        weights = np.zeros(ranked.shape)
        for losses, inward, mask in ((True, 1, losing), (False, -1, ~losing[..., ::-1])):
            totals = np.zeros(ranked.shape)
            totals[mask] = self.capacity(cumulate(ranked[..., ::inward])[mask], losses)
            # Past the side's end the totals fall back to 0, which is no rise.
            weights += _rises(totals)[..., ::inward]
        return weights


def cumulate(chances: Floats) -> Floats:
    """Sum along the last axis, to exactly 1: a weighting is so steep there that rounding shows."""
    sums = np.minimum(chances.cumsum(axis=-1), 1.0)
    sums[..., -1] = 1.0
    return sums


def _rises(totals: Floats) -> Floats:
    rises = totals.copy()
    rises[..., 1:] -= totals[..., :-1]
    return np.maximum(rises, 0.0)
