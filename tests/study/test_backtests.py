from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cvxmsbp.cli import main
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Constraints, save_strategy
from cvxmsbp.study import backtest, save
from tests.study.cases import (
    BOLD,
    BOTH,
    CAREFUL,
    DAILY,
    FREE,
    INDEX,
    ODD_NAME,
    TWO_YEARS,
)


@pytest.mark.filterwarnings("ignore:.*by design")
@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.DataWarning")
def test_the_ruined_win_nothing():
    returns = TWO_YEARS.copy()
    returns["A"] += 0.003
    returns.loc["2021-12-01":"2021-12-03", "A"] = -0.4
    limits = Constraints(extra=lambda w, _: [w[:, 0] >= 2])
    result = backtest(returns, replace(FREE, constraints=limits))
    assert result.metrics.loc[["msbp", "fused_lasso"], ["sharpe", "utility"]].isna().all(axis=None)
    assert "no winner is named. The portfolio of MSBP lost all its wealth." in result.verdict


def test_each_strategy_runs_as_it_would_alone(contest):
    assert list(contest.metrics.index) == [*BOTH, "equal_weight", "minimum_variance", "benchmark"]
    for name, strategy in BOTH.items():
        alone = backtest(DAILY, strategy, benchmark=INDEX, risk_free=0.01)
        assert list(alone.metrics.index) == ["msbp", "fused_lasso", "equal_weight", "benchmark"]
        pd.testing.assert_frame_equal(
            contest.weights[name], alone.weights["msbp"], check_exact=True
        )
        assert contest.metrics.loc[name].tolist() == alone.metrics.loc["msbp"].tolist()


def test_both_sides_of_a_difference_have_the_models_preferences(contest):
    quarterly = (1 + contest.wealth.pct_change().iloc[1:]).resample("QE").prod() - 1
    sure = quarterly.apply(BOLD.preferences.certainty_equivalent)
    gaps = contest.differences["difference"]
    assert gaps[ODD_NAME, "benchmark", "certainty_equivalent"] == pytest.approx(
        sure[ODD_NAME] - sure["benchmark"]
    )
    sharpe = contest.metrics["sharpe"]
    assert gaps["careful", "minimum_variance", "sharpe"] == pytest.approx(
        sharpe["careful"] - sharpe["minimum_variance"]
    )
    assert "allowing for 14 comparisons" in contest.verdict


def test_later_starts_are_told_and_compared_on_shared_dates(tmp_path, drawings):
    mixed = backtest(DAILY.iloc[:400], {"slow": BOLD, "quick": replace(BOLD, period=40)})
    assert "slow starts only on 2021-01-01" in mixed.basis
    assert mixed.wealth["slow"].isna().sum() > mixed.wealth["quick"].isna().sum() == 0
    daily = mixed.wealth.dropna().pct_change()
    sharpe = daily.mean() / daily.std() * 252**0.5
    assert mixed.differences.at[("quick", "equal_weight", "sharpe"), "difference"] == pytest.approx(
        sharpe["quick"] - sharpe["equal_weight"]
    )
    assert "(part)" in save(mixed, tmp_path)[0].read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("strategies", "words"),
    [
        ({}, "empty"),
        ({"benchmark": BOLD}, "name of a baseline"),
        ({1: BOLD}, "must be a word"),
        ({"a": None}, "'a' must be a Strategy"),
        ({"a": BOLD, "b": replace(BOLD, period=700)}, "For b: The 652 rows"),
    ],
)
def test_unusable_strategies_are_refused(strategies, words):
    with pytest.raises(InputError, match=words):
        backtest(DAILY, strategies)


@pytest.mark.parametrize("source", ["index.csv", "index"])
def test_the_command_takes_strategies_and_a_benchmark(
    source, contest, tmp_path, monkeypatch, drawings
):
    monkeypatch.chdir(tmp_path)
    (DAILY.join(INDEX) if source == "index" else DAILY).to_csv("returns.csv")
    INDEX.to_csv("index.csv")
    save_strategy(CAREFUL, "careful.toml")
    save_strategy(BOLD, "bold.toml")
    command = "backtest returns.csv --strategy careful.toml --strategy bold.toml --out out"
    assert main([*command.split(), "--benchmark", source]) == 0
    wealth = pd.read_csv("out/metrics.csv", index_col=0)["wealth"]
    assert list(wealth.index[:2]) == ["careful", "bold"]
    np.testing.assert_allclose(wealth, contest.metrics["wealth"], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--benchmark nothing", "neither a file nor"),
        ("--benchmark returns.csv", "--benchmark-column"),
        ("--benchmark-column A", "needs --benchmark"),
        ("--strategy paper --strategy paper", "More than one --strategy is called paper"),
    ],
)
def test_a_mistake_in_the_rivals_is_explained(options, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DAILY.to_csv("returns.csv")
    assert main(["backtest", *options.split()]) == 2
    assert words in capsys.readouterr().err
