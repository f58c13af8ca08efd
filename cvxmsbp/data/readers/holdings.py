"""Read what is held, whether as amounts of money, as weights or as numbers of shares."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import FilePath, Notes, listing, quoted, reading
from cvxmsbp._types import Floats, Mask
from cvxmsbp._validate import choice
from cvxmsbp.data.cash import CASH_ROW, cash_advice, cash_rows
from cvxmsbp.data.provenance import reader_attrs
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.attributes import NO_HEADING, asset_table, numbers_by_asset, with_names
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.cells.grid import Grid
from cvxmsbp.data.readers.cells.numbers import has_currency, is_missing
from cvxmsbp.data.readers.names import mentions, plain
from cvxmsbp.data.readers.quotes import far_apart
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import clean_numbers, numeric_columns
from cvxmsbp.data.readers.tables.totals import without_totals
from cvxmsbp.errors import DataError, InputError

Prices: TypeAlias = pd.Series | Mapping[str, float] | None
UNITS = ("amounts", "weights", "shares")
_WORDS = {"amounts": names.AMOUNT_WORDS, "weights": names.WEIGHT_WORDS, "shares": names.SHARE_WORDS}
# Weights whose sizes add up to more than this are percents: no book is levered so far.
_MOST_LEVERAGE = 5
# How far rounded figures may miss a sum or a product.
_ROUNDING = 0.005
# An index fund keeps less than this share in cash.
_MOST_CASH = 0.02
# The apostrophe with which a saved plan keeps a spreadsheet from running a name as a formula.
_TEXT_MARK = re.compile(r"""(^|(?<=[\r\n\t;]))'(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def read_holdings(
    path: FilePath,
    *,
    column: str | None = None,
    unit: Literal["amounts", "weights", "shares"] | None = None,
    prices: Prices = None,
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
        What the numbers are. By default, their heading, signs and sum decide.
    prices : Series or mapping of asset to float, optional
        The price of one share, in one currency. With it, a file's counts of shares come before
        its values or weights, unless `unit` says otherwise.
    decimal, sheet, encoding : optional
        As in `read_returns`.

    Returns
    -------
    Series of shape (n_assets,)
        Amounts of money, or weights that are not scaled to sum to one. Shares become amounts.
        Percents, marked by a sign in the cells or in the column's name, become fractions.
        ``attrs["unit"]`` says what the file's numbers were taken for, ``attrs["shares"]`` has
        the counts by asset if they were valued, ``attrs["cash"]`` the money in a plan's
        ``holdings.csv``, which is not in the Series, and ``attrs["notes"]`` the choices made.

    Raises
    ------
    DataError
        If the file is ambiguous or lacks a number for an asset, or if shares have no price.

    Warns
    -----
    DataWarning
        If amounts could be shares, a position could be a total, or shares are worth much more or
        less than the file says.
    """
    if not isinstance(prices, pd.Series | Mapping | None):
        raise InputError(
            f"prices must be a Series with one price an asset, not a {type(prices).__name__}. "
            "From a table of prices, take the last row."
        )
    with reading(path) as notes:
        holdings = _positions(read_grid(path, notes, decimal, sheet, encoding), column, unit, notes)
        holdings.attrs |= reader_attrs([path], holdings.index, notes)
        return _valued(holdings, prices, notes)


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
        grid = read_grid(path, notes, decimal, sheet, encoding)
        positions = _positions(grid, column, None, notes)
        unit, total = positions.attrs["unit"], positions.sum()
        if idle := [
            r for r in cash_rows(positions.index) if abs(positions[r]) < _MOST_CASH * total
        ]:
            notes.warn(f"Left out {listing(idle)}, as the cash of a fund that tracks the index.")
        _restate(notes, f"The benchmark's weights were taken from {quoted(positions.name)}.")
        if unit == "shares":
            raise DataError("the file counts shares. Give each asset's weight or market value")
        if total <= 0:
            raise DataError(f"the weights add up to {total:g}. They must add up to 100%")
        share = total / 100 if _in_percent(positions) else total
        if unit == "weights" and abs(share - 1) > _ROUNDING:
            notes.warn(f"The weights add up to {share:.1%}, and were scaled to 100%.")
    weights = positions.drop(idle) / positions.drop(idle).sum()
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
        grid = read_grid(path, notes, decimal, sheet, encoding)
        positions = _positions(grid, column, unit, notes)
    positions.attrs |= reader_attrs([path], positions.index, notes)
    return positions


def valued(positions: pd.Series, prices: Prices) -> pd.Series:
    """Turn the shares that `read_positions` found into amounts, where there are prices.

    A broker's row of money is then moved to ``attrs["cash"]``. It is known by its name, by having
    no price, and by counting no shares, or shares that are worth 1 each.
    """
    notes = Notes(positions.attrs["notes"])
    amounts = _valued(positions, prices, notes)
    money = [
        row
        for row in (cash_rows(amounts.index) if "shares" in amounts.attrs else [])
        if row not in pd.Series(prices).index
        and np.isclose(positions.attrs["counts"].get(row, amounts[row]), amounts[row], _ROUNDING)
    ]
    if money:
        cash = float(amounts[money].sum())
        notes.warn(
            f"{listing(money)} was taken as money on hand: {cash:,.2f}. Do not give it again with "
            f"{argument('cash')}."
        )
        amounts = amounts.drop(money)
        amounts.attrs |= {"cash": amounts.attrs.get("cash", 0.0) + cash, "notes": notes.sentences}
    notes.emit()
    return amounts


def _valued(positions: pd.Series, prices: Prices, notes: Notes) -> pd.Series:
    unit = positions.attrs["unit"]
    if prices is None and unit == "shares":
        raise DataError(
            f"the column {quoted(positions.name)} counts shares, which need prices to become "
            f"money. Pass {argument('prices')}, or {argument('column')} for a column of values, "
            f"or {argument('unit', 'amounts')} if these are money"
        )
    if prices is None or not positions.attrs["counts"]:
        return positions
    given = pd.to_numeric(pd.Series(prices), errors="coerce").rename(index=str).astype(float)
    if given.index.has_duplicates:
        repeated = listing(given.index[given.index.duplicated()])
        raise DataError(f"there is more than one price for {repeated}. Keep one an asset")
    counts = pd.Series(positions.attrs["counts"]).reindex(positions.index)
    quotes = given.where(np.isfinite(given) & (given > 0)).reindex(positions.index)
    amounts = (counts * quotes).mask(counts == 0, 0.0)
    counts = counts[amounts.notna()]
    if unit == "amounts":
        # A saved plan's amounts are a period old, and so are expected to differ.
        if (far := far_apart(amounts, positions)).any() and "cash" not in positions.attrs:
            pairs = (f"{a} ({amounts[a]:,.0f}, not {positions[a]:,.0f})" for a in far.index[far])
            notes.warn(
                "At the prices given, the shares are not worth what the file says: "
                f"{listing(pairs)}. Look for a split, another currency or old prices. The shares "
                f"were used; {argument('unit', 'amounts')} uses the values."
            )
        amounts = amounts.fillna(positions)
    if amounts.hasnans:
        lacking = amounts.index[amounts.isna()]
        remedy = cash_advice(lacking) or f"Pass {argument('prices')} with one under the same name"
        if unit == "weights":
            remedy += f", or {argument('unit', 'weights')} to read the weights"
        raise DataError(f"the shares of {listing(lacking)} have no positive price. {remedy}")
    if unit != "shares":
        _restate(notes, "The holdings were read as shares.")
    amounts.attrs = {**positions.attrs, "unit": "shares", "shares": counts.to_dict()}
    return amounts.rename(positions.name)


def _restate(notes: Notes, sentence: str) -> None:
    """Replace the notes on the column and the unit that were first read."""
    outdated = ("The values were taken from", "The holdings were read as")
    notes.sentences[:] = [note for note in notes.sentences if not note.startswith(outdated)]
    notes.add(sentence)


def in_money(holdings: pd.Series, wealth: float) -> pd.Series:
    """Turn the weights that a reader read into parts of `wealth`, and leave other units alone."""
    if holdings.attrs["unit"] != "weights":
        return holdings
    whole = 100 if _in_percent(holdings) else 1
    if holdings.abs().sum() > whole * _MOST_LEVERAGE:
        raise DataError(
            f"the weights add up to {holdings.sum():g}, so they are neither fractions nor "
            f"percents. Pass {argument('unit', 'amounts')} if they are money"
        )
    amounts = holdings * (wealth / whole)
    amounts.attrs = {**holdings.attrs, "unit": "amounts"}
    return amounts


def _positions(grid: Grid, column: str | None, unit: str | None, notes: Notes) -> pd.Series:
    """Read the holdings by asset, with their ``unit`` and any ``counts`` of shares in ``attrs``."""
    choice("unit", unit, (None, *UNITS))
    table, key = asset_table(grid, column, notes)
    saved = CASH_ROW in table.column(key)
    if not saved:
        table = with_names(without_totals(table, key, notes), key, notes)
    preferred = _preferred(table, unit, repeats=len(set(table.column(key))) < len(table.rows))
    if saved and unit is None:
        preferred = [("amount",)]
    rows, percent = numbers_by_asset(table, key, column, preferred, notes, repeats=True)
    attrs: dict[str, Any] = {}
    if saved:
        is_cash = rows.index == CASH_ROW
        cash, _ = numbers_by_asset(table, key, None, [("amount",)], Notes(), repeats=True)
        attrs["cash"] = float(cash[is_cash].sum())
        notes.add(f"The holdings include cash of {attrs['cash']:,.2f}.")
        table = replace(table, rows=table.rows[~is_cash])
        rows = rows[~is_cash].rename(index=lambda name: _TEXT_MARK.sub("", name))
    if percent and unit not in (None, "weights"):
        raise DataError(f"the holdings carry percent signs, so leave out {argument('unit', unit)}")
    taken = unit or ("weights" if percent else _unit_of(rows, table, key, notes))
    counts = rows if taken == "shares" else None
    # A user who names a column of weights, or any unit, has chosen what counts.
    if counts is None and unit is None and (column is None or taken == "amounts"):
        counts = _counts(table, key, rows, notes)
    if rows.hasnans:
        lacking = rows.index[rows.isna()]
        remedy = cash_advice(lacking) or "Write 0 for none"
        raise DataError(f"the holding of {listing(lacking)} is missing. {remedy}")
    # A spreadsheet stores 25% as 0.25, whatever the column is called.
    if taken == "weights" and (percent or ("%" in rows.name and _in_percent(rows))):
        notes.add("The holdings were read as weights in percent.")
        rows = rows / 100
    else:
        notes.add(f"The holdings were read as {taken}.")
    short = _shorts(table, key, rows if counts is None else counts, notes)
    _check_repeats(table, rows, taken, notes)

    def net(sizes: pd.Series) -> pd.Series:
        signed = sizes.mask(short, -sizes.abs())
        return signed.groupby(level=0, sort=False).agg(lambda lots: lots.sum(skipna=False))

    positions = net(rows)
    known = {} if counts is None else net(counts).dropna().to_dict()
    positions.attrs = {"unit": taken, "counts": known, **attrs}
    return positions


def _counts(table: Table, key: int, rows: pd.Series, notes: Notes) -> pd.Series | None:
    """Read the counts of shares that stand beside values or weights, if there are any."""
    headings = [table.names[column] for column in numeric_columns(table, key)]
    found = [name for name in headings if _heading_unit(name) == "shares" and name != rows.name]
    found = [name for name in found if plain(name) in names.SHARE_WORDS] or found
    if not found:
        return None
    if len(found) > 1:
        notes.warn(
            f"{listing(found)} could each count the shares held, so none was used. Pass "
            f"{argument('column')} to choose one."
        )
        return None
    try:
        counts, percent = numbers_by_asset(table, key, found[0], [], notes, repeats=True)
    except DataError as error:
        notes.warn(f"The counts of shares were not used, since {error}.")
        return None
    return None if percent else counts.set_axis(rows.index)


def _shorts(table: Table, key: int, sizes: pd.Series, notes: Notes) -> Mask:
    """Mark the rows that a column of sides calls short."""
    short = np.zeros(len(table.rows), bool)
    for column, heading in enumerate(table.names):
        cells = table.column(column)
        words = np.array(["" if is_missing(cell) else plain(cell) for cell in cells], dtype=str)
        if column == key or mentions(heading, names.TERM_WORDS):
            continue
        if plain(heading) in names.SIDE or mentions(heading, ("side", "direction")):
            if (unknown := ~np.isin(words, ("", *names.LONG, *names.SHORT))).any():
                raise DataError(
                    f"the side in {table.place(unknown.argmax())} is "
                    f"{quoted(cells[unknown.argmax()])}. Write long or short"
                )
            if (wrong := np.isin(words, names.LONG) & (sizes < 0)).any():
                raise DataError(
                    f"{table.place(wrong.argmax())} is long, yet negative. Call it short, or drop "
                    "the sign"
                )
            short |= np.isin(words, names.SHORT)
        elif (called := (words == "short") & (sizes.to_numpy() > 0)).any():
            if mentions(heading, ("position", "type")):
                short |= called
            else:
                notes.warn(
                    f"{listing(sizes.index[called])} was read as long, though {quoted(heading)} "
                    'says short. Call that column "side" if it is one.'
                )
    if short.any():
        notes.add(f"{listing(sizes.index[short].unique())} was read as short, by its side.")
    return short


def _check_repeats(table: Table, rows: pd.Series, unit: str, notes: Notes) -> None:
    """Refuse repeated assets whose rows may be something else than accounts or lots to add up."""
    repeated = rows.index[rows.index.duplicated()].unique()
    if repeated.empty:
        return
    if unit == "weights" and rows.sum() > (100 if _in_percent(rows) else 1) * (1 + _ROUNDING):
        raise DataError(
            f"{listing(repeated)} appears twice, and the weights add up to more than 100%, as if "
            "each were of its own account. Give values or shares"
        )
    dates = [c for c, name in enumerate(table.names) if plain(name) in names.DATE]
    for asset in repeated:
        lots, cells = rows[asset], table.grid.cells[table.rows[rows.index == asset]]
        if dates and len(set(cells[:, dates[0]])) > 1:
            raise DataError(
                f"{asset} appears twice, under different dates. Keep the latest statement, or "
                'call the column "acquired" if these are lots'
            )
        if len(lots) > 2 and np.isclose(2 * lots.iloc[[0, -1]], lots.sum(), 1e-4).any():
            notes.warn(f"A row of {asset} is the sum of its others. Delete it if it is a total.")
        if len(set(map(tuple, cells))) < len(cells):
            notes.warn(f"Identical rows of {asset} were added up. Delete one if it is a copy.")
    notes.add(f"The rows of {listing(repeated)} were added up, as accounts or lots.")


def _in_percent(weights: pd.Series) -> bool:
    return bool(weights.abs().sum() > _MOST_LEVERAGE)


def _preferred(table: Table, unit: str | None, *, repeats: bool) -> list[tuple[str, ...]]:
    """Give the columns to take by default. Many columns can be amounts, such as cost and gain."""
    exact = {"weights": names.WEIGHT, "amounts": names.MARKET_VALUE, "shares": names.SHARE_WORDS}
    headed = {u: tuple(plain(n) for n in table.names if _heading_unit(n) == u) for u in UNITS}
    if unit is not None:
        return [exact[unit], headed[unit]]
    # Weights may be of each account, and then cannot be added up.
    first = [] if repeats else [names.WEIGHT]
    values = [(name,) for name in names.MARKET_VALUE]
    return [*first, *values, exact["shares"], headed["shares"], names.WEIGHT]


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
            f"amounts of money. Pass {argument('unit', 'shares')} if they count shares, or "
            f"{argument('unit', 'amounts')}."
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
