"""One asset's quotes are known by their numbers, and assets are not taken for quotes."""

import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import example_returns, read_returns
from cvxmsbp.errors import DataError, DataWarning


def quotes(seed=0, rows=150):
    """Simulate each day's trading, after a move overnight. The headings mean nothing."""
    generator = np.random.default_rng(seed)
    steps = generator.normal(0, 0.002, (rows, 40))
    steps[:, 0] *= 3
    path = 50 * np.exp(steps.cumsum()).reshape(steps.shape)
    columns = {"o": path[:, 0], "h": path.max(axis=1), "l": path.min(axis=1), "c": path[:, -1]}
    table = pd.DataFrame(columns, pd.bdate_range("2021-01-04", periods=rows, name="Date")).round(2)
    return table.assign(v=generator.lognormal(12, 0.4, rows).round())


def returns_of(prices):
    return prices.pct_change().iloc[1:]


@pytest.mark.parametrize("order", ["ohlcv", "chlo", "vlhc", "ocv"])
@pytest.mark.parametrize("seed", range(3))
def test_the_close_is_found_in_any_order(write, order, seed):
    table = quotes(seed)
    returns = read_returns(write(table[list(order)][::-1].to_csv()))
    np.testing.assert_allclose(returns, returns_of(table[["c"]]))


@pytest.mark.parametrize("shape", ["long", "levels", "swapped", "joined"])
def test_the_close_is_found_for_several_assets(write, shape):
    table = pd.concat({"A": quotes(1), "B": quotes(2)}, axis=1)
    expected = returns_of(table.xs("c", axis=1, level=1))
    if shape == "long":
        table = pd.concat({name: table[name] for name in "AB"}, names=["Walor"])
    elif shape == "swapped":
        table = table.swaplevel(axis=1).sort_index(axis=1)
    elif shape == "joined":
        table.columns = [f"{asset}_{field}" for asset, field in table]
    returns = read_returns(write(table.to_csv()))
    assert list(returns) == ["A", "B"]
    np.testing.assert_allclose(returns, expected)


def test_a_year_of_monthly_quotes_is_one_asset(write):
    rules = {"o": "first", "h": "max", "l": "min", "c": "last", "v": "sum"}
    table = quotes(3, 250).resample("ME").agg(rules)
    np.testing.assert_allclose(read_returns(write(table.to_csv())), returns_of(table[["c"]]))


def test_a_close_in_doubt_is_asked_for(write):
    table = quotes()
    shadowed = table.assign(a=table["c"] * np.repeat([0.97, 1], 75))
    for doubtful in (table[:8], shadowed):
        path = write(doubtful.to_csv())
        with pytest.raises(DataError, match="column= to choose among o, h, l, c, v"):
            read_returns(path)
        np.testing.assert_allclose(read_returns(path, column="c"), returns_of(doubtful[["c"]]))


def test_a_volume_beside_prices_is_left_out_unless_kept(write):
    path = write(quotes()[["c", "v"]].to_csv())
    with pytest.warns(DataWarning, match="Left out v, which moves like a volume"):
        assert list(read_returns(path)) == ["c"]
    with pytest.raises(DataError, match="returns of v look like"):
        read_returns(path, keep="v")


def test_classes_of_one_fund_are_asked_about(write):
    fees = np.exp(-np.outer(np.arange(150), [0, 1, 2, 3]) * 2e-5)
    table = quotes()[["c"] * 4].set_axis(list("WXYZ"), axis=1) * fees
    with pytest.raises(DataError, match=r"column=.*keep="):
        read_returns(write(table.to_csv()))
    assert list(read_returns(write(table.to_csv()), keep="W")) == list("WXYZ")


@pytest.mark.parametrize("rows", [30, 250])
def test_real_stocks_from_one_level_stay_assets(write, rows):
    generator = np.random.default_rng(rows)
    history = example_returns()
    for _ in range(8):
        start = generator.integers(len(history) - rows)
        chosen = history.iloc[start : start + rows].sample(4, axis=1, random_state=generator)
        returns = read_returns(write((100 * (1 + chosen).cumprod()).to_csv()))
        assert list(returns) == list(chosen)


STATED = {
    "pct_chg": lambda close, growth: (100 * (growth - 1)).round(2),
    "r": lambda close, growth: (growth - 1).round(4),
    "change": lambda close, growth: (close - close / growth).round(2),
    "pre_close": lambda close, growth: (close / growth).round(2),
}


def with_event(field, factor):
    """Give a close that falls by `factor` on the 101st day, beside the true change."""
    true = quotes()["c"]
    close = (true / np.repeat([1, factor], [100, 50])).round(2)
    return pd.DataFrame({"close": close, field: STATED[field](close, true / true.shift())}), true


@pytest.mark.parametrize("field", STATED)
@pytest.mark.parametrize("factor", [1.5, 0.1])
def test_a_split_is_undone_by_the_stated_change(write, field, factor):
    table, true = with_event(field, factor)
    returns = read_returns(write(table.assign(ticker="A").to_csv()))
    np.testing.assert_allclose(returns["A"], returns_of(true), atol=1e-3)


def test_a_dividend_or_a_chosen_close_stays_as_it_is(write):
    for factor, column in ((1.03, None), (1.5, "close")):
        table, _ = with_event("pct_chg", factor)
        returns = read_returns(write(table.to_csv()), column=column)
        np.testing.assert_allclose(returns, returns_of(table[["close"]]))


def test_a_close_that_agrees_with_its_change_gives_no_warning(write):
    table, true = with_event("pct_chg", 1)
    returns = read_returns(write(table.set_axis(["Kurs", "Änderung"], axis=1).to_csv()))
    np.testing.assert_allclose(returns, returns_of(true.to_frame()))


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Volumen", lambda price: f"{price:.2f}K".replace(".", ",")),
        ("A Market Cap (M)", lambda price: f"{12 * price:.2f}"),
        ("Kapitalisierung", lambda price: f"{1e7 * price:.0f}"),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out Kapital")
def test_a_size_beside_a_price_is_no_asset(tmp_path, heading, cell):
    prices = 50 * np.cumprod(1 + np.random.default_rng(0).normal(0, 0.01, 30))
    table = pd.DataFrame(
        {"A": prices, heading: map(cell, prices)}, pd.bdate_range("2024", periods=30)
    )
    table.to_csv(tmp_path / "a.csv")
    assert list(read_returns(tmp_path / "a.csv")) == ["A"]


@pytest.mark.parametrize("layout", ["long", "one asset", "levels"])
@pytest.mark.parametrize(
    ("heading", "blank", "stated", "jump"),
    [
        ("Stock Splits", 0, 4, 4),
        ("Stock Splits", 0, 4, 1),
        ("split_coefficient", 1, 0.1, 0.1),
        ("splitFactor", 1, 0.5, 2),
        ("Split", "", "3:2", 1.5),
    ],
)
def test_a_stated_split_is_applied_once(write, layout, heading, blank, stated, jump):
    true = quotes()["c"]
    close = true * np.repeat([jump, 1], [100, 50])
    table = pd.DataFrame({"Close": close, heading: [blank] * 100 + [stated] + [blank] * 49})
    if layout != "one asset":
        other = pd.DataFrame({"Close": quotes(1)["c"], heading: blank})
        table = pd.concat({"A": table, "B": other}, axis=int(layout == "levels"), names=["Ticker"])
    np.testing.assert_allclose(
        read_returns(write(table.to_csv())).iloc[:, 0], returns_of(true), atol=1e-9
    )
