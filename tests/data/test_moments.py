import numpy as np
import pytest

from cvxmsbp.data import estimate, forecast
from cvxmsbp.portfolio import Constraints, Strategy, plan
from tests.synthetic import draw_returns

RETURNS = draw_returns("2020", "2021-12-31")


def yearly_growth(returns):
    return (1 + returns).groupby(returns.index.year).prod()


def test_compounded_means_are_what_a_holder_earns():
    found = estimate(RETURNS, compound=True)
    np.testing.assert_allclose(found.means, yearly_growth(RETURNS) - 1)
    np.testing.assert_allclose(found.scenarios[0].mean(axis=0), found.means.iloc[0])
    coming = forecast(RETURNS, period="quarter", compound=True).means.iloc[0]
    np.testing.assert_allclose((1 + coming) ** 4, (1 + RETURNS.iloc[-252:]).prod())
    equal = plan(RETURNS, Strategy(compound=True), model="equal_weight")
    assert equal.wealth["end"].iloc[-1] == pytest.approx(yearly_growth(RETURNS).mean(axis=1).prod())


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
def test_only_a_sum_below_total_loss_is_compounded_by_default():
    returns = RETURNS.copy()
    returns.iloc[100:104, :4] = -0.4
    expected = returns.groupby(returns.index.year).sum()
    expected.iloc[0, :4] = yearly_growth(returns).iloc[0, :4] - 1
    found = estimate(returns)
    np.testing.assert_allclose(found.means, expected)
    made = plan(found, Strategy(constraints=Constraints(long_only=True)))
    assert made.metrics["lowest_wealth"] > 0


@pytest.mark.parametrize("wobble", [0, 1e-6])
def test_shrinkage_leaves_a_riskless_asset_and_the_others_as_they_were(wobble):
    bills = 1e-4 + wobble * np.sin(np.arange(len(RETURNS)))
    both = estimate(RETURNS.assign(bills=bills), covariance="ledoit-wolf").covariances
    alone = estimate(RETURNS, covariance="ledoit-wolf").covariances
    assert both[:, -1, -1].max() <= 262 * wobble**2
    np.testing.assert_allclose(both[:, :-1, :-1], alone, atol=1e-15)
