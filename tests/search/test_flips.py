"""The value function's cusp: minima on its two sides, and answers that lie on it."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility, PowerValue, Preferences, TverskyKahneman
from tests.problems import on_simplex, scenarios, solve, stats

STEEP = Preferences(PowerValue(0.4, 0.4, 2))


@pytest.mark.parametrize("seed", [50, 148])
def test_the_default_search_reaches_a_proven_optimum_across_the_cusp(seed):
    problem, _ = on_simplex(scenarios(8, 6, seed), STEEP)
    found = solve(problem)
    solve(problem, certify=True, starts=1, gap_tol=1e-4)
    assert stats(problem)["certified"]
    assert found >= stats(problem)["bound"] - 1e-4


@pytest.mark.parametrize("starts", [25, 26, 40, 100])
def test_flips_count_among_the_starts_that_were_asked_for(starts):
    problem, _ = on_simplex(scenarios(8, 6, 50), STEEP)
    solve(problem, starts=starts)
    names = [start["start"] for start in stats(problem)["starts"]]
    assert len(names) == starts
    assert "flip 1" in names


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_an_outcome_on_a_steep_cusp_does_not_end_just_below_it(seed, solver):
    # Each outcome would rather fall, but for the cusp: so both end at zero, as does the value.
    slopes = np.random.default_rng(seed).uniform(0.5, 1.5, 2)
    x = cp.Variable(2, bounds=[-0.1, 1])
    preferences = Preferences(PowerValue(1, 0.3, 2), TverskyKahneman(1, 1))
    utility = CPTUtility(cp.multiply(slopes, x) - 0.01, preferences)
    cost = cp.sum(cp.multiply(slopes, x) - 0.01)
    problem = cp.Problem(cp.Maximize(utility - cost))
    assert solve(problem, solver=solver) == pytest.approx(0, abs=1e-6)
    assert problem.status == "optimal"
