import csv
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest

from cvxmsbp.data import read_returns
from cvxmsbp.errors import DataWarning, InputError, NoPlanError, PlanWarning
from cvxmsbp.portfolio import Constraints, Strategy
from cvxmsbp.study import backtest, compare, save, sweep
from tests.synthetic import draw_prices, draw_returns, read_back

pytestmark = pytest.mark.filterwarnings("ignore:.*by design")
RETURNS = draw_returns("2020", "2021-12-31")
FREE = Strategy(period="quarter", terminal=None, constraints=Constraints(long_only=True))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("cvxmsbp.study.reports.save.html_report", lambda *_: "")


@pytest.mark.parametrize("afterwards", [np.nan, 0.0])
@pytest.mark.parametrize("date", ["2021-02-15", "2021-03-31"])
def test_a_bankruptcy_is_booked_and_never_bought_again(date, afterwards):
    returns = RETURNS.loc[:"2021-06"].copy()
    returns.loc[date:, "A"] = afterwards
    returns.loc[date, "A"] = -1.0
    with pytest.warns(DataWarning, match="taken as a bankruptcy"):
        result = backtest(returns, FREE, cost_bps=0)
    others = (1 + returns.loc["2021-01":"2021-03", "B":]).prod().sum() / 5
    assert result.wealth.loc["2021-03-31", "equal_weight"] == pytest.approx(others)
    assert [weights["A"].iloc[-1] for weights in result.weights.values()] == [0, 0, 0]


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.DataWarning")
def test_the_ruined_win_nothing():
    returns = RETURNS.copy()
    returns["A"] += 0.003
    returns.loc["2021-12-01", "A"] = -0.99
    limits = Constraints(extra=lambda w, _: [w[:, 0] >= 2])
    with pytest.warns(PlanWarning, match="lost all its wealth"):
        result = backtest(returns, replace(FREE, constraints=limits))
    assert result.metrics.loc[["msbp", "fused_lasso"], ["sharpe", "utility"]].isna().all(axis=None)
    assert "no winner is named. MSBP lost all its wealth. Fused LASSO lost" in result.verdict


def test_a_stub_counts_in_the_wealth_but_not_in_the_utility():
    whole = backtest(RETURNS.loc[:"2021-06"], FREE).metrics
    longer = backtest(RETURNS.loc[:"2021-07-02"], FREE).metrics
    np.testing.assert_allclose(longer["utility"], whole["utility"])
    assert (longer["wealth"] != whole["wealth"]).all()


@pytest.mark.filterwarnings("ignore:Some estimates rest on")
@pytest.mark.parametrize(("step", "lookback"), [("QE", 4), ("YE", 2)])
def test_the_default_lookback_is_a_year_or_two_rows(step, lookback):
    returns = draw_returns("2010", "2020", step).iloc[:6]
    result = backtest(returns, replace(FREE, period=None))
    assert result.weights["msbp"].index[0] == returns.index[lookback]


def test_a_target_that_forces_losses_is_reported_and_a_floor_is_not():
    returns = RETURNS.loc[:"2021-06"] - [0.004, 0.004, 0.004, 0.004, -0.001]
    fixed = replace(FREE, terminal="equal_weight")
    with pytest.warns(PlanWarning, match="At 2 of 2 dates, from 2021-01-01, the terminal target"):
        backtest(returns, fixed)
    assert backtest(returns, replace(fixed, terminal_is_floor=True)).warnings == []


def test_a_study_repeats_only_the_warnings_of_its_own_dates_and_assets(tmp_path):
    prices = draw_prices("2019", "2021-12-31")
    prices.loc["2019-03-05", "A"] = prices.loc["2021-03-05", "B"] = np.nan
    prices.loc["2019-06-03":, "C"] /= 10
    with pytest.warns(DataWarning):
        returns = read_back(prices, tmp_path)

    def repeated(table):
        return [text for text in compare(table, FREE).warnings if "by design" not in text]

    assert repeated(returns.loc["2020":]) == [
        "Carried the last price over short gaps (1 missing in all) in B (2021-03-05)."
    ]
    assert repeated(returns.loc["2020"]) == []
    assert repeated(returns.loc["2020":].drop(columns="B")) == []


@pytest.mark.filterwarnings("ignore:Some estimates rest on")
def test_a_failed_cell_is_named_or_skipped(tmp_path):
    returns = RETURNS.iloc[:4]
    strategy = Strategy(terminal=None, period=4)
    with pytest.raises(NoPlanError, match=r"cell \(kappa 0, tau1 0, tau2 0.037\) failed"):
        sweep(returns, strategy, tau1=[0, 10], tau2=0.037)
    with pytest.warns(PlanWarning, match="tau1 0, tau2 0.037"):
        swept = sweep(returns, strategy, tau1=[0, 10], tau2=0.037, on_failure="skip")
    assert swept.failures["tau1"].tolist() == [0]
    assert swept.metrics.xs("msbp", level="model")["status"].tolist() == ["failed", "optimal"]
    assert "Failed cells" in save(swept, tmp_path)[0].read_text(encoding="utf-8")


@pytest.mark.parametrize(("options", "used"), [({}, "CLARABEL"), ({"solver": "OSQP"}, "OSQP")])
def test_the_baseline_is_solved_by_clarabel_unless_a_solver_is_named(options, used):
    plans = compare(RETURNS, Strategy(solve_options=options)).plans
    assert plans["fused_lasso"].stats["w_step"] == used


@pytest.mark.parametrize(
    "attrs", [{"notes": "vendor feed", "warnings": None}, {"file": 3, "warnings": ["mine"]}]
)
def test_a_users_own_attrs_are_left_alone(attrs):
    returns = RETURNS.copy()
    returns.attrs = attrs
    study = compare(returns)
    assert (study.notes, study.settings["file"], returns.attrs) == ([], None, attrs)
    assert "mine" not in study.warnings


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_multiprocessing_backend_gives_the_same_sweep():
    strategy = Strategy(constraints=Constraints(extra=lambda w, _: [w <= 0.9]))
    alone = sweep(RETURNS, strategy, tau1=[0, 0.01], tau2=0.01)
    with joblib.parallel_config("multiprocessing"):
        shared = sweep(RETURNS, strategy, tau1=[0, 0.01], tau2=0.01, n_jobs=2)
    pd.testing.assert_frame_equal(shared.metrics, alone.metrics)


@pytest.mark.usefixtures("no_figures")
def test_no_part_of_a_name_becomes_a_row_or_a_formula(tmp_path):
    names = ["x\r=1+1", "y\r\n@z", 'q"\n-1', "a;=2", "BRK-B"]
    save(compare(RETURNS.set_axis(names, axis=1)), tmp_path)
    with (tmp_path / "weights.csv").open(newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header[1:] == ["x\r'=1+1", "y\r\n'@z", "q\"\n'-1", "a;'=2", "BRK-B"]
    assert len(rows) == 2


@pytest.mark.usefixtures("no_figures")
def test_full_width_signs_start_no_formula(tmp_path):
    names = ["\uff1d1+1", "\uff0b1", "\u3000\uff0d1", "\uff20SUM(A1)", "A\uff0dB"]
    _, _, weights = save(compare(RETURNS.set_axis(names, axis=1)), tmp_path)
    assert list(pd.read_csv(weights))[1:] == [f"'{name}" for name in names[:4]] + names[4:]


@pytest.mark.usefixtures("no_figures")
def test_a_tilde_is_the_home_folder_and_never_hides_an_input(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("metrics.csv")
    study = compare(read_returns("~/metrics.csv"))
    for folder in (tmp_path, "~"):
        with pytest.raises(InputError, match="input"):
            save(study, folder)
    with pytest.raises(InputError, match="input"):
        save(compare(RETURNS), ".", inputs=["~/metrics.csv"])
    assert save(study, "~/results")[0].parent == tmp_path / "results"
