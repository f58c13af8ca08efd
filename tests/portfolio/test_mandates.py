"""Turnover, costs, cash and floors, and what a plan says about its limits."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvxmsbp import Preferences
from cvxmsbp.data import ESG, Estimates, FactorCovariance, estimate, forecast
from cvxmsbp.errors import DataError, InputError, NoPlanError
from cvxmsbp.portfolio import Constraints, Strategy, plan, risk
from tests.synthetic import NAMES, draw_returns

pytestmark = pytest.mark.filterwarnings("ignore:.*by design")
ESTIMATES = estimate(draw_returns("2020", "2020-09-30"), "quarter")
MEANS = ESTIMATES.means.to_numpy()
HELD = pd.Series([0.5, 0.3, 0.2, 0, 0], NAMES)
SECTORS = pd.Series(list("aabbc"), NAMES)
SCORES = ESG(pd.Series([2, 9, 4, 6, 1], NAMES, float), low=0, high=10, higher_is_better=True)
PLAIN = Strategy(utility="scenarios", terminal=None, tau1=0, tau2=0)


def mandate(limits=None, **fields):
    constraints = Constraints(**{"long_only": True} | (limits or {}))
    return replace(PLAIN, constraints=constraints, **fields)


def trades(w):
    return w - np.vstack([HELD, w[:-1] * (1 + MEANS[:-1])])


def test_the_convex_model_is_the_one_written_by_hand():
    bps = pd.Series([0.5, 1, 2, 0, 3], NAMES)
    limits = {"max_turnover": 0.3, "position_floor": {"A": 0.3, "E": 0.05}}
    strategy = mandate(limits, cost_bps=bps.iloc[::-1], cash_rate=0.04)
    result = plan(ESTIMATES, strategy, holdings=HELD, model="fused_lasso")

    w, cash = cp.Variable((3, 5), nonneg=True), cp.Variable(3, nonneg=True)
    objective, rows, before, wealth = 0, [], HELD.to_numpy(), 1
    for j in range(3):
        traded = cp.abs(w[j] - before)
        objective += cp.quad_form(w[j], ESTIMATES.covariances[j]) / 2 + bps.values / 1e4 @ traded
        rows += [cp.sum(w[j]) + cash[j] == wealth, cp.sum(traded) <= 0.3 * wealth]
        rows += [w[j, 0] >= 0.3 * wealth, w[j, 4] >= 0.05 * wealth]
        before = cp.multiply(1 + MEANS[j], w[j])
        wealth = cp.sum(before) + cash[j] * 1.04 ** ESTIMATES.years[j]
    cp.Problem(cp.Minimize(1e3 * objective), rows).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(result.holdings, w.value, atol=1e-5)
    np.testing.assert_allclose(result.cash, cash.value, atol=1e-5)
    assert result.metrics["terminal_wealth"] == pytest.approx(wealth.value, abs=1e-5)


@pytest.mark.parametrize("utility", ["scenarios", "periods"])
def test_the_utility_is_net_of_costs_and_has_the_interest(utility):
    strategy = mandate({"cap": 0.4}, cost_bps=30, cash_rate=0.05, utility=utility)
    result = plan(ESTIMATES, strategy, holdings=1000 * HELD)
    w, cash = result.holdings.to_numpy() / 1000, result.cash.to_numpy() / 1000
    costs = 0.003 * np.abs(trades(w)).sum(axis=1)
    sure = cash * (1.05**ESTIMATES.years - 1) - costs
    lotteries = [ESTIMATES.scenarios[j] @ w[j] + sure[j] for j in range(3)]
    if utility == "periods":
        lotteries = [np.vecdot(w, MEANS) + sure]
    expected = np.mean([Preferences().utility(outcomes) for outcomes in lotteries])
    assert result.metrics["utility"] == pytest.approx(expected)
    start = w.sum(axis=1) + cash
    returns = map(np.divide, lotteries, [start] if utility == "periods" else start)
    worth = np.mean([Preferences().utility(outcomes) for outcomes in returns])
    assert Preferences().utility([result.metrics["certainty_equivalent"]]) == pytest.approx(worth)
    np.testing.assert_allclose(result.costs, 1000 * costs)
    np.testing.assert_allclose(result.holdings.sum(axis=1) + result.cash, result.wealth["start"])
    np.testing.assert_allclose(result.wealth["start"][1:], result.wealth["end"][:-1])


def test_high_costs_stop_all_trading():
    mild = forecast(draw_returns("2020", "2020-12-31"))
    assert len(plan(mild, mandate(), holdings=HELD).trades) > 0
    assert plan(mild, mandate(cost_bps=1000), holdings=HELD).trades.empty


@pytest.mark.parametrize("limits", [{}, {"max_holdings": 2, "min_position": 0.1}])
def test_cash_that_beats_every_asset_is_all_that_is_held(limits):
    result = plan(ESTIMATES, mandate(limits, cash_rate=0.9, esg=SCORES))
    np.testing.assert_allclose(result.cash, result.wealth["start"], atol=1e-7)
    assert result.trades.empty
    assert result.metrics["terminal_wealth"] == pytest.approx(1.9 ** ESTIMATES.years.sum())


@pytest.mark.parametrize("kappa", [0, 0.3])
def test_turnover_is_limited_in_money_except_from_cash(kappa):
    strategy = mandate({"max_turnover": 0.1}, esg=SCORES, kappa=kappa)
    w = plan(ESTIMATES, strategy, holdings=HELD).holdings.to_numpy()
    assert (np.abs(trades(w)).sum(axis=1) / w.sum(axis=1)).max() == pytest.approx(0.1)
    assert plan(ESTIMATES, strategy).holdings.iloc[0].sum() == pytest.approx(1)


def test_a_turnover_that_cannot_reach_the_cap_is_named():
    with pytest.raises(NoPlanError, match=r"cap=0.3 and max_turnover=0.1 together"):
        plan(ESTIMATES, mandate({"cap": 0.3, "max_turnover": 0.1}), holdings=HELD)


@pytest.mark.parametrize(
    ("name", "level", "looser"),
    [
        ("cap", 0.3, 1),
        ("max_turnover", 0.2, 1),
        ("position_floor", 0.1, -1),
        ("esg_floor", 7, -1),
        ("group_limits", 0.4, 1),
        ("leverage", 1.2, 1),
    ],
)
def test_a_limit_costs_what_loosening_it_saves(name, level, looser):
    def planned(size):
        limits = {name: size, "long_only": name != "leverage"}
        limits |= {"groups": SECTORS} if name == "group_limits" else {}
        return plan(ESTIMATES, mandate(limits, esg=SCORES, cost_bps=5), holdings=HELD)

    result = planned(level)
    rows = result.limits[result.limits["argument"] == name]
    small = 1e-4 * level
    saved = result.metrics["objective"] - planned(level + looser * small).metrics["objective"]
    assert rows["binds"].any()
    assert (rows["cost"] / rows["step"]).sum() == pytest.approx(saved / small, rel=0.02)


def test_exposures_risk_shares_and_slack_limits():
    result = plan(ESTIMATES, mandate({"groups": SECTORS, "group_limits": (-5, 1)}), wealth=50)
    w = result.holdings.to_numpy()
    np.testing.assert_allclose(
        result.exposures["group", "b"], w[:, 2:4].sum(axis=1) / w.sum(axis=1)
    )
    parts = np.outer(w[1], w[1]) * ESTIMATES.covariances[1]
    np.testing.assert_allclose(result.risk_shares.iloc[1], parts.sum(axis=1) / parts.sum())
    slack = result.limits[result.limits["label"].str.startswith("Least in")]
    assert (len(slack), slack["binds"].any(), slack["cost"].sum()) == (3, False, 0)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).limits, result.limits)


def test_a_repeated_scenario_plans_like_one_of_twice_the_probability():
    rows = ESTIMATES.scenarios[0][:11]
    chances = np.array([2] + [1] * 10) / 12
    repeated = plan(Estimates(scenarios=rows[[0, *range(11)]]), mandate())
    weighted = plan(Estimates(scenarios=rows, probabilities=chances), mandate())
    np.testing.assert_allclose(weighted.holdings, repeated.holdings, atol=1e-4)
    assert weighted.metrics["utility"] == pytest.approx(repeated.metrics["utility"], abs=1e-7)


@pytest.mark.parametrize("limits", [{}, {"max_holdings": 2}])
def test_factors_plan_like_their_matrix_without_being_multiplied_out(limits, monkeypatch):
    rng = np.random.default_rng(0)
    loadings = pd.DataFrame(rng.normal(size=(5, 2)), NAMES)
    factors, specific = np.array([[0.02, 0.005], [0.005, 0.01]]), rng.uniform(0.01, 0.03, 5)
    matrix = loadings @ factors @ loadings.T + np.diag(specific)
    model = FactorCovariance(loadings.iloc[::-1], factors, pd.Series(specific, NAMES))
    strategy = mandate(limits, utility="periods", esg=SCORES, kappa=0.1, utility_weight=0.05)
    dense = plan(Estimates(ESTIMATES.means, [matrix] * 3), strategy)

    monkeypatch.delattr(FactorCovariance, "to_numpy")
    factored = plan(Estimates(ESTIMATES.means, model), strategy)
    np.testing.assert_allclose(factored.holdings, dense.holdings, atol=1e-4)
    np.testing.assert_allclose(factored.risk_shares, dense.risk_shares, atol=1e-3)
    w = cp.Constant(dense.holdings.to_numpy())
    assert risk(w, model, NAMES).value == pytest.approx(dense.metrics["risk"])


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (Constraints, {"max_holdings": 0}),
        (Constraints, {"max_holdings": 2.5}),
        (Constraints, {"min_position": 2}),
        (Constraints, {"position_floor": {"A": np.nan}}),
        (Constraints, {"max_turnover": -1}),
        (Strategy, {"cost_bps": {"A": -1}}),
        (Strategy, {"cash_rate": 4}),
        (Strategy, {"half_life": 0}),
    ],
)
def test_bad_fields_are_named(kind, fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        kind(**fields)


def test_no_asset_trades_free_by_oversight():
    with pytest.raises(DataError, match="no rate for B"):
        plan(ESTIMATES, mandate(cost_bps=dict.fromkeys("ACDE", 5)))
