"""The two self-contained pages on a plan.

The client's is for an adviser to file, and names no option of the command and no figure of the
solver. The researcher's has the remarks, the in-sample figures, the solve and the settings.
"""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._notes import listing, row_label
from cvxmsbp.data.forecasts import are_bills, checked_views
from cvxmsbp.data.labels import period_label
from cvxmsbp.portfolio.metrics import PLAN_METRICS
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.portfolio.projection import Projection
from cvxmsbp.portfolio.strategy import preset_name
from cvxmsbp.study import plots
from cvxmsbp.study.base import evidence, optimality
from cvxmsbp.study.metrics import OUTLOOK_METRICS
from cvxmsbp.study.reports import client, formats, html, plan_tables
from cvxmsbp.study.reports.formats import fine_percent, percent
from cvxmsbp.study.reports.plan_tables import AFTER, BEFORE

_ESTIMATE = (
    "This is an estimate, and no promise. Risks are taken to be like those in the data. The "
    "portfolio was fitted to that data, so they may prove larger. Expected returns start from each "
    "asset's risk, and not from how well it has done. They are before inflation, fees and taxes."
)
_COLOURS = {AFTER: "#0072b2", BEFORE: "#e69f00", client.EQUAL: "#777777"}
# More bars than this cannot be labelled.
_MOST_BARS = 25
# A plan is mostly cash from this share of cash and bills.
_MOSTLY = 0.5
# The span over which the cost of holding cash is shown, if the adviser has stated none.
_USUAL_YEARS = 10


class Letterhead(NamedTuple):
    """The arguments of `save` that are shown as they are."""

    title: str | None
    currency: str | None
    adviser: str | None
    disclosure: str | None


def plan_report(
    plan: Plan, orders: pd.DataFrame, projection: Projection | None, head: Letterhead
) -> str:
    """Return the page. Every name from the user's data is escaped, or drawn as pixels."""
    by = f" by {head.adviser}" if head.adviser else ""
    preset = preset_name(origin_of(plan).strategy)
    method = f" The method is that of the {preset} preset." if preset else ""
    parts = [
        html.text(f"Prepared on {datetime.date.today()}{by}. {client.basis(plan)}{method}"),
        *_preferences(plan),
        *_outlook(plan, orders, head.currency),
        html.text(client.what_is_proven(plan)),
        *_cash(plan, projection, head.currency),
        *(client.projection_sections(projection, head.currency) if projection else ()),
        *_orders(plan, orders, head.currency),
        *_worst_periods(plan, orders, head.currency),
        *_portfolio(plan, orders),
        *_limits(plan, orders),
        *_answers(plan),
    ]
    if head.disclosure:
        parts += [html.heading("Disclosure"), html.text(head.disclosure, "verbatim")]
    return html.document(head.title or "Plan and orders", parts)


def _preferences(plan: Plan) -> Iterator[str]:
    strategy, period = origin_of(plan).strategy, client.period_of(plan)
    used, answers = strategy.preferences, strategy.questionnaire
    assumed = f"The plan assumes someone for whom {client.even_bet(used, period)[1]}."
    if answers is None:
        yield html.heading("Your preferences")
        yield html.text(f"No answers of yours are on file with this plan. {assumed}")
    else:
        traits = list(client.traits_in_words(answers.preferences, answers.established))
        if "loss_aversion" not in answers.established:
            traits.append(f"They do not settle how you weigh losses against gains. {assumed}")
        yield html.bullets("What your answers show", traits)
        if replace(answers.preferences, reference=used.reference) != used:
            yield html.text(f"Your adviser has set other preferences than those. {assumed}")
    if used.reference:
        yield html.text(f"It counts a return below {fine_percent(used.reference)} as a loss.")
    if plan.metrics.name != "msbp" or strategy.utility_weight == 0:
        yield html.text("This plan does not use these preferences.")
    elif strategy.utility == "periods":
        yield html.text("This plan applies them to expected returns only, and not to the risks.")


def _answers(plan: Plan) -> Iterator[str]:
    if (answers := origin_of(plan).strategy.questionnaire) is not None:
        choices = {"You chose to": answers.chosen, "Rather than": answers.rejected}
        yield html.heading("Your answers")
        yield html.text(
            f"Recorded on {answers.date}. Each is about a year's return on all you hold."
        )
        yield html.table(pd.DataFrame(choices, range(1, len(answers.chosen) + 1)), "settings")


def _cash(plan: Plan, projection: Projection | None, currency: str | None) -> Iterator[str]:
    """Explain a plan that is mostly cash by choice, and not by its limits; and what that costs."""
    origin = origin_of(plan)
    if origin.sober_scenarios is None or origin.unmeasured.any():
        return
    bills = are_bills(np.diag(origin.sober_scenarios.std(axis=0)), origin.years)
    if plan.holdings.iloc[0][~bills].sum() > (1 - _MOSTLY) * plan_tables.initial_wealth(plan):
        return
    projection = projection or Projection(plan, _USUAL_YEARS)
    steps = projection.steps
    if "more" not in steps.index or steps.at["more", "comfort_cost"] <= 0:
        return
    own, more = steps.loc["plan"], steps.loc["more"]
    yield html.heading("Why this plan takes so little risk")
    yield html.text(
        "For someone who feels losses this strongly, and judges one year at a time, cash and its "
        "like are the theory's own answer. That comfort has a price. A step more risk is expected "
        f"to earn {percent(more['expected_return'])} a year, against this plan's "
        f"{percent(own['expected_return'])}, and to lose money in "
        f"{percent(more['chance_of_loss'], 0)} of years. After year {projection.years} its middle "
        "outcome is "
        f"{formats.about(more['median'], currency)} in today's money, against "
        f"{formats.about(own['median'], currency)}."
    )


def _outlook(plan: Plan, orders: pd.DataFrame, currency: str | None) -> Iterator[str]:
    origin = origin_of(plan)
    figures = client.outlooks(plan, orders)
    if figures.empty:
        return
    period = client.period_of(plan)
    yield html.heading(client.outlook_heading(plan))
    if origin.sober_scenarios is None:
        yield html.text(client.IN_SAMPLE)
    else:
        own = figures.loc[AFTER]
        net = ", after the orders' costs" if orders.attrs["costs"] else ""
        mean, bad = (
            client.gain_or_loss(own[name], plan, currency)
            for name in ("expected_return", "tail_mean")
        )
        yield html.text(
            f"On average, expect the portfolio to {mean} over the next {period}{net}. The "
            f"chance of a loss is {formats.chance(own['chance_of_loss'])}. In a bad {period}, the "
            f"worst one in twenty, expect it to {bad}.",
            "verdict",
        )
        yield html.text(" ".join([_ESTIMATE, *_views(plan)]))
    table = html.table(client.outlook_table(plan, figures))
    drawings = []
    if outcomes := client.outcomes(plan, orders):
        drawings.append(
            (f"Possible returns in a {period}", partial(plots.outcomes, outcomes, _COLOURS))
        )
    yield html.beside(table, html.figures(drawings))
    yield html.glossary(figures, formats.with_lengths(OUTLOOK_METRICS, period), is_open=True)


def _views(plan: Plan) -> Iterator[str]:
    if views := checked_views(origin_of(plan).strategy.views):
        stated = listing((f"{asset} {percent(view)}" for asset, view in views.items()), 10)
        yield (
            f"These expected returns a year were given, and are taken on trust: {stated}. Similar "
            "assets follow them."
        )


def _orders(plan: Plan, orders: pd.DataFrame, currency: str | None) -> Iterator[str]:
    yield html.bullets("Assets that are not traded", plan_tables.fixed_assets(plan, remedies=False))
    yield html.heading("Orders")
    yield html.text(plan_tables.summary(plan, orders, currency), "verdict")
    if not orders.empty:
        yield html.table(plan_tables.order_table(orders, currency))
    if not (lots := plan_tables.lots_to_sell(plan, orders)).empty:
        yield html.heading("Which lots to sell", 3)
        yield html.table(lots)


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
    held = plan_tables.weights(plan, orders)
    yield html.heading("Positions and their risk")
    yield html.text(
        "Positions are shares of the wealth today. A share of the risk is the position's part of "
        f"the planned portfolio's variance over a {client.period_of(plan)}. A hedge's is negative."
    )
    table = html.table(plan_tables.positions(plan, held))
    yield html.beside(table, html.figures(_weight_drawings(held[[BEFORE, AFTER]])))
    if not (exposures := plan_tables.group_exposures(plan, held)).empty:
        yield html.heading("Exposures")
        yield html.table(exposures)


def _limits(plan: Plan, orders: pd.DataFrame) -> Iterator[str]:
    if (checks := plan_tables.compliance(plan, orders)).empty:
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


def _weight_drawings(held: pd.DataFrame) -> Iterator[tuple[str, html.Drawing]]:
    held = held.loc[held.any(axis=1), held.any()]
    largest = held.iloc[np.argsort(-held.abs().max(axis=1).to_numpy())[:_MOST_BARS]]
    if not held.empty:
        some = f", the {_MOST_BARS} largest" if len(held) > _MOST_BARS else ""
        ranked = largest.sort_values(list(held.columns[::-1]), ascending=False)
        colours = [_COLOURS[name] for name in held]
        yield f"Weights{some}", partial(plots.bars, ranked, colours, "Share of the wealth")


def researcher_page(plan: Plan, orders: pd.DataFrame, title: str | None) -> str:
    """Return the page. Every name from the user's data is escaped."""
    origin, name, period = origin_of(plan), str(plan.metrics.name), client.period_of(plan)
    warnings = [*origin.remarks.warnings, *orders.attrs["warnings"]]
    notes = [*origin.remarks.notes, *(n for n in orders.attrs["notes"] if n not in warnings)]
    held = plan.holdings.loc[:, plan.holdings.any()]
    held = held[held.iloc[0].sort_values(ascending=False, kind="stable").index]
    shares = pd.concat([held, plan.cash.rename("Cash")], axis=1).div(plan.wealth["start"], axis=0)
    shares = shares.rename(index=lambda label: f"Period {period_label(label)}").rename_axis(None)
    parts = [
        html.text(client.basis(plan)),
        html.bullets("Warnings", warnings, "warnings"),
        html.bullets("Assets that are not traded", plan_tables.fixed_assets(plan)),
        html.bullets("Notes", notes),
        html.heading("The whole plan, in-sample"),
        html.text(f"Only the first {period} is traded. {client.IN_SAMPLE}"),
        html.beside(
            html.table(shares.map(formats.fine_percent).T),
            html.metrics_table(
                plan.metrics.to_frame(name).T, formats.with_lengths(PLAN_METRICS, period)
            ),
        ),
        html.text(f"The solver's status is {plan.status}."),
        html.text(optimality("MSBP", [evidence(plan)]) if name == "msbp" else ""),
    ]
    if not (binding := plan_tables.binding(plan)).empty:
        parts.append(html.heading("Limits that hold the plan back, in some period"))
        parts.append(html.text("With more room, the objective would improve by about this much."))
        parts.append(html.table(binding))
    heading = f"{title or 'Plan and orders'}: for the researcher"
    return html.document(heading, [*parts, html.strategy(origin.strategy)])
