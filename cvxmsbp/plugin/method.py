"""The solve method: attempt the problem until an attempt passes its checks, and write it back.

After a failed check come, each only where it would change something:

1. the problem scaled by the sizes in the doubted answer,
2. Clarabel for every exact solve,
3. the *plain* reading, in which CVXPY compiles every expression.

If all fail, the best feasible answer gets an inaccurate status. Without one, that is an error.
An answer that passes at once may still get the second look of `far_end`.
"""

from __future__ import annotations

import time

import cvxpy as cp
import numpy as np

from cvxmsbp.admm.run import RAN_AWAY, STALLED, Limits
from cvxmsbp.convex.engines.base import Deadline, Ledger
from cvxmsbp.errors import FallbackWarning, ProblemError
from cvxmsbp.plugin.attempt import Attempt, attempt
from cvxmsbp.plugin.certify import certify, check_provable
from cvxmsbp.plugin.check import MAX_VIOLATION
from cvxmsbp.plugin.engines import choose_engines, load_kernels, with_clarabel
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.formulation import Formulation, formulate
from cvxmsbp.plugin.remedies import far_sizes, refutes
from cvxmsbp.plugin.scaled import Scaled
from cvxmsbp.plugin.solution import Times, print_summary, warn, write_back

# Scaling anew is worth an attempt if it moves some unit by this factor.
_WORTH_RESCALING = 8.0
# Entries below this share of their unit may be an engine's dust, which says nothing of size.
_DUST = 1e-9
_UNSETTLED = (STALLED, RAN_AWAY)


def solve_problem(problem: cp.Problem, options: Options) -> float:
    """Solve `problem` and return its value. A failure leaves it as it was."""
    if not problem.variables():
        return problem.solve()
    if options.time_limit is not None:
        load_kernels()
    began = time.perf_counter()
    deadline = Deadline(began + (np.inf if options.time_limit is None else options.time_limit))
    limits = Limits(options.max_iter, deadline, options.primal_tol, options.dual_tol)
    ledger = Ledger()
    try:
        formulation = formulate(problem)
        if options.certify:
            check_provable(formulation)
        ready = time.perf_counter()
        found = _attempts(formulation, options, limits, ledger)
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


def _attempts(
    formulation: Formulation, options: Options, limits: Limits, ledger: Ledger
) -> Attempt:
    engines = choose_engines(formulation, options)
    tried = [attempt(Scaled(formulation), engines, options, limits, ledger)]

    def retry(scaled: Scaled, remedy: str) -> None:
        ledger.fallbacks[f"{tried[-1].doubt or tried[-1].reason}, so {remedy}"] += 1
        tried.append(attempt(scaled, engines, options, limits, ledger))

    def in_doubt() -> bool:
        return tried[-1].doubt is not None and not limits.reached(0)

    if in_doubt() or tried[-1].reason in _UNSETTLED:
        if rescaled := _rescaled(tried[-1]):
            retry(rescaled, "the problem was scaled by the sizes in that answer")
    elif not limits.reached(0) and (sizes := far_sizes(tried[-1])) is not None:
        second = attempt(Scaled(formulation, sizes), engines, options, limits, ledger)
        if refutes(second, tried[-1]):
            ledger.fallbacks["a slight slope led far off, so the problem was scaled to that"] += 1
            tried[-1] = second
    if in_doubt() and engines != with_clarabel(engines):
        engines = with_clarabel(engines)
        retry(tried[-1].scaled, "CLARABEL took every exact solve")
    if in_doubt() and tried[-1].answer is not None and tried[-1].answer.misread:
        plain = formulate(formulation.problem, plain=True)
        engines = with_clarabel(choose_engines(plain, Options()))
        retry(Scaled(plain), "CVXPY compiled every expression")
        if tried[-1].doubt is None:
            message = f"msbp_admm: {ledger.sentences()[-1]}, in the plain, slower way."
            warn(message, FallbackWarning)

    sound = [found for found in tried if found.doubt is None]
    feasible = [found for found in tried if found.is_feasible]
    if sound:
        return min(reversed(sound), key=lambda found: found.reason in _UNSETTLED)
    if feasible:
        return min(feasible, key=_rank)
    raise cp.SolverError(
        f"msbp_admm found no feasible point: {tried[0].doubt}. Rescale the problem so that its "
        "variables are near 1, or choose another solver."
    )


def _rescaled(found: Attempt) -> Scaled | None:
    """Scale each variable by its largest entry in an answer, if that changes enough."""
    if found.best is None:
        return None
    formulation = found.scaled.formulation
    units = found.scaled.scaling.units
    x = np.abs(found.best.point.x)
    sizes = np.maximum(x, _DUST) * units
    observed = np.where(x > 1, sizes, 0.0)
    for form in formulation.variables.values():
        observed[form.columns] = sizes[form.columns].max(initial=0)
    rescaled = Scaled(formulation, observed)
    moved = np.abs(np.log(rescaled.scaling.units / units)).max()
    return rescaled if moved >= np.log(_WORTH_RESCALING) else None


def _rank(found: Attempt) -> tuple[float, float]:
    """Prefer the answer that breaks the constraints least, and then the lowest."""
    if found.answer is None:
        return np.inf, np.inf
    return max(found.answer.violation, MAX_VIOLATION), found.answer.objective
