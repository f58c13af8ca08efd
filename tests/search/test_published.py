"""Published models whose optimum is known, and on which a local search easily stops short."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.stats import norm

from cvxmsbp import CPTUtility, Preferences, TverskyKahneman
from tests.problems import default_utility, scenarios, solve, stats


@pytest.mark.parametrize(("price", "held"), [(0.9, True), (0.945, False)])
def test_a_lottery_stock_is_held_only_below_its_equilibrium_price(price, held):
    """Barberis and Huang (2008). Holding none is a vertex, far from the other minimum."""
    investor = Preferences(weighting=TverskyKahneman(0.65, 0.65))
    edges = norm.ppf(np.linspace(0, 1, 101))
    market = np.tile(0.075 - 0.15 * 100 * np.diff(norm.pdf(edges)), 2)
    chances = np.repeat([0.09, 0.91], 100) / 100
    lottery = np.repeat([10 / price, 0], 100) - 1.02
    best = max(investor.utility(market + s * lottery, chances) for s in np.linspace(0, 0.3, 301))
    x = cp.Variable(bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(CPTUtility(market + x * lottery, investor, chances)))
    assert solve(problem) >= best - 1e-9
    assert (x.value > 0.01) == held


def test_a_complete_market_puts_the_right_number_of_losses_in_the_dearest_states():
    """Jin and Zhou (2008): losses go to their limit, and gains follow weight over price."""
    states = 150
    prices = np.exp(0.35 * norm.ppf((np.arange(states) + 0.5) / states))
    prices /= prices.sum()
    chances = np.arange(states + 1) / states
    weights = np.diff(chances**0.61 / (chances**0.61 + (1 - chances) ** 0.61) ** (1 / 0.61))
    payoffs = -np.ones((states - 1, states))
    for gains, payoff in enumerate(payoffs, start=1):
        cheap = prices[:gains]
        ratios = isotonic_regression(weights[:gains] / cheap, weights=cheap, increasing=False).x
        shape = ratios ** (1 / (1 - 0.88))
        payoff[:gains] = shape * prices[gains:].sum() / (cheap @ shape)
    best = payoffs[default_utility(payoffs).argmax()]

    shuffled = np.random.default_rng(0).permutation(prices)
    y = cp.Variable(states)
    problem = cp.Problem(cp.Maximize(CPTUtility(y)), [shuffled @ y <= 0, y >= -1])
    assert solve(problem) == pytest.approx(default_utility(best), rel=1e-4)
    assert np.count_nonzero(y.value < -0.5) == np.count_nonzero(best < 0)


def test_the_benchmark_itself_is_optimal_where_nothing_beats_it():
    """With mirrored scenarios every active position loses as much as it gains."""
    returns = scenarios(200, 10)
    returns = np.vstack([returns, -returns])
    w = cp.Variable(10, nonneg=True)
    utility = CPTUtility(returns @ w - returns.mean(axis=1))
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1])
    assert solve(problem) == pytest.approx(0, abs=1e-8)
    assert problem.status == "optimal"
    assert not stats(problem)["fallbacks"]
