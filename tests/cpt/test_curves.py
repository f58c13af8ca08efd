import copy
import math
import pickle
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given

from cvxmsbp import (
    CPTUtility,
    CustomValue,
    CustomWeighting,
    ExponentialValue,
    LinearInLogOdds,
    PowerValue,
    Preferences,
    Prelec,
    TverskyKahneman,
    cpt_prox,
)
from cvxmsbp.cpt.custom import spline_values
from cvxmsbp.cpt.utility import RankedUtility
from cvxmsbp.cpt.value import SLOPE
from cvxmsbp.errors import InputError
from tests.problems import LINEAR
from tests.strategies import outcome_vectors, preferences

CURVES = {
    "power": lambda t: t**0.3,
    "log": lambda t: np.log1p(20 * t) / 20,
    "log, with cancellation": lambda t: np.log(1 + 20 * t),
    "exponential, with cancellation": lambda t: 1 - np.exp(-8 * t),
    "expo-power": lambda t: 1 - np.exp(-(t**0.7)),
    "line": lambda t: 2 * t,
    "kinked": lambda t: np.minimum(2 * t, 0.05 + t),
    "capped": lambda t: np.minimum(t, 0.3),
    "scalar": np.vectorize(math.tanh),
}
TWINS = [
    (
        Preferences(reference=0.01),
        Preferences(CustomValue(lambda t: t**0.88, lambda t: 2.25 * t**0.88), reference=0.01),
    ),
    (
        Preferences(ExponentialValue(8, 11), Prelec(0.6, 0.7, 0.9, 1.2)),
        Preferences(
            CustomValue(lambda t: 1 - np.exp(-8 * t), lambda t: 1 - np.exp(-11 * t)),
            CustomWeighting(
                lambda p: np.exp(-0.9 * (-np.log(p)) ** 0.6),
                lambda p: np.exp(-1.2 * (-np.log(p)) ** 0.7),
            ),
        ),
    ),
    (
        Preferences(weighting=LinearInLogOdds(0.6, 0.65, 0.65, 0.84)),
        Preferences(
            weighting=CustomWeighting(
                lambda p: 0.65 * p**0.6 / (0.65 * p**0.6 + (1 - p) ** 0.6),
                lambda p: 0.84 * p**0.65 / (0.84 * p**0.65 + (1 - p) ** 0.65),
            )
        ),
    ),
]


@pytest.mark.parametrize("name", CURVES)
def test_the_spline_is_close_concave_and_small(name):
    curve = CURVES[name]
    table = CustomValue(curve, curve).splines[0]
    t = np.append(np.geomspace(1e-6, 1e11, 20_001), [0.05, 0.3])
    np.testing.assert_allclose(spline_values(table, t), curve(t), rtol=2e-8)
    assert np.diff(table[SLOPE]).max() <= 1e-14 * table[SLOPE, 0]
    assert table.shape[1] < 50_000


@pytest.mark.parametrize(("built_in", "custom"), TWINS)
@pytest.mark.parametrize("size", [1, 6, 40])
def test_a_custom_curve_acts_like_its_built_in_twin(built_in, custom, size):
    rng = np.random.default_rng(size)
    for p in None, rng.dirichlet(np.ones(size)):
        twins = [RankedUtility(prefs, size, p) for prefs in (built_in, custom)]
        for _ in range(20):
            point = rng.normal(-0.3, 1, size) * 10 ** rng.uniform(-2, 0)
            penalty = 10 ** rng.uniform(-1, 3)
            values = [twin.values(point) for twin in twins]
            assert values[1] == pytest.approx(values[0], abs=1e-13)
            gradients = [twin.tangents(point, 1e-3)[1] for twin in twins]
            np.testing.assert_allclose(*gradients, rtol=1e-5, atol=1e-5)
            minima = [twin.prox(point, penalty).minimum for twin in twins]
            assert minima[1] == pytest.approx(minima[0], rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("name", CURVES)
def test_prox_beats_dynamic_programming(name):
    # A kinked loss side has several local minima, of which the prox finds one.
    loss = CURVES["log" if name in ("kinked", "capped") else name]
    prefs = Preferences(CustomValue(CURVES[name], loss), Prelec(1, 1))
    grid = np.linspace(-2, 3, 5001)
    values = prefs.value(grid)
    rng = np.random.default_rng(0)
    for _ in range(30):
        point, penalty = rng.normal(-0.1, 0.3, 5), 10 ** rng.uniform(-0.5, 2)
        best = (penalty / 2 * (grid - point[:, None]) ** 2 - values / 5).min(axis=1).sum()
        y = cpt_prox(point, prefs, penalty)
        assert penalty / 2 * np.sum((y - point) ** 2) - prefs.utility(y) <= best + 1e-7


def test_values_come_from_the_functions_exactly():
    prefs = Preferences(CustomValue(np.sqrt, np.log1p), CustomWeighting(np.square, np.sqrt))
    assert prefs.utility([0.3]) == np.sqrt(0.3)
    assert prefs.utility([-1e15]) == -np.log1p(1e15)
    assert CPTUtility([4, -1], prefs, [0.75, 0.25]).value == 0.75**2 * 2 - 0.5 * np.log1p(1)


def test_a_weighting_can_be_a_tail_mean():
    tail = CustomWeighting(lambda p: np.maximum(4 * p - 3, 0), lambda p: np.minimum(4 * p, 1))
    prefs = Preferences(PowerValue(1, 1, 1), tail)
    assert prefs.utility([-3, 1, 9], [0.1, 0.5, 0.4]) == pytest.approx(0.4 * -3 + 0.6 * 1)


@pytest.mark.parametrize(
    ("kind", "function", "words"),
    [
        (CustomValue, lambda t: t + 1, "start at 0, but is 1 at 0"),
        (CustomValue, lambda t: -t, "must rise"),
        (CustomValue, lambda t: 0 * t, "still 0"),
        (CustomValue, lambda t: t - t**2 / 8, r"falls from 1\.99\d+ at (3\.9|4\.0)"),
        (CustomValue, lambda t: t**1.01, "concave"),
        (CustomValue, lambda t: np.maximum(t, 2 * t - 5), r"concave.* at (4\.9|5\.0)"),
        (CustomValue, lambda t: np.sqrt(9 - t) - 3, r"nan at 9\.0"),
        (CustomValue, math.sqrt, "np.vectorize"),
        (CustomValue, lambda t: 1.0, "one number for each"),
        (CustomValue, 0.88, "not callable"),
        (CustomWeighting, lambda p: 0.9 * p, "end at 1, but is 0.9"),
        (CustomWeighting, lambda p: 0.1 + 0.9 * p, "start at 0"),
        (CustomWeighting, lambda p: np.where(p < 0.5, 1.5 * p, p), r"falls .* to 0\.5 at 0\.5"),
        (CustomWeighting, lambda p: p - p * np.log(p), "nan at 0"),
    ],
)
def test_a_bad_curve_is_refused_with_its_side_and_point(kind, function, words):
    with pytest.raises(InputError, match=f"loss function.*{words}"):
        kind(np.sqrt, function)


@dataclass
class Root:
    """A callable that can be pickled and cannot be hashed, and that overwrites its input."""

    def __call__(self, t):
        return np.sqrt(t, out=t)


def test_custom_curves_survive_copies():
    prefs = Preferences(CustomValue(Root(), np.log1p), CustomWeighting(Root(), Root()))
    point = np.array([0.2, -0.4])
    assert len(pickle.dumps(prefs)) < 1000
    for twin in pickle.loads(pickle.dumps(prefs)), copy.deepcopy(prefs):
        assert twin == prefs
        assert (cpt_prox(point, twin, 2) == cpt_prox(point, prefs, 2)).all()
    x = cp.Variable(1)
    x.value = [4.0]
    assert CPTUtility(x, prefs).grad[x] == pytest.approx(0.25, rel=1e-5)


@pytest.mark.parametrize("kind", [Prelec, LinearInLogOdds])
def test_an_elevation_is_positive(kind):
    with pytest.raises(InputError, match="loss_elevation"):
        kind(1, 1, 1, 0)


@given(preferences, outcome_vectors)
def test_the_certainty_equivalent_has_the_same_utility(prefs, outcomes):
    p = np.arange(1, outcomes.size + 1) / np.arange(outcomes.size + 1).sum()
    sure = prefs.certainty_equivalent(outcomes, p)
    assert prefs.utility([sure]) == pytest.approx(prefs.utility(outcomes, p), abs=1e-6)


@pytest.mark.parametrize(
    ("prefs", "outcomes", "p", "expected"),
    [
        (LINEAR, [3, -1], [0.25, 0.75], 0),
        (Preferences(PowerValue(0.5), TverskyKahneman(1, 1), 1), [1, 17], None, 5),
        (Preferences(CustomValue(np.sqrt, np.sqrt), Prelec(1, 1)), [4, -36], None, -4),
        (Preferences(CustomValue(np.sqrt, np.sqrt), Prelec(1, 1)), [4, -4], None, 0),
        (Preferences(CustomValue(np.log1p, np.log1p)), [7e20], None, 7e20),
        (Preferences(ExponentialValue(8, 11)), [-500, -500], None, -500),
        (Preferences(), [np.nan, 1], None, np.nan),
    ],
)
def test_worked_certainty_equivalents(prefs, outcomes, p, expected):
    assert prefs.certainty_equivalent(outcomes, p) == pytest.approx(expected, nan_ok=True)
