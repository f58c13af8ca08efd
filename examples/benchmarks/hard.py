"""Problems with many local minima, drawn at random from a market's daily returns."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from instances import Floats

from cvxmsbp import CPTUtility, PowerValue, Preferences, TverskyKahneman, portfolio


def window(returns: Floats, rng: np.random.Generator, rows: int, assets: int) -> Floats:
    """Draw consecutive rows of some assets."""
    first = rng.integers(len(returns) - rows + 1)
    columns = rng.choice(returns.shape[1], min(assets, returns.shape[1]), replace=False)
    return returns[first : first + rows, columns]


def compounded(rows: Floats, every: int) -> Floats:
    """Compound `every` so many rows into one."""
    return (1 + rows).reshape(-1, every, rows.shape[1]).prod(axis=1) - 1


def shorts(returns: Floats, rng: np.random.Generator) -> cp.Problem:
    """Draw weekly or monthly scenarios, with short positions up to a bound or a leverage."""
    every, count = rng.choice([5, 21]), rng.choice([36, 48, 60, 100])
    scenarios = compounded(window(returns, rng, every * count, rng.choice([6, 10, 20])), every)
    w = cp.Variable(scenarios.shape[1])
    limits = [[w >= -0.5, w <= 1], [w >= -2, w <= 2], [cp.norm1(w) <= 3]][rng.integers(3)]
    return cp.Problem(cp.Maximize(CPTUtility(scenarios @ w)), [cp.sum(w) == 1, *limits])


def steep(returns: Floats, rng: np.random.Generator) -> cp.Problem:
    """Draw long-only weekly scenarios, under a strongly curved value function and weighting."""
    scenarios = compounded(window(returns, rng, 5 * rng.choice([24, 52]), 25), 5)
    exponent, distortion = rng.uniform([0.35, 0.45], [0.7, 0.72])
    value = PowerValue(exponent, exponent, rng.uniform(1.3, 2.5))
    w = cp.Variable(scenarios.shape[1], nonneg=True)
    utility = CPTUtility(scenarios @ w, Preferences(value, TverskyKahneman(distortion, distortion)))
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w <= rng.choice([0.3, 1])])


def tree(_returns: Floats, rng: np.random.Generator) -> cp.Problem:
    """Draw a synthetic year as a binomial tree, with a holding at each node and no debt."""
    steps = rng.integers(2, 6)
    growth, volatility = rng.uniform([1.08, 0.2], [1.16, 0.35])
    mean = growth ** (1 / steps)
    spread = np.sqrt((growth**2 + volatility**2) ** (1 / steps) - mean**2)
    rises = np.arange(2**steps)[:, None] >> np.arange(steps) & 1
    nodes = 2 ** np.arange(steps) - 1 + np.arange(2**steps)[:, None] % 2 ** np.arange(steps)
    gains = np.zeros((2**steps, 2**steps - 1))
    np.put_along_axis(gains, nodes, mean - 1 + spread * (2 * rises - 1), axis=1)
    outcomes = gains @ cp.Variable(gains.shape[1])
    weighting = TverskyKahneman() if rng.random() < 0.6 else TverskyKahneman(1, 1)
    utility = CPTUtility(outcomes, Preferences(weighting=weighting))
    return cp.Problem(cp.Maximize(utility), [outcomes >= -1])


def long_plan(returns: Floats, rng: np.random.Generator, periods: int | None = None) -> cp.Problem:
    """Draw the paper's model over 6 to 16 short periods."""
    periods = periods or rng.choice([6, 8, 12, 16])
    blocks = np.split(window(returns, rng, rng.choice([42, 63]) * periods, 20), periods)
    means = np.array([block.sum(axis=0) for block in blocks])
    w = cp.Variable(means.shape)
    risk = portfolio.risk(w, np.array([len(block) * np.cov(block.T) for block in blocks]))
    taus = rng.choice([0.01, 0.03, 0.1]), rng.choice([0.001, 0.01, 0.1])
    convex = risk / 2 + portfolio.fused_lasso_penalty(w, *taus)
    return cp.Problem(
        cp.Maximize(CPTUtility(portfolio.expected_gains(w, means)) - convex),
        portfolio.self_financing(w, means, terminal=portfolio.equal_weight_wealth(means)),
    )


def daily(returns: Floats, rng: np.random.Generator) -> cp.Problem:
    """Draw up to a year of long-only daily scenarios, whose minima are many and close."""
    scenarios = window(returns, rng, rng.choice([50, 100, 250]), 48)
    w = cp.Variable(scenarios.shape[1], nonneg=True)
    return cp.Problem(cp.Maximize(CPTUtility(scenarios @ w)), [cp.sum(w) == 1])


def regimes(returns: Floats, rng: np.random.Generator) -> cp.Problem:
    """Draw three regimes of weekly scenarios, of which the worst counts."""
    scenarios = compounded(window(returns, rng, 5 * 120, 30), 5)
    w = cp.Variable(scenarios.shape[1], nonneg=True)
    worst = cp.minimum(*(CPTUtility(part @ w) for part in np.split(scenarios, 3)))
    return cp.Problem(cp.Maximize(worst), [cp.sum(w) == 1, w <= 0.2])


def draw_growth(
    returns: Floats, rng: np.random.Generator, branches: int, depth: int
) -> list[Floats]:
    """Draw the gross returns of three assets and cash into each node, a table for each depth."""
    halves = 1 + compounded(window(returns, rng, 126 * 9, 3), 126)
    choices = np.column_stack([halves, np.full(len(halves), 1.01)])
    drawn = (rng.random((branches**t, len(halves))).argsort()[:, :branches] for t in range(depth))
    return [choices[rows.ravel()] for rows in drawn]


def policy_problem(growth: list[Floats]) -> cp.Problem:
    """Choose holdings at each node, for the utility of final wealth against 2.5% a step."""
    branches, assets = growth[0].shape
    wealth: cp.Expression | float = 1.0
    constraints = []
    for gross in growth:
        held = cp.Variable((len(gross) // branches, assets), nonneg=True)
        constraints.append(cp.sum(held, axis=1) == wealth)
        wealth = cp.sum(cp.multiply(gross, held[np.arange(len(gross)) // branches]), axis=1)
    return cp.Problem(cp.Maximize(CPTUtility(wealth - 1.025 ** len(growth))), constraints)


def policy(returns: Floats, rng: np.random.Generator) -> cp.Problem:
    """Draw a scenario tree of 64 or 125 leaves."""
    return policy_problem(draw_growth(returns, rng, rng.choice([4, 5]), 3))


FAMILIES: list[Callable[[Floats, np.random.Generator], cp.Problem]] = [
    shorts,
    steep,
    tree,
    long_plan,
    daily,
    regimes,
    policy,
]
