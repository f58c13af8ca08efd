import pickle

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from cvxmsbp import (
    ExponentialValue,
    LinearInLogOdds,
    PowerValue,
    Preferences,
    Prelec,
    TverskyKahneman,
    fit_preferences,
)
from cvxmsbp.errors import DataWarning, InputError

TRUE = Preferences(PowerValue(0.7, 0.7, 1.6), TverskyKahneman(0.55, 0.85))
# Half the 95% point of chi-squared with one degree of freedom.
DROP = 1.920729


def answers(count, person=TRUE, sensitivity=40.0, shifts=(-0.2, 0, 0.2), unit=1.0):
    rng = np.random.default_rng(0)
    chosen, rejected = [], []
    for _ in range(count):
        shift = rng.choice(shifts)
        pair = [
            (shift + rng.uniform(-0.2, 0.2, size), rng.dirichlet(np.ones(size)))
            for size in rng.integers([2, 1], 4)
        ]
        lead = person.utility(*pair[0]) - person.utility(*pair[1])
        first = bool(rng.random() < expit(sensitivity * lead))
        pair = [(unit * outcomes, p) for outcomes, p in pair]
        chosen.append(pair[not first])
        rejected.append(pair[first])
    return chosen, rejected


def log_likelihood(prefs, sensitivity, chosen, rejected):
    leads = [prefs.utility(*a) - prefs.utility(*b) for a, b in zip(chosen, rejected, strict=True)]
    return log_expit(sensitivity * np.array(leads)).sum()


@pytest.fixture(scope="module")
def data():
    return answers(150)


@pytest.fixture(scope="module")
def fit(data):
    return fit_preferences(*data)


def test_no_small_change_is_more_likely(data, fit):
    def likelihood(exponent, aversion, gain, loss, sensitivity):
        prefs = Preferences(PowerValue(exponent, exponent, aversion), TverskyKahneman(gain, loss))
        return log_likelihood(prefs, sensitivity, *data)

    best = np.array(list(fit.parameters.values()))
    assert fit.log_likelihood == pytest.approx(likelihood(*best))
    assert fit.log_likelihood >= log_likelihood(TRUE, 40, *data)
    for change in np.vstack([np.eye(5), -np.eye(5)]):
        assert likelihood(*best * (1 + 0.003 * change)) < fit.log_likelihood


@pytest.mark.parametrize("name", ["loss_aversion", "loss_weighting", "sensitivity"])
def test_an_interval_ends_where_the_profile_has_dropped(data, fit, name):
    for end in fit.intervals[name]:
        held = fit_preferences(*data, fixed={name: end})
        assert held.intervals[name] == (end, end)
        assert fit.log_likelihood - held.log_likelihood == pytest.approx(DROP, abs=0.05)


def test_a_sensitivity_alone_has_a_closed_form():
    # A sure 1 over a sure 0, eight times in ten.
    fixed = {"exponent": 1, "loss_aversion": 1, "gain_weighting": 1, "loss_weighting": 1}
    with pytest.warns(DataWarning, match="coin tosses"):
        assert fit_preferences([1, 0], [0, 1], fixed=fixed).is_coin_tosses
    fit = fit_preferences([1] * 80 + [([0], [1])] * 20, [0] * 80 + [(1, 1)] * 20, fixed=fixed)
    assert fit.sensitivity == pytest.approx(np.log(4), rel=1e-5)
    all_fixed = fit_preferences([1], [0], fixed=fixed | {"sensitivity": 2})
    assert all_fixed.log_likelihood == pytest.approx(log_expit(2))


def test_the_unit_and_the_reference_point_change_no_preference(fit):
    moved = [[(x + 50, p) for x, p in side] for side in answers(150, unit=1e6)]
    other = fit_preferences(*moved, reference=50)
    assert other.preferences.reference == 50
    assert other.log_likelihood == pytest.approx(fit.log_likelihood)
    assert other.intervals["exponent"] == pytest.approx(fit.intervals["exponent"], rel=0.01)


@pytest.mark.parametrize(
    ("value", "weighting", "person", "truth"),
    [
        ("power", "tversky-kahneman", TRUE, [0.7, 1.6, 0.55, 0.85]),
        (
            "two-exponents",
            "log-odds",
            Preferences(PowerValue(0.6, 0.9, 2), LinearInLogOdds(0.5, 0.8, 0.7, 1.3)),
            [0.6, 0.9, 2, 0.5, 0.8, 0.7, 1.3],
        ),
        (
            "exponential",
            "prelec-elevated",
            Preferences(ExponentialValue(2, 4), Prelec(0.6, 0.9, 1.3, 0.8)),
            [2, 4, 0.6, 0.9, 1.3, 0.8],
        ),
    ],
)
def test_many_answers_recover_each_family(value, weighting, person, truth):
    data = answers(1000, person)
    fit = fit_preferences(*data, value=value, weighting=weighting, level=0.999)
    assert fit.log_likelihood == pytest.approx(
        log_likelihood(fit.preferences, fit.sensitivity, *data)
    )
    for (low, high), true in zip(fit.intervals.values(), [*truth, 40], strict=True):
        assert true / 5 < low < true < high < 5 * true


def test_shrinkage_is_a_normal_prior_on_the_logarithm(data):
    few = [side[:30] for side in data]
    fixed = {"exponent": 0.7, "gain_weighting": 0.55, "loss_weighting": 0.85, "sensitivity": 40}

    def cost(x):
        prefs = Preferences(PowerValue(0.7, 0.7, np.exp(x[0])), TRUE.weighting)
        return 3 / 2 * ((x[0] - np.log(2.25)) / 0.6) ** 2 - log_likelihood(prefs, 40, *few)

    fit = fit_preferences(*few, fixed=fixed, shrinkage=3)
    expected = np.exp(minimize(cost, [0.5]).x[0])
    assert fit.preferences.value.loss_aversion == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("shifts", "names"),
    [
        ((-0.2, 0.2), {"loss_aversion"}),
        ((0.2,), {"loss_aversion", "loss_weighting"}),
        ((-0.2,), {"loss_aversion", "gain_weighting"}),
    ],
)
def test_what_no_question_asks_is_flagged_and_left_standard(shifts, names):
    with pytest.warns(DataWarning) as caught:
        fit = fit_preferences(*answers(200, shifts=shifts))
    assert set(fit.unidentified) == names
    assert any("loss_aversion: that needs a mixed" in str(each.message) for each in caught)
    assert fit.preferences.value.loss_aversion == 2.25
    assert fit.intervals["loss_aversion"] == (0.1, 20)
    assert "not identified" in str(fit)


def test_even_bets_against_nothing_confound_loss_aversion_with_the_weights():
    rng = np.random.default_rng(0)
    bets = [(rng.uniform(0.1, 1, 2) * [2, -1], [0.5, 0.5]) for _ in range(100)]
    pairs = [(b, 0) if rng.random() < expit(9 * TRUE.utility(*b)) else (0, b) for b in bets]
    with pytest.warns(DataWarning) as caught:
        fit = fit_preferences(*zip(*pairs, strict=True), shrinkage=1)
    assert {"loss_aversion", "loss_weighting"} <= set(fit.unidentified)
    assert "exponent" not in fit.unidentified
    assert all("other parameters can undo" in str(each.message) for each in caught)


def test_flawless_answers_leave_the_sensitivity_open():
    with pytest.warns(DataWarning) as caught:
        fit = fit_preferences(*answers(40, sensitivity=1e9))
    assert any("explains every choice" in str(each.message) for each in caught)
    assert fit.intervals["sensitivity"][1] == np.inf


def test_only_the_traits_that_the_investor_has_are_established():
    keen = Preferences(PowerValue(0.8, 0.8, 3), TverskyKahneman(0.5, 0.45))
    fit = fit_preferences(*answers(400, keen, 100))
    assert fit.established == ("loss_aversion", "curvature", "long_shots", "rare_losses")
    assert not fit.is_coin_tosses
    neutral = Preferences(PowerValue(1, 1, 1), TverskyKahneman(1, 1))
    assert fit_preferences(*answers(150, neutral), level=0.99).established == ()


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.DataWarning")
def test_neither_the_prior_nor_a_fixed_parameter_establishes_a_trait():
    fit = fit_preferences(*answers(36, sensitivity=0), shrinkage=100, fixed={"exponent": 0.5})
    assert fit.is_coin_tosses
    assert fit.established == ()


def test_a_fit_can_be_saved(fit):
    assert pickle.loads(pickle.dumps(fit)) == fit


@pytest.mark.parametrize(
    ("chosen", "rejected", "options", "words"),
    [
        ([], [], {}, "at least one"),
        ([1, 2], [1], {}, "got 2 and 1"),
        (1, 2, {}, "sequence"),
        ([1, ([1, 2], [0.5, 0.6])], [0, 0], {}, r"chosen\[1\].*sum to 1"),
        ([1], [[1, 2, 3]], {}, r"rejected\[0\] must be a sure amount or a pair"),
        ([np.nan], [0], {}, "NaN"),
        ([0], [0], {}, "reference point"),
        ([1], [1], {}, "same in every choice"),
        ([1], [0], {"value": "log"}, "'exponential'"),
        ([1], [0], {"fixed": {"alpha": 1}}, "'exponent'"),
        ([1], [0], {"fixed": {"exponent": 2}}, "at most 1"),
        ([1], [0], {"fixed": {"gain_weighting": 0.1}}, "at least 0.28"),
        ([1], [0], {"shrinkage": -1}, "shrinkage"),
        ([1], [0], {"level": 95}, "level"),
    ],
)
def test_bad_input_is_refused(chosen, rejected, options, words):
    with pytest.raises(InputError, match=words):
        fit_preferences(chosen, rejected, **options)


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.DataWarning")
def test_someone_who_refuses_every_bet_is_not_found_to_like_long_shots():
    bets = [([gain, 0], [p, 1 - p]) for gain in (0.1, 0.2, 0.4) for p in (0.05, 0.2, 0.5, 0.9)]
    sure = [share * np.dot(*bet) for share in (0.5, 0.8, 1.5) for bet in bets]
    fit = fit_preferences(sure, bets * 3, shrinkage=1)
    likes_them = fit.preferences.certainty_equivalent([0.1, 0], [0.05, 0.95]) > 0.005
    assert not (likes_them and "long_shots" in fit.established)
