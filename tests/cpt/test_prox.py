import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxmsbp import Preferences, cpt_prox
from cvxmsbp.cpt.weighting import weights_by_rank
from cvxmsbp.errors import InputError
from tests.problems import LINEAR, default_utility
from tests.strategies import outcome_vectors, preferences

penalties = st.floats(-1, 3).map(lambda power: 10**power)


def cost(y, point, prefs, penalty):
    return penalty / 2 * np.sum((y - point) ** 2) - prefs.utility(y)


@pytest.mark.parametrize("seed", range(10))
def test_prox_beats_a_dense_grid_in_two_dimensions(seed):
    rng = np.random.default_rng(seed)
    point, penalty = rng.normal(-0.4, 0.6, 2), 10 ** rng.uniform(0, 1.5)
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 601)] * 2), axis=-1)
    best = (penalty / 2 * ((grid - point) ** 2).sum(axis=-1) - default_utility(grid)).min()
    y = cpt_prox(point, Preferences(), penalty)
    assert best - 1e-2 <= cost(y, point, Preferences(), penalty) <= best + 1e-12


@settings(max_examples=300)
@given(preferences, outcome_vectors, penalties)
def test_prox_beats_dynamic_programming_over_ranks(prefs, point, penalty):
    grid = np.linspace(-3, 3, 6001)
    values = prefs.value(grid)
    gain, loss = weights_by_rank(prefs.weighting, point.size)
    best = np.zeros_like(grid)
    for s, a, b in zip(np.sort(point) - prefs.reference, loss, gain[::-1], strict=True):
        step = penalty / 2 * (grid - s) ** 2 - np.where(grid < 0, a, b) * values
        best = np.minimum.accumulate(best + step)
    assert cost(cpt_prox(point, prefs, penalty), point, prefs, penalty) <= best[-1] + 1e-7


@given(preferences, outcome_vectors, penalties)
def test_prox_keeps_order_and_beats_its_neighbours(prefs, point, penalty):
    y = cpt_prox(point, prefs, penalty)
    assert (y[:, None] <= y)[point[:, None] < point].all()
    least = cost(y, point, prefs, penalty)
    for step in (
        np.random.default_rng(0).normal(size=(20, y.size)) * np.logspace(-5, 0, 20)[:, None]
    ):
        assert cost(y + step, point, prefs, penalty) >= least - 1e-7


def test_prox_of_the_mean_is_a_shift_and_leaves_its_input():
    point = np.array([0.5, -2.0, 0.0, 0.5])
    np.testing.assert_allclose(cpt_prox(point, LINEAR, 5), [0.55, -1.95, 0.05, 0.55])
    np.testing.assert_array_equal(point, [0.5, -2.0, 0.0, 0.5])


@pytest.mark.parametrize(
    ("point", "penalty"), [([np.nan], 1), ([1], 0), ([], 1), (np.ones((2, 2)), 1)]
)
def test_bad_input_is_refused(point, penalty):
    with pytest.raises(InputError):
        cpt_prox(point, Preferences(), penalty)


def test_import_loads_no_heavy_library():
    code = (
        "import sys, cvxpy; before = set(sys.modules); import cvxmsbp; "
        "print({'numba', 'pandas', 'matplotlib'} & (set(sys.modules) - before))"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == "set()"
