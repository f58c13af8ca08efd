"""From ESG-valued amounts to money.

The paper's model (6.2) reinvests ESG-valued gains, but a score buys nothing. A plan keeps that
model's proportions and scales them to the money at hand. Limits on proportions survive this, and
limits on amounts may not. Where they would not, the model is solved on the financial budget.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._types import Floats
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio.limits.kinds import EXTRA_SLACK, DefaultCap
from cvxmsbp.portfolio.models.conflicts import wider_default_caps
from cvxmsbp.portfolio.models.problems import Model
from cvxmsbp.portfolio.models.solve import Solved, solve_model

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
