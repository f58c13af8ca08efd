"""Assets with their own dates, side by side or in a file each, are matched by date."""

import gzip

import numpy as np
import pandas as pd
import pytest

from cvxmsbp._notes import Notes
from cvxmsbp.data import read_returns
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.sources import read_source
from cvxmsbp.data.readers.tables.layout import Request
from cvxmsbp.errors import DataError, DataWarning, InputError

ALFA = "2021-01-04,10 / 2021-01-05,11 / 2021-01-06,22"
BRAVO = "2021-01-05,20 / 2021-01-06,19"


def assert_matched(returns, names=("A", "B")):
    assert list(returns) == list(names)
    assert list(returns.index) == list(pd.to_datetime(["2021-01-05", "2021-01-06"]))
    np.testing.assert_allclose(returns, [[0.1, np.nan], [1, -0.05]])


@pytest.mark.parametrize(
    "header",
    [
        "Date,A,,Date,B",
        "A,,,B, / Date,PX_LAST,,Date,PX_LAST",
        ",A,,,B / Tag,Kurs,,Tag,Kurs",
        "A,,,B,",
    ],
)
@pytest.mark.parametrize("padding", ["", ",,,"])
def test_each_asset_can_have_its_own_dates(write, header, padding):
    rows = "2021-01-04,10,,2021-01-05,20 / 2021-01-05,11,,2021-01-06,19 / 2021-01-06,22"
    assert_matched(read_returns(write(f"{header} / {rows}{padding}")))


def test_the_first_asset_can_be_the_shorter(write):
    text = "Date,B,Date,A / 44201,20,44200,10 / 44202,19,44201,11 / ,,44202,22"
    assert_matched(read_returns(write(text))[["A", "B"]])


def test_a_second_date_in_a_long_table_starts_no_block(write):
    text = (
        "date,ticker,close,filed,size / 2021-01-04,A,10,2021-02-01,5 / 2021-01-05,A,11,2021-02-02,6"
    )
    assert read_returns(write(text)).to_dict("list") == {"A": [pytest.approx(0.1)]}


@pytest.mark.parametrize("heading", ["Adj Close", "Kurs"])
def test_files_name_their_assets(write, tmp_path, heading):
    first = write(f"Date,{heading} / {ALFA}", "A.csv")
    second = write(f"Date,{heading} / {BRAVO}", "BRK.B.csv.gz")
    second.write_bytes(gzip.compress(second.read_bytes()))
    write("junk", ".DS_Store")
    assert_matched(read_returns(tmp_path), ["A", "BRK.B"])
    returns = read_returns([first, str(second)])
    assert_matched(returns, ["A", "BRK.B"])
    assert returns.attrs["file"] == str(first)


def test_a_name_within_a_file_comes_first(write):
    long = "Date,Close,Ticker / 2021-01-05,20,B / 2021-01-06,19,B"
    assert_matched(read_returns([write(f"Date,A / {ALFA}", "1.csv"), write(long, "2.csv")]))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("Date,Close / 2021-01-05,twenty / 2021-01-06,19", r"B\.csv: the value"),
        ("Date,Return / 2021-01-05,0.01", "returns for B but prices for A"),
        ("Date,B / 2021-01-05,1%", "only the values of B are percents"),
        ("Close / 20 / 19", "B has no dates"),
        ("Date,Close / 2022-01-05,20", "may be parts of one asset"),
    ],
)
def test_files_that_do_not_fit_are_named(write, tmp_path, second, message):
    write(f"Date,Close / {ALFA}", "A.csv")
    write(second, "B.csv")
    with pytest.raises(DataError, match=message):
        read_returns(tmp_path)


def test_mixed_closes_and_other_files_are_reported(write, tmp_path):
    write(f"Date,Adj Close / {ALFA}", "A.csv")
    write(f"Date,Close / {BRAVO}", "B.csv")
    write("old", "C.xls")
    with pytest.warns(DataWarning) as caught:
        assert_matched(returns := read_returns(tmp_path))
    assert "Left out C.xls" in str(caught[0].message)
    assert "close of B may not be adjusted" in str(returns.attrs["notes"])
    assert tmp_path.name not in str(returns.attrs["notes"])


@pytest.mark.parametrize("paths", [[], [1, 2], None])
def test_a_list_must_hold_paths(paths):
    with pytest.raises(InputError, match="path"):
        read_returns(paths)


@pytest.mark.parametrize(
    ("text", "stated"),
    [
        ("Date,A,B / Currency,USD,GBp / 2021-01-04,10.5,20.5", {"A": "USD", "B": "GBp"}),
        ("Name,A,B / CURRENCY,U$,ZAc / 2021-01-04,10.5,20.5", {"A": "U$", "B": "ZAc"}),
        ("Date,A,B / ,EUR,EUR / 2021-01-04,10.5,20.5", {"A": "EUR", "B": "EUR"}),
        ("Date,A (USD),B / 2021-01-04,10.5,20.5", {"A (USD)": "USD"}),
        ("date,ticker,close,ccy / 2021-01-04,A,1.5,USD / 2021-01-04,B,2,", {"A": "USD"}),
        ("Date,EUR,JPY / 2021-01-04,10.5,20.5", {}),
    ],
)
def test_stated_currencies_are_kept(write, text, stated):
    text += " / " + text.split(" / ")[-1].replace("01-04", "01-05")
    assert read_source([write(text)], Request([names.CLOSE]), Notes()).currencies == stated
