"""What users stored with each release still opens, whole, and still works."""

import gzip
import json
import pickle
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from packaging.version import Version

from cvxmsbp import ExponentialValue, Preferences, Prelec, data, portfolio, study
from cvxmsbp.portfolio.strategy import changed
from tests.released.make import prices, returns, strategies

FOLDER = Path(__file__).parent
STORED = sorted(f"{p.parent.name}/{p.name.split('.')[0]}" for p in FOLDER.glob("v*/*.pickle.gz"))
each_release = pytest.mark.parametrize("release", ["v1", "v2", "v3"])
pytestmark = pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")


def load(name):
    path = FOLDER / f"{name}.pickle.gz"
    made_with = json.loads((path.parent / "libraries.json").read_text())
    if any(Version(version(library)) < Version(made) for library, made in made_with.items()):
        pytest.skip("libraries do not read the pickles of their later versions")
    if "estimator" in name:
        pytest.importorskip("sklearn")
    return pickle.loads(gzip.decompress(path.read_bytes()))


def missing_fields(item):
    if isinstance(item, dict):
        return [name for value in item.values() for name in missing_fields(value)]
    if not is_dataclass(item):
        return []
    own = [f"{type(item).__name__}.{f.name}" for f in fields(item) if not hasattr(item, f.name)]
    return own + missing_fields(vars(item))


def assert_same(found, expected):
    if is_dataclass(expected):
        assert type(found) is type(expected)
        for f in fields(expected):
            assert_same(getattr(found, f.name), getattr(expected, f.name))
    elif isinstance(expected, pd.Series | pd.DataFrame):
        assert (found if isinstance(found, dict) else found.to_dict()) == expected.to_dict()
    elif isinstance(expected, dict):
        assert set(found.keys()) == set(expected)
        for key, value in expected.items():
            assert_same(found[key], value)
    else:
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("name", STORED)
def test_every_field_is_there_and_pickles_again(name):
    item = load(name)
    assert missing_fields(item) == []
    assert repr(item)
    assert str(item)
    assert type(pickle.loads(pickle.dumps(item))) is type(item)


@each_release
def test_preferences_are_the_same_investor(release):
    expected = Preferences(ExponentialValue(8.0, 11.0), Prelec(0.7, 0.8), 0.01)
    assert load(f"{release}/preferences") == expected


@pytest.mark.parametrize("warm_start", [True, None, False])
@pytest.mark.parametrize("name", [name for name in STORED if name.endswith("problem")])
def test_a_solved_problem_keeps_its_answer_and_solves_again(name, warm_start):
    problem = load(name)
    stored = problem.value
    assert problem.objective.value == pytest.approx(stored, abs=1e-12)
    assert problem.solver_stats.extra_stats["reason"] == "converged"
    again = problem.solve(method="msbp_admm", warm_start=warm_start)
    assert (problem.status, again) == ("optimal", pytest.approx(stored, abs=1e-6))


@each_release
def test_estimates_give_the_stored_plan(release):
    planned = portfolio.plan(load(f"{release}/estimates"))
    np.testing.assert_allclose(planned.holdings, load(f"{release}/plan").holdings, atol=1e-3)


@each_release
def test_a_strategy_gives_the_stored_comparison(release):
    planned = portfolio.plan(returns(), load(f"{release}/strategy"), model="fused_lasso")
    stored = load(f"{release}/comparison").plans["fused_lasso"]
    np.testing.assert_allclose(planned.holdings, stored.holdings, atol=1e-3)


@pytest.mark.parametrize(
    "name", [n for n in STORED if n.endswith(("comparison", "sweep", "backtest", "several"))]
)
def test_a_study_can_be_saved(name, tmp_path):
    stored = load(name)
    study.save(stored, tmp_path)
    assert stored.verdict[:10] in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(tmp_path / "metrics.csv")) == len(stored.metrics)


@pytest.mark.filterwarnings("ignore:The last price")
def test_a_forward_plan_gives_the_stored_orders():
    stored = load("v2/orders")
    orders = load("v2/forward_plan").orders(prices())
    assert list(orders.columns[: stored.shape[1]]) == list(stored.columns)
    assert orders["asset"].tolist() == stored["asset"].tolist()
    np.testing.assert_allclose(orders["weight"], stored["weight"], atol=2e-3)


@pytest.mark.parametrize("name", ["plan", "forward_plan", "selected_plan"])
def test_a_plan_can_be_saved(name, tmp_path):
    stored = load(f"v2/{name}")
    study.save(stored, tmp_path, orders=load("v2/orders") if name == "forward_plan" else None)
    largest = stored.holdings.iloc[0].idxmax()
    assert largest in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert largest in pd.read_csv(tmp_path / "orders.csv")["asset"].tolist()
    assert stored.is_heuristic == (name == "selected_plan")


@pytest.mark.parametrize("name", ["paper", "trading", "mandate", "esg"])
def test_a_strategy_is_the_same_from_a_file_and_from_a_pickle(name):
    # The presets have gained costs and a default cap since.
    costs = strategies()[name].cost_bps if name != "esg" else 0
    meant = changed(strategies()[name], default_cap=False, cost_bps=costs)
    for release in ("v2", "v3"):
        assert_same(portfolio.load_strategy(FOLDER / release / f"{name}.toml"), meant)
        assert_same(load(f"{release}/strategies")[name], meant)


def test_a_strategy_file_gives_the_stored_forward_plan():
    strategy = portfolio.load_strategy(FOLDER / "v2" / "mandate.toml")
    held = pd.Series(20_000.0, returns().columns)
    planned = portfolio.plan_forward(returns(), strategy, holdings=held, cash=5000)
    np.testing.assert_allclose(planned.holdings, load("v2/forward_plan").holdings, atol=100)


@pytest.mark.parametrize("source", ["pickle", "file"])
def test_a_stored_prudent_strategy_keeps_its_meaning(source):
    strategy = load("v3/prudent_strategy")
    if source == "file":
        strategy = portfolio.load_strategy(FOLDER / "v3" / "prudent.toml")
    held = pd.Series(20_000.0, returns().columns)
    planned = portfolio.plan_forward(returns(), strategy, holdings=held, cash=5000)
    np.testing.assert_allclose(planned.holdings, load("v3/prudent_plan").holdings, atol=1000)


def test_a_stored_plan_is_saved_with_its_stored_orders(tmp_path):
    study.save(load("v3/prudent_plan"), tmp_path, orders=load("v3/prudent_orders"))
    stored, now = (pd.read_csv(folder / "holdings.csv") for folder in (FOLDER / "v3", tmp_path))
    pd.testing.assert_frame_equal(now[stored.columns], stored)


def test_stored_holdings_give_their_shares_and_cash():
    path = FOLDER / "v3" / "holdings.csv"
    stored, held = pd.read_csv(path, index_col="asset"), data.read_holdings(path, prices=prices())
    assert held.attrs["shares"] == stored["shares"].dropna().to_dict()
    assert held.attrs["cash"] == stored.at["(cash)", "amount"]


def test_custom_curves_give_their_closed_form():
    expected = np.sqrt(0.5) * np.log1p(0.1) - 0.5**2 * np.sqrt(0.2)
    assert load("v2/custom_curves").utility([0.1, -0.2]) == pytest.approx(expected)


def test_a_fit_keeps_its_parameters():
    fit = load("v2/fit")
    assert fit.preferences.value.loss_aversion == fit.parameters["loss_aversion"]
    assert fit.preferences.utility([0.1, -0.1]) < 0 < fit.preferences.utility([0.4, -0.1])


def test_a_factor_covariance_is_multiplied_out_and_planned_on():
    stored = load("v2/factor_estimates")
    np.testing.assert_allclose(stored.covariances, [[[0.04, 0.03], [0.03, 0.032]]])
    np.testing.assert_allclose(portfolio.plan(stored).wealth["end"], 1.035, atol=1e-6)


def test_a_forecast_on_history_is_unchanged():
    stored, now = load("v2/forecast"), data.forecast(returns(), half_life=6)
    for name in ("means", "covariances", "scenarios", "probabilities", "years"):
        np.testing.assert_allclose(getattr(now, name), getattr(stored, name), atol=1e-12)


def test_the_estimator_predicts_and_fits_again():
    stored = load("v2/estimator")
    weights = stored.weights_
    np.testing.assert_allclose(stored.predict(returns()), returns() @ weights)
    np.testing.assert_allclose(stored.fit(returns()).weights_, weights, atol=1e-3)


def test_solver_options_that_stood_alone_are_still_for_osqp(tmp_path):
    path = tmp_path / "old.toml"
    path.write_text("version = 1\n[solve_options.solver_options]\nmax_iter = 9000\n")
    options = portfolio.load_strategy(path).solve_options
    assert options == {"solver": "OSQP", "solver_options": {"max_iter": 9000}}
