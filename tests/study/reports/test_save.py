import numpy as np
import pandas as pd
import pytest

from cvxmsbp.errors import PlanWarning
from cvxmsbp.portfolio import plan_forward, trading_strategy
from cvxmsbp.study import save
from cvxmsbp.study.reports import html
from tests.synthetic import draw_prices

pytestmark = pytest.mark.filterwarnings(
    "ignore:The last price is of", "ignore::cvxmsbp.errors.PlanWarning"
)
PRICES = draw_prices("2020", "2021-12-31").round(2)
HELD = pd.Series({"A": 100.5, "B": 40.0})


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(html, "_figure", lambda *_: "")


@pytest.fixture(scope="module")
def plan():
    strategy = trading_strategy(cap=0.4, cost_bps=10)
    held = HELD * PRICES.iloc[-1][HELD.index]
    return plan_forward(PRICES.pct_change()[1:], strategy, holdings=held, cash=50_000, horizon=1)


def test_the_holdings_are_what_was_held_plus_the_orders(plan, tmp_path):
    save(plan, tmp_path, orders=plan.orders(PRICES))
    trades = pd.read_csv(tmp_path / "orders.csv", index_col="asset")["shares_to_trade"]
    after = pd.read_csv(tmp_path / "holdings.csv", index_col="asset")
    shares = HELD.add(trades, fill_value=0)
    spent = trades * PRICES.iloc[-1]
    assert after["shares"].dropna().to_dict() == shares[shares != 0].to_dict()
    assert after.index[-1] == "(cash)"
    cash = 50_000 - spent.sum() - 0.001 * spent.abs().sum()
    assert after["amount"].iloc[-1] == pytest.approx(cash, abs=1e-6)
    values = (shares * PRICES.iloc[-1])[after.index[:-1]]
    np.testing.assert_allclose(after["amount"][:-1], values)


def test_holdings_without_prices_are_amounts(plan, tmp_path):
    orders = plan.orders(None)
    save(plan, tmp_path, orders=orders)
    after = pd.read_csv(tmp_path / "holdings.csv")
    assert after["shares"].isna().all()
    wealth = plan.wealth["start"].iloc[0]
    assert after["amount"].sum() == pytest.approx(wealth - orders.attrs["costs"])


def test_a_users_own_holdings_are_never_replaced(plan, tmp_path):
    own = tmp_path / "holdings.csv"
    own.write_text("ticker,shares\nA,3\n")
    for _ in range(2):
        with pytest.warns(PlanWarning, match="is in holdings.report.csv"):
            save(plan, tmp_path, inputs=[own])
    assert own.read_text() == "ticker,shares\nA,3\n"
    assert sorted(tmp_path.glob("holdings*")) == [own, tmp_path / "holdings.report.csv"]
