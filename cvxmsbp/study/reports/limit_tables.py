"""A plan's positions, exposures and limits, as tables of text for its report."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp.portfolio.limits.groups import exposures, group_ranges, group_table
from cvxmsbp.portfolio.limits.kinds import kinds_of
from cvxmsbp.portfolio.orders.table import positions_after
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.study.reports.formats import decimal, fine_percent, percent, plain
from cvxmsbp.study.reports.order_tables import AFTER, PLANNED

# How to print a limit's measured figure, by the unit of its kind.
_FIGURES = {"fraction": fine_percent, "count": plain, "number": decimal, "money": decimal}


def positions(plan: Plan, held: pd.DataFrame) -> pd.DataFrame:
    """Return the weights `held` of each asset and of cash, with each asset's share of the risk."""
    table = held.assign(**{"Share of the risk": plan.risk_shares.iloc[0]})[held.any(axis=1)]
    table = table.sort_values([AFTER, PLANNED], ascending=False, kind="stable")
    cash = (1 - held.sum()).to_frame("Cash").T.reindex(columns=table.columns, fill_value=0.0)
    return pd.concat([table, cash]).map(fine_percent)


def group_exposures(plan: Plan, held: pd.DataFrame) -> pd.DataFrame:
    """Return the weights `held` by group, with each group's limit."""
    limits = origin_of(plan).strategy.constraints
    if limits.groups is None:
        return pd.DataFrame()
    table = exposures(held.T, limits.groups).T.sort_values(AFTER, ascending=False, kind="stable")
    ranges = group_ranges(limits.groups, limits.group_limits)
    allowed = {(item.grouping, item.group): _range(item.least, item.most) for item in ranges}
    table = table.map(fine_percent).assign(Allowed=[allowed.get(key, "") for key in table.index])
    if group_table(limits.groups).shape[1] == 1:
        return table.droplevel(0).rename_axis(None)
    return table.sort_index(level=0, sort_remaining=False).rename_axis([None, None])


def compliance(plan: Plan, orders: pd.DataFrame) -> pd.DataFrame:
    """Return each limit on today's portfolio, beside the figure that the orders lead to."""
    rows = {}
    # 1/n is a yardstick, to which no limit applies.
    kinds = [] if plan.status == "fixed" else kinds_of(origin_of(plan).strategy.constraints)
    after = positions_after(plan, orders)
    for kind in kinds:
        for label, allowed, figure in kind.checks(after):
            rows[label] = (
                allowed,
                figure if isinstance(figure, str) else _FIGURES[kind.unit](figure),
            )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["Allowed", AFTER])


def binding(plan: Plan) -> pd.DataFrame:
    """Return the limits that bind, dearest first, with what a little more room would gain."""
    kinds = {kind.name: kind for kind in kinds_of(origin_of(plan).strategy.constraints)}
    limits = plan.limits[plan.limits["binds"] & (plan.limits["argument"] != "hold")].sort_values(
        "cost", ascending=False
    )
    rows = {}
    for _, limit in limits.iterrows():
        # The terminal wealth is the one limit that is no field of the constraints.
        kind = kinds.get(limit["argument"])
        step = limit["step"]
        if kind is None or (kind.unit in ("fraction", "switch") and not np.isnan(step)):
            room = f"{percent(step, 0)} of the wealth"
        else:
            room = "one more" if kind.unit == "count" else plain(step)
        rows[limit["label"]] = room, decimal(limit["cost"], 5)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["More room", "Improvement"])


def _range(least: Any, most: Any) -> str:
    ends = {"at least": least, "at most": most}
    return ", ".join(f"{word} {100 * end:g}%" for word, end in ends.items() if end is not None)
