"""The proof's bound against dense grids and brute force. A false certificate is the worst fault."""

import warnings
from contextlib import suppress
from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import (
    CPTUtility,
    CustomValue,
    PowerValue,
    Preferences,
)
from cvxmsbp.cpt.utility import RankedUtility
from cvxmsbp.errors import ConvergenceWarning, CvxmsbpWarning, ProblemError
from cvxmsbp.search.proof import tree
from cvxmsbp.search.proof.linear import LinearProgram
from cvxmsbp.search.proof.outcomes.relaxation import bounding_weights, capacity_tables
from tests.problems import default_utility, on_simplex, scenarios, solve, stats
from tests.search.proof.tiny import TWISTS, draw_preferences, tiny, verdict


@pytest.mark.parametrize("seed", range(30))
def test_no_point_of_a_dense_grid_beats_a_proven_answer(seed):
    problem, on_grid, _ = tiny(seed)
    value = solve(problem, certify=True, starts=1)
    info = stats(problem)
    assert info["certified"]
    assert info["bound"] >= on_grid - 1e-9
    assert 0 <= info["bound"] - value == info["gap"] <= 1e-6 * max(1, abs(value))


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_holds_without_the_best_answer(monkeypatch, seed):
    """A proof that may not improve a poor answer must not certify it."""
    monkeypatch.setattr(tree.ProofTree, "_improve_from", lambda *_: False)
    problem, on_grid, _ = tiny(seed)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        try:
            solve(problem, certify=True, starts=1, max_iter=1, time_limit=0.3)
        except cp.SolverError:
            # One iteration need not reach a floor.
            solve(problem, certify=True, starts=1, max_iter=20, time_limit=0.3)
    info = stats(problem)
    assert info["bound"] is None or info["bound"] >= on_grid - 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_bound_the_rank_dependent_sum_in_every_order(seed):
    rng = np.random.default_rng(seed)
    utility = RankedUtility(draw_preferences(rng), 5, rng.dirichlet(np.ones(5)))
    fixed = rng.permutation(5)[: seed % 3]
    for table, side in zip(capacity_tables(utility), (1.0, -1.0), strict=True):
        weights = bounding_weights(table, rng.random(5), fixed, side)[0]
        for rest in permutations(set(range(5)) - set(fixed)):
            order = np.array([*fixed, *rest])
            leading = table[np.cumsum(1 << order)]
            assert (side * (weights[order].cumsum() - leading) >= -1e-12).all()


def test_the_proof_finds_what_one_start_misses_and_shows_the_gap(capsys):
    # Two lotteries that never pay together: holding either alone is a local optimum.
    returns = np.full((8, 2), 0.001)
    returns[0, 0], returns[1, 1] = 0.3, 0.29
    problem, w = on_simplex(returns)
    w.value = np.array([0.0, 1.0])
    single = solve(problem, starts=1, warm_start=True)
    w.value = np.array([0.0, 1.0])
    assert solve(problem, starts=1, warm_start=True, certify=True, verbose=True) > single + 1e-4
    assert w.value[0] > 0.5
    assert "proven optimal" in capsys.readouterr().out


def test_too_many_outcomes_get_a_bound_and_a_warning():
    problem, _ = on_simplex(scenarios(40, 30))
    with pytest.warns(ConvergenceWarning, match="too many outcomes"):
        value = solve(problem, certify=True)
    assert (problem.status, stats(problem)["certified"]) == ("optimal", False)
    assert value < stats(problem)["bound"] < np.inf


def test_no_box_is_assumed():
    w = cp.Variable(2)
    returns = np.array([[0.03, 0.01], [-0.01, 0.01], [0.02, 0.02]])
    problem = cp.Problem(cp.Maximize(CPTUtility(returns @ w)), [cp.sum(w) == 1])
    with pytest.warns(ConvergenceWarning, match="limit the outcomes"):
        solve(problem, certify=True)
    assert (stats(problem)["certified"], stats(problem)["bound"]) == (False, np.inf)


def test_a_convex_problem_is_certified_by_its_duals_and_only_when_asked():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x <= 0])
    solve(problem)
    assert (stats(problem)["certified"], stats(problem)["bound"]) == (False, None)
    solve(problem, certify=True)
    assert (stats(problem)["certified"], stats(problem)["bound"]) == (True, pytest.approx(2))


def test_a_custom_value_is_refused():
    problem, _ = on_simplex(scenarios(4, 3), Preferences(CustomValue(np.log1p, np.log1p)))
    with pytest.raises(ProblemError, match="CustomValue"):
        solve(problem, certify=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slope", [1e-9, 1e-11])
def test_the_bound_holds_for_twin_assets_with_a_long_range(seed, slope):
    rng = np.random.default_rng(seed)
    returns, apart = rng.normal(0.02, 0.1, (4, 2)), rng.normal(0, 0.01, 4)
    # The same problem in plain units: v[2] is the position in one twin against the other.
    v = cp.Variable(3, bounds=[np.array([-1, 0, -1]), np.array([2, 1, 1])])
    plain = cp.Problem(cp.Maximize(CPTUtility(np.c_[returns, apart] @ v)), [v[0] + v[1] == 1])
    w = cp.Variable(3)
    utility = CPTUtility(np.c_[returns, returns[:, 0] + 100 * slope * apart] @ w)
    rules = [cp.sum(w) == 1, w[1] >= 0, w[1] <= 1, cp.abs(w[2]) <= 0.01 / slope]
    twins = cp.Problem(cp.Maximize(utility), rules)
    # So ill-conditioned a problem may need a remedy or stay unproven, and says so.
    with warnings.catch_warnings(action="ignore", category=CvxmsbpWarning):
        solve(twins, certify=True, time_limit=0.5)
    assert stats(twins)["bound"] >= solve(plain) - 1e-6


@pytest.mark.parametrize("twist", TWISTS[1:])
def test_a_twist_gets_no_false_proof(twist):
    found = [verdict(seed, twist, seconds=2) for seed in range(8)]
    assert "false" not in found
    assert found.count("certified") >= (1 if twist == "collinear" else 5)


@pytest.mark.parametrize("apart", [1e-7, 1e-9])
def test_constraints_that_only_far_points_meet_are_not_called_infeasible(apart):
    x = cp.Variable(2)
    rules = [x[0] + x[1] <= 0, x[0] + (1 + apart) * x[1] >= 1]
    problem = cp.Problem(cp.Maximize(CPTUtility(cp.sum(x))), rules)
    with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
        solve(problem)
    assert problem.status != "infeasible"


# The last floor has a high price, which magnifies every error of the relaxation.
@pytest.mark.parametrize("draws", [1, 12])
def test_a_small_variance_is_certified_relative_to_itself(draws):
    rng, w = np.random.default_rng(2), cp.Variable(3, nonneg=True)
    for _ in range(draws):
        returns = rng.normal(2e-4, 0.002, (7, 3))
        inside = rng.dirichlet(np.ones(3), 20000) @ returns.T
    floor = np.quantile(default_utility(inside), 0.9)
    variance = cp.sum_squares((returns - returns.mean(axis=0)) @ w) / 7
    problem = cp.Problem(cp.Minimize(variance), [cp.sum(w) == 1, CPTUtility(returns @ w) >= floor])
    value = solve(problem, certify=True, starts=1, time_limit=20)
    assert stats(problem)["certified"]
    assert stats(problem)["gap"] <= 1e-4 * value
    assert value <= inside[default_utility(inside) >= floor].var(axis=1).min()


def test_a_row_with_huge_entries_reaches_highs_and_one_that_it_refuses_gives_no_bound():
    program = LinearProgram(1)
    program.set_cost(np.ones(1))
    program.reset(np.zeros(1), np.ones(1), np.array([[-1e17, 5e16]]))
    assert program.solve().bound == pytest.approx(0.5)
    program.add(np.array([[1.0, -0.25]]))
    assert program.solve().bound == np.inf
    program.reset(np.full(1, np.inf), np.ones(1), np.empty((0, 2)))
    assert program.solve().bound == -np.inf


def test_a_cost_that_is_lost_in_rounding_gives_neither_a_false_bound_nor_a_false_status():
    assert verdict(1321, "collinear", seconds=2) != "false"
    problem, on_grid, _ = tiny(1321, "collinear")
    with warnings.catch_warnings(action="ignore", category=CvxmsbpWarning):
        solve(problem)
    assert problem.status != "optimal" or problem.value >= on_grid - 1e-4


@pytest.mark.parametrize(
    ("exponent", "floor", "price"), [(0.3, 0.01, 1e7), (0.5, 1e-4, 1e8), (0.3, 0.05, 1e4)]
)
def test_a_floor_that_a_tiny_position_meets_is_proven_at_its_closed_form(exponent, floor, price):
    x, preferences = cp.Variable(), Preferences(PowerValue(exponent, exponent))
    utility = CPTUtility(x * np.array([1, 2]), preferences)
    problem = cp.Problem(cp.Minimize(price * x), [x >= 0, utility >= floor])
    least = price * (floor / preferences.utility([1, 2])) ** (1 / exponent)
    assert solve(problem, certify=True) == pytest.approx(least, rel=1e-5)
    assert stats(problem)["bound"] <= least * (1 + 1e-9)


def test_a_vanishing_probability_leaves_an_open_gap():
    w, chances = cp.Variable(3, nonneg=True), np.append(np.full(30, 1 / 30), 1e-40)
    utility = CPTUtility(scenarios(31, 3) @ w, probabilities=chances)
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1])
    with pytest.warns(ConvergenceWarning, match="did not prove"):
        solve(problem, certify=True, time_limit=1)
    assert stats(problem)["bound"] > problem.value
