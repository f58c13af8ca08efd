import numpy as np
import pandas as pd
import pytest

from cvxmsbp._notes import Notes
from cvxmsbp.data import estimate
from cvxmsbp.data.quality import checked_returns
from cvxmsbp.errors import InputError
from tests.synthetic import draw_prices, draw_returns, read_back


@pytest.mark.parametrize(("step", "closed"), [("B", 8), ("D", 9)])
def test_a_long_holiday_is_bridged(tmp_path, step, closed):
    prices = draw_prices("2023-01-02", "2023-03-31", step)
    prices.iloc[12 : 12 + closed, 0] = np.nan
    returns = read_back(prices, tmp_path)
    np.testing.assert_allclose(returns, prices.ffill().pct_change().iloc[1:])


def test_max_gap_moves_the_limit_both_ways(tmp_path):
    prices = draw_prices("2023-01-02", "2023-03-31")
    prices.iloc[10:22, 0] = np.nan
    prices.iloc[30, 1] = np.nan
    for max_gap, missing in ((None, [12, 0]), (12, [0, 0]), (11, [12, 0]), (0, [12, 1])):
        returns = read_back(prices, tmp_path, max_gap=max_gap)
        assert returns[["A", "B"]].isna().sum().tolist() == missing
    with pytest.raises(InputError, match="max_gap"):
        read_back(prices, tmp_path, max_gap=-1)


@pytest.mark.parametrize("step", ["W-MON", "MS", "ME"])
def test_empty_event_rows_change_nothing_even_if_they_are_most(tmp_path, step):
    prices = draw_prices("2021", "2022-12-31", step)
    events = (prices.index + pd.Timedelta(days=2)).union(prices.index + pd.Timedelta(days=3))
    returns = read_back(prices.reindex(prices.index.union(events)), tmp_path)
    np.testing.assert_allclose(returns, prices.pct_change().iloc[1:])


@pytest.mark.parametrize(("step", "name"), [("W-MON", "week"), ("W-SUN", "week"), ("MS", "month")])
def test_the_latest_quote_is_no_period(tmp_path, step, name):
    prices = draw_prices("2021", "2022-12-01", step)
    expected = prices.pct_change().iloc[1:]
    prices.loc[prices.index[-1] + pd.Timedelta(days=3)] = 1.01 * prices.iloc[-1]
    np.testing.assert_allclose(read_back(prices, tmp_path), expected)


def test_a_stray_row_before_the_last_month_end_is_merged():
    prices = draw_prices("2020-12", "2022-12-31", "ME")
    expected = estimate(prices.pct_change())
    prices.loc[pd.Timestamp("2022-12-13")] = 1.05 * prices.iloc[-1]
    found = estimate(prices.sort_index().pct_change())
    np.testing.assert_allclose(found.means, expected.means)


def in_utc(prices, zone, hour=0):
    return prices.shift(hour, "h").tz_localize(zone).tz_convert("UTC")


@pytest.mark.parametrize("zone", ["Europe/London", "Asia/Kolkata", "Pacific/Auckland"])
@pytest.mark.parametrize("unix", [False, True])
def test_local_midnights_in_utc_get_their_own_dates(tmp_path, zone, unix):
    prices = draw_prices("2022", "2022-12-31")
    saved = in_utc(prices, zone)
    if unix:
        saved.index = pd.Index([int(stamp.timestamp()) for stamp in saved.index], name="date")
    assert list(read_back(saved, tmp_path).index) == list(prices.index[1:])


def test_a_long_table_may_mix_midnights_and_closing_times(tmp_path):
    close = draw_prices("2022", "2022-12-31")["A"].to_frame("close")
    east = in_utc(close, "Europe/Vienna").assign(ticker="EAST")
    west = in_utc(close**2, "America/New_York", hour=16).assign(ticker="WEST")
    returns = read_back(pd.concat([east, west]), tmp_path)
    np.testing.assert_allclose((1 + returns["EAST"]) ** 2, 1 + returns["WEST"])


def test_closing_times_and_local_offsets_stay(tmp_path):
    prices = draw_prices("2022", "2022-12-31")
    for saved in (in_utc(prices, "America/New_York", hour=16), prices.tz_localize("Asia/Tokyo")):
        assert list(read_back(saved, tmp_path).index) == list(prices.index[1:])
        assert len(estimate(saved.pct_change()).means) == 1


def test_a_frame_s_midnights_in_utc_get_their_own_dates():
    returns = draw_returns("2022", "2022-12-31")
    assert checked_returns(in_utc(returns, "Asia/Tokyo"), Notes()).index.equals(returns.index)
