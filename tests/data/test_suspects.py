import numpy as np
import pytest

from cvxmsbp.data import estimate, example_returns, forecast
from cvxmsbp.data.periods import rows_in_a_year
from cvxmsbp.data.suspects import frozen_prices, likely_splits, runs
from cvxmsbp.errors import DataWarning
from tests.synthetic import draw_prices, draw_returns, read_back


def places(returns):
    values, yearly = returns.to_numpy(), rows_in_a_year(returns.index)
    found = runs(likely_splits(values) | frozen_prices(values, returns.columns, yearly))
    return [(returns.columns[column], str(returns.index[row].date())) for column, row, _ in found]


@pytest.mark.parametrize("factor", [2, 3, 4, 7, 20, 1 / 2, 1 / 10])
@pytest.mark.parametrize("row", [1, 70, -1])
def test_a_split_is_named_with_its_date(tmp_path, factor, row):
    prices = draw_prices("2023", "2023-06-30")
    prices.iloc[row:, 1] /= factor
    with pytest.warns(DataWarning, match=rf"B \({prices.index[row].date()}\) jumps as in a split"):
        returns = read_back(prices, tmp_path)
    np.testing.assert_allclose(returns, prices.pct_change().iloc[1:])


@pytest.mark.parametrize("moves", [[-0.5, 0.2], [-0.15, -0.5], [-0.6], [-0.35]])
def test_a_crash_with_tremors_or_at_no_round_factor_is_no_split(moves):
    returns = draw_returns("2023", "2023-06-30")
    returns.iloc[70 : 70 + len(moves), 0] = moves
    assert places(returns) == []


@pytest.mark.parametrize("step", ["B", "W", "ME"])
def test_real_adjusted_prices_raise_nothing(step):
    prices = (1 + example_returns()).cumprod().resample(step).last().dropna()
    assert places(prices.pct_change().iloc[1:]) == []


@pytest.mark.parametrize(("step", "rows"), [("B", 15), ("W", 4)])
def test_a_frozen_price_is_named_but_cash_and_holidays_are_not(step, rows):
    returns = draw_returns("2022", "2022-12-31", step).assign(cash=0.0)
    returns.iloc[10 : 10 + rows, 0] = 0.0
    returns.iloc[10 : 9 + rows, 1] = 0.0
    assert places(returns) == [("A", str(returns.index[10].date()))]


def test_frames_are_checked_too_but_only_in_the_rows_used():
    returns = draw_returns("2020", "2022-12-31")
    returns.loc[:"2020-06", "C"] = 0.0
    with pytest.warns(DataWarning, match=r"C cannot be held.*frozen"):
        estimate(returns)
    assert forecast(returns).available.all()


def test_a_jump_across_a_gap_is_suspect_at_any_factor_and_a_first_return_is_not():
    returns = np.random.default_rng(0).normal(0, 0.01, (120, 2))
    returns[40:80, 0] = returns[:80, 1] = np.nan
    returns[80] = 1 / 4.5 - 1
    assert likely_splits(returns)[80].tolist() == [True, False]
