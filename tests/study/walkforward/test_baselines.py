from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import Estimates
from cvxmsbp.errors import DataError
from cvxmsbp.study import backtest
from cvxmsbp.study.walkforward.baselines import minimum_variance
from tests.study.cases import (
    BOLD,
    DAILY,
    INDEX,
)


@pytest.mark.parametrize("rows", [4, 200])
def test_minimum_variance_agrees_with_clarabel(rows):
    rng = np.random.default_rng(rows)
    sample = rng.normal(size=(rows, 12)) * rng.uniform(0.5, 3, 12) + 2 * rng.normal(size=(rows, 1))
    covariance = np.cov(sample.T) * 1e-4
    found = minimum_variance(Estimates(np.zeros((1, 12)), [covariance]), np.ones(12, bool))
    w = cp.Variable(12, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, 1e4 * covariance, True)), [cp.sum(w) == 1])
    assert 1e4 * found @ covariance @ found == pytest.approx(problem.solve("CLARABEL"), abs=1e-6)
    assert (found.min() >= 0, found.sum()) == (True, pytest.approx(1))


def test_a_benchmark_is_compounded_onto_the_returns_dates():
    monthly = (1 + DAILY).resample("ME").prod() - 1
    wealth = backtest(monthly, BOLD, benchmark=INDEX).wealth["benchmark"]
    assert wealth.iloc[-1] == pytest.approx((1 + INDEX["2021":"2022-06"]).prod())
    closed = backtest(DAILY[:"2021-03"], BOLD, benchmark=INDEX.drop(pd.Timestamp("2021-02-01")))
    assert "such as 2021-02-01" in " ".join(closed.notes)


@pytest.mark.parametrize(
    ("benchmark", "words"),
    [
        (INDEX["2021-03":], "Give a longer benchmark"),
        (INDEX[:"2022-05"], "Give a longer benchmark"),
        (INDEX.drop(INDEX["2021-05"].index), "without gaps"),
        (INDEX.resample("W").sum(), "as frequent as"),
        (100 * (1 + INDEX).cumprod(), "like prices"),
        (INDEX.reset_index(drop=True), "Only one"),
        (INDEX.to_numpy(), "must be a Series"),
    ],
)
def test_an_unusable_benchmark_is_refused(benchmark, words):
    with pytest.raises(DataError, match=words):
        backtest(DAILY, BOLD, benchmark=benchmark)


@pytest.mark.parametrize(
    ("start", "end", "period"),
    [("MS", "ME", 3), ("BMS", "ME", 3), ("QS", "QE", 1), ("W-MON", "W-SUN", 13)],
)
def test_rows_dated_at_their_start_meet_the_benchmarks_right_days(start, end, period):
    index = DAILY["A"]
    daily = DAILY.add(2 * index, axis=0).assign(A=index)
    at_ends = ((1 + daily).resample(end).prod() - 1).iloc[1:]
    at_starts = ((1 + daily).resample(start, label="left", closed="left").prod() - 1).iloc[1:]
    strategy = replace(BOLD, period=period, covariance="ledoit-wolf")
    found = backtest(at_starts, strategy, benchmark=index, horizon=1).wealth["benchmark"]
    np.testing.assert_allclose(found.pct_change()[1:], at_ends["A"].tail(len(found) - 1))
    same_dates = backtest(at_starts, strategy, benchmark=at_starts["A"], horizon=1)
    np.testing.assert_allclose(same_dates.wealth["benchmark"], found)


def test_prices_that_really_are_of_the_first_day_keep_their_dates():
    prices = (1 + DAILY).cumprod().asfreq("BMS")
    monthly, index = prices.pct_change().iloc[1:], DAILY.mean(axis=1)
    found = backtest(monthly, BOLD, benchmark=index, horizon=1).wealth["benchmark"]
    levels = (1 + index).cumprod()[found.index]
    np.testing.assert_allclose(found, levels / levels.iloc[0])
    with pytest.raises(DataError, match="on which days they close"):
        backtest(monthly, BOLD, benchmark=INDEX)


def test_a_benchmark_without_dates_is_matched_by_its_labels():
    rows, strategy = DAILY.reset_index(drop=True), replace(BOLD, period=63, rows_per_year=252)
    index = pd.Series(np.linspace(-0.01, 0.01, len(rows)))
    wealth = backtest(rows, strategy, benchmark=index[::-1].to_frame()).wealth["benchmark"]
    assert wealth.iloc[-1] == pytest.approx((1 + index[wealth.index[1:]]).prod())
    with pytest.raises(DataError, match="no return in"):
        backtest(rows, strategy, benchmark=index.drop(400))
