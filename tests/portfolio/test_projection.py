import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from cvxmsbp import PowerValue, Preferences
from cvxmsbp.cli import main
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Projection, plan, plan_forward, prudent_strategy
from tests.synthetic import draw_returns

RETURNS = draw_returns("2019", "2021-12-31") * [0.3, 0.6, 1, 1.5, 2]


def advised(loss_aversion, **changes):
    who = Preferences(PowerValue(loss_aversion=loss_aversion))
    strategy = prudent_strategy(preferences=who, **{"period": "year", "cost_bps": 0} | changes)
    return plan_forward(RETURNS, strategy, cash=1e5, horizon=1)


@pytest.fixture(scope="module")
def today():
    return advised(2.0, cap=0.5)


@pytest.fixture(scope="module")
def in_cash():
    return advised(20.0, cash_rate=0.0, cap=0.5)


@pytest.mark.parametrize("withdraw", [-2000, 9000])
def test_cash_follows_the_annuity_formula(in_cash, withdraw):
    table = in_cash.project(years=20, withdraw=withdraw, goal=5e4, inflation=0.025, fee=0.01)
    growth = (0.99 / 1.025) ** np.arange(21)
    exact = np.maximum(1e5 * growth - withdraw * (growth - 1) / (growth[1] - 1), 0)
    np.testing.assert_allclose(table["median"], exact, atol=1)
    assert table["chance_of_goal"].tolist() == list(exact >= 5e4)
    assert table["chance_of_running_out"].tolist() == list(exact == 0)


@pytest.mark.parametrize("period", ["year", "quarter"])
def test_the_range_is_lognormal_with_an_uncertain_mean(period):
    made = advised(2.0, cap=0.5, period=period)
    count = 30 * {"year": 1, "quarter": 4}[period]
    mean, spread = 1 + made.outlook["expected_return"], made.outlook["volatility"]
    variance = count * np.log1p((spread / mean) ** 2)
    middle, size = count * np.log(mean) - variance / 2, np.sqrt(variance * (1 + 30 * 0.2**2))
    last = made.project(30, inflation=0).loc[30, ["p5", "median", "p95"]]
    expected = norm.ppf([0.05, 0.5, 0.95], middle, size)
    np.testing.assert_allclose(np.log(last / 1e5), expected, atol=0.1 * size)


def test_a_seed_fixes_the_paths(today):
    first, again, other = (today.project(5, seed=seed) for seed in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)


def test_the_steps_keep_to_the_limits_and_cost_comfort(today):
    future = Projection(today, 10)
    steps, mixes = future.steps, future.mixes
    assert list(steps.index) == ["less", "plan", "more"]
    assert steps["volatility"].is_monotonic_increasing
    assert steps["median"].is_monotonic_increasing
    assert (steps["comfort_cost"] >= -1e-3).all()
    np.testing.assert_allclose(steps.loc["plan", today.outlook.index], today.outlook, atol=1e-9)
    np.testing.assert_allclose(mixes.sum(), 1, atol=1e-6)
    assert -1e-6 <= mixes.min(axis=None) <= mixes.max(axis=None) <= 0.5 + 1e-6


def test_cash_has_only_a_step_more(in_cash):
    steps = Projection(in_cash, 10).steps
    assert list(steps.index) == ["plan", "more"]
    assert steps.at["more", "volatility"] == pytest.approx(0.03, rel=0.02)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"years": 0}, "years"),
        ({"fee": 0.5}, "fee"),
        ({"inflation": 2}, "inflation"),
        ({"withdraw": 0.04}, "amount of money"),
        ({"withdraw": np.nan}, "withdraw"),
        ({"goal": -1}, "goal"),
    ],
)
def test_impossible_terms_are_refused(today, terms, words):
    with pytest.raises(InputError, match=words):
        today.project(**{"years": 10} | terms)


def test_an_in_sample_plan_is_not_projected():
    with pytest.raises(InputError, match="plan_forward"):
        plan(RETURNS, model="equal_weight").project(10)


def test_the_command_prints_and_writes_the_projection(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("returns.csv")
    words = ["plan", "returns.csv", "--strategy", "prudent", "--cash", "1e5", "--withdraw", "9000"]
    assert main(words) == 2
    assert "--withdraw needs --years" in capsys.readouterr().err
    assert main([*words, "--years", "15", "--fee", "1%", "--out", "out"]) == 0
    table = pd.read_csv("out/projection.csv", index_col="year")
    said = f"running out by year 15 is {table.at[15, 'chance_of_running_out']:.0%}"
    assert said in capsys.readouterr().out
    assert said in (tmp_path / "out/report.html").read_text(encoding="utf-8")
