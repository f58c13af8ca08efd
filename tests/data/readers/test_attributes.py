import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import read_groups, read_holdings, read_scores
from cvxmsbp.errors import DataError, DataWarning

RATINGS = (
    "Name,Symbol,GICS Sector,totalEsg,beta / "
    '"Alfa, Inc.",NA,Energy,13.5,1.1 / Ping An,000001,Banks,,0.9'
)


@pytest.mark.parametrize(
    "text",
    [
        "ticker,weight / NA,0.25 / 000001,0.75",
        "NA,0.25 / 000001,0.75",
        ",0 / NA,0.25 / 000001,0.75",
        "Wertpapier;Anteil / NA;25 % / 000001;75,0 % / Summe;100 %",
        "Weight (%),Ticker / 25,NA / 75,000001",
        "Portfolio,Growth / As of,2024-02-28 / Ticker,Share / NA,.25 / 000001,.75 / Source: bank",
        "Name,Growth fund / Ticker,Share / NA,.25 / 000001,.75",
        ",Firm,Share / 0,NA,0.25 / 1,000001,0.75",
        "Date,Ticker,Shares,Weight / 2024-02-28,NA,10,0.25 / 2024-02-28,000001,20,0.75",
    ],
)
def test_holdings_layouts_agree(write, text):
    assert read_holdings(write(text)).to_dict() == {"NA": 0.25, "000001": 0.75}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ticker,weight / A,0.5 / A,0.5", r"'A' appears twice \(row 3\)"),
        ("ticker,weight / A,0.5 / B,", "holding of B is missing"),
        ("ticker,weight / A,0.5 / ,0.5", "row 3 names no asset"),
        ("ticker,weight / A,0.5 / B,half", r"B \(row 3\) is 'half'"),
        ("ticker,shares,value / A,5,50.5", "column= to choose among shares, value"),
        ('ticker,shares / A,"1,200"', "decimal="),
        ("A,B / 0.5,0.5", "no column names the assets"),
    ],
)
def test_faults_in_holdings_are_named(write, text, message):
    with pytest.raises(DataError, match=message):
        read_holdings(write(text))


def test_a_last_ticker_is_not_taken_for_a_total(write):
    assert list(read_holdings(write("ticker,weight / A,0.4 / SUM,0.6")).index) == ["A", "SUM"]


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


def test_missing_and_misspelt_groups_are_reported(write):
    with pytest.warns(DataWarning, match="Left out B"):
        assert read_groups(write("ticker,group / A,Banks / B,")).to_dict() == {"A": "Banks"}
    with pytest.warns(DataWarning, match="Banks and banks"):
        read_groups(write("ticker,group / A,Banks / B,banks"))
