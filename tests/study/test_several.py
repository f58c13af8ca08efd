from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from cvxmsbp import PowerValue, Preferences
from cvxmsbp.cli import main
from cvxmsbp.data import Estimates
from cvxmsbp.errors import DataError, DataWarning, InputError, PlanWarning
from cvxmsbp.portfolio import Constraints, Strategy, save_strategy
from cvxmsbp.study import backtest, plots, save
from cvxmsbp.study.reports import html as page
from cvxmsbp.study.walkforward.baselines import minimum_variance
from tests.synthetic import draw_returns

RETURNS = draw_returns("2020", "2022-06-30")
INDEX = draw_returns("2019", "2022-12-31", seed=1)["A"].rename("index")
CAREFUL = Strategy(
    period="quarter",
    terminal=None,
    tau1=0,
    constraints=Constraints(
        long_only=True, cap=0.3, groups=dict(zip("ABCDE", "xxyyy", strict=True)), group_limits=0.7
    ),
    solve_options={"starts": 2},
)
BOLD = replace(
    CAREFUL,
    preferences=Preferences(PowerValue(loss_aversion=1)),
    constraints=Constraints(long_only=True),
)
BOTH = {"careful": CAREFUL, "_<b>$old^$": BOLD}
ODD_NAME = list(BOTH)[1]


@pytest.fixture(scope="module")
def result():
    return backtest(RETURNS, BOTH, benchmark=INDEX, risk_free=0.01)


@pytest.fixture
def drawings(monkeypatch):
    """Collect a report's figures by caption, without rendering them."""
    found = {}
    monkeypatch.setattr(page, "_figure", lambda caption, draw: found.update({caption: draw}) or "")
    return found


def test_each_strategy_runs_as_it_would_alone(result):
    assert list(result.metrics.index) == [*BOTH, "equal_weight", "minimum_variance", "benchmark"]
    for name, strategy in BOTH.items():
        alone = backtest(RETURNS, strategy, benchmark=INDEX, risk_free=0.01)
        assert list(alone.metrics.index) == ["msbp", "fused_lasso", "equal_weight", "benchmark"]
        pd.testing.assert_frame_equal(result.weights[name], alone.weights["msbp"], check_exact=True)
        assert result.metrics.loc[name].tolist() == alone.metrics.loc["msbp"].tolist()
    assert list(result.metrics.columns[-2:]) == ["certainty_equivalent", "tracking_error"]


def test_the_figures_agree_with_pandas(result):
    daily = result.wealth.pct_change().iloc[1:]
    np.testing.assert_allclose(daily["benchmark"], INDEX["2021":"2022-06"], atol=1e-14)
    active = daily.sub(INDEX["2021":"2022-06"], axis=0)
    np.testing.assert_allclose(
        result.metrics["tracking_error"], active.std() * 252**0.5, atol=1e-12
    )
    assert result.yearly_returns.loc[2021, "benchmark"] == pytest.approx(
        (1 + INDEX["2021"]).prod() - 1
    )
    np.testing.assert_allclose((1 + result.yearly_returns).prod(), result.metrics["wealth"])
    for name, strategy in BOTH.items():
        sure = result.metrics.at[name, "certainty_equivalent"]
        assert strategy.preferences.utility([sure]) == pytest.approx(
            result.metrics.at[name, "utility"]
        )


def test_both_sides_of_a_difference_have_the_models_preferences(result):
    quarterly = (1 + result.wealth.pct_change().iloc[1:]).resample("QE").prod() - 1
    sure = quarterly.apply(BOLD.preferences.certainty_equivalent)
    gaps = result.differences["difference"]
    assert gaps[ODD_NAME, "benchmark", "certainty_equivalent"] == pytest.approx(
        sure[ODD_NAME] - sure["benchmark"]
    )
    sharpe = result.metrics["sharpe"]
    assert gaps["careful", "minimum_variance", "sharpe"] == pytest.approx(
        sharpe["careful"] - sharpe["minimum_variance"]
    )
    assert "allowing for 14 comparisons" in result.verdict


def test_trades_account_for_the_costs(result):
    before = result.wealth.shift()
    for name, trades in result.trades.groupby("model"):
        amounts = trades["trade"].abs().to_numpy() * before.loc[trades["date"], name].to_numpy()
        assert 0.001 * amounts.sum() == pytest.approx(result.metrics.at[name, "costs"], rel=1e-5)


@pytest.mark.parametrize("rows", [4, 200])
def test_minimum_variance_agrees_with_clarabel(rows):
    rng = np.random.default_rng(rows)
    sample = rng.normal(size=(rows, 12)) * rng.uniform(0.5, 3, 12) + 2 * rng.normal(size=(rows, 1))
    covariance = np.cov(sample.T) * 1e-4
    found = minimum_variance(Estimates(np.zeros((1, 12)), [covariance]))
    w = cp.Variable(12, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, 1e4 * covariance, True)), [cp.sum(w) == 1])
    assert 1e4 * found @ covariance @ found == pytest.approx(problem.solve("CLARABEL"), abs=1e-6)
    assert (found.min() >= 0, found.sum()) == (True, pytest.approx(1))


def test_later_starts_are_told_and_compared_on_shared_dates(tmp_path, drawings):
    strategies = {"slow": BOLD, "quick": replace(BOLD, period=40)}
    with pytest.warns(PlanWarning, match="start at different dates"):
        mixed = backtest(RETURNS.iloc[:330], strategies, lookback=3)
    assert mixed.wealth["slow"].isna().sum() > mixed.wealth["quick"].isna().sum() == 0
    daily = mixed.wealth.dropna().pct_change()
    sharpe = daily.mean() / daily.std() * 252**0.5
    assert mixed.differences.at[("quick", "equal_weight", "sharpe"), "difference"] == pytest.approx(
        sharpe["quick"] - sharpe["equal_weight"]
    )
    assert "(part)" in save(mixed, tmp_path)[0].read_text(encoding="utf-8")


def test_a_benchmark_is_compounded_onto_the_returns_dates():
    monthly = (1 + RETURNS).resample("ME").prod() - 1
    wealth = backtest(monthly, BOLD, benchmark=INDEX).wealth["benchmark"]
    assert wealth.iloc[-1] == pytest.approx((1 + INDEX["2021":"2022-06"]).prod())
    with pytest.warns(DataWarning, match="no return for 1 of the .* such as 2021-02-01"):
        backtest(RETURNS[:"2021-03"], BOLD, benchmark=INDEX.drop(pd.Timestamp("2021-02-01")))


@pytest.mark.parametrize(
    ("benchmark", "words"),
    [
        (INDEX["2021-03":], "Give a longer benchmark"),
        (INDEX[:"2022-05"], "Give a longer benchmark"),
        (INDEX.drop(INDEX["2021-05"].index), "without gaps"),
        (INDEX.resample("W").sum(), "as frequent as"),
        (100 * (1 + INDEX).cumprod(), "looks like prices"),
        (INDEX.reset_index(drop=True), "Only one"),
        (INDEX.to_numpy(), "must be a Series"),
    ],
)
def test_an_unusable_benchmark_is_refused(benchmark, words):
    with pytest.raises(DataError, match=words):
        backtest(RETURNS, BOLD, benchmark=benchmark)


@pytest.mark.parametrize(
    ("strategies", "words"),
    [
        ({}, "empty"),
        ({"benchmark": BOLD}, "name of a baseline"),
        ({1: BOLD}, "must be a word"),
        ({"a": None}, "'a' must be a Strategy"),
        ({"a": BOLD, "b": replace(BOLD, period=700)}, "For b: The returns cover"),
    ],
)
def test_unusable_strategies_are_refused(strategies, words):
    with pytest.raises(InputError, match=words):
        backtest(RETURNS, strategies)


def test_the_files_hold_every_model(result, tmp_path, drawings):
    report, metrics, weights = save(result, tmp_path)
    assert (metrics.name, weights.name) == ("metrics.csv", "weights.csv")
    text = report.read_text(encoding="utf-8")
    assert "<b>" not in text
    assert f"{result.metrics.at['careful', 'annual_return']:.1%}" in text
    for words in ("Exposure by group", "Last trades of", "best local optimum", "2022 (part)"):
        assert words in text
    np.testing.assert_allclose(pd.read_csv(tmp_path / "wealth.csv", index_col=0), result.wealth)
    weights = pd.read_csv(tmp_path / "all_weights.csv", index_col=[0, 1])
    for name, table in result.weights.items():
        np.testing.assert_allclose(weights.loc[name], table)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "weights.csv", index_col=0), weights.loc["careful"]
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "differences.csv")["p_value"], result.differences["p_value"]
    )


def test_an_asset_keeps_its_colour_through_the_report(result, tmp_path, drawings):
    save(result, tmp_path)
    seen = set()
    for caption, draw in drawings.items():
        if caption.startswith("Weights of"):
            legend = draw(ax=Figure().subplots()).get_legend()
            pairs = zip(legend.get_texts(), legend.get_patches(), strict=True)
            seen |= {(text.get_text(), to_hex(patch.get_facecolor())) for text, patch in pairs}
    assert len(seen) == len(dict(seen)) == len(set(dict(seen).values())) == 5


@pytest.mark.parametrize("plot", [plots.rolling_risk, plots.yearly_returns])
def test_a_plot_shows_any_name_as_it_is(result, plot):
    ax = plot(result, Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == list(BOTH)
    ax.figure.draw_without_rendering()


def test_rolling_plots_draw_the_latest_half_year(result):
    daily = result.wealth.pct_change().tail(126)
    active = daily["careful"] - daily["benchmark"]
    for plot, returns in ((plots.rolling_risk, daily["careful"]), (plots.tracking_error, active)):
        line = plot(result, Figure().subplots()).lines[0]
        assert line.get_ydata()[-1] == pytest.approx(returns.std() * 252**0.5)


@pytest.mark.parametrize("source", ["index.csv", "index"])
def test_the_command_takes_strategies_and_a_benchmark(
    source, result, tmp_path, monkeypatch, drawings
):
    monkeypatch.chdir(tmp_path)
    (RETURNS.join(INDEX) if source == "index" else RETURNS).to_csv("returns.csv")
    INDEX.to_csv("index.csv")
    save_strategy(CAREFUL, "careful.toml")
    save_strategy(BOLD, "bold.toml")
    command = "backtest returns.csv --strategy careful.toml --strategy bold.toml --out out"
    assert main([*command.split(), "--benchmark", source]) == 0
    wealth = pd.read_csv("out/metrics.csv", index_col=0)["wealth"]
    assert list(wealth.index[:2]) == ["careful", "bold"]
    np.testing.assert_allclose(wealth, result.metrics["wealth"], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--benchmark nothing", "neither a file nor"),
        ("--benchmark returns.csv", "--benchmark-column"),
        ("--benchmark-column A", "needs --benchmark"),
        ("--strategy paper --strategy paper", "More than one --strategy is called paper"),
    ],
)
def test_a_mistake_in_the_rivals_is_explained(options, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("returns.csv")
    assert main(["backtest", *options.split()]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("start", "end", "period"),
    [("MS", "ME", 3), ("BMS", "ME", 3), ("QS", "QE", 1), ("W-MON", "W-SUN", 13)],
)
def test_rows_dated_at_their_start_meet_the_benchmarks_right_days(start, end, period):
    index = RETURNS["A"]
    at_ends = ((1 + RETURNS).resample(end).prod() - 1).iloc[1:]
    at_starts = ((1 + RETURNS).resample(start, label="left", closed="left").prod() - 1).iloc[1:]
    strategy = replace(BOLD, period=period, covariance="ledoit-wolf")
    with pytest.warns(DataWarning, match="dated at the start"):
        found = backtest(at_starts, strategy, benchmark=index, horizon=1).wealth["benchmark"]
    np.testing.assert_allclose(found.pct_change()[1:], at_ends["A"].tail(len(found) - 1))
    same_dates = backtest(at_starts, strategy, benchmark=at_starts["A"], horizon=1)
    np.testing.assert_allclose(same_dates.wealth["benchmark"], found)


def test_prices_that_really_are_of_the_first_day_keep_their_dates():
    prices = (1 + RETURNS).cumprod().asfreq("BMS")
    monthly, index = prices.pct_change().iloc[1:], RETURNS.mean(axis=1)
    with pytest.warns(DataWarning, match="2022-05-02 was taken to end on 2022-05-02"):
        found = backtest(monthly, BOLD, benchmark=index, horizon=1).wealth["benchmark"]
    levels = (1 + index).cumprod()[found.index]
    np.testing.assert_allclose(found, levels / levels.iloc[0])


@pytest.mark.parametrize(
    ("expected", "words"), [(100, "of 100"), (dict.fromkeys("ABCD", 10) | {"E": 40}, "of 10 to 40")]
)
def test_charging_other_costs_than_the_strategy_expects_is_a_warning(expected, words):
    short = RETURNS[:"2021-03"]
    with pytest.warns(PlanWarning, match=f"charged 10 basis points, but .* {words}"):
        backtest(short, replace(BOLD, cost_bps=expected), horizon=1)
    assert backtest(short, replace(BOLD, cost_bps=7), cost_bps=7, horizon=1).warnings == []
