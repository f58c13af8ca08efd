import cvxpy as cp
import pytest
from hypothesis import settings

from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.engines.base import Deadline, Ledger
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.plugin.engines import choose_engines
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.formulation import formulate
from cvxmsbp.plugin.scaled import Scaled

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture
def steps_of():
    """A function from a problem to its w-step, its y-step, its baseline and its cost's unit."""

    def steps(problem: cp.Problem):
        scaled = Scaled(formulate(problem))
        engines = choose_engines(scaled.formulation, Options())
        solver = ConvexSolver(scaled.program, scaled.outcomes, engines, Ledger(), Deadline())
        baseline = solver.baseline()
        y_step = YStep(scaled.utilities, scaled.outcomes, baseline.outcomes)
        return solver, y_step, baseline, scaled.scaling.cost_unit

    return steps
