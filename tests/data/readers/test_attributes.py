import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import read_groups, read_scores, read_views
from cvxmsbp.errors import DataError

RATINGS = (
    "Name,Symbol,GICS Sector,totalEsg,beta / "
    '"Alfa, Inc.",NA,Energy,13.5,1.1 / Ping An,000001,Banks,,0.9'
)


def test_a_column_of_scores_is_chosen_by_name(write):
    with pytest.raises(DataError, match="column= to choose among totalEsg, beta"):
        read_scores(write(RATINGS))
    with pytest.raises(DataError, match="not one of totalEsg, beta"):
        read_scores(write(RATINGS), column="esg")
    scores = read_scores(write(RATINGS), column="Total ESG")
    assert list(scores.index) == ["NA", "000001"]
    np.testing.assert_equal(scores.to_numpy(), [13.5, np.nan])


@pytest.mark.parametrize(
    "text",
    [
        "Date,NA,B / 2021-12-31,6, / 2020-12-31,5,0",
        "ticker,date,esg / NA,2020-12-31,5 / B,2020-12-31,0 / NA,2021-12-31,6",
        "Year,Ticker,Rating / 2020,NA,5 / 2020,B,0 / 2021,NA,6 / 2021,B,-99.99",
    ],
)
def test_dated_scores_are_not_filled(write, text):
    scores = read_scores(write(text))
    assert list(scores.columns) == ["NA", "B"]
    assert list(scores.index) == [pd.Timestamp("2020-12-31"), pd.Timestamp("2021-12-31")]
    np.testing.assert_equal(scores.to_numpy(), [[5, 0], [6, np.nan]])


def test_asset_codes_are_not_taken_for_months(write):
    scores = read_scores(write("code,score / 200011,5 / 200012,6"))
    assert scores.to_dict() == {"200011": 5, "200012": 6}


def test_groups_are_text_as_written(write):
    groups = read_groups(write(RATINGS), column="GICS Sector")
    assert groups.to_dict() == {"NA": "Energy", "000001": "Banks"}
    assert read_groups(write("ticker,region / A,NA / B,010")).tolist() == ["NA", "010"]
    with pytest.raises(DataError, match="column= to choose among Name, GICS Sector"):
        read_groups(write(RATINGS))


def test_groups_without_a_header_keep_their_first_row(write):
    assert list(read_groups(write("A,Banks / B,Energy / C,Banks")).index) == ["A", "B", "C"]
    with pytest.raises(DataError, match="could be a header or data"):
        read_groups(write("A,Banks / B,Energy"))


def test_groups_that_differ_in_case_are_one_and_missing_ones_are_left_out(write):
    groups = read_groups(write("ticker,group / A,Banks / B, / C,BANKS / D,banks"))
    assert groups.to_dict() == dict.fromkeys("ACD", "Banks")


def test_no_note_quotes_a_row_that_was_left_out(write):
    views = read_views(write("Symbol,Name,View / A,Alfa,8% / ,Jane Doe's loan,3%"))
    assert "row 3" in str(views.attrs["notes"])
    assert "Jane" not in str(views.attrs["notes"])


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Expected return / A,8% / B,-0.5% / C,",
        "Symbol,Expected return / A,0.08 / B,-0.005",
        "Symbol,Price,Expected return (%) / A,12.5,8 / B,30,-0.5",
        "Ticker;Rendite / A;8 % / B;-0,5 %",
        "A,8% / B,-0.5%",
        "Symbol,View / A,8 / B,-0.5",
    ],
)
def test_views_as_users_type_them(write, text):
    assert read_views(write(text)).to_dict() == pytest.approx({"A": 0.08, "B": -0.005})


@pytest.mark.parametrize("heading", ["View (%)", "Forecast %", "% a year", "view_pct"])
def test_a_heading_with_a_percent_sign_means_percent(write, heading):
    views = read_views(write(f"Symbol,{heading} / A,0.8 / B,0.4"))
    assert views.tolist() == pytest.approx([0.008, 0.004])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("A,0.08 / B,0.05 / C,7", "C looks like a percent"),
        ("A,8% / B,0.05", "Use one unit"),
        ("A,8% / B,-100%", r"B \(-100%\)"),
        ("A,8% / B,600%", r"B \(600%\)"),
        ("A,0.08 / B,6", "B looks like a percent"),
        ("A,8% /  / Bonds / Symbol,Yield / B,3%", "second table"),
        ("A,8% / A,5%", "twice"),
    ],
)
def test_doubtful_views_are_refused(write, rows, cause):
    with pytest.raises(DataError, match=cause):
        read_views(write(f"Symbol,View / {rows}"))
