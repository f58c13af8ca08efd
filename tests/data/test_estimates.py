import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf

from cvxmsbp.data import ESG, Estimates, estimate, example_returns, forecast
from cvxmsbp.errors import DataError, DataWarning

RETURNS = example_returns().loc["2019":"2021"].iloc[:, :4]
ASSETS = RETURNS.columns


@pytest.mark.parametrize(
    ("period", "count"), [("year", 3), ("quarter", 12), ("month", 36), (100, 8)]
)
def test_moments_are_those_of_the_rows_times_their_number(period, count):
    estimates = estimate(RETURNS, period)
    assert len(estimates.means) == count
    block = RETURNS.loc[estimates.means.index[-1] :]
    np.testing.assert_allclose(estimates.means.iloc[-1], block.sum())
    np.testing.assert_allclose(estimates.covariances[-1], block.cov() * len(block))
    np.testing.assert_allclose(estimates.scenarios[-1].mean(axis=0), block.sum())
    np.testing.assert_allclose(np.cov(estimates.scenarios[-1].T), estimates.covariances[-1])
    assert estimates.years[-1] == len(block) / 252


def test_ledoit_wolf_matches_scikit_learn():
    block = RETURNS.loc["2019-01"]
    ours = estimate(block, covariance="ledoit-wolf").covariances[0] / len(block)
    np.testing.assert_allclose(ours, LedoitWolf().fit(block).covariance_)


def test_the_forecast_repeats_the_last_year():
    ahead = forecast(RETURNS, 2, "quarter")
    np.testing.assert_allclose(ahead.means, [63 * RETURNS.tail(252).mean()] * 2)
    assert ahead.as_of == RETURNS.index[-1]


def test_a_late_listing_is_unavailable_and_not_filled():
    late = RETURNS.copy()
    late.loc[:"2020-03", "AMD"] = np.nan
    with pytest.warns(DataWarning, match="AMD cannot be held"):
        estimates = estimate(late)
    assert estimates.available[:, 1].tolist() == [False, False, True]


def test_short_periods_are_explained():
    assert len(estimate(RETURNS.loc["2019-12-31":]).means) == 2
    with pytest.raises(DataError, match="one row of returns"):
        estimate(RETURNS.resample("ME").sum(), "month")
    with pytest.raises(DataError, match="count of rows"):
        estimate(RETURNS.to_numpy())
    with pytest.raises(DataError, match="the limit is"):
        estimate(np.zeros((200, 900)), 2, rows_per_year=4)
    with pytest.raises(DataError, match="rows_per_year=252"):
        estimate(RETURNS.to_numpy(), 63)


def test_own_moments_are_matched_by_label():
    means = RETURNS.groupby(RETURNS.index.year).mean()
    by_year = {year: RETURNS.loc[str(year)].iloc[:, ::-1].cov() for year in (2021, 2019, 2020)}
    expected = [RETURNS.loc[str(year)].cov() for year in means.index]
    np.testing.assert_allclose(Estimates(means, by_year).covariances, expected)
    np.testing.assert_allclose(
        Estimates(means, RETURNS.groupby(RETURNS.index.year).cov()).covariances, expected
    )
    years = pd.Series({2021: 3.0, 2019: 1.0, 2020: 2.0})
    assert Estimates(means, by_year, years=years).years.tolist() == [1, 2, 3]
    with pytest.raises(DataError, match="cannot be matched"):
        Estimates(means.to_numpy(), list(by_year.values()))
    with pytest.raises(DataError, match="lack X and also have AMD"):
        Estimates(means.rename(columns={"AMD": "X"}), by_year)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 2], [2, 1]], "period 1 are indefinite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
        (np.eye(3), "one size"),
    ],
)
def test_bad_covariances_are_named(matrix, message):
    with pytest.raises(DataError, match=message):
        Estimates(np.zeros((2, 2)), [np.ones((2, 2)), matrix])


def test_blending_follows_the_papers_formula_in_either_direction():
    scores = pd.Series([10, 0, 5, 7.5], ASSETS)
    expected = 0.75 * RETURNS + 0.25 * (scores / 5 - 1) / 252
    for esg in (
        ESG(scores[::-1], low=0, high=10, higher_is_better=True),
        ESG(100 - 10 * scores, low=0, high=100, higher_is_better=False),
    ):
        pd.testing.assert_frame_equal(esg.blend(RETURNS, 0.25), expected)


@pytest.mark.parametrize(("missing", "early"), [("drop", np.nan), ("worst", -1), ("neutral", 0)])
def test_dated_scores_go_forward_and_never_backward(missing, early):
    scores = pd.DataFrame(
        {"AAPL": [10, np.nan, 7.5]}, pd.to_datetime(["2019-07-04", "2020-01-01", "2021-01-01"])
    )
    esg = ESG(scores, low=0, high=10, higher_is_better=True, missing=missing)
    used = esg.blend(0 * RETURNS[["AAPL"]], 0.5)["AAPL"] * 2 * 252
    np.testing.assert_allclose(
        used[["2019-07-03", "2019-07-05", "2020-12-31", "2021-01-04"]], [early, 1, 1, 0.5]
    )


def test_missing_and_impossible_scores_are_named():
    with pytest.raises(DataError, match="no ESG score for AMD, BAC, BBY"):
        ESG({"AAPL": 3}, low=0, high=10, higher_is_better=True).blend(RETURNS, 0.5)
    with pytest.raises(DataError, match="AMD is 31, outside"):
        ESG({"AAPL": 3, "AMD": 31}, low=0, high=10, higher_is_better=True)


def test_one_empty_cell_is_no_move_and_a_split_bars_only_its_period():
    faulty = RETURNS.copy()
    faulty.loc["2019-05-06", "AAPL"] = np.nan
    faulty.loc["2021-05-06", "BAC"] = -0.75
    with pytest.warns(DataWarning, match="BAC cannot be held"):
        found = estimate(faulty)
    assert np.argwhere(~found.available).tolist() == [[2, 2]]
    assert found.means.iloc[0, 0] == pytest.approx(faulty.loc["2019", "AAPL"].sum())


def test_one_scenario_has_no_variance():
    found = Estimates(scenarios=np.array([[0.1, 0.2, 0.3]]))
    np.testing.assert_array_equal(found.covariances, np.zeros((1, 3, 3)))
