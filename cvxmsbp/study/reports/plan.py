"""One self-contained HTML page for a plan: first for the client, and last for the researcher."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import listing, row_label
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.data.forecasts import checked_views
from cvxmsbp.data.labels import period_label
from cvxmsbp.portfolio.metrics import PLAN_METRICS
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import HEURISTIC, Plan
from cvxmsbp.study.base import evidence, optimality
from cvxmsbp.study.metrics import OUTLOOK_METRICS
from cvxmsbp.study.plots import in_percent
from cvxmsbp.study.reports import client, formats, html, limit_tables, order_tables
from cvxmsbp.study.reports.formats import fine_percent, percent
from cvxmsbp.study.reports.order_tables import AFTER, BEFORE

_IN_SAMPLE = (
    "These figures are measured on the estimates that the plan was fitted to. The plan picks what "
    "did best in them, so it is likely to do worse than this. A backtest shows how much."
)
_ESTIMATE = (
    "This is an estimate, and no promise. Risks are taken to be like those in the data. The "
    "portfolio was fitted to that data, so they may prove larger. Expected returns start from each "
    "asset's risk, and not from how well it has done."
)
_COLOURS = {AFTER: "#0072b2", BEFORE: "#e69f00"}
_GREY = "#777777"
# More bars than this cannot be labelled.
_MOST_BARS = 25
_BINS = 30
# A few extreme scenarios would otherwise squeeze the rest into a few bars.
_EXTREME = 0.005


def plan_report(plan: Plan, orders: pd.DataFrame, title: str | None, currency: str | None) -> str:
    """Return the page. Every name from the user's data is escaped, or drawn as pixels."""
    parts = [
        html.text(basis(plan)),
        *_preferences(plan),
        *_outlook(plan, orders, currency),
        *_orders(plan, orders, currency),
        *_worst_periods(plan, orders, currency),
        *_portfolio(plan, orders),
        *_limits(plan, orders),
        html.bullets("Notes on the data", list(origin_of(plan).remarks.notes)),
        *_for_the_researcher(plan),
    ]
    return html.document(title or "Plan and orders", parts)


def basis(plan: Plan) -> str:
    """Say what the plan was made from, and what its orders are for."""
    origin = origin_of(plan)
    source = origin.remarks.data or "a study's estimates"
    which = "next" if origin.is_forecast else "plan's first"
    return f"Orders for the {which} {client.period_of(plan)}, from {source}."


def _preferences(plan: Plan) -> Iterator[str]:
    strategy = origin_of(plan).strategy
    words = client.preferences_in_words(strategy.preferences, client.period_of(plan))
    yield html.bullets("Your preferences", list(words))
    if plan.metrics.name != "msbp" or strategy.utility_weight == 0:
        yield html.text("This plan does not use these preferences.")
    elif strategy.utility == "periods":
        yield html.text("This plan applies them to expected returns only, and not to the risks.")
    if strategy.preferences == Preferences():
        yield html.text("These are a typical person's preferences. They were not fitted to you.")


def _outlook(plan: Plan, orders: pd.DataFrame, currency: str | None) -> Iterator[str]:
    origin = origin_of(plan)
    figures = client.outlooks(plan, orders)
    if figures.empty:
        return
    period = client.period_of(plan)
    yield html.heading(client.outlook_heading(plan))
    if origin.sober_scenarios is None:
        yield html.text(_IN_SAMPLE)
    else:
        own = figures.loc[AFTER]
        net = ", after the orders' costs" if orders.attrs["costs"] else ""
        mean, bad = (
            client.gain_or_loss(own[name], plan, currency)
            for name in ("expected_return", "tail_mean")
        )
        yield html.text(
            f"On average, expect the portfolio to {mean} over the next {period}{net}. The "
            f"chance of a loss is {percent(own['chance_of_loss'], 0)}. In a bad {period}, the "
            f"worst one in twenty, expect it to {bad}.",
            "verdict",
        )
        yield html.text(" ".join([_ESTIMATE, *_views(plan)]))
    table = html.table(client.outlook_table(plan, figures))
    drawings = []
    if outcomes := client.outcomes(plan, orders):
        drawings.append((f"Possible returns in a {period}", partial(_draw_outcomes, outcomes)))
    yield html.beside(table, html.figures(drawings))
    yield html.glossary(figures, formats.with_lengths(OUTLOOK_METRICS, period), folded=False)


def _views(plan: Plan) -> Iterator[str]:
    if views := checked_views(origin_of(plan).strategy.views):
        stated = listing((f"{asset} {percent(view)}" for asset, view in views.items()), 10)
        yield (
            f"These expected returns a year were given, and are taken on trust: {stated}. Similar "
            "assets follow them."
        )


def _orders(plan: Plan, orders: pd.DataFrame, currency: str | None) -> Iterator[str]:
    warnings = [*origin_of(plan).remarks.warnings, *orders.attrs["warnings"]]
    yield html.heading("Orders")
    yield html.text(order_tables.summary(plan, orders, currency), "verdict")
    yield html.bullets("Warnings", warnings, "warnings", level=3)
    yield html.text(" ".join(note for note in orders.attrs["notes"] if note not in warnings))
    if not orders.empty:
        yield html.table(order_tables.order_table(orders, currency))


def _worst_periods(plan: Plan, orders: pd.DataFrame, currency: str | None) -> Iterator[str]:
    if (found := client.worst_periods(plan, orders)) is None:
        return
    table, own = found
    period = client.period_of(plan)
    yield html.heading("In the worst periods of the past")
    history: Any = origin_of(plan).history
    figures = client.outlooks(plan, orders)
    mild = AFTER in figures.index and own[AFTER] > figures.at[AFTER, "tail_mean"]
    yield html.text(
        f"The data run from {row_label(history.index[0])} to {row_label(history.index[-1])}. Held "
        f"through its own worst {period} in them, {own.name}, this portfolio would "
        f"{client.gain_or_loss(own[AFTER], plan, currency, past=True)}."
        + f" That is milder than the bad {period} above, so take no comfort from it."
        * bool(mild),
        "verdict",
    )
    yield html.text(
        f"Below are the times at which the average asset did worst, with the return of each "
        f"portfolio over that {period}. The portfolio was chosen knowing part of this past, and "
        "from assets that survived it. The future can be worse."
    )
    cells = table.drop(columns="missing").map(percent)
    if table["missing"].any():
        cells["Holdings without data"] = table["missing"].map(partial(percent, digits=0))
    yield html.table(cells)
    if table["missing"].any() or own["missing"]:
        yield html.text("Where a holding has no data, the average asset stands in for it.")


def _portfolio(plan: Plan, orders: pd.DataFrame) -> Iterator[str]:
    held = order_tables.weights(plan, orders)
    yield html.heading("Positions and their risk")
    yield html.text(
        "Positions are shares of the wealth today. A share of the risk is the position's part of "
        f"the planned portfolio's variance over a {client.period_of(plan)}. A hedge's is negative."
    )
    table = html.table(limit_tables.positions(plan, held))
    yield html.beside(table, html.figures(_weight_drawings(held[[BEFORE, AFTER]])))
    if not (exposures := limit_tables.group_exposures(plan, held)).empty:
        yield html.heading("Exposures")
        yield html.table(exposures)


def _limits(plan: Plan, orders: pd.DataFrame) -> Iterator[str]:
    if (checks := limit_tables.compliance(plan, orders)).empty:
        return
    yield html.heading("Limits")
    yield html.table(checks)
    yield html.text("The limits hold at the prices of the orders. Positions drift as prices move.")
    if origin_of(plan).strategy.constraints.wealth_floor is not None:
        yield html.text(
            "The limit on expected wealth is no protection against loss. It concerns only the "
            "average outcome, and your wealth can fall well below it.",
            "warnings",
        )


def _for_the_researcher(plan: Plan) -> Iterator[str]:
    name = str(plan.metrics.name)
    period = client.period_of(plan)
    count = len(plan.holdings)
    yield html.heading("For the researcher")
    yield html.text(
        f"The plan spans {count} period{'s' * (count > 1)}, of which only the first {period} is "
        f"traded. Plan again after it. {_IN_SAMPLE}"
    )
    yield html.heading("The whole plan, in-sample", 3)
    held = plan.holdings.loc[:, plan.holdings.any()]
    held = held[held.iloc[0].sort_values(ascending=False, kind="stable").index]
    if plan.cash.any():
        held = pd.concat([held, plan.cash.rename("Cash")], axis=1)
    shares = held.div(plan.wealth["start"], axis=0).map(fine_percent).T
    labels = [f"Period {period_label(label)}" for label in plan.holdings.index]
    metrics = formats.with_lengths(PLAN_METRICS, period)
    yield html.beside(
        html.table(shares.set_axis(labels, axis=1).rename_axis(None)),
        html.metrics_table(plan.metrics.to_frame(name).T, metrics),
    )
    yield html.text(f"The solver's status is {plan.status}.")
    if plan.is_heuristic:
        yield html.text(HEURISTIC)
    elif name == "msbp":
        yield html.text(optimality(formats.model_label(name), [evidence(plan)]))
    if not (binding := limit_tables.binding(plan)).empty:
        yield html.heading("Limits that hold the plan back, in some period", 3)
        yield html.text(
            "With a little more room, the plan's objective would improve by about this much, "
            f"in-sample. It is now {formats.plain(plan.metrics['objective'])}, and lower is better."
        )
        yield html.table(binding)
    yield html.strategy(origin_of(plan).strategy)


def _weight_drawings(held: pd.DataFrame) -> Iterator[tuple[str, html.Drawing]]:
    held = held.loc[held.any(axis=1), held.any()]
    largest = held.iloc[np.argsort(-held.abs().max(axis=1).to_numpy())[:_MOST_BARS]]
    if not held.empty:
        some = f", the {_MOST_BARS} largest" if len(held) > _MOST_BARS else ""
        yield f"Weights{some}", partial(_draw_weights, largest)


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


def _draw_outcomes(outcomes: dict[str, Any], ax: Any) -> None:
    ends = np.quantile(np.concatenate([r for r, _ in outcomes.values()]), [_EXTREME, 1 - _EXTREME])
    edges = np.histogram_bin_edges(ends, _BINS)
    for name, (returns, probabilities) in outcomes.items():
        counts, _ = np.histogram(returns.clip(*ends), edges, weights=probabilities)
        colour = _COLOURS.get(name, _GREY)
        ax.stairs(counts / counts.sum(), edges, label=name, color=colour, linewidth=1.5)
    ax.xaxis.set_major_formatter(lambda share, _: formats.percent(share, 0))
    ax.set_xlabel("Return; the end bars include all beyond")
    ax.set_ylabel("Chance")
    _finish(ax)


def _finish(ax: Any) -> None:
    in_percent(ax)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1.0))
