"""The search on problems with many minima."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility
from tests.problems import KINKED, on_simplex, scenarios, solve, stats


def binomial_tree(steps, up, down):
    gains = np.zeros((2**steps, 2**steps - 1))
    for path in range(2**steps):
        node = 0
        for step in range(steps):
            rose = path >> step & 1
            gains[path, node] = up if rose else down
            node = 2 * node + 1 + rose
    outcomes = gains @ cp.Variable(gains.shape[1])
    return cp.Problem(cp.Maximize(CPTUtility(outcomes)), [outcomes >= -1])


@pytest.mark.parametrize(("up", "down"), [(0.24, -0.12), (0.3, -0.15), (0.2, -0.08)])
def test_the_search_reaches_a_trees_proven_optimum(up, down):
    problem = binomial_tree(2, up, down)
    proven = solve(problem, certify=True, starts=1)
    assert solve(problem) == pytest.approx(proven, abs=2e-6)


def test_effort_follows_the_minima_that_are_found():
    rugged = binomial_tree(4, 0.2, -0.1)
    concave, _ = on_simplex(scenarios(200, 20), KINKED)
    solve(rugged)
    solve(concave)
    assert stats(concave)["minima"] == 1
    assert stats(concave)["hits"] > 1
    assert stats(rugged)["minima"] > 1
    assert len(stats(rugged)["starts"]) > 1.3 * len(stats(concave)["starts"])


def test_the_stats_say_when_few_places_were_tried(capsys):
    problem, w = on_simplex(scenarios(40, 8))
    solve(problem)
    assert stats(problem)["places"] >= 5
    held_near = cp.Problem(problem.objective, [*problem.constraints, w >= 0.124])
    solve(held_near, verbose=True)
    assert (stats(held_near)["places"], stats(held_near)["minima"]) == (1, 1)
    assert "few places" in capsys.readouterr().out
