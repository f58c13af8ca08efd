import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvxmsbp import CPTUtility, ExponentialValue, PowerValue, Preferences, Prelec, TverskyKahneman
from cvxmsbp.cpt.weighting import weights_by_rank
from cvxmsbp.errors import InputError
from tests.problems import LINEAR, default_utility
from tests.strategies import outcome_vectors, preferences


@pytest.mark.parametrize(
    ("prefs", "outcomes", "expected"),
    [
        (Preferences(), [1.0], 1.0),
        (Preferences(), [-1.0], -2.25),
        # w+(1/2) = 0.420639 and w-(1/2) = 0.453988.
        (Preferences(), [1.0, -1.0], 0.420639 - 2.25 * 0.453988),
        (Preferences(reference=2.0), [2.0, 3.0], 0.420639),
        (LINEAR, [3.0, -1.0, 4.0], 2.0),
        (Preferences(ExponentialValue(1, 2), Prelec(1, 1)), [1.0, -1.0], (0.632121 - 0.864665) / 2),
        # exp(-sqrt(log 2)) = 0.434937.
        (Preferences(PowerValue(0.5, 1, 1), Prelec(0.5, 1)), [4.0, 0.0], 2 * 0.434937),
    ],
)
def test_utility_matches_worked_values(prefs, outcomes, expected):
    assert CPTUtility(outcomes, prefs).value == pytest.approx(expected, abs=3e-6)


@given(outcome_vectors)
def test_default_utility_matches_its_definition(outcomes):
    assert Preferences().utility(outcomes) == pytest.approx(default_utility(outcomes), abs=1e-12)


@given(preferences, outcome_vectors, st.randoms(), st.floats(1e-6, 1))
def test_utility_rises_with_each_outcome_and_ignores_order(prefs, outcomes, random, rise):
    utility = prefs.utility(outcomes)
    assert prefs.utility(random.sample(list(outcomes), outcomes.size)) == utility
    for raised in outcomes + rise * np.eye(outcomes.size):
        assert prefs.utility(raised) >= utility - 1e-14


def test_monotone_weights_are_held_at_the_smallest():
    plain = weights_by_rank(TverskyKahneman(), 20)[0]
    held = weights_by_rank(TverskyKahneman(monotone=True), 20)[0]
    assert plain.sum() == pytest.approx(1)
    np.testing.assert_array_equal(held, np.minimum.accumulate(plain))


@pytest.mark.parametrize(
    "make",
    [
        lambda: PowerValue(gain_exponent=0),
        lambda: PowerValue(loss_exponent=1.2),
        lambda: PowerValue(loss_aversion=-1),
        lambda: PowerValue(loss_aversion="2"),
        lambda: ExponentialValue(np.nan, 1),
        lambda: TverskyKahneman(gain=0.2),
        lambda: TverskyKahneman(monotone="yes"),
        lambda: Prelec(0, 1),
        lambda: Preferences(value=PowerValue),
        lambda: Preferences(weighting=PowerValue()),
        lambda: Preferences(reference=np.inf),
        lambda: CPTUtility(cp.Variable(3), PowerValue()),
        lambda: CPTUtility(cp.Variable((3, 2))),
        lambda: CPTUtility([cp.Variable(), cp.Variable()]),
        lambda: CPTUtility([]),
    ],
)
def test_invalid_input_is_refused_when_it_is_made(make):
    with pytest.raises(InputError):
        make()


@pytest.mark.parametrize(
    "prefs", [Preferences(), Preferences(ExponentialValue(8, 11), Prelec(0.6, 0.7), 0.1)]
)
def test_gradient_matches_finite_differences(prefs):
    x = cp.Variable(6)
    x.value = point = np.array([0.3, -0.2, 0.05, -0.6, 0.9, 0.11])
    expected = [
        (prefs.utility(point + h) - prefs.utility(point - h)) / 2e-7 for h in 1e-7 * np.eye(6)
    ]
    np.testing.assert_allclose(CPTUtility(x, prefs).grad[x].toarray().ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    "duplicate",
    [
        lambda a: a.copy(),
        lambda a: a.tree_copy(),
        copy.deepcopy,
        lambda a: pickle.loads(pickle.dumps(a)),
    ],
)
def test_copies_keep_the_preferences(duplicate):
    assert duplicate(CPTUtility(cp.Variable(3), LINEAR)).preferences == LINEAR


def test_plain_solve_points_to_the_method():
    problem = cp.Problem(cp.Maximize(CPTUtility(np.ones((500, 2)) @ cp.Variable(2))))
    assert len(str(problem.objective)) < 100
    with pytest.raises(cp.error.DCPError, match='method="msbp_admm"'):
        problem.solve()
