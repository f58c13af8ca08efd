import copy
import itertools
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import ESG, Estimates
from cvxmsbp.errors import DataError, InputError, NoPlanError, PlanWarning
from cvxmsbp.portfolio import plan, plan_forward, trading_strategy
from cvxmsbp.portfolio.models import integer
from cvxmsbp.study import backtest

# Small accounts are warned of their coarse lots, which one test checks.
pytestmark = pytest.mark.filterwarnings("ignore:(The orders leave|In whole lots)")

ASSETS = list("ABCDEFGHIJ")
SECTORS = pd.Series(list("xxxxyyyzzz"), ASSETS)
SCORES = pd.Series(np.arange(10.0), ASSETS)
TINY = 1e-11


def market(seed, rows=260):
    rng = np.random.default_rng(seed)
    dates = pd.bdate_range("2020-01-01", periods=rows)
    returns = pd.DataFrame(rng.normal(8e-4, 0.012, (rows, 10)), dates, ASSETS)
    prices = pd.Series(np.exp(rng.uniform(np.log(3), np.log(400), 10)).round(2), ASSETS)
    return returns - returns.mean() + rng.uniform(2e-4, 1e-3, 10), prices, rng


def planned(weights, wealth, holdings=None, **settings):
    """Return a plan of one period with these weights, whatever would be best."""
    weights = pd.Series(weights, dtype=float)
    estimates = Estimates(0.01 + 0 * weights.to_frame().T, [np.eye(len(weights))])
    strategy = trading_strategy(utility="periods", cost_bps=0, default_cap=False, **settings)
    made = plan(estimates, strategy, model="equal_weight", wealth=wealth, holdings=holdings)
    return replace(made, holdings=wealth * weights.to_frame().T, status="optimal")


def account(orders, shares, prices, cash, rates):
    """Work out from the shares to trade alone the amounts after, the cash left and the volume."""
    trade = orders.set_index("asset")["shares_to_trade"].reindex(prices.index, fill_value=0)
    bought = trade * prices
    left = cash - bought.sum() - (rates * bought.abs()).sum()
    return (shares + trade) * prices, left, bought.abs().sum()


@pytest.mark.parametrize("seed", range(3))
def test_orders_meet_every_limit(seed):
    returns, prices, rng = market(seed)
    bps = pd.Series(rng.uniform(5, 60, 10), ASSETS)
    strategy = trading_strategy(
        cap=0.25,
        max_holdings=6,
        min_position=0.05,
        max_turnover=1.3,
        position_floor={"A": 0.08},
        groups=SECTORS,
        group_limits={"x": 0.45, "z": (0.15, 0.5)},
        esg=ESG(SCORES, low=0, high=10, higher_is_better=True),
        esg_floor=4.5,
        cost_bps=bps,
        solve_options={"starts": 1},
    )
    start = pd.Series(rng.dirichlet(np.full(10, 4.0)) * 0.8, ASSETS)
    unit = plan_forward(returns, strategy, holdings=start, cash=0.2, horizon=1)
    for wealth, lot in [(4e3, 1), (5e4, 1), (1e5, 10), (2e6, 100), (1e10, 1), (300, 0)]:
        made = replace(unit, holdings=wealth * unit.holdings, wealth=wealth * unit.wealth)
        orders = made.orders(prices, lot)
        shares = wealth * start / prices
        after, cash, volume = account(orders, shares, prices, 0.2 * wealth, bps / 1e4)
        after = after.where(after.abs() > TINY * wealth, 0.0)
        assert cash >= -TINY * wealth
        assert cash == pytest.approx(orders.attrs["cash"], abs=TINY * wealth)
        for base in (wealth, after.sum() + cash):
            weights = after / base
            assert (weights != 0).sum() <= 6
            assert weights[weights != 0].between(0.05 - TINY, 0.25 + TINY).all()
            assert weights["A"] >= 0.08 - TINY
            assert weights[SECTORS == "x"].sum() <= 0.45 + TINY
            assert 0.15 - TINY <= weights[SECTORS == "z"].sum() <= 0.5 + TINY
            assert volume / base <= 1.3 + TINY
        assert after @ SCORES / after.sum() >= 4.5 - TINY
        assert np.allclose(orders["weight"], weights[orders["asset"]], atol=1e-9)
        kept = orders[orders["weight"] != 0]
        if lot:
            assert (kept["shares_to_trade"] % lot == 0).all()
        assert cash <= max(lot * prices[kept["asset"]].max(), 1e-3 * wealth)


@pytest.mark.parametrize("seed", range(6))
def test_rounding_is_as_good_as_enumeration(seed):
    rng = np.random.default_rng(seed)
    prices = pd.Series(rng.uniform(40, 160, 3).round(2), list("ABC"))
    target = rng.dirichlet(np.full(3, 20.0))
    orders = planned(dict(zip("ABC", target, strict=True)), 1000, cap=0.5).orders(prices)
    found = account(orders, 0, prices, 1000, 0)[0].to_numpy() / 1000
    every = np.array(list(itertools.product(range(13), repeat=3))) * prices.to_numpy() / 1000
    every = every[(every.sum(axis=1) <= 1) & (every.max(axis=1) <= 0.5)]

    def loss(weights):
        miss = np.abs(weights - target)
        steeper = sum(np.maximum(miss - knot, 0) for knot in (0.005, 0.01, 0.02, 0.04, 0.08))
        return (miss + 0.1 * steeper).sum(axis=-1) + 2 * (1 - weights.sum(axis=-1))

    assert loss(found) == pytest.approx(loss(every).min(), rel=0.011)


def test_a_limit_that_lots_meet_exactly_is_reached():
    orders = planned({"A": 0.5, "B": 0.5}, 1000, cap=0.5).orders({"A": 100, "B": 50})
    assert orders["shares_to_trade"].tolist() == [5, 10]
    assert ",".join(orders) == "asset,price,shares_held,shares_to_trade,amount,weight,side"


def test_an_odd_lot_is_traded_only_to_close_a_position():
    made = planned({"A": 0, "B": 0.5, "C": 0.5}, 10_000, {"A": 1370, "B": 2030})
    orders = made.orders(dict.fromkeys("ABC", 10), {"A": 100, "B": 100})
    assert orders["shares_to_trade"].tolist() == [-137, 300, 497]
    assert "A close positions" in orders.attrs["notes"][-1]


def test_small_change_is_not_spent_on_an_order_that_the_plan_lacks():
    orders = planned({"A": 0.5, "B": 0.5}, 1e5, {"A": 5e4}).orders({"A": 1, "B": 45})
    assert orders["shares_to_trade"].tolist() == [0, 1111]


def test_shorts_cash_and_leverage():
    weights = {"A": 0.9, "B": -0.3, "C": 0.2}
    made = planned(weights, 1e4, {"B": 330}, long_only=False, leverage=1.4, cash_rate=0.03)
    prices = pd.Series({"A": 71.0, "B": 33.0, "C": 97.0})
    after, cash, _ = account(
        made.orders(prices), pd.Series([0, 10, 0], list("ABC")), prices, 9670, 0
    )
    assert after.abs().sum() <= 1.4e4
    assert np.allclose(after / 1e4, list(weights.values()), atol=0.01)
    assert cash == pytest.approx(2000, abs=100)


def test_a_plan_of_cash_alone_sells_everything():
    orders = planned({"A": 0, "B": 0}, 100, {"B": 70}, cash_rate=0.5).orders({"B": 7})
    assert orders[["asset", "shares_to_trade"]].to_numpy().tolist() == [["B", -10]]


@pytest.mark.parametrize(
    "extra",
    [lambda w, _: [w[0, 0] <= w[0, 1]], lambda w, _: [cp.norm2(w[0]) <= np.sqrt(0.5)]],
)
def test_extra_constraints_hold(extra):
    prices = pd.Series({"A": 260.0, "B": 240.0})
    # Two of each would spend it all.
    orders = planned({"A": 0.5, "B": 0.5}, 1000, extra=extra).orders(prices)
    weights = account(orders, 0, prices, 1000, 0)[0].to_numpy() / 1000
    assert extra(cp.Constant(weights[None]), None)[0].value()
    assert weights.sum() > 0.7


def test_lots_too_coarse_are_explained():
    prices = {"A": 700, "B": 30}
    with pytest.warns(PlanWarning, match="leave 52.0% of the wealth idle"):
        planned({"A": 0.5, "B": 0.5}, 1000, cap=0.5).orders(prices)
    with pytest.raises(NoPlanError, match=r"Loosen cap=0\.5 or position_floor"):
        planned({"A": 0.5, "B": 0.5}, 1000, cap=0.5, position_floor=0.1).orders(prices)


def test_nothing_is_sold_that_no_order_could_reinvest():
    held = dict.fromkeys("ABCD", 250)
    made = planned({"A": 0.35, "B": 0.35, "C": 0.3, "D": 0}, 1000, held, cap=0.35, min_trade=200)
    with pytest.warns(PlanWarning, match="A lower min_trade="):
        assert not made.orders(None)["amount"].any()


def test_prices_are_checked_and_their_age_is_told():
    made = planned({"A": 0.5, "B": 0.5, "C": 0}, 1000)
    today = pd.Timestamp.today().normalize()
    dates = [today - pd.Timedelta(days=days) for days in (4, 1)]
    history = pd.DataFrame({"A": [9, 10], "B": [20, np.nan]}, dates)
    orders = made.orders(history)
    assert orders["price"].tolist() == [10, 20]
    assert f"for B, is of {dates[0].date()}" in orders.attrs["notes"][-1]
    with pytest.raises(DataError, match="far from the one before"):
        made.orders(history.assign(A=[1000, 10]))
    with pytest.raises(DataError, match="holds B, without a positive price"):
        made.orders(history.iloc[-1])
    with pytest.raises(InputError, match="lot must be"):
        made.orders(history, lot=-1)


def test_a_plan_with_a_lambda_still_pickles():
    made = planned({"A": 1}, 100, extra=lambda w, _: [])
    assert len(copy.deepcopy(made).orders({"A": 1})) == 1
    with pytest.raises(InputError, match="Make the plan again"):
        pickle.loads(pickle.dumps(made)).orders({"A": 1})
    assert len(pickle.loads(pickle.dumps(planned({"A": 1}, 100))).orders({"A": 1})) == 1


def test_planning_forward_is_the_step_of_a_backtest():
    returns = market(0, rows=420)[0].iloc[:, :4]
    # With no price on change, what is held does not matter.
    strategy = trading_strategy(tau2=0, cost_bps=0, cap=0.6)
    last = backtest(returns, strategy, horizon=1).weights["msbp"].iloc[-1]
    made = plan_forward(returns[returns.index < last.name], strategy, horizon=1)
    assert np.allclose(made.holdings.iloc[0], last, atol=1e-4)


@pytest.mark.parametrize(("years", "rows"), [(3, 756), (0.5, 126)])
def test_the_forecast_uses_the_strategys_window(years, rows):
    returns = market(1, rows=900)[0].iloc[:, :3]
    made = plan_forward(returns, trading_strategy(window_years=years), horizon=1)
    growth = (1 + returns.tail(rows)).prod() ** (63 / rows)
    assert made.wealth["end"].iloc[0] == pytest.approx(made.holdings.iloc[0] @ growth)


@pytest.mark.parametrize("always", [False, True])
def test_a_failure_of_the_integer_solver_is_retried_and_then_explained(monkeypatch, always):
    made = planned({"A": 0.5, "B": 0.5}, 10_000)
    solve = integer.solve_quietly

    def failing(problem, solver, options):
        if "presolve" not in options:
            return cp.INFEASIBLE
        return cp.SOLVER_ERROR if always else solve(problem, solver, options)

    monkeypatch.setattr(integer, "solve_quietly", failing)
    prices = pd.Series({"A": 50.0, "B": 20.0})
    if always:
        with pytest.raises(NoPlanError, match=r"There may be orders.*another lot size"):
            made.orders(prices)
    else:
        assert made.orders(prices)["shares_to_trade"].tolist() == [100, 250]


@pytest.mark.parametrize("seed", range(3))
def test_the_solvers_rounding_does_not_reach_the_shares_held(seed):
    returns, prices, rng = market(seed)
    shares = pd.Series(rng.integers(100, 9000, 10), ASSETS)
    strategy = trading_strategy(cap=0.25, solve_options={"starts": 1, "solver": "CLARABEL"})
    made = plan_forward(returns, strategy, holdings=shares * prices, horizon=1)
    assert made.wealth["start"].iloc[0] == (shares * prices).sum()
    orders = made.orders(prices).set_index("asset")
    assert orders["shares_held"].tolist() == shares[orders.index].tolist()
