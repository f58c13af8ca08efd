"""Solve a model for clean holdings."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.parse.recognise import NotRecognisedError
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio.conflicts import why_infeasible
from cvxmsbp.portfolio.model import Model

# Positions below this fraction of the initial wealth are the solver's rounding.
_DUST = 1e-6


class Solved(NamedTuple):
    """A model's holdings at wealth 1, shape (m, n), and how they were found."""

    w: Floats
    status: str
    stats: dict[str, Any]


def solve_model(model: Model, name: str) -> Solved:
    """Return the holdings of ``"msbp"``, ``"fused_lasso"`` or ``"equal_weight"``."""
    if name == "equal_weight":
        return Solved(model.equal_weights, "fixed", {})
    problem = model.problem(behavioural=name == "msbp")
    options = {"warm_start": False, **model.strategy.solve_options}
    if name != "msbp":
        options.pop("schedule", None)
        if model.baseline_solver and not options.get("solver"):
            # Any solver_options were written for the default solver.
            options.pop("solver_options", None)
            options["solver"] = model.baseline_solver
    solved = _solve(problem, model.w, options)
    if problem.status.startswith(cp.INFEASIBLE):
        raise NoPlanError(why_infeasible(model))
    if problem.status.startswith(cp.UNBOUNDED):
        raise NoPlanError(
            "The plan is unbounded: on these estimates some position gains without risk. Raise "
            'tau1, limit the leverage, or use covariance="ledoit-wolf".'
        )
    small = np.abs(solved.w) < _DUST
    if solved.status == cp.OPTIMAL and solved.w[small].any():
        # Solving again without the dust keeps the constraints, which rounding it away would not.
        pinned = cp.Problem(problem.objective, [*problem.constraints, model.w[small] == 0])
        clean = _solve(pinned, model.w, options | {"warm_start": None, "starts": 1})
        if clean.status == cp.OPTIMAL and pinned.value <= problem.value + _DUST:
            return solved._replace(w=np.where(small, 0.0, clean.w))
    return solved


def _solve(problem: cp.Problem, w: cp.Variable, options: dict[str, Any]) -> Solved:
    try:
        problem.solve(method="msbp_admm", **_preferring_cholesky(options))
    except NotRecognisedError:
        problem.solve(method="msbp_admm", **options)
    stats = {k: v for k, v in problem.solver_stats.extra_stats.items() if not k.startswith("_")}
    return Solved(w.value, problem.status, stats)


def _preferring_cholesky(options: dict[str, Any]) -> dict[str, Any]:
    chosen = options.get("solver") or options.get("solver_options")
    return options if chosen else options | {"solver": "CHOLESKY"}
