"""Problems beyond the QP, each beside a peer that is given its gradients and eight starts."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from hard import compounded, draw_growth, policy_problem, window
from instances import Floats, PeerUtility
from scipy.optimize import minimize
from scipy.special import softmax

from cvxmsbp import CPTUtility

STARTS = 8
CAP = 0.2
IMPACT = 0.01
ADAM_STEPS, ADAM_RATE = 500, 0.15
Smooth = Callable[[Floats], tuple[float, Floats]]
# A problem, and the peer's run, which returns the best value that it reached.
Posed = tuple[cp.Problem, Callable[[], float]]


def utility_of(scenarios: Floats) -> Smooth:
    """Return the utility of a portfolio, with its gradient."""
    peer = PeerUtility(len(scenarios))

    def function(w: Floats) -> tuple[float, Floats]:
        value, slopes = peer.value_and_gradient(scenarios @ w)
        return value, slopes @ scenarios

    return function


def slsqp(goal: Smooth, assets: int, floors: tuple[Smooth, ...] = (), levels: int = 0) -> float:
    """Maximise over capped weights, and `levels` free variables, with each floor at least 0."""
    budget = np.r_[np.ones(assets), np.zeros(levels)]
    rules = [{"type": "eq", "fun": lambda x: budget @ x - 1, "jac": lambda _: budget}]
    for floor in floors:
        rules.append(
            {"type": "ineq", "fun": lambda x, f=floor: f(x)[0], "jac": lambda x, f=floor: f(x)[1]}
        )
    bounds = [(0, CAP)] * assets + [(None, None)] * levels
    starts = np.random.default_rng(0).dirichlet(np.full(assets, 0.3), STARTS)
    starts[0] = 1 / assets
    best = -np.inf
    for start in np.pad(starts, ((0, 0), (0, levels))):
        # SLSQP's tolerance is absolute, so it is given the objective in percent.
        x = minimize(
            lambda x: tuple(-100 * part for part in goal(x)),
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=rules,
        ).x
        if all(floor(x)[0] > -1e-6 for floor in floors):
            best = max(best, goal(x)[0])
    return best


def _capped(goal: cp.Expression, w: cp.Variable, *rules: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Maximize(goal), [cp.sum(w) == 1, w <= CAP, *rules])


def long_only(scenarios: Floats, w: cp.Variable) -> Posed:
    """Pose the plain QP, for comparison."""
    return _capped(CPTUtility(scenarios @ w), w), partial(slsqp, utility_of(scenarios), w.size)


def tracking_error(scenarios: Floats, w: cp.Variable) -> Posed:
    """Stay within a fifth of equal weights' volatility of them."""
    root = np.linalg.cholesky(np.cov(scenarios.T)).T / (0.2 * scenarios.mean(axis=1).std())

    def room(x: Floats) -> tuple[float, Floats]:
        apart = root @ (x - 1 / w.size)
        return 1 - apart @ apart, -2 * apart @ root

    problem = _capped(CPTUtility(scenarios @ w), w, cp.norm2(root @ (w - 1 / w.size)) <= 1)
    return problem, partial(slsqp, utility_of(scenarios), w.size, (room,))


def market_impact(scenarios: Floats, w: cp.Variable) -> Posed:
    """Pay for trades away from equal weights, to the power 3/2."""
    utility = utility_of(scenarios)

    def net(x: Floats) -> tuple[float, Floats]:
        value, gradient = utility(x)
        trades = x - 1 / w.size
        slopes = IMPACT * np.sign(trades) * np.sqrt(np.abs(trades))
        return value - slopes @ trades, gradient - 1.5 * slopes

    cost = IMPACT * cp.sum(cp.abs(w - 1 / w.size) ** 1.5)
    return _capped(CPTUtility(scenarios @ w) - cost, w), partial(slsqp, net, w.size)


def log_returns(scenarios: Floats, w: cp.Variable) -> Posed:
    """Take the utility of logarithmic returns."""
    peer = PeerUtility(len(scenarios))

    def utility(x: Floats) -> tuple[float, Floats]:
        gross = 1 + scenarios @ x
        value, slopes = peer.value_and_gradient(np.log(gross))
        return value, (slopes / gross) @ scenarios

    return _capped(CPTUtility(cp.log(1 + scenarios @ w)), w), partial(slsqp, utility, w.size)


def worst_regime(scenarios: Floats, w: cp.Variable) -> Posed:
    """Maximise the least utility of three parts of the history."""
    parts = np.split(scenarios, 3)
    last = np.eye(w.size + 1)[-1]

    def margin(utility: Smooth, x: Floats) -> tuple[float, Floats]:
        value, gradient = utility(x[:-1])
        return 100 * (value - x[-1]), 100 * np.append(gradient, -1)

    floors = tuple(partial(margin, utility_of(part)) for part in parts)
    problem = _capped(cp.minimum(*(CPTUtility(part @ w) for part in parts)), w)
    return problem, partial(slsqp, lambda x: (x[-1], last), w.size, floors, 1)


def adam(growth: list[Floats]) -> float:
    """Return the best utility that Adam reaches on a tree, with softmax weights at each node."""
    branches, assets = growth[0].shape
    tables = [gross.reshape(-1, branches, assets) for gross in growth]
    cuts = np.cumsum([len(table) for table in tables])
    peer = PeerUtility(len(growth[-1]))

    def utility(logits: Floats) -> tuple[float, Floats]:
        mixes = np.split(softmax(logits, axis=1), cuts[:-1])
        wealth, earned = [np.ones(1)], []
        for mix, table in zip(mixes, tables, strict=True):
            earned.append(np.einsum("nba,na->nb", table, mix))
            wealth.append((wealth[-1][:, None] * earned[-1]).ravel())
        value, worth = peer.value_and_gradient(wealth[-1] - 1.025 ** len(growth))
        gradients = []
        for t in reversed(range(len(tables))):
            children = worth.reshape(-1, branches)
            pull = wealth[t][:, None] * np.einsum("nba,nb->na", tables[t], children)
            gradients.append(mixes[t] * (pull - np.vecdot(pull, mixes[t])[:, None]))
            worth = np.vecdot(children, earned[t])
        return value, np.vstack(gradients[::-1])

    best = -np.inf
    for start in range(STARTS):
        logits = np.random.default_rng(start).normal(0, 0.5 * bool(start), (cuts[-1], assets))
        first = second = np.zeros(logits.shape)
        for step in range(1, ADAM_STEPS + 1):
            value, gradient = utility(logits)
            best = max(best, value)
            first = first + 0.1 * (gradient - first)
            second = second + 0.01 * (gradient**2 - second)
            size = np.sqrt(second / (1 - 0.99**step)) + 1e-14
            logits += ADAM_RATE * first / (1 - 0.9**step) / size
    return best


def _race(posed: list[Posed]) -> dict[str, Any]:
    ratios, shortfalls, statuses = [], [], set()
    for problem, peer in posed:
        start = time.process_time()
        theirs = peer()
        between = time.process_time()
        ours = problem.solve(method="msbp_admm")
        ratios.append((time.process_time() - between) / (between - start))
        shortfalls.append(100 * (theirs - ours) / abs(theirs))
        statuses.add(problem.status)
    return {
        "time over the peer's": np.median(ratios),
        "most % below the peer": max(shortfalls),
        "statuses": ", ".join(sorted(statuses)),
    }


def beyond(returns: Floats, repeats: int) -> Iterator[dict[str, Any]]:
    """Median processor time over SLSQP's on 120 months of up to 64 assets, or Adam's on trees."""
    rngs = [np.random.default_rng(draw) for draw in range(repeats + 1)]
    every = min(21, len(returns) // 120)
    for pose in (long_only, tracking_error, market_impact, log_returns, worst_regime):
        windows = [compounded(window(returns, rng, 120 * every, 64), every) for rng in rngs]
        first, *posed = (pose(each, cp.Variable(each.shape[1], nonneg=True)) for each in windows)
        first[0].solve(method="msbp_admm", starts=2)  # Loads the compiled kernels.
        yield {"problem": pose.__name__, **_race(posed)}
    for branches, depth in ((5, 4), (6, 5)):
        trees = [draw_growth(returns, rng, branches, depth) for rng in rngs[1:]]
        posed = [(policy_problem(growth), partial(adam, growth)) for growth in trees]
        yield {"problem": f"a tree of {branches**depth} leaves", **_race(posed)}
