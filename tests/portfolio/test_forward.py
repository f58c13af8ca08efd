"""The prudent preset, views, the outlook, and the next plan."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import get_ident

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from cvxmsbp import PowerValue, Preferences
from cvxmsbp.data import Equilibrium, Estimates, forecast
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import (
    load_strategy,
    plan,
    plan_forward,
    prudent_strategy,
    save_strategy,
    trading_strategy,
)
from tests.synthetic import NAMES, draw_returns

RETURNS = draw_returns("2020", "2020-12-31").tail(252)
WINNER = RETURNS.assign(A=RETURNS["A"] + 0.004)
PRICES = pd.Series([31.0, 147.0, 13.0, 289.0, 63.0], NAMES)
QUICK = {"cap": 0.6, "solve_options": {"starts": 1}}


def test_a_past_winner_is_not_promised_whichever_preset_bought_it():
    made = plan_forward(WINNER, trading_strategy(**QUICK), horizon=1)
    assert made.wealth["end"].iloc[0] > 1.15
    sober = forecast(WINNER, 1, "quarter", compound=True, expected_returns="equilibrium")
    expected = sober.means.iloc[0] @ made.holdings.iloc[0]
    assert made.outlook["expected_return"] == pytest.approx(expected)
    assert expected < 0.03
    assert made.outlook.name == "forecast"
    assert "chance_of_loss" in str(made)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", [prudent_strategy, trading_strategy])
def test_views_of_every_asset_are_the_one_forecast(preset):
    views = pd.Series([0.02, 0.1, 0.05, 0.07, -0.03], NAMES)
    strategy = preset(views=views, cost_bps=50, period="quarter", **QUICK)
    made = plan_forward(WINNER, strategy, cash=1, horizon=1)
    expected = made.holdings.iloc[0] @ (1 + views) ** 0.25
    assert made.wealth["end"].iloc[0] == pytest.approx(expected)
    assert made.outlook["expected_return"] == pytest.approx(0.995 * expected - 1)


def test_views_beside_estimates_are_refused():
    with pytest.raises(InputError, match="ignore the strategy's views"):
        plan(forecast(RETURNS, 1), prudent_strategy(views={"A": 0.1}, **QUICK))


def test_the_outlook_of_estimates_without_scenarios_is_the_normal_one():
    made = plan(Estimates([[0.03]], [[[0.01]]]), model="equal_weight")
    tail = 0.03 - 0.1 * norm.pdf(norm.ppf(0.05)) / 0.05
    figures = made.outlook.drop("certainty_equivalent")
    np.testing.assert_allclose(figures, [0.03, 0.1, norm.cdf(-0.3), tail], atol=5e-4)
    assert made.outlook.name == "in-sample"


def test_a_file_holds_the_preset_the_views_and_the_priors_constants(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text('version = 1\npreset = "prudent"')
    old = load_strategy(path)
    assert (old.expected_returns, old.period, old.cost_bps) == ("equilibrium", "quarter", 0)
    assert (old.risk_weight, old.constraints.default_cap) == (1, False)
    path.write_text("version = 2")
    assert (load_strategy(path).period, load_strategy(path).risk_weight) == ("year", 0)
    prior = Equilibrium(sharpe_ratio=0.3)
    save_strategy(prudent_strategy(expected_returns=prior, views={"BRK.B": 0.07}), path)
    back = load_strategy(path)
    assert (back.expected_returns, back.views) == (prior, {"BRK.B": 0.07})
    with pytest.raises(InputError, match="expected_returns must be one of"):
        prudent_strategy(expected_returns="capm")


@pytest.mark.parametrize(
    ("limits", "lot"),
    [
        ({"cost_bps": 30}, 1),
        ({"cost_bps": 30, "cap": 0.22}, 0),
        ({"min_trade": 500, "cap": 0.22}, 0),
        ({"min_trade": 500, "max_holdings": 3, "cost_bps": 10}, 1),
    ],
)
def test_planning_again_makes_no_order_but_a_deposit_does(limits, lot):
    strategy = prudent_strategy(**QUICK | limits)
    first = plan_forward(RETURNS, strategy, holdings={"A": 620 * 31.0}, cash=2e4, horizon=2)
    orders = first.orders(PRICES, lot).set_index("asset")
    held = (orders["shares_held"] + orders["shares_to_trade"]) * orders["price"]
    for deposit in (0, 1500):
        cash = orders.attrs["cash"] + deposit
        again = plan_forward(RETURNS, strategy, holdings=held, cash=cash, horizon=2)
        assert again.wealth["start"].iloc[0] == pytest.approx(held.sum() + cash)
        assert again.orders(PRICES, lot)["amount"].any() == bool(deposit)


@pytest.mark.parametrize("shift", [-0.003, 0.003])
def test_cash_that_a_plan_chooses_has_the_same_band_as_an_asset(shift):
    linear = Preferences(PowerValue(1, 1, 1))
    strategy = prudent_strategy(
        cash_rate=0.02, risk_weight=30, preferences=linear, tau2=0, cost_bps=0
    )
    first = plan_forward(RETURNS, strategy, cash=1e6)
    held = first.holdings.iloc[0] * (1 + shift * 1e6 / first.holdings.iloc[0].sum())
    again = plan_forward(RETURNS, strategy, holdings=held, cash=1e6 - held.sum())
    assert again.trades["amount"].sum() == pytest.approx(-shift * 1e6, rel=0.01)
    assert not again.orders(PRICES)["amount"].any()


@pytest.mark.filterwarnings("ignore:In orders of")
def test_a_small_breach_of_a_limit_is_mended_by_an_order_of_the_least_size():
    held = pd.Series([3010.0, 3000, 3000, 990, 0], NAMES)
    strategy = prudent_strategy(cap=0.3, min_trade=200, tau2=1.0)
    orders = plan_forward(RETURNS, strategy, holdings=held, horizon=1).orders(None)
    assert orders.loc[0, ["asset", "amount"]].tolist() == ["A", pytest.approx(-200)]


def test_plans_in_threads_are_those_made_alone():
    strategy = prudent_strategy(max_holdings=4, **QUICK)

    def trade(_):
        return plan_forward(RETURNS, strategy, cash=1e5, horizon=1).orders(PRICES)["weight"]

    alone = trade(0)
    with ThreadPoolExecutor(2) as pool:
        assert all(found.equals(alone) for found in pool.map(trade, range(2)))


def test_orders_in_threads_leave_the_warning_filters_alone(monkeypatch):
    today = plan_forward(RETURNS, prudent_strategy(**QUICK), cash=1e5)
    today.orders(PRICES)
    before, inside, most = list(warnings.filters), [], [0]

    class Lingering(warnings.catch_warnings):
        def __enter__(self):
            inside.append(get_ident())
            time.sleep(1e-3)
            most.append(len(set(inside)))
            return super().__enter__()

        def __exit__(self, *error):
            super().__exit__(*error)
            inside.remove(get_ident())

    monkeypatch.setattr(warnings, "catch_warnings", Lingering)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(today.orders, [PRICES] * 4))
    assert max(most) <= 1
    assert warnings.filters == before
