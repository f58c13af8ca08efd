"""Choices between lotteries as flat arrays, so that any preferences can judge them all at once."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats
from cvxmsbp.cpt.preferences import check_outcome_shape
from cvxmsbp.cpt.probabilities import cumulate, possible
from cvxmsbp.cpt.weighting import Weighting
from cvxmsbp.errors import InputError

Lottery = tuple[ArrayLike, ArrayLike | None] | float


class LotteryPairs:
    """Checked pairs of a chosen and a rejected lottery.

    Every outcome of every lottery is one entry. Its weight is the rise of w from the probability
    of the more extreme outcomes on its side to that probability with its own added.
    """

    def __init__(
        self, chosen: Iterable[Lottery], rejected: Iterable[Lottery], reference: float
    ) -> None:
        taken, left = _lotteries("chosen", chosen), _lotteries("rejected", rejected)
        if len(taken) != len(left) or not taken:
            raise InputError(
                "chosen and rejected must hold one lottery each for every choice, and at least "
                f"one; got {len(taken)} and {len(left)}."
            )
        self.count = len(taken)
        gains = [outcomes - reference for outcomes, _ in taken + left]
        self.has_mixed = any(each[0] < 0 < each[-1] for each in gains)
        """Whether some lottery holds both a gain and a loss."""
        self.gains = np.concatenate(gains)
        distances = np.abs(self.gains[self.gains != 0])
        if not distances.size:
            raise InputError("Every outcome is the reference point, so the choices say nothing.")
        self.typical = float(np.median(distances))
        """The usual distance of an outcome from the reference point."""

        lottery = np.repeat(np.arange(len(gains)), [each.size for each in gains])
        self._choice = lottery % self.count
        self._sign = np.where(lottery < self.count, 1.0, -1.0)
        spans = [_spans(each, p) for each, (_, p) in zip(gains, taken + left, strict=True)]
        # Questions reuse a few probabilities, and w is needed once at each.
        self._chances, places = np.unique(np.hstack(spans).ravel(), return_inverse=True)
        self._from, self._to = places.reshape(2, -1) + self._chances.size * (self.gains < 0)

    def weights(self, weighting: Weighting) -> Floats:
        """Return each entry's decision weight, negated in a rejected lottery."""
        totals = np.concatenate([weighting.distort(self._chances, side) for side in (False, True)])
        return self._sign * (totals[self._to] - totals[self._from])

    def leads(self, values: Floats, weights: Floats) -> Floats:
        """Return ``U(chosen) - U(rejected)`` for each choice, from the entries' two factors."""
        return np.asarray(np.bincount(self._choice, values * weights, self.count), dtype=float)


def _spans(gains: Floats, probabilities: Floats) -> Floats:
    """Return the cumulative probability before and after each sorted outcome, shape (2, N)."""
    up = np.append(0.0, cumulate(probabilities))
    down = np.append(cumulate(probabilities[::-1])[::-1], 0.0)
    return np.where(gains < 0, [up[:-1], up[1:]], [down[1:], down[:-1]])


def _lotteries(name: str, given: Iterable[Lottery]) -> list[tuple[Floats, Floats]]:
    if not isinstance(given, Iterable):
        raise InputError(f"{name} must be a sequence of lotteries; got {given!r}.")
    lotteries = []
    for index, lottery in enumerate(given):
        try:
            lotteries.append(_sorted_lottery(lottery))
        except InputError as error:
            raise InputError(f"In {name}[{index}]: {error}") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name}[{index}] must be a sure amount or a pair (outcomes, probabilities), such "
                f"as ([0.2, -0.1], [0.5, 0.5]); got {lottery!r}."
            ) from error
    return lotteries


def _sorted_lottery(lottery: Any) -> tuple[Floats, Floats]:
    """Return the possible outcomes, the worst first, and their probabilities."""
    outcomes, probabilities = lottery if np.iterable(lottery) else (lottery, None)
    outcomes = np.asarray(outcomes, dtype=float)
    check_outcome_shape(outcomes.shape)
    kept, chances = possible(probabilities, outcomes.size)
    outcomes = outcomes.ravel()[kept]
    if not np.isfinite(outcomes).all():
        raise InputError("The outcomes hold NaN or infinite values. Remove or replace them.")
    if chances is None:
        chances = np.full(outcomes.size, 1 / outcomes.size)
    order = outcomes.argsort()
    return outcomes[order], chances[order]
