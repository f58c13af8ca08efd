"""The way into a proof: choose what to branch on, by the problem's shape, and start the tree."""

import numpy as np

from cvxmsbp.admm.run import Limits, Run
from cvxmsbp.convex.bounds import Bounder
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.subproblem import TIME_LIMIT, Point, SolveError
from cvxmsbp.cpt.custom import CustomWeighting
from cvxmsbp.search.multistart import Search
from cvxmsbp.search.proof.outcomes import cuts
from cvxmsbp.search.proof.outcomes.relaxation import RegionProgram
from cvxmsbp.search.proof.outcomes.tree import OutcomeTree
from cvxmsbp.search.proof.tree import CLOSED, NO_BOX, STUCK, TOO_MANY, Progress, Proof, Tolerance
from cvxmsbp.search.proof.weights.polytope import Polytope
from cvxmsbp.search.proof.weights.tree import WeightTree

# The limits of branching on the outcomes, whose tables have an entry for each subset of a term's.
MOST_IN_A_TERM = 16
MOST_OUTCOMES = 32
# Up to this many outcomes get at least the bound from the corner of their box.
_MOST_BOXED = 2000
# The limits of branching on the weights, whose linear programs are dense.
MOST_COORDINATES = 20
_MOST_VARIABLES = 200
_MOST_ROWS = 1000
# A floor is infeasible if its best margin is below -1e-6 times the utility's typical size.
_OUT_OF_REACH = 1e-6


def prove_convex(program: Program, point: Point) -> Proof:
    """Bound a convex program by the multipliers of its solution."""
    return Proof(Bounder(program).bound(point.x, point.duals, np.empty(0)).least, CLOSED)


def prove_search(
    search: Search, limits: Limits, tolerance: Tolerance, progress: Progress = lambda *_: None
) -> Proof:
    """Bound the objective, and improve the search's best run where a better answer shows.

    The bound is infinite if a floor on utility cannot be met.
    """
    race = search.race
    race.allow(limits)
    if race.best is None and (approach := search.approach):
        margin = _OUT_OF_REACH * approach.race.y_step.scale
        proof = prove_search(approach, limits, lambda run: max(run.objective / 2, margin))
        if proof.bound > margin:
            return Proof(np.inf, CLOSED, proof.nodes)
        search.descend_from_approach()
    if race.best is None:
        return Proof(-np.inf, STUCK)
    best, utilities = race.best, race.y_step.utilities
    cutter = cuts.Cutter(race.solver, race.y_step.in_common_units())
    level = None if search.convex_solution is None else cutter.at(search.convex_solution)
    least_cost = -np.inf if level is None else level.constant
    count = best.point.outcomes.size
    bound = least_cost - cuts.highest_utility(utilities.in_objective, np.full(count, np.inf))
    if best.objective - bound <= tolerance(best):
        return Proof(bound, CLOSED)
    largest = max(term.outcomes.size for term, _ in utilities.placed)
    too_many = count > MOST_OUTCOMES or largest > MOST_IN_A_TERM
    polytope = _polytope(cutter, best, too_many)
    if polytope and polytope.enclose(utilities, least_cost, best.objective):
        tree = WeightTree(race, cutter, best, polytope, tolerance)
        return tree.run(tree.root, bound, progress)

    # Why the gap stays open, if the outcomes get a box but no tree.
    reason = TOO_MANY if too_many and not polytope else NO_BOX
    if too_many and (count > _MOST_BOXED or not utilities.terms):
        return Proof(bound, reason)
    try:
        box, axis_cuts = cuts.first_box(cutter, best, least_cost, upper_only=too_many)
    except SolveError:
        return Proof(bound, reason if too_many else TIME_LIMIT)
    most = cuts.highest_utility(utilities.in_objective, box.upper)
    bound = min(least_cost - most, best.objective)
    if too_many or most == np.inf:
        return Proof(bound, reason)
    box = cuts.limit_losses(cutter.y_step, box, least_cost - best.objective)
    program = RegionProgram(cutter.y_step, best.objective, least_cost, axis_cuts)
    regions = OutcomeTree(race, cutter, best, program, tolerance)
    return regions.run(program.root(box), bound, progress)


def _polytope(cutter: cuts.Cutter, best: Run, too_many: bool) -> Polytope | None:
    """Return the convex part in its coordinates, if the proof should branch on the weights.

    Where the outcomes are not `too_many` to branch on, that takes at least two outcomes for each
    coordinate, or interchangeable outcomes, which the other proof would try in every order.
    """
    program, utilities = cutter.solver.program, cutter.y_step.utilities
    ranked = [term.utility for term in utilities.terms]
    if (
        utilities.floors
        or program.width > _MOST_VARIABLES
        or program.flat_rows > _MOST_ROWS
        or any(cone.kind != "second-order" for cone in program.cones)
        # A weighting that is known only by sampling cannot be interpolated with a sure error.
        or any(
            isinstance(u.preferences.weighting, CustomWeighting) and np.ptp(u.probabilities)
            for u in ranked
        )
    ):
        return None
    polytope, outcomes = Polytope(program, cutter.solver.outcomes), best.point.outcomes
    if too_many:
        return polytope if polytope.size - 1 <= MOST_COORDINATES else None
    is_symmetric = len(ranked) == 1 and polytope.break_symmetries(ranked[0].probabilities, outcomes)
    return polytope if is_symmetric or 2 * (polytope.size - 1) <= outcomes.size else None
