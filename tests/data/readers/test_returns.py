"""Ambiguous files get a question, and bad data an error or a warning."""

import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import read_returns
from cvxmsbp.errors import DataError, DataWarning, InputError

TOP = "Date,A,B / 2021-01-04,10.5,20.5 / "


@pytest.fixture
def prices():
    moves = np.random.default_rng(0).normal(0, 0.01, (40, 3))
    dates = pd.bdate_range("2021-01-04", periods=40, name="Date")
    return pd.DataFrame(50 * (1 + moves).cumprod(axis=0), dates, ["A", "B", "C"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOP + "2021-01-05,11,0", "price of B at 2021-01-05 is 0"),
        (TOP + "2021-01-05,11,-20", "price of B at 2021-01-05 is -20"),
        (TOP + "2021-01-05,11,about 20", r"B on 2021-01-05 \(row 3\) is 'about 20'"),
        (TOP + "2021-01-05,inf,20", "A on 2021-01-05 .* not a finite number"),
        (TOP + "2021-01-05,#DIV/0!,20", "A on 2021-01-05"),
        (TOP + '2021-01-05,"11,5",20', "'11,5', which is not a number with decimal"),
        (TOP + "2021-01-05,1%,20", "Use one unit"),
        (TOP + "2021-01-04 16:00,11,20", "More than one row is dated 2021-01-04"),
        (TOP + "2021-02-30,11,20", "row 3 is '2021-02-30'"),
        (TOP + "05/01/2021,11,20", "row 3 is '05/01/2021'"),
        (TOP + "today,11,20", "row 3 has 'today' where a date"),
        (TOP + ",11,20 / 2021-01-06,11,20", "row 3 has '' where a date"),
        (TOP + " / Date,A,B / 2021-01-06,11,20", "row 4 has 'Date'"),
        (TOP + "2021-01-05,11", "row 3 has 2 cells"),
        (TOP + "2021-01-05,11,1,020.5", "row 3 has 4 cells"),
        (TOP + '2021-01-05,"11,20', "stray quote"),
        (TOP, "two rows of prices"),
        ("Date,A,B / soon,10,20 / 2021-01-05,11,19 / 2021-01-06,12,18", "row 2 has 'soon'"),
        ("Date,A,A / 2021-01-04,10,20 / 2021-01-05,11,19", "More than one column is called A"),
        ("Date,,B / 2021-01-04,10,20 / 2021-01-05,11,19", "column 2 has values but no name"),
        ("Date,A,Date,B / ,10,2021-01-04,20 / ,11,2021-01-05,19", "column 1 has no dates"),
        ("A,,B, / ,Last,Date,Last / ,10,2021-01-04,20 / ,11,2021-01-05,19", "1 has no dates"),
        ("Date,A,Date,B / 2021-01-04,10,2021-01-05,20", "second column of dates"),
        ("date,ticker,close / 2021-01-04,A,10 / 2021-01-04,A,11", "'A' appears twice on 2021-01"),
        ("date,ticker,close / 2021-01-04,AB,10 / 2021-01-05,ab,11", "'AB', 'ab' look like one"),
        ("date,ticker,log_return / 2021-01-04,A,0.01 / 2021-01-05,A,-0.01", "log returns"),
        ("date,ticker,bid,ask / 2021-01-04,A,10,11", "column= to choose among bid, ask"),
        ("2021-01-04,10.5,20.5 / 2021-01-05,11,19", "Add a header"),
        ("10.5,20.5 / 11.5,19.5 / 11.6,19.4", "Add a header"),
        ("Date,A,B", "no rows of data"),
        ("", "empty"),
        ("Symbol,Score / AA,3.5 / BB,4.5", "'AA', which is no date"),
        ("Date,A / 5 Ionawr 2021,10 / 4 Chwefror 2021,11", "'ionawr', 'chwefror' for a month"),
        ("Week,A / T2,10 / T1,11", "no date or row number"),
        ("Date,A / 21-01-13,10 / 21-01-14,11", "more than one order"),
        ("Date,A,B / 2021-01-04,0.01,-0.01 / 2021-01-05,0.02,-1.1", "B at 2021-01-05 is -1.1"),
    ],
)
def test_faults_are_named_in_one_line(write, text, message):
    with pytest.raises(DataError, match=message) as error:
        read_returns(write(text), kind="prices" if "11,-20" in text else None)
    assert "table.csv" in str(error.value)
    assert "\n" not in str(error.value)


def test_day_and_month_are_never_guessed(write):
    path = write("Date,A / 01/02/2021,10 / 01/03/2021,11")
    with pytest.raises(DataError, match=r"row 2 is '01/02/2021'.*dayfirst=True"):
        read_returns(path)
    assert read_returns(path, dayfirst=True).index[0] == pd.Timestamp("2021-03-01")
    assert read_returns(path, dayfirst=False).index[0] == pd.Timestamp("2021-01-03")


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_decimals_and_thousands_are_never_guessed(write, mark, other):
    path = write(f"Date;A / 2021-01-04;999 / 2021-01-05;999{mark}000")
    with pytest.raises(DataError, match=r"A on 2021-01-05.*decimal="):
        read_returns(path)
    assert read_returns(path, decimal=mark).iloc[0, 0] == 0
    with pytest.warns(DataWarning, match="jumps"):
        assert read_returns(path, decimal=other, kind="prices").iloc[0, 0] == 999


@pytest.mark.parametrize(
    "change",
    [
        lambda returns: 1 + returns.iloc[:10],
        lambda returns: 15 * returns,
        lambda returns: returns.abs(),
        lambda returns: returns.assign(C=50 + returns["C"].cumsum()),
    ],
    ids=["gross", "quiet percents", "all gains", "mixed"],
)
def test_an_unclear_kind_is_asked_for(write, prices, change):
    with pytest.raises(DataError, match='kind="percent"'):
        read_returns(write(change(prices.pct_change()).to_csv()))


def test_kind_overrides_but_a_wrong_one_is_noticed(write, prices):
    returns = prices.pct_change().iloc[1:]
    actual = read_returns(write((15 * returns).to_csv()), kind="percent")
    np.testing.assert_allclose(actual, 0.15 * returns)
    with pytest.raises(DataError, match="A, B, C look like prices"):
        read_returns(write((prices / 2).to_csv()), kind="returns")
    with pytest.raises(DataError, match="look like percents"):
        read_returns(write((100 * returns).to_csv()), kind="returns")
    with pytest.raises(InputError, match="not known"):
        read_returns(write(prices.to_csv()), kind="log")


def test_short_gaps_in_prices_are_bridged_with_a_note(write, prices):
    prices.iloc[3:8, 0] = prices.iloc[20, 1] = np.nan
    returns = read_returns(write(prices.to_csv()))
    np.testing.assert_allclose(returns, prices.ffill().pct_change().iloc[1:])
    assert "short gaps in A (2021-01-07), B" in " ".join(returns.attrs["notes"])


def test_listings_delistings_and_long_gaps_are_not_filled(write, prices):
    prices.iloc[:2, 0] = prices.iloc[-2:, 1] = prices.iloc[10:20, 2] = np.nan
    returns = read_returns(write(prices.to_csv()))
    np.testing.assert_allclose(returns, (prices / prices.ffill().shift() - 1).iloc[1:])
    assert returns.isna().sum().tolist() == [2, 2, 10]


def test_a_missing_return_stays_missing(write, prices):
    expected = prices.pct_change()
    expected.iloc[5, 0] = np.nan
    returns = read_returns(write(expected.to_csv(na_rep="#N/A")))
    np.testing.assert_allclose(returns, expected.iloc[1:])


def test_a_holiday_is_not_a_day_of_zero_returns(write, prices):
    prices.iloc[10] = np.nan
    returns = read_returns(write(prices.to_csv()))
    np.testing.assert_allclose(returns, prices.dropna().pct_change().iloc[1:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.assign(B=p["B"] / np.repeat([1, 100], 20)), r"B \(2021-02-01\) jumps"),
        (lambda p: p.assign(Remarks="checked"), "Left out Remarks"),
        (lambda p: p.assign(C=np.nan), "Left out C"),
    ],
)
def test_suspect_data_give_one_warning(write, prices, change, message):
    with pytest.warns(DataWarning, match=message) as caught:
        read_returns(write(change(prices).to_csv()))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_volume_and_a_year_are_no_assets(write, prices):
    table = prices.assign(Volume=np.arange(1000, 1040), Year=2021)
    assert list(read_returns(write(table.to_csv()))) == ["A", "B", "C"]


def test_a_heading_with_a_percent_sign_means_percent_but_a_coupon_does_not(write, prices):
    quiet = prices.pct_change().iloc[1:]
    for table in (quiet.add_suffix(" (%)"), quiet[["A"]].set_axis(["Return %"], axis=1)):
        np.testing.assert_allclose(read_returns(write(table.to_csv())), table / 100)
    np.testing.assert_allclose(read_returns(write(quiet.add_suffix(" 2.5 %").to_csv())), quiet)


def test_two_exchanges_rows_for_one_day_are_one(write, prices):
    both = pd.concat([prices[["A"]].shift(5, "h"), prices[["B", "C"]]], axis=1, sort=True)
    np.testing.assert_allclose(read_returns(write(both.to_csv())), prices.pct_change().iloc[1:])


def test_a_risk_free_rate_is_left_out_unless_kept(write, prices):
    path = write((100 * prices.pct_change().iloc[1:]).assign(RF=np.arange(39) / 1e4).to_csv())
    with pytest.warns(DataWarning, match='keep="RF"'):
        assert list(read_returns(path)) == ["A", "B", "C"]
    assert read_returns(path, keep="RF")["RF"].iloc[1] == pytest.approx(1e-6)
    with pytest.raises(DataError, match="not one of"):
        read_returns(path, keep="rate")


def test_a_stock_called_rf_is_kept(write, prices):
    prices = prices.rename(columns={"C": "RF"})
    for table in (prices, prices.pct_change()):
        returns = read_returns(write(table.to_csv()))
        assert list(returns) == ["A", "B", "RF"]
        assert any("RF was kept" in note for note in returns.attrs["notes"])


def test_gross_returns_are_read_if_they_cannot_be_prices(write, prices):
    returns = prices.pct_change().iloc[1:]
    read = read_returns(write((1 + returns).to_csv()))
    np.testing.assert_allclose(read, returns, atol=1e-12)
    assert read.attrs["kind"] == "gross"
    pegged = write((1 + returns / 50).to_csv())
    with pytest.raises(DataError, match='kind="gross"'):
        read_returns(pegged)
    np.testing.assert_allclose(read_returns(pegged, kind="gross"), returns / 50, atol=1e-12)
    assert read_returns(write((prices / 50).to_csv())).attrs["kind"] == "prices"


@pytest.mark.parametrize("code", ["C", ".B", "ND", "n.d."])
def test_letter_codes_are_missing_values(write, code):
    text = f"date,ticker,ret / 2021-01-04,A,{code} / 2021-01-05,A,-0.01 / 2021-01-04,B,0.02"
    returns = read_returns(write(text))
    np.testing.assert_equal(returns.to_numpy(), [[np.nan, 0.02], [-0.01, np.nan]])


@pytest.mark.parametrize(
    ("first", "second", "months"),
    [
        ("15 janv. 2021", "15 août 2021", (1, 8)),
        ("15 juin 2021", "15 juil. 2021", (6, 7)),
        ("15. März 2021", "15. Okt. 2021", (3, 10)),
        ("15 de enero de 2021", "15 de diciembre de 2021", (1, 12)),
        ("mar 15 2021", "maj 15 2021", (3, 5)),
        ("15 loka 2021", "15 marras 2021", (10, 11)),
        ("15-paź-21", "15-gru-21", (10, 12)),
        ("15 мая 2021 \u0433.", "15 июня 2021 \u0433.", (5, 6)),
        ("15 Şubat 2021", "15 ARALIK 2021", (2, 12)),
        ("March 15th 2021", "Sept 15th 2021", (3, 9)),
    ],
)
def test_months_are_read_in_their_language(write, first, second, months):
    returns = read_returns(write(f"When,A / {first},0.01 / {second},-0.02"))
    assert list(returns.index) == [pd.Timestamp(2021, month, 15) for month in months]


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.DataWarning")
def test_bankruptcies_are_no_sign_of_percents(write, prices):
    returns = prices.pct_change().iloc[1:]
    returns.iloc[-1, :2] = -1.0
    np.testing.assert_allclose(read_returns(write(returns.to_csv())), returns)
    yearly = "Year,A,B / 2018,0.4,-0.3 / 2019,-0.35,0.5 / 2020,0.6,0.3 / 2021,-1,-0.4"
    with pytest.raises(DataError, match="fractions and percents alike"):
        read_returns(write(yearly))


@pytest.mark.parametrize(
    "rows",
    [
        "16:00,99 / 2021-01-15,55 / 2021-01-14,50",
        "2021-01-14,50 / 2021-01-15,55 / 4:00:01 PM ET,99",
    ],
)
def test_a_live_quote_is_left_out(write, rows):
    assert read_returns(write(f"date,close / {rows}"))["close"].tolist() == pytest.approx([0.1])
