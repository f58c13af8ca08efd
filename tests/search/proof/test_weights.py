"""The proof that branches on the weights: its cuts by sampling, and its bounds against grids."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import (
    CPTUtility,
    CustomWeighting,
    ExponentialValue,
    PowerValue,
    Preferences,
    TverskyKahneman,
)
from cvxmsbp.cpt.utility import RankedUtility
from cvxmsbp.errors import ConvergenceWarning
from cvxmsbp.plugin import solution
from cvxmsbp.search.multistart import Search
from cvxmsbp.search.proof import tree
from cvxmsbp.search.proof.weights import majorant
from tests.problems import on_simplex, solve, stats
from tests.search.proof.tiny import draw_preferences, tiny


def worst_excess(seed):
    """Return by how much the utility exceeds a cut within a random cell, and the cut's slack."""
    rng = np.random.default_rng(seed)
    count, corners = rng.choice([1, 3, 20, 150]), rng.integers(1, 7)
    drawn = draw_preferences(rng)
    value = PowerValue(1, 1, rng.uniform(0.5, 3)) if seed % 7 == 0 else drawn.value
    unequal = seed % 2 and not isinstance(drawn.weighting, CustomWeighting)
    chances = rng.dirichlet(np.full(count, rng.choice([0.5, 3]))) if unequal else None
    who = Preferences(value, drawn.weighting)
    centre = rng.normal(rng.normal(0, 0.1), 0.1, count)
    outcomes = centre + 10 ** rng.uniform(-4, 0) * rng.normal(size=(corners, count))
    if seed % 5 == 0:
        outcomes = outcomes.round(1)  # Ties, and outcomes on the reference point.
    mixtures = np.vstack([np.eye(corners), rng.dirichlet(np.full(corners, 0.5), 200)])
    cutter = majorant.Majorant(RankedUtility(who, count, chances), 1e-6).on_cell
    # Children reuse their parent's points, so the last lies outside the cell.
    points = np.vstack([mixtures[::50] @ outcomes, rng.normal(0, 0.1, count)])
    utilities = who.utility(mixtures @ outcomes, chances, axis=1)
    excess = (utilities - cutter(outcomes)(points) @ mixtures.T).max()
    return excess, cutter(centre[None])(centre[None]).item() - who.utility(centre, chances)


def test_no_sampled_point_lies_above_a_cut_and_a_cut_touches_at_its_point():
    excess, slack = np.array([worst_excess(seed) for seed in range(300)]).T
    assert excess.max() <= 0
    assert slack.max() < 5e-5


def without_rises(density, grid, intercepts, slopes, absent, whole=majorant._decompose):
    hull, rising, falling, constant = whole(density, grid, intercepts, slopes, absent)
    return hull, 0.99 * rising, falling, constant


BREAKS = {
    "_decompose": without_rises,
    "_line_over_gains": lambda size, value, *_: (0.0, value / size),
}


@pytest.mark.parametrize("part", BREAKS)
def test_sampling_catches_a_broken_cut(monkeypatch, part):
    monkeypatch.setattr(majorant, "_cuts", majorant._cuts.py_func)
    monkeypatch.setattr(majorant, part, BREAKS[part])
    assert any(worst_excess(seed)[0] > 1e-6 for seed in range(0, 100, 2))


def bound_from_a_poor_answer(monkeypatch, seed):
    """Return the bound after 600 nodes that may not improve a poor answer, and the grid's best.

    A bound is never reported beyond the answer, which would hide a false one at the optimum.
    """
    problem, on_grid, _ = tiny(seed, scenarios=30)
    run, found = tree.ProofTree.run, []

    def run_from_a_poor_answer(self, root, bound, progress):
        def stop_early(nodes, *_):
            if nodes == 600:
                self._allowed = np.inf

        self._best = replace(self._best, objective=self._best.objective + self._scale)
        return run(self, root, bound, stop_early)

    def record(found_attempt, options, stats=solution.proof_stats):
        found.append(-found_attempt.proof.bound * found_attempt.scaled.scaling.cost_unit)
        return stats(found_attempt, options)

    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(tree.ProofTree, "run", run_from_a_poor_answer)
        patch.setattr(tree.ProofTree, "_is_promising", lambda *_: False)
        patch.setattr(solution, "proof_stats", record)
        solve(problem, certify=True, starts=1)
    return found[0], on_grid


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_closes_on_a_grid_from_above_without_the_best_answer(monkeypatch, seed):
    bound, on_grid = bound_from_a_poor_answer(monkeypatch, seed)
    assert on_grid <= bound <= on_grid + 2e-3


def test_a_grid_catches_a_broken_cut(monkeypatch):
    monkeypatch.setattr(majorant, "_cuts", lambda *args, whole=majorant._cuts: whole(*args) - 1e-2)
    bound, on_grid = bound_from_a_poor_answer(monkeypatch, 0)
    assert bound < on_grid


@pytest.mark.parametrize("seed", range(8))
def test_no_point_of_a_dense_grid_beats_a_proven_answer(seed):
    problem, on_grid, _ = tiny(seed, scenarios=30)
    value = solve(problem, certify=True, starts=1, gap_tol=1e-5)
    assert (stats(problem)["certified"], stats(problem)["proof"]) == (True, "weights")
    assert stats(problem)["bound"] >= max(on_grid, value)


def test_the_proof_finds_what_one_start_misses_and_shows_the_gap(monkeypatch, capsys):
    monkeypatch.setattr(Search, "widen", lambda _: None)
    # Two lotteries that never pay together: holding either alone is a local optimum.
    returns = np.full((40, 2), 0.001)
    returns[0, 0], returns[1, 1] = 0.3, 0.29
    problem, w = on_simplex(returns)
    w.value = np.array([0.0, 1.0])
    single = solve(problem, starts=1, warm_start=True)
    w.value = np.array([0.0, 1.0])
    assert solve(problem, starts=1, warm_start=True, certify=True, verbose=True) > single + 1e-4
    assert w.value[0] > 0.5
    assert "proven optimal" in capsys.readouterr().out


@pytest.mark.parametrize("risk", [0, 1])
def test_a_trade_with_costs_caps_and_fixed_weights_is_proven(risk):
    returns = np.random.default_rng(0).normal(0.06, np.linspace(0.05, 0.25, 24), (100, 24))
    held = np.full(24, 0.02)
    held[:3] = 0.3, 0.18, 0.1
    w, bought, sold = (cp.Variable(24, nonneg=True) for _ in range(3))
    cost = 0.001 * cp.sum(bought + sold)
    objective = CPTUtility(returns @ w - cost) - 0.007 * cp.norm1(w - held)
    rules = [w == held + bought - sold, cp.sum(w) + cost == 1, w <= 0.4, w[3:] == held[3:]]
    problem = cp.Problem(cp.Maximize(objective - risk * cp.sum_squares(w) / 10), rules)
    solve(problem, certify=True)
    assert (stats(problem)["certified"], stats(problem)["proof"]) == (True, "weights")

    # The third weight is what the budget leaves, a fixed point of the cost.
    steps = np.linspace(0, 0.4, 161)
    grid = np.tile(held, (steps.size**2, 1))
    grid[:, :2] = np.reshape(np.meshgrid(steps, steps), (2, -1)).T
    for _ in range(8):
        traded = np.abs(grid - held).sum(axis=1)
        grid[:, 2] += 1 - grid.sum(axis=1) - 0.001 * traded
    values = Preferences().utility(grid @ returns.T - 0.001 * traded[:, None], axis=1)
    values -= 0.007 * traded + risk * (grid**2).sum(axis=1) / 10
    best = values[(grid[:, 2] >= 0) & (grid[:, 2] <= 0.4)].max()
    assert best <= stats(problem)["bound"] <= best + 1e-4


def leaves(steps, up, down):
    """Return each path's gain for 1 held at each node of a binomial tree."""
    gains = np.zeros((2**steps, 2**steps - 1))
    for path in range(2**steps):
        node = 0
        for step in range(steps):
            rises = path >> step & 1
            gains[path, node], node = up if rises else down, 2 * node + 1 + rises
    return gains


@pytest.mark.parametrize("floors", [np.ones(8), np.linspace(0.5, 1.2, 8)])
def test_the_leaves_of_a_tree_are_ordered_only_where_they_can_swap(floors):
    gains, held = leaves(3, 0.19, -0.105), cp.Variable(7)
    problem = cp.Problem(cp.Maximize(CPTUtility(gains @ held)), [gains @ held >= -floors])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solve(problem, certify=True, time_limit=1 if np.ptp(floors) else 60)
    # In this complete market a vertex has every leaf but one on its floor.
    prices = np.linalg.svd(gains)[0][:, -1]
    vertices = np.diag(prices @ floors / prices) - floors
    assert stats(problem)["bound"] >= Preferences().utility(vertices, axis=1).max()
    is_symmetric = not np.ptp(floors)
    assert (stats(problem)["proof"] == "weights") == is_symmetric
    assert stats(problem)["certified"] or not is_symmetric


def test_weights_that_are_all_fixed_are_proven():
    w = cp.Variable(2)
    returns = np.random.default_rng(0).normal(0, 0.1, (50, 2))
    problem = cp.Problem(cp.Maximize(CPTUtility(returns @ w)), [w == 0.5])
    solve(problem, certify=True)
    assert stats(problem)["bound"] == pytest.approx(Preferences().utility(returns.mean(axis=1)))


@pytest.mark.parametrize("case", ["unbounded", "floor", "custom", "exponential cone"])
def test_what_is_not_covered_gets_an_open_gap(case):
    rng = np.random.default_rng(0)
    returns, w = rng.normal(0.01, 0.1, (40, 3)), cp.Variable(3, nonneg=case != "unbounded")
    weighting = CustomWeighting(np.sqrt, np.sqrt) if case == "custom" else TverskyKahneman()
    utility = CPTUtility(
        returns @ w, Preferences(ExponentialValue(4, 9), weighting), rng.dirichlet(np.ones(40))
    )
    rules = {"floor": [CPTUtility(returns @ w) >= -1], "exponential cone": [cp.entr(w[0]) >= 0.1]}
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, *rules.get(case, [])])
    with pytest.warns(ConvergenceWarning, match="did not prove"):
        value = solve(problem, certify=True, starts=1)
    assert not stats(problem)["certified"]
    assert stats(problem)["bound"] > value + 1e-3


def test_nearly_equal_columns_behind_equalities_get_no_false_bound():
    axis = np.linspace(-3, 3, 61)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    rng = np.random.default_rng(0)
    for apart in (3e-7, 1e-7, 1e-8):
        columns, offset = rng.normal(0.7, 1, (4, 2)), rng.normal(0, 0.3, 4)
        reachable = grid @ columns.T + offset
        witness = Preferences().utility(reachable[np.abs(reachable).max(axis=1) < 2], axis=1).max()
        y = np.c_[columns[:, 0], columns[:, 0] + apart * columns[:, 1]] @ cp.Variable(2) + offset
        problem = cp.Problem(cp.Maximize(CPTUtility(y)), [y <= 2, y >= -2])
        with warnings.catch_warnings(action="ignore"):
            solve(problem, certify=True, time_limit=2)
        assert stats(problem)["bound"] >= witness
