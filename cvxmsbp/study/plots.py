"""Pictures, with Matplotlib from the ``plot`` extra.

Each function draws on the axes `ax`, or on new ones, and returns them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvxmsbp._validate import choice, integer, number
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.cpt.weighting import weights_by_rank
from cvxmsbp.data.labels import period_label
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.plans import MODELS, Plan
from cvxmsbp.study import metrics as realised
from cvxmsbp.study.reports.formats import model_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cvxmsbp.study.backtests import Backtest
    from cvxmsbp.study.sweeps import Sweep

__all__ = [
    "convergence",
    "drawdown",
    "esg_tradeoff",
    "fan_chart",
    "heat_map",
    "holdings",
    "rolling_risk",
    "tracking_error",
    "value_curve",
    "wealth",
    "weighting_curve",
    "yearly_returns",
]

_MOST_YEAR_LABELS = 12
_BINS = 30
# This share at each end of a histogram joins its last bar, and so does not squeeze the rest.
_EXTREME = 0.005
# Beyond this many periods, bars are drawn without gaps.
_MOST_SPACED_PERIODS = 40
# An asset or a model keeps its colour through all the figures of a report.
_OTHERS = "#cccccc"
_ASSETS = (
    "#332288", "#88ccee", "#44aa99", "#117733", "#999933", "#ddcc77",
    "#cc6677", "#882255", "#aa4499", "#ee7733", "#0077bb", "#661100",
    "#ee3377", "#bbcc33", "#ffaabb", "#222222", "#b39ddb", "#a67c52",
    "#00e5c0", "#ffd700",
)  # fmt: skip
_BASELINES = {
    "fused_lasso": "#d55e00",
    "equal_weight": "#777777",
    "minimum_variance": "#e69f00",
    "benchmark": "#000000",
}
_STRATEGIES = ("#0072b2", "#009e73", "#cc79a7", "#56b4e9", "#882255", "#999933", "#332288")


def holdings(
    amounts: Plan | pd.DataFrame,
    ax: Axes | None = None,
    *,
    named: int = 12,
    colours: Mapping[Any, str] | None = None,
    as_weights: bool = False,
) -> Axes:
    """Stack each period's holdings, with shorts below zero: the paper's Figures 1 to 3.

    Parameters
    ----------
    amounts : Plan or DataFrame, shape (n_periods, n_assets)
    named : int
        How many of the largest assets get a colour and a name. The rest are grey.
    colours : dict, optional
        A colour by asset, to keep them alike in several plots. Assets without one are grey.
    as_weights : bool
        Whether the amounts are fractions of the wealth, to be shown in percent.
    """
    ax = _axes(ax)
    table = amounts.holdings if isinstance(amounts, Plan) else amounts
    named = integer("named", named, at_least=0)
    palette = asset_colours([table], named) if colours is None else colours
    by_size = list(asset_colours([table], table.shape[1]))
    shown = [asset for asset in by_size if asset in palette][:named]
    rest = table.drop(columns=shown)
    stacks = np.column_stack(
        [table[shown], rest.clip(lower=0).sum(axis=1), rest.clip(upper=0).sum(axis=1)]
    )
    fills = [*(palette[asset] for asset in shown), _OTHERS, _OTHERS]
    width = 1.0 if len(table) > _MOST_SPACED_PERIODS else 0.8
    pd.DataFrame(stacks).plot.bar(ax=ax, stacked=True, color=fills, width=width, legend=False)
    labels = [str(asset)[:24] for asset in shown]
    if others := len(by_size) - len(shown):
        labels.append(f"{others} other{'s' * (others > 1)}")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ticks = np.arange(0, len(table), -(-len(table) // 7))
    dates = [period_label(table.index[k]) for k in ticks]
    ax.set_xticks(ticks, dates, rotation=20, parse_math=False)
    unit = "Share of wealth" if as_weights else "Amount held"
    ax.set(xlabel="Period", ylabel=f"{unit} (shorts below zero)" if stacks.min() < 0 else unit)
    if as_weights:
        _in_percent(ax)
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": "small"}
    _literal_legend(ax, ax.containers[-len(fills) :][: len(labels)], labels, **place)
    return ax


def esg_tradeoff(
    result: Sweep, ax: Axes | None = None, *, tau1: float | None = None, tau2: float | None = None
) -> Axes:
    """Plot ESG score against financial return for each kappa: the paper's Figure 3f.

    The taus are by default the largest of the sweep.
    """
    if "esg_score" not in result.metrics:
        raise InputError("The sweep has no ESG scores. Give its strategy esg=, and sweep kappa.")
    cells = result.metrics
    chosen = []
    for name, value in (("tau1", tau1), ("tau2", tau2)):
        options = cells.index.unique(name).tolist()
        chosen.append(max(options) if value is None else number(name, value))
        choice(name, chosen[-1], options)
        cells = cells.xs(chosen[-1], level=name)
    ax = _axes(ax)
    for model, look in _model_styles(MODELS).items():
        line = cells.xs(model, level="model")
        points = line["esg_score"], line["terminal_wealth"] - 1
        ax.plot(*points, "o", **look)
        if model != "equal_weight":
            style: dict[str, Any] = {"textcoords": "offset points", "color": look["color"]}
            for kappa, x, y in zip(line.index, *points, strict=True):
                ax.annotate(f"$\\kappa$={kappa:g}", (x, y), (5, 5), fontsize="small", **style)
    better = "higher" if result.strategy.esg and result.strategy.esg.higher_is_better else "lower"
    ax.set(
        xlabel=f"Mean ESG score ({better} is better)", ylabel="Expected financial return, in-sample"
    )
    ax.set_title("tau1 = {:g}, tau2 = {:g}".format(*chosen))
    _in_percent(ax)
    ax.margins(0.12)
    return _with_legend(ax)


def heat_map(
    result: Sweep,
    metric: str = "density",
    ax: Axes | None = None,
    *,
    model: str = "msbp",
    kappa: float | None = None,
) -> Axes:
    """Show one metric of one model over tau1 and tau2, at the first kappa by default."""
    choice("metric", metric, result.metrics.columns.drop("status").tolist())
    choice("model", model, MODELS)
    table = result._at(kappa).xs(model, level="model")[metric].unstack("tau2")
    ax = _axes(ax)
    values = table.to_numpy(dtype=float)
    image = ax.imshow(values, cmap="Blues", origin="lower", aspect="auto")
    for (i, j), value in np.ndenumerate(values):
        words = f"{value:.3g}" if np.isfinite(value) else "none"
        on_dark = np.isfinite(value) and np.greater(image.norm(value), 0.6)
        ax.text(j, i, words, ha="center", va="center", color="white" if on_dark else "black")
    ax.set_xticks(range(table.shape[1]), [f"{tau:g}" for tau in table.columns])
    ax.set_yticks(range(table.shape[0]), [f"{tau:g}" for tau in table.index])
    ax.set(xlabel="tau2", ylabel="tau1", title=f"{model_label(model)}: {metric}, in-sample")
    return ax


def wealth(result: Any, ax: Axes | None = None) -> Axes:
    """Plot each model's wealth: realised in a `Backtest`, or planned in a `Comparison`."""
    if not hasattr(result, "plans"):
        return _lines(result, result.wealth, "Wealth, net of costs", ax, False)
    ax = _axes(ax)
    for model, look in _model_styles(MODELS).items():
        path = result.plans[model].wealth
        ax.plot([path["start"].iloc[0], *path["end"]], "o-", **look)
    ax.set(xlabel="Periods passed", ylabel="Planned wealth, in-sample")
    ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


def convergence(solved: Any, ax: Axes | None = None) -> Axes:
    """Plot the residuals of the best start of a `Plan` or of a solved ``cvxpy.Problem``."""
    is_plan = isinstance(solved, Plan)
    stats = solved.stats if is_plan else getattr(solved.solver_stats, "extra_stats", None)
    if not (isinstance(stats, dict) and stats.get("history")):
        raise InputError('There is no history to plot. Solve with method="msbp_admm" first.')
    ax = _axes(ax)
    history = pd.DataFrame(stats["history"])
    history.index += 1
    for kind in ("primal", "dual"):
        residuals = history[f"{kind}_residual"]
        ax.semilogy(residuals.where(residuals > 0), ".-", label=kind)
    if len(finishing := history.index[history["phase"] == "finish"]):
        ax.axvspan(finishing[0] - 0.5, finishing[-1] + 0.5, color="0.92", label="Newton finish")
    ax.set(xlabel="Iteration", ylabel="Scaled residual")
    ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


def value_curve(preferences: Preferences, ax: Axes | None = None, *, span: float = 0.3) -> Axes:
    """Plot the value of the outcomes within `span` of the reference point."""
    ax = _axes(ax)
    gains = np.linspace(-1, 1, 401) * number("span", span, above=0)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.axvline(preferences.reference, color="0.7", linewidth=0.8)
    ax.plot(preferences.reference + gains, preferences.value(gains))
    ax.set(xlabel="Outcome", ylabel="Value")
    return ax


def weighting_curve(preferences: Preferences, ax: Axes | None = None) -> Axes:
    """Plot the weight given to the chance of an outcome at least as extreme."""
    ax = _axes(ax)
    size = 500
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=0.8, label="no distortion")
    gains, losses = weights_by_rank(preferences.weighting, size)
    for side, weights in (("gains", gains), ("losses", losses)):
        ax.plot(np.linspace(0, 1, size + 1), np.cumsum([0, *weights]), label=side)
    ax.set(xlabel="Probability", ylabel="Weight")
    return _with_legend(ax)


def drawdown(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot how far each model's wealth is below its running peak."""
    depths = pd.DataFrame(-realised.drawdown(result.wealth.to_numpy()), *result.wealth.axes)
    return _lines(result, depths, "Drawdown", ax)


def rolling_risk(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot each model's yearly volatility over the latest half year, or at least 12 rows."""
    risk = realised.rolling_volatility(
        realised.row_returns(result.wealth), result.settings["rows_per_year"]
    )
    return _lines(result, risk, "Volatility a year", ax)


def tracking_error(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot the rolling volatility of each model's return over the benchmark's, or that of 1/n."""
    returns = realised.row_returns(result.wealth)
    reference = realised.reference_of(returns.columns)
    active = returns.drop(columns=reference).sub(returns[reference].to_numpy(), axis=0)
    risk = realised.rolling_volatility(active, result.settings["rows_per_year"])
    return _lines(result, risk, f"Tracking error a year, against {model_label(reference)}", ax)


def yearly_returns(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot each model's return in each year, as bars."""
    by_year = result.yearly_returns
    styles = _model_styles(result.wealth.columns)
    colours = [styles[name]["color"] for name in by_year]
    ax = bars(by_year.rename(columns=model_label), colours, "Return, net of costs", ax)
    ticks = np.arange(0, len(by_year), -(-len(by_year) // _MOST_YEAR_LABELS))
    ax.set_xticks(ticks, map(str, by_year.index[ticks]), rotation=0)
    return ax


def bars(table: pd.DataFrame, colours: list[str], label: str, ax: Axes | None = None) -> Axes:
    """Plot fractions as bars, with a group for each row and a colour for each column."""
    ax = _axes(ax)
    pd.DataFrame(table.to_numpy()).plot.bar(ax=ax, color=colours, width=0.8, legend=False)
    ax.set_xticks(range(len(table)), map(str, table.index), parse_math=False)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(ylabel=label)
    _in_percent(ax)
    handles = ax.containers[-table.shape[1] :]
    for handle, name in zip(handles, table, strict=True):
        handle.set_label(name)
    return _with_legend(ax, handles)


def traded(result: Backtest, trades: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot the running sum of each model's purchases and sales, over its wealth."""
    volumes = trades["trade"].abs().groupby([trades["date"], trades["model"]]).sum().unstack()
    table = volumes.reindex(index=result.wealth.index, columns=list(result.weights))
    return _lines(result, table.fillna(0).cumsum(), "Purchases plus sales, over wealth", ax)


def promises(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot what one model earned in each period, against what it had promised."""
    ax = _axes(ax)
    times = table.index if isinstance(table.index, pd.DatetimeIndex) else np.arange(len(table))
    mean, swing = table["expected_return"], table["volatility"]
    band: dict[str, Any] = {"color": _STRATEGIES[0], "label": "Outlook ± volatility"}
    handles: list[Any] = [ax.fill_between(times, mean - swing, mean + swing, alpha=0.15, **band)]
    ax.plot(times, mean, color=_STRATEGIES[0], linewidth=1.1)
    if not np.allclose(table["planned_return"], mean):
        handles += ax.plot(times, table["planned_return"], "--", color="C1", label="Own forecast")
    handles += ax.plot(times, table["earned"], "o", color="black", markersize=4, label="Earned")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(ylabel="Return, net of costs")
    _label_times(ax, table.index, "Period")
    _in_percent(ax)
    return _with_legend(ax, handles)


def fan_chart(table: pd.DataFrame, ax: Axes | None = None, *, goal: float | None = None) -> Axes:
    """Plot the range of the wealth in each year, from the table of `Plan.project`."""
    ax, colour = _axes(ax), _STRATEGIES[0]
    handles: list[Any] = ax.plot(table["median"], color=colour, label="Middle outcome")
    for low, high, alpha, label in (("p25", "p75", 0.3, "Half"), ("p5", "p95", 0.12, "9 in 10")):
        band: dict[str, Any] = {"color": colour, "alpha": alpha, "label": f"{label} of outcomes"}
        handles.append(ax.fill_between(table.index, table[low], table[high], **band))
    if goal is not None:
        handles.append(ax.axhline(goal, color="black", linestyle="--", linewidth=1, label="Goal"))
    ax.set(xlabel="Years from now", xlim=(0, table.index[-1]), ylim=(0, None))
    ax.locator_params(axis="x", integer=True)
    ax.yaxis.set_major_formatter("{x:,.10g}")
    return _with_legend(ax, handles)


def outcomes(lotteries: Mapping[str, Any], colours: Mapping[str, str], ax: Axes) -> Axes:
    """Plot histograms of returns, from each name's scenarios and their probabilities."""
    pooled = np.concatenate([returns for returns, _ in lotteries.values()])
    ends = np.quantile(pooled, [_EXTREME, 1 - _EXTREME])
    edges = np.histogram_bin_edges(ends, _BINS)
    handles = []
    for name, (returns, probabilities) in lotteries.items():
        counts, _ = np.histogram(returns.clip(*ends), edges, weights=probabilities)
        look: dict[str, Any] = {"label": name, "color": colours[name], "linewidth": 1.5}
        handles.append(ax.stairs(counts / counts.sum(), edges, **look))
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.set(xlabel="Return; the end bars include all beyond", ylabel="Chance")
    _in_percent(ax)
    return _with_legend(ax, handles)


def _label_times(ax: Axes, index: pd.Index, undated: str) -> None:
    from matplotlib.dates import ConciseDateFormatter

    if isinstance(index, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set(xlabel=undated)


def _lines(
    result: Backtest, table: pd.DataFrame, label: str, ax: Axes | None, percent: bool = True
) -> Axes:
    ax = _axes(ax)
    styles = _model_styles(result.wealth.columns)
    dated = isinstance(table.index, pd.DatetimeIndex)
    times = table.index if dated else np.arange(len(table))
    handles = [ax.plot(times, table[name], linewidth=1.1, **styles[name])[0] for name in table]
    _label_times(ax, table.index, "Rows passed")
    ax.set(ylabel=label)
    if percent:
        _in_percent(ax)
    return _with_legend(ax, handles)


def _axes(ax: Axes | None) -> Axes:
    """Return `ax`, or new axes."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Install cvxmsbp with its plot extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def _model_styles(names: Collection[str]) -> dict[str, dict[str, Any]]:
    """Return each model's colour and label. Earlier models are drawn over later ones."""
    spare = cycle(_STRATEGIES)
    return {
        name: {
            "color": _BASELINES.get(name) or next(spare),
            "label": model_label(name),
            "zorder": 3 + len(names) - place,
        }
        for place, name in enumerate(names)
    }


def _literal_legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> None:
    """Add a legend that shows a user's names as they are."""
    legend = ax.legend(handles, ["name"] * len(labels), frameon=False, **options)
    # Set afterwards, since a legend hides names that start with "_" and typesets those with "$".
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _with_legend(ax: Axes, handles: list[Any] | None = None) -> Axes:
    """Add a grid, and a legend of all that has a label, or above the axes one of `handles`."""
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "fontsize": "small"}
    place = above if handles else {}
    handles = handles or ax.get_legend_handles_labels()[0]
    _literal_legend(ax, handles, [str(handle.get_label()) for handle in handles], **place)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def _in_percent(ax: Axes) -> None:
    """Show the vertical axis in percent."""
    from matplotlib.ticker import PercentFormatter

    ax.yaxis.set_major_formatter(PercentFormatter(xmax=1))


def asset_colours(tables: Iterable[pd.DataFrame], most: int = len(_ASSETS)) -> dict[Any, str]:
    """Give a colour to the `most` assets that are largest in any of the tables of holdings."""
    sizes = pd.concat([table.abs().mean() for table in tables], axis=1).max(axis=1)
    largest = sizes[sizes > 0].sort_values(ascending=False, kind="stable").index[:most]
    return dict(zip(largest, cycle(_ASSETS)))
