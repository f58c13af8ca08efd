from dataclasses import replace

import numpy as np
import pytest

from cvxmsbp._notes import Notes
from cvxmsbp.data import ESG, example_returns, example_scores
from cvxmsbp.errors import DataError
from cvxmsbp.portfolio import Strategy, prudent_strategy
from cvxmsbp.study import backtest
from cvxmsbp.study.walkforward.step import schedule_of
from tests.study.cases import (
    FREE,
    SIX_STOCKS,
    TWO_YEARS,
)
from tests.synthetic import draw_returns


@pytest.mark.filterwarnings("ignore:.*by design")
def test_a_stub_counts_in_the_wealth_but_not_in_the_utility():
    whole = backtest(TWO_YEARS.loc[:"2021-06"], FREE).metrics
    longer = backtest(TWO_YEARS.loc[:"2021-07-02"], FREE).metrics
    np.testing.assert_allclose(longer["utility"], whole["utility"])
    assert (longer["wealth"] != whole["wealth"]).all()


@pytest.mark.filterwarnings("ignore:.*by design")
@pytest.mark.filterwarnings("ignore:Some estimates rest on")
@pytest.mark.parametrize(("step", "rows"), [("QE", 4), ("YE", 2)])
def test_trading_starts_after_a_year_or_two_rows(step, rows):
    returns = draw_returns("2010", "2020", step).iloc[:6]
    result = backtest(returns, replace(FREE, period=None))
    assert result.weights["msbp"].index[0] == returns.index[rows]


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_a_stub_of_a_period_starts_nothing():
    result = backtest(
        example_returns().loc["2019-12-31":"2021"].iloc[:, :4], Strategy(period="year")
    )
    assert result.weights["msbp"].index.year.tolist() == [2021]


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_undated_scores_and_short_data_are_explained():
    esg = ESG(example_scores().iloc[-1], low=0, high=10, higher_is_better=True)
    result = backtest(SIX_STOCKS, Strategy(period="year", esg=esg))
    assert str(result).startswith("With hindsight")
    assert "out-of-sample" not in str(result).lower()
    with pytest.raises(DataError, match="only feed the first forecast"):
        backtest(SIX_STOCKS.loc["2019"])


@pytest.mark.parametrize(
    ("period", "dated", "first_spans"),
    [
        ("year", True, [[261, 522], [325, 586]]),
        ("month", True, [[261, 282], [282, 302]]),
        ("year", False, [[251, 503], [314, 566]]),
        (100, True, [[261, 361], [325, 425]]),
    ],
)
def test_a_promise_is_for_a_whole_period_after_each_date(period, dated, first_spans):
    returns = draw_returns("2020", "2022-06-30")
    returns = returns if dated else returns.reset_index(drop=True)
    schedule = schedule_of(returns, prudent_strategy(period=period, rows_per_year=252), Notes())
    assert schedule.spans[:2].tolist() == first_spans
