"""A common part of the outcomes that the equalities cancel."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility, Preferences


def solved(outcomes, reference, rules):
    utility = CPTUtility(outcomes, Preferences(reference=reference))
    problem = cp.Problem(cp.Maximize(utility), rules)
    problem.solve(method="msbp_admm", warm_start=False)
    assert problem.status == cp.OPTIMAL
    return problem.value, rules[0].dual_value


@pytest.mark.parametrize("accounts", [1, 2])
def test_gross_returns_give_the_answer_of_net_ones_and_their_own_dual(accounts):
    returns = 1e-4 * np.random.default_rng(accounts).normal(0.1, 1, (30, 6))
    w = cp.Variable(6, nonneg=True)
    members = 1e3 * np.kron(np.eye(accounts), np.ones(6 // accounts))

    def best(shift, extra=0.0):
        rules = [members @ w == 1e3 * (1 + extra) / accounts]
        return solved((shift + returns) @ w, shift, rules)

    value, dual = best(1.0)
    assert value == pytest.approx(best(0.0)[0], rel=1e-6)
    slope = (best(1.0, 1e-9)[0] - best(1.0, -1e-9)[0]) / 2e-9
    assert 1e3 * np.mean(dual) == pytest.approx(slope, rel=0.02)


def test_each_period_may_have_a_budget_of_its_own():
    returns = 1e-4 * np.random.default_rng(0).normal(0.1, 1, (8, 4))
    w = cp.Variable((8, 4), nonneg=True)
    gross = cp.sum(cp.multiply(1 + returns, w), axis=1)
    best = Preferences().utility(returns.max(axis=1))
    assert solved(gross, 1.0, [cp.sum(w, axis=1) == 1])[0] == pytest.approx(best, rel=1e-6)
