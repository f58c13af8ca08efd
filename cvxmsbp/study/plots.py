"""Pictures, with Matplotlib from the ``plot`` extra.

Each function draws on the axes `ax`, or on new ones, and returns them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvxmsbp._validate import choice, integer, number
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.cpt.weighting import decision_weights
from cvxmsbp.data.labels import period_label
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.plans import MODELS, Plan
from cvxmsbp.study import account
from cvxmsbp.study.base import NAMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cvxmsbp.study.backtests import Backtest
    from cvxmsbp.study.sweeps import Sweep

__all__ = [
    "convergence",
    "drawdown",
    "esg_tradeoff",
    "heat_map",
    "holdings",
    "value_curve",
    "wealth",
    "weighting_curve",
]

_COLOURS = {"msbp": "#0072b2", "fused_lasso": "#d55e00", "equal_weight": "#666666"}
_ASSET_COLOURS = (
    "#332288", "#88ccee", "#44aa99", "#117733", "#999933", "#ddcc77",
    "#cc6677", "#882255", "#aa4499", "#ee7733", "#0077bb", "#661100",
)  # fmt: skip


def holdings(amounts: Plan | pd.DataFrame, ax: Axes | None = None, *, named: int = 12) -> Axes:
    """Stack each period's holdings, with shorts below zero: the paper's Figures 1 to 3.

    Parameters
    ----------
    amounts : Plan or DataFrame, shape (n_periods, n_assets)
    named : int
        How many of the largest assets get a colour and a name. The rest are grey.
    """
    ax, table = _axes(ax), amounts.holdings if isinstance(amounts, Plan) else amounts
    sizes = table.abs().sum().to_numpy()
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    values, named = table.to_numpy()[:, order], integer("named", named, at_least=0)
    labels = [str(asset)[:24] for asset in table.columns[order[:named]]]
    colours = [_ASSET_COLOURS[k % len(_ASSET_COLOURS)] for k in range(len(labels))]
    if others := len(order) - len(labels):
        labels, colours = [*labels, f"{others} others"], [*colours, "#cccccc"]
    crowded = len(table) > 40
    if others and (crowded or values.size > 3000):
        rest = values[:, named:]
        values = np.column_stack(
            [values[:, :named], rest.clip(min=0).sum(1), rest.clip(max=0).sum(1)]
        )
    longs, shorts = values.clip(min=0), values.clip(max=0)
    bases = np.where(values > 0, longs.cumsum(axis=1), shorts.cumsum(axis=1)) - values
    style: dict[str, Any] = {"width": 1.0 if crowded else 0.8, "linewidth": 0 if crowded else 0.3}
    bars = []
    for k, column in enumerate(values.T):
        at, colour = np.flatnonzero(column), colours[min(k, len(colours) - 1)]
        if at.size:
            bars.append(
                ax.bar(
                    at, column[at], bottom=bases[at, k], color=colour, edgecolor="white", **style
                )
            )
    ax.axhline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ticks = np.arange(0, len(table), -(-len(table) // 7))
    ax.set_xticks(
        ticks, [period_label(table.index[k]) for k in ticks], rotation=20, parse_math=False
    )
    ax.set(xlabel="Period", ylabel="Amount held (shorts below zero)")
    legend = ax.legend(
        bars[: len(labels)],
        ["asset"] * len(labels),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
    )
    # Set afterwards, since a legend hides names that start with "_" and typesets those with "$".
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return ax


def esg_tradeoff(
    result: Sweep, ax: Axes | None = None, *, tau1: float | None = None, tau2: float | None = None
) -> Axes:
    """Plot ESG score against financial return for each kappa: the paper's Figure 3f.

    The taus are by default the largest of the sweep.
    """
    if "esg_score" not in result.metrics:
        raise InputError("The sweep has no ESG scores. Give its strategy esg=, and sweep kappa.")
    cells, chosen = result.metrics, []
    for name, value in (("tau1", tau1), ("tau2", tau2)):
        options = cells.index.unique(name).tolist()
        chosen.append(max(options) if value is None else number(name, value))
        choice(name, chosen[-1], options)
        cells = cells.xs(chosen[-1], level=name)
    ax = _axes(ax)
    for model in MODELS:
        line = cells.xs(model, level="model")
        points = line["esg_score"], line["terminal_wealth"] - 1
        ax.plot(*points, "o", **_model_style(model))
        if model != "equal_weight":
            style: dict[str, Any] = {"textcoords": "offset points", "color": _COLOURS[model]}
            for kappa, x, y in zip(line.index, *points, strict=True):
                ax.annotate(f"$\\kappa$={kappa:g}", (x, y), (5, 5), fontsize="small", **style)
    better = "higher" if result.strategy.esg and result.strategy.esg.higher_is_better else "lower"
    ax.set(
        xlabel=f"Mean ESG score ({better} is better)", ylabel="Expected financial return, in-sample"
    )
    ax.set_title("tau1 = {:g}, tau2 = {:g}".format(*chosen))
    ax.yaxis.set_major_formatter("{x:.0%}")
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
    ax, values = _axes(ax), table.to_numpy(dtype=float)
    middle = (
        np.nanmin(values) + 0.6 * (np.nanmax(values) - np.nanmin(values))
        if np.isfinite(values).any()
        else 0
    )
    ax.imshow(values, cmap="Blues", origin="lower", aspect="auto")
    for (i, j), value in np.ndenumerate(values):
        ax.text(
            j,
            i,
            f"{value:.3g}" if np.isfinite(value) else "none",
            ha="center",
            va="center",
            color="white" if value > middle else "black",
        )
    ax.set_xticks(range(table.shape[1]), [f"{tau:g}" for tau in table.columns])
    ax.set_yticks(range(table.shape[0]), [f"{tau:g}" for tau in table.index])
    ax.set(xlabel="tau2", ylabel="tau1", title=f"{NAMES[model]}: {metric}, in-sample")
    return ax


def wealth(result: Any, ax: Axes | None = None) -> Axes:
    """Plot each model's wealth: realised in a `Backtest`, or planned in a `Comparison`."""
    ax = _axes(ax)
    for model in MODELS:
        if hasattr(result, "plans"):
            path = result.plans[model].wealth
            ax.plot([path["start"].iloc[0], *path["end"]], "o-", **_model_style(model))
            ax.set(xlabel="Periods passed", ylabel="Planned wealth, in-sample")
            ax.locator_params(axis="x", integer=True)
        else:
            ax.plot(_time_axis(result), result.wealth[model], **_model_style(model))
            ax.set(ylabel="Wealth net of costs, out-of-sample")
    return _with_legend(ax)


def drawdown(result: Backtest, ax: Axes | None = None) -> Axes:
    """Plot how far each model's wealth is below its running peak."""
    ax = _axes(ax)
    for model in MODELS:
        depth = account.drawdown(result.wealth[model].to_numpy())
        ax.plot(_time_axis(result), -depth, linewidth=0.9, **_model_style(model))
    ax.set(ylabel="Drawdown")
    ax.yaxis.set_major_formatter("{x:.0%}")
    return _with_legend(ax)


def convergence(solved: Any, ax: Axes | None = None) -> Axes:
    """Plot the residuals of the best start of a `Plan` or of a solved ``cvxpy.Problem``."""
    stats = (
        solved.stats
        if isinstance(solved, Plan)
        else getattr(solved.solver_stats, "extra_stats", None)
    )
    if not (isinstance(stats, dict) and stats.get("history")):
        raise InputError('There is no history to plot. Solve with method="msbp_admm" first.')
    ax, history = _axes(ax), pd.DataFrame(stats["history"])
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
    ax, gains = _axes(ax), np.linspace(-1, 1, 401) * number("span", span, above=0)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.axvline(preferences.reference, color="0.7", linewidth=0.8)
    ax.plot(preferences.reference + gains, preferences.value(gains))
    ax.set(xlabel="Outcome", ylabel="Value")
    return ax


def weighting_curve(preferences: Preferences, ax: Axes | None = None) -> Axes:
    """Plot the weight given to the chance of an outcome at least as extreme."""
    ax, size = _axes(ax), 500
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=0.8, label="no distortion")
    for side, weights in zip(
        ("gains", "losses"), decision_weights(preferences.weighting, size), strict=True
    ):
        ax.plot(np.linspace(0, 1, size + 1), np.cumsum([0, *weights]), label=side)
    ax.set(xlabel="Probability", ylabel="Weight")
    return _with_legend(ax)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Install cvxmsbp with its plot extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def _model_style(model: str) -> dict[str, Any]:
    return {"color": _COLOURS[model], "label": NAMES[model], "zorder": 5 - MODELS.index(model)}


def _time_axis(result: Backtest) -> Any:
    index = result.wealth.index
    return index if isinstance(index, pd.DatetimeIndex) else np.arange(len(index))


def _with_legend(ax: Axes) -> Axes:
    ax.legend(frameon=False)
    ax.grid(alpha=0.25)
    return ax
