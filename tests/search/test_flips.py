"""Minima that differ in one outcome's sign, against the proof."""

import pytest

from cvxmsbp import PowerValue, Preferences
from tests.problems import on_simplex, scenarios, solve, stats

STEEP = Preferences(PowerValue(0.4, 0.4, 2))


@pytest.mark.parametrize("seed", [50, 148])
def test_the_default_search_reaches_a_proven_optimum_across_the_cusp(seed):
    problem, _ = on_simplex(scenarios(8, 6, seed), STEEP)
    found = solve(problem)
    solve(problem, certify=True, starts=1, gap_tol=1e-4)
    assert stats(problem)["certified"]
    assert found >= stats(problem)["bound"] - 1e-4


@pytest.mark.parametrize("starts", [24, 25, 40, 100])
def test_flips_count_among_the_starts_that_were_asked_for(starts):
    problem, _ = on_simplex(scenarios(8, 6, 50), STEEP)
    solve(problem, starts=starts)
    names = [start["start"] for start in stats(problem)["starts"]]
    assert len(names) == starts
    assert "flip 1" in names
