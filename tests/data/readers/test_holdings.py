"""Holdings are money, weights or shares, and a total is no position."""

import numpy as np
import pandas as pd
import pytest

from cvxmsbp._notes import Notes
from cvxmsbp.data import read_holdings, read_weights
from cvxmsbp.data.account.statement import Statement
from cvxmsbp.errors import DataError, InputError

PRICES = pd.Series({"A": 500.0, "B": 20.0, "C": 1.0})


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
        ("account,ticker,weight / x,A,0.5 / x,B,0.5 / y,A,1", "each were of its own account"),
        ("date,ticker,value / 2024-01-31,A,5.5 / 2024-02-29,A,6.5", "several dates"),
        ("ticker,side,value / A,flat,5.5", "side in row 2 is 'flat'"),
        ("ticker,side,value / A,long,-5.5", "long, yet negative"),
        ("ticker,weight / A,0.5 / B,", "holding of B is missing"),
        ("ticker,weight / A,0.5 / ,0.5", "No asset is named in row 3"),
        ("ticker,weight / A,0.5 / B,half", r"B \(row 3\) is 'half'"),
        ("ticker,shares / A,5", "prices=, or column= for a column of values"),
        ('ticker,shares / A,"1,200"', "decimal="),
        ("A,B / 0.5,0.5", "no column names the assets"),
    ],
)
def test_faults_in_holdings_are_named(write, text, message):
    with pytest.raises(DataError, match=message):
        read_holdings(write(text))


def test_a_last_ticker_is_not_taken_for_a_total(write):
    assert list(read_holdings(write("ticker,weight / A,0.4 / SUM,0.6")).index) == ["A", "SUM"]


@pytest.mark.parametrize(
    "rows",
    [
        "A,Alfa,300 / B,Bravo,100 / C,Cash,600 / Account Total,--,1000",
        "A,Alfa,300 / B,Bravo,100 / C,Cash,600 / ,,1000",
        "A,Alfa,300 / B,Bravo,100 / C,Cash,600 / 合计,,1000",
        "A,Alfa,300 / B,Bravo,100 / C,Cash,600 / Account Total,--,--",
        "Portfolio total,,1000 / A,Alfa,300 / B,Bravo,100 / C,Cash,600",
        "A,Alfa,300 / B,Bravo,100 / Total stocks,,400 / C,Cash,600 / Total cash,,600 / Total,,1000",
        "Stocks total,,400 / A,Alfa,300 / B,Bravo,100 / Cash total,,600 / C,Cash,600",
    ],
)
def test_totals_and_subtotals_are_left_out(write, rows):
    holdings = read_holdings(write(f"Symbol,Description,Value / {rows}"))
    assert holdings.to_dict() == {"A": 300, "B": 100, "C": 600}


def test_a_total_in_an_unknown_language_is_known_by_its_sum(write):
    holdings = read_holdings(write("ticker,value / A,512.34 / B,1487.66 / Yhteensä,2000"))
    assert list(holdings.index) == ["A", "B"]
    assert read_holdings(write("ticker,weight / A,60 / B,40 / Depot,100")).tolist() == [0.6, 0.4]
    assert read_holdings(write("ticker,value / A,300 / B,200 / Cash,500")).sum() == 1000


@pytest.mark.parametrize(
    "rows",
    [
        "A,0.25 / B,0.25 / Total Bond,0.5",
        "A,100 / B,100 / C,200",
        "A,500 / Total SE,500 / B,700",
        "A,300 / B,300 / Vanguard Total Stock Market,600 / C,50",
    ],
)
def test_positions_that_resemble_totals_stay(write, rows):
    assert len(read_holdings(write(f"name,value / {rows}"))) == rows.count(",")


@pytest.mark.parametrize(
    "heading", ["Quantity", "Qty (Quantity)", "SharesHeld", "Stück", "持股数量"]
)
def test_shares_need_prices(write, heading):
    path = write(f"Symbol,{heading} / A,3 / B,-230 / Z,0")
    with pytest.raises(DataError, match=r"counts shares.*prices="):
        read_holdings(path)
    holdings = read_holdings(path, prices=PRICES)
    assert holdings.to_dict() == {"A": 1500, "B": -4600, "Z": 0}
    assert holdings.attrs["shares"] == {"A": 3, "B": -230, "Z": 0}
    with pytest.raises(DataError, match="shares of B have no positive price"):
        read_holdings(path, prices={"A": 500, "B": float("nan")})


def test_a_count_is_known_by_its_product_with_the_price(write):
    path = write("Symbol,Kpl,Kurssi,Arvo / A,3,499.5,1498.5 / B,230,20.1,4623")
    assert read_holdings(path, column="Arvo").attrs["unit"] == "amounts"
    assert read_holdings(path, column="Kpl", prices=PRICES).tolist() == [1500, 4600]


def test_numbers_under_an_unknown_heading_need_a_unit(write):
    path = write("ticker,position / A,3 / B,230")
    with pytest.raises(DataError, match='unit="shares"'):
        read_holdings(path, prices=PRICES)
    assert read_holdings(path, unit="amounts").tolist() == [3, 230]
    assert read_holdings(path, unit="shares", prices=PRICES).tolist() == [1500, 4600]


def test_the_unit_chooses_the_column(write):
    path = write("ticker,shares,market value,% of account / A,3,1497,25 / B,230,4491,75")
    assert read_holdings(path).tolist() == [1497, 4491]
    assert read_holdings(path, unit="weights").tolist() == [0.25, 0.75]
    assert read_holdings(path, unit="shares", prices=PRICES).tolist() == [1500, 4600]
    with pytest.raises(InputError, match="unit"):
        read_holdings(path, unit="lots")
    with pytest.raises(InputError, match="prices must be"):
        read_holdings(path, prices=[500, 20])


def test_a_blank_heading_does_not_hide_the_header(write):
    text = "Product,Aantal,Lokaal,,Waarde / KAS,,EUR,100.5,100.5 / A,10,USD,500.5,450.5"
    assert read_holdings(write(text), column="Waarde").to_dict() == {"KAS": 100.5, "A": 450.5}


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Quantity,Price,Market Value / A,3,515,1545 / B,-230,20.6,-4738",
        "Symbol,Weight,Qty / A,0.3,3 / B,-0.7,-230",
        "Symbol,Side,Quantity / A,Long,3 / B,Short,230",
        "Symbol,L/S,Quantity,Market Value / A,L,3,1545 / B,S,230,-4738",
        "Symbol,Type,Shares / A,Margin,3 / B,Short,230",
        "Symbol,Side,Quantity / A,Buy,5 / B,Short,-230 / A,Sell,2",
        "Symbol,Term,Acquired,Quantity / A,Long,2020-01-02,1 / A,Short,2024-01-02,2 / B,,,-230",
        "Account,Symbol,Qty,Weight / IRA,A,1,100% / Taxable,A,2,40% / Taxable,B,-230,60%",
        "IRA / Symbol,Qty / A,1 /  / Taxable account / Symbol,Qty / A,2 / B,-230",
    ],
)
def test_counts_are_the_truth_with_their_sides_over_all_accounts(write, text):
    holdings = read_holdings(write(text), prices=PRICES)
    assert holdings.to_dict() == {"A": 1500, "B": -4600}
    assert holdings.attrs["shares"] == {"A": 3, "B": -230}
    told = [note for note in holdings.attrs["notes"] if note.startswith("The holdings were")]
    assert told == ["The holdings were read as shares."]


def test_a_value_stands_in_for_a_missing_count_or_price_or_if_asked_for(write):
    path = write("Symbol,Quantity,Market Value / A,3,1545 / B,,200 / Z,7,70")
    assert read_holdings(path, prices=PRICES).tolist() == [1500, 200, 70]
    assert read_holdings(path, prices=PRICES, unit="amounts").tolist() == [1545, 200, 70]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Symbol,Quantity,Market Value / A,3,15", r"A \(5, against 500\).*split"),
        ("Symbol,Quantity,Price / A,3,50000", "pence"),
        ("Symbol,Quantity,Kurswert / A,3,3000", "split"),
        ("Symbol,Quantity,Market Value / A,3,1545 / B,2 lots,9", "'2 lots'"),
        ("Symbol,Quantity,Shares / A,3,4", "Quantity, Shares disagree"),
        ("Symbol,Market Value,Current Value / A,300,400", "disagree"),
        ("Symbol,Quantity / A,3 / A,3", "A has identical rows"),
        ("Symbol,Quantity / A,3 / B,9 / A,1 / A,2", "sum of its others"),
        ("Symbol,Value / A,300 / B,200 / Total,900", "not the sum"),
        ("Symbol,Value / A,300 / B,200 / Everything,500", "sum of the other rows"),
        ("Symbol,View,Quantity / A,Short,3", "may be short"),
        ("Symbol,Name,Quantity / A,Alfa,3 / ,Growth fund,77", "named in row 3"),
        ("Symbol,Qty / A,3 /  / Bond,Nominal / B,9", "starts at row 4"),
        ("Symbol,Currency,Value / A,USD,300 / B,JPY,200", "JPY, USD"),
        ("Symbol,Value / A,$300 / B,€200", "currencies"),
        ("Symbol,Value / A,300 / USD,200 / EUR,70", "currencies"),
        ("As of,Symbol,Qty / 2024-01-31,A,3 / 2024-03-28,B,9", "several dates"),
        ("Symbol,Quantity,Cost Basis / A,300,410 / B,900,15", "cost per share"),
    ],
)
def test_a_doubt_about_the_statement_stops_the_reading(write, text, cause):
    with pytest.raises(DataError, match=cause):
        read_holdings(write(text), prices=PRICES)


def test_every_problem_is_listed_at_once(write):
    text = "Symbol,Currency,Qty,Value / A,USD,3,15 / B,EUR,9,180 / B,EUR,9,180"
    with pytest.raises(DataError, match=r"(?s)3 problems.*identical.*currencies.*split"):
        read_holdings(write(text), prices=PRICES)


@pytest.mark.parametrize(
    ("text", "wealth"),
    [
        ("Symbol,Qty,Value / A,3,1500 / SPAXX**,,70.5 / Cash,20,20", 1590.5),
        ("Symbol,Qty / A,3 / USD,50", 1550),
        ("Symbol,Name,Value / A,Alfa,1500 / ,Cash,500", 2000),
        ("Symbol,Value / A,1500 / Cash & Cash Investments,100 / Account Total,1600", 1600),
        ("Cash balance,250.50 /  / Symbol,Qty,Value / A,3,1500", 1750.5),
        ("Symbol,Qty,Value / Equities,, / A,3,1500 / Cash Reserves Fund,40,40", 1540),
        ("Symbol,Qty / A,3 /  / Trade date,Symbol,Qty / 2024-01-02,A,9", 1500),
        ("Stocks / Symbol,Qty / A,2 /  / Funds / Symbol,Qty / A,1", 1500),
        ("Symbol,Acquired,Qty / A,,3 / A,2020-01-02,1 / A,2021-01-04,2", 1500),
    ],
)
def test_cash_counts_once_and_is_no_position(write, text, wealth):
    notes = Notes()
    held = Statement.of(read_holdings(write(text), prices=PRICES), PRICES.index, notes)
    assert (held.amounts.to_dict(), held.wealth, notes.stops) == ({"A": 1500}, wealth, [])


def test_a_row_of_cash_is_never_a_ticker(write):
    prices, notes = pd.Series({"A": 500.0, "USD": 41.0}), Notes()

    def read(rows):
        return Statement.of(read_holdings(write(rows), prices=prices), prices.index, notes)

    assert read("Symbol,Qty,Value / A,3,1500 / USD,2,82").amounts["USD"] == 82
    assert read("Symbol,Qty,Value / A,3,1500 / USD,82,82").cash == 82
    assert not notes.stops
    read("Symbol,Value / A,1500 / USD,82")
    assert "USD could be money" in notes.stops[0]


@pytest.mark.parametrize(
    ("text", "choice"),
    [
        ("Account,Symbol,Qty / IRA,A,3 / Joint,A,1 / Joint,B,9", {"account": "ira"}),
        ("Client,Acct,Symbol,Qty / x,1,A,3 / x,2,B,5 / y,1,B,9", {"account": ["x", "1"]}),
        ("Account,Symbol,Qty / IRA,A,1 / ,A,2 / Joint,B,9", {"account": "IRA"}),
        ("Joint / Symbol,Qty / B,1 /  / IRA / Symbol,Qty / A,3", {"account": "IRA"}),
        ("Account,Symbol,Qty / IRA,A,1 / Joint,A,2", {"account": "all"}),
    ],
)
def test_orders_are_for_the_one_account_that_is_chosen(write, text, choice):
    notes = Notes()
    chosen = Statement.of(read_holdings(write(text), prices=PRICES, **choice), PRICES.index, notes)
    assert (chosen.shares.to_dict(), notes.stops) == ({"A": 3}, [])
    Statement.of(read_holdings(write(text), prices=PRICES), PRICES.index, notes)
    assert "several clients or accounts" in notes.stops[0]


def test_one_of_several_statements_is_chosen_by_its_date(write):
    path = write("Date,Symbol,Qty / 31/01/2024,A,5 / 29/02/2024,A,3")
    assert read_holdings(path, prices=PRICES, date="2024-02-29").tolist() == [1500]
    assert read_holdings(path, prices=PRICES, date="all").tolist() == [4000]


@pytest.mark.parametrize(
    ("split", "dated"), [(1, False), (2, False), (0.1, False), (1, True), (1.25, True), (0.1, True)]
)
def test_a_split_is_told_from_a_real_move_by_the_history(write, split, dated):
    days = pd.bdate_range("2024-01-01", periods=120)
    closes = pd.DataFrame({"A": np.geomspace(50, 150, 120), "B": np.geomspace(90, 40, 120)}, days)
    then = closes.iloc[30] * [split, 1]
    more = {a: f",{then[a]},{days[30].date()}" * dated for a in then.index}
    rows = " / ".join(f"{a},10,{10 * then[a]}{more[a]}" for a in then.index)
    path = write(f"asset,shares,amount{',price,date' * dated} / {rows} / (cash),,5{',,' * dated}")
    if split == 1:
        assert read_holdings(path, prices=closes).tolist() == pytest.approx([1500, 400])
    else:
        with pytest.raises(DataError, match="split"):
            read_holdings(path, prices=closes)


def test_an_unadjusted_split_after_the_statement_stops_it(write):
    closes = pd.DataFrame({"A": [100.0] * 9 + [25.0] * 9}, pd.bdate_range("2024-01-01", periods=18))
    with pytest.raises(DataError, match="split"):
        read_holdings(write("Symbol,Qty,Value / A,10,1000"), prices=closes)
    assert read_holdings(write("Symbol,Qty,Value / A,40,1000"), prices=closes)["A"] == 1000


def test_a_bond_quoted_in_percent_keeps_its_value_if_it_is_held_fixed(write):
    path = write("Symbol,Quantity,Market Value / GOV,20000,19000")
    assert read_holdings(path, prices={"GOV": 95}, hold=["GOV"])["GOV"] == 19_000


def test_an_edited_series_keeps_only_the_lots_that_still_add_up(write):
    held = read_holdings(write("Symbol,Qty,Cost per share / A,3,400 / B,9,10"), prices=PRICES)
    held["B"] = 77.0
    lots = Statement.of(held, PRICES.index, Notes()).lots
    assert lots["amount"].tolist() == [1500, 77]
    assert lots["cost_basis"].dropna().to_dict() == {"A": 1200}


def test_a_saved_plan_is_read_with_its_cash(write):
    path = write("asset,shares,amount / '=A,0.25,80 / TOTAL,0.75,70.125 / (cash),,30.125")
    held = read_holdings(path, prices={"=A": 400, "TOTAL": 100})
    assert (held.to_dict(), held.attrs["cash"]) == ({"=A": 100, "TOTAL": 75}, 30.125)
    assert read_holdings(path).tolist() == [80, 70.125]
    assert read_holdings(write("asset,shares,amount / A,,10 / (cash),,0")).tolist() == [10]
    held = read_holdings(write("asset,shares,amount / (cash),,1"), prices=PRICES)
    assert (len(held), held.attrs["cash"]) == (0, 1)


@pytest.mark.parametrize(
    "rows", ["Weight / A,0.6 / B,0.4", "Weight / A,60 / B,40", "Qty,Market Value / A,1,30 / B,9,20"]
)
def test_a_benchmark_s_weights_add_up_to_one(write, rows):
    assert read_weights(write(f"Symbol,{rows}")).to_dict() == {"A": 0.6, "B": 0.4}


def test_a_part_of_a_benchmark_and_shares_are_refused(write):
    with pytest.raises(DataError, match=r"add up to 50\.0%"):
        read_weights(write("Symbol,Weight / A,30% / B,20%"))
    with pytest.raises(DataError, match="counts shares"):
        read_weights(write("Symbol,Quantity / A,30 / B,20"))


def test_an_index_fund_s_cash_is_no_part_of_the_benchmark(write):
    weights = read_weights(write("Symbol,Weight / A,59.4 / B,39.6 / USD,1"))
    assert weights.to_dict() == pytest.approx({"A": 0.6, "B": 0.4})


def test_other_columns_show_that_a_count_s_comma_is_for_thousands(write):
    assert read_holdings(write('Symbol,Qty,Price / C,"1,200",1.05'), prices=PRICES)["C"] == 1200


DAYS = pd.bdate_range(end="2024-06-28", periods=90)
CLOSES = pd.DataFrame(PRICES.to_dict(), DAYS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ticker,shares,type / A,2,Margin / B,5,Short Margin", "may be short"),
        ("ticker,shares,Short? / A,2,No / B,5,Yes", "may be short"),
        ("action,ticker,shares / Buy,A,4 / Sell,A,1", "sold or owed"),
        ("ticker,value,Dr/Cr / A,1000.5, / Cash,200,DR", "sold or owed"),
        ("Margin balance,-450, / ticker,shares,x / A,2,a / B,5,b", "debt above the header"),
        ("Cash balance: 250 / , / ticker,shares / A,2 / B,5", "cash or a debt above"),
        ("ticker,value / A,1000.5 / Cash,200 / Cash balance,200", "same amount"),
        ("ticker,shares,avg cost (p) / A,2,40000 / B,5,1500", "in pence"),
        ("ticker,value,cost (EUR) / A,$1000,800", "another currency"),
        ("ticker,value,as of / A,1000.5,2024-03-28", "prices have moved since"),
        ("ticker,shares,price,value / A,4,500,2000 / A,2,5,1000", "as options are"),
    ],
)
def test_a_statement_that_would_give_wrong_orders_is_refused(write, text, message):
    with pytest.raises(DataError, match=message):
        read_holdings(write(text), prices=CLOSES)


@pytest.mark.parametrize(
    ("text", "wealth"),
    [
        ("ticker,shares,position type / A,2,Long / B,5,Sold short", 900),
        ("ticker,shares,class,rating / A,2,Short Term Bond,Sell / B,5,Short bond,Buy", 1100),
        ("Margin balance,0 / , / ticker,shares / A,2 / B,5", 1100),
        ("ticker,value / A,1000.5 / Settled cash,50 / Unsettled cash,10 / Total cash,60", 1060.5),
        ("ticker,value,as of / A,1000.5,2024-06-26", 1000.5),
        ("ticker,shares,gain,lot / A,2,0,1 / A,3,17,2 / B,5,0,1", 2600),
    ],
)
def test_a_statement_that_only_resembles_those_is_read(write, text, wealth):
    notes = Notes()
    held = Statement.of(read_holdings(write(text), prices=CLOSES), PRICES.index, notes)
    assert (held.wealth, notes.stops) == (wealth, [])


def test_accounts_are_known_by_their_rows_under_any_heading(write):
    path = write("A/C,ticker,shares / 1234,A,2 / 1234,B,5 / 5678,A,3")
    notes = Notes()
    Statement.of(read_holdings(path, prices=CLOSES), PRICES.index, notes)
    assert "several clients or accounts: 1234, 5678" in notes.stops[0]
    assert read_holdings(path, prices=CLOSES, account="5678").to_dict() == {"A": 1500}


@pytest.mark.parametrize(
    "rows", ["1,A,2 / 1,B,5 / 2,A,3 / ,Cash,70", ",Cash,70 / 1,A,2 / 1,B,5 / 2,A,3"]
)
def test_cash_of_no_account_is_given_to_none(write, rows):
    path = write(f"account,ticker,shares / {rows}")
    with pytest.raises(DataError, match="name no account"):
        read_holdings(path, prices=CLOSES, account="2")


@pytest.mark.parametrize(
    "rows", ["1,A,2 / ,B,5 / 2,A,3 / ,Cash,70", "1,A,2 / 1,B,5 / ,Cash,9 / 2,A,3 / ,Cash,70"]
)
def test_an_account_stands_for_the_rows_below_it(write, rows):
    held = read_holdings(write(f"account,ticker,shares / {rows}"), prices=CLOSES, account="2")
    assert Statement.of(held, PRICES.index, Notes()).wealth == 1570


def test_a_statement_without_any_name_is_refused(write):
    with pytest.raises(DataError, match="No asset is named"):
        read_holdings(write("ticker,shares,value / ,10,1250.5 / ,20,4690.25"), column="value")
