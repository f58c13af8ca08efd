import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import nnls

from cvxmsbp._notes import Notes
from cvxmsbp.data import Equilibrium, FactorCovariance, forecast, moments
from cvxmsbp.data.estimates import kept_covariances
from cvxmsbp.data.forecasts import risk_optimism, synchronised
from cvxmsbp.data.moments import Estimator
from cvxmsbp.errors import DataError, DataWarning, InputError

PRIOR_ALONE = Equilibrium(history_share=0)


def market(volatilities, correlation=None, rows=756, freq="B", yearly=252, mean=0.0):
    """Synthetic returns whose sample has exactly these yearly volatilities and correlations."""
    count = len(volatilities)
    noise = np.random.default_rng(0).normal(size=(rows, count))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt((rows - 1) / yearly)
    root = np.linalg.cholesky(np.eye(count) if correlation is None else correlation)
    values = np.asarray(mean) / yearly + white @ root.T * list(volatilities.values())
    return pd.DataFrame(values, pd.date_range("1990", periods=rows, freq=freq), list(volatilities))


def quarter(returns, expected_returns="equilibrium", **options):
    return forecast(
        returns, 1, "quarter", lookback=12, expected_returns=expected_returns, **options
    )


def means(*arguments, **options):
    return quarter(*arguments, **options).means.iloc[0]


@pytest.mark.parametrize(
    ("freq", "yearly"), [("B", 252), ("D", 365), ("W", 52), ("MS", 12), ("QS", 4)]
)
def test_the_prior_is_the_same_at_any_spacing(freq, yearly):
    returns = market({"stock": 0.16, "bond": 0.05}, rows=3 * yearly, freq=freq, yearly=yearly)
    # Two unrelated risks share the market's Sharpe ratio of 0.4 as 0.4 / sqrt(2) each.
    expected = 1.02**0.25 - 1 + 0.4 / np.sqrt(2) * np.array([0.16, 0.05]) / 4
    np.testing.assert_allclose(means(returns, PRIOR_ALONE), expected)


def test_copies_of_a_stock_do_not_take_the_premium_from_a_bond():
    returns = market({"stock": 0.16, "bond": 0.05})
    crowded = returns.assign(**{f"copy {i}": returns["stock"] for i in range(20)})
    np.testing.assert_allclose(means(crowded)[:2], means(returns))


def test_a_past_winner_keeps_a_tenth_of_its_lead():
    returns = market({"winner": 0.3, "loser": 0.3}, mean=[0.6, 0.0])
    history = (1 + returns).prod() ** (1 / 12) - 1
    np.testing.assert_allclose(means(returns), 0.9 * means(returns, PRIOR_ALONE) + 0.1 * history)
    np.testing.assert_allclose(means(returns, Equilibrium(history_share=1)), history)


def test_a_shorter_history_counts_for_less():
    returns = market({"winner": 0.3}, rows=252, mean=0.6)
    history = (1 + returns).prod() ** 0.25 - 1
    np.testing.assert_allclose(means(returns), (27 * means(returns, PRIOR_ALONE) + history) / 28)


@pytest.mark.parametrize("rate", [0.001, 0.05])
def test_a_bill_keeps_its_latest_yield_and_sets_the_rate(rate):
    returns = market({"stock": 0.16}).assign(bill=(1 + rate) ** (1 / 252) - 1)
    returns.iloc[:504, 1] = 1e-4
    cash = (1 + rate) ** 0.25 - 1
    np.testing.assert_allclose(means(returns, PRIOR_ALONE), [cash + 0.016, cash], atol=1e-12)


def test_the_rate_is_the_stated_one_or_else_that_of_cash():
    def mean(prior):
        estimator = Estimator("sample", True, expected_returns=prior, cash_rate=0.05)
        return estimator.moments(market({"stock": 0.2}), 252, 252, Notes()).mean

    assert mean(PRIOR_ALONE) == pytest.approx(0.05 + 0.4 * 0.2)
    assert mean(Equilibrium(risk_free=0.01, sharpe_ratio=0.3, history_share=0)) == pytest.approx(
        0.07
    )


def test_a_table_of_cash_alone_or_with_a_gap_has_finite_forecasts():
    returns = market({"young": 0.2}).assign(cash=0.0)
    returns.iloc[:-100, 0] = np.nan
    with pytest.warns(DataWarning, match="young: it has too few prices"):
        found = quarter(returns, views={"young": 0.1})
    assert not found.scenarios[0].any()


@pytest.mark.parametrize("rows", [755, 756, 100])
@pytest.mark.parametrize("half_life", [None, 4])
def test_scenarios_have_the_forecast_s_mean_and_covariance(rows, half_life):
    returns = market({"a": 0.2, "b": 0.1}, [[1, 0.6], [0.6, 1]], rows=rows)
    found = quarter(returns, half_life=half_life, views={"a": 0.3})
    (scenarios,) = found.scenarios
    assert found.probabilities is None
    np.testing.assert_allclose(scenarios.mean(axis=0), found.means.iloc[0])
    np.testing.assert_allclose(np.cov(scenarios.T, ddof=0), found.covariances[0])


def test_one_day_s_jump_is_no_lottery_ticket():
    returns = market({"jumper": 0.01})
    returns.iloc[300] = 0.3
    assert quarter(returns, "history").scenarios[0].max() > 2
    scenarios = quarter(returns).scenarios[0]
    assert 0.3 < scenarios.max() < 0.6
    assert stats.skew(scenarios) == pytest.approx(0, abs=1e-9)


def test_no_scenario_loses_more_than_everything():
    returns = market({"coin": 1.5})
    found = forecast(returns, 1, "year", lookback=3, expected_returns="equilibrium")
    assert -1 < found.scenarios[0].min() < -0.9
    assert found.scenarios[0].mean() == pytest.approx(found.means.iloc[0, 0])


@pytest.mark.parametrize("kind", ["history", "equilibrium"])
def test_views_hold_and_other_assets_follow_by_their_regression(kind):
    correlation = [[1, 0.3, 0.6], [0.3, 1, -0.2], [0.6, -0.2, 1]]
    returns = market({"a": 0.2, "b": 0.1, "c": 0.3}, correlation)
    found = quarter(returns, kind, views={"b": -0.1, "a": 0.2})
    shift = found.means.iloc[0] - means(returns, kind)
    np.testing.assert_allclose((1 + found.means.iloc[0, :2]) ** 4, [1.2, 0.9])
    slopes = np.linalg.lstsq(returns[["a", "b"]], returns["c"], rcond=None)[0]
    assert shift["c"] == pytest.approx(slopes @ shift[["a", "b"]])
    np.testing.assert_allclose(found.scenarios[0].mean(axis=0), found.means.iloc[0])


def test_unlike_views_of_twins_or_of_a_bill_do_not_throw_the_others():
    correlation = [[1, 0.9999, 0.5, 0], [0.9999, 1, 0.505, 0], [0.5, 0.505, 1, 0.1], [0, 0, 0.1, 1]]
    returns = market({"a": 0.2, "twin": 0.2, "c": 0.2, "bill": 0.002}, correlation)
    shift = means(returns, "history", views={"a": -0.02, "twin": 0.02, "bill": 0.05})
    assert abs(shift["c"]) < 0.001


def test_a_view_in_percent_is_refused():
    with pytest.raises(DataError, match=r"a \(800%\)"):
        quarter(market({"a": 0.2}), views={"a": 8})


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"views": {"typo": 0.1}}, DataError, "typo"),
        ({"views": {"a": -1}}, InputError, "view of a"),
        ({"views": [0.1]}, InputError, "Series or dict"),
        ({"views": pd.Series([0.1, 0.2], ["a", "a"])}, InputError, "twice"),
        ({"expected_returns": "capm"}, InputError, "equilibrium"),
    ],
)
def test_bad_settings_are_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        quarter(market({"a": 0.2}), **options)


@pytest.mark.parametrize(("freq", "yearly", "late", "gone"), [("B", 252, 5, 10), ("MS", 12, 1, 2)])
def test_a_late_close_is_carried_and_a_delisting_is_not(freq, yearly, late, gone):
    names = ["late", "gone", "bankrupt", "other"]
    returns = market(dict.fromkeys(names, 0.2), rows=3 * yearly, freq=freq, yearly=yearly)
    returns.iloc[-late:, 0] = returns.iloc[-gone:, 1] = np.nan
    returns.iloc[-2:, 2] = -1, np.nan
    with pytest.warns(DataWarning) as caught:
        found = quarter(returns)
    assert found.available.tolist() == [[True, False, False, True]]
    told = f"gone: it has no close after {returns.index[-gone - 1].date()}"
    assert any(told in str(warning.message) for warning in caught)


def test_the_correction_removes_half_a_fitted_portfolio_s_optimism_and_leaves_1_over_n():
    rng = np.random.default_rng(0)
    truth = 0.3 + 0.7 * np.eye(100)
    own, corrected = [], []
    for _ in range(20):
        rows = rng.normal(size=(60, 100)) @ np.linalg.cholesky(truth).T
        # The long-only portfolio of least variance, with the budget as a heavy row.
        system = np.vstack([rows - rows.mean(axis=0), np.full(100, 1e4)])
        weights = nnls(system, np.r_[np.zeros(60), 1e4])[0]
        own.append((rows @ weights).std() / np.sqrt(weights @ truth @ weights))
        corrected.append(own[-1] * risk_optimism(rows, weights, 60))
    assert np.mean(own) < 0.8
    assert 0 < 1 - np.mean(corrected) < 0.6 * (1 - np.mean(own))
    assert risk_optimism(rows, np.full(100, 0.01), 60) == pytest.approx(1, abs=0.01)
    assert risk_optimism(rows, np.zeros(100), 60) == 1


@pytest.mark.parametrize("kind", ["history", "equilibrium"])
@pytest.mark.parametrize(("east", "west"), [(2, 2), (1, 30), (30, 1)])
def test_markets_that_close_at_different_hours_share_their_risk(kind, east, west):
    rng = np.random.default_rng(0)
    # Each day's news comes in two parts, and the East closes between them.
    early, late = rng.normal(0, 0.01 * np.sqrt([[0.3], [0.7]]), (2, 2521))
    news = [early[1:] + late[:-1]] * east + [early[1:] + late[1:]] * west
    values = np.transpose(news) + rng.normal(0, 0.003, (2520, east + west))
    returns = pd.DataFrame(values, pd.bdate_range("2010", periods=2520))
    found = forecast(returns, 1, "year", lookback=10, expected_returns=kind)
    for weights in ([0.5, 0.5], [1, 0], [0, 1]):
        true = np.sqrt(252 * (0.01**2 + 0.003**2 * np.dot(weights, weights)))
        ends = np.ix_([0, -1], [0, -1])
        assert np.sqrt(weights @ found.covariances[0][ends] @ weights) == pytest.approx(true, 0.06)
        assert (found.scenarios[0][:, [0, -1]] @ weights).std() == pytest.approx(true, 0.06)


def test_rows_without_a_lag_are_nearly_always_left_alone():
    rng = np.random.default_rng(0)
    tables = 0.01 * (rng.standard_t(4, (200, 756, 1)) + rng.standard_t(4, (200, 756, 6)))
    assert sum(not np.array_equal(synchronised(table, 252), table) for table in tables) <= 6


@pytest.mark.parametrize(("freq", "yearly"), [("B", 252), ("W", 52), ("MS", 12)])
def test_a_year_s_scenarios_are_sound_at_any_spacing(freq, yearly):
    volatilities = {"stock": 0.16, "bond": 0.05, "bill": 0.002}
    returns = market(volatilities, rows=3 * yearly, freq=freq, yearly=yearly, mean=0.03)
    found = forecast(returns, 1, "year", lookback=3, expected_returns="equilibrium")
    (scenarios,) = found.scenarios
    np.testing.assert_allclose(scenarios.std(axis=0), list(volatilities.values()), rtol=0.005)
    assert scenarios[:, 2].mean() == pytest.approx(0.03, abs=0.004)
    tail = (scenarios[:, 0].mean() - np.quantile(scenarios[:, 0], 0.05)) / 0.16
    assert tail == pytest.approx(stats.norm.ppf(0.95), abs=0.15)


@pytest.mark.parametrize("covariance", ["sample", "ledoit-wolf"])
def test_more_assets_than_rows_keep_their_covariance_as_factors(covariance, monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.normal(0, 0.03, (36, 1)) + rng.normal(0, 0.05, (36, 50))
    returns = pd.DataFrame(values, pd.date_range("2020", periods=36, freq="MS"))
    dense = quarter(returns, covariance=covariance)
    monkeypatch.setattr(moments, "MOST_DENSE_ASSETS", 40)
    factored = quarter(returns, covariance=covariance)
    assert isinstance(kept_covariances(factored)[0], FactorCovariance)
    np.testing.assert_allclose(factored.covariances, dense.covariances)
