"""Extreme probabilities, parts of many sizes, starts and the cusp, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import binom

from cvxmsbp import CPTUtility, PowerValue, Preferences, TverskyKahneman
from cvxmsbp.errors import ConvergenceWarning
from tests.problems import on_simplex, scenarios, solve, stats

UNWEIGHTED = TverskyKahneman(1, 1)
LOSING = scenarios(60, 5) - 0.004


def complete_market(chances, prices, exponent):
    """Return a problem with losses of at most 1, its payoff, and the best payoff.

    The dearest states take the whole loss. The others share the proceeds, with equal marginal
    utility for their price. The states are ordered from dear to cheap.
    """
    who = Preferences(PowerValue(exponent, exponent), UNWEIGHTED)
    shape = (chances / prices) ** (1 / (1 - exponent))
    payoffs = [
        np.r_[-np.ones(k), shape[k:] * prices[:k].sum() / (prices[k:] @ shape[k:])]
        for k in range(1, chances.size)
    ]
    y = cp.Variable(chances.size)
    utility = CPTUtility(y, who, probabilities=chances)
    problem = cp.Problem(cp.Maximize(utility), [prices @ y == 0, y >= -1])
    return problem, y, max(payoffs, key=lambda payoff: who.utility(payoff, chances))


def lattice(steps, exponent):
    ups = np.arange(steps + 1)
    risk_neutral = 0.5 - 0.22 / np.sqrt(steps)
    return complete_market(
        binom.pmf(ups, steps, 0.5), binom.pmf(ups, steps, risk_neutral), exponent
    )


def quadrature(count, exponent):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    prices = weights * np.exp(-0.4 * nodes)
    return complete_market(weights / weights.sum(), prices / prices.sum(), exponent)


@pytest.mark.parametrize(
    ("market", "size", "exponent"), [(lattice, 32, 0.88), (lattice, 22, 0.5), (quadrature, 20, 0.8)]
)
def test_rare_huge_payoffs_reach_the_closed_form(market, size, exponent):
    problem, y, best = market(size, exponent)
    value = solve(problem)
    y.value = best
    assert problem.status == "optimal"
    assert value == pytest.approx(problem.objective.value, rel=1e-5)


@pytest.mark.parametrize("options", [{"starts": 1}, {"max_iter": 2}, {"time_limit": 0}])
@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.ConvergenceWarning")
def test_a_feasible_start_is_never_lost(options):
    problem, y, y.value = lattice(45, 0.88)
    before = problem.objective.value
    assert solve(problem, **options) >= before - 1e-7
    assert problem.constraints[0].violation() < 1e-6


def test_a_start_that_was_only_kept_is_not_called_optimal(monkeypatch):
    problem, y, best = lattice(12, 0.5)
    y.value = best
    monkeypatch.setattr(
        "cvxmsbp.search.multistart.Search._descend_from_user_start", lambda *_: None
    )
    with pytest.warns(ConvergenceWarning, match="variables held"):
        solve(problem, starts=1)
    assert (problem.status, stats(problem)["reason"]) == ("user_limit", "start_kept")
    assert np.array_equal(y.value, best)


def test_an_infeasible_start_is_no_answer():
    problem, w = on_simplex(scenarios())
    cold = solve(problem, warm_start=False)
    w.value = 3 * w.value if cold > 0 else 0 * w.value
    assert solve(problem) == pytest.approx(cold)


@pytest.mark.parametrize("starts", [1, None])
def test_a_start_leaves_the_search_as_it_is(starts):
    problem, w = on_simplex(scenarios())
    solve(problem, starts=starts)
    cold = [(run["start"], run["objective"]) for run in stats(problem)["starts"]]
    w.value = np.eye(6)[w.value.argmin()]
    solve(problem, starts=starts)
    assert [(run["start"], run["objective"]) for run in stats(problem)["starts"]][:-1] == cold


@pytest.mark.parametrize("share", [0.5, 1e-2, 1e-5])
def test_each_account_gets_its_own_optimum(share):
    """The budgets are fixed and the value function is homogeneous, so the size does not matter."""
    returns = 4 * scenarios(60, 25, seed=3)
    bold = Preferences(PowerValue(loss_aversion=1.1), TverskyKahneman(0.5, 0.69))
    alone = solve(on_simplex(returns, bold)[0])
    x = cp.Variable((25, 2), nonneg=True)
    small = CPTUtility(returns @ x[:, 1], bold)
    objective = cp.Maximize(CPTUtility(returns @ x[:, 0]) + small)
    problem = cp.Problem(objective, [cp.sum(x, axis=0) == [1 - share, share]])
    solve(problem)
    assert problem.status == "optimal"
    assert small.value / share**0.88 >= alone - 1e-5


@pytest.mark.parametrize("start", [None, 1e3, 1e4])
@pytest.mark.parametrize("cap", [1e6, 1e9])
@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.ConvergenceWarning")
def test_optimal_is_stationary_at_the_answers_own_scale(start, cap):
    x = cp.Variable(value=start)
    problem = cp.Problem(cp.Maximize(cp.minimum(CPTUtility(x * np.array([1.0, 2.0])), cap)))
    value = solve(problem, starts=4)
    assert problem.status != "optimal" or value == pytest.approx(cap)


STAYING_OUT = {
    "long": lambda u, w: (u(LOSING @ w), [w >= 0, cp.sum(w) <= 1]),
    "cash": lambda u, w: (u(LOSING @ w), [w >= 0, cp.sum(w) + cp.Variable(nonneg=True) == 3e5]),
    "free": lambda u, w: (u((LOSING - LOSING.mean(axis=0)) @ w), [cp.norm2(w) <= 1]),
    "worst": lambda u, w: (cp.minimum(u(LOSING[:30] @ w), u(LOSING[30:] @ w)), [w >= 0, w <= 1]),
    "boolean": lambda u, w: (u(LOSING @ w), [w >= 0, w <= cp.Variable(5, boolean=True)]),
}


@pytest.mark.parametrize("exponent", [0.88, 0.3])
@pytest.mark.parametrize("name", STAYING_OUT)
def test_staying_out_is_exact(name, exponent):
    w, who = cp.Variable(5), Preferences(PowerValue(exponent, exponent, 3.0))
    objective, rules = STAYING_OUT[name](lambda y: CPTUtility(y, who), w)
    problem = cp.Problem(cp.Maximize(objective), rules)
    assert (solve(problem), problem.status) == (0.0, "optimal")
    assert not w.value.any()


def test_a_small_position_that_pays_is_not_taken_for_staying_out():
    """The best of a * w**0.5 - w is at w = a**2 / 4, here a thousandth of the budget."""
    who, outcomes = Preferences(PowerValue(0.5, 0.5)), np.array([0.003, 0.005])
    w = cp.Variable(2, nonneg=True)
    objective = CPTUtility(outcomes * w[0], who) - w[0]
    solve(cp.Problem(cp.Maximize(objective), [cp.sum(w) == 1]))
    assert w.value[0] == pytest.approx(who.utility(outcomes) ** 2 / 4, rel=1e-2)


@pytest.mark.parametrize("aversion", [2, 10])
def test_rank_dependent_power_utility_matches_slsqp(aversion):
    returns, who = 4 * scenarios(30, 5), Preferences(PowerValue(1, 1, 1), TverskyKahneman(0.7, 0.7))
    peer = minimize(
        lambda x: -100 * who.utility((1 + returns @ x) ** (1 - aversion) / (1 - aversion)),
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    w = cp.Variable(5, nonneg=True)
    utility = CPTUtility(cp.power(1 + returns @ w, 1 - aversion) / (1 - aversion), who)
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1])
    assert solve(problem) >= -peer.fun / 100 - 1e-7
    assert (problem.status, stats(problem)["fallbacks"]) == ("optimal", [])


def test_outcomes_that_no_variable_moves_are_constants():
    v = cp.Variable(2, nonneg=True)
    sure, budget = CPTUtility(np.zeros((12, 2)) @ v + 0.1), cp.sum(v) == 1
    for utility in (sure, cp.minimum(sure, 1), CPTUtility(v - v + 0.1)):
        problem = cp.Problem(cp.Maximize(utility - cp.sum_squares(v)), [budget, sure >= 0.1])
        assert solve(problem) == pytest.approx(0.1**0.88 - 0.5)
    problem = cp.Problem(cp.Maximize(v[0]), [budget, sure >= 0.5])
    solve(problem)
    assert problem.status == "infeasible"


def test_a_time_limit_ends_the_reading(monkeypatch):
    monkeypatch.setattr("cvxmsbp.plugin.method._READING_GRACE", 0.0)
    x = cp.Variable((3, 20_000))
    problem = cp.Problem(cp.Maximize(cp.sum(CPTUtility(x, axis=0))), [x <= 1])
    with pytest.raises(cp.SolverError, match="while it read"):
        solve(problem, time_limit=0.01)


def test_a_limit_is_no_evidence_against_a_floor():
    problem, w = on_simplex(scenarios())
    floor = problem.objective.expr >= solve(problem) - 1e-5
    floored = cp.Problem(cp.Minimize(cp.sum_squares(w)), [*problem.constraints, floor])
    with pytest.raises(cp.SolverError, match="time_limit"):
        solve(floored, time_limit=0, warm_start=False)
