"""One finish on its own, with no retry behind it: where it ends, and in how many steps."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import PowerValue, Preferences
from cvxmsbp.admm.finish import finish
from cvxmsbp.admm.run import CONVERGED, Limits, Run
from cvxmsbp.convex.engines.base import Deadline
from tests.problems import KINKED, moments, msbp, on_simplex, scenarios

LIMITS = Limits(1000, Deadline(), 1e-6, 1e-5)


def finished(steps_of, problem):
    solver, y_step, baseline, unit = steps_of(problem)
    run = Run("baseline", baseline, baseline.outcomes, y_step.tangent(baseline.outcomes)[1])
    finish(run, solver, y_step, LIMITS, level=20)
    assert run.stop == CONVERGED
    assert not solver.ledger.fallbacks
    return unit * run.objective, len(run.history)


def kinked_optimum(returns):
    w = cp.Variable(returns.shape[1], nonneg=True)
    mean = cp.mean(cp.minimum(returns @ w, 3 * returns @ w))
    return cp.Problem(cp.Minimize(-mean), [cp.sum(w) == 1]).solve(solver="CLARABEL")


@pytest.mark.parametrize("seed", range(4))
def test_a_concave_problem_is_solved_in_few_steps(steps_of, seed):
    returns = scenarios(60, 8, seed)
    objective, steps = finished(steps_of, on_simplex(returns, KINKED)[0])
    assert objective == pytest.approx(kinked_optimum(returns), abs=1e-7)
    assert steps <= 40


@pytest.mark.parametrize("seed", range(4))
def test_the_default_utility_settles_in_few_steps(steps_of, seed):
    assert finished(steps_of, on_simplex(scenarios(200, 15, seed))[0])[1] <= 50
    assert finished(steps_of, msbp(*moments(seed=seed))[0])[1] <= 30


@pytest.mark.parametrize("rate", [0.0, 0.003])
def test_steps_that_contract_onto_cash_converge(steps_of, rate):
    """There every outcome is tied, and at a rate of zero all are on the cusp as well."""
    risky = 5 * scenarios(150, 5)
    returns = np.column_stack([np.vstack([risky, -risky]) + 0.005, np.full(300, rate)])
    cautious = Preferences(PowerValue(0.8, 0.8, 3.5))
    objective, steps = finished(steps_of, on_simplex(returns, cautious)[0])
    assert -objective == pytest.approx(rate**0.8, abs=2e-6)
    assert steps <= 80
