import numpy as np
import pytest

from cvxmsbp.study import backtest
from tests.problems import default_utility
from tests.study.cases import (
    BOTH,
    INDEX,
    QUARTERLY,
    SIX_STOCKS,
)


def test_the_figures_agree_with_pandas(contest):
    daily = contest.wealth.pct_change().iloc[1:]
    np.testing.assert_allclose(daily["benchmark"], INDEX["2021":"2022-06"], atol=1e-14)
    active = daily.sub(INDEX["2021":"2022-06"], axis=0)
    np.testing.assert_allclose(
        contest.metrics["tracking_error"], active.std() * 252**0.5, atol=1e-12
    )
    assert contest.yearly_returns.loc[2021, "benchmark"] == pytest.approx(
        (1 + INDEX["2021"]).prod() - 1
    )
    np.testing.assert_allclose((1 + contest.yearly_returns).prod(), contest.metrics["wealth"])
    for name, strategy in BOTH.items():
        sure = contest.metrics.at[name, "certainty_equivalent"]
        assert strategy.preferences.utility([sure]) == pytest.approx(
            contest.metrics.at[name, "utility"]
        )


def test_trades_account_for_the_costs(contest):
    before = contest.wealth.shift()
    for name, trades in contest.trades.groupby("model"):
        amounts = trades["trade"].abs().to_numpy() * before.loc[trades["date"], name].to_numpy()
        assert 0.001 * amounts.sum() == pytest.approx(contest.metrics.at[name, "costs"], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*the terminal target made the plans")
def test_equal_weight_without_costs_matches_pandas():
    result = backtest(SIX_STOCKS, QUARTERLY, cost_bps=0, risk_free=0.01)
    year = SIX_STOCKS.loc["2020"]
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
