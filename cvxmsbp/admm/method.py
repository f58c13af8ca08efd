"""The solve method that CVXPY calls for ``method="msbp_admm"``."""

from __future__ import annotations

import time
from typing import Any

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.choose import choose_step
from cvxmsbp.admm.options import Options
from cvxmsbp.admm.paper import PaperStep, run_paper_schedule
from cvxmsbp.admm.parse.affine import flat
from cvxmsbp.admm.parse.split import Split, split_problem
from cvxmsbp.admm.parse.values import Survey, current_outcomes, largest_entry, survey
from cvxmsbp.admm.report import write_back
from cvxmsbp.admm.run import Iteration, Limits, Result, Run
from cvxmsbp.admm.search import search
from cvxmsbp.admm.steps.base import Point, StepError, WStep


def solve(problem: cp.Problem, solver: str | None = None, **given: Any) -> float:
    """Solve `problem` and return its value. A failure leaves it as it was."""
    began = time.perf_counter()
    options = Options.from_call(solver, given)
    if not problem.variables():
        return problem.solve()
    split = split_problem(problem)
    step = choose_step(split, options)
    deadline = began + (np.inf if options.time_limit is None else options.time_limit)
    limits = Limits(options.max_iter, deadline, options.primal_tol, options.dual_tol)

    ready = time.perf_counter()
    result = _attempt(split, step, options, limits)
    if size := _much_smaller_size(split, step, result):
        step = choose_step(split, options, size)
        result = _attempt(split, step, options, limits)
    write_back(split, step, result, limits, ready - began, time.perf_counter() - ready)
    if options.verbose:
        _print_summary(problem)
    return problem.value


def _attempt(split: Split, step: WStep, options: Options, limits: Limits) -> Result:
    try:
        return _run(split, step, options, limits)
    except StepError as error:
        if error.status == cp.SOLVER_ERROR:
            raise cp.SolverError(
                f"The w-step failed: {error}. Rescale the problem, or choose another solver."
            ) from error
        return Result(error.status)


def _much_smaller_size(split: Split, step: WStep, result: Result) -> float | None:
    """Return the answer's size if a loose bound, such as 1e9, was taken for it."""
    if step.unit <= 1e3 or result.best is None:
        return None
    values = step.restore(result.best.point)[0]
    variables = [v for argument in split.arguments for v in argument.variables()]
    size = largest_entry(variables or split.problem.variables(), values)
    if size > 1e-3 * step.unit:
        return None
    # An answer within rounding of zero says nothing of its size.
    return size if size > max(1, 1e-6 * step.unit) else 1.0


def _run(split: Split, step: WStep, options: Options, limits: Limits) -> Result:
    if not split.terms:
        point = step.exact(None, None)
        history = [Iteration("convex", point.cost, 0.0, 0.0, 0.0)]
        run = Run("baseline", point, np.empty(0), np.empty(0), point.cost, history, "converged")
        return Result("converged", run, [run], point.cost)
    if isinstance(step, PaperStep):
        return run_paper_schedule(split.terms, step, limits)
    stats = getattr(split.problem.solver_stats, "extra_stats", None)
    last = stats.get("_resume") if isinstance(stats, dict) else None
    given = None if options.warm_start is False else _given_outcomes(split, last)
    resume = last if options.warm_start else None

    def describe(point: Point) -> Survey:
        return survey(split, step.restore(point)[0], point.outcomes)

    return search(split.terms, step, limits, options.starts, options.seed, describe, given, resume)


def _given_outcomes(split: Split, last: dict[str, Any] | None) -> Floats | None:
    """Return the outcomes at the variables' values, unless the last solve left those."""
    variables = split.problem.variables()
    entries: list[Any] = [None if v.value is None else flat(v.value, v.shape) for v in variables]
    if last and all(map(np.array_equal, entries, last["values"])):
        return None
    return current_outcomes(split)


def _print_summary(problem: cp.Problem) -> None:
    stats = problem.solver_stats.extra_stats
    lines = [f"msbp_admm, w-step {stats['w_step']}", *stats["fallbacks"]]
    lines.append(f"{'start':<14}{'objective':>16}{'iterations':>12}  stop")
    lines += [
        "{start:<14}{objective:>16.8g}{iterations:>12}  {stop}".format(**start)
        + " (best)" * start["best"]
        for start in stats["starts"]
    ]
    lines.append(f"{'phase':<14}{'objective':>16}{'primal':>12}{'dual':>12}{'penalty':>12}")
    lines += [
        "{:<14}{:>16.8g}{:>12.1e}{:>12.1e}{:>12.3g}".format(*row)
        for row in zip(*stats["history"].values(), strict=True)
    ]
    lines.append(f"{problem.status} ({stats['reason']}), objective {problem.value:.8g}")
    print("\n".join(lines))  # noqa: T201
