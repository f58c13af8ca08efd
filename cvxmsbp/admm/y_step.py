"""The y-step of all the utilities together.

At a point z, with a penalty p_i on each outcome, it solves

    minimise  -U(y) + sum_i p_i (y_i - z_i)^2 / 2        subject to        F_k(y) >= s_k,

where U is the objective's utility, and floor k has the utility F_k and the threshold s_k, which
counts as one more outcome. Each term of U is one prox, by pool-adjacent-violators.

A floor is a projection. For a multiplier mu its outcomes are the prox of mu F, and its threshold is
z_s - mu / p_s. Newton's method finds the mu at which F meets the threshold.

A penalty is given as a *level*. At level 1 the utility's pull on a typical outcome moves it by
about the outcomes' own size, whatever their unit. An outcome's penalty is in proportion to its
probability, and under a floor to the multiplier that is typical of the floors.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.terms import Placed, Term, Utilities, total_utility
from cvxmsbp.convex.maps import Stack, root_mean_square
from cvxmsbp.convex.tolerances import FLOOR_TOLERANCE

# Outcomes this many times their usual size suggest that the problem is unbounded.
_RUNAWAY = 1e8
# The next three are shares of the outcomes that variables of size 1 give. No size is below this.
_LEAST_SIZE = 0.05
# Outcomes below this, as when the baseline holds only cash, are no guide to the answer's size.
_SAYS_NOTHING = 5e-5
# The size that is assumed then.
_GUESSED_SIZE = 0.5
# With 16 outcomes or more, their spread sets their size if 1e-4 < spread / distance < 0.5, where
# the distance is from the reference point. A smaller spread is that of cash, and says nothing.
_MANY_OUTCOMES = 16
_LEAST_SPREAD = 1e-4
_FAR_SPREAD = 0.5
# A slope is taken no closer to the reference point than this share of the outcomes' size.
_NEAREST = 1e-2
# For outcomes with units of their own, a tangent's slope is at most this many typical ones.
_STEEPEST = 10.0
# An observed size is at least this share of the possible one, or the penalty would be too stiff
# for the engines, which see the variables in their possible sizes.
_LEAST_STRETCH = 1e-3
# Where the utility has flattened out, its force still counts as this share of the typical one.
_LEAST_FORCE = 1e-6
# A threshold is held more stiffly than its utility's outcomes, which move in concert.
_THRESHOLD_STIFFNESS = 3.0
# A floor's price is taken to double over this share of its utility's size.
_PRICE_DOUBLES = 0.05
# A few variables follow about this share of a pull on many outcomes. Taking it for 1 makes the
# floors' multipliers lag, and swing from one floor to another.
_FOLLOWED = 1 / 8
# Newton's method on a floor's multiplier: its most steps, and its relative tolerances.
_MOST_ROOT_STEPS = 60
_ROOT_TOLERANCE = 1e-11
_ROUGH_ROOT_TOLERANCE = 0.02

Units = Literal["common", "possible", "observed"]
"""The size of an outcome with `Term.stretch`: like the others', as it can be, or as it is."""


class Proximal(NamedTuple):
    """The y-step's answer, with what a Newton step needs of it; see `cpt.prox.operator.Prox`."""

    y: Floats
    block: Indices
    bend: Floats
    minimum: float
    normals: tuple[Floats, ...]
    """One for each floor that binds; see `convex.subproblem`."""


class YStep:
    """The utilities, with sizes measured at some `outcomes` and their `multipliers`, or guessed.

    Attributes
    ----------
    unit : ndarray
        The penalty on each outcome at level 1.
    size : ndarray
        The typical distance of each outcome from its `reference`.
    typical_size : ndarray
        The same without `Term.stretch`, and so alike for all the outcomes of a term.
    scale : float
        The typical size of the utility.
    prices : ndarray
        The typical multiplier of each floor.
    """

    def __init__(
        self,
        utilities: Utilities,
        stack: Stack,
        outcomes: Floats | None = None,
        multipliers: Floats | None = None,
        units: Units = "possible",
    ) -> None:
        self.utilities = utilities
        self._stack = stack
        self._measured_at = outcomes, multipliers
        count = stack.offset.size
        self.unit: Floats = np.empty(count)
        self.size: Floats = np.empty(count)
        self.reference: Floats = (stack.offset if outcomes is None else outcomes).copy()
        self.typical_size: Floats = np.ones(count)
        self._units: dict[int, float] = {}
        self._shares: dict[int, Floats] = {}
        for term, span in utilities.placed:
            stretch = None if units == "common" else term.stretch
            self.reference[span] = term.reference
            gains = (self.reference if outcomes is None else outcomes)[span] - term.reference
            distance, size = _typical_sizes(term, gains if stretch is None else gains / stretch)
            self.typical_size[span] = size
            self._units[span.start] = term.slope(distance) / (size * term.outcomes.size)
            self.size[span] = size
            if stretch is not None:
                if units == "observed":
                    least = np.maximum(_LEAST_STRETCH * stretch, 1.0)
                    stretch = np.clip(np.abs(gains) / size, least, stretch)
                self.size[span] *= stretch
                self._shares[span.start] = _stretched_shares(term, size, stretch)
            shares = self._shares.get(span.start, term.utility.shares)
            self.unit[span] = self._units[span.start] * shares
        # Scaling makes 1 typical of a constant threshold. The others share one price, since any
        # of them may come to bind.
        shared = 0.0 if multipliers is None else utilities.price(multipliers)
        self.prices: Floats = np.where(utilities.reach > 0, shared or 1.0, 1.0)
        for (placed, place), price in zip(utilities.in_floors, self.prices, strict=True):
            self.size[place] = sum(self.unit[s] @ self.size[s] ** 2 for _, s in placed) or 1.0
            self.unit[place] = price * _THRESHOLD_STIFFNESS / self.size[place]
            for _, span in placed:
                self._units[span.start] *= price
                self.unit[span] *= price
        self.scale = float(sum(self.unit[s] @ self.size[s] ** 2 for _, s in utilities.placed))
        self._reach = np.concatenate([part.row_norms for part in stack.parts])
        self._force = float(np.linalg.norm(self.unit * self.size * self._reach)) or 1.0
        self._latest_prices = self.prices.copy()

    def measured_at(self, outcomes: Any, multipliers: Any, units: Units) -> YStep:
        """Return the y-step of the same utilities, with sizes measured anew."""
        return YStep(self.utilities, self._stack, outcomes, multipliers, units)

    def in_common_units(self) -> YStep:
        """Return the y-step in which all the outcomes of a term have one size, as a proof needs."""
        return self.measured_at(*self._measured_at, "common") if self._shares else self

    def use_plain_penalty(self, unit: float) -> None:
        """Make every outcome's penalty at level 1 `unit`, times its share of the probability."""
        self._shares.clear()
        for term, span in self.utilities.placed:
            self._units[span.start] = unit
            self.unit[span] = unit * term.utility.shares

    def distance(self, a: Floats, b: Floats) -> float:
        """Return how far apart two vectors of outcomes are, as a share of their size."""
        return root_mean_square((a - b) / self.size)

    def ran_away(self, outcomes: Floats) -> bool:
        """Return whether `outcomes` are too far beyond the problem's scale to be a solution."""
        return bool(np.abs((outcomes - self.reference) / self.size).max() > _RUNAWAY)

    def objective(self, cost: float, outcomes: Floats) -> float:
        """Return the objective of a point that costs so much; infinite if it misses a floor."""
        if self.utilities.floors and self.shortfall(outcomes) > FLOOR_TOLERANCE:
            return np.inf
        return float(cost - self.utilities.value(outcomes))

    def shortfall(self, outcomes: Floats) -> float:
        """Return the largest amount by which a floor is missed, as a share of its size."""
        utilities = self.utilities
        return float((utilities.shortfalls(outcomes) / self.size[utilities.thresholds]).max())

    def priced_utility(self, outcomes: Floats, multipliers: Floats) -> Floats:
        """Return the utility of each row, less its floors' shortfalls at their multipliers."""
        utilities = self.utilities
        value = utilities.value(outcomes)
        if not utilities.floors:
            return value
        return value - self._charge(utilities.shortfalls(outcomes), multipliers)

    def tangent(self, outcomes: Floats, like: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the objective's utility, and multipliers from the gradient, at each row.

        The floors have the multipliers that they have in `like`, or else their typical ones.
        """
        gradient = np.empty_like(outcomes)
        total = self._tangent(self.utilities.in_objective, 1.0, outcomes, gradient)
        for (placed, place), typical in zip(self.utilities.in_floors, self.prices, strict=True):
            gradient[..., place] = price = typical if like is None else like[place]
            self._tangent(placed, price, outcomes, gradient)
        return total, gradient

    def linearised(
        self, outcomes: Floats, multipliers: Floats, level: float
    ) -> tuple[Floats, Floats, Floats]:
        """Take the y-step of each row with every utility replaced by its tangent at `outcomes`.

        Return y, the new multipliers, and the `priced_utility`. A floor becomes a half-space with
        the normal g, and projecting onto it changes its multiplier mu in closed form:

            mu <- max(0, mu + (s - F) / (1 / p_s + c sum_i g_i^2 / p_i)).

        c is the share of a pull on the outcomes that the next w-step can follow.
        """
        updated = np.empty_like(outcomes)
        utility = self._tangent(self.utilities.in_objective, 1.0, outcomes, updated)
        if not self.utilities.floors:
            return outcomes, updated, utility
        y = outcomes.copy()
        penalty = level * self.unit / _FOLLOWED
        penalty[self.utilities.thresholds] *= _FOLLOWED
        shortfalls = np.empty((len(outcomes), self.prices.size))
        for k, (placed, place) in enumerate(self.utilities.in_floors):
            own = np.r_[(*(span for _, span in placed), place)]
            shortfall = outcomes[:, place] - self._tangent(placed, 1.0, outcomes, updated)
            updated[:, place] = 1.0
            normal = updated[:, own]
            before = multipliers[:, place]
            price = np.maximum(before + shortfall / (normal**2 @ (1 / penalty[own])), 0.0)
            y[:, own] -= (price - before)[:, None] * normal / penalty[own]
            updated[:, own] = price[:, None] * normal
            shortfalls[:, k] = shortfall
        return y, updated, utility - self._charge(shortfalls, updated)

    def prox(self, point: Floats, level: float, rough: bool = False) -> Proximal:
        """Solve the problem above; if `rough`, with two digits of each floor's multiplier."""
        tolerance = _ROUGH_ROOT_TOLERANCE if rough else _ROOT_TOLERANCE
        found = Proximal(point.copy(), np.arange(point.size), np.zeros(point.size), 0.0, ())
        minimum = self._prox(self.utilities.in_objective, 1.0, point, level, found)
        normals = []
        for k, (placed, place) in enumerate(self.utilities.in_floors):
            if (shortfall := float(point[place] - total_utility(placed, point))) > 0:
                least, normal = self._project(k, shortfall, point, level, tolerance, found)
                minimum += least
                normals.append(normal)
        return found._replace(minimum=minimum, normals=tuple(normals))

    def residuals(
        self, outcomes: Floats, y: Floats, multipliers: Floats, left_over: Floats
    ) -> tuple[Any, Any]:
        """Return the scaled primal and dual residuals, for each row of the arguments.

        The primal one is the distance between the two steps' outcomes, over the outcomes' size.
        The y-step's `multipliers` exceed those that the w-step assumed by `left_over`. The dual
        residual is the force that this leaves on the variables, over the utility's own force.
        """
        apart = (outcomes - y) / self.size
        away = (y - self.reference) / self.size
        primal = np.vecdot(apart, apart) / np.maximum(np.vecdot(away, away), y.shape[-1])
        left = self._stack.adjoint(left_over)
        force: Any = self._force
        if self.utilities.terms:
            # Outcomes that run off flatten the utility, which must not pass for convergence.
            pulls = multipliers * self._reach
            force = np.sqrt(np.vecdot(pulls, pulls)).clip(_LEAST_FORCE * force, force)
        return np.sqrt(primal), np.sqrt(np.vecdot(left, left)) / force

    def discounted(self, outcomes: Floats, left_over: Floats) -> Floats:
        """Return the part of some left-over multipliers that counts against stationarity.

        The utility has no gradient where all of a term's outcomes are equal, as in cash, and it
        looks the same at every scale around such a point. Steps that contract onto it always leave
        a force, but one that can only act over the distance that remains. So the forces that part
        the outcomes are discounted by their spread, and their common force by their distance from
        the reference point.
        """
        counted = left_over.copy()
        gains = (outcomes - self.reference) / self.size
        for term, span in self.utilities.placed:
            own = gains[span]
            spread = root_mean_square(own - own.sum() / own.size) / _NEAREST
            if spread < 1:
                common = left_over[span].sum() * term.utility.probabilities
                distance = min(root_mean_square(own) / _NEAREST, 1.0)
                counted[span] = spread * (left_over[span] - common) + distance * common
        return counted

    def _charge(self, shortfalls: Floats, multipliers: Floats) -> Floats:
        """Estimate what it would cost to meet the floors, as an augmented Lagrangian does.

        The multipliers alone would flatter a rough run whose weight is still on the wrong floor.
        """
        places = self.utilities.thresholds
        rises = self.prices * np.maximum(shortfalls, 0) / (_PRICE_DOUBLES * self.size[places])
        return np.vecdot(multipliers[..., places] + rises / 2, shortfalls)

    def _tangent(self, placed: Placed, price: float, outcomes: Floats, gradient: Floats) -> Floats:
        total = np.zeros(outcomes.shape[:-1])
        for term, span in placed:
            nearest = _NEAREST * float(self.typical_size[span.start])
            utility, slopes = term.utility.tangents(outcomes[..., span], nearest)
            total += term.weight * utility
            slopes *= term.weight
            if span.start in self._shares:
                slopes = np.minimum(slopes, self.unit[span] * self.size[span] * _STEEPEST)
            gradient[..., span] = -price * slopes
        return total

    def _prox(
        self, placed: Placed, price: float, point: Floats, level: float, found: Proximal
    ) -> float:
        """Fill in the prox of `price` times some terms, and return its minimum."""
        minimum = 0.0
        for term, span in placed:
            weight = price * term.weight
            penalty = level * self._units[span.start] / weight
            part = term.utility.prox(point[span], penalty, self._shares.get(span.start))
            found.y[span] = part.y
            found.block[span] = part.block + span.start
            found.bend[span] = part.bend
            minimum += weight * part.minimum
        return minimum

    def _project(
        self, k: int, shortfall: float, z: Floats, level: float, tolerance: float, found: Proximal
    ) -> tuple[float, Floats]:
        """Fill in the projection of z onto floor k, and return its minimum and its normal.

        At the multiplier mu, the prox's minimum is ``sum_i p_i (y_i - z_i)^2 / 2 - mu F(y)``, which
        gives F(y). A block of tied outcomes moves as one, so as mu grows y_i rises at the speed

            sum_B p_j (y_j - z_j) / (mu (1 + bend) sum_B p_j),        over its block B.
        """
        placed, place = self.utilities.in_floors[k]
        own = slice(placed[0][1].start, place)
        penalty, stiffness = level * self.unit[own], level * self.unit[place]
        low = 0.0
        # At this multiplier the threshold alone gives way enough.
        high = stiffness * shortfall
        following = min(self._latest_prices[k], high)
        for _ in range(_MOST_ROOT_STEPS):
            price = following
            minimum = self._prox(placed, price, z, level, found)
            found.y[place] = z[place] - price / stiffness
            moves, block = found.y[own] - z[own], found.block[own] - own.start
            pulls = penalty * moves
            gap = found.y[place] - (pulls @ moves / 2 - minimum) / price
            speeds = np.bincount(block, pulls)[block] / np.bincount(block, penalty)[block]
            speeds /= price * (1 + np.maximum(found.bend[own], 0))
            rate = pulls @ speeds / price + 1 / stiffness
            low, high = (price, high) if gap > 0 else (low, price)
            following = price + gap / rate
            if min(abs(following - price), high - low) <= tolerance * price:
                break
            if not low < following < high:
                following = (low + high) / 2
        self._latest_prices[k] = price
        normal = np.zeros(z.size)
        normal[own], normal[place] = -penalty * speeds, 1.0
        minimum += price * (z[place] - price / (2 * stiffness))
        return minimum, normal / np.sqrt(rate)


def _typical_sizes(term: Term, gains: Floats) -> tuple[float, float]:
    """Return the typical distance from the reference point, and the size that sets the penalty.

    They are both the root mean square of `gains`, unless the outcomes lie close together far from
    the reference point, as wealth does. Their ranks then change over their spread.
    """
    chances = term.utility.probabilities
    distance = float(np.sqrt(chances @ gains**2))
    if distance <= _SAYS_NOTHING * term.entry_size:
        return (_GUESSED_SIZE * term.entry_size,) * 2
    least = _LEAST_SIZE * term.entry_size
    spread = float(np.sqrt(chances @ (gains - chances @ gains) ** 2))
    is_apart = gains.size >= _MANY_OUTCOMES and _LEAST_SPREAD < spread / distance < _FAR_SPREAD
    return max(distance, least), max(spread / _FAR_SPREAD if is_apart else distance, least)


def _stretched_shares(term: Term, size: float, stretch: Floats) -> Floats:
    """Return each outcome's penalty over the typical one: weight_i * slope(s_i) / s_i at size s_i.

    A stretched outcome tends to be the most extreme one, whose decision weight w(p) may be far
    above its probability p.
    """
    utility = term.utility
    chances = np.append(utility.probabilities, 1 / utility.size)
    alone = np.maximum(*(utility.preferences.weighting.distort(chances, s) for s in (False, True)))
    overweighted = np.minimum(alone[:-1] / alone[-1], 1.0) * (stretch > 1)
    weights = np.maximum(utility.shares, overweighted)
    return np.asarray(weights * term.slope(size * stretch) / (term.slope(size) * stretch))
