"""The utilities of a problem: those in its objective, and those under a floor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.convex.maps import AffineMap, spans
from cvxmsbp.cpt.utility import RankedUtility

# A smaller multiplier is an engine's rounding on a floor that is slack.
_LEAST_PRICE = 1e-7
# A utility's gradient is typically about this share of the value function's slope.
_GRADIENT_SHARE = 0.2
# An outcome gets a unit of its own if its coefficients exceed the typical ones by this factor.
# Daily returns stay below it even in a crash, and one unit serves them well.
_OWN_UNIT_FROM = 10.0


@dataclass(frozen=True)
class Term:
    """``weight * utility(outcomes)``."""

    utility: RankedUtility
    weight: float
    outcomes: AffineMap

    @property
    def reference(self) -> float:
        """The reference point."""
        return self.utility.preferences.reference

    @cached_property
    def entry_size(self) -> float:
        """The typical nonzero coefficient. Each outcome counts by its probability."""
        chances = self.utility.probabilities * (self._row_sizes > 0)
        if np.ptp(self.utility.probabilities) == 0 or not chances.any():
            return self.outcomes.entry_size
        return float(chances @ self._row_sizes / chances.sum())

    @cached_property
    def stretch(self) -> Floats | None:
        """Each outcome's own unit over the typical one, or None if one unit serves them all.

        On a binomial lattice or on quadrature nodes, an outcome of probability 1e-12 may be 1e12
        times as large as the others, and matter as much.
        """
        ratios = self._row_sizes / self.entry_size
        if np.ptp(self.utility.probabilities) == 0 or ratios.max() <= _OWN_UNIT_FROM:
            return None
        return np.maximum(ratios, 1.0)

    @cached_property
    def _row_sizes(self) -> Floats:
        return self.outcomes.row_norms / np.sqrt(np.maximum(self.outcomes.row_lengths, 1))

    def slope(self, distance: Any) -> Any:
        """Return the weighted value function's mean slope within `distance` of the reference."""
        loss, gain = self.utility.preferences.value([-distance, distance])
        return self.weight * (gain - loss) / (2 * distance)

    def typical_pull(self, units: Floats) -> float:
        """Estimate the size of the term's gradient in ``x / units``."""
        scaled = self.rescaled(units, 1.0)
        density = self.outcomes.row_lengths.mean() / max(self.outcomes.columns.size, 1)
        return float(_GRADIENT_SHARE * density * scaled.entry_size * self.slope(scaled.entry_size))

    def rescaled(self, units: Floats, value_unit: float) -> Term:
        """Return the term as a function of ``x / units``, in multiples of `value_unit`."""
        return replace(
            self, weight=self.weight / value_unit, outcomes=self.outcomes.rescaled(units)
        )


@dataclass(frozen=True)
class Floor:
    """The constraint that the sum of `terms` is at least `threshold`, a map with one entry."""

    terms: tuple[Term, ...]
    threshold: AffineMap
    unit: float = 1.0
    """What 1 on either side is in the user's constraint."""

    def rescaled(self, units: Floats) -> Floor:
        """Return the floor in ``x / units``, at a size for which its multiplier is near 1."""
        unit = max((term.typical_pull(units) for term in self.terms), default=0.0) or 1.0
        terms = tuple(term.rescaled(units, unit) for term in self.terms)
        return Floor(terms, self.threshold.rescaled(units, 1 / unit), unit)


Placed = list[tuple[Term, slice]]


@dataclass(frozen=True)
class Utilities:
    """All of a problem's utilities.

    Their outcomes stand end to end in one vector: first those of the objective's terms, then for
    each floor those of its terms and its threshold.
    """

    terms: tuple[Term, ...]
    floors: tuple[Floor, ...] = ()

    @cached_property
    def parts(self) -> list[AffineMap]:
        """The maps from the variables to that vector."""
        parts = [term.outcomes for term in self.terms]
        for floor in self.floors:
            parts += [*(term.outcomes for term in floor.terms), floor.threshold]
        return parts

    @cached_property
    def in_objective(self) -> Placed:
        """The objective's terms, each with its place in the vector."""
        return list(zip(self.terms, spans(self.parts), strict=False))

    @cached_property
    def in_floors(self) -> list[tuple[Placed, int]]:
        """The same for each floor, with the place of its threshold."""
        places = iter(spans(self.parts)[len(self.terms) :])
        return [
            ([(term, next(places)) for term in floor.terms], next(places).start)
            for floor in self.floors
        ]

    @cached_property
    def placed(self) -> Placed:
        """Every term with its place."""
        return self.in_objective + [pair for placed, _ in self.in_floors for pair in placed]

    @cached_property
    def thresholds(self) -> list[int]:
        """The place of each floor's threshold."""
        return [place for _, place in self.in_floors]

    @cached_property
    def probabilities(self) -> Floats:
        """The probability of each entry of the vector; 1 for a threshold."""
        chances = np.ones(sum(part.size for part in self.parts))
        for term, span in self.placed:
            chances[span] = term.utility.probabilities
        return chances

    @cached_property
    def reach(self) -> Floats:
        """The length of each threshold's gradient in the variables; 0 for a constant one."""
        return np.array([floor.threshold.row_norms[0] for floor in self.floors])

    def price(self, multipliers: Floats) -> float:
        """Return the mean multiplier of the thresholds that are variables; 0 if none binds."""
        if not self.reach.any():
            return 0.0
        price = float(multipliers[self.thresholds] @ self.reach / self.reach.sum())
        return price if price > _LEAST_PRICE else 0.0

    def value(self, outcomes: Floats) -> Floats:
        """Return the objective's utility at `outcomes`, or at each of its rows."""
        return total_utility(self.in_objective, outcomes)

    def shortfalls(self, outcomes: Floats) -> Floats:
        """Return by how much each floor is missed, along a last axis; negative where it is met."""
        gaps = np.empty((*outcomes.shape[:-1], len(self.floors)))
        for k, (placed, place) in enumerate(self.in_floors):
            gaps[..., k] = outcomes[..., place] - total_utility(placed, outcomes)
        return gaps

    def rescaled(self, units: Floats, cost_unit: float) -> Utilities:
        """Return the utilities of a scaled program."""
        terms = tuple(term.rescaled(units, cost_unit) for term in self.terms)
        return Utilities(terms, tuple(floor.rescaled(units) for floor in self.floors))

    def with_maps(self, change: Callable[[AffineMap], AffineMap]) -> Utilities:
        """Return the same utilities of other maps, each a `change` of its own."""

        def changed(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(replace(term, outcomes=change(term.outcomes)) for term in terms)

        floors = (Floor(changed(f.terms), change(f.threshold), f.unit) for f in self.floors)
        return Utilities(changed(self.terms), tuple(floors))


def total_utility(placed: Placed, outcomes: Floats) -> Floats:
    """Return the sum of some terms at `outcomes`, or at each of its rows."""
    total = np.zeros(outcomes.shape[:-1])
    for term, span in placed:
        total += term.weight * term.utility.values(outcomes[..., span])
    return total
