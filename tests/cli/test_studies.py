import contextlib
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cvxmsbp import PowerValue, Preferences, Prelec
from cvxmsbp._notes import Notes
from cvxmsbp.cli import account, main
from cvxmsbp.cli.arguments import build_parser
from cvxmsbp.data import ESG, example_returns, read_returns
from cvxmsbp.portfolio import Constraints, Strategy
from cvxmsbp.study import compare

pytestmark = pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
RETURNS = example_returns().loc["2018":"2020"].iloc[:, :5]
ASSETS = pd.DataFrame(
    {"sector": list("aabbb"), "risk": [10, 20, 30, 40, 50], "weight": [1, 1, 2, 0, 0]},
    RETURNS.columns.rename("ticker"),
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (100 * (1 + RETURNS).cumprod()).to_csv("prices.csv")
    ASSETS.to_csv("assets.csv")
    (tmp_path / "unclear.csv").write_text("date,A\n01/02/2024,10\n02/02/2024,11\n03/02/2024,12\n")


def test_options_reach_the_library_and_dates_select_returns():
    command = (
        "compare prices.csv --start 2019 --end 2020-09 --period quarter --tau1 0.02 --tau2 0.003 "
        "--cap 0.6 --groups assets.csv --group-limit 0.7 --group-limit a=0.5 --holdings assets.csv "
        "--loss-aversion 3 --weighting prelec --gain-weighting 0.7 --loss-weighting 0.8 "
        "--esg assets.csv --esg-column risk --esg-range 0 100 --esg-better lower "
        "--kappa 0.1 --out out"
    )
    assert main(command.split()) == 0
    strategy = Strategy(
        period="quarter",
        tau1=0.02,
        tau2=0.003,
        constraints=Constraints(
            cap=0.6, groups=ASSETS["sector"], group_limits={"a": 0.5, "b": 0.7}
        ),
        preferences=Preferences(PowerValue(loss_aversion=3), Prelec(0.7, 0.8)),
        esg=ESG(ASSETS["risk"], low=0, high=100, higher_is_better=False),
        kappa=0.1,
    )
    expected = compare(RETURNS.loc["2019":"2020-09"], strategy, holdings=ASSETS["weight"])
    metrics = pd.read_csv("out/metrics.csv", index_col=0)
    np.testing.assert_allclose(metrics["objective"], expected.metrics["objective"], atol=1e-7)
    weights = pd.read_csv("out/weights.csv", index_col=0)
    assert (weights.index[0], weights.iloc[0].sum()) == ("2019-01-02", pytest.approx(4))


@pytest.mark.parametrize(
    ("command", "rows", "words"),
    [
        ("compare --start 2021", 3, "In-sample"),
        (
            "sweep --start 2021 --tau1 0.01,0.1 --tau2 0.01 --esg example --kappa 0,0.5",
            12,
            "synthetic",
        ),
        ("backtest prices.csv --start 2019-04 --period quarter --long-only", 3, "Out-of-sample"),
    ],
)
def test_each_command_prints_and_writes(command, rows, words, capsys, tmp_path):
    assert main([*command.split(), "--out", "out"]) == 0
    assert words in capsys.readouterr().out
    assert words in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv("out/metrics.csv")) == rows


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "required"),
        ("compare missing.csv", "missing.csv"),
        ("compare unclear.csv", "--dayfirst"),
        ("compare --tau1 -1", "tau1"),
        ("sweep --tau1 a,b", "not a number"),
        ("compare --nope", "unrecognized"),
        ("compare --start 01/02/2019", "not a date"),
        ("compare --start 2030", "The data run from 2013-01-02"),
        ("compare --period week", "period must be"),
        ("compare --long-only --terminal 99999", "it can be from"),
        ("compare --kappa 0.5", "--esg"),
        ("compare --esg assets.csv", "--esg-range"),
        ("compare --esg assets.csv --esg-range 0 100 --esg-better lower", "--esg-column"),
        ("compare --out prices.csv", "not a folder"),
        ("compare --holdings-column weight", "needs --holdings"),
        ("compare --out=", "--out is empty"),
        ("backtest --horizon 99999999999999999999", "horizon"),
        ("backtest --start 2022", "--window-years"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(command, words, capsys):
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert words in output.err


def test_solver_and_compound_reach_the_library():
    assert main(["compare", "prices.csv", "--solver", "osqp", "--compound", "--out", "out"]) == 0
    wealth = pd.read_csv("out/metrics.csv", index_col=0)["terminal_wealth"]
    growth = (1 + RETURNS.iloc[1:]).groupby(lambda date: date.year).prod()
    np.testing.assert_allclose(wealth, growth.mean(axis=1).prod(), rtol=1e-5)
    assert 'solver = "OSQP"' in Path("out/report.html").read_text(encoding="utf-8")


def test_a_closed_pipe_ends_quietly(capsys):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, contextlib.redirect_stdout(pipe):
        assert main(["compare", "prices.csv"]) == 141
    assert "error" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("held", "flags", "wealth"),
    [
        ("ticker,shares\nAAPL,10\nAMD,5", "", 10 * 200 + 5 * 40),
        (
            "ticker,held\nAAPL,10\nAMD,5",
            "--holdings-unit shares --quotes quotes.csv",
            70 + 10,
        ),
        ("ticker,weight\nAAPL,60\nAMD,40", "--wealth 5000", 5000),
    ],
)
def test_holdings_become_money(held, flags, wealth):
    growth = (1 + RETURNS[["AAPL", "AMD"]]).cumprod()
    (growth / growth.iloc[-1] * [200, 40]).to_csv("closes.csv")
    Path("held.csv").write_text(held)
    Path("quotes.csv").write_text("symbol,last\nAAPL,7\nAMD,2")
    arguments = build_parser().parse_args(f"compare closes.csv --holdings held.csv {flags}".split())
    prices = account.prices(arguments, read_returns("closes.csv"), Notes())
    assert account.statement(arguments, prices, (), Notes()).wealth == pytest.approx(wealth)


def test_shares_beside_returns_ask_for_quotes(capsys):
    RETURNS.to_csv("returns.csv")
    Path("held.csv").write_text("ticker,shares\nAAPL,10")
    assert main(["compare", "returns.csv", "--holdings", "held.csv"]) == 2
    assert "--quotes" in capsys.readouterr().err
