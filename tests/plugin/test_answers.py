"""The solver's answers against plain CVXPY, dense grids and its own other w-steps."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvxmsbp import CPTUtility, PowerValue, Preferences, TverskyKahneman
from tests import problems
from tests.problems import (
    KINKED,
    LINEAR,
    default_utility,
    moments,
    scenarios,
    solve,
    stats,
    violation,
)
from tests.strategies import preferences

FAST = ["OSQP", "CLARABEL", "CHOLESKY"]
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11}


@pytest.mark.parametrize("solver", [*FAST, "SCS"])
@pytest.mark.parametrize("maximise", [False, True])
def test_linear_preferences_match_cvxpy_with_duals(solver, maximise):
    returns, w = scenarios(), cp.Variable(6)
    constraints = [cp.sum(w) == 1, w >= 0.05, w <= 0.3, w[0] == w[1]]

    def problem(utility):
        gain = 2 * utility - cp.quad_form(w, np.cov(returns.T)) * 5 + 7
        return cp.Problem(cp.Maximize(gain) if maximise else cp.Minimize(-gain), constraints)

    expected = problem(cp.mean(returns @ w)).solve(**TIGHT), w.value
    duals = [constraint.dual_value for constraint in constraints]
    ours = problem(CPTUtility(returns @ w, LINEAR))
    assert solve(ours, solver=solver, starts=2, warm_start=False) == pytest.approx(
        expected[0], abs=1e-9
    )
    assert ours.status == "optimal"
    np.testing.assert_allclose(w.value, expected[1], atol=1e-4)
    for constraint, dual in zip(constraints, duals, strict=True):
        assert np.shape(constraint.dual_value) == np.shape(dual)
        np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-6)


def cone(w):
    return [cp.norm2(w) <= 0.45]


def entropy(w):
    return [cp.sum(cp.entr(w)) >= 1.6]


def semidefinite(w):
    matrix = cp.Variable((2, 2), PSD=True)
    return [cp.diag(matrix) == w[:2], matrix[0, 1] == 0.2]


def leverage(w):
    return [cp.norm1(w - 1 / 6) <= 0.3, cp.sum_largest(w, 2) <= 0.45]


@pytest.mark.parametrize("restrict", [cone, entropy, semidefinite, leverage])
@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}, {"bounds": [0.02, np.inf]}])
def test_concave_preferences_match_cvxpy_under_any_constraints(restrict, attributes):
    returns, w = scenarios(), cp.Variable(6, **attributes)
    outcomes = returns @ w - 0.002 * cp.norm1(w - 0.1)
    constraints = [cp.sum(w) == 1, *restrict(w)]
    oracle = cp.Problem(cp.Maximize(cp.mean(cp.minimum(outcomes, 3 * outcomes))), constraints)
    expected, dual = oracle.solve(solver="CLARABEL"), constraints[0].dual_value
    problem = cp.Problem(cp.Maximize(CPTUtility(outcomes, KINKED)), constraints)
    assert solve(problem, starts=3) == pytest.approx(expected, abs=1e-7)
    assert problem.status == "optimal"
    assert constraints[0].dual_value == pytest.approx(dual, abs=2e-5)
    assert stats(problem)["w_step"] == {leverage: "OSQP", semidefinite: "CLARABEL"}.get(
        restrict, "CHOLESKY"
    )


@pytest.mark.parametrize("solver", FAST)
@pytest.mark.parametrize("seed", range(6))
def test_three_assets_reach_the_best_point_of_a_dense_grid(solver, seed):
    returns = scenarios(15, 3, seed)
    a, b = np.meshgrid(*[np.linspace(0, 1, 301)] * 2)
    grid = np.column_stack([a.ravel(), b.ravel(), 1 - a.ravel() - b.ravel()])
    best = default_utility(grid[grid[:, 2] >= -1e-12] @ returns.T).max()
    problem, w = problems.on_simplex(returns)
    assert best - 1e-9 <= solve(problem, solver=solver) <= best + 1e-4
    assert problem.value == pytest.approx(default_utility(returns @ w.value), abs=1e-14)


@pytest.mark.parametrize("solver", FAST)
@pytest.mark.parametrize("terminal", [0.8, 1.0, 1.3])
def test_two_periods_of_two_assets_reach_the_best_point_of_a_dense_grid(solver, terminal):
    means, covariances = np.array([[0.2, -0.1], [-0.05, 0.25]]), moments(2, 2)[1]
    first = np.linspace(-4, 4, 400_001)
    first = np.column_stack([first, 1 - first])
    wealth = first @ (1 + means[0])
    second = np.linalg.solve([[1, 1], 1 + means[1]], [wealth, np.full_like(wealth, terminal)]).T
    plans = np.stack([first, second], axis=1)
    values = np.einsum("kja,jab,kjb->k", plans, covariances, plans) / 2
    values += 0.01 * (np.abs(plans).sum(axis=(1, 2)) + np.abs(second - first).sum(axis=1))
    values -= default_utility((plans * means).sum(axis=2))
    problem, _ = problems.msbp(means, covariances, terminal=terminal)
    assert values.min() - 1e-4 <= solve(problem, solver=solver) <= values.min() + 1e-8


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        pytest.param({}, {}, id="ordinary"),
        pytest.param({}, {"terminal": 0.7}, id="terminal wealth below the initial"),
        pytest.param({}, {"terminal": 1.0}, id="no gain to share"),
        pytest.param({}, {"tau1": 10, "tau2": 10}, id="large tau"),
        pytest.param({}, {"tau1": 0, "tau2": 0}, id="no penalty"),
        pytest.param({"assets": 20, "rows": 8}, {"tau1": 0.1}, id="more assets than rows"),
        pytest.param({"periods": 1}, {}, id="one period"),
        pytest.param({"periods": 1}, {"terminal": 1.0}, id="outcome at the reference point"),
    ],
)
def test_w_steps_agree_and_beat_the_baseline(shape, settings):
    _, gains, convex, constraints = problems.fused_lasso(*moments(**shape), **settings)
    cp.Problem(cp.Minimize(convex), constraints).solve(**TIGHT)
    baseline = convex.value - default_utility(gains.value)
    values = []
    for solver in FAST:
        problem = cp.Problem(cp.Minimize(convex - CPTUtility(gains)), constraints)
        values.append(solve(problem, solver=solver, warm_start=False))
        assert problem.status == "optimal"
        assert violation(problem) < 1e-8
    assert max(values) <= baseline + 1e-8
    assert max(values) - min(values) < 1e-6


def test_another_solver_agrees_with_the_fast_ones():
    problem, _ = problems.msbp(*moments(3, 5))
    assert solve(problem, solver="SCS") == pytest.approx(solve(problem), abs=1e-7)


@pytest.mark.parametrize("solver", ["OSQP", "CHOLESKY"])
def test_sixty_periods_settle(solver):
    problem, w = problems.msbp(*moments(60, 30, 100))
    solve(problem, solver=solver)
    assert problem.status == "optimal"
    assert violation(problem) < 1e-8
    assert problem.value < stats(problem)["baseline_objective"]
    assert np.abs(w.value[w.value != 0]).min() > 1e-8


@pytest.mark.parametrize("solver", FAST)
@pytest.mark.parametrize(("returns_unit", "wealth"), [(100, 1), (1, 1e6), (1e-2, 1e-3)])
def test_units_need_no_tuning(solver, returns_unit, wealth):
    problem, w = problems.on_simplex(scenarios())
    solve(problem, solver=solver)
    x = cp.Variable(6, nonneg=True)
    utility = CPTUtility(returns_unit * scenarios() @ x)
    scaled = cp.Problem(cp.Maximize(utility), [cp.sum(x) == wealth])
    expected = problem.value * (returns_unit * wealth) ** 0.88
    assert solve(scaled, solver=solver) == pytest.approx(expected, rel=1e-5)
    np.testing.assert_allclose(x.value / wealth, w.value, atol=1e-3)


def test_atoms_with_their_own_preferences_and_weights_add_up():
    mild = Preferences(PowerValue(0.9, 0.9, 1.5), TverskyKahneman(0.8, 0.8), 0.001)
    parts = [problems.on_simplex(scenarios(seed=1)), problems.on_simplex(scenarios(30, 4, 2), mild)]
    first, second = (solve(problem) for problem, _ in parts)
    weight = cp.Parameter(value=3.0)
    total = weight * parts[0][0].objective.expr + parts[1][0].objective.expr / 2
    problem = cp.Problem(cp.Maximize(total), parts[0][0].constraints + parts[1][0].constraints)
    assert solve(problem) == pytest.approx(3 * first + second / 2, abs=1e-7)
    weight.value = 0.0
    assert solve(problem) == pytest.approx(second / 2, abs=1e-7)
    assert parts[0][1].value.sum() == pytest.approx(1)


@pytest.mark.parametrize("solver", FAST)
def test_all_cash_is_found_on_its_cusp(solver):
    w = cp.Variable(6, nonneg=True)
    problem = cp.Problem(cp.Maximize(CPTUtility((scenarios() - 0.01) @ w)), [cp.sum(w) <= 1])
    assert solve(problem, solver=solver) == pytest.approx(0, abs=1e-7)
    assert problem.status == "optimal"


def test_a_scenario_of_zeros_settles():
    returns = scenarios()
    returns[:3] = 0
    problem, _ = problems.on_simplex(returns)
    assert solve(problem) == pytest.approx(solve(problem, solver="CLARABEL"), abs=1e-6)
    assert problem.status == "optimal"


@pytest.mark.parametrize("solver", [*FAST, "SCS"])
def test_a_problem_without_atoms_is_solved_as_it_is(solver):
    _, _, convex, constraints = problems.fused_lasso(*moments())
    problem = cp.Problem(cp.Minimize(convex), constraints)
    assert solve(problem, solver=solver) == pytest.approx(problem.solve(**TIGHT), abs=1e-8)


def test_removed_positions_are_exact_zeros():
    problem, w = problems.msbp(*moments(4, 20), tau1=0.05)
    solve(problem, solver="CHOLESKY")
    assert (w.value == 0).mean() > 0.3
    assert np.abs(w.value[w.value != 0]).min() > 1e-6


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.ConvergenceWarning")
@given(
    preferences, st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 6), st.sampled_from(FAST)
)
def test_random_problems_end_feasible_with_an_honest_status(prefs, seed, rows, assets, solver):
    rng = np.random.default_rng(seed)
    returns, w = 10 * scenarios(rows, assets, seed), cp.Variable(assets)
    risk, tau = rng.choice([0, 0.1], 2)
    objective = risk * cp.sum_squares(w) + tau * cp.norm1(w) - CPTUtility(returns @ w, prefs)
    cap = rng.uniform(0.2, 2)
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1, w >= -0.5, w <= cap])
    solve(problem, solver=solver, starts=4)
    if cap * assets < 1:
        assert problem.status == "infeasible"
        return
    x, info = w.value, stats(problem)
    assert violation(problem) < 1e-8
    assert problem.value == pytest.approx(
        risk * x @ x + tau * np.abs(x).sum() - prefs.utility(returns @ x)
    )
    assert problem.value <= info["baseline_objective"] + 1e-7
    stationary = info["primal_residual"] <= 1e-6 and info["dual_residual"] <= 1e-5
    assert stationary or problem.status != "optimal"
