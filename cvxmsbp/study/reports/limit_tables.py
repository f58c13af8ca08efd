"""A plan's positions, exposures and limits, as tables of text for its report."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp.portfolio.limits.groups import exposures, group_ranges, group_table
from cvxmsbp.portfolio.market import by_asset
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.study.reports.formats import decimal, fine_percent, percent, plain
from cvxmsbp.study.reports.order_tables import AFTER, PLANNED, weights

_LABELS = {
    "long_only": "No short positions",
    "cap": "Largest position",
    "leverage": "Longs plus shorts",
    "max_holdings": "Number of holdings",
    "min_position": "Smallest position",
    "position_floor": "Least position of an asset",
    "max_turnover": "Purchases plus sales",
    "wealth_floor": "Least expected wealth",
    "esg_floor": "ESG score",
    "terminal": "Final wealth",
    "extra": "Further constraints",
}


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
    rows = {} if plan.status == "fixed" else dict(_checks(plan, orders))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["Allowed", AFTER])


def binding(plan: Plan) -> pd.DataFrame:
    """Return the limits that bind, dearest first, with what a little more room would gain."""
    limits = plan.limits[plan.limits["binds"]].sort_values("cost", ascending=False)
    rows = {}
    for wording, limit in limits.iterrows():
        name = limit["argument"]
        if name == "max_holdings":
            room = "one more"
        elif name == "esg_floor" or np.isnan(limit["step"]):
            room = plain(limit["step"])
        else:
            room = f"{percent(limit['step'], 0)} of the wealth"
        label = _LABELS.get(name) or _group_label(wording)
        rows[label] = room, decimal(limit["cost"], 5)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["More room", "Improvement"])


def _checks(plan: Plan, orders: pd.DataFrame) -> Iterator[tuple[str, tuple[str, str]]]:
    origin = origin_of(plan)
    limits = origin.strategy.constraints
    after = weights(plan, orders)[AFTER]
    sizes = after[after != 0].abs()
    if limits.long_only:
        yield "Short positions", ("none", str((after < 0).sum() or "none"))
    if limits.max_holdings is not None:
        yield _LABELS["max_holdings"], (f"at most {limits.max_holdings}", str(len(sizes)))
    if limits.min_position:
        smallest = fine_percent(sizes.min())
        yield _LABELS["min_position"], (_range(limits.min_position, None), smallest)
    if hasattr(limits.cap, "items"):
        caps = pd.Series(by_asset(limits.cap, after.index, np.inf, "The caps"), after.index)
        for asset in sizes.index[np.isfinite(caps[sizes.index])]:
            yield f"Size of {asset}", (_range(None, caps[asset]), fine_percent(sizes[asset]))
    elif limits.cap is not None:
        yield _LABELS["cap"], (_range(None, limits.cap), fine_percent(sizes.max()))
    tradable = after[origin.available]
    if hasattr(limits.position_floor, "items"):
        for asset, floor in limits.position_floor.items():
            if asset in tradable.index:
                yield f"Position in {asset}", (_range(floor, None), fine_percent(after[asset]))
    elif limits.position_floor is not None:
        least = fine_percent(tradable.min())
        yield _LABELS["position_floor"], (_range(limits.position_floor, None), least)
    if limits.leverage is not None:
        yield _LABELS["leverage"], (_range(None, limits.leverage), fine_percent(sizes.sum()))
    if limits.max_turnover is not None:
        allowed = _range(None, limits.max_turnover) if origin.limits_turnover else "any, from cash"
        yield _LABELS["max_turnover"], (allowed, fine_percent(orders.attrs["turnover"]))
    if limits.esg_floor is not None and len(sizes):
        score = after.to_numpy() @ origin.scores / after.sum()
        yield _LABELS["esg_floor"], (f"no worse than {limits.esg_floor:g}", decimal(score))


def _range(least: Any, most: Any) -> str:
    ends = {"at least": least, "at most": most}
    return ", ".join(f"{word} {100 * end:g}%" for word, end in ends.items() if end is not None)


def _group_label(wording: str) -> str:
    """Turn ``the group limit of at most 0.3 in the sector 'Energy'`` into a label."""
    bound, _, group = wording.partition(" in the ")
    return f"{'Most' if 'at most' in bound else 'Least'} in the {group}"
