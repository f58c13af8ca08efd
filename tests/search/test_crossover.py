"""Minima that are each right in a different part."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility
from cvxmsbp.admm.run import STALLED, Limits, Run
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.search.crossover import recombine
from cvxmsbp.search.race import Race, nearest
from cvxmsbp.search.settings import SearchSettings
from tests.problems import default_utility


@pytest.mark.parametrize("tilt", [0, 0.01])
def test_each_node_is_taken_from_the_minimum_that_chose_better(steps_of, tilt):
    """Two nodes share a budget, and each bets on one of its leaves. The second bet pays more."""
    pays = np.array([[1.0, 1.2], [1.1, 1.4]])
    bets = cp.Variable((2, 2), nonneg=True)
    utility = CPTUtility(cp.vec(cp.multiply(pays, bets), order="C"))
    shares = cp.Variable(2, bounds=[1 - tilt, 1 + tilt])
    rules = [bets.sum(axis=1) == shares, shares.sum() == 2]
    solver, y_step, _, unit = steps_of(cp.Problem(cp.Maximize(utility), rules))
    race = Race(solver, y_step, Limits(200, Deadline(), 1e-6, 1e-5), SearchSettings())
    for choice in (np.eye(2), np.eye(2)[::-1]):
        point = nearest(solver, y_step, 2 * (pays * choice).ravel())
        objective = y_step.objective(point.cost, point.outcomes)
        race.record(Run("given", point, point.outcomes, point.multipliers, objective, [], STALLED))
    before = race.best.objective
    assert recombine(race, race.minima)
    assert race.best.objective < before
    assert -unit * race.best.objective >= default_utility(np.array([0, 1.2, 0, 1.4])) - 1e-9
