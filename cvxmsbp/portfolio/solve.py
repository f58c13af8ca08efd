"""Solve a model for clean holdings."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp._messages import argument
from cvxmsbp._types import Floats
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio.integer import is_polyhedral
from cvxmsbp.portfolio.limits.conflicts import why_infeasible
from cvxmsbp.portfolio.limits.shadow_prices import Price, prices
from cvxmsbp.portfolio.model import Model


class Solved(NamedTuple):
    """A model's holdings at wealth 1, shape (m, n), and how they were found."""

    w: Floats
    status: str
    stats: dict[str, Any]
    cash: Floats
    """The cash held in each period, shape (m,)."""
    prices: tuple[Price, ...] = ()


def solve_model(model: Model, name: str) -> Solved:
    """Return the holdings of ``"msbp"``, ``"fused_lasso"`` or ``"equal_weight"``."""
    if name == "equal_weight":
        return Solved(model.equal_weights, "fixed", {}, np.zeros(model.w.shape[0]))
    solved = run(model, model.problem(behavioural=name == "msbp"), name, {})
    if solved is None:
        raise NoPlanError(why_infeasible(model))
    return solved._replace(prices=prices(model.all_limits))


def run(model: Model, problem: cp.Problem, name: str, overrides: dict[str, Any]) -> Solved | None:
    """Solve one of the model's problems; return None if it is infeasible."""
    options = {"warm_start": False, **model.strategy.solve_options, **overrides}
    if name != "msbp":
        options.pop("schedule", None)
        if model.baseline_solver and not options.get("solver"):
            options["solver"] = model.baseline_solver
    if not options.get("solver") and all(map(is_polyhedral, problem.constraints)):
        options["solver"] = "CHOLESKY"
    problem.solve(method="msbp_admm", **options)
    if problem.status.startswith(cp.INFEASIBLE):
        return None
    if problem.status.startswith(cp.UNBOUNDED):
        raise NoPlanError(
            "The plan is unbounded: on these estimates some position gains without risk. Raise "
            f"tau1, limit the leverage, or use {argument('covariance', 'ledoit-wolf')}."
        )
    stats = {k: v for k, v in problem.solver_stats.extra_stats.items() if not k.startswith("_")}
    cash = np.zeros(model.w.shape[0]) if model.cash is None else np.maximum(model.cash.value, 0.0)
    model.trading.settle()
    return Solved(model.w.value, problem.status, stats, cash)
