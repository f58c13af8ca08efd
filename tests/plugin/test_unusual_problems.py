"""Legal problems that are written in ways a solver may not expect."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

from cvxmsbp import CPTUtility
from cvxmsbp.errors import ProblemError
from cvxmsbp.plugin.scaled import Scaled
from tests.problems import KINKED, LINEAR, on_simplex, scenarios, solve, stats

R = scenarios(60, 20)
FAST = ["OSQP", "CLARABEL", "CHOLESKY"]


@pytest.mark.parametrize("solver", FAST)
@pytest.mark.parametrize("wealth", [1, 3e6])
def test_trades_may_be_the_variables(solver, wealth):
    held, trades = np.full(20, wealth / 20 * (1 + 2e-16)), cp.Variable(20)
    assert held.sum() != wealth
    w = held + trades
    problem = cp.Problem(cp.Maximize(CPTUtility(R @ w, KINKED)), [cp.sum(w) == wealth, w >= 0])
    simplex, x = on_simplex(R)
    oracle = cp.Problem(cp.Maximize(cp.mean(cp.minimum(R @ x, 3 * R @ x))), simplex.constraints)
    expected = oracle.solve(solver="CLARABEL")
    assert solve(problem, solver=solver) / wealth == pytest.approx(expected, abs=2e-8)
    assert problem.status == "optimal"


@pytest.mark.parametrize("solver", ["OSQP", "CHOLESKY"])
@pytest.mark.parametrize("loose", [1e6, 1e9, 1e20])
def test_loose_bounds_and_large_bystanders_change_nothing(solver, loose):
    w, bystander = cp.Variable(20), cp.Variable()
    objective = cp.Minimize(cp.sum_squares(w) - CPTUtility(R @ w + 0.001, KINKED))
    for rules in (
        [cp.sum(w) == 0],
        [cp.sum(w) <= 1, R.mean(axis=0) @ w >= 0.001],
        [cp.sum(w) == 1],
    ):
        expected = solve(cp.Problem(objective, rules), solver=solver, warm_start=False)
        extras = [[w <= loose, w >= -loose]] + [[bystander == loose]] * (loose < 1e10)
        for extra in extras:
            problem = cp.Problem(objective, rules + extra)
            assert solve(problem, solver=solver, warm_start=False) == pytest.approx(
                expected, abs=1e-8
            )
            assert problem.status == "optimal"


def test_a_huge_starting_value_is_only_a_direction():
    problem, w = on_simplex(R)
    best = solve(problem)
    w.value = np.full(20, 1e7)
    assert solve(problem) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("bend", [cp.log1p, lambda x: cp.minimum(x, 0.05)])
def test_a_concave_argument_is_searched_like_an_affine_one(bend):
    affine, w = on_simplex(R)
    utility, risk = CPTUtility(bend(R @ w)), 0.1 * cp.sum_squares(R @ w)
    cp.Problem(cp.Minimize(risk), affine.constraints).solve(solver="CLARABEL")
    problem = cp.Problem(cp.Minimize(risk - utility), affine.constraints)
    baseline = problem.objective.value
    solve(cp.Problem(cp.Minimize(risk - affine.objective.expr), affine.constraints))
    nearby = problem.objective.value
    assert solve(problem, warm_start=False) <= nearby + 1e-6
    assert stats(problem)["baseline_objective"] == pytest.approx(baseline, abs=1e-5)


def with_parameters(w):
    return 0, [cp.sum(w[:3]) == cp.Parameter(value=0.5), w <= cp.Parameter(value=0.3)]


def with_a_diagonal_variable(w):
    matrix = cp.Variable((2, 2), diag=True)
    return cp.sum_squares(matrix - 1), [cp.diag(matrix) == w[:2]]


def with_an_upper_triangle(w):
    matrix = cp.Variable((3, 3))
    return cp.sum_squares(matrix), [cp.upper_tri(matrix) == w[0] - 0.2]


def with_a_fractional_cvar(w):
    return cp.cvar(-R @ w, 0.93), []


def with_a_weightless_logarithm(w):
    return -cp.Parameter(nonneg=True, value=0.0) * cp.sum(cp.log(w - 0.01)), []


def with_atoms_that_need_sign_or_symmetry(w):
    return 0.01 * (cp.sum(cp.xexp(w)) - cp.von_neumann_entr(cp.diag(w[:2]))), []


def with_a_partial_minimum(w):
    x = cp.Variable(20)
    return partial_optimize(cp.Problem(cp.Minimize(cp.sum_squares(x - w) + cp.norm1(x))), [x]), []


@pytest.mark.parametrize(
    "extend",
    [
        with_parameters,
        with_a_diagonal_variable,
        with_an_upper_triangle,
        with_a_fractional_cvar,
        with_a_weightless_logarithm,
        with_atoms_that_need_sign_or_symmetry,
        with_a_partial_minimum,
    ],
)
def test_rarer_spellings_match_cvxpy_twice_over(extend):
    w = cp.Variable(20, nonneg=True)
    cost, constraints = extend(w)
    constraints.append(cp.sum(w) == 1)
    problem = cp.Problem(cp.Minimize(cost - CPTUtility(R @ w, LINEAR)), constraints)
    expected = cp.Problem(cp.Minimize(cost - cp.mean(R @ w)), constraints).solve(solver="CLARABEL")
    for _ in range(2):
        assert solve(problem, starts=2) == pytest.approx(expected, abs=1e-6)
        assert problem.status == "optimal"


def test_what_cannot_be_solved_is_refused():
    problem, w = on_simplex(R)
    with pytest.raises(ProblemError, match="FiniteSet"):
        solve(cp.Problem(problem.objective, [cp.FiniteSet(w[0], [0.1, 0.2])]))
    with pytest.raises(ProblemError, match="SCIPY cannot"):
        solve(problem, solver="SCIPY")


def test_a_solver_that_breaks_the_constraints_leaves_no_answer(monkeypatch):
    problem, w = on_simplex(R)
    monkeypatch.setattr(Scaled, "values", lambda *_: {w.id: np.full(20, 0.06)})
    with pytest.raises(cp.SolverError, match="no feasible point"):
        solve(problem, starts=1)
    assert (problem.status, w.value) == (None, None)


def test_a_scalar_outcome_has_its_closed_form():
    x = cp.Variable()
    solve(cp.Problem(cp.Minimize(cp.square(x) / 2 - CPTUtility(x))))
    assert x.value == pytest.approx(0.88 ** (1 / 1.12), abs=1e-5)


def test_a_perspective_is_what_it_stands_for():
    returns, w, s = scenarios(8, 4), cp.Variable(4, nonneg=True), cp.Variable(nonneg=True)
    found = [
        solve(cp.Problem(cp.Maximize(CPTUtility(returns @ w) - cost), [cp.sum(w) == 1, s <= 9]))
        for cost in (cp.perspective(cp.sum_squares(w), s), cp.sum_squares(w) / 9)
    ]
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def test_outcomes_too_small_to_be_scaled_are_refused():
    w = cp.Variable(4, nonneg=True)
    utility = CPTUtility(-cp.power(1e6 + scenarios(20, 4) @ w, -14), LINEAR)
    with pytest.raises(ProblemError, match="Choose units"):
        solve(cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1e6]))
