"""The likelihood of logit choices, its maximum, and profile-likelihood intervals.

With the lead ``d = U(chosen) - U(rejected)`` and the sensitivity s, the *cost* is

    sum(log(1 + exp(-s * d))) + shrinkage / 2 * sum((log(parameter / standard) / spread)**2).

A *point* holds the logarithms of the free parameters. In place of s it holds the *sharpness*: s
times the value of a typical outcome. That has no unit, and hardly moves with the other parameters.

A parameter's profile is the least cost with that parameter held. Its interval is where the profile
lies within ``z**2 / 2`` of the minimum, for the normal quantile z (Wilks's theorem). Unlike a
standard error, this respects the parameters' limits, and is wide where the answers say little.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from operator import itemgetter

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.cpt.families import (
    Unknown,
    make_value,
    make_weighting,
    value_unknowns,
    weighting_unknowns,
)
from cvxmsbp.cpt.lottery_pairs import LotteryPairs
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.cpt.value import curve_terms

SENSITIVITY = "sensitivity"
# At a sharpness of 10, a lead of a tenth of a typical outcome's value is chosen 73% of the time.
_SHARPNESS = Unknown(10.0, 1e-3, 1e4, 1.0)
# Starts, in spreads from the standard values: of the value function, the gain weighting, the loss
# weighting and the sharpness. A Tversky-Kahneman curve sinks as its parameter leaves 1 either way,
# so the likelihood often has a peak on each side.
_STARTS = (
    (0, 0, 0, 0),
    (-1.5, 1, 1, -1),
    (0, -1, -1, -2),
    (-3, 0, 0, 0),
    (-1, 3, 0, 0),
    (-1, 0, 3, 0),
    (0, 3, 3, 0),
)
# Two minima count as one unless the cost rises by this much on the way between them.
_LEAST_RIDGE = 1e-3
# Flawless answers leave a plateau with any number of minima. Only the best few get a profile.
_MOST_MINIMA = 3
# The relative fall in cost at which a search stops; an interval's end needs fewer digits.
_FINE, _ROUGH = 1e-11, 1e-6
# A search also stops on slopes below this many times the root of that, as on a plateau.
_FLAT = 10.0
# An interval's end is first sought this far out, in logarithms, and meets z to within the next.
_FIRST_STEP, _END_TOLERANCE = 0.2, 0.01
# The search for an end overshoots its estimate by this factor, and grows by at most the next.
_OVERSHOOT, _MOST_GROWTH = 1.1, 3.0
# A parameter whose effect the others can copy to within this part is confounded with them.
_CONFOUNDED = 1e-6
# An effect on the log odds below this is rounding.
_NO_EFFECT = 1e-9
# How many sets of values, and of weights, are kept: more than one gradient needs.
_REMEMBERED = 16
# The steps of forward and of central differences.
_DIFFERENCE, _CENTRAL_DIFFERENCE = 1e-7, 1e-4


class Likelihood:
    """The cost of some choices over the parameters that are not `fixed`."""

    def __init__(
        self,
        choices: LotteryPairs,
        value: str,
        weighting: str,
        fixed: Mapping[str, float],
        shrinkage: float,
    ) -> None:
        self.choices, self.value, self.weighting = choices, value, weighting
        self.fixed, self.shrinkage = dict(fixed), shrinkage
        groups = value_unknowns(value, choices.typical), weighting_unknowns(weighting)
        self._groups = (*groups, {SENSITIVITY: _SHARPNESS})
        self.unknowns = {name: each for group in self._groups for name, each in group.items()}
        self.free = [name for name in self.unknowns if name not in fixed]
        table = np.array([self.unknowns[name] for name in self.free]).reshape(-1, 4)
        self.standard, self.low, self.high = np.log(table[:, :3].T)
        self._spread = table[:, 3]
        # The logarithm and back must not round a curvature to below its limit.
        self._floor = np.where([name == SENSITIVITY for name in self.free], 0.0, table[:, 1])
        # A finite difference moves one parameter, and leaves the other factor as it was.
        self._value_keys, self._weighting_keys = (itemgetter(*group) for group in groups)
        self._values = lru_cache(_REMEMBERED)(self._compute_values)
        self._weights = lru_cache(_REMEMBERED)(self._compute_weights)

    def _compute_values(self, key: tuple[float, ...]) -> tuple[Floats, float]:
        """Return the outcomes' values, and the mean size of a typical gain's and loss's."""
        value = make_value(self.value, dict(zip(self._groups[0], key, strict=True)))
        typical = sum(curve_terms(*side, self.choices.typical)[0] for side in value.curves) / 2
        return value(self.choices.gains), float(typical)

    def _compute_weights(self, key: tuple[float, ...]) -> Floats:
        parameters = dict(zip(self._groups[1], key, strict=True))
        return self.choices.weights(make_weighting(self.weighting, parameters))

    def _named(self, point: Floats) -> dict[str, float]:
        free = np.maximum(np.exp(point), self._floor).tolist()
        return self.fixed | dict(zip(self.free, free, strict=True))

    def parameters(self, point: Floats) -> dict[str, float]:
        """Return every parameter at `point`, in the user's terms."""
        parameters = self._named(point)
        if SENSITIVITY not in self.fixed:
            parameters[SENSITIVITY] /= self._values(self._value_keys(parameters))[1]
        return parameters

    def log_odds(self, point: Floats) -> Floats:
        """Return the log odds of each choice that was made."""
        parameters = self.parameters(point)
        values, _ = self._values(self._value_keys(parameters))
        weights = self._weights(self._weighting_keys(parameters))
        return parameters[SENSITIVITY] * self.choices.leads(values, weights)

    def log_likelihood(self, point: Floats) -> float:
        """Return the log likelihood of the choices, without the shrinkage."""
        return -float(np.logaddexp(0, -self.log_odds(point)).sum())

    def cost(self, point: Floats) -> float:
        """Return what the fit minimises."""
        away = (point - self.standard) / self._spread
        return self.shrinkage / 2 * float(away @ away) - self.log_likelihood(point)

    def preferences(self, point: Floats, reference: float = 0.0) -> Preferences:
        """Return the preferences at `point`."""
        named = self._named(point)
        value, weighting = make_value(self.value, named), make_weighting(self.weighting, named)
        return Preferences(value, weighting, reference)

    def starts(self) -> Floats:
        """Return the points from which local searches start, one in each row."""
        columns = dict.fromkeys(self._groups[0], 0) | {SENSITIVITY: 3}
        picks = [columns.get(name, 1 if name.startswith("gain") else 2) for name in self.free]
        return self.standard + np.array(_STARTS)[:, picks] * self._spread

    def minima(self) -> list[Floats]:
        """Return the distinct local minima from the starts, the best first."""
        distinct: list[Floats] = []
        for point in sorted(map(self.descend, self.starts()), key=self.cost):
            if all(self._ridge(point, other) > _LEAST_RIDGE for other in distinct):
                distinct.append(point)
        return distinct[:_MOST_MINIMA]

    def _ridge(self, point: Floats, better: Floats) -> float:
        """Return how far the cost rises on the straight way from `point` to a better one."""
        return max(map(self.cost, np.linspace(point, better, 9)[1:-1])) - self.cost(point)

    def descend(self, start: Floats) -> Floats:
        """Return a local minimum of the cost."""
        return minimise(self.cost, start, self.low, self.high, _FINE)[0]

    def effects(self) -> tuple[list[str], list[str]]:
        """Return the free parameters with no effect, and those whose effect others can copy."""
        # Any point away from the standard values' coincidences shows what the questions can tell.
        point = self.standard - self._spread * np.linspace(0.3, 0.9, len(self.free))
        step = _CENTRAL_DIFFERENCE
        moves = step * np.eye(point.size)
        slopes = np.array([self.log_odds(point + h) - self.log_odds(point - h) for h in moves]).T
        idle, confounded = [], []
        for j, name in enumerate(self.free):
            own, others = slopes[:, j] / step, np.delete(slopes, j, axis=1) / step
            copied = others @ np.linalg.lstsq(others, own, rcond=_CONFOUNDED)[0]
            if np.linalg.norm(own) <= _NO_EFFECT:
                idle.append(name)
            elif np.linalg.norm(own - copied) <= _CONFOUNDED * np.linalg.norm(own):
                confounded.append(name)
        return idle, confounded

    def held(self, index: int, level: float, others: Floats) -> Floats:
        """Return the point at which one parameter, in the user's terms, has logarithm `level`."""
        point = np.concatenate([others[:index], [level], others[index:]])
        if self.free[index] == SENSITIVITY:
            point[index] += math.log(self._values(self._value_keys(self._named(point)))[1])
        return point


class Profile:
    """The intervals of a likelihood, from its local minima, the best first."""

    def __init__(self, likelihood: Likelihood, minima: list[Floats], quantile: float) -> None:
        self._likelihood, self._quantile = likelihood, quantile
        self._least = likelihood.cost(minima[0])
        self._minima = [each for each in minima if self._rise(likelihood.cost(each)) < quantile]
        self.lowest: tuple[float, Floats] = self._least, minima[0]
        """The least cost met, and its point. A profile may find a better one than the starts."""

    def _rise(self, cost: float) -> float:
        """Return how far a cost is above the least, in standard deviations."""
        return math.sqrt(2 * max(cost - self._least, 0.0))

    def interval(self, name: str) -> tuple[float, float]:
        """Return the span of a free parameter's intervals around every likely minimum.

        An end that is never reached is that of the parameter's range.
        """
        model = self._likelihood
        index = model.free.index(name)
        unknown = model.unknowns[name]
        limits = (0.0, math.inf) if name == SENSITIVITY else (unknown.low, unknown.high)
        ends = []
        for point in self._minima:
            centre = math.log(model.parameters(point)[name])
            for bound, limit in zip((model.low, model.high), limits, strict=True):
                offset = self._end(point, index, centre, bound[index] - point[index])
                ends.append(limit if offset is None else math.exp(centre + offset))
        return min(ends), max(ends)

    def _end(self, point: Floats, index: int, centre: float, room: float) -> float | None:
        """Return the offset, toward `room`, at which the profile has risen enough, if it does."""
        from scipy.optimize import brentq

        model = self._likelihood
        low, high = np.delete(model.low, index), np.delete(model.high, index)
        # By distance from the centre: the rise, and the other parameters.
        solved = {0.0: (self._rise(model.cost(point)), np.delete(point, index))}

        def rise(distance: float) -> float:
            if distance not in solved:
                level = centre + math.copysign(distance, room)
                # From the inside, since far out the cost is flat and a search would stay there.
                start = solved[max(d for d in solved if d < distance)][1]
                others, cost = minimise(
                    lambda x: model.cost(model.held(index, level, x)), start, low, high
                )
                if cost < self.lowest[0]:
                    self.lowest = cost, model.held(index, level, others)
                solved[distance] = self._rise(cost), others
            return solved[distance][0]

        inside, outside = 0.0, min(_FIRST_STEP, abs(room))
        while rise(outside) < self._quantile:
            if outside >= abs(room):
                return None
            # The rise is nearly linear in the distance.
            wanted = _OVERSHOOT * self._quantile
            growth = wanted / max(rise(outside), wanted / _MOST_GROWTH)
            inside, outside = outside, min(growth * outside, abs(room))

        def excess(distance: float) -> float:
            miss = rise(distance) - self._quantile
            return 0.0 if abs(miss) < _END_TOLERANCE else miss

        distance = brentq(excess, inside, outside, xtol=_END_TOLERANCE**2)
        return math.copysign(distance, room)


def minimise(
    cost: Callable[[Floats], float],
    start: Floats,
    low: Floats,
    high: Floats,
    tolerance: float = _ROUGH,
) -> tuple[Floats, float]:
    """Return a local minimum of `cost` within bounds, and the cost there, by L-BFGS-B."""
    from scipy.optimize import fmin_l_bfgs_b

    if not start.size:
        return start, cost(start)

    def with_gradient(x: Floats) -> tuple[float, Floats]:
        # SciPy's own differences cost more in overhead than the likelihood does.
        steps = np.where(x > (low + high) / 2, -_DIFFERENCE, _DIFFERENCE)
        here = cost(x)
        return here, np.array([cost(moved) - here for moved in x + np.diag(steps)]) / steps

    point, least, _ = fmin_l_bfgs_b(
        with_gradient,
        start.clip(low, high),
        bounds=list(zip(low, high, strict=True)),
        factr=tolerance / np.finfo(float).eps,
        pgtol=_FLAT * math.sqrt(tolerance),
    )
    return point, float(least)
