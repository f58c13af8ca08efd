"""Recognise the row of a broker's statement that is money on hand, and no position."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from cvxmsbp._messages import argument
from cvxmsbp._notes import listing
from cvxmsbp.data.readers.names import CASH_WORDS, CURRENCIES, mentions, plain

# The label of the money in a plan's holdings.csv. No ticker has brackets.
CASH_ROW = "(cash)"


def cash_rows(labels: Iterable[Any]) -> list[Any]:
    """Return the labels that may stand for money. Some, as CASH and USD, are tickers too."""
    return [
        label
        for label in labels
        if mentions(str(label), CASH_WORDS)
        or plain(str(label)) in CURRENCIES
        # Brokers mark the fund that idle money is swept into, as in SPAXX**.
        or str(label).endswith("**")
    ]


def cash_advice(labels: Iterable[Any]) -> str:
    """Return what to do about those `labels` that may stand for money, or "" if none may."""
    rows = cash_rows(labels)
    if not rows:
        return ""
    return (
        f"If {listing(rows)} is money on hand, it is no position: take it out of the holdings, and "
        f"give the amount as {argument('cash')} to a forward plan, or within {argument('wealth')} "
        "elsewhere."
    )
