import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from cvxmsbp import Preferences
from cvxmsbp.study import plots, save
from tests.study.cases import (
    BOTH,
)


def axes():
    return Figure().subplots()


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
def test_holdings_show_shorts_and_stay_legible_at_100_assets():
    table = pd.DataFrame(np.random.default_rng(0).normal(0.01, 0.02, (4, 100)))
    table.insert(0, r"_$\broken{$", 1.0)
    ax = plots.holdings(table, axes())
    heights = np.array([bar.get_height() for bar in ax.patches])
    assert heights[heights < 0].sum() == pytest.approx(table[table < 0].sum().sum())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert (labels[0], labels[-1], len(labels)) == (r"_$\broken{$", "89 others", 13)
    ax.figure.draw_without_rendering()


@pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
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


def test_an_asset_keeps_its_colour_through_the_report(contest, tmp_path, drawings):
    save(contest, tmp_path)
    seen = set()
    for caption, draw in drawings.items():
        if caption.startswith("Weights of"):
            legend = draw(ax=Figure().subplots()).get_legend()
            pairs = zip(legend.get_texts(), legend.get_patches(), strict=True)
            seen |= {(text.get_text(), to_hex(patch.get_facecolor())) for text, patch in pairs}
    assert len(seen) == len(dict(seen)) == len(set(dict(seen).values())) == 5


@pytest.mark.parametrize("plot", [plots.rolling_risk, plots.yearly_returns])
def test_a_plot_shows_any_name_as_it_is(contest, plot):
    ax = plot(contest, Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == list(BOTH)
    ax.figure.draw_without_rendering()


def test_rolling_plots_draw_the_latest_half_year(contest):
    daily = contest.wealth.pct_change().tail(126)
    active = daily["careful"] - daily["benchmark"]
    for plot, returns in ((plots.rolling_risk, daily["careful"]), (plots.tracking_error, active)):
        line = plot(contest, Figure().subplots()).lines[0]
        assert line.get_ydata()[-1] == pytest.approx(returns.std() * 252**0.5)
