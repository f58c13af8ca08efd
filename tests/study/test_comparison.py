import numpy as np
import pytest

from cvxmsbp.errors import DataWarning
from cvxmsbp.portfolio import Strategy
from cvxmsbp.study import compare
from tests.problems import default_utility
from tests.study.cases import (
    FREE,
    STOCKS,
    TWO_YEARS,
)
from tests.synthetic import draw_prices, read_back


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
def test_compare_measures_all_three_on_the_same_estimates():
    result = compare(STOCKS)
    metrics = result.metrics
    assert metrics.index.tolist() == ["msbp", "fused_lasso", "equal_weight"]
    assert metrics["objective"].idxmin() == "msbp"
    assert (metrics["objective"] + metrics["utility"]).idxmin() == "fused_lasso"
    growth = (1 + STOCKS.groupby(STOCKS.index.year).sum().mean(axis=1)).prod()
    np.testing.assert_allclose(metrics["terminal_wealth"], growth)
    yearly = STOCKS.groupby(STOCKS.index.year).sum().mean(axis=1)
    sure = metrics.at["equal_weight", "certainty_equivalent"]
    assert default_utility(np.array([sure])) == pytest.approx(default_utility(yearly.to_numpy()))
    assert str(result).startswith("In-sample")


@pytest.mark.filterwarnings("ignore:.*by design")
def test_a_study_repeats_the_readers_warnings(tmp_path):
    prices = draw_prices("2019", "2021-12-31")
    prices.loc["2019-03-05", "A"] = prices.loc["2021-03-05", "B"] = np.nan
    prices.loc["2019-06-03":, "C"] /= 10
    with pytest.warns(DataWarning):
        returns = read_back(prices, tmp_path)

    study = compare(returns.loc["2020":], FREE)
    assert "The price of C (2019-06-03) jumps" in study.warnings[0]
    assert any("carried over short gaps in A (2019-03-05), B" in note for note in study.notes)


@pytest.mark.filterwarnings("ignore:.*by design")
@pytest.mark.parametrize(("options", "used"), [({}, "CLARABEL"), ({"solver": "OSQP"}, "OSQP")])
def test_the_baseline_is_solved_by_clarabel_unless_a_solver_is_named(options, used):
    plans = compare(TWO_YEARS, Strategy(solve_options=options)).plans
    assert plans["fused_lasso"].stats["w_step"] == used


@pytest.mark.filterwarnings("ignore:.*by design")
@pytest.mark.parametrize(
    "attrs", [{"notes": "vendor feed", "warnings": None}, {"file": 3, "warnings": ["mine"]}]
)
def test_a_users_own_attrs_are_left_alone(attrs):
    returns = TWO_YEARS.copy()
    returns.attrs = attrs
    study = compare(returns)
    assert (study.notes, study.settings["file"], returns.attrs) == ([], None, attrs)
    assert "mine" not in study.warnings
