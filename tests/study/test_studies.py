import os

import joblib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from cvxmsbp import Preferences
from cvxmsbp.data import ESG, example_returns, example_scores, read_returns
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Strategy
from cvxmsbp.study import backtest, compare, plots, save, sweep

pytestmark = pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
RETURNS = example_returns().loc["2018":"2020"].iloc[:, :8]
SCORES = ESG(example_scores(), low=0, high=10, higher_is_better=True)
GRID = {"tau1": [0, 0.01], "tau2": [0.001, 0.1]}


@pytest.fixture(scope="module")
def swept():
    return sweep(RETURNS, Strategy(esg=SCORES), kappa=[0, 0.5], **GRID)


def axes():
    return Figure().subplots()


def test_compare_measures_all_three_on_the_same_estimates():
    result = compare(RETURNS)
    metrics = result.metrics
    assert metrics.index.tolist() == ["msbp", "fused_lasso", "equal_weight"]
    assert metrics["objective"].idxmin() == "msbp"
    assert (metrics["objective"] + metrics["utility"]).idxmin() == "fused_lasso"
    growth = (1 + RETURNS.groupby(RETURNS.index.year).sum().mean(axis=1)).prod()
    np.testing.assert_allclose(metrics["terminal_wealth"], growth)
    assert str(result).startswith("In-sample")


def test_a_sweeps_cells_are_comparisons(swept):
    alone = compare(RETURNS, Strategy(esg=SCORES, kappa=0.5, tau1=0.01, tau2=0.1)).metrics
    pd.testing.assert_frame_equal(swept.metrics.loc[0.5, 0.01, 0.1], alone, atol=1e-8)
    assert swept.table(0.5).loc[(0.01, 0.1), ("fused_lasso", "risk")] == pytest.approx(
        alone.at["fused_lasso", "risk"]
    )
    assert swept.kappa_table().loc[(0.01, 0.1), ("density", 0.5)] == alone.at["msbp", "density"]


def test_results_do_not_depend_on_n_jobs(swept, capsys):
    parallel = sweep(RETURNS, Strategy(esg=SCORES), kappa=[0, 0.5], n_jobs=2, progress=True, **GRID)
    pd.testing.assert_frame_equal(parallel.metrics, swept.metrics, check_exact=True)
    assert "cell" in capsys.readouterr().err
    one, two = (backtest(RETURNS, Strategy(period="quarter"), n_jobs=n).wealth for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_dask_cluster_gives_the_same_results(swept):
    from dask.distributed import Client, LocalCluster

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        result = sweep(RETURNS, Strategy(esg=SCORES), kappa=[0, 0.5], n_jobs=2, **GRID)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(result.metrics, swept.metrics, check_exact=True)


def test_holdings_show_shorts_and_stay_legible_at_100_assets():
    table = pd.DataFrame(np.random.default_rng(0).normal(0.01, 0.02, (4, 100)))
    table.insert(0, r"_$\broken{$", 1.0)
    ax = plots.holdings(table, axes())
    heights = np.array([bar.get_height() for bar in ax.patches])
    assert heights[heights < 0].sum() == pytest.approx(table[table < 0].sum().sum())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert (labels[0], labels[-1], len(labels)) == (r"_$\broken{$", "89 others", 13)
    ax.figure.draw_without_rendering()


def test_plots_draw_the_studys_figures(swept):
    msbp = swept.metrics.xs("msbp", level="model")
    image = plots.heat_map(swept, "risk", axes(), kappa=0.5).images[0].get_array()
    np.testing.assert_array_equal(image.ravel(), msbp.loc[0.5, "risk"])
    line = plots.esg_tradeoff(swept, axes()).lines[0]
    np.testing.assert_array_equal(line.get_xdata(), msbp.loc[:, 0.01, 0.1]["esg_score"])
    plan = swept.plans[0, 0.01, 0.1, "msbp"]
    assert plots.convergence(plan, axes()).lines[1].get_ydata()[-1] == plan.stats["dual_residual"]
    assert plots.value_curve(Preferences(), axes(), span=1).lines[-1].get_ydata()[0] == -2.25
    half = plots.weighting_curve(Preferences(), axes()).lines[1].get_ydata()[250]
    assert half == pytest.approx(0.420639, abs=1e-6)


def test_asset_names_stay_text_in_the_report_and_the_csv(tmp_path):
    names = ["<script>alert(1)</script>", "=1+1", "@SUM(A1)", "-x", "NA", "a,b", "$x^$", "000001"]
    result = compare(RETURNS.set_axis(names, axis=1), Strategy(tau1=0))
    report, _, weights = save(result, tmp_path / "new" / "folder")
    page = report.read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == page.count("src=") == 6
    table = pd.read_csv(weights, index_col=0)
    assert table.columns.tolist() == [names[0], "'=1+1", "'@SUM(A1)", "'-x", *names[4:]]
    np.testing.assert_allclose(table, result.plans["msbp"].holdings)


def test_a_failed_write_leaves_the_old_files_and_nothing_else(tmp_path, monkeypatch, swept):
    (tmp_path / "metrics.csv").write_text("old")

    def full_disk(*_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(OSError, match="no space"):
        save(swept, tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"metrics.csv": "old"}


def test_an_input_is_never_written_over(tmp_path):
    RETURNS.to_csv(tmp_path / "weights.csv")
    with pytest.raises(InputError, match="is an input"):
        save(compare(read_returns(tmp_path / "weights.csv")), tmp_path)
