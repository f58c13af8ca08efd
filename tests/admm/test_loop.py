"""The rough iterations on their own."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp.admm.loop import Round, iterate
from cvxmsbp.admm.run import Limits, Run
from cvxmsbp.convex.engines.base import Deadline
from tests.problems import KINKED, on_simplex, scenarios

LIMITS = Limits(1000, Deadline(), 1e-6, 1e-5)
RETURNS = scenarios(30, 5)


@pytest.mark.parametrize("linearised", [False, True])
def test_every_start_of_a_batch_approaches_a_concave_optimum(steps_of, linearised):
    problem, w = on_simplex(RETURNS, KINKED)
    mean = cp.mean(cp.minimum(RETURNS @ w, 3 * RETURNS @ w))
    best = cp.Problem(cp.Maximize(mean), problem.constraints).solve(solver="CLARABEL")
    solver, y_step, baseline, unit = steps_of(problem)
    runs = [Run("vertex", baseline, aim, np.zeros(30)) for aim in RETURNS.T]
    for level in (1, 5, 50) if linearised else (2, 2, 2):
        iterate(runs, solver, y_step, Round(level, 60, linearised), LIMITS)
    assert [-unit * run.objective for run in runs] == pytest.approx([best] * 5, abs=2e-5)
