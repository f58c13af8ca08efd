"""Integer variables, against enumeration."""

import pickle
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solution import Solution

from cvxmsbp import CPTUtility
from cvxmsbp._messages import muted
from cvxmsbp.errors import ConvergenceWarning, ProblemError
from cvxmsbp.plugin.external import solve_quietly
from cvxmsbp.plugin.reading import formulation
from cvxmsbp.search.integer import tree
from cvxmsbp.search.integer.tree import IntegerSearch
from tests.problems import default_utility, scenarios, solve, stats


def equal_holdings(returns, most):
    """Return the choice of `most` names in equal shares, and its answer by enumeration."""
    size = returns.shape[1]
    w, held = cp.Variable(size, nonneg=True), cp.Variable(size, boolean=True)
    rules = [cp.sum(w) == 1, w <= held / most, cp.sum(held) <= most]
    sets = np.array(list(combinations(range(size), most)))
    best = default_utility(returns.T[sets].mean(axis=1)).max()
    return cp.Problem(cp.Maximize(CPTUtility(returns @ w)), rules), held, best


def lots(seed):
    """Return a budget for whole lots, some with a cone or a floor, and its answer likewise."""
    rng = np.random.default_rng(seed)
    returns, prices = rng.normal(0.03, 0.06, (4, 3)), rng.uniform(0.1, 0.2, 3)
    n = cp.Variable(3, integer=True)
    rules = [n >= 0, prices @ n <= 1, prices @ n >= 0.8]
    every = np.array(list(product(range(11), repeat=3)))
    every = every[(every @ prices <= 1) & (every @ prices >= 0.8)]
    if seed % 3 == 1:
        rules.append(cp.norm2(n) <= 5.5)
        every = every[np.linalg.norm(every, axis=1) <= 5.5]
    if seed % 3 == 2:
        other = rng.normal(0.03, 0.06, (2, 3)) * prices
        least = np.median(default_utility(every @ other.T)) + 1e-6
        rules.append(CPTUtility(other @ n) >= least)
        every = every[default_utility(every @ other.T) >= least]
    problem = cp.Problem(cp.Maximize(CPTUtility(returns * prices @ n)), rules)
    return problem, n, default_utility(every * prices @ returns.T).max()


@pytest.mark.parametrize("seed", range(3))
def test_the_best_names_are_found_and_come_back_whole(seed):
    problem, held, best = equal_holdings(scenarios(40, 12, seed), 3)
    assert solve(problem, starts=4) == pytest.approx(best, abs=1e-8)
    assert (problem.status, stats(problem)["certified"]) == ("optimal", False)
    assert sorted(held.value) == [0] * 9 + [1] * 3
    assert 1 < stats(problem)["nodes"] < 220
    assert pickle.loads(pickle.dumps(problem)).value == problem.value


@pytest.mark.parametrize("seed", range(6))
def test_a_proof_agrees_with_enumeration(seed):
    problem, n, best = lots(seed)
    assert solve(problem, certify=True, starts=1) == pytest.approx(best, abs=1e-7)
    assert (problem.status, stats(problem)["certified"]) == ("optimal", True)
    assert stats(problem)["bound"] >= best - 1e-9
    np.testing.assert_array_equal(n.value, n.value.round())


@pytest.mark.parametrize("max_nodes", [1, 2, 4])
@pytest.mark.parametrize("seed", range(2))
def test_a_proof_that_stops_early_has_a_valid_bound(seed, max_nodes):
    problem, held, best = equal_holdings(scenarios(4, 8, seed) - 0.01, 4)
    held.value = np.arange(8) < 4
    with muted(ConvergenceWarning):
        solve(problem, certify=True, starts=1, max_nodes=max_nodes)
    assert best - 1e-9 <= stats(problem)["bound"] < np.inf
    assert not stats(problem)["certified"] or problem.value >= best - 1e-6


def test_a_proof_finds_what_the_search_dropped(monkeypatch):
    problem, _, best = lots(0)
    monkeypatch.setattr(IntegerSearch, "run", lambda *_: None)
    monkeypatch.setattr(IntegerSearch, "is_infeasible", lambda _: False)
    assert solve(problem, certify=True) == pytest.approx(best, abs=1e-7)
    assert stats(problem)["certified"]


def test_a_limit_gives_the_best_whole_point():
    problem, held, best = equal_holdings(scenarios(40, 12), 2)
    for limit in ({"max_nodes": 1}, {"time_limit": 1e-9}):
        with pytest.warns(ConvergenceWarning, match=next(iter(limit))):
            assert solve(problem, starts=1, warm_start=False, **limit) <= best + 1e-9
        assert (problem.status, sorted(held.value)) == ("user_limit", [0] * 10 + [1] * 2)


def test_an_endless_tree_without_a_whole_point_ends_in_an_error(monkeypatch):
    monkeypatch.setattr(tree, "DEFAULT_NODES", 10)
    n = cp.Variable(3, integer=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(n)), [2 * cp.sum(n) == 1])
    with pytest.raises(cp.SolverError, match=r"max_nodes was reached.*Raise"):
        solve(problem, max_nodes=5)


def test_highs_shows_that_no_point_is_whole_where_the_tree_is_too_large():
    z = cp.Variable(21, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z)), [2 * cp.sum(z) == 21])
    solve(problem)
    assert (problem.status, stats(problem)["nodes"]) == ("infeasible", 1)


def test_names_that_a_turnover_limit_ties_together_are_found_where_diving_fails():
    # Two of the five old names must go, which takes all the turnover, so no new name fits.
    returns, old = scenarios(20, 25) + 0.02 * (np.arange(25) >= 5), 0.2 * (np.arange(25) < 5)
    w, held = cp.Variable(25, nonneg=True), cp.Variable(25, boolean=True)
    rules = [cp.sum(w) == 1, w <= 0.4 * held, cp.sum(held) <= 3, cp.norm1(w - old) <= 0.81]
    problem = cp.Problem(cp.Maximize(CPTUtility(returns @ w)), rules)
    with pytest.warns(ConvergenceWarning, match="max_nodes"):
        solve(problem, starts=1, max_nodes=1)
    assert (held.value[:5].sum(), held.value[5:].sum()) == (3, 0)
    assert stats(problem)["nodes"] < 10


def test_a_warm_start_begins_with_the_last_whole_values():
    problem, _, best = equal_holdings(scenarios(40, 12), 2)
    solve(problem, starts=1)
    with pytest.warns(ConvergenceWarning):
        assert solve(problem, starts=1, warm_start=True, max_nodes=1) == pytest.approx(best)


@pytest.mark.parametrize("cone", [False, True])
def test_a_feasible_relaxation_without_a_whole_point_is_infeasible(cone):
    n = cp.Variable(2, integer=True)
    rule = cp.norm2(n - 1.5) <= 0.6 if cone else 2 * n[0] - 2 * n[1] == 1
    problem = cp.Problem(cp.Maximize(CPTUtility(n - 1)), [rule, n >= 0, n <= 3])
    assert (solve(problem, starts=1), problem.status, n.value) == (-np.inf, "infeasible", None)


def test_a_floor_that_only_fractions_meet_is_infeasible_once_proven():
    x = cp.Variable(boolean=True)
    hedged = CPTUtility(cp.hstack([x - 0.3, 0.7 - x]))
    problem = cp.Problem(cp.Minimize(x), [hedged >= 0.1])
    with pytest.warns(ConvergenceWarning, match="no proof"):
        solve(problem)
    assert problem.status == "infeasible_inaccurate"
    solve(problem, certify=True)
    assert problem.status == "infeasible"


def test_an_unbounded_relaxation_claims_no_whole_point():
    n = cp.Variable(2, integer=True)
    problem = cp.Problem(cp.Maximize(CPTUtility(n)), [n >= 0])
    with pytest.warns(ConvergenceWarning, match="Bound the variables"):
        solve(problem)
    assert problem.status == "infeasible_or_unbounded"


def test_a_huge_big_m_does_not_let_a_name_in_for_free():
    returns, w, held = scenarios(20, 5), cp.Variable(5, nonneg=True), cp.Variable(5, boolean=True)
    rules = [cp.sum(w) == 1, w <= 1e8 * held, cp.sum(held) <= 1]
    problem = cp.Problem(cp.Maximize(CPTUtility(returns @ w)), rules)
    assert solve(problem, starts=2) == pytest.approx(default_utility(returns.T).max(), abs=1e-8)


@pytest.mark.parametrize("attribute", ["integer", "boolean"])
@pytest.mark.parametrize("places", [[(0, 1), (1, 1)], [(0, 0), (1, 1)], ((0, 1), (1, 0))])
def test_listed_places_are_those_that_cvxpy_gives_its_own_solvers(attribute, places):
    x = cp.Variable((2, 2), **{attribute: places})
    cp.Problem(cp.Maximize(cp.sum(x)), [x <= 1.5]).solve(solver=cp.HIGHS)
    right, x.value = x.value, None
    problem = cp.Problem(cp.Maximize(CPTUtility(cp.vec(x, order="C"))), [x <= 1.5, x >= 0])
    solve(problem, certify=True)
    np.testing.assert_allclose(x.value, right, atol=1e-6)
    assert stats(problem)["certified"]


def test_a_fraction_is_caught_even_if_the_reader_misses_the_integer(monkeypatch):
    monkeypatch.setattr(formulation, "marked_entries", lambda v, _: np.zeros(v.size, bool))
    n = cp.Variable(2, integer=True)
    with pytest.raises(cp.SolverError, match="no feasible point"):
        solve(cp.Problem(cp.Minimize(cp.sum_squares(n - 0.4))))


def test_cvxpy_can_compile_a_problem_with_booleans_for_a_continuous_solver():
    z = cp.Variable(3, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.square(cp.norm2(z)) - cp.sum(z)), [z[1:] <= z[0]])
    assert formulation.formulate(problem, plain=True).integers.size == 3


def test_a_status_that_cvxpy_does_not_know_is_a_solver_error(monkeypatch):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 0])
    solver = type(problem.get_problem_data(cp.HIGHS)[1].solver)
    monkeypatch.setattr(solver, "invert", lambda *_: Solution("UNKNOWN", None, {}, {}, {}))
    assert solve_quietly(problem, cp.HIGHS, {}) == cp.SOLVER_ERROR


def test_the_papers_schedule_is_refused():
    with pytest.raises(ProblemError, match="integer"):
        solve(lots(0)[0], schedule="paper")


def test_among_hundreds_of_names_the_best_pair_is_found():
    problem, _, best = equal_holdings(scenarios(30, 200), 2)
    with muted(ConvergenceWarning):
        assert solve(problem) == pytest.approx(best, abs=1e-8)


def test_verbose_tells_of_the_tree_and_of_a_problem_without_an_answer(capsys):
    problem, held, _ = equal_holdings(scenarios(20, 5), 2)
    solve(problem, verbose=True)
    assert f"{stats(problem)['nodes']} nodes" in capsys.readouterr().out
    solve(cp.Problem(problem.objective, [*problem.constraints, cp.sum(held) <= 1]), verbose=True)
    assert capsys.readouterr().out.endswith("infeasible\n")


def test_a_count_of_thousands_is_the_rounded_closed_form():
    x = cp.Variable(integer=True)
    solve(cp.Problem(cp.Maximize(CPTUtility(x * np.ones(2)) - 0.3 * x), [x >= 0]))
    assert x.value == round((0.88 / 0.3) ** (1 / 0.12))


@pytest.mark.skipif(not hasattr(cp, "logic"), reason="this CVXPY has no logical atoms")
def test_a_logical_atom_is_refused_with_its_linear_form():
    problem, held, _ = equal_holdings(scenarios(20, 5), 2)
    with pytest.raises(ProblemError, match="1 - z for Not"):
        solve(
            cp.Problem(problem.objective, [*problem.constraints, cp.sum(cp.logic.Not(held)) >= 1])
        )


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.ConvergenceWarning")
@pytest.mark.parametrize("centre", [1e4, 1e7, 3e7, 1e9, 1e10])
def test_a_huge_integer_is_optimal_only_at_its_best_value(centre):
    x = cp.Variable(integer=True)
    utility = CPTUtility(x / centre * np.array([1, 2]))
    problem = cp.Problem(cp.Maximize(utility - cp.square(x - centre - 0.4)))
    solve(problem)
    assert (problem.status == cp.OPTIMAL) == (centre < 1e8)
    assert x.value == centre or problem.status != cp.OPTIMAL
