"""One self-contained HTML page for a study."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import PurePath
from typing import Any

import pandas as pd

from cvxmsbp._notes import listing
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.data.labels import period_label
from cvxmsbp.portfolio.metrics import PLAN_METRICS, Metric
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.study import plots
from cvxmsbp.study.backtests import Backtest
from cvxmsbp.study.base import Study
from cvxmsbp.study.comparison import Comparison
from cvxmsbp.study.plots import asset_colours
from cvxmsbp.study.reports import html
from cvxmsbp.study.reports.backtest import backtest_sections
from cvxmsbp.study.reports.formats import model_label, shown, with_lengths
from cvxmsbp.study.sweeps import Sweep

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
