"""Slopes too slight for the engines, over ranges long enough to matter."""

import cvxpy as cp
import pytest

from tests.problems import on_simplex, scenarios, solve, stats


def with_a_pair(slope, end):
    """Return a problem that gains ``slope * end`` at the far end, and its value without that."""
    simplex, _ = on_simplex(scenarios(3, 3))
    a, b = cp.Variable(), cp.Variable()
    objective = cp.Maximize(simplex.objective.expr + (1 + slope) * a - b)
    rules = [*simplex.constraints, a >= 0, a <= b, b <= end]
    return cp.Problem(objective, rules), solve(simplex)


@pytest.mark.parametrize("certify", [False, True])
@pytest.mark.parametrize(("slope", "end"), [(1e-9, 1e9), (1e-9, 1e7), (1e-11, 1e9)])
def test_a_slight_slope_is_followed_to_the_end_of_its_range(slope, end, certify):
    problem, near = with_a_pair(slope, end)
    # A bound gives up the rounding of the two large terms that cancel.
    options = {"certify": True, "gap_tol": max(1e-6, 1e-13 * end)} if certify else {}
    assert solve(problem, **options) == pytest.approx(near + slope * end, abs=1e-6)
    assert (problem.status, stats(problem)["certified"]) == ("optimal", certify)


def test_a_slight_slope_the_other_way_changes_nothing():
    problem, near = with_a_pair(-1e-9, 1e9)
    assert solve(problem) == pytest.approx(near, abs=1e-8)
    assert problem.status == "optimal"
