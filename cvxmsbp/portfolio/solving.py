"""Solve a model for clean holdings."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp

from cvxmsbp._types import Floats
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio.conflicts import why_infeasible
from cvxmsbp.portfolio.model import Model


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
    chosen = options.get("solver") or options.get("solver_options")
    if not chosen and all(map(is_polyhedral, problem.constraints)):
        options["solver"] = "CHOLESKY"
    problem.solve(method="msbp_admm", **options)
    if problem.status.startswith(cp.INFEASIBLE):
        raise NoPlanError(why_infeasible(model))
    if problem.status.startswith(cp.UNBOUNDED):
        raise NoPlanError(
            "The plan is unbounded: on these estimates some position gains without risk. Raise "
            'tau1, limit the leverage, or use covariance="ledoit-wolf".'
        )
    stats = {k: v for k, v in problem.solver_stats.extra_stats.items() if not k.startswith("_")}
    return Solved(model.w.value, problem.status, stats)


def is_polyhedral(constraint: cp.Constraint) -> bool:
    """Return whether a constraint needs no cone, and so suits the fastest w-step."""
    linear = cp.constraints.Equality | cp.constraints.Inequality | cp.Zero | cp.NonNeg
    return isinstance(constraint, linear) and all(side.is_pwl() for side in constraint.args)
