"""The paper's models (3.1), (3.5) and (6.2) as CVXPY problems, at wealth 1."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp._types import Floats
from cvxmsbp.cpt.atom import CPTUtility
from cvxmsbp.data.esg import normalised
from cvxmsbp.data.notes import listing
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import blocks
from cvxmsbp.portfolio.market import Market, by_asset, prepare
from cvxmsbp.portfolio.strategy import Strategy, group_ranges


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
        The amounts held, from an initial wealth of 1.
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
    """The expressions of one strategy on one market; `tau1` and `tau2` may be set anew."""

    def __init__(self, market: Market, strategy: Strategy, current: Floats | None) -> None:
        self.market, self.strategy, self.current = market, strategy, current
        self.estimates = estimates = market.valued(strategy.kappa)
        means = estimates.means.to_numpy()
        self.w = w = cp.Variable(means.shape, name="w")
        self.tau1 = cp.Parameter(nonneg=True, name="tau1", value=strategy.tau1)
        self.tau2 = cp.Parameter(nonneg=True, name="tau2", value=strategy.tau2)

        self.convex = blocks.trusted_risk(w, estimates.covariances) / 2
        self.convex += blocks.fused_lasso_penalty(w, self.tau1, self.tau2)
        if current is not None:
            self.convex += self.tau2 * cp.norm1(w[0] - current)
        gains = blocks.expected_gains(w, means)
        self.utility = self._utility(gains)
        self.wealth = cp.sum(w, axis=1) + gains
        """The expected wealth after each period."""
        self.rules = blocks.self_financing(w, means) + self._limits()
        """Every constraint but the terminal one."""
        self.equal_weights, equal_wealth = blocks.equal_weights(means, estimates.available)
        self.target = equal_wealth if strategy.terminal == "equal_weight" else strategy.terminal

    def problem(self, behavioural: bool) -> cp.Problem:
        """Return the problem, with or without the utility."""
        constraints, last = self.rules.copy(), self.wealth[-1]
        if self.target is not None:
            floor = self.strategy.terminal_is_floor
            constraints.append(last >= self.target if floor else last == self.target)
        weight = self.strategy.utility_weight
        objective = self.convex - weight * self.utility if behavioural else self.convex
        return cp.Problem(cp.Minimize(objective), constraints)

    def _utility(self, gains: cp.Expression) -> cp.Expression:
        preferences, scenarios = self.strategy.preferences, self.estimates.scenarios
        if self.strategy.utility == "periods":
            return CPTUtility(gains, preferences)
        if scenarios is None:
            raise InputError('utility="scenarios" needs Estimates that have scenarios.')
        total = sum(CPTUtility(rows @ self.w[j], preferences) for j, rows in enumerate(scenarios))
        return total / len(scenarios)

    def _limits(self) -> list[cp.Constraint]:
        """Return the user's limits, all linear so that the Cholesky step takes them."""
        w, limits, assets = self.w, self.strategy.constraints, self.estimates.means.columns
        constraints = []
        if not self.estimates.available.all():
            constraints.append(w[~self.estimates.available] == 0)
        if limits.long_only:
            constraints.append(w >= 0)
        if limits.wealth_floor is not None:
            constraints += self._wealth_floor(limits.wealth_floor)
        if limits.leverage is not None and not limits.long_only:
            short = cp.Variable(w.shape, name="short", nonneg=True)
            room = (limits.leverage - 1) / 2 * cp.sum(w, axis=1)
            constraints += [short >= -w, cp.sum(short, axis=1) <= room]
        if limits.cap is not None:
            constraints += self._caps(by_asset(limits.cap, assets, np.inf, "The caps"))
        if limits.groups is not None:
            constraints += self._group_limits(pd.Series(limits.groups))
        if limits.esg_floor is not None and (esg := self.market.esg):
            margins = normalised(esg, self.market.scores) - normalised(esg, limits.esg_floor)
            constraints.append(cp.sum(cp.multiply(margins, w), axis=1) >= 0)
        if limits.extra is not None:
            extra = limits.extra(w, assets)
            if not (
                isinstance(extra, list | tuple) and all(isinstance(c, cp.Constraint) for c in extra)
            ):
                raise InputError(f"extra must return a list of CVXPY constraints; got {extra!r}.")
            constraints += extra
        return constraints

    def _wealth_floor(self, floor: float) -> list[cp.Constraint]:
        if self.strategy.kappa == 0:
            return [self.wealth >= floor]
        # Financial wealth is then a product of ratios. Limiting each ratio is convex, and enough.
        periods = self.w.shape[0]
        least = np.full(periods, np.clip(floor, 0, 1) ** (1 / periods))
        least[0] *= max(floor, 1)
        growth = 1 + self.market.estimates.means.to_numpy() - least[:, None]
        return [cp.sum(cp.multiply(growth, self.w), axis=1) >= 0, self.wealth >= 0]

    def _caps(self, caps: Floats) -> list[cp.Constraint]:
        capped = np.flatnonzero(np.isfinite(caps))
        if not capped.size:
            return []
        # A variable for the wealth leaves two entries in each of the many rows.
        invested = cp.Variable((self.w.shape[0], 1), name="invested")
        held, room = self.w[:, capped], invested @ caps[None, capped]
        constraints = [invested[:, 0] == cp.sum(self.w, axis=1), held <= room]
        return constraints if self.strategy.constraints.long_only else [*constraints, -held <= room]

    def _group_limits(self, groups: pd.Series) -> list[cp.Constraint]:
        if groups.index.has_duplicates:
            raise InputError(
                f"The groups name {listing(groups.index[groups.index.duplicated()])} twice."
            )
        groups = groups.reindex(self.estimates.means.columns)
        if groups.hasnans:
            raise InputError(
                f"There is no group for {listing(groups.index[groups.isna()])}. Give each one."
            )
        constraints = []
        for name, (least, most) in group_ranges(self.strategy.constraints).items():
            members = (groups == name).to_numpy(dtype=float)
            if least is not None:
                constraints.append(self.w @ (members - least) >= 0)
            if most is not None:
                constraints.append(self.w @ (members - most) <= 0)
        return constraints
