"""Tell what the columns of a statement of holdings are."""

import re
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, quoted
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.account.statement import is_cash
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.attributes import NO_HEADING
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.numbers import has_currency, is_measurement, is_missing
from cvxmsbp.data.readers.names import mentions, plain
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import choose_column, clean_numbers, numeric_columns
from cvxmsbp.errors import DataError

UNITS = ("amounts", "weights", "shares")
# How far rounded figures may miss a sum or a product.
ROUNDED = 0.005
_OWNER_WORDS = (
    *("account", "acct", "client", "customer", "owner", "holder", "household", "portfolio"),
    *("konto", "depot", "kunde", "compte", "cuenta", "账户", "口座"),
    *("registration", "wrapper"),
)
_SHORT_POSITION = ("short", "shortsale", "shortposition", "soldshort")
_COST_WORDS = ("cost", "basis", "book", "purchase", "paid", "average", "avg", "einstand")
_ACQUIRED_WORDS = ("acquired", "acquisition", "purchase", "purchased", "bought", "open", "trade")
# A column with one of these tells the lots of one account apart.
_OF_A_LOT = (
    *names.TERM_WORDS,
    *("side", "direction", "position", "type", "action", "lot", "covered", "days"),
)
_PER_SHARE_WORDS = ("per", "share", "unit", "price", "average", "avg")
# A column with one of these is no part of what is held, whatever else its heading says.
_CHANGE_WORDS = ("gain", "loss", "change", "profit", "income", "accrued", "dividend", "target")


class Columns(NamedTuple):
    """The places of a statement's columns. The first in each list is the one to read."""

    shares: list[int]
    values: list[int]
    weights: list[int]
    prices: list[int]
    costs: list[int]
    acquired: list[int]
    dates: list[int]
    owners: list[int]
    currencies: list[int]

    @classmethod
    def of(cls, table: Table, key: int) -> "Columns":
        """Go by the headings. Where some are exactly a usual name, only those count."""
        found: dict[str, list[int]] = {role: [] for role in cls._fields}
        numeric = numeric_columns(table, key)
        for column, heading in enumerate(table.names):
            role = _role(heading) or ("owners" if _parts_accounts(table, key, column) else None)
            is_text = role in ("acquired", "dates", "owners", "currencies")
            if role and column != key and (is_text or column in numeric):
                found[role].append(column)
        exact = {"shares": names.SHARE_WORDS, "values": names.MARKET_VALUE, "weights": names.WEIGHT}
        for role, usual in exact.items():
            own = [column for column in found[role] if plain(table.names[column]) in usual]
            found[role] = own or found[role]
        found["costs"].sort(key=lambda column: is_per_share(table.names[column]))
        return cls(**found)


def _parts_accounts(table: Table, key: int, column: int) -> bool:
    """Tell whether a column of labels groups the assets, and has one asset in several groups.

    A sector does only the first, and a lot's number only the second.
    """
    heading, cells = table.names[column], table.column(column)
    if plain(heading) in names.SIDE or mentions(heading, (*_OF_A_LOT, *_CHANGE_WORDS)):
        return False
    if any(is_measurement(c) or is_date(c) or re.fullmatch(r"\d{1,3}", c) for c in cells):
        return False
    pairs = pd.DataFrame({"asset": table.column(key), "label": cells}).drop_duplicates()
    is_total = pairs["asset"].map(lambda asset: mentions(asset, names.TOTAL_WORDS))
    pairs = pairs[~(is_total | pairs.map(is_missing).any(axis=1))]
    return bool(pairs["asset"].duplicated().any() and pairs["label"].duplicated().any())


def is_per_share(heading: str) -> bool:
    """Tell whether a column of costs is of one share, and not of the whole row."""
    return mentions(heading, _PER_SHARE_WORDS)


def _role(heading: str) -> str | None:
    word = plain(heading)
    is_day = word in names.DATE or mentions(heading, ("date", "acquired", "purchased"))
    if is_day and mentions(heading, _ACQUIRED_WORDS):
        return "acquired"
    if word in (*names.DATE, "statementdate", "valuationdate", "positiondate", "reportdate"):
        return "dates"
    if names.unaccented(word) in names.CURRENCY_WORDS:
        return "currencies"
    if is_day or mentions(heading, _CHANGE_WORDS):
        return None
    if "%" in heading or mentions(heading, names.WEIGHT_WORDS):
        return "weights"
    if mentions(heading, _COST_WORDS):
        return "costs"
    if word in (*names.CLOSE, "shareprice", "unitprice", "currentprice", "marketprice", "kurs"):
        return "prices"
    # "Value of shares" is money.
    roles = {"values": names.AMOUNT_WORDS, "shares": names.SHARE_WORDS, "owners": _OWNER_WORDS}
    return next((role for role, words in roles.items() if mentions(heading, words)), None)


def main_column(
    table: Table, key: int, columns: Columns, named: str | None, unit: str | None, by_count: bool
) -> int:
    """Choose the column that says how much each row holds. With prices, that is `by_count`."""
    among = [c for c in numeric_columns(table, key) if c not in columns.owners + columns.dates]
    if not among:
        raise DataError(f"no column holds numbers. The columns are {listing(table.names, 30)}")
    by_unit = {"amounts": columns.values, "weights": columns.weights, "shares": columns.shares}
    order = ["amounts", "shares", "weights"] if unit is None else [unit]
    # Weights may be of each account, and then cannot be added up.
    is_repeated = len(set(table.column(key))) < len(table.rows)
    if unit is None and not (is_repeated or (by_count and columns.shares)):
        order = ["weights"] * any(plain(n) in names.WEIGHT for n in table.names) + order
    for choices in (by_unit[each] for each in order if named is None):
        are_alike = all(plain(table.names[c]) in names.MARKET_VALUE for c in choices)
        if len(choices) == 1 or (choices and (are_alike or choices is columns.shares)):
            return choices[0]
    return choose_column(table, among, named, [], Notes())


def unit_of(table: Table, key: int, own: int, columns: Columns, sizes: Floats) -> str:
    """Tell the unit from currency signs, the heading, the other columns and the sum, in turn."""
    heading = table.names[own]
    sizes = np.nan_to_num(sizes)
    if any(map(has_currency, [heading, *table.column(own)])):
        return "amounts"
    whole = bool((sizes % 1 == 0).all())
    sums_to_one = abs(sizes.sum() - 1) < ROUNDED and not (whole and len(sizes) > 1)
    roles = {"weights": "weights", "values": "amounts", "shares": "shares"}
    unit = roles.get(_role(heading) or "")
    if unit and set(filter(None, table.names)) != {NO_HEADING}:
        # "Value" may head anything, and "Shares" may be shares of the whole.
        is_vague = plain(heading) in ("value", "shares")
        return "weights" if is_vague and sums_to_one and not whole else unit
    for first, second in permutations(clean_numbers(table, key, own, *columns.owners).T, 2):
        if _mostly_equal(first * second, sizes):
            return "amounts"
        if _mostly_equal(sizes * first, second):
            return "shares"
    if sums_to_one or abs(sizes.sum() - 100) < 100 * ROUNDED or (not whole and sizes.max() <= 1):
        return "weights"
    raise DataError(
        f"nothing says what the numbers under {quoted(heading)} are. State it with "
        f"{argument('unit', 'shares')} or {argument('unit', 'amounts')}"
    )


def _mostly_equal(left: Floats, right: Floats) -> bool:
    return bool((np.isclose(left, right, ROUNDED) & (right != 0)).mean() > 0.5)


def shorts(table: Table, key: int, sizes: pd.DataFrame, notes: Notes) -> Mask:
    """Mark the rows that a sign or a column of sides calls short."""
    short = (sizes < 0).any(axis=1).to_numpy(copy=True)
    negative = short.copy()
    for column, heading in enumerate(table.names):
        cells = table.column(column)
        words = np.array(["" if is_missing(cell) else plain(cell) for cell in cells], dtype=str)
        if column == key or mentions(heading, names.TERM_WORDS):
            continue
        if plain(heading) in names.SIDE or mentions(heading, ("side", "direction")):
            for row in np.flatnonzero(~np.isin(words, ("", *names.LONG, *names.SHORT)))[:1]:
                notes.stop(
                    f"The side in {table.place(row)} is {quoted(cells[row])}. Write long or short"
                )
            for row in np.flatnonzero(np.isin(words, names.LONG) & negative)[:1]:
                notes.stop(
                    f"In {table.place(row)} a position is long, yet negative. Correct either"
                )
            short |= np.isin(words, names.SHORT)
        elif mentions(heading, ("position", "type")):
            short |= np.isin(words, _SHORT_POSITION)
    for column, heading in enumerate(table.names):
        if column == key or mentions(heading, (*names.TERM_WORDS, "name", "description")):
            continue
        cells = table.column(column)
        for row in np.flatnonzero(~short):
            if _may_be_negative(heading, cells[row], sizes.index[row]):
                notes.stop(
                    f"{quoted(heading)} says {quoted(cells[row])} in {table.place(row)}, which may "
                    "be short, sold or owed. Give such rows a minus sign if they are, or else "
                    "delete that column"
                )
                break
    return short


def _may_be_negative(heading: str, cell: str, asset: str) -> bool:
    """Tell whether a cell outside a column of sides speaks of a short, a sale or a debt."""
    word = plain(cell)
    if word in ("sell", "sold"):
        return mentions(heading, ("action", "activity", "transaction", "type"))
    if word in ("dr", "debit"):
        return is_cash(asset)
    if word in ("yes", "y", "true", "x"):
        return mentions(heading, ("short",))
    # A longer text, such as "Short Term Bond", describes the asset.
    is_brief = len(cell.split()) <= 2 and not mentions(cell, (*names.TERM_WORDS, "bond", "bonds"))
    return is_brief and mentions(cell, ("short",))
