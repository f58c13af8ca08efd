"""Read what is held, whether as amounts of money, as weights or as numbers of shares."""

from collections.abc import Mapping
from itertools import permutations
from typing import Literal

import numpy as np
import pandas as pd

from cvxmsbp._notes import FilePath, Notes, listing, quoted, reading
from cvxmsbp._types import Floats
from cvxmsbp._validate import choice
from cvxmsbp.data.cash import cash_advice
from cvxmsbp.data.provenance import reader_attrs
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.attributes import NO_HEADING, asset_table, numbers_by_asset
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.cells.grid import Grid
from cvxmsbp.data.readers.cells.numbers import has_currency
from cvxmsbp.data.readers.names import mentions, plain
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import clean_numbers
from cvxmsbp.data.readers.tables.totals import without_totals
from cvxmsbp.errors import DataError, InputError

UNITS = ("amounts", "weights", "shares")
_WORDS = {"amounts": names.AMOUNT_WORDS, "weights": names.WEIGHT_WORDS, "shares": names.SHARE_WORDS}
# Weights whose sizes add up to more than this are percents: no book is levered so far.
_MOST_LEVERAGE = 5
# How far rounded figures may miss a sum or a product.
_ROUNDING = 0.005


def read_holdings(
    path: FilePath,
    *,
    column: str | None = None,
    unit: Literal["amounts", "weights", "shares"] | None = None,
    prices: pd.Series | Mapping[str, float] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read the holding of each asset, without totals and subtotals.

    Parameters
    ----------
    path : str or PathLike
        A table with one row an asset.
    column : str, optional
        The column of holdings, where several hold numbers.
    unit : {"amounts", "weights", "shares"}, optional
        What the numbers are. By default, their heading, signs and sum decide.
    prices : Series or mapping of asset to float, optional
        The price of one share, in one currency. Only shares need it.
    decimal, sheet, encoding : optional
        As in `read_returns`.

    Returns
    -------
    Series of shape (n_assets,)
        Amounts of money, or weights that are not scaled to sum to one. Shares become amounts.
        Percents, marked by a sign in the cells or in the column's name, become fractions.
        ``attrs["unit"]`` says what the file's numbers were taken for, ``attrs["shares"]`` has
        the counts by asset if they were shares, and ``attrs["notes"]`` lists the choices made.

    Raises
    ------
    DataError
        If the file is ambiguous, repeats an asset or lacks a number for one, or if shares have
        no price.

    Warns
    -----
    DataWarning
        If amounts could be shares, or a position could be a total.
    """
    if not isinstance(prices, pd.Series | Mapping | None):
        raise InputError(
            f"prices must be a Series with one price an asset, not a {type(prices).__name__}. "
            "From a table of prices, take the last row."
        )
    with reading(path) as notes:
        grid = read_grid(path, notes, decimal=decimal, sheet=sheet, encoding=encoding)
        holdings = _positions(grid, column, unit, notes)
        holdings.attrs |= reader_attrs([path], holdings.index, notes)
        return valued(holdings, prices)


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
        If the file is ambiguous, counts shares, or adds up to nothing.

    Warns
    -----
    DataWarning
        If weights were scaled by more than rounding explains.
    """
    with reading(path) as notes:
        grid = read_grid(path, notes, decimal=decimal, sheet=sheet, encoding=encoding)
        positions = _positions(grid, column, None, notes)
        unit, total = positions.attrs["unit"], positions.sum()
        if unit == "shares":
            raise DataError("the file counts shares. Give each asset's weight or market value")
        if total <= 0:
            raise DataError(f"the weights add up to {total:g}. They must add up to 100%")
        share = total / 100 if _in_percent(positions) else total
        if unit == "weights" and abs(share - 1) > _ROUNDING:
            notes.warn(f"The weights add up to {share:.1%}, and were scaled to 100%.")
    weights = positions / total
    weights.attrs = reader_attrs([path], weights.index, notes)
    return weights


def read_positions(
    path: FilePath,
    *,
    column: str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read as `read_holdings` does, but leave shares as counts, for `valued` to price later."""
    with reading(path) as notes:
        grid = read_grid(path, notes, decimal=decimal, sheet=sheet, encoding=encoding)
        positions = _positions(grid, column, unit, notes)
    positions.attrs |= reader_attrs([path], positions.index, notes)
    return positions


def valued(positions: pd.Series, prices: pd.Series | Mapping[str, float] | None) -> pd.Series:
    """Turn the shares that `read_positions` read into amounts, and leave other units alone."""
    if positions.attrs["unit"] != "shares":
        return positions
    if prices is None:
        raise DataError(
            f"the column {quoted(positions.name)} counts shares, which need prices to become "
            'money. Pass prices=, or column= for a column of values, or unit="amounts" if these '
            "are money"
        )
    given = pd.to_numeric(pd.Series(prices), errors="coerce").rename(index=str)
    if given.index.has_duplicates:
        repeated = listing(given.index[given.index.duplicated()])
        raise DataError(f"there is more than one price for {repeated}. Keep one an asset")
    quotes = given.reindex(positions.index).to_numpy(dtype=float, na_value=np.nan)
    if (unpriced := (positions != 0) & ~(np.isfinite(quotes) & (quotes > 0))).any():
        lacking = positions.index[unpriced]
        remedy = cash_advice(lacking) or "Pass prices= with one under the same name"
        raise DataError(f"the shares of {listing(lacking)} have no positive price. {remedy}")
    amounts = (positions * quotes).where(positions != 0, 0.0)
    amounts.attrs = {**positions.attrs, "shares": positions.to_dict()}
    return amounts


def in_money(holdings: pd.Series, wealth: float) -> pd.Series:
    """Turn the weights that a reader read into parts of `wealth`, and leave other units alone."""
    if holdings.attrs["unit"] != "weights":
        return holdings
    whole = 100 if _in_percent(holdings) else 1
    if holdings.abs().sum() > whole * _MOST_LEVERAGE:
        raise DataError(
            f"the weights add up to {holdings.sum():g}, so they are neither fractions nor "
            'percents. Pass unit="amounts" if they are money'
        )
    amounts = holdings * (wealth / whole)
    amounts.attrs = {**holdings.attrs, "unit": "amounts"}
    return amounts


def _positions(grid: Grid, column: str | None, unit: str | None, notes: Notes) -> pd.Series:
    choice("unit", unit, (None, *UNITS))
    table, key = asset_table(grid, column, notes)
    table = without_totals(table, key, notes)
    positions, percent = numbers_by_asset(table, key, column, _preferred(table, unit), notes)
    if positions.hasnans:
        lacking = positions.index[positions.isna()]
        remedy = cash_advice(lacking) or "Write 0 for none"
        raise DataError(f"the holding of {listing(lacking)} is missing. {remedy}")
    if percent and unit not in (None, "weights"):
        raise DataError(f'the holdings carry percent signs, so leave out unit="{unit}"')
    unit = unit or ("weights" if percent else _unit_of(positions, table, key, notes))
    # A spreadsheet stores 25% as 0.25, whatever the column is called.
    if unit == "weights" and (percent or ("%" in positions.name and _in_percent(positions))):
        notes.add("The holdings were read as weights in percent.")
        positions = positions / 100
    else:
        notes.add(f"The holdings were read as {unit}.")
    positions.attrs = {"unit": unit}
    return positions


def _in_percent(weights: pd.Series) -> bool:
    return bool(weights.abs().sum() > _MOST_LEVERAGE)


def _preferred(table: Table, unit: str | None) -> list[tuple[str, ...]]:
    """Give the columns to take by default. Many columns can be amounts, such as cost and gain."""
    if unit is None:
        return [names.WEIGHT, names.MARKET_VALUE]
    exact = {"weights": names.WEIGHT, "amounts": names.MARKET_VALUE, "shares": ()}[unit]
    return [exact, tuple(plain(name) for name in table.names if _heading_unit(name) == unit)]


def _heading_unit(heading: str) -> str | None:
    if "%" in heading:
        return "weights"
    # "Value of shares" is money, and "Weight by value" a weight.
    units = ("weights", "amounts", "shares")
    return next((unit for unit in units if mentions(heading, _WORDS[unit])), None)


def _unit_of(holdings: pd.Series, table: Table, key: int, notes: Notes) -> str:
    """Judge the unit from currency signs, the heading, the other columns and the sum, in turn."""
    own = table.names.index(holdings.name)
    if any(map(has_currency, [holdings.name, *table.column(own)])):
        return "amounts"
    whole = bool((holdings % 1 == 0).all())
    sums_to_one = abs(holdings.sum() - 1) < _ROUNDING and not (whole and len(holdings) > 1)
    headless = set(filter(None, table.names)) == {NO_HEADING}
    if not headless and (unit := _heading_unit(holdings.name)):
        # "Value" may head anything, and "Shares" may be shares of the whole.
        vague = plain(holdings.name) in ("value", "shares")
        return "weights" if vague and sums_to_one and not whole else unit
    if role := _role_in_product(holdings, table, key, own):
        return role
    if sums_to_one or (not whole and holdings.abs().max() <= 1):
        return "weights"
    if abs(holdings.sum() - 100) < 100 * _ROUNDING:
        return "weights"
    if (holdings[holdings != 0] % 1 == 0).mean() >= 0.5:
        notes.warn(
            f"The holdings under {quoted(holdings.name)} have whole numbers, and were read as "
            'amounts of money. Pass unit="shares" if they count shares, or unit="amounts".'
        )
    return "amounts"


def _role_in_product(holdings: pd.Series, table: Table, key: int, own: int) -> str | None:
    """Say whether the holdings are the count or the value in ``count * price = value``."""
    held = holdings.to_numpy()
    for first, second in permutations(clean_numbers(table, key, own).T, 2):
        if _mostly_equal(first * second, held):
            return "amounts"
        if _mostly_equal(held * first, second):
            return "shares"
    return None


def _mostly_equal(left: Floats, right: Floats) -> bool:
    return bool((np.isclose(left, right, _ROUNDING) & (right != 0)).mean() > 0.5)
