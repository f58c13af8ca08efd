"""One attempt at a problem, in one scaling with one order of engines: search, then judge."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from cvxmsbp._types import Floats
from cvxmsbp.admm.paper import run_paper_schedule
from cvxmsbp.admm.run import CONVERGED, MAX_ITER, RAN_AWAY, STALLED, Limits, Run
from cvxmsbp.convex import certificates
from cvxmsbp.convex.engines.base import Deadline, EngineOrder, Ledger
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import FAILED, INFEASIBLE, TIME_LIMIT, UNBOUNDED, SolveError
from cvxmsbp.convex.tolerances import FEASIBLE_AT_ALL
from cvxmsbp.errors import ProblemError
from cvxmsbp.plugin.check import Answer, judge
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.rays import falls_for_ever, ray_of_gains, shows_unbounded
from cvxmsbp.plugin.scaled import Scaled, survey
from cvxmsbp.plugin.warm_start import integer_guess, plan_search
from cvxmsbp.search.integer.incumbent import MAX_NODES
from cvxmsbp.search.integer.relaxation import Relaxations
from cvxmsbp.search.integer.tree import IntegerSearch
from cvxmsbp.search.multistart import Search, convex_run, with_grace
from cvxmsbp.search.proof.tree import Proof

FLOOR_NOT_REACHED = "floor_not_reached"
NO_WHOLE_POINT = "no_integer_point"
RELAXATION_UNBOUNDED = "infeasible_or_unbounded"
GAINS_OUTGROW = "gains_outgrow_losses"
START_KEPT = "start_kept"


@dataclass
class Attempt:
    """How an attempt ended. `reason` is a run's stop, or why there is no answer."""

    scaled: Scaled
    reason: str
    doubt: str | None = None
    """Why the reason cannot be trusted, so that another attempt is due."""
    best: Run | None = None
    answer: Answer | None = None
    runs: list[Run] = field(default_factory=list)
    search: Search | None = None
    integer_search: IntegerSearch | None = None
    proof: Proof | None = None

    @property
    def is_settled(self) -> bool:
        """Whether nothing suggests that another attempt would end otherwise."""
        return self.doubt is None and self.reason not in (STALLED, RAN_AWAY)

    @property
    def is_feasible(self) -> bool:
        """Whether there is a point to give the user."""
        return self.answer is not None and self.answer.violation <= FEASIBLE_AT_ALL


def attempt(
    scaled: Scaled, engines: EngineOrder, options: Options, limits: Limits, ledger: Ledger
) -> Attempt:
    """Solve, and check whatever is claimed."""
    grace = with_grace(limits.deadline)
    solver = ConvexSolver(scaled.program, scaled.outcomes, engines, ledger, grace)
    if scaled.formulation.integers.size:
        return _attempt_integers(scaled, solver, options, limits)
    try:
        if not scaled.utilities.parts:
            run = convex_run(solver.baseline())
            return conclude(Attempt(scaled, CONVERGED, best=run, runs=[run]), limits)
        plan = plan_search(scaled, options)
        search = Search(solver, scaled.utilities, limits, partial(survey, scaled), plan)
        race = search.race
        if options.schedule != "paper":
            search.run()
        elif scaled.utilities.floors:
            raise ProblemError('schedule="paper" takes no floor on utility. Leave schedule unset.')
        else:
            race.record(run_paper_schedule(solver, race.y_step, scaled.scaling, limits))
    except SolveError as error:
        return _without_answer(scaled, error, with_grace(limits.deadline))
    found = of_search(scaled, search)
    if found.best is not None and limits.reached(0):
        found.reason = TIME_LIMIT
    return conclude(found, limits)


def of_search(scaled: Scaled, search: Search) -> Attempt:
    """Return where a search stands, unchecked."""
    race = search.race
    if race.best is not None:
        return Attempt(scaled, race.best.stop, best=race.best, runs=[*race.runs], search=search)
    approach = search.approach.race.best if search.approach else None
    stop = race.limits.reached(0) or (approach.stop if approach else None)
    if stop in (TIME_LIMIT, MAX_ITER):
        return Attempt(scaled, stop, f"{stop} was reached before any point that meets the floors")
    if search.closest is None or stop == FAILED:
        return Attempt(scaled, FAILED, "no start reached a feasible point")
    return Attempt(scaled, FLOOR_NOT_REACHED, runs=race.runs, search=search)


def of_integer_search(scaled: Scaled, tree: IntegerSearch) -> Attempt:
    """Return where a tree stands, unchecked. Its answer solves the problem with fixed integers."""
    leaf = tree.incumbent.leaf
    if tree.incumbent.run is None or leaf is None:
        if tree.stop is not None:
            doubt = f"{tree.stop} was reached before any point with whole values"
            return Attempt(scaled, tree.stop, doubt, integer_search=tree)
        reason = INFEASIBLE if tree.is_infeasible() else NO_WHOLE_POINT
        return Attempt(scaled, reason, integer_search=tree)
    program, best = leaf.with_fixing_rows(tree.incumbent.run)
    search = leaf.search
    runs = [best if run is leaf.own_best else run for run in search.race.runs] if search else [best]
    # `max_nodes` says that only the choice of whole values is unfinished.
    is_unsettled = tree.stop == MAX_NODES and best.stop != CONVERGED
    reason = best.stop if is_unsettled else tree.stop or best.stop
    return Attempt(scaled.restricted_to(program), reason, None, best, None, runs, search, tree)


def conclude(found: Attempt, limits: Limits) -> Attempt:
    """Check the best run of an attempt, in place."""
    best = found.best
    if best is None:
        return found
    scaled = found.scaled
    deadline = with_grace(limits.deadline)
    # Under floors the outcomes run away so slowly that the iterations are used up first.
    is_suspect = best.stop == MAX_ITER and bool(scaled.utilities.floors)
    if is_suspect or best.stop in (RAN_AWAY, FAILED, STALLED):
        if shows_unbounded(scaled, best.point.x, deadline):
            return Attempt(scaled, UNBOUNDED)
        if best.stop == FAILED:
            found.doubt = "an exact solve failed"
    found.answer = judge(scaled, best, limits.dual_tol)
    found.doubt = found.answer.doubt or found.doubt
    if found.doubt is None and (ray := ray_of_gains(scaled, best, deadline)) is not None:
        if falls_for_ever(scaled, best.point.x, ray):
            return Attempt(scaled, UNBOUNDED)
        found.reason = GAINS_OUTGROW
    return found


def _attempt_integers(
    scaled: Scaled, solver: ConvexSolver, options: Options, limits: Limits
) -> Attempt:
    if options.schedule == "paper":
        raise ProblemError('schedule="paper" takes no integer variables. Leave schedule unset.')
    columns, linearise = scaled.formulation.integers, partial(survey, scaled)
    problem = Relaxations(solver, scaled.utilities, linearise, columns, scaled.scaling)
    tree = IntegerSearch(problem, limits, plan_search(scaled, options))
    try:
        tree.run(options.max_nodes, integer_guess(scaled, options))
        found = of_integer_search(scaled, tree)
    except SolveError as error:
        far = tree.root.point.x if tree.root else None
        found = _without_answer(scaled, error, with_grace(limits.deadline), far)
        # A ray of the relaxation does not show that any point has whole values.
        return Attempt(scaled, RELAXATION_UNBOUNDED) if found.reason == UNBOUNDED else found
    return conclude(found, limits)


def _without_answer(
    scaled: Scaled, error: SolveError, deadline: Deadline, far: Floats | None = None
) -> Attempt:
    """Look for evidence that there is no answer, whatever the engine claimed."""
    if error.claim == TIME_LIMIT:
        return Attempt(scaled, TIME_LIMIT, "time_limit was reached before any feasible point")
    with suppress(SolveError):
        if certificates.proves_infeasible(scaled.program, deadline):
            return Attempt(scaled, INFEASIBLE)
    if shows_unbounded(scaled, far, deadline):
        return Attempt(scaled, UNBOUNDED)
    unproven = "" if error.claim == FAILED else ", and there is no evidence for that"
    return Attempt(scaled, FAILED, f"{error}{unproven}")
