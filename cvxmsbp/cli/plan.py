"""``cvxmsbp plan``: from a file of prices and what is held to orders."""

from __future__ import annotations

import math
from argparse import Namespace
from dataclasses import replace

import pandas as pd

from cvxmsbp._notes import Notes
from cvxmsbp.cli import advice, inputs
from cvxmsbp.data.readers.quotes import with_quotes
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Projection, plan_forward
from cvxmsbp.portfolio.market import cash_in
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import HEURISTIC, with_origin
from cvxmsbp.study import save
from cvxmsbp.study.reports.client import basis, outlook_text
from cvxmsbp.study.reports.future import projection_text
from cvxmsbp.study.reports.limit_tables import binding
from cvxmsbp.study.reports.order_tables import order_table, summary

# What is planned for when no option says how much money there is.
_NOMINAL_CASH = 100_000.0
# How far a stated wealth may be from the holdings and the cash: rounded figures.
_ROUNDING = 1e-4


def run(arguments: Namespace, returns: pd.DataFrame) -> str:
    """Run the command, and return what it prints."""
    labels = inputs.given(arguments, "title", "currency", "adviser")
    labels["disclosure"] = advice.disclosure(arguments)
    strategy = inputs.strategy(arguments)
    notes = Notes()
    prices = _prices(arguments, returns, notes)
    if prices is None:
        if arguments.lot is not None:
            raise InputError("--lot needs prices, and FILE has returns. Pass --quotes.")
        notes.add("The file has no prices, so the orders are amounts. --quotes gives shares.")
    holdings = inputs.holdings(arguments, prices) if arguments.holdings else None
    if not inputs.given(arguments, "holdings", "wealth", "cash"):
        notes.add(f"Without --holdings or --cash, this invests a nominal {_NOMINAL_CASH:,g}.")
    plan = plan_forward(
        returns,
        strategy,
        holdings=holdings,
        cash=_cash(arguments, holdings),
        **inputs.given(arguments, "horizon", "lookback", "risk_free"),
    )
    notes.emit()
    remarks = origin_of(plan).remarks
    plan = with_origin(plan, remarks=replace(remarks, warnings=(*remarks.warnings, *notes.doubts)))
    orders = plan.orders(prices, **inputs.given(arguments, "lot"))

    facts = [
        f"{arguments.file or 'Example data'}: {basis(plan)}",
        *remarks.notes,
        *(sentence for sentence in notes.sentences if sentence not in notes.doubts),
        *[HEURISTIC] * plan.is_heuristic,
        # These belong beside the orders, also those that are warnings, such as the prices' age.
        *orders.attrs["notes"],
    ]
    blocks = [
        arguments.title,
        outlook_text(plan, orders),
        "" if orders.empty else order_table(orders, arguments.currency).to_string(),
        summary(plan, orders, arguments.currency),
    ]
    if terms := inputs.given(arguments, *advice.PROJECTION):
        labels["projection"] = Projection(plan, **terms)
        blocks.append(projection_text(labels["projection"], arguments.currency))
    if not (limits := binding(plan)).empty:
        blocks.append(f"Limits that bind in some period: {'; '.join(limits.index)}.")
    blocks.append("\n".join(facts))
    if arguments.out:
        blocks.append(str(save(plan, arguments.out, orders=orders, **labels)))
    return "\n\n".join(filter(None, blocks))


def _prices(arguments: Namespace, returns: pd.DataFrame, notes: Notes) -> pd.DataFrame | None:
    """Return each asset's quote, or else its last price among the selected dates."""
    own = None
    if returns.attrs.get("kind", "prices") == "prices":
        own = inputs.file_prices(arguments, until=returns.index[-1] if arguments.end else None)
    if not arguments.quotes:
        return own
    quotes = inputs.last_prices(arguments)
    if own is None:
        return quotes
    if not quotes.index.isin(own.index).any():
        raise InputError(f"{arguments.quotes} names none of FILE's assets. Use the same names.")
    return with_quotes(own, quotes, notes)


def _cash(arguments: Namespace, holdings: pd.Series | None) -> float:
    """Return the money on hand: --cash, or else what the holdings leave of --wealth."""
    wealth = arguments.wealth
    cash = arguments.cash
    unit = None if holdings is None else holdings.attrs["unit"]
    if unit == "weights":
        raise InputError(
            "The holdings were read as weights. Say what they are parts of with --wealth, or pass "
            "--holdings-unit amounts."
        )
    if holdings is None and cash == 0:
        raise InputError("--cash 0 without --holdings leaves nothing to invest. Give either.")
    if wealth is None:
        return (_NOMINAL_CASH if holdings is None else 0.0) if cash is None else cash
    if not wealth > 0:
        raise InputError(f"--wealth must be above 0; got {wealth:g}.")
    held = 0.0 if holdings is None else holdings.sum() + cash_in(holdings)
    if cash is None:
        return wealth - held
    is_scale = holdings is not None and holdings.attrs.get("scaled", False)
    if not (is_scale or math.isclose(held + cash, wealth, rel_tol=_ROUNDING)):
        raise InputError(
            f"Holdings of {held:,.2f} and --cash {cash:g} do not add up to --wealth {wealth:g}. "
            "Leave one of the two out."
        )
    return cash
