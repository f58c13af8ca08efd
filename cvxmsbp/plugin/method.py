"""The solve method: read the problem, attempt it until an attempt passes its checks, write it back.

After an attempt that is in doubt, each of `REMEDIES` in turn returns another way to pose the
problem, or None where that would change nothing. If no attempt passes, the best feasible answer
gets an inaccurate status. Without one, that is an error. Last, the answer is compared with the
values that the variables held, so that a feasible start is never lost.
"""

import time
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import MAX_ITER, Limits
from cvxmsbp.convex import certificates
from cvxmsbp.convex.engines.base import Deadline, EngineOrder, Ledger
from cvxmsbp.convex.program import row_maxima
from cvxmsbp.convex.subproblem import TIME_LIMIT, UNBOUNDED, Point, SolveError
from cvxmsbp.convex.tolerances import MAX_VIOLATION
from cvxmsbp.errors import FallbackWarning, ProblemError
from cvxmsbp.plugin.attempt import RELAXATION_UNBOUNDED, START_KEPT, Attempt, attempt
from cvxmsbp.plugin.certify import certify, check_provable
from cvxmsbp.plugin.check import evaluate
from cvxmsbp.plugin.engines import choose_engines, with_clarabel
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.formulation import Formulation, formulate
from cvxmsbp.plugin.scaled import Scaled
from cvxmsbp.plugin.solution import print_summary, warn, write_back
from cvxmsbp.plugin.warm_start import start_values
from cvxmsbp.search.integer.incumbent import MAX_NODES
from cvxmsbp.search.multistart import with_grace

# Scaling anew is worth an attempt if it moves some unit by this factor.
_WORTH_RESCALING = 8.0
# Entries below this share of their unit may be an engine's rounding, which says nothing of size.
_DUST = 1e-9
# A bound is distant from this many of its variable's units on.
_DISTANT = 1e3
# A gain counts from this share of the objective's unit on.
_WORTHWHILE = 1e-6


class Retry(NamedTuple):
    """Another way to pose the problem."""

    scaled: Scaled
    engines: EngineOrder
    change: str
    """What differs, for the stats' `fallbacks`."""
    warns: bool = False
    """Whether its success shows a fault of the package, which the user should hear of."""


def rescale(found: Attempt, engines: EngineOrder) -> Retry | None:
    """Scale each variable by the size that the attempt shows it to have.

    That is its size in an answer that did not settle. In one that did, it is the distance to a
    bound toward which the objective still falls: a reduced cost of 1e-9 passes every test of
    stationarity, yet gains 1 on the way to a bound of 1e9.
    """
    if found.best is None:
        return None
    scaled = found.scaled
    measure = _distances_to_bounds if found.is_settled else _sizes_of_variables
    sizes = measure(scaled, found.best.point)
    if not sizes.any():
        return None
    rescaled = Scaled(scaled.formulation, sizes)
    factors = rescaled.scaling.units / scaled.scaling.units
    if max(factors.max(), 1 / factors.min()) < _WORTH_RESCALING:
        return None
    return Retry(rescaled, engines, "the problem was scaled by the sizes in that answer")


def use_clarabel(found: Attempt, engines: EngineOrder) -> Retry | None:
    """Give every exact solve to Clarabel, which is slower and more robust."""
    if found.doubt is None or found.reason == MAX_NODES or engines == with_clarabel(engines):
        return None
    scaled = found.scaled.relaxed
    return Retry(scaled, with_clarabel(engines), "CLARABEL took every exact solve")


def compile_with_cvxpy(found: Attempt, engines: EngineOrder) -> Retry | None:
    """Let CVXPY compile every expression, where our program and the user's expressions disagree."""
    if found.answer is None or not found.answer.misread:
        return None
    plain = formulate(found.scaled.formulation.problem, plain=True)
    engines = with_clarabel(choose_engines(plain, Options()))
    return Retry(Scaled(plain), engines, "CVXPY compiled every expression", warns=True)


def refutes(second: Attempt, first: Attempt) -> bool:
    """Return whether `second` is clearly better, and feasible at the scale of `first`."""
    if second.best is None or second.answer is None or first.answer is None:
        return False
    program = first.scaled.relaxed.program
    scaling = first.scaled.scaling
    x = second.best.point.x * second.scaled.scaling.units / scaling.units
    gain = (first.answer.objective - second.answer.objective) / scaling.cost_unit
    noise = _WORTHWHILE + certificates.rounding_error(program, x)
    return gain > noise and program.violation(x) <= MAX_VIOLATION


def _sizes_of_variables(scaled: Scaled, point: Point) -> Floats:
    """Return each user variable's largest entry, and the other columns that outgrew their unit."""
    x = np.abs(point.x)
    sizes = np.maximum(x, _DUST) * scaled.scaling.units
    observed = np.where(x > 1, sizes, 0.0)
    for form in scaled.formulation.variables.values():
        observed[form.columns] = sizes[form.columns].max(initial=0)
    return observed


def _distances_to_bounds(scaled: Scaled, point: Point) -> Floats:
    """Return the distance to each distant bound that a reduced cost makes worth reaching."""
    program = scaled.program
    terms = row_maxima(program.rows, np.abs(program.rows.data))
    # Cones always leave small reduced costs, and `refutes` does not measure their violation.
    if program.cones or not (np.abs(program.offset) > _DISTANT * terms).any():
        return np.zeros(program.width)
    slopes, ways = certificates.descents(program, scaled.outcomes, point)
    worthwhile = (ways > _DISTANT) & (slopes * ways > _WORTHWHILE)
    return np.where(worthwhile, ways * scaled.scaling.units, 0.0)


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
