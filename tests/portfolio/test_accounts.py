"""Assets held fixed, the default cap, lots and gains, and current prices. Data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from cvxmsbp import PowerValue, Preferences
from cvxmsbp.data import forecast, read_holdings
from cvxmsbp.data.account.statement import Statement, lot_table
from cvxmsbp.errors import DataError, DataWarning, NoPlanError
from cvxmsbp.portfolio import load_strategy, plan_forward, prudent_strategy
from cvxmsbp.portfolio.lots import gain_hinges, split_lots
from cvxmsbp.study import save

TODAY = pd.Timestamp.today().normalize()
QUICK = {"solve_options": {"starts": 1}}


def closes(count=5, rows=300, seed=0, end=TODAY):
    rng = np.random.default_rng(seed)
    moves = 3e-4 + rng.normal(0, 0.008, (rows, 1)) + rng.normal(0, 0.01, (rows, count))
    names = [f"S{place}" for place in range(count)]
    return pd.DataFrame(50 * np.exp(moves.cumsum(0)), pd.bdate_range(end=end, periods=rows), names)


def planned(prices, holdings=None, cash=0.0, **changes):
    returns = prices.pct_change(fill_method=None).iloc[1:]
    return plan_forward(returns, prudent_strategy(**QUICK | changes), holdings=holdings, cash=cash)


def weights(plan):
    return plan.holdings.iloc[0] / plan.wealth["start"].iloc[0]


def statement(tmp_path, text, prices, **options):
    (tmp_path / "held.csv").write_text(text)
    return read_holdings(tmp_path / "held.csv", prices=prices, **options)


@pytest.mark.parametrize("aversion", [1.2, 3.5])
def test_the_prudent_plan_is_the_best_year_that_another_solver_finds(aversion):
    prices = closes(3).assign(S2=lambda table: table["S2"] ** 0.2)
    who = Preferences(PowerValue(loss_aversion=aversion))
    found = weights(planned(prices, cash=1e5, preferences=who, cost_bps=0, solve_options={}))
    returns = prices.pct_change().iloc[1:]
    year = forecast(returns, 1, "year", lookback=3, expected_returns="equilibrium").scenarios[0]
    whole = {"type": "eq", "fun": lambda w: w.sum() - 1}
    peers = [
        minimize(lambda w: -who.utility(year @ w), start, bounds=[(0, 1)] * 3, constraints=whole)
        for start in np.eye(3)
    ]
    assert who.utility(year @ found.to_numpy()) >= -min(peer.fun for peer in peers) - 1e-6


def test_the_default_cap_spares_calm_assets_and_gives_way():
    prices, hopeful = closes(40), {"views": {"S0": 0.4}}
    assert weights(planned(prices, **hopeful)).max() == pytest.approx(0.1)
    assert weights(planned(prices, cap={"S1": 0}, **hopeful)).max() == pytest.approx(0.1)
    assert weights(planned(prices, cap=None, **hopeful)).max() > 0.5
    assert weights(planned(prices, position_floor={"S3": 0.3}))["S3"] >= 0.3 - 1e-8
    calm = prices.assign(S1=prices["S1"] ** 0.2)
    cautious = Preferences(PowerValue(loss_aversion=5))
    assert weights(planned(calm, preferences=cautious))["S1"] > 0.5

    slow = planned(prices, {"S5": 1e5}, max_turnover=0.2)
    assert weights(slow)["S5"] == pytest.approx(0.9, abs=0.021)
    assert weights(slow).drop("S5").max() <= 0.1 + 1e-8
    assert slow.orders(prices).attrs["turnover"] <= 0.2
    with pytest.raises(NoPlanError) as refusal:
        planned(prices, {"S5": 1e5}, max_turnover=0.2, cap={"S5": 0.5})
    assert "default cap" not in str(refusal.value)


def test_held_assets_stay_in_shares_with_or_without_prices(tmp_path):
    prices = closes()
    text = f"Symbol,Qty,Value\nS0,3000,{3000 * prices['S0'].iloc[-1]}\nGOV,1,20000\n"
    held = statement(tmp_path, text, prices)
    with pytest.raises(DataError, match=r"GOV.*hold="):
        planned(prices, held)
    with pytest.raises(DataError, match="S9 is to be held fixed"):
        planned(prices, held, hold=["GOV", "S9"])
    made = planned(prices, held, 5e4, hold=["S0", "GOV"], cap=0.1)
    orders = made.orders(prices)
    table = orders.set_index("asset")
    assert table.loc[["S0", "GOV"], "shares_held"].tolist() == [3000, 1]
    assert table.loc[["S0", "GOV"], "side"].tolist() == ["hold", "hold"]
    assert 49_800 < orders["amount"].sum() * 1.001 <= 50_000
    assert made.risk_shares.iloc[0]["S0"] > 0.5

    save(made, tmp_path / "out", orders=orders)
    again = read_holdings(tmp_path / "out/holdings.csv", prices=prices)
    assert again["GOV"] == 20_000
    assert load_strategy(tmp_path / "out/strategy.toml").constraints.hold == ["S0", "GOV"]


@pytest.mark.parametrize("fault", ["split", "frozen", "ended", "new"])
@pytest.mark.parametrize("amount", [0.0, 4e4])
def test_an_asset_in_doubt_is_neither_bought_nor_sold(fault, amount):
    prices = closes()
    rows = {"split": slice(-50), "frozen": slice(-60, None), "ended": slice(-30, None)}
    rows = rows.get(fault, slice(-40))
    wrong = {"split": 4 * prices["S0"].iloc[rows], "frozen": prices["S0"].iloc[-60]}
    prices.iloc[rows, 0] = wrong.get(fault, np.nan)
    made = planned(prices, {"S0": amount, "S1": 1e4}, views={"S0": 0.3})
    assert list(made.fixed) == ["S0"]
    assert made.holdings.iloc[0]["S0"] == pytest.approx(amount, abs=1e-3)
    orders = made.orders(prices).set_index("asset")
    assert orders["amount"].get("S0", 0) == 0
    assert orders["amount"].sum() <= 0


@pytest.mark.parametrize("seed", range(5))
def test_the_hinges_are_the_gain_of_selling_the_dearest_lots_first(seed):
    rng = np.random.default_rng(seed)
    amounts = rng.uniform(100, 900, 5)
    costs = amounts * rng.uniform(0.2, 1.5, 5)
    held = Statement(lot_table(["A"] * 5, amount=amounts, cost_basis=costs))
    hinges = gain_hinges(held)
    for sale in np.linspace(0, amounts.sum(), 9):
        gain, left = 0.0, sale
        for rate, amount in sorted(zip(costs / amounts, amounts, strict=True), reverse=True):
            gain += (1 - rate) * min(left, amount)
            left -= min(left, amount)
        sold, kept = split_lots(held, pd.Series({"A": -sale}))
        assert sold["realised_gain"].sum() == pytest.approx(gain)
        assert sold["cost_basis"].sum() + kept["cost_basis"].sum() == pytest.approx(costs.sum())
        bound = hinges["slope"] @ np.maximum(sale - hinges["knot"], 0)
        assert bound == pytest.approx(max(gain, 0), abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*by design")
def test_gains_are_limited_and_lots_reach_the_next_plan(tmp_path):
    prices = closes()
    price = prices["S0"].iloc[-1]
    rows = f"S0,2019-03-01,3000,{0.25 * price}\nS0,2024-05-02,1000,{0.75 * price}\n"
    held = statement(tmp_path, "Symbol,Date acquired,Qty,Cost per share\n" + rows, prices)
    made = planned(prices, held, max_gains=400 * price, views={"S0": -0.2})
    orders = made.orders(prices)
    # The dearer lot realises 250 prices, and 200 shares of the other the remaining 150.
    assert orders.loc[0, "shares_to_trade"] in (-1199, -1200)
    assert orders["realised_gain"].sum() == pytest.approx(400 * price, rel=3e-3)
    assert orders["realised_gain"].sum() <= 400 * price * (1 + 1e-9)

    save(made, tmp_path / "out", orders=orders)
    after = pd.read_csv(tmp_path / "out/holdings.csv", index_col="asset")
    assert after.at["S0", "acquired"] == "2019-03-01"
    assert after.at["S0", "cost_basis"] == pytest.approx(0.25 * after.at["S0", "amount"])
    again = planned(
        prices, read_holdings(tmp_path / "out/holdings.csv", prices=prices), max_gains=0
    )
    assert again.orders(prices)["realised_gain"].sum() == pytest.approx(0, abs=1e-6)
    with pytest.raises(DataError, match="cost basis"):
        planned(prices, {"S0": 1e5}, max_gains=100)


def test_a_reserve_is_what_is_left_after_the_costs():
    prices = closes()
    orders = planned(prices, cash=1e5, reserve=2e4, cost_bps=100).orders(prices)
    assert 20_000 <= 1e5 - 1.01 * orders["amount"].sum() <= 20_100
    with pytest.raises(DataError, match="more than the wealth"):
        planned(prices, cash=1e4, reserve=2e4)


def test_stale_closes_give_no_counts_of_shares(tmp_path):
    prices = closes(end=TODAY - pd.Timedelta(days=30))
    made = planned(prices, cash=1e5)
    with pytest.warns(DataWarning, match="over a week old"):
        assert made.orders(prices)["shares_to_trade"].isna().all()
    assert made.orders(prices, as_of=prices.index[-1])["shares_to_trade"].gt(0).all()
    counted = planned(prices, statement(tmp_path, "Symbol,Qty\nS0,900\n", prices))
    with pytest.raises(DataError, match="over a week old"):
        counted.orders(prices)
    with pytest.raises(DataError, match="valued at other prices"):
        counted.orders((1.05 * prices.iloc[-1]).to_dict())


def test_weights_are_not_taken_for_money():
    for whole in (1, 100):
        with pytest.raises(DataError, match="weights and not amounts"):
            planned(closes(), {"S0": 0.6 * whole, "S1": 0.4 * whole}, cash=1e5)


def test_groups_that_differ_in_case_are_one():
    groups = dict(zip(closes().columns, ["Tech", "tech", "TECH", "a", "b"], strict=True))
    made = planned(closes(), groups=groups, group_limits={"tecH": 0.2})
    assert weights(made).iloc[:3].sum() <= 0.2 + 1e-8
