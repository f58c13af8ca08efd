import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cvxmsbp import PowerValue, Preferences, TverskyKahneman
from cvxmsbp.cli import inputs, main
from cvxmsbp.cli.arguments import build_parser
from cvxmsbp.cli.fit import read_answers
from cvxmsbp.portfolio import load_strategy

CLIENT = Preferences(PowerValue(0.7, 0.7, 1.4), TverskyKahneman(0.8, 0.55))
RECOVERY = Path(__file__).parent.parent / "examples" / "benchmarks" / "recovery.py"


@pytest.fixture
def table(tmp_path, monkeypatch, capsys):
    """The questionnaire, answered by the client and saved as answers.csv."""
    monkeypatch.chdir(tmp_path)
    assert main(["fit", "--questions"]) == 0
    assert "questions.csv" in capsys.readouterr().out
    table = pd.read_csv("questions.csv")
    table["answer"] = [
        "A"
        if CLIENT.utility([q.outcome, q.otherwise], [q.chance, 1 - q.chance])
        > CLIENT.utility(q.sure)
        else "B"
        for q in table.itertuples()
    ]
    table.to_csv("answers.csv", index=False)
    return table


def as_another_command_reads(flags):
    return inputs.strategy(build_parser().parse_args(["compare", *flags.split()])).preferences


def test_the_wording_says_what_the_numbers_do(table):
    assert table.iloc[0].drop("answer").tolist() == [
        "A: gain 30% with a chance of 50%, otherwise lose 30%. B: break even for sure.",
        *[0.3, 0.5, -0.3, 0],
    ]
    assert table.question.is_unique
    low, high = (table[["outcome", "otherwise"]].agg(end, axis=1) for end in ("min", "max"))
    assert table.sure.between(low, high, inclusive="neither").all()


def test_the_printed_options_are_the_clients(table, capsys):
    assert main(["fit", "answers.csv"]) == 0
    out, err = capsys.readouterr()
    found = as_another_command_reads(out)
    assert found.value.loss_aversion == pytest.approx(1.4, abs=0.25)
    assert found.value.gain_exponent == found.value.loss_exponent == pytest.approx(0.7, abs=0.1)
    assert (found.weighting.gain, found.weighting.loss) == pytest.approx((0.8, 0.55), abs=0.12)
    assert "95% interval" in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--value exponential --weighting prelec", ["ExponentialValue", "Prelec"]),
        ("--value two-exponents --fix loss-exponent=1", ["loss_exponent=1.0"]),
        ("--shrinkage 1e9 --fix sensitivity=10", ["0.88", "2.25", "0.61", "0.69"]),
    ],
)
def test_other_models_give_options_that_the_other_commands_take(table, capsys, flags, words):
    assert main(["fit", "answers.csv", *flags.split()]) == 0
    found = repr(as_another_command_reads(capsys.readouterr().out))
    assert all(word in found for word in words)


@pytest.mark.parametrize(
    "saving",
    [
        {"sep": ";", "decimal": ",", "encoding": "cp1252"},
        {"sep": "\t", "encoding": "utf-16"},
        {"encoding": "utf-8-sig", "float_format": "{:.0%}".format},
    ],
)
def test_a_spreadsheets_copy_reads_the_same(table, saving):
    table["question"] = "Préférez-vous A ou B ?"
    table["answer"] = " " + table["answer"].str.lower()
    table.iloc[:, ::-1].rename(columns=str.title).to_csv("copy.csv", index=False, **saving)
    assert read_answers(Path("copy.csv")) == read_answers(Path("answers.csv"))


def test_a_workbook_with_a_title_reads_the_same(table):
    with pd.ExcelWriter("copy.xlsx") as book:
        pd.DataFrame(columns=["Second visit"]).to_excel(book, index=False)
        table.to_excel(book, index=False, startrow=2)
    assert read_answers(Path("copy.xlsx")) == read_answers(Path("answers.csv"))


def test_blank_answers_are_left_out(table, capsys):
    table.loc[[0, 5], "answer"] = ""
    table.to_csv("answers.csv", index=False)
    assert main(["fit", "answers.csv"]) == 0
    assert "34 choices" in capsys.readouterr().err


def test_coin_tosses_give_no_strategy(table, capsys):
    table["answer"] = np.random.default_rng(0).choice(["A", "B"], len(table))
    table.to_csv("answers.csv", index=False)
    assert main(["fit", "answers.csv", "--out", "client.toml"]) == 2
    out, err = capsys.readouterr()
    assert (out, "coin tosses" in err, Path("client.toml").exists()) == ("", True, False)


@pytest.mark.parametrize(
    ("command", "cell", "words"),
    [
        ("", None, "Name a file"),
        ("questions.csv", None, "holds no answers"),
        ("missing.csv", None, "missing.csv"),
        ("--questions answers.csv", None, "exists already"),
        ("--questions new.csv --shrinkage 0", None, "Leave it out"),
        ("answers.csv --fix exponent", None, "NAME=X"),
        ("answers.csv --fix alpha=1", None, "'exponent'"),
        ("answers.csv", ("answer", "yes"), "row 3: the answer must be A, B or blank"),
        ("answers.csv", ("chance", 75), "row 3: the chance"),
        ("answers.csv", ("otherwise", -10), "more than everything"),
        ("answers.csv", ("sure", "some"), "sure must be a number"),
        ("answers.csv", ("ANSWER", "A"), "not a questionnaire"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(table, capsys, command, cell, words):
    if cell:
        table = table.astype(object)
        table.loc[1, cell[0]] = cell[1]
        table.to_csv("answers.csv", index=False)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["fit", *command.split()]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert words in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_synthetic_investors_are_recovered_better_than_by_the_standard_values():
    trial = runpy.run_path(RECOVERY)["trial"]
    records = pd.DataFrame([record for seed in range(10) for record in trial(seed, 12, 1, 1)])
    assert records["error"].mean() < 0.6 * records["error of standard"].mean()
    assert records["covered"].mean() >= 0.85


def test_out_writes_a_strategy_and_replaces_nothing(table, capsys):
    assert main(["fit", "answers.csv", "--out", "client.toml"]) == 0
    printed = as_another_command_reads(capsys.readouterr().out)
    saved = as_another_command_reads("--strategy client.toml")
    assert saved.value.loss_aversion == pytest.approx(printed.value.loss_aversion, rel=1e-3)
    assert saved.weighting.loss == pytest.approx(printed.weighting.loss, rel=1e-3)
    assert main(["fit", "answers.csv", "--out", "client.toml"]) == 2
    assert "exists" in capsys.readouterr().err
    assert main(["fit", "answers.csv", "--strategy", "trading", "--out", "bold.toml"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("--strategy trading ")
    assert "the trading preset" in err
    client, bold = load_strategy("client.toml"), load_strategy("bold.toml")
    assert (client.expected_returns, bold.expected_returns) == ("equilibrium", "history")
    record = client.questionnaire
    assert record.preferences == client.preferences
    assert [words.endswith("for sure") for words in record.chosen] == list(table.answer == "B")
    assert "curvature" in record.established
