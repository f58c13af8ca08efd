import pandas as pd
import pytest

from cvxmsbp._notes import Notes
from cvxmsbp.data import example_returns
from cvxmsbp.data.readers.quotes import read_prices
from cvxmsbp.errors import DataError


def test_each_asset_has_its_last_quoted_price_and_date(write):
    text = (
        "date,ticker,close,adj close / 2021-01-05,A,11,55 / 2021-01-04,A,10,50 / 2021-01-04,B,20,19"
    )
    last = read_prices(write(text))
    assert last.last.to_dict() == {"A": 11, "B": 20}
    assert list(last.dates) == list(pd.to_datetime(["2021-01-05", "2021-01-04"]))


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Bid,Last / A,10.9,11 / B,19.9,20",
        "A,11 / B,20",
        "A,B / 10,21 / 11,20",
        "A,B / 11,20",
    ],
)
def test_undated_prices_have_no_date(write, text):
    last = read_prices(write(text))
    assert last.last.to_dict() == {"A": 11, "B": 20}
    assert last.dates.isna().all()


def test_returns_and_worthless_quotes_are_refused(write):
    with pytest.raises(DataError, match="are returns"):
        read_prices(write(example_returns()[:30].to_csv()))
    with pytest.raises(DataError, match="last price of B is not positive"):
        read_prices(write("ticker,price / A,11 / B,0"))


def test_quotes_replace_closes_and_doubtful_ones_are_named(write):
    closes = read_prices(write("Symbol,Price / BRK-B,400 / B,20 / C,5 / D,7"))
    quotes = read_prices(write("Symbol,Price / BRK.B,401 / B,2000 / C,5.5"))
    notes = Notes()
    prices = closes.with_quotes(quotes, notes).last
    assert prices[["BRK-B", "C", "D"]].tolist() == [400, 5.5, 7]
    unknown, far = notes.stops
    assert "BRK.B (the prices have BRK-B) name no asset" in unknown
    assert "of B (2000, against 20) are far" in far


def test_prices_in_several_currencies_are_refused(write):
    with pytest.raises(DataError, match=r"USD .*GBp"):
        read_prices(write("Date,A,B / Currency,USD,GBp / 2024-01-02,10,20 / 2024-01-03,11,21"))
