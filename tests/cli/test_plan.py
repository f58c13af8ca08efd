from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cvxmsbp import Prelec, TverskyKahneman
from cvxmsbp.cli import inputs, main
from cvxmsbp.cli.arguments import parse
from cvxmsbp.data import forecast
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import load_strategy, plan, plan_forward, trading_strategy
from cvxmsbp.study import backtest, compare, save

ASSETS = ["A", "B", "<i>$C$", "=D"]
RETURNS = pd.DataFrame(
    np.random.default_rng(3).normal(2e-3, 0.01, (129, 4)),
    pd.bdate_range(end=pd.Timestamp.today().normalize(), periods=129, name="date"),
    ASSETS,
)
PRICES = (20 * (1 + RETURNS).cumprod()).round(4)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PRICES.to_csv("prices.csv")

    def run(words, **files):
        for name, text in files.items():
            (tmp_path / name.replace("_", ".")).write_text(text)
        status = main(["plan", "--horizon", "1", *words.split()])
        return status, "".join(capsys.readouterr())

    return run


def test_orders_from_shares_and_the_folder_makes_them_again(run, tmp_path):
    held = "prices.csv --holdings held.csv --cash 5000"
    limits = "--cap 0.4 --cost-bps 10 --groups g.csv --group-limit 0.6"
    groups = "asset,sector\nA,x\nB,x\n<i>$C$,y\n=D,y\n"
    status, said = run(f"{held} {limits} --out a", held_csv="asset,shares\nA,300\n", g_csv=groups)
    assert status == 0
    assert f"The last price is of {PRICES.index[-1].date()}" in said
    orders = pd.read_csv("a/orders.csv")
    assert orders.loc[0, ["asset", "price", "shares_held"]].tolist() == [
        "A",
        PRICES.A.iloc[-1],
        300,
    ]
    assert orders["shares_to_trade"].dtype == int
    assert "=D" not in orders["asset"].tolist()
    spent = orders["price"] * orders["shares_to_trade"]
    # The cap and the group limit leave room for exactly 100%, so each position rounds down.
    assert 4920 < spent.sum() + 0.001 * spent.abs().sum() <= 5000
    page = (tmp_path / "a/report.html").read_text(encoding="utf-8")
    assert "<i>" not in page
    assert all(words in page for words in ("Certainty equivalent", "Exposures"))

    assert run(f"{held} --strategy a/strategy.toml --out b")[0] == 0
    assert pd.read_csv("b/orders.csv").equals(orders)
    assert run(f"{held} --strategy a/strategy.toml --out a")[0] == 0
    assert pd.read_csv(*tmp_path.glob("a/earlier-*/orders.csv")).equals(orders)


def test_flags_override_a_file(run):
    text = """version = 1
        [constraints]
        cap = 0.5
        max_holdings = 1
        [preferences.value]
        loss_aversion = 3"""
    flags = "--max-holdings none --gain-exponent 0.9 --no-compound"
    assert run(f"prices.csv --strategy s.toml {flags} --out a", s_toml=text)[0] == 0
    used = load_strategy("a/strategy.toml")
    assert (used.constraints.cap, used.constraints.max_holdings, used.compound) == (
        0.5,
        None,
        False,
    )
    assert (used.preferences.value.loss_aversion, used.preferences.value.gain_exponent) == (3, 0.9)


@pytest.mark.parametrize(
    ("held", "words", "wealth"),
    [
        ("asset,value\nA,600\nB,400", "--cash 500", "1,500.00"),
        ("asset,value\nA,600\nB,400", "--cash -200", "800.00"),
        ("asset,value\nA,600\nB,400", "--wealth 1200 --cash 200", "1,200.00"),
        ("asset,weight\nA,0.6\nB,0.4", "--wealth 2000 --cash 500", "2,500.00"),
        ("asset,weight\nA,0.5\nB,0.25", "--wealth 2000 --cash 500", "2,000.00"),
        ("asset,shares\nA,100", "--quotes q.csv", "2,450.00"),
        ("asset,value\nA,600\nCash,50", "--cash 100", "750.00"),
        ("asset,shares\nA,100\nUSD,50", "--quotes q.csv", "2,500.00"),
        ("account,asset,value\nx,A,600\ny,B,400", "--account y", "400.00"),
        ("asset,value\nA,600\nZ,400", "--hold Z", "1,000.00"),
    ],
)
def test_the_wealth_is_what_is_held_plus_the_cash(run, held, words, wealth):
    files = {"h_csv": held, "q_csv": "asset,price\nA,24.5"}
    assert f"wealth of {wealth}" in run(f"prices.csv --holdings h.csv {words}", **files)[1]


@pytest.mark.parametrize(
    ("held", "words", "message"),
    [
        ("asset,weight\nA,0.6\nB,0.4", "", "--wealth"),
        ("asset,value\nA,600", "--wealth 1000 --cash 1", "do not add up"),
        ("asset,value\nA,600", "--cash -700", "nothing to invest"),
        ("asset,value\nZ,600", "", "name Z"),
        ("asset,shares\nA,600\nCash & Cash Investments,--", "", "is missing"),
        ("asset,value\nA,600", "--holdings h.csv", "--holdings is given twice"),
        ("asset,currency,value\nA,USD,600", "--currency EUR", "EUR, USD"),
        ("client,asset,position\nx,A,6\ny,Z,4", "", "--holdings-unit shares"),
        ("client,asset,value\nx,A,6\nx,A,6\ny,Z,4", "--cap 20", "There are 4 problems"),
        ("asset,value\nA,600", "--strategy none.toml", "none.toml"),
    ],
)
def test_mistakes(run, held, words, message):
    status, said = run(f"prices.csv --holdings h.csv {words}", h_csv=held)
    assert status == 2
    assert message in said


def test_stale_prices_give_amounts_or_stop(run):
    old = {"p_csv": PRICES.iloc[:-20].to_csv(), "h_csv": "asset,shares\nA,300"}
    assert run("p.csv --cash 5000 --out a", **old)[0] == 0
    assert pd.read_csv("a/orders.csv")["shares_to_trade"].isna().all()
    status, said = run("p.csv --holdings h.csv")
    assert (status, f"--end {PRICES.index[-21].date()}" in said) == (2, True)
    assert run(f"p.csv --holdings h.csv --end {PRICES.index[-21].date()}")[0] == 0
    quotes = PRICES.iloc[-1].rename("price").rename_axis("asset").to_csv()
    assert "Shares to trade" in run("p.csv --holdings h.csv --quotes q.csv", q_csv=quotes)[1]


def test_a_last_close_that_jumps_is_not_traded_on(run):
    prices = PRICES.copy()
    prices.iloc[-1, 0] *= 0.7
    said = run("p.csv --cash 5000", p_csv=prices.to_csv(), h_csv="asset,shares\nA,300")[1]
    assert said.index("A is not bought: its close") < said.index("Shares to trade")
    assert "A cannot be valued" in run("p.csv --holdings h.csv")[1]
    assert "A is kept as it is" in run("p.csv --holdings h.csv --hold A --cash 900")[1]
    quotes = f"asset,price\nA,{prices.iloc[-1, 0]}"
    assert run("p.csv --holdings h.csv --quotes q.csv", q_csv=quotes)[0] == 0


def test_a_fall_among_wild_days_is_believed(run):
    prices = PRICES.copy()
    prices.iloc[-8:, 0] *= np.cumprod([0.9, 1.09, 0.88, 1.1, 0.9, 1.08, 0.91, 0.77])
    said = run("p.csv --holdings h.csv", p_csv=prices.to_csv(), h_csv="asset,shares\nA,300")[1]
    assert "Shares to trade" in said


def test_a_proof_is_put_in_words_for_the_client(run, tmp_path):
    claim = "no portfolio within the limits suits your preferences better by more than"
    assert claim not in run("prices.csv --cash 5000")[1]
    said = run("prices.csv --cash 5000 --certify --out a")[1]
    assert f"Proven: on this forecast, {claim}" in said
    assert claim in (tmp_path / "a" / "report.html").read_text(encoding="utf-8")


def test_the_half_life_reaches_the_forecast(run):
    assert (
        run("r.csv --strategy trading --half-life 0.5 --cap 0.9 --out a", r_csv=RETURNS.to_csv())[0]
        == 0
    )
    planned = pd.read_csv("a/metrics.csv").loc[0, "objective"]
    for half_life in (0.5, None):
        estimates = forecast(RETURNS, 1, "quarter", compound=True, half_life=half_life)
        objective = plan(estimates, trading_strategy(cap=0.9)).metrics["objective"]
        assert (planned == pytest.approx(objective)) == (half_life is not None)


def test_the_example_data_an_earlier_date_and_a_file_of_returns(run):
    assert "last price is of 2019-12-31" in run("--end 2019 --window-years 0.5")[1]
    day = PRICES.index[-30].date()
    assert f"last price is of {day}" in run(f"prices.csv --end {day}")[1]
    assert run("r.csv --cash 100 --cost-bps 50 --out a", r_csv=RETURNS.to_csv())[0] == 0
    orders = pd.read_csv("a/orders.csv")
    assert orders["price"].isna().all()
    assert orders["amount"].sum() == pytest.approx(100 / 1.005)


def test_save_takes_only_the_plans_own_orders(tmp_path):
    made = plan_forward(RETURNS, trading_strategy(cap=0.6), cash=1e4, horizon=1)
    orders = made.orders(PRICES.iloc[-1].to_dict())
    assert save(made, tmp_path, orders=orders.sort_values("asset"))[-1].name == "orders.csv"
    with pytest.raises(InputError, match="unchanged"):
        save(made, tmp_path, orders=orders.assign(shares_to_trade=1.0))
    save(plan(RETURNS, model="equal_weight"), tmp_path)
    assert pd.read_csv(tmp_path / "orders.csv")["amount"].tolist() == pytest.approx([0.25] * 4)


def test_a_folder_holds_its_strategies(tmp_path):
    save(compare(RETURNS, trading_strategy(extra=lambda w, _: [])), tmp_path)
    with pytest.raises(InputError, match="also had extra"):
        load_strategy(tmp_path / "strategy.toml")
    bold = trading_strategy(window_years=0.25)
    strategies = {"a/b": trading_strategy(cap=0.5, window_years=0.25), "bold": bold}
    save(backtest(RETURNS, strategies, horizon=1, tau2=0.02), tmp_path)
    used = load_strategy(tmp_path / "strategy-a_b.toml")
    assert (used.constraints.cap, used.tau2) == (0.5, 0.02)


def test_the_next_plan_starts_from_this_ones_shares_and_cash(run):
    line = "prices.csv --strategy prudent --cap 40% --cost-bps 10 --min-trade 500"
    status, said = run(f"{line} --cash 50000 --title Smith --currency EUR --out a")
    assert status == 0
    assert said.index("Smith") < said.index("Chance of a loss") < said.index("Shares to trade")
    assert "past winners" not in said
    wealth = 50_000 - 0.001 * pd.read_csv("a/orders.csv")["amount"].abs().sum()
    again = run(f"{line} --holdings a/holdings.csv")[1]
    assert f"There is nothing to trade. The wealth of {wealth:,.2f}" in again
    assert (
        f"wealth of {wealth + 5000:,.2f}" in run(f"{line} --holdings a/holdings.csv --cash 5000")[1]
    )


def test_views_steer_the_plan_and_past_means_are_named(run):
    said = run("prices.csv --views v.csv --cap 60% --out a", v_csv="asset,view\nA,-30%\nB,90%")[1]
    assert "the prudent preset." in said
    assert "past winners" in run("prices.csv --strategy trading")[1]
    weights = pd.read_csv("a/orders.csv", index_col="asset")["weight"]
    assert "A" not in weights
    assert weights["B"] > 0.4
    assert load_strategy("a/strategy.toml").views == {"A": -0.3, "B": 0.9}


@pytest.mark.parametrize(
    ("limits", "words", "field", "value"),
    [
        ("", "--cap 0.7%", "cap", 0.007),
        ("", "--cap 10% --cap A=0", "cap", {"*": 0.1, "A": 0}),
        ("cap = 0.2", "--cap A=0", "cap", {"*": 0.2, "A": 0}),
        ("cap = {A = 0.2}", "--cap 0.1", "cap", 0.1),
        ('cap = {"*" = 0.2, A = 0}', "--cap 0.1", "cap", {"*": 0.1, "A": 0}),
        ('cap = {"*" = 0.2, A = 0}', "--cap A=none", "cap", 0.2),
        ('cap = {"*" = 0.2, A = 0}', "--cap none", "cap", None),
        ("", "--position-floor -5%", "position_floor", -0.05),
        ("group_limits = {x = [0.1, 0.2]}", "--groups g.csv", "group_limits", {"x": [0.1, 0.2]}),
        (
            "group_limits = 0.6",
            "--groups g.csv --group-limit y=5%:20%",
            "group_limits",
            {"x": 0.6, "y": (0.05, 0.2)},
        ),
        ("groups = {A = 'x'}", "--group-limit 10%:", "group_limits", {"x": (0.1, None)}),
        ("groups = {A = 'x'}\ngroup_limits = 1", "--group-limit none", "groups", None),
        ("max_tracking_error = 0.1", "--benchmark-weights b.csv", "max_tracking_error", 0.1),
    ],
)
def test_flags_merge_with_a_files_limits(run, limits, words, field, value):
    Path("s.toml").write_text(f"version = 1\n[constraints]\n{limits}")
    Path("g.csv").write_text("asset,sector\nA,x\nB,y")
    Path("b.csv").write_text("asset,weight\nA,0.6\nB,0.4")
    strategy = inputs.strategy(parse(["plan", "--strategy", "s.toml", *words.split()]))
    assert getattr(strategy.constraints, field) == value


def test_messages_name_flags_and_keep_the_users_own_words(run, capsys):
    assert "--cap 15 stands for 1500%" in run("prices.csv --cap 15 --reference 5")[1]
    assert "No plan meets --cap 0.1" in run("prices.csv --cap 10%")[1]
    assert "name cap=" in run("prices.csv --position-floor cap==0.1")[1]
    assert main(["plan", "period=2024/two  spaces.csv"]) == 2
    assert "period=2024/two  spaces.csv" in capsys.readouterr().err


def test_help_lists_an_advisers_options_first(capsys):
    with pytest.raises(SystemExit):
        main(["plan", "--help"])
    text = capsys.readouterr().out
    flags = "--strategy", "--holdings", "--cap", "--views", "--encoding", "--tau1", "--solver"
    places = [text.index(f"\n  {flag} ") for flag in flags]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("words", "weighting"),
    [
        ("monotone --gain-weighting 0.7", TverskyKahneman(gain=0.7, monotone=True)),
        ("prelec --gain-weighting 0.7 --loss-weighting 0.8", Prelec(gain=0.7, loss=0.8)),
    ],
)
def test_the_weighting_is_chosen_by_name(words, weighting):
    arguments = parse(["plan", "prices.csv", "--weighting", *words.split()])
    assert inputs.strategy(arguments).preferences.weighting == weighting


@pytest.mark.parametrize("is_adjusted", [False, True])
def test_a_split_that_the_prices_state_outdates_an_earlier_count(run, is_adjusted):
    table = PRICES.rename_axis(columns="ticker").stack().rename("close").reset_index()
    table["splits"] = 1.1 * ((table["ticker"] == "A") & (table["date"] == PRICES.index[-20]))
    if not is_adjusted:
        table.loc[(table["ticker"] == "A") & (table["date"] < PRICES.index[-20]), "close"] *= 1.1
    table.to_csv("long.csv", index=False)
    for day, status in ((-21, 2), (-20, 0)):
        held = f"asset,shares,as of\nA,300,{PRICES.index[day].date()}\n"
        found, said = run("long.csv --holdings held.csv", held_csv=held)
        assert (found, "state a split of A" in said) == (status, bool(status))


@pytest.mark.parametrize(
    ("words", "quotes", "message"),
    [
        ("--wealth 50000", "", "do not add up to --wealth"),
        ("--quotes q.csv", "asset,price,date\nA,{},2020-01-02\nB,{},2020-01-02", "week older"),
        ("--quotes q.csv", "asset,price,currency\nA,{},EUR\nB,{},USD", "several currencies"),
        ("--quotes q.csv", "asset,bid,ask\nA,1,{}\nB,1,{}", "Pass --quotes-column"),
    ],
)
def test_options_that_contradict_the_account_stop_the_run(run, words, quotes, message):
    files = {"held_csv": "asset,shares\nA,300\n", "q_csv": quotes.format(*PRICES.iloc[-1])}
    status, said = run(f"prices.csv --holdings held.csv {words}", **files)
    assert (status, message in said) == (2, True)


def test_risk_that_is_not_known_is_named_and_not_projected(run):
    words = "prices.csv --holdings held.csv --hold OWN"
    status, said = run(words, held_csv="asset,value\nOWN,8000\nA,2000\n")
    assert (status, "without the unknown risk of OWN (80.0% of the wealth)" in said) == (0, True)
    status, said = run(f"{words} --years 10")
    assert (status, "cannot be projected" in said) == (2, True)
