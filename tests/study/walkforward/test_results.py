import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import forecast
from cvxmsbp.errors import DataError
from cvxmsbp.portfolio import plan_forward, prudent_strategy, trading_strategy
from cvxmsbp.study import backtest, save
from tests.synthetic import draw_returns

RETURNS = draw_returns("2020", "2022-04-14") + np.array([0.002, 0, 0, 0, 0])
LIMITS = {"cap": 0.4, "cost_bps": 10}
PRESETS = {"prudent": prudent_strategy(**LIMITS), "trading": trading_strategy(**LIMITS)}


@pytest.fixture(scope="module")
def result():
    return backtest(RETURNS, PRESETS, horizon=1)


@pytest.mark.parametrize("name", PRESETS)
def test_the_first_promise_is_the_outlook_of_a_plan_made_then(result, name):
    then = plan_forward(RETURNS[:"2020"], PRESETS[name], cash=1, horizon=1)
    promise = result.promises.loc[name].iloc[0]
    np.testing.assert_allclose(promise[then.outlook.index], then.outlook, atol=1e-4)
    own = then.wealth["end"].iloc[0] * 0.999 - 1
    assert promise["planned_return"] == pytest.approx(own, abs=1e-4)


def test_what_was_earned_is_of_whole_quarters(result):
    earned = result.wealth["trading"].resample("QE").last().pct_change()["2021":"2022-03"]
    np.testing.assert_allclose(result.promises.loc["trading", "earned"], earned)
    both = result.promised_and_earned.loc["trading"]
    expected = [earned.mean(), earned.mean(), earned.std(ddof=0), (earned < 0).mean(), earned.min()]
    np.testing.assert_allclose(both["earned"][:5], expected)
    promised = result.promises.loc["trading"]
    assert both.at["chance_of_loss", "promised"] == pytest.approx(promised["chance_of_loss"].mean())
    assert both.at["planned_return", "promised"] > 2 * both.at["expected_return", "promised"]


def test_a_prudent_promise_meets_the_year_that_followed(result):
    ends = result.wealth["prudent"].resample("QE").last()[:"2022-03"]
    assert len(result.weights["prudent"]) == 6
    years = ends.pct_change(4).dropna()
    np.testing.assert_allclose(result.promises.loc["prudent", "earned"], years)
    sure = PRESETS["prudent"].preferences.certainty_equivalent(years)
    assert result.metrics.at["prudent", "certainty_equivalent"] == pytest.approx(sure)


def test_the_summary_and_the_folder_show_both(result, tmp_path, drawings):
    assert "promised" in str(result)
    page = save(result, tmp_path, title="Two presets")[0].read_text(encoding="utf-8")
    for words in ("<h1>Two presets", "Promised and earned", "Chance of a loss in a quarter"):
        assert words in page
    saved = pd.read_csv(tmp_path / "promises.csv", index_col=[0, 1])
    np.testing.assert_allclose(saved, result.promises)


def test_views_that_look_ahead_or_would_be_ignored_are_told():
    viewed = prudent_strategy(views={"A": 0.1})
    assert backtest(RETURNS[:"2021-03"], viewed).verdict.startswith("With hindsight")
    with pytest.raises(DataError, match="views name Z"):
        backtest(RETURNS, prudent_strategy(views={"Z": 0.1}))
    with pytest.raises(DataError, match="would ignore the views"):
        backtest(RETURNS, viewed, forecast=forecast)
