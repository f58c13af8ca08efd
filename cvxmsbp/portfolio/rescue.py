"""Find names that meet every limit, where dropping the weakest leads to none.

It is a mixed-integer program. With B a bound on any position, and binary z, long and short:

    -B short <= w <= B long,    long + short <= z,    sum(z) <= max_holdings,
    |w| >= min_position * wealth wherever long or short is 1.

Long-only, B follows from the budget, so a program without a solution proves that there is no plan.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from cvxmsbp._notes import series
from cvxmsbp._types import Floats, Indices
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio.integer import solve_integer
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.trials import FREE

# With shorts no bound follows from the budget, so positions are sought up to this many wealths.
_LARGEST_WITH_SHORTS = 10.0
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
    w = model.w
    means = model.limited.market.valued_means(model.strategy.kappa * model.blended_budget)
    growth = 1 + np.maximum(means.to_numpy().max(axis=1), model.interest).clip(min=0)
    bound = growth.prod() * (1.0 if given.long_only else _LARGEST_WITH_SHORTS)
    held = cp.Variable((1, w.shape[1]), boolean=True)
    rows = [*model.problem(behavioural=False).constraints, w <= bound * held, -w <= bound * held]
    rows.append(cp.sum(held) <= (given.max_holdings or w.shape[1]))
    rows += _turnover_cut(model, held[0])
    long, short = cp.Variable(w.shape, boolean=True), cp.Variable(w.shape, boolean=True)
    if sized and given.min_position:
        wealth = cp.Variable((w.shape[0], 1))
        least = given.min_position * wealth
        rows += [wealth == model.limited.per_entry, long + short <= held]
        rows += [w <= bound * long, w >= least - 2 * bound * (1 - long)]
        rows += [-w <= bound * short, -w >= least - 2 * bound * (1 - short)]
        rows += [short == 0] if given.long_only else []
    problem = cp.Problem(cp.Maximize(held[0] @ merits), rows)
    try:
        solve_integer(problem, _OPTIONS)
    except cp.SolverError:
        raise no_names(model, proven=False) from None
    if held.value is None:
        raise no_names(model, proven=given.long_only and problem.status == cp.INFEASIBLE)
    sides = np.full(w.shape, FREE)
    if sized and given.min_position:
        sides = np.rint(np.subtract(long.value, short.value)).astype(int)
    return np.flatnonzero((held.value[0] > 0.5) & (np.abs(w.value) > 0).any(axis=0)), sides


def _turnover_cut(model: Model, held: cp.Expression) -> list[cp.Constraint]:
    """Say that dropping a name sells all of it. It is implied, but not for fractions of z."""
    most = model.strategy.constraints.max_turnover
    if most is None or model.current is None or 0 not in model.trading.limited_periods:
        return []
    current = model.current[model.columns]
    sold = np.abs(current) @ (1 - held)
    reinvested = 1 - current @ held if model.cash is None else 0.0
    return [sold + reinvested <= most]


def no_names(model: Model, proven: bool) -> NoPlanError:
    """Return the error for limits on holdings that the search could not meet."""
    given = model.strategy.constraints
    sizes = {"max_holdings": given.max_holdings, "min_position": given.min_position}
    own = series(f"{name}={size:g}" for name, size in sizes.items() if size)
    others = (
        series(limit.wording for limit in model.all_limits) if model.all_limits else "the budget"
    )
    opening = "No plan meets" if proven else "There may be a plan, but none was found that meets"
    return NoPlanError(f"{opening} {own} together with {others}. Loosen one of these.")
