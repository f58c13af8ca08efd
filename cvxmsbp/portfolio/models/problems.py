"""The paper's models (3.1), (3.5) and (6.2) as CVXPY problems, at wealth 1.

With holdings w_j, mean returns r_j and the current holdings c, the trades are

    t_1 = w_1 - c,    t_j = w_j - (1 + r_(j-1)) * w_(j-1).

A period's volume is ``sum(|t_j|)``, and its cost ``sum(rates * |t_j|)``. Cash is in neither.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import listing
from cvxmsbp._types import Floats
from cvxmsbp.cpt.atom import CPTUtility
from cvxmsbp.data.estimates import kept_covariances
from cvxmsbp.errors import DataError, InputError
from cvxmsbp.portfolio.assets import by_asset
from cvxmsbp.portfolio.limits.kinds import DefaultCap, kinds_of, limits_on, position_caps
from cvxmsbp.portfolio.limits.positions import Bound, Choices, Limit, Positions
from cvxmsbp.portfolio.market import Market, prepare
from cvxmsbp.portfolio.models import blocks
from cvxmsbp.portfolio.strategy import Strategy, cash_return

BASIS_POINTS = 1e4


def has_costs(strategy: Strategy) -> bool:
    """Return whether trading some asset costs something."""
    return bool(pd.Series(strategy.cost_bps).any())


def cost_rates(strategy: Strategy, assets: pd.Index) -> Floats:
    """Return each asset's cost as a fraction of the amount traded, shape (n,)."""
    given = strategy.cost_bps
    if not hasattr(given, "items"):
        return np.full(len(assets), given / BASIS_POINTS)
    # A table of costs may cover more than is planned, but no asset may be free by oversight.
    given = pd.Series(given)
    rates = by_asset(given[given.index.isin(assets)], assets, np.nan, "The costs")
    if (lacking := np.isnan(rates)).any():
        raise DataError(f"cost_bps has no rate for {listing(assets[lacking])}. Give each one.")
    return rates / BASIS_POINTS


class Trading:
    """The trades of `w`."""

    def __init__(
        self, w: cp.Variable, market: Market, strategy: Strategy, current: Floats | None
    ) -> None:
        means = market.estimates.means
        self.rates = cost_rates(strategy, means.columns)
        self.is_costly = bool(self.rates.any())
        held = np.zeros(means.shape[1]) if current is None else current
        # A plan that may hold cash can be wholly in it by choice, which is no first purchase.
        self.from_cash = current is None or (not current.any() and strategy.cash_rate is None)
        """Whether the first period buys a new portfolio, which `max_turnover` leaves free."""
        self._w = w
        self._growth = 1 + means.to_numpy()
        self._held = held
        self._billed = cp.Variable(len(means), name="billed")
        """Each period's cost over the highest rate. The objective presses it down onto the trades,
        and as a variable it keeps the utility's outcomes affine, which halves a solve."""
        self._is_flat = self.is_costly and np.ptp(self.rates) == 0
        billed = range(len(means)) if self.is_costly else ()
        self.rows: list[cp.Constraint] = [self._bill(j) <= self._billed[j] for j in billed]
        """The constraints that define the costs."""

    def volume(self, period: int) -> cp.Expression:
        """Return a period's purchases plus sales."""
        return self._billed[period] if self._is_flat else cp.norm1(self._trades(period))

    def cost(self, period: int | slice) -> cp.Expression:
        """Return what a period's trades cost."""
        return self.rates.max() * self._billed[period]

    def settle(self) -> None:
        """Make `volume` and `cost` those of the value that `w` has now."""
        if self.is_costly:
            self._billed.value = np.array([self._bill(j).value for j in range(self._billed.size)])

    def _bill(self, period: int) -> cp.Expression:
        trades = self._trades(period)
        return cp.norm1(trades) if self._is_flat else self.rates / self.rates.max() @ cp.abs(trades)

    def _trades(self, period: int) -> cp.Expression:
        if period == 0:
            return self._w[0] - self._held
        return self._w[period] - cp.multiply(self._growth[period - 1], self._w[period - 1])


# Where nothing limits the shorts, boolean variables allow positions of up to this many wealths.
_LARGEST_WITH_SHORTS = 10.0
# Nor do they allow a wealth of more than this many initial ones, or a big M would drown its row.
_MOST_WEALTH = 1e6
# Each big M is this much above the limit that it comes from, so that only that limit has a dual.
_HEADROOM = 1.001


def msbp_problem(
    data: Any, strategy: Strategy | None = None, *, holdings: Any = None
) -> tuple[cp.Problem, cp.Variable]:
    """Build the behavioural model (3.5), or (6.2) with ESG, for ``solve(method="msbp_admm")``.

    Parameters
    ----------
    data : DataFrame of shape (n_rows, n) or Estimates
        Simple returns as fractions, or estimates of m periods.
    strategy : Strategy, optional
    holdings : Series, optional
        What is held now, in any unit. Changing it is priced by `tau2`.

    Returns
    -------
    problem : cvxpy.Problem
        Its Parameters are named ``tau1`` and ``tau2``. With a `cash_rate` it has a Variable named
        ``cash``, of shape (m,). `max_holdings` and `min_position` add boolean variables. With
        them, and shorts that no `cap` or `leverage` limits, no position exceeds ten wealths.
    w : cvxpy.Variable, shape (m, n)
        The amounts held, from an initial wealth of 1. With `kappa` they are ESG-valued, unless
        the terminal wealth is a number.
    """
    model = _model(data, strategy, holdings)
    return model.problem(behavioural=True), model.w


def fused_lasso_problem(
    data: Any, strategy: Strategy | None = None, *, holdings: Any = None
) -> tuple[cp.Problem, cp.Variable]:
    """Build the convex model (3.1), which is `msbp_problem` without the utility."""
    model = _model(data, strategy, holdings)
    return model.problem(behavioural=False), model.w


def _model(data: Any, strategy: Strategy | None, holdings: Any) -> Model:
    strategy, market, current, _, notes = prepare(data, strategy, holdings, None)
    notes.emit(depth=2)
    return Model(market, strategy, current)


class Model:
    """The expressions of one strategy on one market; `tau1` and `tau2` may be set anew.

    With `kappa`, the objective is on ESG-valued returns. So is the budget, as in the paper, unless
    `financial` is set or the strategy speaks of money: see `portfolio.models.solve`. A
    `baseline_solver` solves fused LASSO, unless the strategy names a solver.
    """

    def __init__(
        self,
        market: Market,
        strategy: Strategy,
        current: Floats | None,
        baseline_solver: str | None = None,
        financial: bool = False,
    ) -> None:
        self.market = market
        self.strategy = strategy
        self.current = current
        self.baseline_solver = baseline_solver
        self.estimates = market.valued(strategy.kappa)
        self.w = w = cp.Variable(self.estimates.means.shape, name="w")
        self.tau1 = cp.Parameter(nonneg=True, name="tau1", value=strategy.tau1)
        self.tau2 = cp.Parameter(nonneg=True, name="tau2", value=strategy.tau2)
        self.trading = Trading(w, market, strategy, current)
        reserve = (strategy.constraints.reserve or 0.0) / market.money if market.money else 0.0
        has_cash = reserve > 0 or strategy.cash_rate is not None
        self.cash = cp.Variable(w.shape[0], name="cash") if has_cash else None
        self.interest = cash_return(strategy, self.estimates.years)
        """The return of cash over each period."""

        self.penalties = blocks.fused_lasso_penalty(w, self.tau1, self.tau2)
        if current is not None:
            self.penalties += self.tau2 * self.trading.volume(0)
        self.outcomes = self._outcomes()
        """The argument of each utility, net of costs."""
        self.utility = self._utility()

        facts = market.facts
        before = np.zeros(w.shape[1]) if current is None else current
        in_money = financial or has_cash or before[facts.fixed].any() or _is_in_money(strategy)
        self.blended_budget = strategy.kappa > 0 and not in_money
        reinvested = self.estimates if self.blended_budget else market.estimates
        invested = cp.sum(w, axis=1)
        gains = blocks.expected_gains(w, reinvested.means.to_numpy())
        self.budget = list(self.trading.rows)
        if self.cash is not None:
            invested += self.cash
            gains += cp.multiply(self.interest, self.cash)
            self.budget.append(self.cash >= 0)
            if strategy.cash_rate is None:
                self.budget.append(self.cash <= reserve)
        self.wealth = invested + gains
        """The expected wealth after each period, before costs."""
        self.budget += blocks.reinvesting(invested, self.wealth, 1.0)
        volumes = [self.trading.volume(period) for period in range(w.shape[0])]
        self.positions = Positions(
            w,
            np.arange(w.shape[1]),
            facts._replace(default_caps=DefaultCap(strategy.constraints).levels(facts)),
            invested,
            self.wealth,
            volumes,
            self.trading.from_cash,
            before,
            blended_budget=self.blended_budget,
            money=market.money,
        )
        self.limits = [*self._availability(), *limits_on(self.positions, strategy.constraints)]
        """Every limit but the terminal one."""
        means = market.valued_means(strategy.kappa if self.blended_budget else 0.0).to_numpy()
        self.equal_weights, equal_wealth = blocks.equal_weights(means, market.estimates.available)
        self.target = equal_wealth if isinstance(strategy.terminal, str) else strategy.terminal
        self.terminal = self._terminal()
        self.name_limits = self._name_limits()
        """`max_holdings` and `min_position`, which take boolean variables."""

    @property
    def all_limits(self) -> list[Limit]:
        """The convex limits, with the terminal one."""
        return self.limits if self.terminal is None else [*self.limits, self.terminal]

    def problem(self, behavioural: bool) -> cp.Problem:
        """Return the problem, with or without the utility."""
        limits = [*self.all_limits, *self.name_limits]
        constraints = self.budget + [row for limit in limits for row in limit.constraints]
        weight = self.strategy.utility_weight
        objective = self.objective(behavioural)
        if self.trading.is_costly and not (behavioural and weight):
            objective += cp.sum(self.trading.cost(slice(None)))
        return cp.Problem(cp.Minimize(objective), constraints)

    def objective(self, behavioural: bool = True) -> cp.Expression:
        """Return the objective of MSBP, or else of fused LASSO, which always has the risk."""
        weight = self.strategy.utility_weight
        risk_weight = self.strategy.risk_weight if behavioural and weight else 1.0
        total = self.penalties
        if risk_weight:
            risk = blocks.trusted_risk(self.w, kept_covariances(self.estimates))
            total = risk_weight / 2 * risk + total
        return total - weight * self.utility if behavioural else total

    def _name_limits(self) -> list[Limit]:
        """State the limits that are not convex, by boolean variables.

        With a bound B on each position, the variables say which positions are open:

            -B short <= w <= B long,    long + short <= held.
        """
        given = self.strategy.constraints
        choices = self._choices()
        chosen = replace(self.positions, choices=choices)
        kinds = [kind for kind in kinds_of(given) if not kind.is_convex]
        limits = [limit for kind in kinds for limit in kind.limits(chosen)]
        if not limits:
            return []
        long, short, held, largest, _ = choices
        rows = [self.w <= cp.multiply(largest, long)]
        if not given.long_only:
            rows.append(-self.w <= cp.multiply(largest, short))
        if given.min_position:
            rows.append(long + short <= held[None, :])
        if given.max_turnover is not None and not self.trading.from_cash:
            before = self.positions.before
            # A name that is dropped is sold. That is implied, but not where `held` has fractions.
            reinvested = 1 - before @ held if self.cash is None else 0.0
            rows.append(np.abs(before) @ (1 - held) + reinvested <= given.max_turnover)
        return [Limit("choices", "the choice of names", rows=rows), *limits]

    def _choices(self) -> Choices:
        given = self.strategy.constraints
        shape = self.w.shape
        gross = 1.0 if given.long_only else given.leverage or _LARGEST_WITH_SHORTS
        means = self.market.valued_means(self.strategy.kappa * self.blended_budget).to_numpy()
        best = np.maximum((means if given.long_only else gross * np.abs(means)).max(axis=1), 0)
        growth = np.cumprod([1, *(1 + np.maximum(best, self.interest))[:-1]])
        most_wealth = _HEADROOM * np.minimum(growth, _MOST_WEALTH)
        caps = position_caps(given, self.positions.facts)
        largest = np.outer(most_wealth, np.minimum(caps, gross))
        held = cp.Variable(shape[1], boolean=True, name="held")
        # Only a least size needs to know the side of each period's position.
        long = short = held[None, :]
        if given.min_position:
            long = cp.Variable(shape, boolean=True, name="long")
            short = cp.Constant(np.zeros(shape))
            if not given.long_only:
                short = cp.Variable(shape, boolean=True, name="short")
        return Choices(long, short, held, largest, most_wealth.max())

    def assign(self, w: Floats, cash: Any) -> None:
        """Give the model's expressions their values at these holdings and this cash."""
        self.w.value = w
        if self.cash is not None:
            self.cash.value = np.broadcast_to(cash, self.cash.shape).copy()
        self.trading.settle()

    def rebuilt(self, financial: bool, **changes: Any) -> Model:
        """Return the same model on a `financial` budget or not, with `changes` to its market."""
        strategy = replace(self.strategy, tau1=float(self.tau1.value), tau2=float(self.tau2.value))
        market = replace(self.market, **changes)
        return Model(market, strategy, self.current, self.baseline_solver, financial)

    def _terminal(self) -> Limit | None:
        if self.target is None:
            return None
        relation = ">=" if self.strategy.terminal_is_floor else "=="
        bound = Bound(self.wealth[-1], relation, self.target, 1.0)
        wording = argument("terminal", float(self.target))
        return Limit("terminal", wording, [bound], label="Expected final wealth")

    def _availability(self) -> list[Limit]:
        barred = ~self.estimates.available & (self.positions.free | (self.positions.before == 0))
        if not barred.any():
            return []
        names = listing(self.estimates.means.columns[barred.any(axis=0)])
        return [Limit("available", f"not holding {names} without data", rows=[self.w[barred] == 0])]

    def _outcomes(self) -> list[cp.Expression]:
        periods = range(self.w.shape[0])
        if self.strategy.utility == "periods":
            gains = blocks.expected_gains(self.w, self.estimates.means.to_numpy())
            return [self._net(gains, slice(None))]
        if self.estimates.scenarios is None:
            raise InputError(f"{argument('utility', 'scenarios')} needs Estimates with scenarios.")
        return [self._net(self.estimates.scenarios[j] @ self.w[j], j) for j in periods]

    def _utility(self) -> cp.Expression:
        preferences = self.strategy.preferences
        if self.strategy.utility == "periods":
            return CPTUtility(self.outcomes[0], preferences)
        chances = self.estimates.probabilities or [None] * len(self.outcomes)
        pairs = zip(self.outcomes, chances, strict=True)
        total = sum(CPTUtility(gains, preferences, probabilities=p) for gains, p in pairs)
        return total / len(self.outcomes)

    def _net(self, gains: cp.Expression, period: int | slice) -> cp.Expression:
        """Add a period's interest to the assets' gains, and take off its costs."""
        # Neither has an ESG score, so (6.1) only scales them.
        financial = 1 - self.strategy.kappa
        if self.cash is not None:
            gains = gains + cp.multiply(financial * self.interest[period], self.cash[period])
        if self.trading.is_costly:
            gains = gains - financial * self.trading.cost(period)
        return gains


def _is_in_money(strategy: Strategy) -> bool:
    """Return whether a strategy has terms that ESG-valued amounts could not stand for."""
    return (
        strategy.terminal not in ("equal_weight", None)
        or strategy.constraints.max_gains is not None
        or strategy.constraints.max_turnover is not None
        or has_costs(strategy)
    )
