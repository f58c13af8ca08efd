"""One table reads the same however it is saved. The files in synthetic/ hold made-up prices."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvxmsbp.data import read_returns
from cvxmsbp.errors import DataError, DataWarning

SYNTHETIC = Path(__file__).parent / "synthetic"
PRICES = pd.read_csv(SYNTHETIC / "clean_prices.csv", index_col=0, parse_dates=True)
RETURNS = PRICES.pct_change().iloc[1:]


def assert_same(actual, expected):
    assert sorted(actual.columns) == sorted(expected.columns)
    assert list(actual.index) == list(expected.index)
    assert (actual.dtypes == np.float64).all()
    np.testing.assert_allclose(actual[expected.columns], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "clean_prices",
        "european_newest_first",
        "long_prices",
        "yfinance_adjusted_and_raw_close",
        "yfinance_three_header_rows",
    ],
)
def test_price_layouts_agree(name):
    returns = read_returns(SYNTHETIC / f"{name}.csv")
    assert_same(returns, RETURNS)
    assert returns.attrs["kind"] == "prices"


def test_research_library_gives_its_first_table_and_keeps_its_gap():
    returns = read_returns(SYNTHETIC / "research_library_percent.csv")
    expected = RETURNS.copy()
    expected.loc["2021-01-05", "NA"] = np.nan
    assert_same(returns, expected)
    assert returns.attrs["kind"] == "percent"


def test_column_chooses_another_field():
    path = SYNTHETIC / "yfinance_three_header_rows.csv"
    assert read_returns(path, column="open")["ALFA"].iloc[:2].tolist() == pytest.approx([0, 5e-4])


def by_field(prices):
    return pd.concat({"Close": prices + 1, "Adj Close": prices, "Volume": prices * 0 + 9}, axis=1)


def long(table):
    return table.melt(var_name="Symbol", ignore_index=False).set_index("Symbol", append=True)


PRICE_SHAPES = {
    "fields": by_field,
    "tickers above fields": lambda prices: by_field(prices).swaplevel(axis=1).sort_index(axis=1),
    "flat": lambda prices: by_field(prices).set_axis(
        [f"{asset}_{field}" for field, asset in by_field(prices)], axis=1
    ),
}
SHAPES = {"wide": lambda table: table, "long": long}
TICKERS = ["ALFA", "BRAVO.L", "NA", "000001", "7203", "BF/B", "Société, A", "TRUE", "LOW", "1E5"]
DATE_FORMATS = ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d %B %Y", "%Y-%m-%d 23:30-05:00"]


@given(data=st.data())
def test_any_layout_reads_back_the_same(tmp_path_factory, data):
    def choose(options):
        return data.draw(st.sampled_from(list(options)))

    assets = data.draw(st.lists(st.sampled_from(TICKERS), min_size=1, max_size=4, unique=True))
    dates = pd.bdate_range("2019-12-02", periods=data.draw(st.integers(30, 45)), name="Date")
    generator = np.random.default_rng(data.draw(st.integers(0, 1000)))
    moves = generator.normal(0, 0.015, (len(dates), len(assets)))
    prices = pd.DataFrame(choose([3, 2500]) * (1 + moves).cumprod(axis=0), dates, assets)
    returns = prices.pct_change().iloc[1:]

    kind = choose(["prices", "returns", "percent"])
    table = {"prices": prices, "returns": returns, "percent": 100 * returns}[kind]
    table = table.set_axis(table.index.strftime(choose(DATE_FORMATS)))[:: choose([1, -1])]
    shapes = SHAPES | PRICE_SHAPES if kind == "prices" else SHAPES
    table = shapes[choose(shapes)](table)

    path = tmp_path_factory.mktemp("layout") / "table.xlsx"
    container = choose(["text", "text", "gzip", "xlsx"])
    if container == "xlsx":
        table.to_excel(path, merge_cells=table.index.nlevels == 1)
    else:
        separator, decimal = choose([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"])
        text = choose(["", "My export, 2020\n\n"]) + table.to_csv(sep=separator, decimal=decimal)
        text = text.replace("\n", choose(["\n", "\r\n", "\r"]))
        content = text.encode(choose(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        path.write_bytes(gzip.compress(content) if container == "gzip" else content)

    actual = read_returns(path)
    assert_same(actual, returns)
    assert actual.attrs["kind"] == kind


@pytest.mark.parametrize(
    "text",
    [
        "Date,A,B / 2021-01-04,10,20 / 2021-01-05,11,19 / Total,21,39 /  / Source: a vendor",
        "# Exported: 2024-02-28 / ```csv / Date,A,B / 2021-01-04,10,20 / 2021-01-05,11,19 / ```",
        "Date,2024-02-28 / Date,A,B / 2021-01-04,10,20 / 2021-01-05,11,19",
        "2024-02-28 / Date,A,B / 2021-01-04,10,20 / 2021-01-05,11,19",
        "sep=; / Date;A;B; / 2021-01-04;10;20; / ;;; / 2021-01-05;11;19;",
        "Date,A,B / ,USD,EUR / 2021-01-04,10,20 / 2021-01-05,11,19",
        "Closing prices,Stocks, / Date,A,B / 2021-01-04,10,20 / 2021-01-05,11,19",
        "Fund,Price, / Date,A,B / 2021-01-04,10,20 / 2021-01-05,11,19",
        "B , A , DATE / 20 , 10 , 2021-01-04 / 19 , 11 , 2021-01-05",
        ",Date,A,B / 0,2021-01-04,10,20 / 1,2021-01-05,11,19",
        "Date,A,B / 20210104.0,10,20 / 20210105.0,11,19",
        "date;ticker;close;fee / 20210104;A;10.000;0.5 / 20210105;A;11.000; / 20210104;B;20.000; / "
        "20210105;B;19.000;",
        "Date,A,B / 44200,10,20 / 44201,11,19",
        "timestamp,A,B / 1609770600,10,20 / 1609857000,11,19",
        'Date,A,B / "Jan 4, 2021","$1,000.00",2e1 / "Jan 5, 2021","$1,100.00",1.9E+01',
        "Date;A;B / 04-Jan-21;1.000,0;2 000 / 05-Jan-21;1.100,0;1\u00a0900",
        "Firm,When,Last / A,2021-01-04,10 / A,2021-01-05,11 / B,2021-01-04,20 / B,2021-01-05,19",
    ],
)
def test_decorations_do_not_change_the_result(write, text):
    expected = pd.DataFrame({"A": [0.1], "B": [-0.05]}, pd.to_datetime(["2021-01-05"]))
    assert_same(read_returns(write(text)), expected)


def test_quotes_of_one_asset_are_not_taken_for_assets(write):
    text = "Date,Open,Close,Adj Close,Volume / 2021-01-04,9,12,10,500 / 2021-01-05,9,12,11,900"
    assert read_returns(write(text)).to_dict("list") == {"Adj Close": [pytest.approx(0.1)]}


@pytest.mark.parametrize(
    "text",
    ["A,B / 10,20 / 11,19", "Index,A,B / T1,10,20 / T2,11,19", ",A,B / 0,10,20 / 1,11,19"],
)
def test_undated_rows_are_counted_from_zero(write, text):
    returns = read_returns(write(text))
    assert isinstance(returns.index, pd.RangeIndex)
    assert_same(returns, pd.DataFrame({"A": [0.1], "B": [-0.05]}))


@pytest.mark.parametrize("months", [("202001", "202002"), ("2020-01", "2020-02")])
def test_months_are_dated_at_their_end(write, months):
    returns = read_returns(write(f",A / {months[0]},0.01 / {months[1]},-0.02"))
    assert list(returns.index) == [pd.Timestamp("2020-01-31"), pd.Timestamp("2020-02-29")]


@pytest.mark.parametrize("loss", ["-2%", "(2%)", "2-%", "\u22122 %"])
def test_percent_signs_settle_the_kind(write, loss):
    returns = read_returns(write(f"Date,A / 2021-01-04,0.1% / 2021-01-05,{loss}"))
    assert returns["A"].tolist() == [0.001, -0.02]


@pytest.mark.parametrize(
    "header",
    [
        ",A,B / ,Last Price,Last Price / Dates,PX_LAST,PX_LAST",
        "Start,today, /  / ,A,B / ,Dernier,Dernier / Dates,PX_LAST,PX_LAST",
        ",A,B / ,Dernier,Last Price / Dates,PX_LAST,PX_LAST",
        "Name,A,B / Code,901(RI),902(RI) / CURRENCY,U$,E",
        "Name,Alfa,Bravo / Ticker,A,B / Sector,Banks,Banks",
        ",A,B / Datum,Kurs,Kurs",
        ",Close,Close / Date,A,B",
    ],
)
def test_the_row_of_assets_is_found_among_several(write, header):
    returns = read_returns(write(f"{header} / 2021-01-04,10,20 / 2021-01-05,11,19"))
    assert returns.iloc[0].to_dict() == pytest.approx({"A": 0.1, "B": -0.05})


@pytest.mark.parametrize("cells", [("$$ER: E100 NO DATA", ""), ("#N/A Invalid Security",) * 2])
def test_a_failed_download_is_left_out(write, cells):
    text = "Date,A,#ERROR,B / 2021-01-04,10,{},20 / 2021-01-05,11,{},19".format(*cells)
    with pytest.warns(DataWarning, match="Left out #ERROR"):
        assert list(read_returns(write(text))) == ["A", "B"]


def test_a_long_table_needs_no_known_headings(write):
    table = PRICES.set_axis(["000991", "609992", "300001", "300002"], axis=1)
    table = table.rename_axis(index="Trddt", columns="Stkcd").stack().rename("Clsprc").reset_index()
    table.insert(0, "Market", "main")
    returns = read_returns(write(table.to_csv(index=False)))
    assert list(returns) == ["000991", "609992", "300001", "300002"]
    np.testing.assert_allclose(returns, RETURNS)


def test_times_of_day_are_not_taken_for_assets(write):
    rows = [f"2021-01-0{day},{hour}:00,10.{day}" for day in (4, 5) for hour in (10, 11)]
    with pytest.raises(DataError, match="row"):
        read_returns(write(" / ".join(["Date,Uhr,A", *rows])))
