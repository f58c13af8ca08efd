"""Preferences as Parameters, decision weights, and the settings that researchers asked for."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import (
    NO_WEIGHTING,
    CPTUtility,
    ExponentialValue,
    LinearInLogOdds,
    PowerValue,
    Preferences,
    Prelec,
    TverskyKahneman,
    cpt_prox,
)
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Strategy
from tests.problems import solve, stats

RETURNS = np.random.default_rng(0).normal(0.02, 0.1, (40, 3))
KINDS = [
    (lambda a, b, c, d: Preferences(PowerValue(a, a, b), TverskyKahneman(c, 0.7), d)),
    (lambda a, b, c, d: Preferences(ExponentialValue(5 * a, 6, b), Prelec(c, c), d / 2)),
    (lambda a, b, c, d: Preferences(PowerValue(0.9, a), LinearInLogOdds(0.6, c, b, 1), d)),
]


def posed(preferences):
    w = cp.Variable(3, nonneg=True)
    return cp.Problem(cp.Maximize(CPTUtility(RETURNS @ w, preferences)), [cp.sum(w) == 1])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"warm_start": True, "certify": True, "gap_tol": 1e-5}])
def test_parameters_give_the_answers_of_numbers(kind, options):
    knobs = [cp.Parameter() for _ in range(4)]
    problem = posed(kind(*knobs))
    assert set(problem.parameters()) == set(knobs)
    for values in [(0.88, 2.25, 0.6, 0.0), (0.7, 1.2, 0.9, 0.02)]:
        for knob, value in zip(knobs, values, strict=True):
            knob.value = value
        found, plain = solve(problem, **options), posed(kind(*values))
        assert found == pytest.approx(solve(plain), abs=2e-5)
        assert found == pytest.approx(problem.objective.value)
        assert stats(problem)["certified"] == bool(options)


def test_every_use_reads_the_present_value():
    aversion, y = cp.Parameter(value=2.0), cp.Variable(2, value=[0.2, -0.1])
    who = Preferences(PowerValue(1, 1, aversion), NO_WEIGHTING)
    atom = CPTUtility(y, who)
    aversion.value = 4.0
    assert atom.value == who.utility(y.value) == pytest.approx(-0.1)
    assert atom.grad[y].toarray().ravel() == pytest.approx([0.5, 2])
    assert who.value(-1.0) == -4
    assert who.certainty_equivalent(y.value) == pytest.approx(-0.025)
    assert cpt_prox([-9.0], who, 1.0) == pytest.approx([-5.0])
    assert pickle.loads(pickle.dumps(atom)).value == atom.value
    assert atom.tree_copy({id(aversion): cp.Constant(2.0)}).value == pytest.approx(0)


def test_parameters_are_checked_at_each_solve():
    exponent = cp.Parameter(name="rho")
    problem = posed(who := Preferences(PowerValue(exponent)))
    with pytest.raises(InputError, match="rho has no value"):
        solve(problem)
    exponent.value = 1.5
    with pytest.raises(InputError, match=r"gain_exponent must be .* at most 1"):
        solve(problem)
    for bad in (cp.Variable(), cp.Parameter(2)):
        with pytest.raises(InputError, match="scalar Parameter"):
            PowerValue(bad)
    with pytest.raises(InputError, match="no Parameter"):
        Strategy(preferences=who)


def test_decision_weights_are_the_rises_of_the_weighting():
    def w(p, g):
        return p**g / (p**g + (1 - p) ** g) ** (1 / g)

    outcomes, chances = np.array([0.05, -0.3, 9.0, 0.2]), [0.65, 0.05, 0.0, 0.3]
    weights = Preferences().decision_weights(outcomes, chances)
    assert weights == pytest.approx([w(0.95, 0.61) - w(0.3, 0.61), w(0.05, 0.69), 0, w(0.3, 0.61)])
    plain = Preferences(weighting=NO_WEIGHTING)
    assert plain.decision_weights(outcomes, chances) == pytest.approx(chances)
    who = Preferences(reference=0.1)
    assert who.decision_weights(outcomes) @ who.value(outcomes - 0.1) == pytest.approx(
        who.utility(outcomes)
    )


def test_an_exponential_value_has_a_loss_aversion():
    who = Preferences(ExponentialValue(3, 4, loss_aversion=2.5), NO_WEIGHTING)
    assert who.value([0.1, -0.1]) == pytest.approx([1 - np.exp(-0.3), -2.5 * (1 - np.exp(-0.4))])
    grid = np.linspace(-2, 2, 400_001)
    for point in (-1.5, -0.4, 0.3):
        best = grid[np.argmin(5 * (grid - point) ** 2 - who.value(grid))]
        assert cpt_prox([point], who, 10.0) == pytest.approx([best], abs=2e-5)
