"""One attempt at a problem, in one scaling with one order of engines: search, then judge."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

from cvxmsbp.admm.paper import run_paper_schedule
from cvxmsbp.admm.run import CONVERGED, RAN_AWAY, STALLED, Limits, Run
from cvxmsbp.convex import certificates
from cvxmsbp.convex.engines.base import Deadline, EngineOrder, Ledger
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import FAILED, INFEASIBLE, TIME_LIMIT, UNBOUNDED, SolveError
from cvxmsbp.errors import ProblemError
from cvxmsbp.plugin.check import FEASIBLE_AT_ALL, Answer, judge, shows_unbounded
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.scaled import Scaled, survey
from cvxmsbp.plugin.warm_start import plan_search
from cvxmsbp.search.multistart import Search, convex_run, with_grace
from cvxmsbp.search.proof.tree import Proof

FLOOR_NOT_REACHED = "floor_not_reached"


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
    proof: Proof | None = None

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
    if race.best is None:
        if search.closest is None:
            return Attempt(scaled, FAILED, "no start reached a feasible point")
        return Attempt(scaled, FLOOR_NOT_REACHED, runs=race.runs, search=search)
    reason = TIME_LIMIT if limits.reached(0) else race.best.stop
    return conclude(Attempt(scaled, reason, None, race.best, None, race.runs, search), limits)


def conclude(found: Attempt, limits: Limits) -> Attempt:
    """Check the best run of an attempt, in place."""
    best = found.best
    if best is None:
        return found
    if best.stop in (RAN_AWAY, FAILED, STALLED):
        if shows_unbounded(found.scaled, best.point.x, with_grace(limits.deadline)):
            return Attempt(found.scaled, UNBOUNDED)
        if best.stop == FAILED:
            found.doubt = "an exact solve failed"
    found.answer = judge(found.scaled, best)
    found.doubt = found.answer.doubt or found.doubt
    return found


def _without_answer(scaled: Scaled, error: SolveError, deadline: Deadline) -> Attempt:
    """Look for evidence that there is no answer, whatever the engine claimed."""
    if error.claim == TIME_LIMIT:
        return Attempt(scaled, TIME_LIMIT, "time_limit was reached before any feasible point")
    try:
        if certificates.proves_infeasible(scaled.program, deadline):
            return Attempt(scaled, INFEASIBLE)
    except SolveError:
        pass
    if shows_unbounded(scaled, None, deadline):
        return Attempt(scaled, UNBOUNDED)
    unproven = "" if error.claim == FAILED else ", and there is no evidence for that"
    return Attempt(scaled, FAILED, f"{error}{unproven}")
