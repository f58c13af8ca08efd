"""The axis, of the atom and of the preferences' own methods."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvxmsbp import CPTUtility, Preferences
from cvxmsbp.errors import InputError
from tests.problems import default_utility, scenarios

TABLE = pd.DataFrame(scenarios(5, 3), list("vwxyz"), ["A", "B", "C"])


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("unequal", [False, True])
def test_each_entry_and_its_gradient_are_those_of_a_scalar_atom(axis, unequal):
    x = cp.Variable(TABLE.shape, value=TABLE.to_numpy())
    count = x.shape[axis]
    chances = np.arange(count) / np.arange(count).sum() if unequal else None
    vector = CPTUtility(x, probabilities=chances, axis=axis).tree_copy()
    assert vector.shape == (x.size // count,)
    for k in range(vector.size):
        scalar = CPTUtility(x[k] if axis else x[:, k], probabilities=chances)
        assert vector.value[k] == pytest.approx(scalar.value)
        np.testing.assert_allclose(vector.grad[x].toarray()[:, [k]], scalar.grad[x].toarray())


@pytest.mark.parametrize("axis", [0, 1])
def test_a_table_keeps_its_labels(axis):
    lotteries = TABLE if axis else TABLE.T
    expected = pd.Series(default_utility(lotteries.to_numpy()), lotteries.index)
    pd.testing.assert_series_equal(Preferences().utility(TABLE, axis=axis), expected)
    sure = Preferences().certainty_equivalent(TABLE, axis=axis)
    assert sure.index.equals(lotteries.index)
    np.testing.assert_allclose(default_utility(sure.to_numpy()[:, None]), expected)


def test_a_vector_with_an_axis_is_one_lottery():
    assert Preferences().utility(TABLE["A"], axis=0) == Preferences().utility(TABLE["A"])
    assert CPTUtility(cp.Variable(4), axis=0).shape == ()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CPTUtility(cp.Variable((3, 2))), "axis=0"),
        (lambda: CPTUtility(cp.Variable((3, 2)), axis=2), "axis must be"),
        (
            lambda: CPTUtility(cp.Variable((3, 2)), probabilities=[0.5] * 2, axis=0),
            "the 3 outcomes",
        ),
        (lambda: Preferences().utility(np.ones((2, 2, 2)), axis=0), "must be a matrix"),
        (lambda: Preferences(reference=[0.0, 0.1]), "subtract it"),
        (lambda: Preferences(reference=TABLE["A"]), "subtract it"),
        (lambda: Preferences(reference=cp.Parameter(3)), "subtract it"),
    ],
)
def test_mistakes_name_their_remedy(make, message):
    with pytest.raises(InputError, match=message):
        make()
