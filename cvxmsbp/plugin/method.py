"""The solve method: read the problem, attempt it until an attempt passes its checks, write it back.

After the first attempt, each of `REMEDIES` may ask for another. If none passes, the best feasible
answer gets an inaccurate status. Without one, that is an error. Last, the answer is compared with
the values that the variables held, so that a feasible start is never lost.
"""

from __future__ import annotations

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxmsbp.admm.run import MAX_ITER, Limits
from cvxmsbp.admm.tolerances import MAX_VIOLATION
from cvxmsbp.convex.engines.base import Deadline, Ledger
from cvxmsbp.convex.subproblem import TIME_LIMIT, UNBOUNDED, SolveError
from cvxmsbp.errors import FallbackWarning, ProblemError
from cvxmsbp.plugin.attempt import RELAXATION_UNBOUNDED, START_KEPT, Attempt, attempt
from cvxmsbp.plugin.certify import certify, check_provable
from cvxmsbp.plugin.check import evaluate
from cvxmsbp.plugin.engines import choose_engines
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.formulation import Formulation, formulate
from cvxmsbp.plugin.remedies import compile_with_cvxpy, refutes, rescale, use_clarabel
from cvxmsbp.plugin.scaled import Scaled
from cvxmsbp.plugin.solution import print_summary, warn, write_back
from cvxmsbp.plugin.warm_start import start_values
from cvxmsbp.search.integer.incumbent import MAX_NODES
from cvxmsbp.search.multistart import with_grace

REMEDIES = (rescale, use_clarabel, compile_with_cvxpy)
_LIMITS = (TIME_LIMIT, MAX_NODES, MAX_ITER)
# Reading gets at least this many seconds, whatever the time limit.
_READING_GRACE = 2.0
# In multiples of the objective's tolerance: a start that is better by less than the first differs
# by rounding, and one that is better by more than the second is another point than the answer.
_SAME_OBJECTIVE = 1e-3
_OTHER_POINT = 10.0


def solve_problem(problem: cp.Problem, options: Options) -> float:
    """Solve `problem` and return its value. A failure leaves it as it was."""
    if not problem.variables():
        return problem.solve()
    began = time.perf_counter()
    deadline = Deadline.after(options.time_limit)
    limits = Limits(options.max_iter, deadline, options.primal_tol, options.dual_tol)
    ledger = Ledger()
    try:
        formulation = formulate(problem, deadline=with_grace(deadline, _READING_GRACE))
        if options.certify:
            check_provable(formulation)
        ready = time.perf_counter()
        found = _best_attempt(formulation, options, limits, ledger)
        if options.certify and (found.doubt is None or found.is_feasible):
            found = certify(found, options, limits)
        found = _no_worse_than_start(found, options)
    except SolveError as error:
        raise cp.SolverError(
            "msbp_admm found no feasible point: time_limit was reached while it read the problem. "
            "Raise that limit."
        ) from error
    except MemoryError as error:
        raise ProblemError(
            "The problem does not fit in memory. Use fewer assets, periods or scenarios, or a "
            "factor covariance."
        ) from error
    if found.doubt is not None and not found.is_feasible:
        advice = "Rescale the problem so that its variables are near 1, or choose another solver."
        if found.reason in _LIMITS:
            advice = "Raise that limit."
        raise cp.SolverError(f"msbp_admm found no feasible point: {found.doubt}. {advice}")
    write_back(found, ledger, options, limits, (ready - began, time.perf_counter() - ready))
    if options.verbose:
        print_summary(problem)
    return problem.value


def _best_attempt(
    formulation: Formulation, options: Options, limits: Limits, ledger: Ledger
) -> Attempt:
    engines = choose_engines(formulation, options)
    tried = [attempt(Scaled(formulation), engines, options, limits, ledger)]
    for remedy in REMEDIES:
        last = tried[-1]
        if limits.reached(0) or (retry := remedy(last, engines)) is None:
            continue
        found = attempt(retry.scaled, retry.engines, options, limits, ledger)
        if last.is_settled and not refutes(found, last):
            continue
        why = "a distant point was better" if last.is_settled else last.doubt or last.reason
        ledger.fallbacks[f"{why}, so {retry.change}"] += 1
        if retry.warns and found.doubt is None:
            warn(f"msbp_admm: {why}, so {retry.change}, in the plain, slower way.", FallbackWarning)
        tried = [found] if last.is_settled else [*tried, found]
        engines = retry.engines

    if sound := [found for found in tried if found.doubt is None]:
        return max(reversed(sound), key=lambda found: found.is_settled)
    if feasible := [found for found in tried if found.is_feasible]:
        return min(feasible, key=_rank)
    return tried[0]


def _no_worse_than_start(found: Attempt, options: Options) -> Attempt:
    """Return the attempt, with the variables' own values as its answer if those are better."""
    problem = found.scaled.formulation.problem
    values = start_values(problem, options)
    is_unbounded = found.reason in (UNBOUNDED, RELAXATION_UNBOUNDED)
    if len(values) < len(problem.variables()) or is_unbounded or options.schedule == "paper":
        return found
    start = evaluate(found.scaled, values)
    if not start.violation <= MAX_VIOLATION:
        return found
    if found.answer is not None and found.is_feasible:
        tolerance = found.answer.tolerance
        gain = found.answer.objective - start.objective
        # A start must not win by what it gains from breaking a constraint slightly.
        if gain <= tolerance * (_SAME_OBJECTIVE + _OTHER_POINT * start.violation / MAX_VIOLATION):
            return found
        if gain <= tolerance * _OTHER_POINT:
            return replace(found, answer=start)
    reason = found.reason if found.reason in _LIMITS else START_KEPT
    return replace(found, reason=reason, doubt=None, best=None, answer=start)


def _rank(found: Attempt) -> tuple[float, float]:
    """Prefer the answer that breaks the constraints least, and then the lowest."""
    if found.answer is None:
        return np.inf, np.inf
    return max(found.answer.violation, MAX_VIOLATION), found.answer.objective
