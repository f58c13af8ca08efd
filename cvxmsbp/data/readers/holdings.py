"""Read what is held, whether as amounts of money, as weights or as numbers of shares."""

from collections.abc import Collection, Sequence
from typing import Any, Literal

import pandas as pd

from cvxmsbp._notes import FilePath, listing, reading
from cvxmsbp.data.account.prices import Prices
from cvxmsbp.data.account.statement import is_cash
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.statements import StatementRequest, read_statement
from cvxmsbp.errors import DataError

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
