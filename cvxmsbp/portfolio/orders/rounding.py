"""Round a plan's first period to whole lots, by a small mixed-integer linear program.

Asset i has the price p_i, the lot l_i and h_i shares held, of which o_i = h_i mod l_i is an odd
lot. With a whole number n_i and a binary z_i, which is 0 to close the position, it ends at

    x_i = p_i (l_i n_i + o_i z_i).

So every order is whole lots, unless it sells all that is held. With the wealth W, the cost rates
c_i, the plan's amounts t_i and the spare cash s beyond the plan's own, the program is

    minimise    sum_i f(|x_i - t_i|) + max(2 s, -s)
    subject to  sum_i x_i <= V = W - sum_i c_i |x_i - p_i h_i|,

and to each limit, as a share of W and also of V. The function f is convex and piecewise linear,
so that a large miss is spread over several assets. Its slope stays below 2, so a lot that can be
paid for within the limits is bought. A position keeps the plan's sign, or is zero. An order in an
asset that the plan leaves alone adds a fixed charge to the objective.

CVXPY passes the program to `scipy.optimize.milp`. Its answer is rounded and checked again, since
the solver's tolerances could otherwise overspend.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from cvxpy.transforms.linearize import linearize

from cvxmsbp._notes import Notes
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.esg import normalised
from cvxmsbp.errors import NoPlanError, PlanWarning
from cvxmsbp.portfolio.integer import solve_integer
from cvxmsbp.portfolio.limits.groups import group_ranges, group_table, membership
from cvxmsbp.portfolio.market import by_asset
from cvxmsbp.portfolio.origin import Origin
from cvxmsbp.portfolio.solve import is_polyhedral
from cvxmsbp.portfolio.strategy import Constraints

# Money is counted in basis points of the wealth, which suits the solver's absolute tolerances.
_WEALTH = 1e4
# The slope of f is 1, and rises by `_STEEPER` at each of these misses.
_KNOTS = (50.0, 100.0, 200.0, 400.0, 800.0)
_STEEPER = 0.1
_IDLE_PRICE = 2.0
# An order that the plan does not have must mend this much. Otherwise single shares of all that is
# held would be bought to use up the change.
_ORDER_PRICE = 10.0
# A planned trade below this is a solver's rounding.
_NO_TRADE = 1e-2
# So is an order below this, where fractions of a share can be traded.
_DUST = 1e-6
# A miss is itself a few basis points, so closing the last percent of it is not worth the time.
_GAP = 0.01
# Nor is this much of a miss, however small the whole.
_ABSOLUTE_GAP = 0.2
# Smaller lots are traded several at a time. Counts in the millions defeat the solver.
_FINEST = 0.02
_SECONDS = 10.0
# What floating point alone can add to a sum of amounts.
_NOISE = 5e-8
# If the rounded answer passes a limit, the limits are drawn in by these, in turn.
_MARGINS = (0.0, 1e-4, 1e-2)
# The most tangents that stand in for the user's nonlinear constraints.
_MOST_CUTS = 20
_EXTRA_SLACK = 1e-7
# Each round of finding the costs shrinks their error by the cost rate, which is at most a tenth.
_COST_ROUNDS = 8


@dataclass(frozen=True)
class Book:
    """A plan's first period and the terms of trading, for n assets."""

    origin: Origin
    limits: Constraints
    assets: pd.Index
    wealth: float
    planned: Floats
    """The plan's holdings over its initial wealth, shape (m, n)."""
    prices: Floats
    held: Floats
    """In shares."""
    lots: Floats | None
    """The shares in a lot, or None if any fraction can be traded."""
    rates: Floats
    """The cost of each unit of money traded."""

    @property
    def worth(self) -> Floats:
        """The price of a share, in basis points of the wealth."""
        return self.prices * _WEALTH / self.wealth

    @property
    def before(self) -> Floats:
        """What is held, in basis points of the wealth."""
        return self.worth * self.held


class _Program(NamedTuple):
    objective: cp.Minimize
    rules: list[cp.Constraint]
    """What ties the variables together."""
    amounts: cp.Expression
    """What is held after trading, shape (n,)."""
    traded: cp.Variable
    """At least the size of each trade, shape (n,)."""
    settle: Callable[[], Floats]
    """Rounds the solver's answer in place, and returns the shares then held."""


def rounded_shares(book: Book, notes: Notes) -> Floats:
    """Return the shares to hold, shape (n,), or raise a `NoPlanError`."""
    wanted = book.planned[0] != 0
    # Only if all else fails is some of an asset kept that the plan sells.
    wider = wanted | ((book.held != 0) & book.origin.available)
    if book.limits.long_only:
        wider &= wanted | (book.held > 0)
    if book.limits.cap is not None:
        wider &= by_asset(book.limits.cap, book.assets, np.inf, "The caps") > 0
    for candidates in [wanted, wider] if (wider & ~wanted).any() else [wanted]:
        if (shares := _attempt(book, candidates, notes)) is not None:
            return shares
    raise NoPlanError(_why_none(book, wider))


def _attempt(book: Book, candidates: Mask, notes: Notes) -> Floats | None:
    program = _program(book, candidates)
    rooms = [room for _, room in _rooms(book, program)]
    linear, curved = _extra(book, program)
    for margin in _MARGINS:
        rows = [*program.rules, *linear, *(room >= margin for room in rooms)]
        for _ in range(_MOST_CUTS):
            status = _solve(cp.Problem(program.objective, rows))
            if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return None
            shares = program.settle()
            broken = [row for row in curved if not _holds(row)]
            if not (cuts := _tangents(broken)):
                break
            rows += cuts
        if all(np.min(room.value) >= -_NOISE for room in rooms):
            if status != cp.OPTIMAL:
                notes.warn(
                    "The rounding ran out of time. These orders meet the limits, but others may be "
                    "nearer the plan and leave less idle.",
                    PlanWarning,
                )
            if not all(map(_holds, linear + curved)):
                notes.warn(
                    "The orders could not be shown to meet the extra constraints. Check them "
                    "before trading.",
                    PlanWarning,
                )
            return shares
    return None


def _program(book: Book, candidates: Mask) -> _Program:
    """State the program without its limits, for positions in the `candidates` alone."""
    # CVXPY has no empty variables, so a plan of cash alone keeps one, at zero.
    chosen = np.flatnonzero(candidates) if candidates.any() else np.array([0])
    placing = sp.eye_array(len(book.assets), format="csc")[:, chosen]
    worth = book.worth[chosen]
    before = book.before[chosen]
    target = _targets(book)[chosen]
    side = np.sign(np.where(target != 0, target, before)) * candidates[chosen]
    largest = (np.maximum(np.abs(target), np.abs(before)) + _WEALTH) * np.abs(side)
    if book.lots is None:
        # The steps are then basis points, and need not be whole.
        lots = 1 / worth
        odd = np.zeros(len(chosen))
    else:
        lots = book.lots[chosen] * np.ceil(_FINEST / (worth * book.lots[chosen]))
        odd = book.held[chosen] % lots

    count = cp.Variable(len(chosen), integer=book.lots is not None)
    kept = cp.Variable(len(chosen), boolean=True)
    miss = cp.Variable(len(chosen))
    traded = cp.Variable(len(book.assets))
    position = cp.multiply(worth * lots, count) + cp.multiply(worth * odd, kept)
    amounts = placing @ position
    rules = [
        cp.multiply(side, position) >= _WEALTH * (book.limits.min_position or 0.0) * kept,
        cp.abs(position) <= cp.multiply(largest, kept),
        cp.sum(kept) <= (book.limits.max_holdings or len(chosen)),
        miss >= cp.abs(position - target),
        traded >= cp.abs(amounts - book.before),
    ]
    if book.lots is not None:
        rules.append(miss >= _chord(position, target, worth * lots, worth * odd))

    spare = target.sum() - cp.sum(position)
    loss = cp.sum(miss) + _STEEPER * sum(cp.sum(cp.pos(miss - knot)) for knot in _KNOTS)
    loss += cp.maximum(_IDLE_PRICE * spare, -spare)
    # SciPy takes only a relative gap, and CVXPY would drop a plain constant.
    offset = cp.Variable()
    rules.append(offset == _ABSOLUTE_GAP / _GAP)
    loss += offset
    planned_trades = _WEALTH * book.planned[0, chosen] - before
    if (resting := np.flatnonzero((np.abs(planned_trades) <= _NO_TRADE) & (target != 0))).size:
        touched = cp.Variable(resting.size, boolean=True)
        rules.append(traded[chosen[resting]] <= cp.multiply(largest[resting], touched))
        loss += _ORDER_PRICE * cp.sum(touched)

    def settle() -> Floats:
        if book.lots is None:
            counts = np.where(np.abs(count.value - before) <= _DUST, before, count.value)
        else:
            counts = np.round(count.value)
        kept.value = np.round(kept.value)
        count.value = kept.value * counts
        traded.value = np.abs(amounts.value - book.before)
        return placing @ (lots * count.value + odd * kept.value)

    return _Program(cp.Minimize(loss), rules, amounts, traded, settle)


def _targets(book: Book) -> Floats:
    """Return the plan's amounts. Its weights are of the wealth that their own costs leave."""
    left = _WEALTH
    for _ in range(_COST_ROUNDS):
        left = _WEALTH - book.rates @ np.abs(left * book.planned[0] - book.before)
    return left * book.planned[0]


def _chord(position: cp.Expression, target: Floats, step: Floats, odd: Floats) -> cp.Expression:
    """Return a lower bound on each miss, which spares the solver most of its branching.

    No position lies between the two around the target, so the line through their misses bounds
    every miss. Within a step of zero, a closed position may lie between, and the bound is zero.
    """
    below = (target - odd) % step
    line = below + cp.multiply(1 - 2 * below / step, position - target + below)
    return cp.multiply(np.abs(target) > step, line)


def _rooms(book: Book, program: _Program) -> Iterator[tuple[str, cp.Expression]]:
    """Yield each limit's name, with a concave expression that it keeps from being negative."""
    limits = book.limits
    origin = book.origin
    amounts = program.amounts
    after_costs = _WEALTH - book.rates @ program.traded
    yield "", after_costs - cp.sum(amounts)
    if limits.cap is not None:
        caps = by_asset(limits.cap, book.assets, np.inf, "The caps")
        # An asset with a cap of zero is no candidate, and has no margin to give.
        if (capped := np.flatnonzero(np.isfinite(caps) & (caps > 0))).size:
            yield "cap", caps[capped] * after_costs - cp.abs(amounts[capped])
    if limits.leverage is not None and not limits.long_only:
        yield "leverage", limits.leverage * after_costs - cp.norm1(amounts)
    if limits.max_turnover is not None and origin.limits_turnover:
        yield "max_turnover", limits.max_turnover * after_costs - cp.sum(program.traded)
    for wealth in (_WEALTH, after_costs):
        yield from _floors_and_groups(book, amounts, wealth)
    if limits.wealth_floor is not None:
        # As in the plan, this wealth is before costs.
        gain = (origin.means - origin.cash_return) @ amounts
        yield "wealth_floor", (1 + origin.cash_return - limits.wealth_floor) * _WEALTH + gain
    if limits.esg_floor is not None and (esg := origin.strategy.esg):
        margins = normalised(esg, origin.scores) - normalised(esg, limits.esg_floor)
        yield "esg_floor", margins @ amounts


def _floors_and_groups(
    book: Book, amounts: cp.Expression, wealth: Any
) -> Iterator[tuple[str, cp.Expression]]:
    limits = book.limits
    if limits.position_floor is not None:
        floors = by_asset(limits.position_floor, book.assets, -np.inf, "The floors")
        # A floor of zero is met by the sign of the plan's position.
        needed = np.isfinite(floors) & book.origin.available
        needed &= (floors != 0) | (book.held < 0)
        if (floored := np.flatnonzero(needed)).size:
            yield "position_floor", amounts[floored] - floors[floored] * wealth
    for limit in group_ranges(limits.groups, limits.group_limits):
        exposure = membership(group_table(limits.groups), book.assets, limit) @ amounts
        name = f"the limit of {limit.group!r}"
        if limit.least is not None:
            yield name, exposure - limit.least * wealth
        if limit.most is not None:
            yield name, limit.most * wealth - exposure


def _extra(book: Book, program: _Program) -> tuple[list[cp.Constraint], list[cp.Constraint]]:
    """Return the user's linear and other constraints, with later periods left as planned."""
    if book.limits.extra is None:
        return [], []
    w = cp.vstack([program.amounts / _WEALTH, *book.planned[1:]])
    rows = book.limits.extra(w, book.assets)
    return [r for r in rows if is_polyhedral(r)], [r for r in rows if not is_polyhedral(r)]


def _holds(row: cp.Constraint) -> bool:
    known = all(variable.value is not None for variable in row.variables())
    return known and bool(np.max(row.violation()) <= _EXTRA_SLACK)


def _tangents(broken: list[cp.Constraint]) -> list[cp.Constraint]:
    """Return linear constraints that these convex ones imply, and that the answer breaks."""
    cuts = []
    for row in broken:
        if isinstance(row, cp.constraints.Inequality) and row.expr.value is not None:
            tangent = linearize(row.expr)
            if tangent is not None:
                cuts.append(_WEALTH * tangent <= 0)
    return cuts


def _solve(problem: cp.Problem) -> str:
    try:
        return solve_integer(problem, {"mip_rel_gap": _GAP, "time_limit": _SECONDS})
    except cp.SolverError as error:
        raise NoPlanError(
            "The integer solver failed to round the plan to orders. Try another lot size: lot=0 "
            "allows fractions of a share."
        ) from error


def _why_none(book: Book, candidates: Mask) -> str:
    """Name the limits without any one of which there would be orders."""
    program = _program(book, candidates)
    named = [(name, [room >= 0]) for name, room in _rooms(book, program)]
    named.append(("the extra constraints", _extra(book, program)[0]))
    culprits = []
    for name in dict.fromkeys(name for name, rows in named if name and rows):
        others = [row for other, rows in named if other != name for row in rows]
        if _solve(cp.Problem(cp.Minimize(0), program.rules + others)) == cp.OPTIMAL:
            culprits.append(name)
    remedy = f"Loosen {' or '.join(culprits) or 'them'}"
    if book.lots is None:
        return f"No orders in the plan's assets pay their costs and meet the limits. {remedy}."
    return (
        f"No whole lots of the plan's assets meet the limits on a wealth of {book.wealth:,.2f}. "
        f"{remedy}, or trade smaller lots: lot=0 allows fractions of a share."
    )
