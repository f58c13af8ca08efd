"""A plan's page for the researcher: its remarks, in-sample figures, solve and settings."""

from __future__ import annotations

import pandas as pd

from cvxmsbp.data.labels import period_label
from cvxmsbp.portfolio.metrics import PLAN_METRICS
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.study.base import evidence, optimality
from cvxmsbp.study.reports import client, formats, html, limit_tables, order_tables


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
        html.bullets("Assets that are not traded", order_tables.fixed_assets(plan)),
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
    if not (binding := limit_tables.binding(plan)).empty:
        parts.append(html.heading("Limits that hold the plan back, in some period"))
        parts.append(html.text("With more room, the objective would improve by about this much."))
        parts.append(html.table(binding))
    heading = f"{title or 'Plan and orders'}: for the researcher"
    return html.document(heading, [*parts, html.strategy(origin.strategy)])
