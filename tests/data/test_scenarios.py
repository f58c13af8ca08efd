"""Probabilities, estimates from scenarios alone, half-lives and factor covariances."""

import pickle

import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import Estimates, FactorCovariance, forecast
from cvxmsbp.data.estimates import check_scenario_means
from cvxmsbp.errors import DataError, InputError
from tests.synthetic import NAMES, draw_returns

RETURNS = draw_returns("2020", "2020-06-30")
TREE = pd.DataFrame({"A": [0.1, -0.1], "B": [0.0, 0.2]}, ["up", "down"])


def test_scenarios_alone_give_their_moments():
    chances = pd.Series({"down": 0.25, "up": 0.75})
    estimates = Estimates(scenarios={"now": TREE, "then": TREE[["B", "A"]]}, probabilities=chances)
    assert estimates.means.loc["then"].to_dict() == pytest.approx({"A": 0.05, "B": 0.05})
    np.testing.assert_allclose(estimates.covariances[1], 0.0075 * np.array([[1, -1], [-1, 1]]))


def test_each_period_may_have_its_own_probabilities():
    estimates = Estimates(scenarios=[TREE, TREE.iloc[:1]], probabilities=[[0, 1], [1]])
    np.testing.assert_allclose(estimates.means, TREE.iloc[::-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "or scenarios="),
        ({"means": [0], "covariances": [[[1]]], "probabilities": [1]}, "Give scenarios="),
        ({"scenarios": TREE, "probabilities": [0.5, 0.6]}, "sum to 1"),
        ({"scenarios": TREE, "probabilities": [1.5, -0.5]}, "not negative"),
        ({"scenarios": TREE, "probabilities": [1]}, "each of the 2"),
        ({"scenarios": [[0.1, 0.2]]}, "a row a scenario"),
    ],
)
def test_bad_scenarios_are_named(arguments, message):
    with pytest.raises(DataError, match=message):
        Estimates(**arguments)


def test_a_half_life_gives_the_exponential_moments_of_pandas():
    estimates = forecast(RETURNS, 2, 10, lookback=100, half_life=3)
    weighted = RETURNS.ewm(halflife=30)
    np.testing.assert_allclose(estimates.means.iloc[1], 10 * weighted.mean().iloc[-1])
    np.testing.assert_allclose(estimates.covariances[1], 10 * weighted.cov().iloc[-5:])
    chances = estimates.probabilities[1]
    assert chances[-1] / chances[-31] == pytest.approx(2)
    np.testing.assert_allclose(chances @ estimates.scenarios[1], estimates.means.iloc[1])


def test_an_endless_half_life_changes_nothing():
    options = {"compound": True, "covariance": "ledoit-wolf"}
    plain, slow = forecast(RETURNS, **options), forecast(RETURNS, half_life=1e12, **options)
    np.testing.assert_allclose(slow.means, plain.means)
    np.testing.assert_allclose(slow.covariances, plain.covariances, atol=1e-14)
    with pytest.raises(InputError, match="less than one row"):
        forecast(RETURNS, half_life=0.01)


def test_factors_are_matched_by_label_and_multiplied_out_on_request():
    loadings = pd.DataFrame(np.arange(10.0).reshape(5, 2), NAMES, ["x", "y"])
    factors = pd.DataFrame([[2, 1], [1, 3.0]], ["y", "x"], ["y", "x"])
    specific = pd.Series(np.arange(5.0), NAMES)
    model = FactorCovariance(loadings.iloc[::-1], factors, specific)
    estimates = pickle.loads(pickle.dumps(Estimates(RETURNS.iloc[:2], [model, 2 * model])))
    matrix = loadings @ factors @ loadings.T + np.diag(specific)
    np.testing.assert_allclose(estimates.covariances, [matrix, 2 * matrix])


@pytest.mark.parametrize(
    ("factors", "specific", "message"),
    [([[-1]], [1, 1], "indefinite"), ([[1]], [1, -1], "not negative"), ([[1]], [1], "2 specific")],
)
def test_bad_factors_are_named(factors, specific, message):
    with pytest.raises(DataError, match=message):
        FactorCovariance([[1], [2]], factors, specific)


def test_means_that_contradict_the_scenarios_are_refused():
    given = {"scenarios": [[[0.1, 0.2], [0.0, 0.0]]], "probabilities": [0.25, 0.75]}
    check_scenario_means(Estimates([[0.025, 0.051]], **given))
    with pytest.raises(DataError, match=r"1 \(-5.00%, against 5.00%\)"):
        check_scenario_means(Estimates([[0.025, -0.05]], **given))
