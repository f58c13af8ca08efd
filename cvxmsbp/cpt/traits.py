"""Which traits of an investor their choices establish.

A trait compares two utilities at the choices' typical stake s, and is absent where they are equal:

    loss_aversion   an even chance of losing s, with an even chance of gaining s
    curvature       twice a gain of s, with a gain of 2 s
    long_shots      a 1-in-20 chance of gaining s, with its mean for sure
    rare_losses     a 1-in-20 chance of losing s, with its mean for sure

The fitted preferences lean one way on each. That is *established* if a likelihood-ratio test
rejects all preferences that lean the other way, or neither. The test has no prior and no fixed
parameter, so only the choices speak. Its weighting has a free elevation: a weighting with one
parameter can explain someone who refuses every bet only by bending until it favours long shots.
"""

from __future__ import annotations

import math
from typing import Literal, get_args

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.cpt.likelihood import Likelihood, minimise
from cvxmsbp.cpt.lottery_pairs import LotteryPairs
from cvxmsbp.cpt.preferences import Preferences

Trait = Literal["loss_aversion", "curvature", "long_shots", "rare_losses"]

_RARE = 0.05
# The weight of the squared leaning in the restricted fit. A leaning of 2% costs 4 in log
# likelihood. Any finite weight errs toward "not established".
_PENALTY = 1e4


def established(
    choices: LotteryPairs, value: str, fitted: Preferences, quantile: float
) -> tuple[Trait, ...]:
    """Return the traits of `fitted` that hold at the normal `quantile`. `value` is its family."""
    model = Likelihood(choices, value, "linear-in-log-odds", {}, 0.0)
    stake = choices.typical
    best = model.minima()[0]
    rejected_above = model.cost(best) + quantile**2 / 2

    def holds(trait: Trait) -> bool:
        sign = np.sign(_leaning(trait, fitted, stake))

        def restricted(point: Floats) -> float:
            leaning = sign * _leaning(trait, model.preferences(point), stake)
            return model.cost(point) + _PENALTY * max(leaning, 0.0) ** 2

        fits = (minimise(restricted, x, model.low, model.high) for x in (best, *model.starts()))
        return all(cost > rejected_above for _, cost in fits)

    # Without a mixed lottery, loss aversion only measures which side's choices are noisier.
    asked = (t for t in get_args(Trait) if t != "loss_aversion" or choices.has_mixed)
    return tuple(filter(holds, asked))


def _leaning(trait: Trait, preferences: Preferences, stake: float) -> float:
    """Return the logarithm of the ratio of the trait's two utilities."""
    value = preferences.value

    def chance_of(chance: float, outcome: float) -> float:
        weight = preferences.weighting.distort(np.array([chance]), outcome < 0)[0]
        return float(weight * value(outcome))

    if trait == "loss_aversion":
        return math.log(-chance_of(0.5, -stake) / chance_of(0.5, stake))
    if trait == "curvature":
        return math.log(2 * value(stake) / value(2 * stake))
    outcome = stake if trait == "long_shots" else -stake
    return math.log(chance_of(_RARE, outcome) / value(_RARE * outcome))
