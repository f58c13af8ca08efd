"""Preferences fitted to a person's choices between lotteries, and the traits that these establish.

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
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal, get_args

import numpy as np

from cvxmsbp._messages import warn
from cvxmsbp._types import Floats
from cvxmsbp._validate import choice, number
from cvxmsbp.cpt.families import VALUES, WEIGHTINGS
from cvxmsbp.cpt.likelihood import SENSITIVITY, Likelihood, Profile, minimise
from cvxmsbp.cpt.lottery_pairs import Lottery, LotteryPairs
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.errors import DataWarning, InputError

# A cost this much below the fit's, met on a profile, restarts the fit from there.
_BETTER = 1e-3
_MOST_RESTARTS = 3
# The level at which the choices must be told from coin tosses.
_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class PreferenceFit:
    """What `fit_preferences` returns. Printing it gives a table.

    Attributes
    ----------
    preferences : Preferences
    sensitivity : float
        The log odds of a choice, per unit of utility.
    log_likelihood : float
        Of the choices at the estimates, without the shrinkage.
    parameters : dict of str to float
        Every parameter by name, fixed or fitted, the sensitivity included.
    intervals : dict of str to (float, float)
        For every parameter, at the `level`. That of a fixed one has no width.
    level : float
    unidentified : tuple of str
        The parameters that the choices cannot identify.
    choices : int
        How many were fitted.
    established : tuple of str
        The traits on which the choices alone show, at the `level`, that the investor leans as
        `preferences` do. They are among "loss_aversion", "curvature" (of the value function),
        "long_shots" (unlikely gains) and "rare_losses".
    """

    preferences: Preferences
    sensitivity: float
    log_likelihood: float
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    level: float
    unidentified: tuple[str, ...]
    choices: int
    established: tuple[Trait, ...] = ()

    @property
    def is_coin_tosses(self) -> bool:
        """Whether the fit explains the choices no better than chance does.

        This is a likelihood-ratio test at 5%, with a degree of freedom for each fitted parameter
        that the choices identify. If it holds, do not act on the estimates.
        """
        from scipy.special import chdtri

        fitted = {name for name, (low, high) in self.intervals.items() if low < high}
        freedom = max(len(fitted - set(self.unidentified)), 1)
        advantage = self.log_likelihood + self.choices * math.log(2)
        return bool(fitted and 2 * advantage < chdtri(freedom, _SIGNIFICANCE))

    def __str__(self) -> str:
        lines = [f"{'parameter':<15}{'estimate':>9}   {100 * self.level:g}% interval"]
        for name, estimate in self.parameters.items():
            low, high = self.intervals[name]
            interval = "fixed" if low == high else f"{low:.3g} to {high:.3g}"
            remark = ", not identified" if name in self.unidentified else ""
            lines.append(f"{name:<15}{estimate:>9.3g}   {interval}{remark}")
        lines.append(f"{self.choices} choices, log likelihood {self.log_likelihood:.2f}")
        return "\n".join(lines)


def fit_preferences(
    chosen: Iterable[Lottery],
    rejected: Iterable[Lottery],
    *,
    value: str = "power",
    weighting: str = "tversky-kahneman",
    fixed: Mapping[str, float] | None = None,
    shrinkage: float = 0.0,
    reference: float = 0.0,
    level: float = 0.95,
) -> PreferenceFit:
    """Fit preferences to choices by maximum likelihood.

    A choice has the probability ``expit(sensitivity * (U(chosen) - U(rejected)))``.

    Parameters
    ----------
    chosen, rejected : sequence of lotteries
        One of each for every choice. A lottery is a pair ``(outcomes, probabilities)`` of vectors,
        or a number for a sure amount.
    value : {"power", "two-exponents", "exponential"}
        Their parameters are ``exponent`` and ``loss_aversion``; ``gain_exponent``,
        ``loss_exponent`` and ``loss_aversion``; and ``gain_rate`` and ``loss_rate``. Only under
        "power" are the estimates independent of the outcomes' unit.
    weighting : {"tversky-kahneman", "prelec", "prelec-elevated", "linear-in-log-odds"}
        Each has ``gain_weighting`` and ``loss_weighting``. The last two also have
        ``gain_elevation`` and ``loss_elevation``. "log-odds" is short for the last.
    fixed : mapping of str to float, optional
        Parameters to hold, by those names or as ``sensitivity``.
    shrinkage : float
        The pull toward the standard values: 0 is none, and 1 suits a few dozen choices. It scales
        the precision of a normal prior on the parameters' logarithms, which the intervals include.
    reference : float
        The outcome that divides gains from losses.
    level : float
        The confidence level of the profile-likelihood intervals.

    Returns
    -------
    PreferenceFit

    Warns
    -----
    DataWarning
        If the choices cannot identify a parameter, or look like coin tosses.
    """
    choice("value", value, VALUES)
    choice("weighting", weighting, WEIGHTINGS)
    shrinkage = number("shrinkage", shrinkage, at_least=0)
    reference = number("reference", reference)
    level = number("level", level, above=0, below=1)
    choices = LotteryPairs(chosen, rejected, reference)
    free = Likelihood(choices, value, weighting, {}, 0.0)
    fixed = _check_fixed({} if fixed is None else fixed, free)

    held = _unasked(Likelihood(choices, value, weighting, fixed, shrinkage))
    standard = {name: free.unknowns[name].standard for name in held}
    model = Likelihood(choices, value, weighting, fixed | standard, shrinkage)
    quantile = -NormalDist().inv_cdf((1 - level) / 2)
    point, intervals = _estimate(model, quantile)
    intervals |= {name: (x, x) for name, x in fixed.items()}
    intervals |= {name: (model.unknowns[name].low, model.unknowns[name].high) for name in held}

    reasons = {
        name: f"{reason}. It is left at {standard[name]:.3g}" for name, reason in held.items()
    } | dict(_undetermined(model, intervals))
    found, preferences = model.parameters(point), model.preferences(point, reference)
    fit = PreferenceFit(
        preferences=preferences,
        sensitivity=found[SENSITIVITY],
        log_likelihood=model.log_likelihood(point),
        parameters={name: found[name] for name in model.unknowns},
        intervals={name: intervals[name] for name in model.unknowns},
        level=level,
        unidentified=tuple(reasons),
        choices=choices.count,
        established=established(choices, value, preferences, quantile),
    )
    messages = [f"The choices cannot identify {name}: {why}." for name, why in reasons.items()]
    for message in (*messages, *_doubts(fit, model, point)):
        warn(message, DataWarning, stacklevel=2)
    return fit


def _check_fixed(fixed: Mapping[str, float], model: Likelihood) -> dict[str, float]:
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must map names to numbers, as {{'exponent': 1}}; got {fixed!r}.")
    for name in fixed:
        choice("A fixed parameter of these curves", name, model.unknowns)
    return {name: number(f"The fixed {name}", x, above=0) for name, x in fixed.items()}


def _unasked(model: Likelihood) -> dict[str, str]:
    """Return the parameters that no question measures, each with the reason."""
    idle = model.effects()[0]
    if SENSITIVITY in idle:
        raise InputError("The two lotteries are the same in every choice, so there is none to fit.")
    reasons = dict.fromkeys(idle, "no question depends on it")
    if "loss_aversion" in model.free and not model.choices.has_mixed:
        # It would only measure whether choices among losses are less noisy than among gains.
        reasons["loss_aversion"] = "that needs a mixed lottery, with both a gain and a loss"
    return reasons


def _estimate(model: Likelihood, quantile: float) -> tuple[Floats, dict[str, tuple[float, float]]]:
    """Return the best point, and the free parameters' intervals at the normal `quantile`."""
    minima = model.minima()
    for _ in range(_MOST_RESTARTS + 1):
        point = minima[0]
        profile = Profile(model, minima, quantile)
        intervals = {name: profile.interval(name) for name in model.free}
        cost, lowest = profile.lowest
        if cost > model.cost(point) - _BETTER:
            break
        minima.insert(0, model.descend(lowest))
    return point, intervals


def _undetermined(
    model: Likelihood, intervals: Mapping[str, tuple[float, float]]
) -> Iterator[tuple[str, str]]:
    """Yield the fitted parameters that the choices leave open, each with the reason."""
    confounded = model.effects()[1]
    for name in model.free:
        unknown = model.unknowns[name]
        if name in confounded:
            yield name, "other parameters can undo any change in it. Vary the questions, or fix it"
        elif intervals[name] == (unknown.low, unknown.high):
            span = f"{unknown.low:.3g} to {unknown.high:.3g}"
            yield (
                name,
                f"every value from {span} fits them. Ask more, fix it, or use a shrinkage of 1",
            )


def _doubts(fit: PreferenceFit, model: Likelihood, point: Floats) -> Iterator[str]:
    """Yield warnings about the fit as a whole."""
    if fit.is_coin_tosses:
        yield (
            "The fit explains the choices no better than coin tosses do, so its estimates mean "
            "little. Check that the chosen and rejected lotteries are not swapped, or ask more."
        )
    if model.shrinkage:
        return
    if SENSITIVITY in model.free and (model.log_odds(point) >= 0).all():
        yield (
            "The fit explains every choice, so the sensitivity has no finite estimate and the "
            "other estimates are one of many. Go by the intervals, or use a shrinkage of 1."
        )
    for name, x, low, high in zip(model.free, point, model.low, model.high, strict=True):
        # An exponent of 1 is a linear value function: a finding, and no limit of the search.
        if name != SENSITIVITY and (x <= low or (x >= high and "exponent" not in name)):
            yield (
                f"The estimate of {name} is {math.exp(x):.3g}, the end of the range searched. "
                "Go by its interval, or use a shrinkage of 1."
            )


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
