import csv

import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import read_returns
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Strategy, plan_forward, trading_strategy
from cvxmsbp.study import compare, save
from tests.study.cases import (
    STOCKS,
    TWO_YEARS,
)
from tests.synthetic import draw_prices

pytestmark = pytest.mark.filterwarnings(
    "ignore:The last price is of", "ignore::cvxmsbp.errors.PlanWarning"
)
PRICES = draw_prices("2020", "2021-12-31").round(2)
HELD = pd.Series({"A": 100.5, "B": 40.0})


@pytest.fixture(scope="module")
def plan():
    strategy = trading_strategy(cap=0.4, cost_bps=10)
    held = HELD * PRICES.iloc[-1][HELD.index]
    return plan_forward(PRICES.pct_change()[1:], strategy, holdings=held, cash=50_000, horizon=1)


def test_the_holdings_are_what_was_held_plus_the_orders(plan, tmp_path):
    save(plan, tmp_path, orders=plan.orders(PRICES, as_of=PRICES.index[-1]))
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


@pytest.mark.parametrize("name", ["holdings.csv", "orders.csv", "strategy.toml", "report.html"])
def test_a_users_own_file_is_never_replaced(name, plan, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"has {name}, which no earlier run wrote"):
        save(plan, tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_an_earlier_run_moves_aside_whole(plan, swept, tmp_path):
    first = save(plan, tmp_path)
    texts = {path.name: path.read_bytes() for path in first.files}
    second = save(swept, tmp_path)
    assert first.earlier is None
    assert f"files to {second.earlier}" in str(second)
    assert {path.name: path.read_bytes() for path in second.earlier.glob("[!.]*")} == texts
    assert set(tmp_path.glob("[!.]*")) == {*second.files, second.earlier}


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
def test_asset_names_stay_text_in_the_report_and_the_csv(tmp_path, rendered):
    names = ["<script>alert(1)</script>", "=1+1", "@SUM(A1)", "-x", "NA", "a,b", "$x^$", "000001"]
    result = compare(STOCKS.set_axis(names, axis=1), Strategy(tau1=0))
    report, _, weights = save(result, tmp_path / "new" / "folder")
    page = report.read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == page.count("src=") == 6
    table = pd.read_csv(weights, index_col=0)
    assert table.columns.tolist() == [names[0], "'=1+1", "'@SUM(A1)", "'-x", *names[4:]]
    np.testing.assert_allclose(table, result.plans["msbp"].holdings)


def test_a_report_names_no_folder(tmp_path):
    (private := tmp_path / "Ms Ito").mkdir()
    STOCKS.to_csv(private / "returns.csv")
    page = save(compare(read_returns(private / "returns.csv")), tmp_path)[0].read_text("utf-8")
    assert "returns.csv" in page
    assert "Ms Ito" not in page


@pytest.mark.filterwarnings("ignore:.*by design")
def test_no_part_of_a_name_becomes_a_row_or_a_formula(tmp_path):
    names = ["x\r=1+1", "y\r\n@z", 'q"\n-1', "a;=2", "BRK-B"]
    save(compare(TWO_YEARS.set_axis(names, axis=1)), tmp_path)
    with (tmp_path / "weights.csv").open(newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header[1:] == ["x\r'=1+1", "y\r\n'@z", "q\"\n'-1", "a;'=2", "BRK-B"]
    assert len(rows) == 2


@pytest.mark.filterwarnings("ignore:.*by design")
def test_full_width_signs_start_no_formula(tmp_path):
    names = ["\uff1d1+1", "\uff0b1", "\u3000\uff0d1", "\uff20SUM(A1)", "A\uff0dB"]
    _, _, weights = save(compare(TWO_YEARS.set_axis(names, axis=1)), tmp_path)
    assert list(pd.read_csv(weights))[1:] == [f"'{name}" for name in names[:4]] + names[4:]


@pytest.mark.filterwarnings("ignore:.*by design")
def test_a_tilde_is_the_home_folder_and_never_hides_an_input(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    TWO_YEARS.to_csv("metrics.csv")
    study = compare(read_returns("~/metrics.csv"))
    with pytest.raises(InputError, match="has metrics"):
        save(study, "~")
    assert save(study, "~/results")[0].parent == tmp_path / "results"


def test_the_files_hold_every_model(contest, tmp_path, drawings):
    report, metrics, weights = save(contest, tmp_path)
    assert (metrics.name, weights.name) == ("metrics.csv", "weights.csv")
    text = report.read_text(encoding="utf-8")
    assert "<b>" not in text
    assert f"{contest.metrics.at['careful', 'annual_return']:.1%}" in text
    for words in ("Exposure by group", "Last trades of", "best local optimum", "2022 (part)"):
        assert words in text
    np.testing.assert_allclose(pd.read_csv(tmp_path / "wealth.csv", index_col=0), contest.wealth)
    weights = pd.read_csv(tmp_path / "all_weights.csv", index_col=[0, 1])
    for name, table in contest.weights.items():
        np.testing.assert_allclose(weights.loc[name], table)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "weights.csv", index_col=0), weights.loc["careful"]
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "differences.csv")["p_value"], contest.differences["p_value"]
    )
