"""Solve a model for clean holdings, in money.

The paper's model (6.2) reinvests ESG-valued gains, but a score buys nothing. A plan keeps that
model's proportions and scales them to the money at hand. Limits on proportions survive this, and
limits on amounts may not. Where they would not, the model is solved on the financial budget.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp._messages import argument, muted
from cvxmsbp._notes import Notes, series
from cvxmsbp._types import Floats
from cvxmsbp.errors import ConvergenceWarning, InputError, NoPlanError
from cvxmsbp.portfolio.limits.kinds import EXTRA_SLACK, DefaultCap
from cvxmsbp.portfolio.limits.shadow_prices import Price, prices
from cvxmsbp.portfolio.models.conflicts import has_conflict, why_infeasible, wider_default_caps
from cvxmsbp.portfolio.models.integer import is_polyhedral
from cvxmsbp.portfolio.models.problems import Model
from cvxmsbp.search.integer.incumbent import MAX_NODES

# The effort on the choice of names. It is counted in nodes, and not in seconds, so that a plan does
# not depend on the machine. In a tiny market more nodes often finish the tree, and
# convex ones are cheap.
_NODES = 80
_NODES_IN_A_TINY_MARKET = {"msbp": 150, "fused_lasso": 600}
_TINY_MARKET = 20
# Within this of the objective without them, at wealth 1, the limits on names have cost nothing.
_SAME_OBJECTIVE = 1e-8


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
    problem = model.problem(behavioural=name == "msbp")
    options = _options(model, problem, name)
    is_capped = bool(model.name_limits) and not options.get("certify")
    try:
        # The choice of names usually ends at its limit on nodes, which the plan itself reports.
        with muted(ConvergenceWarning) if is_capped else nullcontext():
            problem.solve(method="msbp_admm", **options)
    except cp.SolverError as error:
        if not model.name_limits or isinstance(error, InputError):
            raise
        raise NoPlanError(_why_no_names(model, is_proven=False)) from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        if model.name_limits and not has_conflict(model):
            # With shorts, the boolean variables also bound each position.
            is_proven = problem.status == cp.INFEASIBLE and model.strategy.constraints.long_only
            raise NoPlanError(_why_no_names(model, is_proven))
        raise NoPlanError(why_infeasible(model))
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise NoPlanError(
            "The plan is unbounded: on these estimates some position gains without risk. Raise "
            f"tau1, limit the leverage, or use {argument('covariance', 'ledoit-wolf')}."
        )
    stats = {k: v for k, v in problem.solver_stats.extra_stats.items() if not k.startswith("_")}
    cash = np.zeros(model.w.shape[0]) if model.cash is None else np.maximum(model.cash.value, 0.0)
    model.trading.settle()
    solved = Solved(model.w.value, problem.status, stats, cash, prices(model.all_limits))
    return (
        _with_choice_of_names(solved, model, problem.value, name) if model.name_limits else solved
    )


def _options(model: Model, problem: cp.Problem, name: str) -> dict[str, Any]:
    options = {"warm_start": False, **model.strategy.solve_options}
    if name != "msbp":
        options.pop("schedule", None)
        options["solver"] = options.get("solver") or model.baseline_solver
    if not options.get("solver") and all(map(is_polyhedral, problem.constraints)):
        options["solver"] = "CHOLESKY"
    if model.name_limits and not options.get("certify"):
        is_tiny = model.w.shape[1] <= _TINY_MARKET
        options.setdefault("max_nodes", _NODES_IN_A_TINY_MARKET[name] if is_tiny else _NODES)
    return options


def _with_choice_of_names(solved: Solved, model: Model, objective: float, name: str) -> Solved:
    """Price `max_holdings` and `min_position`, and say whether a heuristic chose the names."""
    stats = solved.stats
    relaxed = stats["relaxed_objective"]
    binds = objective - relaxed > _SAME_OBJECTIVE
    if binds and not (stats["certified"] or (name != "msbp" and stats["tree_finished"])):
        stats["selection"] = {
            "solves": stats["nodes"],
            "objective": objective,
            "relaxed_objective": relaxed,
        }
    count = int(solved.w.any(axis=0).sum())
    is_full = count == model.strategy.constraints.max_holdings
    rows = []
    for row in prices(model.name_limits[1:]):
        if row.argument == "max_holdings":
            saved = max(objective - stats["one_more_switch"], 0.0) * (binds and is_full)
            row = row._replace(binds=binds and is_full, step=1, cost=saved)
        elif binds and not (row.binds or is_full):
            # It keeps a small position at zero, where there is no dual.
            row = row._replace(binds=True, cost=np.nan)
        rows.append(row)
    # The status is that of the solve on the chosen names.
    status = cp.OPTIMAL if stats["reason"] == MAX_NODES else solved.status
    return solved._replace(status=status, prices=(*solved.prices, *rows))


def _why_no_names(model: Model, is_proven: bool) -> str:
    own = series(limit.wording for limit in model.name_limits[1:])
    others = (
        series(limit.wording for limit in model.all_limits) if model.all_limits else "the budget"
    )
    opening = "No plan meets" if is_proven else "There may be a plan, but none was found that meets"
    return f"{opening} {own} together with {others}. Loosen one of these."


HEURISTIC = "A heuristic chose which assets to hold, so a better set may exist."


def solve_models(
    model: Model, names: Sequence[str], notes: Notes
) -> tuple[Model, dict[str, Solved]]:
    """Solve the named models on one budget, under which the extra constraints hold in money."""
    try:
        model, solved = _solve_on_one_budget(model, names, notes)
    except NoPlanError:
        if np.isinf(DefaultCap(model.strategy.constraints).levels(model.positions.facts)).all():
            raise
        model = model.rebuilt(not model.blended_budget, default_caps=wider_default_caps(model))
        model, solved = _solve_on_one_budget(model, names, notes)
        notes.add("The default cap gave way, as far as the other limits needed.")
    if any("selection" in answer.stats for answer in solved.values()):
        notes.add(HEURISTIC)
    return model, solved


def _solve_on_one_budget(
    model: Model, names: Sequence[str], notes: Notes
) -> tuple[Model, dict[str, Solved]]:
    if model.blended_budget and model.strategy.constraints.extra is not None:
        if solved := _solve_if_extra_holds(model, names):
            return model, solved
        notes.add(
            "With kappa, the paper's model gave no holdings that meet the extra constraints, so "
            "only financial gains were reinvested, and the terminal wealth is financial too."
        )
        model = model.rebuilt(financial=True)
    return model, {name: solve_model(model, name) for name in names}


def financial_holdings(model: Model, w: Floats) -> Floats:
    """Rescale each period of a model's answer to the money that the last one leaves."""
    if not model.blended_budget:
        return w
    invested = w.sum(axis=1)
    if (invested <= 0).any():
        raise NoPlanError(
            f"The plan loses all its ESG-valued wealth. Set a {argument('wealth_floor')}."
        )
    growth = period_growth(w, model.market.estimates.means.to_numpy())
    return w * (np.cumprod([1, *growth[:-1]]) / invested)[:, None]


def period_growth(w: Floats, means: Floats, cash: Any = 0.0, interest: Any = 0.0) -> Floats:
    """Return the factor by which each period's holdings grow, or NaN where there is no wealth."""
    invested = w.sum(axis=1) + cash
    left = np.vecdot(w, 1 + means) + cash * (1 + interest)
    return left / np.where(invested > 0, invested, np.nan)


def _solve_if_extra_holds(model: Model, names: Sequence[str]) -> dict[str, Solved]:
    """Return the answers on the ESG-valued budget, or none if one breaks an extra constraint."""
    extra = next(limit for limit in model.limits if limit.name == "extra")
    solved = {}
    for name in names:
        try:
            solved[name] = solve_model(model, name)
            model.w.value = financial_holdings(model, solved[name].w)
        except NoPlanError:
            return {}
        limited = name != "equal_weight"
        if limited and any(np.max(row.violation()) > EXTRA_SLACK for row in extra.constraints):
            return {}
    return solved
