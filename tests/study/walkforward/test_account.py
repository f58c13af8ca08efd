"""A mandate in a backtest, checked on the trades that were executed."""

import numpy as np
import pytest

from cvxmsbp.cli import inputs
from cvxmsbp.cli.arguments import build_parser
from cvxmsbp.portfolio import Constraints, Strategy
from cvxmsbp.study import backtest
from cvxmsbp.study.walkforward.account import Account
from tests.synthetic import draw_returns

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RETURNS = draw_returns("2020", "2020-08-31")
NONE_FIXED = np.zeros(2, bool)
PLAIN = {"utility": "scenarios", "terminal": None, "tau1": 0, "tau2": 0, "window_years": 1 / 6}


def run(returns, limits, cost_bps=5, **fields):
    strategy = Strategy(**PLAIN, **fields, constraints=Constraints(long_only=True, **limits))
    return backtest(returns, strategy, horizon=1, cost_bps=cost_bps)


def executed(result, returns, model, rate=0.0005):
    """Return each trade but the first over the wealth before it, from the weights alone."""
    weights = result.weights[model]
    growth = (1 + returns.fillna(0)).groupby(returns.index.month).prod().to_numpy()[2:]
    volumes = []
    for k in range(1, len(weights)):
        last = weights.iloc[k - 1].to_numpy()
        drifted = last * growth[k - 1] / (last @ growth[k - 1] + 1 - last.sum())
        volume = 0.0
        for _ in range(20):
            volume = np.abs(weights.iloc[k].to_numpy() * (1 - rate * volume) - drifted).sum()
        volumes.append(volume)
    return np.array(volumes)


def test_the_executed_trades_keep_to_the_mandate():
    result = run(RETURNS, {"max_turnover": 0.15, "max_holdings": 3, "min_position": 0.1}, 0)
    assert result.failures.empty
    for model in ("msbp", "fused_lasso"):
        weights = result.weights[model].to_numpy()
        assert 0.14 < executed(result, RETURNS, model, 0).max() <= 0.15 + 1e-8
        assert (weights != 0).sum(axis=1).max() <= 3
        assert weights[weights != 0].min() >= 0.1 - 1e-7
        np.testing.assert_allclose(weights.sum(axis=1), 1)


def test_the_cash_of_a_forced_sale_is_reinvested_within_the_limit():
    returns = RETURNS.copy()
    returns.loc["2020-03-20":, "A"] = np.nan
    result = run(returns, {"max_turnover": 0.1, "position_floor": {"A": 0.3}})
    assert result.failures.empty
    assert executed(result, returns, "fused_lasso")[1:].max() <= 0.1 + 1e-8
    assert (np.diff(result.weights["fused_lasso"].sum(axis=1))[1:] > 0).all()


def test_cash_earns_its_rate_and_costs_nothing():
    result = run(RETURNS, {}, cash_rate=0.05)
    years = (len(result.wealth) - 1) / 252
    assert result.metrics.loc["fused_lasso", "wealth"] == pytest.approx(1.05**years, abs=1e-5)
    assert result.metrics.loc["fused_lasso", "turnover"] == pytest.approx(0, abs=1e-4)


def test_the_flags_reach_the_strategy():
    line = "backtest --max-holdings 4 --max-turnover 0.5 --cash-rate 0.03 --cost-bps 7"
    given = inputs.strategy(build_parser().parse_args(line.split()))
    assert (given.constraints.max_holdings, given.constraints.max_turnover) == (4, 0.5)
    assert (given.cash_rate, given.cost_bps, given.replan) == (0.03, 7, "quarter")


def test_costs_are_charged_on_real_trades():
    account = Account(np.zeros(2), np.full(2, 0.01))
    account.trade(np.array([0.5, 0.5]), NONE_FIXED)
    assert account.wealth == pytest.approx(1 / 1.01)
    account.hold(np.array([[1.0, 0.0]]))
    account.trade(np.array([0.5, 0.5]), NONE_FIXED)
    assert account.wealth == pytest.approx((1.5 - 0.01 * 0.5) / 1.01)


def test_a_fixed_position_pays_for_no_trade():
    account = Account(np.array([0.4, 0.6, 0.0]), np.array([0.05, 0.01, 0.02]), cash=0.0)
    account.trade(np.array([0.4, 0.0, 0.6]), np.array([True, False, False]))
    np.testing.assert_allclose(account.amounts, [0.4, 0, 0.6 * 0.99 / 1.02])
    assert account.cash == 0


def test_ruin_is_final():
    account = Account(np.zeros(2), np.zeros(2))
    account.trade(np.array([3.0, -2.0]), NONE_FIXED)
    account.hold(np.array([[-0.5, 0.0], [5.0, 0.0]]))
    assert account.path == [1, 0, 0]
