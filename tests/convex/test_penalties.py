"""The rows' penalties in rough steps."""

import numpy as np

from cvxmsbp.convex.assembly import Assembly
from cvxmsbp.convex.engines import penalties
from cvxmsbp.convex.subproblem import OutcomeMetric, QuadraticModel
from tests.problems import on_simplex, scenario_tree, scenarios


def loads_of(solver):
    return penalties.row_loads(Assembly(solver.program, solver.outcomes))


def test_a_rows_load_is_in_proportion_to_the_leaves_below_it(steps_of):
    solver = steps_of(scenario_tree(4, 4)[0])[0]
    loads, counts = np.unique(loads_of(solver)[solver.program.inequalities], return_counts=True)
    np.testing.assert_allclose(loads, [1, 4, 16, 64])
    assert counts.tolist() == [3 * 64, 3 * 16, 3 * 4, 3]


def test_scenarios_load_every_row_alike(steps_of):
    assert (loads_of(steps_of(on_simplex(scenarios())[0])[0]) == 1).all()


def test_loads_bring_a_trees_rough_steps_nearer_to_the_exact_one(steps_of, monkeypatch):
    def error():
        solver, y_step, baseline, _ = steps_of(scenario_tree(4, 4)[0])
        aim = baseline.outcomes + y_step.size
        batch = solver.batch([baseline], aim[None], y_step.unit, screening=True)
        reached = [batch.step(aim[None])[0][0] for _ in range(8)][-1]
        exact = solver.solve(
            QuadraticModel(aim, np.zeros(aim.size), OutcomeMetric.diagonal(y_step.unit)), None
        )
        return y_step.distance(reached, exact.outcomes)

    loaded = error()
    monkeypatch.setattr(penalties, "_UNEVEN", np.inf)
    assert loaded < error() / 5
