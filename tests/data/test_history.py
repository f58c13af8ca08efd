"""The window that a forecast starts from, and the doubts about single assets."""

import numpy as np
import pandas as pd
import pytest

from cvxmsbp._notes import Notes
from cvxmsbp.data import read_returns
from cvxmsbp.data.history import recent_history
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.errors import DataError


@pytest.fixture
def returns():
    rng = np.random.default_rng(0)
    moves = 0.008 * rng.standard_normal((900, 1)) + 0.009 * rng.standard_normal((900, 4))
    return pd.DataFrame(moves, pd.bdate_range(end="2024-06-28", periods=900), list("ABCD"))


def test_clean_returns_are_the_window_itself(returns):
    history = recent_history(returns, 3)
    pd.testing.assert_frame_equal(history.returns, returns.iloc[-756:])
    assert (history.rows_per_year, history.doubts) == (252, {})
    assert history.doubtful_returns.shape == (756, 0)


@pytest.mark.parametrize(
    ("rows", "value", "kind", "row"),
    [
        (slice(-100, -99), -0.75, "split", -100),
        (slice(-1, None), -0.5, "split", -1),
        (slice(-500, -499), 9.0, "split", -500),
        (slice(-30, -29), -0.99, "split", -30),
        (slice(-30, -28), [-0.7, 7 / 3], "split", -30),
        (slice(-400, None), 0.0, "frozen", -401),
        (slice(-20, None), 0.0, "frozen", -21),
        (slice(-8, None), np.nan, "no_close", -9),
        (slice(None, -200), np.nan, "short", -200),
    ],
)
def test_a_doubt_has_its_kind_and_date_and_keeps_the_assets_risk(returns, rows, value, kind, row):
    clean = returns.copy()
    returns.iloc[rows, 0] = value
    history = recent_history(returns, 3)
    (doubt,) = history.doubts.values()
    assert (doubt.asset, doubt.kind, doubt.date) == ("A", kind, returns.index[row])
    assert str(returns.index[row].date()) in str(doubt)
    pd.testing.assert_frame_equal(history.returns, clean.iloc[-756:, 1:])
    filled = history.doubtful_returns["A"]
    assert filled.std() == pytest.approx(clean["A"].std(), rel=0.1)
    assert filled.corr(clean["B"]) == pytest.approx(clean["A"].corr(clean["B"]), abs=0.12)


@pytest.mark.parametrize("years", [1, 3])
@pytest.mark.parametrize(
    ("rows", "value"),
    [
        (slice(-100, -99), np.nan),
        (slice(-1, None), np.nan),
        (slice(-160, -100), np.nan),
        (slice(-300, -200), np.nan),
        (slice(-160, -100), 0.0),
        (slice(None, -260), np.nan),
        (slice(-100, -99), -0.6),
        (slice(-100, -97), [-0.5, -0.2, 0.15]),
        (slice(-100, -97), [-0.8, 0.3, -0.25]),
    ],
)
def test_gaps_crashes_and_older_listings_are_trusted(returns, rows, value, years):
    returns.iloc[rows, 0] = value
    history = recent_history(returns, years)
    assert not history.doubts
    assert history.returns.shape == (252 * years, 4)
    assert np.isfinite(history.returns.to_numpy()).all()
    pd.testing.assert_frame_equal(history.returns.iloc[:, 1:], returns.iloc[-252 * years :, 1:])


def test_an_empty_first_cell_is_no_short_history(returns):
    returns.iloc[-100, 0] = np.nan
    assert not recent_history(returns.iloc[-100:], 3).doubts


def test_monthly_prices_in_a_daily_table_are_too_few(returns):
    returns["A"] = returns["A"].iloc[-1::-21]
    assert recent_history(returns, 3).doubts["A"].kind == "short"


def test_a_late_twin_offers_no_diversification(returns):
    returns["twin"] = returns["A"].iloc[-300:] + 1e-4 * np.sin(np.arange(300))
    window = recent_history(returns, 3).returns
    assert window["twin"].corr(window["A"]) > 0.999


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.DataWarning")
def test_the_move_across_a_halt_is_kept(returns, tmp_path):
    prices = 50 * (1 + returns).cumprod()
    prices.iloc[-100:, 0] *= 0.6
    prices.iloc[-130:-100, 0] = np.nan
    prices.to_csv(tmp_path / "prices.csv")
    window = recent_history(read_returns(tmp_path / "prices.csv"), 3).returns
    growth = prices.iloc[-1] / prices.iloc[-757]
    np.testing.assert_allclose((1 + window).prod(), growth)


def test_only_cash_and_bills_may_stand_still(returns):
    returns["Cash"] = returns["dead"] = 0.0
    returns["bill"] = np.where(np.arange(900) < 500, 1e-4 + returns["A"] / 1e3, 0.0)
    history = recent_history(returns, 3)
    assert {asset: doubt.kind for asset, doubt in history.doubts.items()} == {"dead": "frozen"}
    assert history.doubtful_returns.empty


def test_bankrupt_and_unlisted_assets_have_no_returns(returns):
    returns.iloc[-1, 0] = -1
    returns["B"] = np.nan
    history = recent_history(returns, 3)
    assert [doubt.kind for doubt in history.doubts.values()] == ["bankrupt", "short"]
    assert history.doubtful_returns.empty


def test_a_coins_weekend_joins_its_monday(returns):
    days = pd.date_range(end="2024-06-28", periods=500)
    coin = pd.Series(np.random.default_rng(1).normal(0, 0.03, 500), days, name="coin")
    table = usable_returns(pd.concat([returns, coin], axis=1, sort=True), Notes())
    history = recent_history(table, 3)
    assert history.rows_per_year == 252
    assert history.returns.index.equals(returns.index[-756:])
    monday = (1 + coin["2024-06-22":"2024-06-24"]).prod() - 1
    assert history.returns.at["2024-06-24", "coin"] == pytest.approx(monday)


def test_undated_rows_need_their_length(returns):
    undated = returns.reset_index(drop=True)
    with pytest.raises(DataError, match="rows_per_year"):
        recent_history(undated, 3)
    assert len(recent_history(undated, 3, 52).returns) == 156


def test_a_table_without_a_trusted_asset_is_refused(returns):
    returns.iloc[-50:] = 0.0
    with pytest.raises(DataError, match="A: its price has not moved"):
        recent_history(returns, 3)
