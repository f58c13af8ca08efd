import numpy as np
import pytest
from scipy import stats

from cvxmsbp import Preferences
from cvxmsbp.study.differences import (
    Record,
    differences,
    holm,
    paired_difference,
    verdict,
)

NAMES = ["one", "two", "equal_weight"]


def mean(samples):
    return samples.mean(axis=1)


def records(returns, period=1, rows_per_year=12):
    wealth = np.vstack([np.ones(returns.shape[1]), np.cumprod(1 + returns, axis=0)])
    spans = np.arange(0, len(wealth) - period, period)[:, None] + [0, period]
    paths = zip(NAMES, wealth.T, strict=False)
    return {name: Record(path, spans, rows_per_year, Preferences()) for name, path in paths}


def noise(rng, rows=36):
    """Three equally good portfolios, with fat tails and a shared market."""
    draws = rng.standard_t(5, (rows, 4))
    return 0.008 + 0.03 * draws[:, :1] + 0.015 * draws[:, 1:]


def test_a_difference_of_means_agrees_with_the_paired_t_test():
    x, y = np.random.default_rng(0).normal([[0.9], [0]], 1, (2, 7))
    found = paired_difference(mean, x, y, seed=0)
    expected = stats.ttest_rel(x, y)
    assert found.p_value == pytest.approx(expected.pvalue, abs=0.02)
    assert (found.low, found.high) == pytest.approx(tuple(expected.confidence_interval()), abs=0.08)


def test_the_sharpe_interval_agrees_with_memmels_formula():
    rng = np.random.default_rng(1)
    returns = rng.multivariate_normal([4e-4, 3e-4], np.array([[1, 0.8], [0.8, 1]]) * 1e-4, 3000)
    own = dict(zip(["one", "equal_weight"], records(returns, 21, 252).values(), strict=True))
    test = differences(own, seed=0).loc["one", "equal_weight", "sharpe"]
    a, b = returns.mean(axis=0) / returns.std(axis=0, ddof=1)
    rho = np.corrcoef(returns.T)[0, 1]
    error = np.sqrt(252 * (2 - 2 * rho + (a**2 + b**2 - 2 * a * b * rho**2) / 2) / len(returns))
    assert test.difference == pytest.approx(np.sqrt(252) * (a - b))
    assert (test.high - test.low) / 2 == pytest.approx(1.96 * error, rel=0.12)


def test_blocks_widen_the_interval_where_returns_persist():
    rng = np.random.default_rng(2)
    persistent = np.repeat(rng.normal(size=250), 4)
    shuffled = rng.permutation(persistent)
    wide, narrow = (paired_difference(mean, x, 0 * x, seed=0) for x in (persistent, shuffled))
    assert wide.high - wide.low > 1.6 * (narrow.high - narrow.low)


def test_holms_adjustment_by_hand():
    adjusted = holm(np.array([0.01, np.nan, 0.04, 0.03, 0.005, 0.9]))
    np.testing.assert_allclose(adjusted, [0.04, np.nan, 0.09, 0.09, 0.025, 0.9])


def test_noise_seldom_has_a_winner_though_single_tests_often_say_so():
    rng = np.random.default_rng(3)
    tables = [differences(records(noise(rng)), seed) for seed in range(120)]
    named = np.mean(["has a higher" in verdict(table) for table in tables])
    naive = np.mean([(table["p_value"] < 0.05).any() for table in tables])
    assert named <= 0.075
    assert naive > 2 * named


def test_a_real_edge_is_named_whichever_side_has_it():
    returns = noise(np.random.default_rng(4), 120) + np.array([0.02, -0.02, 0])
    said = verdict(differences(records(returns), seed=0))
    assert "one has a higher Sharpe ratio than 1/n" in said
    assert "1/n has a higher certainty equivalent than two" in said
    assert "allowing for 4 comparisons" in said


def test_the_seed_fixes_the_tests_and_moves_no_difference():
    own = records(noise(np.random.default_rng(5)))
    first, again, other = (differences(own, seed) for seed in (0, 0, 1))
    assert first.equals(again)
    assert first["difference"].equals(other["difference"])
    assert not first["p_value"].equals(other["p_value"])


def test_rounding_between_twins_is_no_difference():
    returns = noise(np.random.default_rng(6))[:, :1] + np.array([1e-10, 0, 0])
    assert (differences(records(returns), seed=0)["p_value"] > 0.9).all()


def test_too_few_returns_are_not_tested():
    table = differences(records(noise(np.random.default_rng(7), 3)), seed=0)
    assert table["p_value"].isna().all()
    assert table["difference"].notna().all()
    assert "no winner is named" in verdict(table)
