"""A plan's orders, and what they lead to, as tables of text for the report and the command."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp.data.cash import CASH_ROW
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.study.reports.formats import decimal, fine_percent, money, percent

BEFORE = "Held now"
PLANNED = "Planned"
AFTER = "After the orders"
# The digits of the wealth that lie well above floating-point rounding.
_DIGITS = 12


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
        if not orders[name].hasnans:
            cells[label] = orders[name].map(show).to_numpy()
    return pd.DataFrame(cells, orders["asset"].to_numpy())


def holdings_after(plan: Plan, orders: pd.DataFrame) -> pd.DataFrame:
    """Return the ``shares`` and ``amount`` of each asset after the orders, and last the cash."""
    wealth = initial_wealth(plan)
    kept = orders[orders["weight"] != 0].set_index("asset")
    table = pd.DataFrame(
        {
            "shares": kept["shares_held"] + kept["shares_to_trade"],
            "amount": kept["weight"] * (wealth - orders.attrs["costs"]),
        }
    ).sort_values("amount", ascending=False, kind="stable")
    table.loc[CASH_ROW] = np.nan, orders.attrs["cash"]
    # Finer than cents, so that the next plan finds a position that is at its limit exactly there.
    return table.round({"amount": _DIGITS - len(f"{wealth:.0f}")})


def _assets(count: int) -> str:
    return "1 asset" if count == 1 else f"{count} assets"


def _price(price: float) -> str:
    return decimal(price) if price >= 1 else f"{price:.4g}"


def _shares(count: float) -> str:
    return decimal(count, 4).rstrip("0").removesuffix(".")
