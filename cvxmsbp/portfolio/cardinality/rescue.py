"""Find names that meet every limit, where dropping the weakest leads to none.

It is the mixed-integer program of `Model.integer_limits`, without the objective. Long-only, the
bound on each position follows from the budget, so a program without a solution proves that there
is no plan. Limits that are not linear enter by cutting planes.
"""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxmsbp._notes import series
from cvxmsbp._types import Floats, Indices
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio.cardinality.trials import DUST, FREE
from cvxmsbp.portfolio.integer import CurvedSet, solve_with_cuts
from cvxmsbp.portfolio.limits.kinds import MaxHoldings, MinPosition
from cvxmsbp.portfolio.model import Model

# Any solution will do, as the swaps improve on it.
_OPTIONS = {"time_limit": 10.0, "mip_rel_gap": 0.5}


def feasible_names(model: Model, merits: Floats, sized: bool = True) -> tuple[Indices, Floats]:
    """Return names and sides that allow a plan, favouring assets of high merit, shape (n,).

    Unless `sized`, `min_position` is left out, with most of the binary variables.

    Raises
    ------
    NoPlanError
        If none were found. It says whether that is proven.
    """
    given = model.strategy.constraints
    stated = model
    if not sized:
        count = given.max_holdings or model.w.shape[1]
        stated = model.under(replace(given, min_position=None, max_holdings=count))
    choices, limits = stated.integer_limits()
    if choices is None:
        raise no_names(model, proven=False)
    w, held = stated.w, choices.held
    rows = stated.budget + _turnover_cut(stated, held)
    point = cp.hstack([cp.vec(w, order="F"), stated.positions.wealth])
    sets = [CurvedSet(point, limit.constraints) for limit in [*stated.all_limits, *limits]]
    rows += [row for each in sets for row in each.linear]
    try:
        status, inside = solve_with_cuts(cp.Maximize(held @ merits), rows, sets, _OPTIONS, DUST)
    except cp.SolverError:
        raise no_names(model, proven=False) from None
    if status == cp.INFEASIBLE:
        raise no_names(model, proven=given.long_only)
    sides = np.full(w.shape, FREE)
    if sized and given.min_position:
        sides = np.rint(choices.long.value - choices.short.value).astype(int)
    # Where the cuts have not closed in on the limits, a name that is not held yet may be needed.
    used = (np.abs(w.value) > 0).any(axis=0) | (not inside)
    return np.flatnonzero((held.value > 0.5) & used), sides


def _turnover_cut(model: Model, held: cp.Expression) -> list[cp.Constraint]:
    """Say that dropping a name sells all of it. It is implied, but not for fractions of z."""
    most = model.strategy.constraints.max_turnover
    if most is None or model.current is None or model.trading.from_cash:
        return []
    current = model.current[model.columns]
    sold = np.abs(current) @ (1 - held)
    reinvested = 1 - current @ held if model.cash is None else 0.0
    return [sold + reinvested <= most]


def no_names(model: Model, proven: bool) -> NoPlanError:
    """Return the error for limits on holdings that the search could not meet."""
    given = model.strategy.constraints
    own = [kind(given).wording for kind in (MaxHoldings, MinPosition) if kind(given).value]
    others = (
        series(limit.wording for limit in model.all_limits) if model.all_limits else "the budget"
    )
    opening = "No plan meets" if proven else "There may be a plan, but none was found that meets"
    named = f"{series(own)} together with {others}" if own else others
    return NoPlanError(f"{opening} {named}. Loosen one of these.")
