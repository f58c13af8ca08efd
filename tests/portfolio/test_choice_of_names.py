"""`max_holdings` and `min_position`, against enumeration in plain NumPy."""

from dataclasses import replace
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from cvxmsbp import Preferences
from cvxmsbp.cpt.preferences import utilities
from cvxmsbp.data import Estimates
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio import Constraints, Strategy, msbp_problem, plan

pytestmark = pytest.mark.filterwarnings("ignore:.*by design")


def market(assets, seed, periods=1, rows=40):
    rng = np.random.default_rng(seed)
    common = rng.normal(0, 0.02, (rows, 3)) @ rng.normal(0.3, 1, (3, assets))
    scenarios = common + rng.normal(0.01, 0.05, (rows, assets))
    return Estimates(scenarios=[scenarios] * periods)


def mandate(cost_bps=0, **limits):
    constraints = Constraints(**{"long_only": True} | limits)
    plain = {"utility": "scenarios", "terminal": None, "tau1": 0, "tau2": 0}
    return Strategy(**plain, cost_bps=cost_bps, constraints=constraints)


def grid_objectives(estimates, size, steps):
    """Yield every portfolio of `size` assets in parts of 1/steps, with its objective."""
    parts = [p for p in product(range(steps + 1), repeat=size) if sum(p) == steps]
    weights = np.array(parts) / steps
    for names in map(list, combinations(range(estimates.means.shape[1]), size)):
        matrix = estimates.covariances[0][np.ix_(names, names)]
        risk = np.vecdot(weights @ matrix, weights)
        utility = utilities(Preferences(), weights @ estimates.scenarios[0][:, names].T)
        yield weights, risk / 2 - utility


@pytest.mark.parametrize("seed", range(2))
def test_three_of_sixteen_come_within_a_percent_of_enumeration(seed):
    estimates = market(16, seed)
    best = min(values.min() for _, values in grid_objectives(estimates, 3, 25))
    result = plan(estimates, mandate(max_holdings=3))
    assert (result.holdings != 0).any().sum() <= 3
    assert result.metrics["objective"] <= best + 0.01 * abs(best)


@pytest.mark.parametrize("seed", range(2))
def test_five_of_sixteen_with_shorts_come_within_a_percent_of_the_closed_form(seed):
    estimates = market(16, seed)
    least = min(
        1 / np.linalg.inv(estimates.covariances[0][np.ix_(names, names)]).sum()
        for names in combinations(range(16), 5)
    )
    result = plan(estimates, mandate(max_holdings=5, long_only=False), model="fused_lasso")
    assert least * (1 - 1e-6) <= result.metrics["risk"] <= least * 1.01


def test_the_least_position_comes_within_a_percent_of_enumeration():
    estimates = market(10, 5)
    best = min(
        values[((weights == 0) | (weights >= 0.3)).all(axis=1)].min()
        for weights, values in grid_objectives(estimates, 3, 30)
    )
    result = plan(estimates, mandate(min_position=0.3))
    held = result.holdings.to_numpy()
    assert held[held != 0].min() >= 0.3 - 1e-7
    assert result.metrics["objective"] <= best + 0.01 * abs(best)


def test_a_large_market_meets_every_limit_and_claims_no_more():
    estimates = market(70, 1, periods=2, rows=20)
    held = pd.Series(0.1, range(10))
    sectors = pd.Series(np.arange(70) % 3)
    limits = {"max_holdings": 8, "min_position": 0.06, "cap": 0.2, "max_turnover": 0.7}
    strategy = mandate(10, **limits, position_floor={69: 0.03}, groups=sectors, group_limits=0.4)
    result = plan(estimates, strategy, holdings=held)
    w = result.holdings.to_numpy()
    weights = w / w.sum(axis=1, keepdims=True)
    before = [held.reindex(range(70), fill_value=0), w[0] * (1 + estimates.means.iloc[0])]
    assert (w != 0).any(axis=0).sum() <= 8
    assert 0.06 - 1e-7 <= weights[w != 0].min() <= weights.max() <= 0.2 + 1e-7
    assert (weights[:, 69] > 0).all()
    assert (np.abs(w - before).sum(axis=1) <= 0.7 * w.sum(axis=1) + 1e-7).all()
    assert result.exposures.to_numpy().max() <= 0.4 + 1e-7
    assert result.is_heuristic
    assert not result.stats["certified"]
    assert "a better set may exist" in str(result)
    assert result.stats["selection"]["objective"] == pytest.approx(result.metrics["objective"])


def test_a_limit_with_room_gives_the_answer_of_the_whole_market():
    estimates = market(120, 2, rows=200)
    sectors = pd.Series(np.argsort(np.argsort(np.diag(estimates.covariances[0]))) // 60)
    limits = {"groups": sectors, "group_limits": {0: 0.2}}
    whole = plan(estimates, mandate(**limits), model="fused_lasso")
    worked = plan(estimates, mandate(max_holdings=119, **limits), model="fused_lasso")
    assert worked.metrics["risk"] == pytest.approx(whole.metrics["risk"], rel=1e-3)


def test_limits_that_do_not_bind_need_no_heuristic():
    estimates = market(6, 0)
    result = plan(estimates, mandate(max_holdings=6))
    assert not result.is_heuristic
    assert not result.limits.loc["max_holdings=6", "binds"]
    free = plan(estimates, mandate())
    assert result.metrics["objective"] == pytest.approx(free.metrics["objective"], rel=1e-4)


def test_a_limit_on_risk_needs_no_heuristic_in_a_large_market():
    estimates = market(160, 1, rows=80)
    result = plan(estimates, replace(mandate(max_volatility=0.008), solve_options={"starts": 1}))
    assert (result.status, result.is_heuristic) == ("optimal", False)
    assert result.metrics["risk"] <= 0.008**2 * (1 + 1e-5)


def test_one_more_name_is_priced():
    estimates = market(8, 3)
    two, three = (plan(estimates, mandate(max_holdings=k), model="fused_lasso") for k in (2, 3))
    saved = (two.metrics["risk"] - three.metrics["risk"]) / 2
    assert 0 < two.limits.loc["max_holdings=2", "cost"] <= saved + 1e-9


def test_extra_constraints_see_every_asset():
    def extra(w, assets):
        return [w[:, assets.get_loc(7)] >= 0.2]

    result = plan(market(8, 3), mandate(max_holdings=2, extra=extra))
    assert result.holdings.loc[0, 7] >= 0.2 - 1e-7
    assert (result.holdings != 0).any().sum() <= 2


def test_the_only_names_that_fit_are_found():
    caps = dict(enumerate([0.3, 0.3, 0.5, 0.3, 0.5, 0.3]))
    strategy = mandate(max_holdings=2, min_position=0.1, cap=caps)
    np.testing.assert_allclose(plan(market(6, 0), strategy).holdings[[2, 4]], 0.5, atol=1e-7)


@pytest.mark.parametrize(
    "limits",
    [
        {"max_holdings": 3, "cap": 0.3},
        {"min_position": 0.35, "cap": 0.45},
        {"max_holdings": 1, "position_floor": {0: 0.1, 1: 0.1}},
    ],
)
def test_impossible_limits_are_named(limits):
    with pytest.raises(NoPlanError, match=f"^No plan meets {next(iter(limits))}="):
        plan(market(6, 0), mandate(**limits))


def test_too_little_turnover_to_sell_enough_names_is_proven():
    held = pd.Series(0.05, range(20))
    with pytest.raises(NoPlanError, match=r"^No plan meets max_holdings=15 .*max_turnover=0.49"):
        plan(market(60, 0), mandate(max_holdings=15, max_turnover=0.49), holdings=held)


@pytest.mark.parametrize("limits", [{}, {"min_position": 0.3}, {"long_only": False, "cap": 0.8}])
def test_one_problem_states_the_limits_on_holdings(limits):
    """HiGHS finds the most wealth under the problem's constraints, and so does enumeration."""
    estimates = market(5, 0)
    strategy = mandate(**{"max_holdings": 3, "cap": 0.45, **limits})
    problem, w = msbp_problem(estimates, strategy)
    means = estimates.means.to_numpy()[0]
    found = cp.Problem(cp.Maximize(w[0] @ means), problem.constraints).solve(solver=cp.HIGHS)
    cap = strategy.constraints.cap
    least = limits.get("min_position", 0.0) if strategy.constraints.long_only else -cap
    best = max(
        -linprog(-means[list(names)], A_eq=[[1, 1, 1]], b_eq=[1], bounds=(least, cap)).fun
        for names in combinations(range(5), 3)
    )
    assert found == pytest.approx(best, abs=1e-6)
