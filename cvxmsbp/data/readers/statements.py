"""Read a statement of holdings, in which every row is a position, cash, or a total that adds up.

Positions may be amounts of money, weights or numbers of shares.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import FilePath, Notes, listing, quoted, reading, row_label
from cvxmsbp._types import Floats, Mask
from cvxmsbp._validate import choice
from cvxmsbp.data.account.prices import CURRENT, Prices
from cvxmsbp.data.account.statement import CASH_ROW, Statement, is_cash, lot_table, valued
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.attributes import asset_table
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.cells.grid import Grid
from cvxmsbp.data.readers.cells.numbers import has_currency, is_missing
from cvxmsbp.data.readers.names import mentions
from cvxmsbp.data.readers.tables import statement_table
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.statement_columns import (
    ROUNDED,
    UNITS,
    Columns,
    is_per_share,
    main_column,
    shorts,
    unit_of,
)
from cvxmsbp.data.readers.tables.statement_table import TICKER, find_summaries, find_totals
from cvxmsbp.errors import DataError

# Weights whose sizes add up to more than this are percents: no book is levered so far.
_MOST_LEVERAGE = 5
# A row without an asset's name may be left out if it is no more than this share of the whole.
_IMMATERIAL = 0.005
# Two columns of values agree to within this share, which allows for accrued interest.
_VALUES_AGREE = 0.03
# A cost basis below this many times the price of one share is that of one share, if the lot has
# at least this many. As the whole lot's, it would mean a gain of 16 times or more.
_COST_NEAR_PRICE = 3
_TELLING_COUNT = 50
# A cost in pence is this many times the value in pounds, unless the price has risen sixfold.
_COST_IN_PENCE = 15
# An option is worth its price times this many shares.
_CONTRACT = 100
_SIGNS = {"EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥"} | dict.fromkeys(
    ("USD", "CAD", "AUD"), "$"
)
_CODES = {code.upper() for code in names.CURRENCIES}
# The first columns of a plan's holdings.csv. One without dates is about a quarter old.
_SAVED = ["asset", "shares", "amount"]
_USUAL_AGE = pd.Timedelta(days=91)
# The apostrophe with which a saved plan keeps a spreadsheet from running a name as a formula.
_TEXT_MARK = re.compile(r"""(^|(?<=[\r\n\t;]))'(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


@dataclass(frozen=True)
class StatementRequest:
    """The user's options, which `read_holdings` describes."""

    column: str | None = None
    unit: str | None = None
    account: Sequence[str] = ()
    date: str | None = None
    hold: Collection[str] = ()
    dayfirst: bool | None = None


def read_statement(
    grid: Grid, request: StatementRequest, prices: Prices | None, notes: Notes
) -> Statement:
    """Read the positions, and value their shares at `prices`. Problems go to `notes.stops`."""
    choice("unit", request.unit, (None, *UNITS))
    known = [] if prices is None else list(map(str, prices.last.index))
    table, key = asset_table(grid, request.column, Notes())
    is_saved = table.names[:3] == _SAVED and CASH_ROW in table.column(key)
    table, stated_cash = statement_table.whole_table(table, known, notes)
    table = statement_table.without_titles(table, key)
    columns = Columns.of(table, key)
    main = main_column(table, key, columns, request.column, request.unit, prices is not None)

    labels = table.column(key)
    sure = np.isin(labels, known) | np.array([is_cash(label) for label in labels]) | is_saved
    sure |= _unnamed_cash(table, key)
    kept = ~find_totals(table, key, _numbers(table, key, main), sure, notes)
    in_account, owners = statement_table.of_account(
        statement_table.owners(table, columns.owners)[kept], request.account
    )
    table = _rows(_rows(table, kept), in_account)
    dates = pd.Series(pd.NaT, range(len(table.rows)))
    if columns.dates:
        # A plan's own file dates each price, and some may be old.
        dated, dates = statement_table.of_date(
            table,
            key,
            columns.dates[0],
            request.date,
            request.dayfirst,
            Notes() if is_saved else notes,
        )
        table, dates = _rows(table, dated), dates[dated]

    sizes = _numbers(table, key, main)
    unit = _unit(table, key, main, columns, request.unit)
    traded = set(known) - set(request.hold)
    lots = _lots(table, key, main, columns, unit, request, traded, notes)
    lots = lots.assign(date=dates.to_numpy())
    if is_saved:
        lots.index = lots.index.map(lambda name: _TEXT_MARK.sub("", name))
        if columns.prices:
            # The counts may have been corrected by hand to what the broker filled.
            worth = lots["shares"] * _numbers(table, key, columns.prices[0])
            lots["amount"] = np.where(worth.isna(), lots["amount"], worth)
    else:
        left_out = find_summaries(table, lots, sizes, notes) | _unnamed(table, key, sizes, notes)
        table, lots = _rows(table, ~left_out), lots[~left_out]
    if unit == "weights":
        lots["amount"] = _fractions(table, main, lots["amount"], notes)
    counts = prices is not None and bool(lots["shares"].notna().any())
    currency = None if unit == "weights" else _currency(table, key, main, columns, counts, notes)
    lots, cash = _with_cash(table, key, lots, known)
    if unit != "weights" and not (cash or any(map(is_cash, lots.index))):
        cash = stated_cash
    if (lacking := lots[["shares", "amount"]].isna().all(axis=1)).any():
        notes.stop(f"The holding of {listing(lots.index[lacking])} is missing. Write 0 for none")
        lots = lots[~lacking]

    statement = Statement(lots, cash, unit, owners, currency)
    if prices is not None:
        age = _USUAL_AGE if is_saved else pd.NaT
        if request.date is None:
            _check_age(lots, prices, request.hold, notes)
        # With a unit, the user has stated that the counts are right.
        prices = replace(prices, splits={}) if request.unit == "shares" else prices
        statement = valued(statement, prices, request.hold, notes, age)
        _check_costs(statement.lots, notes)
    elif unit == "shares":
        notes.stop(
            f"The column {quoted(table.names[main])} counts shares, which need prices to become "
            f"money. Pass {argument('prices')}, or {argument('column')} for a column of values, "
            f"or {argument('unit', 'amounts')} if these are money"
        )
    return statement


def _rows(table: Table, kept: Mask) -> Table:
    return replace(table, rows=table.rows[kept])


def _numbers(table: Table, key: int, column: int) -> Floats:
    return table.numbers([column], table.column(key)[:, None])[0][:, 0]


def _unit(table: Table, key: int, main: int, columns: Columns, stated: str | None) -> str:
    if not any("%" in cell for cell in table.column(main)):
        return stated or unit_of(table, key, main, columns, _numbers(table, key, main))
    if stated not in (None, "weights"):
        raise DataError(
            f"the holdings carry percent signs, so leave out {argument('unit', stated)}"
        )
    return "weights"


def _lots(
    table: Table,
    key: int,
    main: int,
    columns: Columns,
    unit: str,
    request: StatementRequest,
    traded: Collection[str],
    notes: Notes,
) -> pd.DataFrame:
    """Read each row's shares, value and cost, with the sign of its side."""
    index = pd.Index(table.column(key), dtype=object)

    def read(places: list[int]) -> Floats:
        return _numbers(table, key, places[0]) if places else np.full(len(index), np.nan)

    shares, amount = read([]), read([main])
    if unit == "shares":
        shares = amount
        amount = read(columns.values if len(columns.values) == 1 else [])
        amount = np.where(np.isnan(amount), shares * read(columns.prices), amount)
        if request.unit is not None:
            # The user has stated that the counts are right, so values only fill gaps.
            amount[~np.isnan(shares) & ~index.isin(list(request.hold))] = np.nan
    elif unit == "amounts" and request.unit is None:
        shares = read(columns.shares)
    for alike, tolerance in ((columns.shares, ROUNDED), (columns.values, _VALUES_AGREE)):
        is_settled = request.column is not None and main in alike
        is_used = main in alike or (alike is columns.shares and not np.isnan(shares).all())
        if len(alike) > 1 and is_used and not is_settled:
            first, *others = (read([place]) for place in alike)
            if any((np.abs(other - first) > tolerance * np.abs(first)).any() for other in others):
                notes.stop(
                    f"The columns {listing(table.names[place] for place in alike)} disagree. "
                    f"Choose one with {argument('column')}"
                )

    is_contract = np.isclose(amount, _CONTRACT * shares * read(columns.prices), _VALUES_AGREE)
    if (is_contract := is_contract & (amount != 0) & index.isin(list(traded))).any():
        notes.stop(
            f"A row of {listing(index[is_contract])} is worth {_CONTRACT} times its count and "
            f"price, as options are. Give it a name of its own, which {argument('hold')} can keep"
        )
    short = shorts(table, key, pd.DataFrame({"shares": shares, "amount": amount}, index), notes)
    sign = np.where(short | mentions(table.names[main], ("short",)), -1, 1)
    cost = read([] if unit == "weights" else columns.costs)
    if columns.costs and is_per_share(table.names[columns.costs[0]]):
        cost = cost * (shares if unit == "shares" else read(columns.shares))
    days = table.column(columns.acquired[0]) if columns.acquired else [""] * len(index)
    return lot_table(
        index,
        shares=sign * np.abs(shares),
        amount=sign * np.abs(amount),
        cost_basis=sign * np.abs(cost),
        acquired=np.array([day if is_date(day) else None for day in days], object),
    )


def _check_age(lots: pd.DataFrame, prices: Prices, hold: Collection[str], notes: Notes) -> None:
    """Stop at old values without counts, which today's prices would turn into the wrong shares."""
    latest = prices.dates.rename(index=str).reindex(lots.index).to_numpy()
    is_old = lots["shares"].isna() & (lots["date"] + CURRENT < latest)
    if (is_old := is_old & ~lots.index.isin(list(hold))).any():
        day = row_label(lots["date"][is_old].max())
        notes.stop(
            f"The values of {listing(lots.index[is_old].unique())} are of {day}, and prices have "
            "moved since. Give their counts of shares or a current statement, or take the values "
            f"as today's with {argument('date', day)}"
        )


def _check_costs(lots: pd.DataFrame, notes: Notes) -> None:
    """Stop if the costs are mostly in pence, or nearer one share's price than their lot's value."""
    lots = lots[(lots["cost_basis"] > 0) & (lots["amount"] > 0)]
    if (lots["cost_basis"] > _COST_IN_PENCE * lots["amount"]).mean() > 0.5:
        notes.stop(
            f"The cost basis is over {_COST_IN_PENCE} times the value, as if it were in pence. "
            "Give it in the values' unit, or delete its column"
        )
    lots = lots[lots["shares"] >= _TELLING_COUNT]
    if (lots["amount"] / lots["cost_basis"] > lots["shares"] / _COST_NEAR_PRICE).mean() > 0.5:
        notes.stop(
            'The cost basis looks like that of one share. Call its column "cost per share" if it '
            "is, or else correct it"
        )


def _unnamed_cash(table: Table, key: int) -> Mask:
    """Mark the rows without an asset's name that some other cell calls cash."""
    cells = table.grid.cells[table.rows]
    # Some statements say "Cash" in every row, for the type of account.
    telling = [column for column in cells.T if len(set(column)) > 1 and not set(column) & _CODES]
    called = np.array([[is_cash(cell) for cell in column] for column in telling], bool).any(axis=0)
    is_total = np.array([mentions(" ".join(row), names.TOTAL_WORDS) for row in cells], bool)
    return np.isin(cells[:, key], ("", "-", "--")) & called & ~is_total


def _unnamed(table: Table, key: int, sizes: Floats, notes: Notes) -> Mask:
    """Mark the other rows without an asset's name, and stop unless they are next to nothing."""
    unnamed = np.isin(table.column(key), ("", "-", "--")) & ~_unnamed_cash(table, key)
    rows = listing(table.place(row) for row in np.flatnonzero(unnamed & ~np.isnan(sizes)))
    if np.nansum(np.abs(sizes[unnamed])) > _IMMATERIAL * np.nansum(np.abs(sizes)):
        notes.stop(
            f"No asset is named in {rows}. Write {CASH_ROW} for money, or else a name, which "
            f"{argument('hold')} can keep out of the orders"
        )
    elif rows:
        notes.add(
            f"Left out {rows} of the holdings: no name, and under {_IMMATERIAL:.1%} of the whole."
        )
    return unnamed


def _fractions(table: Table, main: int, weights: pd.Series, notes: Notes) -> pd.Series:
    """Return weights as fractions, from either those or percents."""
    total = weights.abs().sum()
    # A spreadsheet stores 25% as 0.25, whatever the column is called.
    is_headed = names.says_percent(table.names[main]) and abs(weights.sum() - 1) > ROUNDED
    if is_headed or total > _MOST_LEVERAGE or any("%" in cell for cell in table.column(main)):
        weights = weights / 100
    if weights.abs().sum() > _MOST_LEVERAGE:
        notes.stop(
            f"The weights add up to {total:g}, so they are neither fractions nor percents. Pass "
            f"{argument('unit', 'amounts')} if they are money"
        )
    elif weights.index.has_duplicates and weights.sum() > 1 + ROUNDED:
        notes.stop(
            "The weights add up to more than 100%, as if each were of its own account. Choose one "
            f"with {argument('account')}, or give values or shares"
        )
    return weights


def _currency(
    table: Table, key: int, main: int, columns: Columns, counts: bool, notes: Notes
) -> str | None:
    """Return the statement's currency if it states one, and stop at several."""
    cells = " ".join(table.column(main))
    cash = " ".join(label for label in table.column(key) if is_cash(label))
    codes = {word for word in re.findall(r"[A-Z]{3}", f"{cells} {cash}") if word in _CODES}
    for column in columns.currencies:
        codes |= {
            cell if cell == "GBp" else cell.upper()
            for cell in table.column(column)
            if not is_missing(cell)
        }
    signs = set(re.findall("[$€£¥]", cells))
    own, *paid = (_currency_marks(table, column) for column in [main, *columns.costs[:1]])
    if own and any(marks and not marks & own for marks in paid):
        notes.stop(
            "The cost basis is in another currency than the values. Nothing is converted, so give "
            "it in theirs, or delete its column"
        )
    if has_currency(table.names[main]) and not counts:
        # Each row's own currency does not matter, since the values are all in one.
        return None
    if len(codes) > 1 or len(signs) > 1:
        notes.stop(
            f"The positions are in several currencies: {listing(sorted(codes | signs))}. Nothing "
            f"is converted. Name a column of values in one currency with {argument('column')} and "
            f"{argument('unit', 'amounts')}, and give prices in that currency"
        )
    return codes.pop() if len(codes) == 1 else None


def _currency_marks(table: Table, column: int) -> set[str]:
    """Return the currencies that a column's heading or cells show, by their signs if any."""
    marks = re.findall(r"[A-Z]{3}|[$€£¥]", " ".join([table.names[column], *table.column(column)]))
    return {_SIGNS.get(mark, mark) for mark in marks if mark in _CODES or not mark.isalpha()}


def _with_cash(
    table: Table, key: int, lots: pd.DataFrame, known: list[str]
) -> tuple[pd.DataFrame, float]:
    """Take the counts off the rows of money, and take out those whose labels could mislead.

    Money counts no shares, or shares that are worth 1 each.
    """
    labels, shares, amount = lots.index, lots["shares"].to_numpy(), lots["amount"].to_numpy()
    named = np.array([is_cash(label) for label in labels], bool)
    at_par = np.isclose(shares, amount, ROUNDED)
    uncounted = np.isnan(shares) & ~np.isnan(shares).all()
    mentioned = np.array([mentions(label, names.CASH_WORDS) for label in labels], bool)
    certain = (named & (at_par | uncounted)) | (mentioned & at_par) | _unnamed_cash(table, key)
    money = certain | (named & np.isnan(amount) & ~labels.isin(known)) | (labels == CASH_ROW)
    amount = np.where(money & np.isnan(amount), shares, amount)
    lots = lots.assign(shares=np.where(money, np.nan, shares), amount=amount)
    like_tickers = np.array([TICKER.fullmatch(label) is not None for label in labels], bool)
    moved = money & (~named | like_tickers | (labels == CASH_ROW)) & ~np.isnan(amount)
    return lots[~moved], float(amount[moved].sum())


# An index fund keeps less than this share in cash, and its rounded weights miss 100% by less.
_MOST_CASH = 0.02


def read_holdings(
    path: FilePath,
    *,
    column: str | None = None,
    unit: Literal["amounts", "weights", "shares"] | None = None,
    prices: Any = None,
    account: str | Sequence[str] = (),
    date: str | None = None,
    hold: Collection[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read the holding of each asset, over all its accounts and lots, and without totals.

    Parameters
    ----------
    path : str or PathLike
        A table with a row for each position, such as a saved plan's ``holdings.csv``.
    column : str, optional
        The column of holdings, where several hold numbers.
    unit : {"amounts", "weights", "shares"}, optional
        What the numbers are, where their heading, signs and sum do not make that certain.
    prices : DataFrame of shape (n_dates, n_assets), Series or dict, optional
        The price of one share, in one currency. With it, a file's counts of shares come before
        its values or weights, unless `unit` says otherwise. A table of adjusted closes is best:
        an old statement is then checked against the closes of its own day.
    account : str or sequence of str, optional
        Keep the rows of this client or account. ``"all"`` states that they are traded as one.
    date : str, optional
        Keep the rows of this date. ``"all"`` states that rows of any date are held now.
    hold : collection of str
        Assets that will not be traded, whose stated values stand if the prices disagree.
    dayfirst, decimal, sheet, encoding : optional
        As in `read_returns`.

    Returns
    -------
    Series of shape (n_assets,)
        Amounts of money, or fractions that are not scaled to sum to one. Shares become amounts.
        ``attrs["unit"]`` says what the file's numbers were taken for, ``attrs["shares"]`` has
        the counts by asset if they were valued, ``attrs["cash"]`` any money that is not in the
        Series, and ``attrs["notes"]`` the choices made. A plan takes the cash and the lots with it.

    Raises
    ------
    DataError
        If the file is ambiguous, does not add up, or disagrees with the prices. It lists every
        problem.
    """
    accounts = [account] if isinstance(account, str) else account
    request = StatementRequest(column, unit, accounts, date, hold, dayfirst)
    known = None if prices is None else Prices.of(prices)
    with reading(path) as notes:
        grid = read_grid(path, notes, decimal, sheet, encoding)
        statement = read_statement(grid, request, known, notes)
        notes.add(f"The holdings were read as {statement.unit}.")
    holdings = statement.to_series()
    holdings.attrs["notes"] = notes.sentences
    return holdings


def read_weights(
    path: FilePath,
    *,
    column: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read a benchmark's weights, from fractions, percents or market values.

    Parameters
    ----------
    path, column, decimal, sheet, encoding
        As in `read_holdings`.

    Returns
    -------
    Series of shape (n_assets,)
        Fractions that add up to 1. ``attrs["notes"]`` lists the choices made.

    Raises
    ------
    DataError
        If the file is ambiguous, counts shares, or has weights that are far from 100% in all.
    """
    with reading(path) as notes:
        grid = read_grid(path, notes, decimal, sheet, encoding)
        statement = read_statement(grid, StatementRequest(column), None, notes)
        amounts, total = statement.amounts, statement.wealth
        notes.check()
        if total <= 0 or (statement.unit == "weights" and abs(total - 1) > _MOST_CASH):
            raise DataError(
                f"the weights add up to {total:.1%}. Add the assets that are missing, or scale "
                "the weights to 100%"
            )
        if idle := [
            a for a in amounts.index if is_cash(a) and abs(amounts[a]) < _MOST_CASH * total
        ]:
            notes.add(f"Left out {listing(idle)}, as the cash of a fund that tracks the index.")
    weights = amounts.drop(idle) / amounts.drop(idle).sum()
    weights.attrs["notes"] = notes.sentences
    return weights
