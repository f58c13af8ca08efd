"""The moves that a scan proposes."""

import numpy as np
import pytest

from cvxmsbp import Preferences
from cvxmsbp.admm.run import Run
from cvxmsbp.search.starts import InformedStarts, Linearisation, Moves
from tests.problems import KINKED, default_utility, on_simplex

# The second asset once jumped, in a scenario that a little of it leaves in a light middle rank.
RETURNS = np.column_stack([np.linspace(0, 0.3, 20), 1.4 * (np.arange(20) == 1)])


@pytest.mark.parametrize(("preferences", "expected"), [(Preferences(), 1), (KINKED, 0)])
def test_a_scan_aims_beyond_a_valley_if_there_is_one(steps_of, preferences, expected):
    solver, y_step, baseline, _ = steps_of(on_simplex(RETURNS, preferences)[0])
    tangents = Linearisation(baseline.outcomes, list(solver.outcomes.parts))
    informed = InformedStarts(y_step, solver.program, baseline.x, tangents)
    unit = baseline.outcomes.sum() / (RETURNS @ baseline.x / baseline.x.sum()).sum()
    first = baseline._replace(outcomes=unit * RETURNS[:, 0])
    parent = Run("given", first, first.outcomes, first.multipliers)
    moves = Moves(informed, 0, scans=4).generation(y_step, parent, 8)
    aims = [aim / unit for name, aim in moves if name.startswith("scan")]
    assert (len(moves), len(aims)) == (8, expected)
    for aim in aims:
        along = default_utility(np.linspace(RETURNS[:, 0], aim, 50))
        assert along.min() < min(along[0], along[-1])
