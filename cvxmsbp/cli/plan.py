"""``cvxmsbp plan``: from a file of prices and what is held to orders."""

import os
from argparse import Namespace

import pandas as pd
from charset_normalizer import from_bytes

from cvxmsbp._notes import Notes
from cvxmsbp.cli import account, inputs
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Plan, Projection, prudent_strategy
from cvxmsbp.portfolio.forward import plan_account
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.study import save
from cvxmsbp.study.reports.client import basis, outlook_text, projection_text, what_is_proven
from cvxmsbp.study.reports.plan_tables import (
    binding,
    fixed_assets,
    lots_to_sell,
    order_table,
    summary,
)

# The options that are arguments of a `Projection`.
_PROJECTION = ("years", "withdraw", "goal", "inflation", "fee")
# About thirty pages of text.
_LONGEST_DISCLOSURE = 100_000


def run(arguments: Namespace, returns: pd.DataFrame) -> str:
    """Run the command, and return what it prints."""
    labels = inputs.given(arguments, "title", "currency", "adviser")
    labels["disclosure"] = _disclosure(arguments)
    plan, orders = _plan_and_orders(arguments, returns)
    lots = lots_to_sell(plan, orders)
    blocks = [
        arguments.title,
        inputs.named_strategy(arguments, origin_of(plan).strategy),
        outlook_text(plan, orders),
        what_is_proven(plan),
        "\n".join(fixed_assets(plan)),
        "" if orders.empty else order_table(orders, arguments.currency).to_string(),
        summary(plan, orders, arguments.currency),
        "" if lots.empty else f"Sell these lots:\n{lots.to_string()}",
    ]
    if terms := inputs.given(arguments, *_PROJECTION):
        labels["projection"] = Projection(plan, **terms)
        blocks.append(projection_text(labels["projection"], arguments.currency))
    if not (limits := binding(plan)).empty:
        blocks.append(f"Limits that bind: {'; '.join(limits.index)}.")
    facts = [
        f"{arguments.file or 'Example data, planned as of their last day'}: {basis(plan)}",
        *origin_of(plan).remarks.notes,
        *orders.attrs["notes"],
    ]
    blocks.append("\n".join(facts))
    if arguments.out:
        blocks.append(str(save(plan, arguments.out, orders=orders, **labels)))
    return "\n\n".join(filter(None, blocks))


def _plan_and_orders(arguments: Namespace, returns: pd.DataFrame) -> tuple[Plan, pd.DataFrame]:
    """Read and check every input, so that a stop can list all their problems, and then plan."""
    notes = Notes()
    strategy, prices, held, cash = prudent_strategy(), None, None, 0.0
    with notes.gathering():
        strategy = inputs.strategy(arguments)
    hold = strategy.constraints.hold or arguments.hold or ()
    with notes.gathering():
        prices = account.prices(arguments, returns, notes)
        if prices is None and arguments.lot is not None:
            notes.stop("--lot needs prices, and FILE has returns. Pass --quotes")
        if prices is None:
            notes.add("The file has no prices, so the orders are amounts. --quotes gives shares.")
    with notes.gathering():
        held = account.statement(arguments, prices, hold, notes)
        cash = account.cash(arguments, held, notes)
    doubts = {} if prices is None else account.doubts(arguments, prices, held, hold, notes)
    plan = plan_account(returns, strategy, held, cash, notes, arguments.risk_free or 0.0, doubts)
    notes.emit()
    return plan, plan.orders(prices, **inputs.given(arguments, "lot"))


def _disclosure(arguments: Namespace) -> str | None:
    """Read the text of --disclosure."""
    if arguments.disclosure is None:
        return None
    with open(os.path.expanduser(arguments.disclosure), "rb") as file:
        content = file.read(_LONGEST_DISCLOSURE + 1)
    text = from_bytes(content, cp_isolation=["utf_8", "utf_16", "cp1252"], threshold=0.5).best()
    is_document = content.startswith((b"%PDF", b"{\\rtf", b"PK"))
    if text is None or is_document or len(content) > _LONGEST_DISCLOSURE:
        raise InputError(
            f"{arguments.disclosure} is not plain text of at most {_LONGEST_DISCLOSURE:,} bytes. "
            "Save the disclosure as a text file in UTF-8."
        )
    return str(text)
