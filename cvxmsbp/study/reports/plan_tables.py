"""A plan's orders, positions, exposures and limits, as text for reports and the command."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import listing
from cvxmsbp.portfolio.limits.groups import exposures, group_ranges, group_table
from cvxmsbp.portfolio.limits.kinds import kinds_of
from cvxmsbp.portfolio.lots import split_lots
from cvxmsbp.portfolio.orders.table import positions_after
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.study.reports.formats import decimal, fine_percent, money, percent, plain

BEFORE = "Held now"
PLANNED = "Planned"
AFTER = "After the orders"
# Of the assets that are not bought, only this many get their reason spelt out.
_MOST_REASONS = 8


def initial_wealth(plan: Plan) -> float:
    """Return the holdings plus the cash, before any trade."""
    return float(plan.wealth["start"].iloc[0])


def weights(plan: Plan, orders: pd.DataFrame) -> pd.DataFrame:
    """Return every asset's weight before the orders, in the plan, and after the orders."""
    assets = plan.holdings.columns
    after = orders.set_index("asset")["weight"].reindex(assets, fill_value=0.0)
    planned = plan.holdings.iloc[0] / initial_wealth(plan)
    return pd.DataFrame({BEFORE: origin_of(plan).current, PLANNED: planned, AFTER: after}, assets)


def summary(plan: Plan, orders: pd.DataFrame, currency: str | None = None) -> str:
    """Say in a paragraph what the orders do with the money."""
    wealth = initial_wealth(plan)
    amounts = orders["amount"]
    buys, sales = amounts[amounts > 0], -amounts[amounts < 0]
    parts = [
        f"{verb} {_assets(len(side))} for {money(side.sum(), currency)}"
        for verb, side in (("sell", sales), ("buy", buys))
        if len(side)
    ]
    cash = orders.attrs["cash"]
    costs = orders.attrs["costs"]
    count = (orders["weight"] != 0).sum()
    ending = f"{money(cash, currency)} in cash ({fine_percent(cash / (wealth - costs))})"
    ending = f"{_assets(count)} and {ending}" if count else "cash only"
    if not parts:
        return (
            f"There is nothing to trade. The wealth of {money(wealth, currency)} stays in {ending}."
        )
    paid = f"Costs are {money(costs, currency)}" if costs else "No costs were allowed for"
    trades = " and ".join(parts)
    return (
        f"{trades[0].upper()}{trades[1:]}. That trades {percent(orders.attrs['turnover'])} of a "
        f"wealth of {money(wealth, currency)}. {paid}, and the portfolio then holds {ending}."
        f"{_gains(orders, currency)}"
    )


def order_table(orders: pd.DataFrame, currency: str | None = None) -> pd.DataFrame:
    """Return the orders with plain labels, and without the columns that need unknown prices."""
    unit = f" ({currency})" if currency else ""
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "price": (f"Price{unit}", _price),
        "shares_held": ("Shares held", _shares),
        "shares_to_trade": ("Shares to trade", lambda count: _shares(abs(count))),
        "amount": (f"Amount{unit}", lambda amount: decimal(abs(amount))),
        "weight": ("Weight after", fine_percent),
    }
    cells = {"Order": np.array(["Sell", "Hold", "Buy"])[np.sign(orders["amount"]).astype(int) + 1]}
    for name, (label, show) in columns.items():
        if orders[name].notna().any():
            cells[label] = ["" if np.isnan(figure) else show(figure) for figure in orders[name]]
    return pd.DataFrame(cells, orders["asset"].to_numpy())


def fixed_assets(plan: Plan, remedies: bool = True) -> list[str]:
    """Name each asset that is neither bought nor sold, with the reason; those held come first."""
    held = pd.Series(origin_of(plan).current, plan.holdings.columns)
    lines = {
        asset: f"{asset} is {'kept as it is' if held.get(asset) else 'not bought'}: "
        + (doubt.wording if remedies else doubt.cause)
        for asset, doubt in origin_of(plan).fixed.items()
    }
    first = sorted(lines, key=lambda asset: not held.get(asset))
    shown = max(sum(bool(held.get(asset)) for asset in lines), _MOST_REASONS)
    rest = [f"Nor are {listing(first[shown:], 50)}."] if first[shown:] else []
    return [lines[asset] for asset in first[:shown]] + rest


def lots_to_sell(plan: Plan, orders: pd.DataFrame) -> pd.DataFrame:
    """Return the lots that the sales come from, if their costs are known. Otherwise it is empty."""
    statement = origin_of(plan).statement
    if statement is None or "realised_gain" not in orders:
        return pd.DataFrame()
    lots = split_lots(statement, orders.set_index("asset")["amount"])[0].sort_index(kind="stable")
    cells = {
        "Acquired": lots["acquired"],
        "Shares": lots["shares"].map(_shares, na_action="ignore"),
        "Amount": lots["amount"].map(decimal),
        "Cost basis": lots["cost_basis"].map(decimal, na_action="ignore"),
        "Realised gain": lots["realised_gain"].map(decimal, na_action="ignore"),
    }
    table = pd.DataFrame({name: column.to_numpy(object) for name, column in cells.items()})
    return table.set_axis(lots.index.to_numpy()).dropna(axis=1, how="all").fillna("not known")


def _gains(orders: pd.DataFrame, currency: str | None) -> str:
    if "realised_gain" not in orders or not (orders["amount"] < 0).any():
        return ""
    total = orders["realised_gain"].sum()
    unknown = orders["asset"][orders["realised_gain"].isna()]
    besides = f", apart from {listing(unknown)}, whose cost is not known" if len(unknown) else ""
    return (
        f" With the dearest lots sold first, the sales realise "
        f"{'a loss' if total < 0 else 'gains'} of {money(abs(total), currency)}{besides}. "
        "No tax is allowed for."
    )


def _assets(count: int) -> str:
    return "1 asset" if count == 1 else f"{count} assets"


def _price(price: float) -> str:
    return decimal(price) if price >= 1 else f"{price:.4g}"


def _shares(count: float) -> str:
    return decimal(count, 4).rstrip("0").removesuffix(".")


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
