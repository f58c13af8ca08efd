"""How sure a search is: the distinct minima that it met, and the starts that reached the best."""

from __future__ import annotations

from itertools import compress

import numpy as np

from cvxmsbp._types import Mask
from cvxmsbp.admm.run import Run
from cvxmsbp.search.race import SAME_BASIN, UNKNOWN, Race

# A ridge between two answers is looked for at these shares of the way.
_ON_THE_WAY = (0.1, 0.5)


def tally(race: Race) -> tuple[int, int]:
    """Return the number of distinct minima that were met, and of starts in the best."""
    best = race.best
    if best is None:
        return 0, 0
    # Finalists count wherever they differ. Rough runs only count if they are far apart.
    rough = race.distinct([run for run in race.runs if not run.point.exact], UNKNOWN)
    if rough:
        rough = list(compress(rough, race.distances(rough, race.minima).min(axis=1) > UNKNOWN))
    ends = [*race.minima, *rough]
    apart = race.distances(ends, [best])[:, 0] > SAME_BASIN
    others = int((apart & _behind_a_ridge(race, ends, best)).sum())
    return 1 + others, int((race.distances(race.runs, [best]) <= SAME_BASIN).sum())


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
