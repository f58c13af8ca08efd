"""The solve method: read the problem, attempt it until an attempt passes its checks, write it back.

After the first attempt, each of `REMEDIES` may ask for another. If none passes, the best feasible
answer gets an inaccurate status. Without one, that is an error.
"""

from __future__ import annotations

import time

import cvxpy as cp
import numpy as np

from cvxmsbp.admm.run import Limits
from cvxmsbp.convex.engines.base import Deadline, Ledger
from cvxmsbp.convex.subproblem import TIME_LIMIT
from cvxmsbp.errors import FallbackWarning, ProblemError
from cvxmsbp.plugin.attempt import Attempt, attempt
from cvxmsbp.plugin.certify import certify, check_provable
from cvxmsbp.plugin.check import MAX_VIOLATION
from cvxmsbp.plugin.engines import choose_engines
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.formulation import Formulation, formulate
from cvxmsbp.plugin.remedies import compile_with_cvxpy, refutes, rescale, use_clarabel
from cvxmsbp.plugin.scaled import Scaled
from cvxmsbp.plugin.solution import Times, print_summary, warn, write_back
from cvxmsbp.search.integer.incumbent import MAX_NODES

REMEDIES = (rescale, use_clarabel, compile_with_cvxpy)


def solve_problem(problem: cp.Problem, options: Options) -> float:
    """Solve `problem` and return its value. A failure leaves it as it was."""
    if not problem.variables():
        return problem.solve()
    began = time.perf_counter()
    deadline = Deadline.after(options.time_limit)
    limits = Limits(options.max_iter, deadline, options.primal_tol, options.dual_tol)
    ledger = Ledger()
    try:
        formulation = formulate(problem)
        if options.certify:
            check_provable(formulation)
        ready = time.perf_counter()
        found = _best_attempt(formulation, options, limits, ledger)
        if options.certify:
            found = certify(found, options, limits)
    except MemoryError as error:
        raise ProblemError(
            "The problem does not fit in memory. Use fewer assets, periods or scenarios, or a "
            "factor covariance."
        ) from error
    write_back(found, ledger, options, limits, Times(ready - began, time.perf_counter() - ready))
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
    advice = "Rescale the problem so that its variables are near 1, or choose another solver."
    if tried[0].reason in (TIME_LIMIT, MAX_NODES):
        advice = "Raise that limit."
    raise cp.SolverError(f"msbp_admm found no feasible point: {tried[0].doubt}. {advice}")


def _rank(found: Attempt) -> tuple[float, float]:
    """Prefer the answer that breaks the constraints least, and then the lowest."""
    if found.answer is None:
        return np.inf, np.inf
    return max(found.answer.violation, MAX_VIOLATION), found.answer.objective
