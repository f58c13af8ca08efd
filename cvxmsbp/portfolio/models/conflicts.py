"""Explain why a model has no plan.

A conflict is a set of limits that no plan meets, although one meets the rest when any single
limit of the set is dropped: an irreducible infeasible subset. It is found by halving, in about
k log(n / k) feasibility problems for k limits out of n.

References
----------
Junker, "QuickXplain: preferred explanations and relaxations for over-constrained problems", 2004.
"""

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError

from cvxmsbp._messages import argument
from cvxmsbp._notes import series
from cvxmsbp._types import Floats
from cvxmsbp.plugin.external import solve_quietly
from cvxmsbp.portfolio.limits.kinds import DefaultCap, kinds_of
from cvxmsbp.portfolio.limits.positions import Limit, rows_of
from cvxmsbp.portfolio.models.problems import Model


def has_conflict(model: Model) -> bool:
    """Return whether the model's limits are found to leave no plan."""
    return _is_infeasible(model, model.all_limits)


def why_infeasible(model: Model) -> str:
    """Name the limits that conflict, and only those."""
    if _is_infeasible(model, model.limits):
        conflict = _conflict(model, [], model.limits)
        together = " together" if len(conflict) > 1 else ""
        whatever = "" if model.terminal is None else ", whatever its terminal wealth"
        return (
            f"No plan meets {_wordings(conflict)}{together}{whatever}. "
            f"Loosen {'one of these' if together else 'that'}.{_advice(model, conflict)}"
        )
    if model.terminal is None or not _is_infeasible(model, [model.terminal, *model.limits]):
        return (
            "The solver found no plan, but a second one could not confirm that the limits "
            "conflict. They may leave almost no room, so loosen them slightly."
        )
    conflict = _conflict(model, [model.terminal], model.limits)
    wealth = "an ESG-valued terminal wealth" if model.blended_budget else "a terminal wealth"
    under = f" under {_wordings(conflict)}" if conflict else ""
    lowest, _ = _optimum(model, cp.Minimize(model.wealth[-1]), model.limits)
    highest, _ = _optimum(model, cp.Maximize(model.wealth[-1]), model.limits)
    if model.blended_budget:
        # A number given as terminal= is financial, so one from this range would not do.
        remedy = f"Free it with {argument('terminal', None)}"
    else:
        remedy = f"Choose one in that range with {argument('terminal')}"
    return (
        f"No plan reaches {wealth} of {model.target:.6g} times the initial one{under}. With all "
        f"the limits it can be from {lowest:.6g} to {highest:.6g}. {remedy}"
        f"{', or loosen what is named' if conflict else ''}."
    )


def _conflict(model: Model, kept: list[Limit], candidates: list[Limit]) -> list[Limit]:
    """Return a least subset of `candidates` that conflicts with `kept`, as all of them do."""
    if not candidates or _is_infeasible(model, kept):
        return []
    if len(candidates) == 1:
        return candidates
    middle = len(candidates) // 2
    from_second = _conflict(model, kept + candidates[:middle], candidates[middle:])
    from_first = _conflict(model, kept + from_second, candidates[:middle])
    return from_first + from_second


def _is_infeasible(model: Model, limits: list[Limit]) -> bool:
    _, status = _optimum(model, cp.Minimize(0), limits)
    return status.startswith(cp.INFEASIBLE)


def _optimum(model: Model, objective: cp.Objective, limits: list[Limit]) -> tuple[float, str]:
    """Solve under the budget and `limits`, with a solver that is independent of the plan's."""
    rows = [row for limit in limits for row in limit.constraints + rows_of(limit.implied)]
    problem = cp.Problem(objective, model.budget + rows)
    try:
        status = solve_quietly(problem, cp.CLARABEL, {})
    except DCPError:
        return float("nan"), cp.SOLVER_ERROR
    return problem.value, status


def _advice(model: Model, conflict: list[Limit]) -> str:
    """Let each limit in a conflict say what its user could not work out."""
    kinds = {kind.name: kind for kind in kinds_of(model.strategy.constraints)}
    sentences = []
    for limit in (limit for limit in conflict if limit.name in kinds):
        others = [other for other in model.limits if other is not limit]

        def solve(objective: cp.Objective, others: list[Limit] = others) -> bool:
            return _optimum(model, objective, others)[1] == cp.OPTIMAL

        sentences.append(kinds[limit.name].explain(limit, model.positions, solve))
    return "".join(f" {sentence}" for sentence in sentences if sentence)


def wider_default_caps(model: Model) -> Floats:
    """Return default caps that are passed by as little as the stated limits need, shape (n,).

    They are infinite if those limits conflict by themselves.
    """
    caps = DefaultCap(model.strategy.constraints).levels(model.positions.facts)
    capped = np.flatnonzero(np.isfinite(caps))
    excess = cp.pos(cp.abs(model.w[:, capped]) - caps[None, capped])
    stated = [limit for limit in model.all_limits if limit.name != DefaultCap.name]
    if _optimum(model, cp.Minimize(cp.sum(excess)), stated)[1] != cp.OPTIMAL:
        return np.full(caps.shape, np.inf)
    needed = (np.abs(model.w.value) / model.positions.wealth.value[:, None]).max(axis=0)
    return np.maximum(caps, needed + DefaultCap.room)


def _wordings(limits: list[Limit]) -> str:
    return series(limit.wording for limit in limits)
