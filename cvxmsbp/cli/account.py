"""From the options to an account: its prices, its statement and its cash."""

import math
from argparse import Namespace
from collections.abc import Collection
from typing import Any

import pandas as pd

from cvxmsbp import data
from cvxmsbp._messages import as_flags, muted
from cvxmsbp._notes import Notes, listing, naming
from cvxmsbp.cli.inputs import given, read_attached
from cvxmsbp.data.account.prices import Prices
from cvxmsbp.data.account.statement import Statement
from cvxmsbp.data.history import Doubt
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.quotes import read_prices
from cvxmsbp.data.readers.statements import StatementRequest, read_statement
from cvxmsbp.errors import DataWarning, InputError

# What is planned for when no option says how much money there is.
_NOMINAL_CASH = 100_000.0
# How far a stated wealth may be from the holdings and the cash: rounded figures.
_WEALTH_TOLERANCE = 1e-4


def prices(arguments: Namespace, returns: pd.DataFrame, notes: Notes) -> Prices | None:
    """Return each asset's quote, or else its last close. Only a plan's --end selects the closes."""
    dates: dict[str, Any] = {}
    if arguments.end and arguments.command == "plan":
        last = returns.index[-1]
        dates = {"until": last, "as_of": max(last, arguments.end.start_time)}
    closes = None
    if arguments.file is None:
        closes = Prices.of(data.example_prices().loc[: dates.get("until")])
    elif returns.attrs["kind"] == "prices":
        names = "kind", "column", "keep", "sheet", "dayfirst", "decimal", "encoding"
        # FILE gave its warnings when its returns were read.
        with muted(DataWarning):
            closes = read_prices(arguments.file, **dates, **given(arguments, *names))
        if arguments.command == "plan":
            closes = closes.adjusted_by(returns)
    if not arguments.quotes:
        return closes
    quotes = read_attached(read_prices, arguments, "quotes")
    return (closes or Prices.none_of(returns.columns)).with_quotes(quotes, notes)


def statement(
    arguments: Namespace, known: Prices | None, hold: Collection[Any], notes: Notes
) -> Statement | None:
    """Read --holdings, and add its problems to `notes`. Weights become parts of --wealth."""
    if not arguments.holdings:
        return None
    path, *others = arguments.holdings
    if others:
        raise InputError("--holdings is given twice, and orders are for one account. Choose one.")
    request = StatementRequest(
        arguments.holdings_column,
        arguments.holdings_unit,
        arguments.account or (),
        arguments.holdings_date,
        hold,
        arguments.dayfirst,
    )
    own, held = Notes(notes.sentences), None
    with notes.gathering(), as_flags({"column": "--holdings-column"}), naming(path, own):
        grid = read_grid(path, own, arguments.decimal, None, arguments.encoding)
        held = read_statement(grid, request, known, own)
    if held is None:
        return None
    cash = f", with cash of {held.cash:,.2f}" if held.cash and held.unit != "weights" else ""
    notes.add(f"The holdings were read as {held.unit}{cash}.")
    if held.unit != "weights" or arguments.wealth is None:
        return held
    return held.scaled(arguments.wealth)


def cash(arguments: Namespace, held: Statement | None, notes: Notes) -> float:
    """Return the deposit: --cash, or else what weights leave of --wealth."""
    wealth, deposit = arguments.wealth, arguments.cash
    if held is not None and held.unit == "weights" and wealth is None:
        notes.stop(
            "The holdings were read as weights. Say what they are parts of with --wealth, or pass "
            "--holdings-unit amounts"
        )
    if not arguments.holdings and deposit == 0:
        notes.stop("--cash 0 without --holdings leaves nothing to invest. Give either")
    if wealth is None and deposit is None and not arguments.holdings:
        notes.add(f"Without --holdings or --cash, this invests a nominal {_NOMINAL_CASH:,g}.")
        return _NOMINAL_CASH
    if wealth is None:
        return deposit or 0.0
    if not wealth > 0:
        raise InputError(f"--wealth must be above 0; got {wealth:g}.")
    own = 0.0 if held is None else held.wealth
    is_scale = held is not None and held.unit == "weights"
    if deposit is None:
        deposit = wealth - own if is_scale or held is None else 0.0
    if not (is_scale or math.isclose(own + deposit, wealth, rel_tol=_WEALTH_TOLERANCE)):
        notes.stop(
            f"Holdings of {own:,.2f} and --cash {deposit:g} do not add up to --wealth {wealth:g}. "
            "Leave --wealth out, and give a deposit or a withdrawal with --cash"
        )
    return deposit


def doubts(
    arguments: Namespace, known: Prices, held: Statement | None, hold: Collection[Any], notes: Notes
) -> dict[Any, Doubt]:
    """Stop if the prices cannot value the account. Return why some assets cannot be traded."""
    stated = [known.currency, held and held.currency, arguments.currency]
    codes = {code if code == "GBp" else code.upper() for code in stated if code and len(code) == 3}
    if len(codes) > 1:
        notes.stop(
            f"The prices, the holdings and --currency name several currencies: "
            f"{listing(sorted(codes))}. Nothing is converted, so give them all in one"
        )
    if held is not None:
        known.check_closes(held.amounts.index.drop(list(hold), errors="ignore"), notes)
    stale = known.stale()
    if len(stale) < len(known.last) - len(known.quoted):
        late = {asset: Doubt(asset, "no_close", day) for asset, day in stale.items()}
        return late | known.doubts()
    if held is not None and (
        too_old := known.too_old(held.shares.index.drop(list(hold), errors="ignore"))
    ):
        notes.stop(too_old)
    return known.doubts()
