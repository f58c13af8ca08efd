"""One self-contained HTML page for a study.

A backtest's page has the sections for a client first, and then those for a researcher.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import listing, row_label
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.data.labels import period_label
from cvxmsbp.portfolio.limits.groups import group_table
from cvxmsbp.portfolio.metrics import MATERIAL, PLAN_METRICS, Metric
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.study import metrics as realised
from cvxmsbp.study import plots
from cvxmsbp.study.backtests import Backtest
from cvxmsbp.study.base import Study
from cvxmsbp.study.comparison import Comparison
from cvxmsbp.study.differences import METRICS
from cvxmsbp.study.plots import asset_colours
from cvxmsbp.study.reports import html
from cvxmsbp.study.reports.formats import (
    MISSING,
    decimal,
    fine_percent,
    length,
    model_label,
    percent,
    shown,
    with_lengths,
)
from cvxmsbp.study.sweeps import Sweep
from cvxmsbp.study.walkforward.baselines import BASELINES

_METRICS: dict[str, Metric[Any]] = with_lengths(PLAN_METRICS) | {"status": Metric("Status", "")}


def html_report(study: Comparison | Sweep | Backtest, title: str | None = None) -> str:
    """Return the page. Every name from the user's data is escaped, or drawn as pixels."""
    strategies = {"": study.strategy}
    if isinstance(study, Backtest):
        kind = "Backtest"
        sections = backtest_sections(study)
        strategies = study.strategies or strategies
    elif isinstance(study, Sweep):
        kind = "Sweep of settings"
        sections = _sweep_sections(study)
    else:
        kind = "Comparison of plans"
        sections = _comparison_sections(study)
    parts = [
        html.text(f"{study.settings['data']}. {study.basis}"),
        html.text(study.verdict, "verdict"),
        html.text(study.optimality),
        html.bullets("Warnings", study.warnings, "warnings"),
        *sections,
        html.heading("Method"),
        html.figures(_preference_drawings(strategies)),
        html.heading("Settings", 3),
        html.table(_settings(study), "settings"),
        *(html.strategy(own, name) for name, own in strategies.items()),
        html.bullets("Notes on the data", study.notes),
    ]
    return html.document(title or kind, parts)


def _comparison_sections(study: Comparison) -> Iterator[str]:
    held = {name: study.plans[name].holdings for name in ("msbp", "fused_lasso")}
    draw = partial(plots.holdings, colours=asset_colours(held.values()))
    drawings = [(f"Holdings of {model_label(n)}", partial(draw, t)) for n, t in held.items()]
    drawings.append(("Planned wealth", partial(plots.wealth, study)))
    if study.plans["msbp"].stats.get("history"):
        convergence = partial(plots.convergence, study.plans["msbp"])
        drawings.append(("Convergence of MSBP's best start", convergence))
    yield html.heading("Results")
    yield html.metrics_table(study.metrics, _METRICS)
    yield html.heading("Figures")
    yield html.figures(drawings)
    yield html.heading("MSBP's holdings")
    yield html.table(held["msbp"].loc[:, held["msbp"].any()].rename(index=period_label).T)


def _sweep_sections(study: Sweep) -> Iterator[str]:
    drawings: list[tuple[str, html.Drawing]] = []
    for metric in ("density", "turnover", "risk", "sharpe"):
        caption = f"{_METRICS[metric].label} at kappa = {study.settings['kappa'][0]:g}"
        drawings.append((caption, partial(plots.heat_map, study, metric)))
    if "esg_score" in study.metrics:
        drawings.append(("ESG score against return", partial(plots.esg_tradeoff, study)))
    yield html.heading("Results")
    yield from (html.table(_readable_cells(table, level=1)) for table in study._printed())
    yield html.glossary(study.metrics, _METRICS)
    yield html.heading("Figures")
    yield html.figures(drawings)
    if "esg_score" in study.metrics:
        yield html.heading("MSBP by kappa")
        yield html.table(_readable_cells(study.kappa_table(), level=0))
    if len(study.failures):
        yield html.heading("Failed cells")
        yield html.table(study.failures.set_index(["kappa", "tau1", "tau2"]), "settings")


def _readable_cells(table: pd.DataFrame, level: int) -> pd.DataFrame:
    """Turn a sweep's table into text. One `level` of its columns names the metrics."""
    cells = {key: table[key].map(partial(shown, metric=_METRICS[key[level]])) for key in table}
    text = pd.DataFrame(cells).rename_axis(columns=table.columns.names)
    text = text.rename(columns=lambda name: _METRICS[name].label, level=level)
    return text.rename(columns=model_label, level=1 - level)


def _preference_drawings(strategies: dict[str, Strategy]) -> Iterator[tuple[str, html.Drawing]]:
    holders: dict[Preferences, list[str]] = {}
    for name, strategy in strategies.items():
        holders.setdefault(strategy.preferences, []).append(name)
    for preferences, names in holders.items():
        whose = f" of {listing(names)}" if len(holders) > 1 else ""
        yield f"Value function{whose}", partial(plots.value_curve, preferences)
        yield f"Probability weighting{whose}", partial(plots.weighting_curve, preferences)


def _settings(study: Study) -> pd.DataFrame:
    """Return the study's own arguments. One that differs between strategies is given for each."""
    rows = {}
    for key, value in study.settings.items():
        if isinstance(value, dict):
            value = "; ".join(f"{name}: {entry}" for name, entry in value.items())
        if key == "file" and value:
            # A report is passed on, and a folder's name may be a client's.
            value = PurePath(value).name
        if value is not None:
            rows[key] = getattr(value, "__name__", str(value))
    return pd.DataFrame({"": rows})


_LATEST_DATES = 6
_NAMED_ASSETS = 16
# A year that lacks more than this share of its rows is marked as a part.
_PART_OF_YEAR = 0.06


def backtest_sections(study: Backtest) -> Iterator[str]:
    """Yield the report's parts between its verdict and its settings."""
    yield html.heading("Results")
    row = length(1 / study.settings["rows_per_year"])
    period = study._period_name()
    yield html.metrics_table(study.metrics, with_lengths(realised.BACKTEST_METRICS, period, row))
    if study.promises is not None:
        yield from _promises(study, study.promises, study.promised_and_earned)
    if study.differences is not None:
        yield from _differences(study.differences, period)
    yield from _returns(study)
    yield from _risk(study)
    yield from _holdings(study)
    if study.trades is not None:
        yield from _trades(study, study.trades)
    if (study.taus.nunique() > 1).any():
        yield html.heading("Chosen taus")
        yield html.table(study.taus.rename(index=period_label, columns=model_label))
    if len(study.failures):
        yield html.heading("Failed plans")
        yield html.table(study.failures.set_index("date").rename(index=period_label), "settings")


def _promises(study: Backtest, promises: pd.DataFrame, sums: pd.DataFrame) -> Iterator[str]:
    if not (names := [name for name in sums.index.unique("model") if name not in BASELINES]):
        return
    yield html.heading("Promised and earned")
    yield html.text(
        "Each plan's outlook was made before its period began, on the equilibrium forecast with "
        "any views. A plan on historical means was fitted to another forecast, and the first row "
        "has what that expected. All figures are net of costs."
    )
    for name in names:
        period = study._period_name(name)
        own = promises.loc[name]
        metrics = with_lengths(realised.OUTLOOK_METRICS, period)
        table = html.metrics_table(sums.loc[name].T.rename(index=str.capitalize), metrics)
        years = (len(study.wealth) - 1) / study.settings["rows_per_year"]
        doubt = (
            f"Over {years:.1f} years, chance alone moves the mean return a year by about "
            f"{percent(study.metrics.at[name, 'volatility'] / years**0.5)}: its standard error."
        )
        drawing = f"Return in the {period} after each date", partial(plots.promises, own)
        yield html.heading(f"Plans of {model_label(name)}", 3)
        yield html.beside(table + html.text(doubt), html.figures([drawing]))


def _differences(differences: pd.DataFrame, period: str) -> Iterator[str]:
    yield html.heading("Is it more than chance?")
    yield html.text(
        "A p-value is the chance of so large a gap between two portfolios that are equally good. "
        "The adjusted one allows for the number of comparisons, and must be under 0.05. Each "
        "interval is for one comparison alone. A gap that may be chance may also be real: a few "
        "years show only large differences."
    )
    for metric, wording in METRICS.items():
        show, span = (decimal, "year") if metric == "sharpe" else (fine_percent, period)
        tests = differences.xs(metric, level="metric")
        rows = {
            f"{model_label(model)} against {model_label(baseline)}": _test_cells(test, show)
            for (model, baseline), test in tests.iterrows()
        }
        yield html.heading(f"Differences in the {wording}, for a {span}", 3)
        yield html.table(pd.DataFrame(rows).T)


def _test_cells(test: pd.Series, show: Callable[[float], str]) -> dict[str, str]:
    tested = pd.notna(test.p_value)
    finding = "may be chance" if tested else "not tested"
    if test.significant:
        finding = "significantly higher" if test.difference > 0 else "significantly lower"
    return {
        "Difference": show(test.difference),
        "95% interval": f"{show(test.low)} to {show(test.high)}" if tested else MISSING,
        "p-value": _chance(test.p_value),
        "Adjusted p-value": _chance(test.adjusted_p_value),
        "Finding": finding,
    }


def _chance(p_value: float) -> str:
    return "< 0.001" if p_value < 0.001 else decimal(p_value, 3)


def _returns(study: Backtest) -> Iterator[str]:
    yield html.heading("Returns")
    yield html.figures(
        [
            ("Value of 1 invested", partial(plots.wealth, study)),
            ("Return in each year", partial(plots.yearly_returns, study)),
        ]
    )
    counts = realised.by_year(study.wealth, study.settings["rows_per_year"]).count().min(axis=1)
    partial_years = counts.index[counts < (1 - _PART_OF_YEAR) * study.settings["rows_per_year"]]
    table = study.yearly_returns.map(percent).rename(columns=model_label)
    table.index = [f"{year} (part)" if year in partial_years else year for year in table.index]
    yield html.table(table)


def _risk(study: Backtest) -> Iterator[str]:
    drawings = [("Fall from the last peak", partial(plots.drawdown, study))]
    rows = realised.rolling_rows(study.settings["rows_per_year"])
    if len(study.wealth) > rows + 1:
        span = f"over the latest {rows} returns"
        drawings.append((f"Volatility {span}", partial(plots.rolling_risk, study)))
        drawings.append((f"Tracking error {span}", partial(plots.tracking_error, study)))
    yield html.heading("Risk")
    yield html.figures(drawings)


def _holdings(study: Backtest) -> Iterator[str]:
    chosen = {name: table for name, table in study.weights.items() if name != "equal_weight"}
    colours = asset_colours(chosen.values())
    draw = partial(plots.holdings, named=_NAMED_ASSETS, colours=colours, as_weights=True)
    yield html.heading("Holdings")
    yield html.figures(
        (f"Weights of {model_label(name)}", partial(draw, table)) for name, table in chosen.items()
    )
    yield html.heading("Exposures, as means over the dates", 3)
    exposures = {model_label(name): _exposures(table) for name, table in study.weights.items()}
    yield html.table(pd.DataFrame(exposures))
    for grouping, groups in _groupings(study).items():
        yield html.heading(f"Exposure by {grouping}, as means over the dates", 3)
        means = pd.DataFrame({model_label(n): table.mean() for n, table in study.weights.items()})
        members = groups.reindex(means.index).astype(object).fillna("no group").astype(str)
        yield html.table(means.groupby(members.to_numpy()).sum().map(percent))
    for name in _strategy_names(study):
        latest = study.weights[name].tail(_LATEST_DATES)
        held = latest.loc[:, (latest.abs() >= MATERIAL).any()].rename(index=period_label).T
        yield html.heading(f"Latest weights of {model_label(name)}", 3)
        ranked = held.iloc[np.argsort(-held.iloc[:, -1].to_numpy(), kind="stable")]
        yield html.table(ranked.map(percent)) if len(held) else html.text("It held only cash.")


def _exposures(weights: pd.DataFrame) -> dict[str, str]:
    sizes = weights.abs()
    return {
        "Long": percent(weights.clip(lower=0).sum(axis=1).mean()),
        "Short": percent(-weights.clip(upper=0).sum(axis=1).mean()),
        "Cash": percent(1 - weights.sum(axis=1).mean()),
        "Largest position": percent(sizes.max(axis=1).mean()),
        "Assets held": decimal((sizes >= MATERIAL).sum(axis=1).mean(), 1),
    }


def _groupings(study: Backtest) -> dict[str, pd.Series]:
    """Return each grouping that a strategy has. Of two with one name, the first counts."""
    groupings: dict[str, pd.Series] = {}
    for strategy in (study.strategies or {"": study.strategy}).values():
        if strategy.constraints.groups is not None:
            for name, groups in group_table(strategy.constraints.groups).items():
                groupings.setdefault(name, groups[~groups.index.duplicated()])
    return groupings


def _strategy_names(study: Backtest) -> list[str]:
    return [name for name in study.weights if name not in BASELINES]


def _trades(study: Backtest, trades: pd.DataFrame) -> Iterator[str]:
    yield html.heading("Trades")
    if trades.empty:
        yield html.text("Nothing was traded.")
        return
    yield html.text("Trades are shares of the wealth. The first purchase counts among them.")
    yield html.figures([("Traded so far", partial(plots.traded, study, trades))])
    for name in _strategy_names(study):
        own = trades[(trades["model"] == name) & (trades["trade"].abs() >= MATERIAL)]
        if own.empty:
            continue
        date = own["date"].iloc[-1]
        last = own[own["date"] == date].sort_values("trade", ascending=False)
        cells = {
            "Order": np.where(last["trade"] > 0, "buy", "sell"),
            "Share of wealth": [percent(abs(trade)) for trade in last["trade"]],
        }
        yield html.heading(f"Last trades of {model_label(name)}, for {row_label(date)}", 3)
        yield html.table(pd.DataFrame(cells, last["asset"].to_numpy()))
