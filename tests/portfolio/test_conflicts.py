from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import ESG, estimate
from cvxmsbp.errors import DataError, InputError, NoPlanError, PlanWarning
from cvxmsbp.portfolio import Constraints, Strategy, plan, risk
from tests.synthetic import NAMES, draw_returns

pytestmark = pytest.mark.filterwarnings("ignore:.*by design")
ESTIMATES = estimate(draw_returns("2020", "2022-12-31"))
GROUPS = pd.DataFrame({"sector": list("aabbc"), "region": list("xyxyy")}, NAMES)
POOR = ESG(pd.Series([0, 1, 2, 1, 0], NAMES, float), low=0, high=10, higher_is_better=True)
# How a message names each limit.
WORDS = ["long_only", "cap=", "leverage", "wealth_floor", "'a'", "'b'", "'x'", "esg_floor", "extra"]
SLACK = Constraints(
    cap=5, leverage=50, wealth_floor=0.01, groups=GROUPS, group_limits={"a": 9, "b": 9, "x": 9}
)
NO_LOOSE_LIMITS = {"cap": None, "leverage": None, "group_limits": 0.99}


@pytest.mark.parametrize(
    ("changes", "culprits"),
    [
        ({"cap": 0.1}, ["cap="]),
        ({"extra": lambda w, _: [w <= 0.1]}, ["extra"]),
        ({"cap": 0.25, "group_limits": {"a": 0.1, "b": 9, "x": 9}}, ["cap=", "'a'"]),
        ({"long_only": True, "esg_floor": 2.5, **NO_LOOSE_LIMITS}, ["long_only", "esg_floor"]),
        (
            {"leverage": 1.2, "cap": 1.1, "group_limits": {"b": (1.5, None), "x": 1.1}},
            ["leverage", "'b'"],
        ),
    ],
)
def test_only_the_conflicting_limits_are_named(changes, culprits):
    strategy = Strategy(esg=POOR, terminal=None, constraints=replace(SLACK, **changes))
    with pytest.raises(NoPlanError) as caught:
        plan(ESTIMATES, strategy)
    assert [word for word in WORDS if word in str(caught.value)] == culprits


def test_an_unreachable_target_names_what_is_in_its_way():
    highest = (1 + ESTIMATES.means.max(axis=1)).prod()
    limits = Constraints(long_only=True, wealth_floor=0.01)
    with pytest.raises(NoPlanError, match=rf"under long_only=True\. .* to {highest:.6g}"):
        plan(ESTIMATES, Strategy(terminal=50, constraints=limits))


@pytest.mark.parametrize(
    "limits",
    [
        {"a": 0.3, "x": 0.25},
        {("sector", "a"): 0.3, "region": {"x": 0.25}},
        {"sector": 0.9, "a": 0.3, "x": (0, 0.25)},
    ],
)
def test_two_groupings_agree_with_the_constraints_written_out(limits):
    def written(w, _):
        wealth = cp.sum(w, axis=1)
        return [w[:, 0] + w[:, 1] <= 0.3 * wealth, w[:, 0] + w[:, 2] <= 0.25 * wealth]

    def objective(**options):
        strategy = Strategy(terminal=None, constraints=Constraints(long_only=True, **options))
        return plan(ESTIMATES, strategy, model="fused_lasso").metrics["objective"]

    found = objective(groups=GROUPS.iloc[::-1], group_limits=limits)
    assert found == pytest.approx(objective(extra=written), abs=1e-6)
    assert found != pytest.approx(objective(), abs=1e-4)


def test_a_group_in_two_groupings_must_be_qualified():
    with pytest.raises(InputError, match=r"Say which, as in \('sector', 'a'\)"):
        Constraints(groups=GROUPS.assign(region=list("aayyy")), group_limits={"a": 0.3})


def test_a_numeric_target_is_financial_with_kappa():
    made = plan(ESTIMATES, Strategy(esg=POOR, kappa=0.5, terminal=2.0), wealth=10)
    ends = (made.holdings * (1 + ESTIMATES.means)).sum(axis=1).to_numpy()
    np.testing.assert_allclose([*made.holdings.sum(axis=1), 20], [10, *ends], rtol=1e-6)


def test_extra_constraints_hold_for_the_holdings_with_kappa():
    limits = Constraints(extra=lambda w, _: [w <= 0.4])
    made = plan(ESTIMATES, Strategy(esg=POOR, kappa=0.5, constraints=limits))
    assert made.holdings.max().max() <= 0.4 + 1e-6


def test_extra_constraints_on_proportions_keep_the_papers_model():
    def made(**options):
        strategy = Strategy(esg=POOR, kappa=0.5, constraints=Constraints(**options))
        return plan(ESTIMATES, strategy, model="fused_lasso").holdings

    np.testing.assert_allclose(made(extra=lambda w, _: [w >= 0]), made(long_only=True), atol=1e-5)


def test_holdings_that_sum_to_rounding_need_a_wealth():
    held = {"A": 0.1, "B": 0.2, "C": -0.3}
    with pytest.raises(DataError, match="State it with wealth="):
        plan(ESTIMATES, holdings=held)
    assert plan(ESTIMATES, holdings=held, wealth=1).holdings.iloc[0].sum() == pytest.approx(1)


def test_a_constant_utility_is_reported():
    year = draw_returns("2020", "2020-12-31")
    with pytest.warns(PlanWarning, match="utility constant"):
        fixed = plan(year)
    np.testing.assert_allclose(fixed.holdings, plan(year, model="fused_lasso").holdings, atol=1e-5)
    with pytest.warns(PlanWarning, match="utility_weight=0"):
        plan(ESTIMATES, Strategy(utility_weight=0))
    assert plan(year, Strategy(terminal_is_floor=True)).status == "optimal"


def test_risk_follows_a_parameter_covariance():
    w = cp.Variable((2, 5))
    changing = cp.Parameter((5, 5), PSD=True)
    fixed, *others = ESTIMATES.covariances
    problem = cp.Problem(cp.Minimize(risk(w, [fixed, changing])), [cp.sum(w, axis=1) == 1])
    for matrix in others:
        changing.value = matrix
        least = sum(1 / np.linalg.inv(each).sum() for each in (fixed, matrix))
        assert problem.solve(method="msbp_admm") == pytest.approx(least, rel=1e-5)
    with pytest.raises(InputError, match="PSD=True"):
        risk(w, [fixed, cp.Parameter((5, 5))])
