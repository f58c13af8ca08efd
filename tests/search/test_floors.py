"""Utility as a constraint, and unequal probabilities."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility
from cvxmsbp.errors import ConvergenceWarning, ProblemError
from tests.problems import KINKED, default_utility, on_simplex, scenarios, solve, stats

R = scenarios(40, 6)


def kinked(outcomes):
    return cp.mean(cp.minimum(outcomes, 3 * outcomes))


def least_risk(w):
    return cp.Minimize(100 * cp.quad_form(w, np.cov(R.T))), [cp.sum(w) == 1, w >= 0]


SHAPES = {
    "alone": lambda u, w, c: (0, [u(R @ w) >= c]),
    "sum": lambda u, w, c: (0, [u(R[:20] @ w) / 2 + 0.5 * u(R[20:] @ w) >= c]),
    "affine": lambda u, w, c: (0, [cp.NonNeg(u(R @ w) - c + 1e-4 * (w[0] - 0.1))]),
    "two": lambda u, w, c: (0, [u(R @ w) >= c, 1000 * u(R[:30] @ w) >= 1000 * c - 3]),
    "beside an atom": lambda u, w, c: (u(R[:10] @ w), [u(R @ w) >= c]),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_concave_floor_matches_cvxpy_with_its_dual(shape, solver):
    w = cp.Variable(6)
    risk, rules = least_risk(w)
    highest = cp.Problem(cp.Maximize(kinked(R @ w)), rules).solve(solver="CLARABEL")
    cp.Problem(risk, rules).solve(solver="CLARABEL")
    least = cp.Parameter(value=0.7 * highest + 0.3 * kinked(R @ w).value)
    found = []
    for utility in (kinked, lambda outcomes: CPTUtility(outcomes, KINKED)):
        gain, floors = SHAPES[shape](utility, w, least)
        problem = cp.Problem(cp.Minimize(risk.expr - gain), rules + floors)
        if utility is kinked:
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        else:
            solve(problem, solver=solver, starts=3, warm_start=False)
        assert problem.status == "optimal"
        found.append([problem.value, *(float(floor.dual_value) for floor in floors)])
    assert found[0][1] > 0.01
    assert found[1][0] == pytest.approx(found[0][0], abs=1e-7)
    assert found[1][1:] == pytest.approx(found[0][1:], rel=1e-2, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("linear", [False, True])
def test_a_floor_reaches_the_best_point_of_a_dense_grid(seed, linear):
    """A linear cost leaves gaps in the frontier that no weight on the utility reaches."""
    returns = scenarios(12, 3, seed)
    a, b = (side.ravel() for side in np.meshgrid(*[np.linspace(0, 1, 301)] * 2))
    grid = np.column_stack([a, b, 1 - a - b])[a + b <= 1]
    utilities = default_utility(grid @ returns.T)
    far = grid[utilities.argmin()]
    costs = -grid @ far if linear else ((grid - far) ** 2).sum(axis=1)
    least = np.quantile(utilities, 0.8)
    w = cp.Variable(3, nonneg=True)
    cost = -far @ w if linear else cp.sum_squares(w - far)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, CPTUtility(returns @ w) >= least])
    assert solve(problem) <= costs[utilities >= least].min() + 1e-7
    assert problem.status == "optimal"
    assert default_utility(returns @ w.value) >= least - 1e-9


def test_a_slack_floor_changes_nothing():
    w = cp.Variable(6)
    risk, rules = least_risk(w)
    floor = CPTUtility(R @ w) >= -1
    expected = cp.Problem(risk, rules).solve(solver="CLARABEL")
    assert solve(cp.Problem(risk, [*rules, floor])) == pytest.approx(expected, abs=1e-8)
    assert floor.dual_value == 0


def test_a_floor_out_of_reach_is_infeasible_only_with_a_proof():
    highest, w = on_simplex(scenarios(5, 3))
    best = solve(highest, certify=True)
    floor = highest.objective.expr >= best + 0.001
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w)), [*highest.constraints, floor])
    with pytest.warns(ConvergenceWarning, match="best utility reached"):
        solve(problem)
    assert problem.status == "infeasible_inaccurate"
    assert stats(problem)["best_utility"] == [pytest.approx(best, abs=1e-7)]
    solve(problem, certify=True)
    assert problem.status == "infeasible"


def test_a_floor_just_under_the_highest_utility_is_met():
    highest, w = on_simplex(R)
    least = solve(highest) - 1e-7
    risk, rules = least_risk(w)
    problem = cp.Problem(risk, [*rules, highest.objective.expr >= least])
    solve(problem, warm_start=False)
    assert problem.status == "optimal"
    assert default_utility(R @ w.value) >= least - 1e-9


@pytest.mark.parametrize("wrong", [lambda u: u <= 0, lambda u: u == 0, lambda u: -2 * u >= 0])
def test_the_wrong_direction_is_refused(wrong):
    w = cp.Variable(6)
    with pytest.raises(ProblemError, match="is not DCP"):
        solve(cp.Problem(cp.Minimize(cp.sum_squares(w)), [wrong(CPTUtility(R @ w))]))


@pytest.mark.parametrize("seed", range(4))
def test_a_repeated_scenario_gives_the_solution_of_one_twice_as_likely(seed):
    returns = scenarios(15, 4, seed)
    counts = np.random.default_rng(seed).integers(0, 4, 15)
    repeated, w = on_simplex(np.repeat(returns, counts, axis=0))
    expected, weights = solve(repeated), w.value
    chances = cp.Parameter(15, value=counts / counts.sum())
    utility = CPTUtility(returns @ w, probabilities=chances)
    problem = cp.Problem(cp.Maximize(utility), repeated.constraints)
    assert solve(problem, warm_start=False) == pytest.approx(expected, abs=1e-8)
    np.testing.assert_allclose(w.value, weights, atol=1e-3)


def test_a_free_threshold_is_proven_like_the_utility_itself():
    highest, _ = on_simplex(scenarios(4, 4))
    least = cp.Variable()
    problem = cp.Problem(
        cp.Maximize(least), [*highest.constraints, highest.objective.expr >= least]
    )
    assert solve(problem, certify=True) == pytest.approx(solve(highest, certify=True), abs=2e-6)
    assert stats(problem)["certified"]
    with pytest.warns(ConvergenceWarning, match="time_limit") as caught:
        solve(problem, time_limit=0, warm_start=False)
    assert problem.status == "user_limit"
    assert caught[0].filename.endswith("problems.py")


@pytest.mark.parametrize("wealth", [1, 1e6])
@pytest.mark.parametrize(
    ("welfare", "on_grid"),
    [(cp.min, np.min), (lambda u: cp.sum(cp.log(u)), lambda u, axis: np.log(u).sum(axis))],
)
def test_thresholds_that_the_objective_raises_reach_a_grids_best(welfare, on_grid, wealth):
    regimes = np.split(scenarios(24, 3, seed=2), 3)
    a, b = (side.ravel() for side in np.meshgrid(*[np.linspace(0, 1, 201)] * 2))
    grid = np.column_stack([a, b, 1 - a - b])[a + b <= 1]
    best = on_grid(0.2 + np.array([default_utility(grid @ r.T) for r in regimes]), axis=0).max()
    w, levels = cp.Variable(3, nonneg=True), cp.Variable(3)
    floors = [CPTUtility(r @ w) >= level for r, level in zip(regimes, levels, strict=True)]
    goal = welfare(0.2 + levels / wealth**0.88)
    problem = cp.Problem(cp.Maximize(goal), [cp.sum(w) == wealth, *floors])
    assert solve(problem) >= best - 1e-6
    assert problem.status == "optimal"
