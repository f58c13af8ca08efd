"""Functions of utilities, and vectors of them."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility
from cvxmsbp.errors import ConvergenceWarning, ProblemError
from cvxmsbp.plugin.reading.formulation import formulate
from tests.problems import KINKED, default_utility, scenarios, solve, stats

RETURNS = np.random.default_rng(3).normal(0.03, 0.05, (2, 3, 2))
SHARES = np.linspace(0, 1, 20001)
ON_GRID = np.array([default_utility(np.c_[SHARES, 1 - SHARES] @ r.T) for r in RETURNS])
FUNCTIONS = {
    "min": (cp.min, lambda u: u.min(axis=0)),
    "log": (lambda u: cp.sum(cp.log(u + 0.2)), lambda u: np.log(u + 0.2).sum(axis=0)),
    "geo_mean": (lambda u: cp.geo_mean(u + 0.2), lambda u: np.sqrt((u + 0.2).prod(axis=0))),
    "shortfall": (
        lambda u: -cp.sum_squares(cp.pos(0.1 - u)),
        lambda u: -(np.maximum(0.1 - u, 0) ** 2).sum(axis=0),
    ),
    "beside a sum": (lambda u: cp.min(u) + u[0] / 4, lambda u: u.min(axis=0) + u[0] / 4),
}


def two_utilities():
    w = cp.Variable(2, nonneg=True)
    return w, CPTUtility(cp.vstack([r @ w for r in RETURNS]), axis=1)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_utilities_reaches_the_best_of_a_grid_with_a_valid_bound(name):
    w, each = two_utilities()
    function, on_arrays = FUNCTIONS[name]
    problem = cp.Problem(cp.Maximize(function(each)), [cp.sum(w) == 1])
    best = on_arrays(ON_GRID).max()
    assert solve(problem, certify=True, starts=2) == pytest.approx(best, abs=1e-5)
    assert (problem.status, stats(problem)["certified"]) == ("optimal", True)
    assert stats(problem)["bound"] >= best - 1e-8
    assert problem.variables() == [w]
    with pytest.raises(cp.error.DCPError, match='method="msbp_admm"'):
        problem.solve()


@pytest.mark.parametrize("name", ["min", "log", "beside a sum"])
def test_a_proof_needs_no_bounds_where_a_risk_term_limits_the_outcomes(name):
    w, shares = cp.Variable(2), np.linspace(-3, 4, 70001)
    weights = np.c_[shares, 1 - shares]
    function, on_arrays = FUNCTIONS[name]
    each = cp.hstack([CPTUtility(r @ w) for r in RETURNS])
    problem = cp.Problem(cp.Maximize(function(each) - 0.2 * cp.sum_squares(w)), [cp.sum(w) == 1])
    on_grid = np.array([default_utility(weights @ r.T) for r in RETURNS]).clip(min=-0.19)
    best = (on_arrays(on_grid) - 0.2 * (weights**2).sum(axis=1)).max()
    assert solve(problem, certify=True, starts=1) == pytest.approx(best, abs=1e-5)
    assert stats(problem)["certified"]
    assert stats(problem)["bound"] >= best - 1e-8


def test_utilities_may_be_the_outcomes_of_another():
    w, each = two_utilities()
    problem = cp.Problem(cp.Maximize(CPTUtility(each - 0.03)), [cp.sum(w) == 1])
    assert solve(problem) == pytest.approx(default_utility(ON_GRID.T - 0.03).max(), abs=1e-5)


@pytest.mark.parametrize("form", ["vector floor", "minimum"])
def test_the_duals_are_cvxpys_on_a_concave_problem(form):
    regimes = np.split(scenarios(30, 4) + 0.004, 3)

    def pose(utility):
        w, level = cp.Variable(4), cp.Variable()
        each = cp.hstack([utility(r @ w) for r in regimes])
        floor = (each if form == "vector floor" else cp.min(each)) >= level
        objective = cp.Maximize(level - 0.05 * cp.sum_squares(w))
        return cp.Problem(objective, [cp.sum(w) == 1, floor])

    plain = pose(lambda y: cp.mean(cp.minimum(y, 3 * y)))
    problem = pose(lambda y: CPTUtility(y, KINKED))
    assert solve(problem, starts=2) == pytest.approx(plain.solve(solver="CLARABEL"), abs=1e-7)
    for ours, theirs in zip(problem.constraints, plain.constraints, strict=True):
        assert np.shape(ours.dual_value) == np.shape(theirs.dual_value)
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-4)


def test_a_worst_case_starts_from_given_values_and_from_its_last_answer():
    w, each = two_utilities()
    shift = cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Maximize(cp.minimum(each[0] + shift, each[1])), [cp.sum(w) == 1])
    w.value = np.array([0.1, 0.9])
    solve(problem, starts=1, warm_start=True)
    assert stats(problem)["starts"][0]["start"] == "given"
    solve(problem)
    problem = pickle.loads(pickle.dumps(problem))
    problem.parameters()[0].value = 1e-4
    best = np.minimum(ON_GRID[0] + 1e-4, ON_GRID[1]).max()
    assert solve(problem, warm_start=True) == pytest.approx(best, abs=1e-5)
    assert [start["start"] for start in stats(problem)["starts"]] == ["previous"]


@pytest.mark.parametrize("form", [lambda u, c: u >= c, lambda u, c: cp.min(u) >= c])
def test_floors_out_of_reach_are_infeasible_only_with_a_proof(form):
    w, each = two_utilities()
    problem = cp.Problem(cp.Minimize(w[0]), [cp.sum(w) == 1, form(each, ON_GRID.max() + 0.01)])
    with pytest.warns(ConvergenceWarning, match="no proof"):
        solve(problem, starts=2)
    assert problem.status == "infeasible_inaccurate"
    solve(problem, starts=2, certify=True)
    assert problem.status == "infeasible"


def test_a_worst_case_of_arbitrages_is_unbounded():
    w = cp.Variable(2, nonneg=True)
    worst = cp.minimum(*(CPTUtility(np.abs(r) @ w) for r in RETURNS))
    problem = cp.Problem(cp.Maximize(worst))
    assert (solve(problem, starts=2), problem.status) == (np.inf, "unbounded")


def test_a_worst_case_takes_integers():
    n = cp.Variable(2, integer=True)
    worst = cp.minimum(*(CPTUtility(r @ n / 5) for r in RETURNS))
    problem = cp.Problem(cp.Maximize(worst), [n >= 0, cp.sum(n) == 5])
    best = ON_GRID.min(axis=0)[::4000].max()
    assert solve(problem, starts=2, certify=True) == pytest.approx(best, abs=1e-8)
    assert stats(problem)["certified"]


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_weighted_sum_of_a_vector_needs_no_floor(axis):
    x = cp.Variable((3, 3))
    problem = cp.Problem(cp.Maximize(np.array([0.5, 0.0, 2.0]) @ CPTUtility(x, axis=axis)))
    utilities = formulate(problem).utilities
    assert ([term.weight for term in utilities.terms], utilities.floors) == ([0.5, 2.0], ())
    assert utilities.terms[1].outcomes.columns.tolist() == ([2, 5, 8] if axis else [6, 7, 8])


@pytest.mark.parametrize(
    "wrong",
    [
        lambda u: -cp.min(u),
        cp.max,
        lambda u: -cp.square(u[0]),
        lambda u: cp.log(1 - u[0]),
        lambda u: -cp.abs(u[0] - u[1]),
        lambda u: cp.minimum(u[0], -u[1]),
        lambda u: u[0] * u[1],
        lambda u: -cp.cumsum(u)[1],
    ],
)
def test_anything_else_is_refused_with_the_rule(wrong):
    w, each = two_utilities()
    with pytest.raises(ProblemError, match="concave, nondecreasing"):
        solve(cp.Problem(cp.Maximize(wrong(each)), [cp.sum(w) == 1]))
