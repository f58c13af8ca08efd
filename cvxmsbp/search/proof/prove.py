"""The way into a proof: derive the box, and hand it to the tree if it is worth searching."""

from __future__ import annotations

import numpy as np

from cvxmsbp.admm.run import Limits
from cvxmsbp.convex.bounds import Bounder
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.subproblem import TIME_LIMIT, Point, SolveError
from cvxmsbp.search.multistart import Search
from cvxmsbp.search.proof import cuts
from cvxmsbp.search.proof.relaxation import Relaxation
from cvxmsbp.search.proof.tree import (
    CLOSED,
    NO_BOX,
    STUCK,
    TOO_MANY,
    Progress,
    Proof,
    Tolerance,
    Tree,
)

MOST_IN_A_TERM = 16
MOST_OUTCOMES = 32
# Up to this many outcomes get at least the bound from the corner of their box.
_MOST_BOXED = 2000
# A floor is out of reach if the best margin misses by this share of the utility's size.
_OUT_OF_REACH = 1e-6


def _in_silence(nodes: int, bound: float, best: float) -> None:
    pass


def prove_convex(program: Program, point: Point) -> Proof:
    """Bound a convex program by the multipliers of its solution."""
    bounder = Bounder(program, Stack([], program.width))
    return Proof(bounder.bound(point.x, point.duals, np.empty(0)).least, CLOSED)


def prove_search(
    search: Search, limits: Limits, tolerance: Tolerance, progress: Progress = _in_silence
) -> Proof:
    """Bound the objective, and improve the search's best run where a better answer shows.

    `tolerance` gives the gap that may remain at a best run. `progress` hears of the number of
    nodes, the bound and the best objective. The bound is infinite if a floor is out of reach.
    """
    search.race.allow(limits)
    if search.race.best is None and (approach := search.approach):
        approach.race.allow(limits)
        margin = _OUT_OF_REACH * approach.race.y_step.scale
        proof = _prove(approach, lambda run: max(run.objective / 2, margin), _in_silence)
        if proof.bound > margin:
            return Proof(np.inf, CLOSED, proof.nodes)
        search.descend_from_approach()
    return _prove(search, tolerance, progress)


def _prove(search: Search, tolerance: Tolerance, progress: Progress) -> Proof:
    race = search.race
    best = race.best
    if best is None:
        return Proof(-np.inf, STUCK)
    y_step = race.y_step.in_common_units()
    utilities = y_step.utilities
    count = y_step.size.size
    cutter = cuts.Cutter(race.solver, y_step)
    baseline = search.convex_solution
    level = None if baseline is None else cutter.at(baseline)
    least_cost = -np.inf if level is None else level.constant
    bound = least_cost - cuts.highest_utility(utilities.in_objective, np.full(count, np.inf))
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
        box = cuts.derive_box(cutter, utilities.in_objective, best.objective, rising, falling)
        if level is None and not too_many:
            box = cuts.within_constraints(cutter, best.point, box)
            is_open = any(np.isinf(box.upper - box.lower)[s].any() for _, s in utilities.placed)
            if is_open and utilities.floors:
                box = cuts.within_lagrangian(cutter, best.point, best.objective, box)
    except SolveError:
        return Proof(bound, TOO_MANY if too_many else TIME_LIMIT)
    most = cuts.highest_utility(utilities.in_objective, box.upper)
    bound = min(least_cost - most, best.objective)
    if too_many or most == np.inf:
        return Proof(bound, TOO_MANY if too_many else NO_BOX)
    box = cuts.limit_losses(y_step, box, least_cost - best.objective)

    relaxation = Relaxation(y_step, best.objective, least_cost)
    for cut in filter(None, [*rising, *falling]):
        relaxation.add_cut(cut)
    tree = Tree(race, cutter, best, relaxation, tolerance)
    return tree.run(relaxation.root(box), bound, progress)
