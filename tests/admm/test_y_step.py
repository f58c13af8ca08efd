"""The projection onto a floor, against SLSQP."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

from cvxmsbp import CPTUtility, Preferences
from tests.problems import LINEAR, default_utility, scenarios


def y_step_under_a_floor(steps_of, preferences, seed):
    w = cp.Variable(3, nonneg=True)
    floor = CPTUtility(scenarios(5, 3, seed) @ w, preferences) >= 0.02
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w)), [cp.sum(w) == 1, floor])
    _, y_step, baseline, _ = steps_of(problem)
    return y_step, baseline.outcomes


@pytest.mark.parametrize(("seed", "jumps"), [(0, False), (1, True), (2, False), (3, False)])
def test_the_projection_is_as_near_as_slsqp_gets(steps_of, seed, jumps):
    """Where the prox jumps over the floor as its multiplier rises, the minimum is only a bound."""
    y_step, point = y_step_under_a_floor(steps_of, Preferences(), seed)
    penalty = 20 * y_step.unit
    weight = y_step.utilities.floors[0].terms[0].weight

    def distance(y):
        return penalty @ (y - point) ** 2 / 2

    def margin(y):
        return weight * default_utility(y[:-1]) - y[-1]

    def from_start(start):
        rule = {"type": "ineq", "fun": lambda z: margin(z * y_step.size)}
        found = minimize(lambda z: distance(z * y_step.size), start, constraints=rule, tol=1e-12)
        return found.fun if margin(found.x * y_step.size) > -1e-9 else np.inf

    starts = point / y_step.size + np.random.default_rng(seed).uniform(0, 1, (5, 6))
    found = y_step.prox(point, 20)
    assert margin(point) < 0
    nearest = min(map(from_start, starts))
    if jumps:
        assert 0.99 * nearest < found.minimum < nearest
        return
    assert margin(found.y) == pytest.approx(0, abs=1e-8)
    assert found.minimum == pytest.approx(distance(found.y), rel=1e-7)
    assert found.minimum == pytest.approx(nearest, rel=1e-4)


def test_a_point_that_meets_the_floor_stays(steps_of):
    y_step, point = y_step_under_a_floor(steps_of, Preferences(), 0)
    point[:-1] += 1
    found = y_step.prox(point, 20)
    assert np.array_equal(found.y, point)
    assert (found.minimum, found.normals) == (0, ())


def test_the_linearised_step_lands_on_a_linear_floor(steps_of):
    y_step, outcomes = y_step_under_a_floor(steps_of, LINEAR, 1)
    weight = y_step.utilities.floors[0].terms[0].weight
    (y,), (updated,), _ = y_step.linearised(outcomes[None], np.zeros((1, 6)), 3)
    assert weight * outcomes[:-1].mean() < outcomes[-1]
    assert weight * y[:-1].mean() == pytest.approx(y[-1])
    np.testing.assert_allclose(updated[:-1], -updated[-1] * weight / 5)
