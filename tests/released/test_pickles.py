"""What users pickled with format version 1 still opens, whole, and still works."""

import gzip
import json
import pickle
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from packaging.version import Version

from cvxmsbp import ExponentialValue, Preferences, Prelec, portfolio, study
from tests.released.make import returns

FOLDER = Path(__file__).parent / "v1"
MADE_WITH = json.loads((FOLDER / "libraries.json").read_text())
pytestmark = [
    pytest.mark.skipif(
        any(Version(version(name)) < Version(made) for name, made in MADE_WITH.items()),
        reason="libraries do not read the pickles of their later versions",
    ),
    pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning"),
]


def load(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize(
    "name", ["preferences", "strategy", "estimates", "plan", "comparison", "sweep", "backtest"]
)
def test_every_field_is_there(name):
    item = load(name)
    assert [f.name for f in fields(item) if not hasattr(item, f.name)] == []
    assert repr(item)


def test_preferences_are_the_same_investor():
    assert load("preferences") == Preferences(ExponentialValue(8.0, 11.0), Prelec(0.7, 0.8), 0.01)


@pytest.mark.parametrize("warm_start", [True, None, False])
@pytest.mark.parametrize("name", ["problem", "conic_problem"])
def test_a_solved_problem_keeps_its_answer_and_solves_again(name, warm_start):
    problem = load(name)
    stored = problem.value
    assert problem.objective.value == pytest.approx(stored, abs=1e-12)
    assert problem.solver_stats.extra_stats["reason"] == "converged"
    again = problem.solve(method="msbp_admm", warm_start=warm_start)
    assert (problem.status, again) == ("optimal", pytest.approx(stored, abs=1e-6))


def test_estimates_give_the_stored_plan():
    planned = portfolio.plan(load("estimates"))
    np.testing.assert_allclose(planned.holdings, load("plan").holdings, atol=1e-3)


def test_a_strategy_gives_the_stored_comparison():
    planned = portfolio.plan(returns(), load("strategy"), model="fused_lasso")
    stored = load("comparison").plans["fused_lasso"]
    np.testing.assert_allclose(planned.holdings, stored.holdings, atol=1e-3)


@pytest.mark.parametrize("name", ["comparison", "sweep", "backtest"])
def test_a_study_can_be_saved(name, tmp_path):
    stored = load(name)
    study.save(stored, tmp_path)
    assert stored.verdict[:10] in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "metrics.csv").exists()
