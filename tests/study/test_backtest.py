import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import ESG, Estimates, example_returns, example_scores, forecast
from cvxmsbp.errors import DataError, DataWarning, NoPlanError, PlanWarning
from cvxmsbp.portfolio import Constraints, Strategy
from cvxmsbp.study import backtest
from cvxmsbp.study.walkforward.account import Account
from tests.problems import default_utility

pytestmark = pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
RETURNS = example_returns().loc["2019":"2020"].iloc[:, :6]
QUARTERLY = Strategy(period="quarter")


def test_equal_weight_without_costs_matches_pandas():
    result = backtest(RETURNS, QUARTERLY, cost_bps=0, risk_free=0.01)
    year = RETURNS.loc["2020"]
    growth = (1 + year).groupby(year.index.quarter).prod().mean(axis=1)
    wealth = result.wealth["equal_weight"]
    daily = wealth.pct_change().dropna()
    worst = -daily.sort_values().to_numpy()
    expected = {
        "wealth": growth.prod(),
        "annual_return": growth.prod() ** (252 / 253) - 1,
        "volatility": daily.std() * 252**0.5,
        "sharpe": (daily.mean() * 252 - 0.01) / (daily.std() * 252**0.5),
        "max_drawdown": (1 - wealth / wealth.cummax()).max(),
        "cvar": (worst[:12].sum() + 0.65 * worst[12]) / 12.65,
        "utility": default_utility(growth.to_numpy() - 1),
        "costs": 0,
    }
    assert result.metrics.loc["equal_weight", list(expected)].to_dict() == pytest.approx(expected)


def test_costs_are_charged_on_real_trades():
    account = Account(np.zeros(2), cost_rate=0.01)
    account.trade(np.array([0.5, 0.5]))
    assert account.wealth == pytest.approx(1 / 1.01)
    account.hold(np.array([[1.0, 0.0]]))
    account.trade(np.array([0.5, 0.5]))
    assert account.wealth == pytest.approx((1.5 - 0.01 * 0.5) / 1.01)
    assert account.traded == pytest.approx(1 / 1.01 + 1 / 3)


def test_ruin_is_final():
    account = Account(np.zeros(2), cost_rate=0.0)
    account.trade(np.array([3.0, -2.0]))
    account.hold(np.array([[-0.5, 0.0], [5.0, 0.0]]))
    assert account.path == [1, 0, 0]


def test_later_prices_and_scores_change_no_earlier_holding():
    def run(returns, scores):
        strategy = Strategy(
            period="quarter", kappa=0.2, esg=ESG(scores, low=0, high=10, higher_is_better=True)
        )
        return backtest(returns, strategy, lookback=2, tau2=[1e-4, 1e-2])

    changed, scores = RETURNS.copy(), example_scores()
    changed.loc["2020-04-01":] *= -1.5
    changed.loc["2020-04-01":, "AMD"] = np.nan
    scores.loc[pd.Timestamp("2020-04-01")] = 10 - scores.iloc[0]
    first = run(RETURNS, example_scores())
    with pytest.warns(DataWarning, match="AMD went missing while"):
        second = run(changed, scores)
    for model, weights in first.weights.items():
        pd.testing.assert_frame_equal(
            weights[:"2020-04-01"], second.weights[model][:"2020-04-01"], check_exact=True
        )
    assert not first.weights["msbp"].equals(second.weights["msbp"])
    assert not second.weights["equal_weight"].loc["2020-07":, "AMD"].any()


def test_tau_is_the_one_with_the_best_record_so_far():
    grid = [1e-5, 0.01]
    chosen = backtest(RETURNS, QUARTERLY, lookback=2, tau2=grid).taus["msbp", "tau2"]
    alone = {tau: backtest(RETURNS, QUARTERLY, lookback=2, tau2=tau).wealth["msbp"] for tau in grid}
    daily = pd.DataFrame(alone).pct_change()
    for date in chosen.index[1:]:
        before = daily[daily.index < date]
        assert chosen[date] == (before.mean() / before.std()).idxmax()


def test_a_users_forecast_sees_only_the_past_and_assets_enter_with_their_data():
    returns, seen = RETURNS.copy(), []
    returns.loc[:"2019-05", "AMD"] = np.nan

    def rising(history, horizon):
        seen.append((history.index[-1], "AMD" in history))
        means = np.tile(np.linspace(0.01, 0.03, history.shape[1]), (horizon, 1))
        return Estimates(means, [np.eye(history.shape[1])] * horizon)

    result = backtest(returns, QUARTERLY, horizon=2, forecast=rising)
    weights = result.weights["msbp"]
    assert all(last < date for (last, _), date in zip(seen, weights.index, strict=True))
    assert (
        [listed for _, listed in seen]
        == (weights["AMD"] != 0).tolist()
        == [False, False, True, True]
    )


def test_a_failed_plan_names_its_date_and_follows_the_policy():
    impossible = Strategy(period="quarter", terminal=9, constraints=Constraints(long_only=True))
    with pytest.warns(PlanWarning, match="failed at 2020-01-02"):
        result = backtest(RETURNS, impossible)
    assert result.metrics["failures"].tolist() == [4, 4, 0]
    assert (result.wealth["msbp"] == 1).all()
    assert "no winner is named" in result.verdict
    assert "MSBP had no plan at 4 of 4 dates" in result.verdict
    with pytest.raises(NoPlanError, match="plan for 2020-01-02 failed"):
        backtest(RETURNS, impossible, on_failure="raise")


def test_a_forecast_with_integer_labels_is_matched_by_them():
    returns = RETURNS.set_axis([5, 4, 3, 2, 1, 0], axis=1)
    plain, shuffled = (
        backtest(
            returns, QUARTERLY, forecast=lambda h, n, order=order: forecast(order(h), n)
        ).wealth
        for order in (lambda h: h, lambda h: h.sort_index(axis=1))
    )
    pd.testing.assert_frame_equal(plain, shuffled, atol=1e-4)


def test_a_stub_of_a_period_is_no_lookback():
    result = backtest(
        example_returns().loc["2019-12-31":"2021"].iloc[:, :4], Strategy(period="year")
    )
    assert result.weights["msbp"].index.year.tolist() == [2021]


def test_undated_scores_and_short_data_are_explained():
    esg = ESG(example_scores().iloc[-1], low=0, high=10, higher_is_better=True)
    with pytest.warns(PlanWarning, match="look ahead"):
        backtest(RETURNS, Strategy(period="year", esg=esg))
    with pytest.raises(DataError, match="only feed the forecast"):
        backtest(RETURNS.loc["2019"])
