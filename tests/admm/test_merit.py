"""The function that the finish descends, against finite differences, and its line search."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility
from cvxmsbp.admm.merit import Merit
from tests.problems import KINKED, on_simplex, scenarios


def under_a_floor(returns, preferences=None):
    highest, w = on_simplex(returns, preferences)
    floor = highest.objective.expr >= 0.01
    return cp.Problem(cp.Minimize(cp.sum_squares(w)), [*highest.constraints, floor])


def merit_near_baseline(steps_of, problem, level, seed):
    _, y_step, baseline, _ = steps_of(problem)
    rng = np.random.default_rng(seed)
    outcomes = baseline.outcomes + 0.3 * y_step.size * rng.normal(size=y_step.size.size)
    merit = Merit(y_step, level, y_step.tangent(baseline.outcomes)[1])
    return merit, outcomes, y_step.size * rng.normal(size=outcomes.size)


PROBLEMS = {
    "objective": lambda seed: on_simplex(scenarios(15, 4, seed))[0],
    "floor": lambda seed: under_a_floor(scenarios(15, 4, seed), KINKED),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("level", [1, 100])
@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_gradient_is_the_slope_of_the_value(steps_of, kind, level, seed):
    merit, outcomes, direction = merit_near_baseline(steps_of, PROBLEMS[kind](seed), level, seed)
    ahead, behind = (merit.at(outcomes + h * direction).prox.minimum for h in (1e-6, -1e-6))
    slope = merit.at(outcomes).gradient @ direction
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("floor", [False, True])
def test_the_metric_is_the_hessian_of_a_concave_utilitys_envelope(steps_of, floor, seed):
    returns = scenarios(15, 4, seed)
    problem = under_a_floor(returns, KINKED) if floor else on_simplex(returns, KINKED)[0]
    merit, outcomes, direction = merit_near_baseline(steps_of, problem, 1, seed)
    model = merit.model(merit.at(outcomes), damping=0.0)
    ahead, behind = (merit.at(outcomes + h * direction).gradient for h in (1e-6, -1e-6))
    change = (ahead - behind) / 2e-6
    np.testing.assert_allclose(
        model.metric.times(direction), change, atol=1e-5 * np.abs(change).max() + 1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_line_search_gains_most_of_what_a_grid_does(steps_of, seed):
    """A linear cost of twice the gains' slope makes a kink the line's minimum."""
    _, y_step, _, _ = steps_of(on_simplex(scenarios(6, 3, seed), KINKED)[0])
    merit = Merit(y_step, 1e3, np.zeros(6))
    start = merit.at(-y_step.size * np.random.default_rng(seed).uniform(0.1, 0.12, 6))
    change = 3 * y_step.size
    rise = -2 / 3 * float(start.gradient @ change)
    found = merit.line_search(start, merit.at(start.outcomes + change), rise)
    lengths = np.linspace(0, 1, 501)
    values = [merit.at(start.outcomes + t * change).prox.minimum + t * rise for t in lengths]
    assert 0 < found.length < 1
    assert found.value <= 0.9 * (min(values) - values[0]) < 0


def test_the_line_search_takes_a_whole_step_that_gains(steps_of):
    w = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Maximize(CPTUtility(scenarios(6, 3) @ w)), [cp.sum(w) == 1])
    _, y_step, baseline, _ = steps_of(problem)
    merit = Merit(y_step, 20, np.zeros(6))
    start, end = merit.at(baseline.outcomes), merit.at(baseline.outcomes + y_step.size)
    assert merit.line_search(start, end, 0.0).length == 1
    assert merit.line_search(end, start, 0.0).length == 0
