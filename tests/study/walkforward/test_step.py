from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import ESG, Estimates, example_scores, forecast
from cvxmsbp.errors import NoPlanError, PlanWarning
from cvxmsbp.portfolio import Constraints, Strategy, plan_forward
from cvxmsbp.study import backtest
from tests.study.cases import (
    BOLD,
    DAILY,
    FREE,
    QUARTERLY,
    SIX_STOCKS,
    TWO_YEARS,
)


@pytest.mark.filterwarnings("ignore:.*by design")
@pytest.mark.parametrize("afterwards", [np.nan, 0.0])
@pytest.mark.parametrize("date", ["2021-02-15", "2021-03-31"])
def test_a_bankruptcy_is_booked_and_never_bought_again(date, afterwards):
    returns = TWO_YEARS.loc[:"2021-06"].copy()
    returns.loc[date:, "A"] = afterwards
    returns.loc[date, "A"] = -1.0
    result = backtest(returns, FREE, cost_bps=0)
    others = (1 + returns.loc["2021-01":"2021-03", "B":]).prod().sum() / 5
    assert result.wealth.loc["2021-03-31", "equal_weight"] == pytest.approx(others)
    assert [weights["A"].iloc[-1] for weights in result.weights.values()] == [0, 0, 0]


@pytest.mark.filterwarnings("ignore:.*by design")
def test_a_target_that_forces_losses_is_reported_and_a_floor_is_not():
    returns = TWO_YEARS.loc[:"2021-06"] - [0.004, 0.004, 0.004, 0.004, -0.001]
    fixed = replace(FREE, terminal="equal_weight")
    with pytest.warns(PlanWarning, match="the terminal target"):
        backtest(returns, fixed)
    assert backtest(returns, replace(fixed, terminal_is_floor=True)).warnings == []


def test_accounts_pay_the_strategys_costs():
    rates = dict.fromkeys("ABCD", 10) | {"E": 400}
    result = backtest(DAILY[:"2021-03"], replace(BOLD, cost_bps=rates), horizon=1)
    assert result.metrics.at["equal_weight", "costs"] == pytest.approx(1 - 1 / 1.0088)
    free = backtest(DAILY[:"2021-03"], BOLD, cost_bps=0, horizon=1)
    assert (free.strategy.cost_bps, free.metrics["costs"].max()) == (0, 0)
    assert "states no costs" in free.basis


def test_each_date_is_the_forward_plan_from_the_drifted_holdings():
    result = backtest(DAILY[:"2021-06"])
    assert "prudent preset" in result.basis
    held = result.weights["msbp"].iloc[0] * (1 + DAILY["2021-01":"2021-03"]).prod()
    planned = plan_forward(DAILY[:"2021-03"], holdings=held / held.sum()).holdings.iloc[0]
    np.testing.assert_allclose(result.weights["msbp"].iloc[1], planned, atol=1e-9)


@pytest.mark.parametrize("first", ["2021-02-01", "2021-03-15"])
def test_a_halted_asset_is_kept_and_its_fall_is_booked(first):
    returns = DAILY[:"2021-06"].copy()
    returns.loc[first:"2021-04-20", "A"] = np.nan
    returns.loc["2021-04-21", "A"] = -0.75
    result = backtest(returns, FREE, cost_bps=0)
    assert "A" not in result.trades.query("date > '2021-01-01'")["asset"].tolist()
    winter, spring = (
        (1 + returns[span]).prod() for span in (slice("2021-01", "2021-03"), slice("2021-04", None))
    )
    wealth = (winter["A"] * spring["A"] + winter["B":].sum() * spring["B":].mean()) / 5
    assert result.wealth["equal_weight"].iloc[-1] == pytest.approx(wealth)


def test_a_late_close_sells_nothing():
    returns = DAILY[:"2021-06"].copy()
    returns.loc["2021-03-30":"2021-03-31", "A"] = np.nan
    np.testing.assert_allclose(backtest(returns, FREE).weights["equal_weight"], 0.2)


def test_a_likely_split_is_never_booked():
    returns = DAILY[:"2021-06"].copy()
    returns.loc["2021-02-01", "A"] = -0.75
    result = backtest(returns, FREE)
    assert "No model trades A (2021-02-01)" in result.basis
    assert "A" not in result.trades["asset"].tolist()


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_later_prices_and_scores_change_no_earlier_holding():
    def run(returns, scores):
        strategy = Strategy(
            period="quarter",
            window_years=0.5,
            kappa=0.2,
            esg=ESG(scores, low=0, high=10, higher_is_better=True),
        )
        return backtest(returns, strategy, tau2=[1e-4, 1e-2])

    changed, scores = SIX_STOCKS.copy(), example_scores()
    changed.loc["2020-04-01":] *= -1.5
    changed.loc["2020-04-01":, "AMD"] = np.nan
    scores.loc[pd.Timestamp("2020-04-01")] = 10 - scores.iloc[0]
    first = run(SIX_STOCKS, example_scores())
    second = run(changed, scores)
    assert "AMD end, so it was sold" in " ".join(second.notes)
    for model, weights in first.weights.items():
        pd.testing.assert_frame_equal(
            weights[:"2020-04-01"], second.weights[model][:"2020-04-01"], check_exact=True
        )
    assert not first.weights["msbp"].equals(second.weights["msbp"])
    assert not second.weights["equal_weight"].loc["2020-07":, "AMD"].any()


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_tau_is_the_one_with_the_best_record_so_far():
    grid = [1e-5, 0.01]
    chosen = backtest(SIX_STOCKS, QUARTERLY, tau2=grid).taus["msbp", "tau2"]
    alone = {tau: backtest(SIX_STOCKS, QUARTERLY, tau2=tau).wealth["msbp"] for tau in grid}
    daily = pd.DataFrame(alone).pct_change()
    for date in chosen.index[1:]:
        before = daily[daily.index < date]
        assert chosen[date] == (before.mean() / before.std()).idxmax()


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_a_users_forecast_sees_only_the_past_and_assets_enter_with_their_data():
    returns, seen = SIX_STOCKS.copy(), []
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


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_a_failed_plan_names_its_date_and_follows_the_policy():
    strategy = replace(FREE, constraints=Constraints(long_only=True, cap=0.21))
    returns = TWO_YEARS.copy()
    returns.loc["2021-05":, "A"] = np.nan
    result = backtest(returns, strategy)
    assert result.failures["date"].dt.month.tolist() == [7, 10] * 2
    assert "At 2 of 4 dates MSBP had no plan" in result.verdict
    with pytest.raises(NoPlanError, match="plan for 2021-07-01 failed"):
        backtest(returns, strategy, on_failure="raise")
    with pytest.raises(NoPlanError, match=r"No date had a plan.*cap"):
        backtest(returns.drop(columns="A"), strategy)


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_a_forecast_with_integer_labels_is_matched_by_them():
    returns = SIX_STOCKS.set_axis([5, 4, 3, 2, 1, 0], axis=1)
    plain, shuffled = (
        backtest(
            returns, QUARTERLY, forecast=lambda h, n, order=order: forecast(order(h), n)
        ).wealth
        for order in (lambda h: h, lambda h: h.sort_index(axis=1))
    )
    pd.testing.assert_frame_equal(plain, shuffled, atol=1e-4)
