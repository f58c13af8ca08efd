"""The way into a proof: derive the box, and hand it to the tree if it is worth searching."""

from __future__ import annotations

import numpy as np

from cvxmsbp.convex.subproblem import TIME_LIMIT, Point, SolveError
from cvxmsbp.search.proof import cuts
from cvxmsbp.search.proof.relaxation import Relaxation
from cvxmsbp.search.proof.tree import CLOSED, NO_BOX, TOO_MANY, Progress, Proof, Tolerance, Tree
from cvxmsbp.search.race import Race

MOST_IN_A_TERM = 16
MOST_OUTCOMES = 32
# Up to this many outcomes get at least the bound from the corner of their box.
_MOST_BOXED = 2000


def prove(
    race: Race,
    baseline: Point | None,
    tolerance: Tolerance,
    progress: Progress = lambda nodes, bound, best: None,
) -> Proof:
    """Bound the objective, and improve the race's best run where a better answer shows.

    `baseline` solves the convex part alone, if anything does. `tolerance` gives the gap that may
    remain at a best run, and `progress` hears of the number of nodes, the bound and the best.
    """
    best = race.best
    if best is None:
        return Proof(-np.inf, NO_BOX)
    y_step = race.y_step
    utilities = y_step.utilities
    count = y_step.size.size
    cutter = cuts.Cutter(race.solver, y_step)
    level = None if baseline is None else cutter.at(baseline)
    least_cost = -np.inf if level is None else level.constant
    bound = least_cost - cuts.highest_utility(y_step, np.full(count, np.inf))
    too_many = count > MOST_OUTCOMES or any(
        term.outcomes.size > MOST_IN_A_TERM for term, _ in utilities.placed
    )
    if best.objective - bound <= tolerance(best):
        return Proof(bound, CLOSED)
    if too_many and (count > _MOST_BOXED or not utilities.terms):
        return Proof(bound, TOO_MANY)
    try:
        rising = cutter.on_axes(best.point, 1.0)
        falling = [] if too_many else cutter.on_axes(best.point, -1.0)
        box = cuts.derive_box(cutter, best.objective, rising, falling)
        if level is None and not too_many:
            box = cuts.within_constraints(cutter, best.point, box)
    except SolveError:
        return Proof(bound, TOO_MANY if too_many else TIME_LIMIT)
    most = cuts.highest_utility(y_step, box.upper)
    bound = min(least_cost - most, best.objective)
    if too_many or most == np.inf:
        return Proof(bound, TOO_MANY if too_many else NO_BOX)
    box = cuts.limit_losses(y_step, box, least_cost - best.objective)

    relaxation = Relaxation(y_step, best.objective, least_cost)
    for cut in filter(None, [*rising, *falling]):
        relaxation.add_cut(cut)
    tree = Tree(race, cutter, best, relaxation, tolerance)
    return tree.run(relaxation.root(box), bound, progress)
