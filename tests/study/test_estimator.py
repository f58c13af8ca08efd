import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from cvxmsbp.errors import DataError, InputError
from cvxmsbp.portfolio import plan_forward, prudent_strategy, trading_strategy
from cvxmsbp.study.estimator import BehaviouralPortfolio
from tests.problems import default_utility
from tests.synthetic import draw_returns

pytestmark = pytest.mark.filterwarnings("ignore:.*by design")
RETURNS = draw_returns("2020", "2021-06-30") + np.array([0.003, 0, 0, 0, 0])
TRAIN, TEST = RETURNS[:"2020"], RETURNS["2021":]
QUICK = trading_strategy(solve_options={"starts": 2})


@pytest.fixture(scope="module")
def fitted():
    return BehaviouralPortfolio(QUICK, cap=0.4, horizon=1).fit(TRAIN)


def test_the_weights_are_the_first_period_of_a_forward_plan(fitted):
    strategy = trading_strategy(cap=0.4, solve_options={"starts": 2})
    planned = plan_forward(TRAIN, strategy, horizon=1).holdings.iloc[0]
    np.testing.assert_array_equal(fitted.weights_, planned)
    assert fitted.weights_["A"] == pytest.approx(0.4)
    assert list(fitted.feature_names_in_) == list(RETURNS)


def test_predict_and_score_agree_with_pandas(fitted):
    daily = TEST @ fitted.weights_
    np.testing.assert_allclose(fitted.predict(TEST.iloc[::-1, ::-1]), daily[::-1], atol=1e-12)
    assert fitted.score(TEST.to_numpy()) == pytest.approx(daily.mean() / daily.std() * 252**0.5)
    sure = clone(fitted).set_params(metric="certainty_equivalent").fit(TRAIN).score(TEST)
    mean = (1 + daily).prod() ** (63 / len(daily)) - 1
    scenarios = mean + 63**0.5 * (daily - daily.mean()).to_numpy()
    assert default_utility(np.array([sure])) == pytest.approx(default_utility(scenarios))


def test_a_grid_search_finds_the_cap_that_admits_the_best_asset():
    search = GridSearchCV(
        BehaviouralPortfolio(QUICK, horizon=1, metric="certainty_equivalent"),
        {"cap": [0.2, 0.6]},
        cv=TimeSeriesSplit(2),
        error_score="raise",
    ).fit(RETURNS)
    assert search.best_params_ == {"cap": 0.6}
    assert search.best_estimator_.weights_.sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:The plan is concentrated")
def test_an_array_needs_its_rows_per_year():
    with pytest.raises(DataError, match="rows_per_year"):
        BehaviouralPortfolio(QUICK).fit(TRAIN.to_numpy())
    model = BehaviouralPortfolio(QUICK, period=63, rows_per_year=252, horizon=1)
    assert model.fit(TRAIN.to_numpy()).predict(TEST).shape == (len(TEST),)


def test_faults_are_explained(fitted):
    with pytest.raises(NotFittedError):
        BehaviouralPortfolio().predict(TEST)
    with pytest.raises(InputError, match="metric"):
        BehaviouralPortfolio(metric="profit").fit(TRAIN)
    with pytest.raises(DataError, match="lack A"):
        fitted.predict(TEST.drop(columns="A"))


def test_the_default_is_the_prudent_preset():
    found = BehaviouralPortfolio(window_years=0.5).fit(TRAIN).weights_
    planned = plan_forward(TRAIN, prudent_strategy(window_years=0.5)).holdings.iloc[0]
    np.testing.assert_array_equal(found, planned)
