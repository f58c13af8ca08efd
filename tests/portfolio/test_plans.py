from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvxmsbp import portfolio
from cvxmsbp.data import ESG, Estimates, estimate, example_returns, example_scores
from cvxmsbp.errors import DataError, InputError, NoPlanError, PlanWarning
from cvxmsbp.portfolio import Constraints, Strategy, paper_metrics, plan
from tests import problems
from tests.problems import default_utility, solve

pytestmark = pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
RETURNS = example_returns().loc["2017":"2020"].iloc[:, :10]
ASSETS, ESTIMATES = RETURNS.columns, estimate(RETURNS)
MEANS = ESTIMATES.means.to_numpy()
SCORES = ESG(example_scores().iloc[0], low=0, high=10, higher_is_better=True)


def shares(result):
    return result.holdings.div(result.wealth["start"], axis=0)


def assert_self_financing(result):
    np.testing.assert_allclose(
        result.wealth["start"].iloc[1:], result.wealth["end"].iloc[:-1], rtol=1e-8
    )


def test_builders_and_blocks_match_the_model_written_out():
    written, _ = problems.msbp(MEANS, ESTIMATES.covariances)
    assert solve(portfolio.msbp_problem(RETURNS)[0]) == pytest.approx(solve(written), abs=1e-8)
    assert plan(RETURNS).metrics["objective"] == pytest.approx(written.value, abs=1e-7)

    _, _, convex, constraints = problems.fused_lasso(MEANS, ESTIMATES.covariances)
    expected = cp.Problem(cp.Minimize(convex), constraints).solve(solver="CLARABEL")
    assert portfolio.fused_lasso_problem(ESTIMATES)[0].solve(solver="CLARABEL") == pytest.approx(
        expected
    )

    w, shuffled = cp.Variable(MEANS.shape), ESTIMATES.means.iloc[:, ::-1]
    frames = [pd.DataFrame(h, ASSETS, ASSETS).iloc[::-1, ::-1] for h in ESTIMATES.covariances]
    objective = portfolio.risk(w, frames, ASSETS) / 2 + portfolio.fused_lasso_penalty(w, 0.01, 0.01)
    rules = portfolio.self_financing(
        w, shuffled, ASSETS, terminal=portfolio.equal_weight_wealth(shuffled)
    )
    assert cp.Problem(cp.Minimize(objective), rules).solve(solver="CLARABEL") == pytest.approx(
        expected
    )


def test_blocks_take_singular_covariances_and_name_a_wrong_shape():
    w = cp.Variable((1, 3), value=np.array([[1.0, 2.0, -1.0]]))
    assert portfolio.risk(w, np.ones((3, 3))).value == pytest.approx(4)
    with pytest.raises(InputError, match=r"cp.Variable\(\(4, 10\)\)"):
        portfolio.expected_gains(w, MEANS)


def test_metrics_match_a_worked_example():
    estimates = Estimates([[0.1, 0.2], [0.0, 0.1]], [0.04 * np.eye(2)] * 2)
    metrics = paper_metrics(100 * np.array([[1.5, -0.5], [1.05, 0.0]]), estimates, risk_free=0.005)
    expected = {
        "risk": 0.04 * (2.25 + 0.25 + 1.05**2),
        "sharpe": (0.025 - 0.005) / np.sqrt(0.04 * 3.5 / 2),
        "density": 0.75,
        "turnover": 1,
        "drifted_turnover": 1,
        "shorts": 1,
        "lowest_wealth": 1,
        "terminal_wealth": 1.05,
    }
    assert metrics.to_dict() == pytest.approx(expected)
    unchanged = paper_metrics([[1, 0], [1, 0]], estimates)
    assert (unchanged["turnover"], unchanged["drifted_turnover"]) == (0, 0.5)


def test_a_million_is_one_scaled_and_the_trades_add_up():
    one, million = plan(RETURNS), plan(RETURNS, wealth=1e6)
    pd.testing.assert_frame_equal(million.holdings, 1e6 * one.holdings)
    assert million.stats["w_step"] == "CHOLESKY"
    held = pd.Series(0.0, ASSETS)
    for period, trades in million.trades.groupby("period"):
        held = held.add(trades.set_index("asset")["amount"], fill_value=0)
        np.testing.assert_allclose(held[ASSETS], million.holdings.loc[period], atol=1e-2)
        held *= 1 + ESTIMATES.means.loc[period]


@pytest.mark.parametrize("model", ["msbp", "fused_lasso"])
def test_every_limit_binds_and_holds(model):
    groups = pd.Series(list("aaabbbcccc"), ASSETS)[::-1]
    limits = Constraints(
        cap=0.25,
        leverage=1.1,
        groups=groups,
        group_limits={"a": (0.4, 0.5), "c": 0.3},
        wealth_floor=1.2,
    )
    result = plan(RETURNS, Strategy(tau1=1e-4, tau2=1e-4, constraints=limits), model=model)
    w = shares(result)
    by_group = w.T.groupby(groups).sum()
    assert w.abs().max(axis=None) == pytest.approx(0.25)
    assert w.abs().sum(axis=1).max() == pytest.approx(1.1)
    assert by_group.loc["a"].min() == pytest.approx(0.4)
    assert by_group.loc["a"].max() <= 0.5 + 1e-9
    assert by_group.loc["c"].max() == pytest.approx(0.3)
    assert result.wealth["end"].min() >= 1.2 - 1e-9
    assert result.stats["w_step"] == "CHOLESKY"


def test_cone_constraints_hold_and_leave_no_dust():
    limits = Constraints(
        long_only=True,
        extra=lambda w, assets: [cp.norm2(w[0]) <= 0.4, w[:, assets.get_loc("AMD")] == 0],
    )
    result = plan(RETURNS, Strategy(constraints=limits))
    w = result.holdings.to_numpy()
    assert result.stats["w_step"] == "CHOLESKY"
    assert np.linalg.norm(w[0]) <= 0.4 + 1e-8
    assert not result.holdings["AMD"].any()
    assert w[w != 0].min() > 1e-6
    assert_self_financing(result)


def test_a_high_price_of_change_keeps_the_current_holdings():
    held = pd.Series({"JNJ": 600.0, "AAPL": 400.0})
    result = plan(RETURNS.loc["2017"], Strategy(tau2=10, terminal=None), holdings=held)
    assert result.trades.empty
    assert result.holdings.iloc[0][held.index].tolist() == [600, 400]
    with pytest.raises(DataError, match="ZZZ"):
        plan(RETURNS, holdings={"ZZZ": 1})


def test_an_unreachable_target_gives_the_range():
    low, high = (np.prod(1 + end(MEANS, axis=1)) for end in (np.min, np.max))
    with pytest.raises(NoPlanError, match=f"from {low:.6g} to {high:.6g}"):
        plan(RETURNS, Strategy(terminal=50, constraints=Constraints(long_only=True)))
    with pytest.raises(NoPlanError, match="whatever its terminal wealth"):
        plan(RETURNS, Strategy(constraints=Constraints(cap=0.05)))


def test_a_planned_loss_gets_a_warning():
    with pytest.warns(PlanWarning, match="by design"):
        plan(RETURNS, Strategy(tau1=0.1), model="fused_lasso")


@pytest.mark.parametrize(
    "terminal", [{"terminal": None}, {"terminal": 1.0, "terminal_is_floor": True}]
)
def test_the_scenario_utility_is_the_weighted_mean_over_periods(terminal):
    strategy = Strategy(
        utility="scenarios", utility_weight=2, constraints=Constraints(long_only=True), **terminal
    )
    result = plan(RETURNS, strategy)
    w = result.holdings.to_numpy()
    utility = np.mean(
        [default_utility(rows @ x) for rows, x in zip(ESTIMATES.scenarios, w, strict=True)]
    )
    penalty = 0.01 * (np.abs(w).sum() + np.abs(np.diff(w, axis=0)).sum())
    assert result.status == "optimal"
    assert result.metrics["objective"] == pytest.approx(
        result.metrics["risk"] / 2 + penalty - 2 * utility
    )
    assert result.metrics["terminal_wealth"] > 1


def test_esg_solves_the_blended_model_and_reports_financial_figures():
    result = plan(RETURNS, Strategy(esg=SCORES, kappa=0.5))
    on_blend = plan(SCORES.blend(RETURNS, 0.5))
    assert result.metrics["objective"] == pytest.approx(on_blend.metrics["objective"], abs=1e-8)
    assert result.metrics["blended_risk"] == pytest.approx(on_blend.metrics["risk"], rel=1e-4)
    np.testing.assert_allclose(shares(result), shares(on_blend), atol=1e-4)
    assert_self_financing(result)
    growth = (shares(result) * (1 + ESTIMATES.means)).sum(axis=1).prod()
    assert result.metrics["terminal_wealth"] == pytest.approx(growth)
    assert result.metrics["esg_score"] == pytest.approx(
        (shares(result) @ SCORES.scores[ASSETS]).mean()
    )


@pytest.mark.parametrize("floor", [0.95, 1.05])
def test_the_wealth_floor_is_financial_under_esg(floor):
    strategy = Strategy(esg=SCORES, kappa=0.9, period="quarter", terminal=None)
    year = example_returns().loc["2022"]
    assert plan(year, strategy).wealth["end"].min() < floor
    floored = replace(strategy, constraints=Constraints(wealth_floor=floor))
    assert plan(year, floored).wealth["end"].min() >= floor - 1e-9


def test_the_empty_first_row_of_pct_change_is_no_gap():
    returns = (1 + RETURNS).cumprod().pct_change()
    pd.testing.assert_series_equal(plan(returns).metrics, plan(returns.iloc[1:]).metrics)


def test_metrics_match_periods_by_label():
    holdings = plan(RETURNS).holdings
    pd.testing.assert_series_equal(
        paper_metrics(holdings.iloc[::-1, ::-1], ESTIMATES), paper_metrics(holdings, ESTIMATES)
    )


@pytest.mark.parametrize("higher", [True, False])
def test_the_esg_floor_binds(higher):
    esg, floor = replace(SCORES, higher_is_better=higher), 7 if higher else 3
    result = plan(RETURNS, Strategy(esg=esg, constraints=Constraints(esg_floor=floor)))
    scores = shares(result) @ esg.scores[ASSETS]
    assert (scores.min() if higher else scores.max()) == pytest.approx(floor)


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.DataWarning")
def test_awkward_columns_work():
    returns = RETURNS.assign(CASH=0.0, TWIN=RETURNS["JNJ"])
    returns.loc[:"2018", "AAPL"] = np.nan
    result = plan(returns)
    assert result.status == "optimal"
    assert not result.holdings.loc[:"2018", "AAPL"].any()
    assert_self_financing(result)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Strategy(tau1=-1),
        lambda: Strategy(kappa=0.5),
        lambda: Strategy(kappa=1, esg=SCORES),
        lambda: Strategy(period="week"),
        lambda: Strategy(terminal="naive"),
        lambda: Strategy(constraints=[]),
        lambda: Strategy(solve_options={"start": 3}),
        lambda: Strategy(solve_options=None),
        lambda: Strategy(terminal=1e300),
        lambda: Strategy(esg=SCORES, constraints=Constraints(esg_floor=60)),
        lambda: Constraints(leverage=0.5),
        lambda: Constraints(group_limits=0.3),
        lambda: Constraints(groups={"A": "x"}, group_limits={"y": 0.3}),
        lambda: plan(RETURNS, wealth=0),
        lambda: plan(
            RETURNS, Strategy(constraints=Constraints(groups={"AAPL": "x"}, group_limits=1))
        ),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(InputError):
        make()
