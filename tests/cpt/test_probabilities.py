import copy
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvxmsbp import CPTUtility, PowerValue, Preferences, Prelec, TverskyKahneman, cpt_prox
from cvxmsbp.cpt.utility import RankedUtility
from cvxmsbp.errors import InputError
from tests.problems import LINEAR
from tests.strategies import outcome_vectors, preferences

DEFAULT = Preferences()
MONOTONE = Preferences(weighting=TverskyKahneman(monotone=True))


def w(p, g):
    p = np.clip(p, 0, 1)
    return p**g / (p**g + (1 - p) ** g) ** (1 / g)


def choquet(outcomes, p):
    """The default utility as an integral over levels of value, for rows of outcomes."""
    total = 0.0
    for sign, g, scale in (1, 0.61, 1.0), (-1, 0.69, -2.25):
        sizes = np.maximum(sign * outcomes, 0) ** 0.88
        levels = np.sort(sizes, axis=-1)
        short = (sizes[..., None, :] < levels[..., None]) @ p
        total += scale * (np.diff(levels, prepend=0.0) * w(1 - short, g)).sum(axis=-1)
    return total


def cost(y, point, prefs, penalty, p):
    return penalty / 2 * (p.size * p) @ (y - point) ** 2 - prefs.utility(y, p)


def lottery(seed, size):
    rng = np.random.default_rng(seed)
    return rng.normal(0, 0.3, size), rng.dirichlet(np.ones(size)), 10 ** rng.uniform(0, 2)


def test_a_worked_lottery():
    expected = (
        w(1 / 6, 0.61) * 6**0.88
        + (w(2 / 6, 0.61) - w(1 / 6, 0.61)) * 4**0.88
        + (w(3 / 6, 0.61) - w(2 / 6, 0.61)) * 2**0.88
        - 2.25 * w(1 / 2, 0.69) * 3**0.88
    )
    assert DEFAULT.utility([2, -3, 6, 4], [1 / 6, 1 / 2, 1 / 6, 1 / 6]) == pytest.approx(expected)


@pytest.mark.parametrize("shift", [-2, 0, 2])
@pytest.mark.parametrize("size", [1, 2, 7, 50])
def test_utility_is_the_choquet_integral(size, shift):
    outcomes, p, _ = lottery(size, size)
    outcomes = outcomes.round(1) + shift
    assert DEFAULT.utility(outcomes, p) == pytest.approx(choquet(outcomes, p), abs=1e-13)


@given(preferences, outcome_vectors, st.data())
def test_a_repeated_scenario_is_one_of_more_probability(prefs, outcomes, data):
    counts = np.array([1] + [data.draw(st.integers(0, 4)) for _ in outcomes[1:]])
    repeated = prefs.utility(np.repeat(outcomes, counts))
    assert prefs.utility(outcomes, counts / counts.sum()) == pytest.approx(repeated, abs=1e-12)


@given(preferences, outcome_vectors)
def test_equal_probabilities_change_nothing(prefs, outcomes):
    p = np.full(outcomes.size, 1 / outcomes.size)
    assert prefs.utility(outcomes, p) == prefs.utility(outcomes)
    assert (cpt_prox(outcomes, prefs, 3, p) == cpt_prox(outcomes, prefs, 3)).all()


@pytest.mark.parametrize("prefs", [DEFAULT, MONOTONE])
def test_nearly_equal_probabilities_change_little(prefs):
    outcomes, noise, _ = lottery(0, 20)
    p = (1 - 1e-9) / 20 + 1e-9 * noise
    assert prefs.utility(outcomes, p) == pytest.approx(prefs.utility(outcomes), abs=1e-8)
    near = cpt_prox(outcomes, prefs, 1, p)
    np.testing.assert_allclose(near, cpt_prox(outcomes, prefs, 1), atol=1e-8)


def test_a_vanishing_probability_is_harmless():
    p = np.array([1e-300, 0.3, 0.7])
    assert DEFAULT.utility([5, 1, -1], p) == pytest.approx(DEFAULT.utility([1, -1], p[1:]))
    assert np.isfinite(MONOTONE.utility([5, 1, -1], p))
    assert np.isfinite(cpt_prox([5, 1, -1], DEFAULT, 1, p)).all()


def test_an_impossible_outcome_is_ignored():
    x = cp.Variable(3)
    x.value = [0.2, -9.0, -0.1]
    atom = CPTUtility(x, probabilities=[0.3, 0, 0.7])
    assert atom.value == DEFAULT.utility([0.2, -0.1], [0.3, 0.7])
    assert atom.grad[x][1, 0] == 0
    np.testing.assert_array_equal(atom.current_probabilities(), [0.3, 0, 0.7])
    y = cpt_prox(x.value, LINEAR, 2, [0.3, 0, 0.7])
    np.testing.assert_allclose(y - x.value, [1 / 6, 0, 1 / 6])


@pytest.mark.parametrize(
    ("p", "words"),
    [
        ([0.5, 0.6], "sum to 1.1"),
        ([1.5, -0.5], "entry 1 is -0.5"),
        ([np.nan, 1], "entry 0 is nan"),
        ([1.0], "each of the 2 outcomes"),
        (np.full((2, 2), 0.25), r"shape \(2, 2\)"),
        (["a", "b"], "real numbers"),
    ],
)
def test_bad_probabilities_are_refused_everywhere(p, words):
    for use in (
        lambda: CPTUtility(cp.Variable(2), probabilities=p),
        lambda: DEFAULT.utility([1, 2], p),
        lambda: DEFAULT.certainty_equivalent([1, 2], p),
        lambda: cpt_prox([1, 2], DEFAULT, 1, p),
    ):
        with pytest.raises(InputError, match=words):
            use()


def test_a_parameter_is_read_when_it_is_used():
    x, p = cp.Variable(2), cp.Parameter(2, name="odds")
    x.value = [1.0, -1.0]
    atom = CPTUtility(x, LINEAR, p)
    assert [q.id for q in cp.Problem(cp.Maximize(2 * atom)).parameters()] == [p.id]
    assert atom.value is None
    with pytest.raises(InputError, match=r"odds.*no value"):
        atom.current_probabilities()
    for chance in 0.25, 0.9:
        p.value = [chance, 1 - chance]
        assert atom.value == pytest.approx(2 * chance - 1)
    p.value = [1, 3]
    with pytest.raises(InputError, match="sum to 4"):
        atom.current_probabilities()
    assert CPTUtility(x, LINEAR, p / cp.sum(p)).value == pytest.approx(-0.5)
    for bad in cp.Parameter(3), cp.Variable(2):
        with pytest.raises(InputError):
            CPTUtility(x, LINEAR, bad)


@pytest.mark.parametrize("given", [[0.2, 0.8], cp.Parameter(2, value=[0.2, 0.8])])
@pytest.mark.parametrize(
    "duplicate",
    [
        lambda a: a.copy([a.args[0] + 1]),
        lambda a: a.tree_copy(),
        copy.deepcopy,
        lambda a: pickle.loads(pickle.dumps(a)),
    ],
)
def test_copies_keep_the_probabilities(duplicate, given):
    atom = duplicate(CPTUtility(cp.Variable(2), probabilities=given))
    np.testing.assert_array_equal(atom.current_probabilities(), [0.2, 0.8])
    assert len(atom.parameters()) == isinstance(given, cp.Parameter)


def test_a_copied_problem_has_one_parameter_of_its_own():
    x, p = cp.Variable(2), cp.Parameter(2, value=[0.2, 0.8])
    problem = cp.Problem(cp.Maximize(CPTUtility(x, probabilities=p)), [p @ x <= 1])
    (own,) = copy.deepcopy(problem).parameters()
    assert own is not p
    swapped = problem.objective.expr.tree_copy({id(p): cp.Constant([0.6, 0.4])})
    np.testing.assert_array_equal(swapped.current_probabilities(), [0.6, 0.4])


@pytest.mark.parametrize("prefs", [DEFAULT, MONOTONE, Preferences(weighting=Prelec(0.6, 0.7, 2))])
def test_gradient_matches_finite_differences(prefs):
    x = cp.Variable(6)
    x.value, p, _ = lottery(1, 6)
    steps = 1e-7 * np.eye(6)
    slopes = [(prefs.utility(x.value + h, p) - prefs.utility(x.value - h, p)) / 2e-7 for h in steps]
    np.testing.assert_allclose(CPTUtility(x, prefs, p).grad[x].toarray().ravel(), slopes, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_prox_of_two_outcomes_beats_a_dense_grid(seed):
    point, p, penalty = lottery(seed, 2)
    axis = np.linspace(-1, 2, 301)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    best = (penalty * (grid - point) ** 2 @ p - choquet(grid, p)).min()
    assert cost(cpt_prox(point, DEFAULT, penalty, p), point, DEFAULT, penalty, p) <= best + 1e-12


def least_in_order(order, point, penalty, p):
    """The least cost of outcomes on a grid that rise in `order`, by dynamic programming."""
    grid = np.linspace(-2, 3, 2501)
    values, best = DEFAULT.value(grid), np.zeros_like(grid)
    below = np.r_[0, p[order].cumsum()[:-1], 1]
    losses, gains = np.diff(w(below, 0.69)), -np.diff(w(1 - below, 0.61))
    for i, a, b in zip(order, losses, gains, strict=True):
        misfit = penalty / 2 * p.size * p[i] * (grid - point[i]) ** 2
        best = np.minimum.accumulate(best + misfit - np.where(grid < 0, a, b) * values)
    return best[-1]


def test_prox_is_mostly_the_best_of_all_orders_and_always_of_its_neighbours():
    best = left_the_order = 0
    for seed in range(40):
        point, p, penalty = lottery(seed, 4)
        point /= 3
        y = cpt_prox(point, DEFAULT, penalty, p)
        reached = cost(y, point, DEFAULT, penalty, p) - 1e-9
        costs = {
            order: least_in_order(list(order), point, penalty, p)
            for order in itertools.permutations(range(4))
        }
        assert reached <= costs[tuple(point.argsort())]
        if np.unique(y).size == 4:
            a, b, c, d = y.argsort()
            assert reached <= min(costs[b, a, c, d], costs[a, c, b, d], costs[a, b, d, c])
        best += reached <= min(costs.values())
        left_the_order += reached < costs[tuple(point.argsort())] - 1e-4
    assert best >= 36
    assert left_the_order >= 2


@pytest.mark.parametrize("size", [5, 40, 200])
def test_prox_beats_the_points_order_and_every_small_step(size):
    left_the_order = 0
    for seed in range(8):
        point, p, penalty = lottery(seed, size)
        point, penalty = point / 5, 10 * penalty / size
        utility = RankedUtility(DEFAULT, size, p)
        y, block, _, minimum = utility.prox(point, penalty)
        assert minimum == pytest.approx(cost(y, point, DEFAULT, penalty, p), abs=1e-12)
        assert (y[block] == y).all()
        assert minimum <= least_in_order(point.argsort(), point, penalty, p) + 1e-10
        near = y + 1e-7 * np.vstack([np.eye(size), -np.eye(size)])
        costs = penalty / 2 * (near - point) ** 2 @ utility.shares - utility.values(near)
        assert costs.min() >= minimum - 1e-13
        left_the_order += (np.diff(y[point.argsort()]) < 0).any()
    assert left_the_order or size == 5


def test_bend_gives_the_derivative_of_the_prox():
    point, p, _ = lottery(3, 30)
    utility = RankedUtility(Preferences(PowerValue(0.6, 0.7)), 30, p)
    y, block, bend, _ = utility.prox(point, 1.0)
    step = 1e-7 * np.random.default_rng(0).normal(size=30)
    pooled = np.bincount(block, p * step)[block] / np.bincount(block, p)[block]
    assert np.unique(block).size < 30
    moved = utility.prox(point + step, 1.0).y - y
    np.testing.assert_allclose(moved, pooled / (1 + bend), atol=1e-11)


@pytest.mark.parametrize("prefs", [DEFAULT, MONOTONE])
@pytest.mark.parametrize("p", [np.full(10, 0.1), np.arange(1, 11) / 55])
def test_capacities_are_the_utilities_of_bets(prefs, p):
    utility = RankedUtility(prefs, 10, p)
    sets = np.tri(11, 10, -1)
    gain, loss = utility.capacities(sets @ p)
    np.testing.assert_allclose(gain, utility.values(sets), atol=1e-13)
    np.testing.assert_allclose(-2.25 * loss, utility.values(-sets), atol=1e-13)
