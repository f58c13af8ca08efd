"""The paper's models (3.1), (3.5) and (6.2) as CVXPY problems, at wealth 1."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxmsbp._types import Floats
from cvxmsbp.cpt.atom import CPTUtility
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import blocks
from cvxmsbp.portfolio.limits import Limit, Limited, build_limits
from cvxmsbp.portfolio.market import Market, prepare
from cvxmsbp.portfolio.strategy import Strategy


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
        Its Parameters are named ``tau1`` and ``tau2``.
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

    With `kappa`, the objective is on ESG-valued returns. So is the budget, as in the paper,
    unless the terminal wealth is a number or `financial` is set: see `portfolio.money`.
    A `baseline_solver` solves fused LASSO, unless the strategy names a solver.
    """

    def __init__(
        self,
        market: Market,
        strategy: Strategy,
        current: Floats | None,
        *,
        financial: bool = False,
        baseline_solver: str | None = None,
    ) -> None:
        self.market = market
        self.strategy = strategy
        self.current = current
        self.baseline_solver = baseline_solver
        self.estimates = market.valued(strategy.kappa)
        self.w = w = cp.Variable(self.estimates.means.shape, name="w")
        self.tau1 = cp.Parameter(nonneg=True, name="tau1", value=strategy.tau1)
        self.tau2 = cp.Parameter(nonneg=True, name="tau2", value=strategy.tau2)

        self.convex = blocks.trusted_risk(w, self.estimates.covariances) / 2
        self.convex += blocks.fused_lasso_penalty(w, self.tau1, self.tau2)
        if current is not None:
            self.convex += self.tau2 * cp.norm1(w[0] - current)
        self.utility = self._utility(blocks.expected_gains(w, self.estimates.means.to_numpy()))

        in_money = financial or strategy.terminal not in ("equal_weight", None)
        self.blended_budget = strategy.kappa > 0 and not in_money
        reinvested = self.estimates if self.blended_budget else market.estimates
        means = reinvested.means.to_numpy()
        self.wealth = cp.sum(w, axis=1) + blocks.expected_gains(w, means)
        """The expected wealth after each period."""
        self.budget = blocks.self_financing(w, means)
        limited = Limited(w, self.wealth, self.blended_budget, market)
        self.limits = build_limits(limited, strategy.constraints)
        """Every limit but the terminal one."""
        self.equal_weights, equal_wealth = blocks.equal_weights(means, reinvested.available)
        self.target = equal_wealth if isinstance(strategy.terminal, str) else strategy.terminal
        self.terminal = self._terminal()

    def problem(self, behavioural: bool) -> cp.Problem:
        """Return the problem, with or without the utility."""
        limits = self.limits if self.terminal is None else [*self.limits, self.terminal]
        constraints = self.budget + [row for limit in limits for row in limit.constraints]
        weight = self.strategy.utility_weight
        objective = self.convex - weight * self.utility if behavioural else self.convex
        return cp.Problem(cp.Minimize(objective), constraints)

    def on_financial_budget(self) -> Model:
        """Return the same model, at the same taus, reinvesting only financial gains."""
        strategy = replace(self.strategy, tau1=float(self.tau1.value), tau2=float(self.tau2.value))
        return Model(
            self.market,
            strategy,
            self.current,
            financial=True,
            baseline_solver=self.baseline_solver,
        )

    def _terminal(self) -> Limit | None:
        if self.target is None:
            return None
        last = self.wealth[-1]
        row = last >= self.target if self.strategy.terminal_is_floor else last == self.target
        return Limit("terminal", f"terminal={self.target:.6g}", [row])

    def _utility(self, gains: cp.Expression) -> cp.Expression:
        preferences, scenarios = self.strategy.preferences, self.estimates.scenarios
        if self.strategy.utility == "periods":
            return CPTUtility(gains, preferences)
        if scenarios is None:
            raise InputError('utility="scenarios" needs Estimates that have scenarios.')
        total = sum(CPTUtility(rows @ self.w[j], preferences) for j, rows in enumerate(scenarios))
        return total / len(scenarios)
