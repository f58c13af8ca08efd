"""The benchmark's problems, each in CVXPY and as plain functions for SciPy's SLSQP."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from cvxmsbp import CPTUtility, portfolio

Floats = NDArray[np.float64]


@dataclass
class Instance:
    """A behavioural problem, the convex one that it replaces, and SLSQP's view of it."""

    behavioural: cp.Problem
    convex: cp.Problem
    w: cp.Variable
    parameter: cp.Parameter
    value: Callable[[Floats], float]
    value_and_gradient: Callable[[Floats], tuple[float, Floats]]
    slsqp_arguments: dict[str, Any]


def synthetic_returns(rows: int, assets: int, seed: int = 0) -> Floats:
    """Return synthetic daily returns with five factors and heavy tails."""
    rng = np.random.default_rng(seed)
    loadings = np.vstack([rng.uniform(0.5, 1.5, assets), rng.normal(0, 0.4, (4, assets))])
    factors = 0.006 * rng.standard_t(4, (rows, 5))
    noise = rng.uniform(0.004, 0.015, assets) * rng.standard_t(4, (rows, assets))
    return 0.0004 + factors @ loadings + noise


class PeerUtility:
    """The default utility in plain NumPy, so that SLSQP pays none of CVXPY's overhead."""

    def __init__(self, size: int) -> None:
        p = np.linspace(0, 1, size + 1)
        gain, loss = (np.diff(p**g / (p**g + (1 - p) ** g) ** (1 / g)) for g in (0.61, 0.69))
        self._gain, self._loss = gain[::-1], -2.25 * loss

    def value(self, outcomes: Floats) -> float:
        """Return the utility."""
        z = np.sort(outcomes)
        return np.where(z < 0, self._loss, self._gain) @ np.abs(z) ** 0.88

    def value_and_gradient(self, outcomes: Floats) -> tuple[float, Floats]:
        """Return the utility and its gradient."""
        order = outcomes.argsort()
        z, gradient = outcomes[order], np.empty(outcomes.size)
        parts = np.where(z < 0, self._loss, self._gain) * np.abs(z) ** 0.88
        gradient[order] = 0.88 * parts / np.where(z == 0, np.inf, z)
        return parts.sum(), gradient


def scenario_instance(returns: Floats) -> Instance:
    """Maximise the utility of long-only returns. The convex problem is minimum 95% CVaR."""
    rows, assets = returns.shape
    w, level = cp.Variable(assets), cp.Variable()
    cost = cp.Parameter(value=0.0)
    outcomes, simplex = returns @ w, [cp.sum(w) == 1, w >= 0]
    cvar = level + cp.sum(cp.pos(-outcomes - level)) / (0.05 * rows)
    peer = PeerUtility(rows)

    def value_and_gradient(x: Floats) -> tuple[float, Floats]:
        utility, gradient = peer.value_and_gradient(returns @ x)
        return -utility, -gradient @ returns

    budget = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like}
    return Instance(
        cp.Problem(cp.Minimize(-CPTUtility(outcomes - 0.01 * cost)), simplex),
        cp.Problem(cp.Minimize(cvar), simplex),
        w,
        cost,
        lambda x: -peer.value(returns @ x),
        value_and_gradient,
        {"x0": np.full(assets, 1 / assets), "bounds": [(0, 1)] * assets, "constraints": budget},
    )


def cone_instance(returns: Floats) -> Instance:
    """Keep the tracking error from equal weights within half their volatility, by a norm cone.

    Only the behavioural problem gets the cone, so this instance has no peers.
    """
    plain = scenario_instance(returns)
    rows, assets = returns.shape
    active = (returns - returns.mean(axis=0)) @ (plain.w - 1 / assets) / np.sqrt(rows)
    cone = cp.norm2(active) <= 0.5 * returns.mean(axis=1).std()
    problem = cp.Problem(plain.behavioural.objective, [*plain.behavioural.constraints, cone])
    return replace(plain, behavioural=problem)


def period_instance(returns: Floats, periods: int) -> Instance:
    """Solve the paper's model with both taus at 0.01. The convex problem is fused LASSO."""
    blocks = np.array_split(returns, periods)
    means = np.array([block.sum(axis=0) for block in blocks])
    covariances = np.array([len(block) * np.cov(block.T) for block in blocks])
    w, change = cp.Variable(means.shape), cp.Parameter(nonneg=True, value=0.0)
    risk, terminal = portfolio.risk(w, covariances), portfolio.equal_weight_wealth(means)
    constraints = portfolio.self_financing(w, means, terminal=terminal)
    convex = risk / 2 + portfolio.fused_lasso_penalty(w, 0.01, 0.01)
    utility, peer = CPTUtility(portfolio.expected_gains(w, means)), PeerUtility(periods)

    def value_and_gradient(flat: Floats) -> tuple[float, Floats]:
        x = flat.reshape(means.shape)
        pulled, steps = np.einsum("jab,jb->ja", covariances, x), np.diff(x, axis=0)
        gain, slopes = peer.value_and_gradient(np.vecdot(means, x))
        kinks = np.sign(x) - np.diff(np.sign(steps), axis=0, prepend=0, append=0)
        value = (pulled * x).sum() / 2 + 0.01 * (np.abs(x).sum() + np.abs(steps).sum()) - gain
        return value, (pulled + 0.01 * kinks - slopes[:, None] * means).ravel()

    def balances(flat: Floats) -> Floats:
        x = flat.reshape(means.shape)
        return np.append(x.sum(axis=1), terminal) - np.append(1, np.vecdot(1 + means, x))

    return Instance(
        cp.Problem(cp.Minimize(convex + change * cp.norm1(w[0]) / 10 - utility), constraints),
        cp.Problem(cp.Minimize(convex), constraints),
        w,
        change,
        lambda flat: value_and_gradient(flat)[0],
        value_and_gradient,
        {
            "x0": np.full(means.size, 1 / means.shape[1]),
            "constraints": {"type": "eq", "fun": balances},
        },
    )
