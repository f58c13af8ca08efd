"""One self-contained HTML page for a plan and its orders, written for the investor."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp.data.labels import period_label
from cvxmsbp.portfolio.metrics import PLAN_METRICS
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import HEURISTIC, Plan
from cvxmsbp.portfolio.strategy_files import strategy_text
from cvxmsbp.study.base import optimality
from cvxmsbp.study.plots import in_percent
from cvxmsbp.study.reports import formats, html, limit_tables, order_tables
from cvxmsbp.study.reports.formats import fine_percent
from cvxmsbp.study.reports.order_tables import AFTER, BEFORE

_IN_SAMPLE = (
    "These figures are measured on the estimates that the plan was fitted to. The plan picks what "
    "did best in them, so it is likely to do worse than this. A backtest shows how much."
)
_COLOURS = {AFTER: "#0072b2", BEFORE: "#e69f00"}
_GREY = "#777777"
# More bars than this cannot be labelled.
_MOST_BARS = 25
_BINS = 40
# A few extreme scenarios would otherwise squeeze the rest into a few bars.
_EXTREME = 0.005


def plan_report(plan: Plan, orders: pd.DataFrame, title: str | None, currency: str | None) -> str:
    """Return the page. Every name from the user's data is escaped, or drawn as pixels."""
    origin = origin_of(plan)
    remarks = origin.remarks
    warnings = [*remarks.warnings, *orders.attrs["warnings"]]
    order_notes = [note for note in orders.attrs["notes"] if note not in warnings]
    strategy = escape(strategy_text(origin.strategy)[0])
    parts = [
        html.text(basis(plan)),
        html.text(order_tables.summary(plan, orders, currency), "verdict"),
        html.bullets("Warnings", warnings, "warnings"),
        html.heading("Orders"),
        html.text(" ".join(order_notes)),
        html.table(order_tables.order_table(orders)),
        html.figures(_drawings(plan, orders)),
        *_outlook(plan, orders),
        *_mandate(plan, orders),
        *_whole_plan(plan),
        html.bullets("Notes on the data", list(remarks.notes)),
        html.heading("Strategy"),
        f"<details><summary>Every setting</summary><pre>{strategy}</pre></details>",
    ]
    return html.document(title or "Plan and orders", parts)


def basis(plan: Plan) -> str:
    """Say what the plan was made from, and how long it runs."""
    origin = origin_of(plan)
    count = len(plan.holdings)
    span = f"{count} period{'s' * (count > 1)}, the first of {_length(origin.years)}"
    if origin.is_forecast:
        return f"A plan for {span}. Each is expected to be like the {origin.remarks.data}."
    source = origin.remarks.data or "a study's estimates"
    return f"A plan for {span}, from {source}. The orders are those of the first period."


def _length(years: float) -> str:
    for unit, per_year in (("month", 12), ("week", 52), ("trading day", 252)):
        count = round(years * per_year)
        if count and np.isclose(count, years * per_year, rtol=0.1):
            return f"{count} {unit}{'s' * (count > 1)}"
    return f"{years:.3g} years"


def _outlook(plan: Plan, orders: pd.DataFrame) -> Iterator[str]:
    table = order_tables.outlook(plan, orders)
    if table.empty:
        return
    yield html.heading(f"The first {_length(origin_of(plan).years)}, in-sample")
    yield html.text(_IN_SAMPLE)
    yield html.table(table)
    yield html.text(
        "The certainty equivalent is the sure return that this investor would find as good as the "
        "portfolio. It is below the expected return where losses weigh more than gains."
    )


def _mandate(plan: Plan, orders: pd.DataFrame) -> Iterator[str]:
    held = order_tables.weights(plan, orders)
    yield html.heading("Positions and their risk")
    yield html.text(
        "A share of the risk is the position's part of the planned portfolio's variance in the "
        "first period, in-sample. A hedge's is negative."
    )
    yield html.table(limit_tables.positions(plan, held))
    if not (exposures := limit_tables.group_exposures(plan, held)).empty:
        yield html.heading("Exposures")
        yield html.table(exposures)
    checks = limit_tables.compliance(plan, orders)
    binding = limit_tables.binding(plan)
    if not (checks.empty and binding.empty):
        yield html.heading("Limits")
    if not checks.empty:
        yield html.table(checks)
    if not binding.empty:
        yield html.heading("Limits that hold the plan back, in some period", 3)
        yield html.text(
            "With a little more room, the plan's objective would improve by about this much, "
            f"in-sample. It is now {formats.plain(plan.metrics['objective'])}, and lower is better."
        )
        yield html.table(binding)


def _whole_plan(plan: Plan) -> Iterator[str]:
    name = str(plan.metrics.name)
    yield html.heading("The whole plan, in-sample")
    yield html.text("Only the first period is traded. Plan again at the start of the next.")
    held = plan.holdings.loc[:, plan.holdings.any()]
    held = held[held.iloc[0].sort_values(ascending=False, kind="stable").index]
    if plan.cash.any():
        held = pd.concat([held, plan.cash.rename("Cash")], axis=1)
    shares = held.div(plan.wealth["start"], axis=0).map(fine_percent).T
    labels = [f"Period {period_label(period)}" for period in plan.holdings.index]
    yield html.table(shares.set_axis(labels, axis=1).rename_axis(None))
    yield html.metrics_table(plan.metrics.to_frame(name).T, formats.with_lengths(PLAN_METRICS))
    yield html.text(f"The solver's status is {plan.status}.")
    if plan.is_heuristic:
        yield html.text(HEURISTIC)
    elif name == "msbp":
        yield html.text(optimality(formats.model_label(name), [plan.stats]))


def _drawings(plan: Plan, orders: pd.DataFrame) -> Iterator[tuple[str, html.Drawing]]:
    held = order_tables.weights(plan, orders)[[BEFORE, AFTER]]
    held = held.loc[held.any(axis=1), held.any()]
    largest = held.iloc[np.argsort(-held.abs().max(axis=1).to_numpy())[:_MOST_BARS]]
    if not held.empty:
        some = f", the {_MOST_BARS} largest" if len(held) > _MOST_BARS else ""
        yield f"Weights{some}", partial(_draw_weights, largest)
    if outcomes := order_tables.outcomes(plan, orders):
        draw = partial(_draw_outcomes, outcomes, origin_of(plan).probabilities)
        yield "The first period's scenarios, in-sample", draw


def _draw_weights(held: pd.DataFrame, ax: Any) -> None:
    held = held.sort_values(list(held.columns[::-1]), ascending=False)
    places = np.arange(len(held))
    width = 0.8 / held.shape[1]
    for k, (name, values) in enumerate(held.items()):
        offset = (k + 0.5) * width - 0.4
        ax.bar(places + offset, values, width, label=name, color=_COLOURS[name])
    ax.set_xticks(places, [str(asset) for asset in held.index], rotation=90, parse_math=False)
    ax.set_ylabel("Share of the wealth")
    _finish(ax)


def _draw_outcomes(outcomes: dict[str, Any], probabilities: Any, ax: Any) -> None:
    ends = np.quantile(np.concatenate(list(outcomes.values())), [_EXTREME, 1 - _EXTREME])
    edges = np.histogram_bin_edges(ends, _BINS)
    for name, returns in outcomes.items():
        counts, _ = np.histogram(returns.clip(*ends), edges, weights=probabilities)
        colour = _COLOURS.get(name, _GREY)
        ax.stairs(counts / counts.sum(), edges, label=name, color=colour, linewidth=1.5)
    ax.xaxis.set_major_formatter(lambda share, _: formats.percent(share, 0))
    ax.set_xlabel("Return over the period; the end bars include all beyond")
    ax.set_ylabel("Chance")
    _finish(ax)


def _finish(ax: Any) -> None:
    in_percent(ax)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1.0))
