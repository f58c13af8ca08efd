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

HiGHS solves the program, with cutting planes for limits that are not linear. Its answer is rounded
and checked again, since the solver's tolerances could otherwise overspend.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._types import Floats, Mask
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio.limits.kinds import EXTRA_SLACK, limits_on
from cvxmsbp.portfolio.limits.positions import Bound, Choices, Limit
from cvxmsbp.portfolio.models.integer import CurvedSet, is_polyhedral, solve_with_cuts
from cvxmsbp.portfolio.origin import Origin
from cvxmsbp.portfolio.strategy import Constraints

# Rounding that leaves this share of the wealth idle, or moves a weight so far, is worth a warning.
NOTABLE = 0.02
# Money is counted in basis points of the wealth, which suits the solver's absolute tolerances.
_WEALTH = 1e4
# The slope of f is 1, and rises by `_STEEPER` at each of these misses.
_KNOTS = (50.0, 100.0, 200.0, 400.0, 800.0)
_STEEPER = 0.1
_IDLE_PRICE = 2.0
# An order that the plan does not have must lower the objective by this much. Otherwise single
# shares of all that is held would be bought to use up the change.
_ORDER_PRICE = 10.0
# A planned trade below this is a solver's rounding.
_NO_TRADE = 1e-2
# So is an order below this, where fractions of a share can be traded.
_DUST = 3e-4
# Unless a limit needs them, orders are made only if they bring the weights this much closer to the
# plan, plus their own largest lot. Without this band, the rounding and the costs just paid would
# make a second plan on the same data trade again.
_BAND = 100.0
# The solver stops within this share of the least loss, which is itself a few basis points,
_GAP = 0.01
# or within this many basis points of it.
_ABSOLUTE_GAP = 0.2
# Smaller lots are traded several at a time. Counts in the millions defeat the solver.
_FINEST = 0.02
_SECONDS = 10.0
# What floating point alone can add to a sum of amounts.
_NOISE = 5e-8
# If the rounded answer passes a linear limit, that limit is drawn in by these, in turn.
_MARGINS = (1e-3, 1e-2)
# The distance from a curved limit that a conic solver can still tell from none.
_NEAR = 1e-3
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


def rounded_shares(book: Book, notes: Notes) -> Floats:
    """Return the shares to hold, shape (n,), or raise a `NoPlanError`."""
    wanted = _targets(book) != 0
    # Some of an asset that the plan sells is kept only if the orders would otherwise fail, or leave
    # much idle. Then too the later periods may change, which `extra` can tie to the first.
    wider = wanted | ((book.held != 0) & book.origin.available)
    if book.limits.long_only:
        wider &= wanted | (book.held > 0)
    try:
        program = _Program(book, wanted, later_as_planned=True)
        shares = program.solve(notes)
        is_poor = shares is None or _targets(book).sum() - book.worth @ shares >= NOTABLE * _WEALTH
        if is_poor and ((wider & ~wanted).any() or book.limits.extra is not None):
            program = _Program(book, wider, later_as_planned=False)
            shares = program.solve(notes)
        if shares is None:
            raise NoPlanError(_why_none(book, program))
        if _is_within_band(book, shares) and _Program(book, wider, True).may_stay():
            notes.add(
                "What is held meets the limits, and is too near the plan to be worth trading."
            )
            return book.held
    except cp.SolverError as error:
        raise NoPlanError(
            f"There may be orders that meet the limits, but the rounding found none. {error} Try "
            f"another lot size: {argument('lot', 0)} allows fractions of a share."
        ) from error
    return shares


def _is_within_band(book: Book, shares: Floats) -> bool:
    """Return whether the orders come hardly nearer the plan, and invest next to no idle cash."""
    after = book.worth * shares
    traded = np.abs(after - book.before) > _DUST
    # Cash that a plan may keep is one more weight, and is not idle.
    is_idle = book.origin.strategy.cash_rate is None
    if not traded.any() or (is_idle and after.sum() - book.before.sum() >= _ORDER_PRICE):
        return False
    steps = np.zeros(1) if book.lots is None else (book.worth * book.lots)[traded]
    band = _BAND + max(steps.max(), _WEALTH * (book.limits.min_trade or 0.0) / book.wealth)
    if book.limits.max_turnover is not None:
        # Orders that a low limit keeps small are still worth making.
        band = min(band, _WEALTH * book.limits.max_turnover / 2)
    target = _targets(book)
    return bool(np.abs(book.before - target).sum() - np.abs(after - target).sum() < band)


class _Program:
    """The program of the module's docstring, for positions in the `candidates` alone."""

    def __init__(self, book: Book, candidates: Mask, later_as_planned: bool) -> None:
        self.book = book
        # CVXPY has no empty variables, so a plan of cash alone keeps one, at zero.
        self.chosen = chosen = np.flatnonzero(candidates) if candidates.any() else np.array([0])
        worth = book.worth[chosen]
        self.before = before = book.before[chosen]
        self.target = target = _targets(book)[chosen]
        side = np.sign(np.where(target != 0, target, before)) * candidates[chosen]
        largest = (np.maximum(np.abs(target), np.abs(before)) + _WEALTH) * np.abs(side)
        if book.lots is None:
            # The steps are then basis points, and need not be whole.
            self.lots = 1 / worth
            self.odd = np.zeros(len(chosen))
        else:
            self.lots = book.lots[chosen] * np.ceil(_FINEST / (worth * book.lots[chosen]))
            self.odd = book.held[chosen] % self.lots

        self.count = cp.Variable(len(chosen), integer=book.lots is not None)
        self.kept = kept = cp.Variable(len(chosen), boolean=True)
        self.amounts = amounts = cp.Variable(len(chosen))
        self.after_costs = cp.Variable(1)
        miss = cp.Variable(len(chosen))
        traded = cp.Variable(len(chosen))
        step, odd = worth * self.lots, worth * self.odd
        sold = np.delete(book.rates * np.abs(book.before), chosen).sum()
        self.rules = [
            amounts == cp.multiply(step, self.count) + cp.multiply(odd, kept),
            cp.multiply(side, amounts) >= 0,
            cp.abs(amounts) <= cp.multiply(largest, kept),
            miss >= cp.abs(amounts - target),
            traded >= cp.abs(amounts - before),
            self.after_costs == _WEALTH - sold - book.rates[chosen] @ traded,
        ]
        if book.lots is not None:
            self.rules.append(miss >= _chord(amounts, target, step, odd))
        self.loss = _loss(miss, target.sum() - cp.sum(amounts))
        planned_trades = _WEALTH * book.planned[0, chosen] - before
        if (resting := np.flatnonzero((np.abs(planned_trades) <= _NO_TRADE) & (target != 0))).size:
            touched = cp.Variable(resting.size, boolean=True)
            self.rules.append(traded[resting] <= cp.multiply(largest[resting], touched))
            self.loss += _ORDER_PRICE * cp.sum(touched)

        long, short = (cp.multiply(1.0 * (side == sign), kept)[None, :] for sign in (1, -1))
        choices = Choices(long, short, kept, largest[None, :], _WEALTH)
        self.limits = self._limits(choices, later_as_planned)

    def _limits(self, choices: Choices, later_as_planned: bool) -> list[Limit]:
        """State the budget, and the limits as shares of the wealth before and after costs."""
        book = self.book
        later = [
            cp.Variable(row.size, bounds=[row - EXTRA_SLACK, row + EXTRA_SLACK])
            if later_as_planned
            else cp.Variable(row.size)
            for row in book.planned[1:]
        ]
        positions = book.origin.positions(
            book.assets,
            self.chosen,
            self.amounts,
            _WEALTH,
            choices=choices,
            money=book.wealth,
            is_rounding=True,
            later=[row[None, :] for row in later],
        )
        budget = Limit("budget", "", [Bound(cp.sum(self.amounts), "<=", 1.0, self.after_costs)])
        limits = limits_on(positions, book.limits)
        if book.rates.any():
            net = limits_on(replace(positions, wealth=self.after_costs), book.limits)
            pairs = zip(limits, net, strict=True)
            limits = [replace(one, bounds=[*one.bounds, *other.bounds]) for one, other in pairs]
        return [budget, *limits]

    def solve(self, notes: Notes) -> Floats | None:
        """Return the shares to hold, or None if it is proven that none meet the limits."""
        linear = [b.row for limit in self.limits for b in limit.bounds if is_polyhedral(b.row)]
        drawn_in: list[cp.Constraint] = []
        for margin in (*_MARGINS, None):
            status, inside = self.optimise(cp.Minimize(self.loss), self.limits, drawn_in)
            if status == cp.INFEASIBLE and not drawn_in:
                return None
            if status == cp.INFEASIBLE:
                break
            broken = [row for row in linear if np.max(row.expr.value) > _NOISE]
            if not broken:
                self._note_shortfalls(status, inside, notes)
                return self._shares()
            if margin is not None:
                drawn_in += [row.expr <= -margin * (row.expr.value > _NOISE) for row in broken]
        raise cp.SolverError("The limits leave less room than the solver's tolerance.")

    def may_stay(self) -> bool:
        """Return whether what is held meets every limit, without any order."""
        if np.delete(self.book.held, self.chosen).any():
            return False
        return self.optimise(cp.Minimize(0), self.limits, [self.amounts == self.before])[1]

    def optimise(
        self, objective: cp.Objective, limits: Sequence[Limit], more: Sequence[cp.Constraint] = ()
    ) -> tuple[str, bool]:
        """Solve under `limits`, and round the answer in place: see `solve_with_cuts`."""
        self.sets = [CurvedSet(self._point, limit.constraints) for limit in limits]
        rows = [*self.rules, *more, *(row for each in self.sets for row in each.linear)]
        options = {"mip_rel_gap": _GAP, "mip_abs_gap": _ABSOLUTE_GAP, "time_limit": _SECONDS}
        if self.book.lots is None:
            # A binary variable that is nearly 0 must not allow an order above `_DUST`.
            options["mip_feasibility_tolerance"] = _DUST / (3 * _WEALTH)
        return solve_with_cuts(objective, rows, self.sets, options, _NEAR, self._settle)

    @property
    def _point(self) -> cp.Expression:
        return cp.hstack([self.amounts, self.after_costs])

    def _settle(self) -> None:
        """Round the solver's answer, and work out the amounts and the costs from it exactly."""
        book = self.book
        counts = np.round(self.count.value)
        if book.lots is None:
            counts = self.count.value
            counts = np.where(np.abs(counts - self.before) <= _DUST, self.before, counts)
        self.kept.value = np.round(self.kept.value)
        self.count.value = self.kept.value * counts
        amounts = book.worth * self._shares()
        self.amounts.value = amounts[self.chosen]
        self.after_costs.value = np.array([_WEALTH - book.rates @ np.abs(amounts - book.before)])

    def _shares(self) -> Floats:
        shares = np.zeros(len(self.book.assets))
        shares[self.chosen] = self.lots * self.count.value + self.odd * self.kept.value
        return shares

    def _note_shortfalls(self, status: str, inside: bool, notes: Notes) -> None:
        if not inside:
            pairs = zip(self.limits, self.sets, strict=True)
            for limit in (limit for limit, each in pairs if each.cut()[0] > _NEAR):
                raise cp.SolverError(f"Those that it tried pass {limit.wording}.")
        if status != cp.OPTIMAL:
            notes.add(
                "The rounding ran out of time. These orders meet the limits, but others may be "
                "nearer the plan and leave less idle."
            )


def _loss(miss: cp.Expression, spare: cp.Expression) -> cp.Expression:
    steeper = sum(cp.sum(cp.pos(miss - knot)) for knot in _KNOTS)
    return cp.sum(miss) + _STEEPER * steeper + cp.maximum(_IDLE_PRICE * spare, -spare)


def _targets(book: Book) -> Floats:
    """Return the plan's amounts. Its weights are of the wealth that their own costs leave."""
    fixed = book.assets.isin(list(book.origin.fixed))
    targets = _WEALTH * book.planned[0]
    for _ in range(_COST_ROUNDS):
        left = _WEALTH - book.rates @ np.abs(targets - book.before)
        targets = np.where(fixed, book.before, left * book.planned[0])
    return targets


def _chord(position: cp.Expression, target: Floats, step: Floats, odd: Floats) -> cp.Expression:
    """Return a lower bound on each miss, which spares the solver most of its branching.

    No position lies between the two around the target, so the line through their misses bounds
    every miss. Within a step of zero, a closed position may lie between, and the bound is zero.
    """
    below = (target - odd) % step
    line = below + cp.multiply(1 - 2 * below / step, position - target + below)
    return cp.multiply(np.abs(target) > step, line)


def _why_none(book: Book, program: _Program) -> str:
    """Name the limits without any one of which there would be orders."""
    culprits = []
    for limit in program.limits[1:]:
        others = [other for other in program.limits if other is not limit]
        if program.optimise(cp.Minimize(0), others)[0] != cp.INFEASIBLE:
            culprits.append(limit.wording)
    remedy = f"Loosen {' or '.join(culprits) or 'them'}"
    if book.lots is None:
        return f"No orders in the plan's assets pay their costs and meet the limits. {remedy}."
    return (
        f"No whole lots of the plan's assets meet the limits on a wealth of {book.wealth:,.2f}. "
        f"{remedy}, or trade smaller lots: {argument('lot', 0)} allows fractions of a share."
    )
