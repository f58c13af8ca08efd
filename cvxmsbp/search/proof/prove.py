"""The way into a proof: derive the box, and hand it to the tree if it is worth searching."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxmsbp.convex.subproblem import TIME_LIMIT, Point, SolveError
from cvxmsbp.search.proof import cuts
from cvxmsbp.search.proof.relaxation import Relaxation
from cvxmsbp.search.proof.tree import CLOSED, NO_BOX, TOO_MANY, Progress, Proof, Tree
from cvxmsbp.search.race import Race

MOST_IN_A_TERM = 16
MOST_OUTCOMES = 32
# Up to this many outcomes get at least the bound from the corner of their box.
_MOST_BOXED = 2000


def prove(
    race: Race,
    baseline: Point | None,
    tolerance: Callable[[float], float],
    progress: Progress = lambda nodes, bound, best: None,
) -> Proof:
    """Bound the objective, and improve the race's best run where a better answer shows.

    `baseline` solves the convex part alone, if anything does. `tolerance` gives the gap that may
    remain at an objective, and `progress` hears of the number of nodes, the bound and the best.
    """
    best = race.best
    if best is None:
        return Proof(-np.inf, NO_BOX)
    utilities = race.y_step.utilities
    count = race.y_step.size.size
    least_cost = -np.inf if baseline is None else cuts.cut_from(race, baseline).constant
    bound = least_cost - cuts.highest_utility(race, np.full(count, np.inf))
    too_many = count > MOST_OUTCOMES or any(
        term.outcomes.size > MOST_IN_A_TERM for term, _ in utilities.placed
    )
    if best.objective - bound <= tolerance(best.objective):
        return Proof(bound, CLOSED)
    if too_many and (count > _MOST_BOXED or not utilities.terms):
        return Proof(bound, TOO_MANY)
    try:
        rising = cuts.axis_cuts(race, best.point, 1.0)
        falling = [] if too_many else cuts.axis_cuts(race, best.point, -1.0)
        box = cuts.derive_box(race, best.objective, rising, falling)
        if baseline is None and not too_many:
            box = cuts.within_constraints(race, best.point, box)
    except SolveError:
        return Proof(bound, TOO_MANY if too_many else TIME_LIMIT)
    most = cuts.highest_utility(race, box.upper)
    bound = min(least_cost - most, best.objective)
    if too_many or most == np.inf:
        return Proof(bound, TOO_MANY if too_many else NO_BOX)
    box = cuts.limit_losses(race, box, least_cost - best.objective)

    relaxation = Relaxation(race.y_step, best.objective, least_cost)
    for cut in filter(None, [*rising, *falling]):
        relaxation.add_cut(cut)
    return Tree(race, best, relaxation, tolerance).run(relaxation.root(box), bound, progress)
