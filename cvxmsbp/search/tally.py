"""How sure a search is: where it looked, which minima it met, and how often the best."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Mask
from cvxmsbp.admm.run import Run
from cvxmsbp.search.race import OTHER_BASIN, Race

# A ridge between two answers is looked for at these shares of the way.
_ON_THE_WAY = (0.1, 0.5)
# Runs whose outcomes are within this share of their size count as one answer.
_SAME_ANSWER = 0.03
# With fewer places tried than this, meeting a single minimum is no sign that there is no other.
FEW_PLACES = 5
# This many hits confirm an answer, and this many minima make a problem rugged.
_SEVERAL = 5


class Tally(NamedTuple):
    """The counts that the stats report."""

    places: int
    """The places, far from each other, where starts were dropped or finished."""
    minima: int
    """The distinct minima that were met."""
    hits: int
    """The starts that ended in the best, without the flips that began beside it."""

    @property
    def is_unsure(self) -> bool:
        """Whether many minima were met, and the best so seldom that a better one may be missed."""
        return self.hits < _SEVERAL <= self.minima


def tally(race: Race) -> Tally:
    """Count what a race has seen."""
    best = race.best
    if best is None:
        return Tally(0, 0, 0)
    # Finalists count wherever they differ. Rough runs only count if they are far apart.
    rough = race.distinct([run for run in race.runs if not run.point.exact], OTHER_BASIN)
    if rough:
        rough = list(compress(rough, race.distances(rough, race.minima).min(axis=1) > OTHER_BASIN))
    ends = [*race.minima, *rough]
    apart = race.distances(ends, [best])[:, 0] > _SAME_ANSWER
    others = int((apart & _behind_a_ridge(race, ends, best)).sum())
    # A flip sets out beside an answer, so its ending there confirms nothing.
    afar = [run for run in race.runs if run is best or not run.is_flip]
    hits = int((race.distances(afar, [best]) <= _SAME_ANSWER).sum())
    return Tally(len(race.distinct(race.runs, OTHER_BASIN)), 1 + others, hits)


def _behind_a_ridge(race: Race, runs: list[Run], best: Run) -> Mask:
    """Return whether the objective rises on the way from each run to the best answer.

    The convex part is taken along its chord, so a concave problem never shows a ridge.
    """
    shares = np.array([0.0, *_ON_THE_WAY])[:, None]
    costs = np.array([run.point.cost for run in runs])
    outcomes = np.array([run.point.outcomes for run in runs])
    between = outcomes + shares[..., None] * (best.point.outcomes - outcomes)
    values = costs + shares * (best.point.cost - costs)
    values -= race.y_step.priced_utility(between, best.multipliers)
    highest = np.maximum(values[0], best.objective) + race.resolution
    return np.asarray(values[1:].max(axis=0) > highest)
