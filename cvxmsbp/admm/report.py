"""Write a result back into the user's problem, with a status that claims no more than it has."""

from __future__ import annotations

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxmsbp.admm.parse.affine import flat
from cvxmsbp.admm.parse.split import Split
from cvxmsbp.admm.parse.values import violation
from cvxmsbp.admm.run import Iteration, Limits, Result
from cvxmsbp.admm.steps.base import WStep
from cvxmsbp.errors import ConvergenceWarning

_MAX_VIOLATION = 1e-6
# A run that ends within this factor of the tolerances is inaccurate rather than unfinished.
_NEARLY = 100

_EXPLANATIONS = {
    "max_iter": "max_iter was reached. Raise it.",
    "time_limit": "time_limit was reached. Raise it, or lower starts.",
    "stalled": "the residuals stopped falling. Rescale the problem, or try another solver.",
    "solver_failed": "the inner solver failed. Rescale the problem, or try another solver.",
    "inaccurate": "the inner solver's answer is inaccurate. Tighten it, or try another solver.",
    "paper_rule": "the paper's rule stopped it, and that rule does not test stationarity. "
    'Use schedule="adaptive" for a stationary point.',
}


def write_back(
    split: Split, step: WStep, result: Result, limits: Limits, setup_time: float, solve_time: float
) -> None:
    """Set the values, duals, status and stats of the user's problem, and warn where it is due."""
    problem, best, sign = split.problem, result.best, split.sign
    history = [h._replace(objective=sign * h.objective) for h in (best.history if best else [])]
    last = Iteration("", np.nan, np.nan, np.nan, np.nan)
    if history and best and best.reported is not None:
        last = history[best.reported]
    baseline = result.baseline_objective
    stats = {
        "reason": result.reason,
        "w_step": step.name,
        "primal_residual": float(last.primal_residual),
        "dual_residual": float(last.dual_residual),
        "history": {name: [getattr(h, name) for h in history] for name in Iteration._fields},
        "starts": [
            {
                "start": run.name,
                "objective": sign * run.objective,
                "feasible": run.point.exact,
                "iterations": len(run.history),
                "stop": run.stop,
                "best": run is best,
            }
            for run in result.runs
        ],
        "baseline_objective": None if baseline is None else sign * baseline,
        "fallbacks": list(step.fallbacks),
        "_resume": result.resume,
    }
    attributes = {
        cp.settings.SETUP_TIME: setup_time,
        cp.settings.SOLVE_TIME: solve_time,
        cp.settings.NUM_ITERS: len(history),
        cp.settings.EXTRA_STATS: stats,
    }
    if best is None:
        value = sign * (np.inf if result.reason.startswith(cp.INFEASIBLE) else -np.inf)
        _unpack(problem, Solution(result.reason, value, {}, {}, attributes))
        return

    values, duals = step.restore(best.point)
    if result.resume:
        result.resume["values"] = [flat(values[v.id], v.shape).copy() for v in problem.variables()]
    stats["violation"] = broken = violation(problem, values)
    if not broken <= _NEARLY * _MAX_VIOLATION:
        raise cp.SolverError(
            f"The w-step found no feasible point: its best breaks a constraint by {broken:.1e}, "
            "relatively. Rescale the problem so that its variables are near 1."
        )
    reason = result.reason
    if reason == "converged" and not (best.point.accurate and broken <= _MAX_VIOLATION):
        stats["reason"] = reason = "inaccurate"
    solution = Solution(cp.OPTIMAL, sign * best.objective, values, duals, attributes)
    _unpack(problem, solution)
    if reason == "converged":
        return
    nearly = reason == "inaccurate" or (
        reason in ("stalled", "solver_failed") and limits.met(last, _NEARLY)
    )
    # Set in a second step, since CVXPY would add a vaguer warning of its own to the first.
    solution.status = cp.OPTIMAL_INACCURATE if nearly else cp.USER_LIMIT
    problem.unpack(solution)
    warnings.warn(
        f"msbp_admm ended with status {solution.status}: {_EXPLANATIONS[reason]} The point "
        f"returned has primal residual {last.primal_residual:.1e}, dual residual "
        f"{last.dual_residual:.1e} and constraint violation {broken:.1e}.",
        ConvergenceWarning,
        stacklevel=4,
    )


def _unpack(problem: cp.Problem, solution: Solution) -> None:
    """Use CVXPY's one public way to fill `solver_stats`, which wants a solving chain."""
    chain = SimpleNamespace(
        invert=lambda solution, _: solution, solver=SimpleNamespace(name=lambda: "MSBP_ADMM")
    )
    problem.unpack_results(solution, chain, None)
