from dataclasses import replace

import numpy as np
import pytest

from cvxmsbp.data import ESG, example_returns, example_scores
from cvxmsbp.errors import DataError, PlanWarning
from cvxmsbp.portfolio import Strategy
from cvxmsbp.study import backtest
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
@pytest.mark.parametrize(("step", "lookback"), [("QE", 4), ("YE", 2)])
def test_the_default_lookback_is_a_year_or_two_rows(step, lookback):
    returns = draw_returns("2010", "2020", step).iloc[:6]
    result = backtest(returns, replace(FREE, period=None))
    assert result.weights["msbp"].index[0] == returns.index[lookback]


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_a_stub_of_a_period_is_no_lookback():
    result = backtest(
        example_returns().loc["2019-12-31":"2021"].iloc[:, :4], Strategy(period="year")
    )
    assert result.weights["msbp"].index.year.tolist() == [2021]


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_undated_scores_and_short_data_are_explained():
    esg = ESG(example_scores().iloc[-1], low=0, high=10, higher_is_better=True)
    with pytest.warns(PlanWarning, match="look ahead"):
        backtest(SIX_STOCKS, Strategy(period="year", esg=esg))
    with pytest.raises(DataError, match="only feed the forecast"):
        backtest(SIX_STOCKS.loc["2019"])
