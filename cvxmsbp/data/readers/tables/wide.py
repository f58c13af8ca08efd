"""Wide tables: a row for each date, and a column for each asset or for each of its fields."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, quoted
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.numbers import is_missing, is_number
from cvxmsbp.data.readers.infer.ohlc import (
    capitalisations,
    find_bar,
    is_open_and_close,
    price_columns,
    volumes,
)
from cvxmsbp.data.readers.infer.splits import stated_change
from cvxmsbp.data.readers.names import field_share, mentions, plain
from cvxmsbp.data.readers.tables.find import Table, counts_rows, spread
from cvxmsbp.data.readers.tables.layout import (
    MOST_FIELDS,
    ROWS_JUDGED,
    Layout,
    Panel,
    Request,
    sample_of,
)
from cvxmsbp.errors import DataError

_FIELD = (
    r"(?P<field>adj[ ._]*close|adjusted|close|price|returns?|open|high|low|volume|market[ ._]*cap"
    r"|splits?)"
)
_ASSET_THEN_FIELD = re.compile(rf"(?P<asset>.+?)[ ._-]{_FIELD}", re.IGNORECASE)
_FIELD_THEN_ASSET = re.compile(rf"{_FIELD}[ ._-](?P<asset>.+)", re.IGNORECASE)
_SIZE = re.compile(r"^(total)?volume$|(market|mkt)cap(itali[sz]ation)?(m|mn|bn?|usd|eur)?$")
# Volumes are written as 27.2K or 1,3 Mio, and prices never are.
_ABBREVIATED = re.compile(r"\d[\d.,]* ?([KMB]|Mio|Mrd|万|亿)\.?", re.IGNORECASE)
# What a column holds shows in this many of its first rows.
_ROWS_SEEN = 20
_CURRENCY = r"[A-Z]{0,2}[$€£¥]|US[DX]|EUR|GB[PpX]|CHF|JPY|CAD|AUD|NZD|CNY|HKD|SGD|DKK|NOK|SEK"
_IN_BRACKETS = re.compile(rf"[(\[]({_CURRENCY})[)\]]$")
_JOINTS = "_. -:|"

# The field of each column, and its asset. The fields are empty where the file names none.
Naming = tuple[list[str], list[str]]


def wide_layout(table: Table, index: pd.Index, request: Request, notes: Notes) -> Layout:
    """Describe a wide table."""
    columns = _value_columns(table, notes)
    naming = _named_fields(table, columns, request)
    if naming is None and request.quotes:
        naming = _evident_fields(table, index, columns, request)
    fields, assets = naming or _unknown_fields(table, columns, request)

    def read(field: str, notes: Notes) -> Panel:
        chosen = {
            column: asset
            for column, its_field, asset in zip(columns, fields, assets, strict=True)
            if its_field == field
        }
        if assets != fields and (lacking := set(assets) - set(chosen.values())):
            notes.warn(f'Left out {listing(sorted(lacking))}, with no "{field}" column.')
        if not field and (
            extras := [other for other in chosen if _is_extra(table, other, request)]
        ):
            notes.add(f"Left out {listing(map(chosen.pop, extras))}, being no asset.")
        if unnamed := [column for column, asset in chosen.items() if not asset]:
            number = table.grid.first_column + unnamed[0] + 1
            raise DataError(f"column {number} has values but no name. Name it in the header")
        if not chosen:
            raise DataError("no column holds prices or returns")
        labels = list(chosen.values())
        values, percent = table.numbers(list(chosen), labels, notes)
        frame = pd.DataFrame(values, index, labels)
        if request.quotes and not field:
            frame = _without_sizes(frame, request, notes)
        currencies = _currencies(table, chosen)
        return Panel(frame, field, percent, nameless=assets == fields, currencies=currencies)

    sample = _sample(table, index, columns, (fields, assets))
    return Layout(list(dict.fromkeys(fields)), read, sample)


def _currencies(table: Table, assets: dict[int, str]) -> dict[str, str]:
    """Give the currencies of the `assets`, by column, from a header row or from ``VOD (GBp)``."""
    found = {a: match[1] for a in assets.values() if (match := _IN_BRACKETS.search(a))}
    for row in table.grid.cells[: table.rows[0]]:
        stated = {asset: row[column] for column, asset in assets.items() if row[column]}
        is_labelled = mentions(row[table.date_column or 0], names.CURRENCY_WORDS)
        is_unit = all(re.fullmatch(_CURRENCY, cell) and cell != a for a, cell in stated.items())
        if is_unit or (is_labelled and list(row) not in table.headers):
            found |= stated
    return found


def _value_columns(table: Table, notes: Notes) -> list[int]:
    """Give the columns of a wide table that are not dates, row numbers, remarks or empty."""
    columns: list[int] = []
    wordy: list[str] = []
    for column, name in enumerate(table.names):
        cells = table.column(column)
        if _lost_its_dates(table, column):
            raise DataError(f"column {column + 1} has no dates for the values beside it. Add them")
        if column == table.date_column or not (name or cells.any()):
            continue
        if not columns and not wordy and _labels_rows(table, column):
            continue
        top = [cell for cell in cells[:_ROWS_SEEN] if cell]
        if top and all(is_date(cell) and not cell.isdigit() for cell in top):
            raise DataError(
                f"column {column + 1} is a second column of dates. Keep only one, or put one "
                "before the columns of each asset"
            )
        if any(map(is_number, top)) or _holds_numbers(list(cells)):
            columns.append(column)
        elif plain(name) not in names.SPLIT:
            wordy.append(" ".join(header[column] for header in table.headers))
    if not columns:
        raise DataError("no column holds numbers. Separate cells by commas, semicolons or tabs")
    if wordy:
        notes.warn(f"Left out {listing(wordy)}, with no numbers.")
    return columns


def _is_extra(table: Table, column: int, request: Request) -> bool:
    """Tell whether a column beside the assets holds a volume, a size or a part of the date."""
    heading, cells = table.names[column], table.column(column)
    if plain(heading) in names.DATE and all(map(str.isdigit, cells)):
        return True
    abbreviated = sum(bool(_ABBREVIATED.fullmatch(cell)) for cell in cells[:_ROWS_SEEN]) > 1
    return heading not in request.keep and (abbreviated or bool(_SIZE.search(plain(heading))))


def _labels_rows(table: Table, column: int) -> bool:
    """Tell whether a leading column only numbers the rows, and refuse labels that may be dates."""
    cells = table.column(column)
    if len(cells) > 1 and counts_rows(cells):
        return True
    if table.date_column is not None:
        return False
    filled = [cell for cell in cells if not is_missing(cell)]
    steps = np.diff([float(cell) for cell in cells] if all(map(str.isdecimal, cells)) else [0.0])
    # Dates in an unknown form may run backwards, and would otherwise pass for an asset.
    ordered = len(steps) > 4 and abs(np.sign(steps).sum()) == len(steps)
    named = plain(table.names[column]) in names.DATE
    if ordered or (filled and (named or not any(map(is_number, filled)))):
        raise DataError(
            f"{table.place(0)} starts with {quoted(cells[0])}, which is no date or row number. "
            "Prices and returns need one row a date, with dates such as 2024-01-31 in a "
            'column called "date"'
        )
    return False


def _lost_its_dates(table: Table, column: int) -> bool:
    """Tell whether an empty column stands before its numbers as the dates stand before theirs."""
    dates = table.date_column
    if dates is None or max(column, dates) + 1 == len(table.names) or table.column(column).any():
        return False
    same_heading = table.names[column] == table.names[dates] != ""
    # Or it heads a block with an asset's name, as the dates do.
    same_place = len(table.headers) == 2 and all(table.headers[0][c] for c in (column, dates))
    same_place &= table.names[column + 1] == table.names[dates + 1] and column < dates
    return (same_heading or same_place) and any(map(is_number, table.column(column + 1)))


def _holds_numbers(cells: list[str]) -> bool:
    """Tell a column of values, however badly written, from remarks or a download's error."""
    distinct = set(cells) - {""}
    if any(map(is_number, distinct)):
        return True
    return sum(any(map(str.isdigit, cell)) for cell in distinct) > 1


def _without_sizes(frame: pd.DataFrame, request: Request, notes: Notes) -> pd.DataFrame:
    if frame.columns.has_duplicates:
        return frame
    latest = frame.sort_index().iloc[-ROWS_JUDGED:]
    for like, found in (
        ("a volume and unlike a price", volumes(latest)),
        ("the market capitalisation of a price beside it", capitalisations(latest)),
    ):
        if sizes := [name for name in found if name not in request.keep]:
            notes.warn(
                f"Left out {listing(sizes)}, which moves like {like}. "
                f"Pass {argument('keep', sizes[0])} if it is an asset."
            )
            frame = frame.drop(columns=sizes, errors="ignore")
    return frame


def _header_rows(table: Table, columns: list[int]) -> tuple[list[str], list[str]]:
    """Give the upper and lower heading of each column, which are the same under one row."""
    upper = spread(table.headers[0]) if len(table.headers) == 2 else table.names
    return [upper[column] for column in columns], [table.names[column] for column in columns]


def _named_fields(table: Table, columns: list[int], request: Request) -> Naming | None:
    """Say which field of which asset each column holds, if the headings are known words."""
    upper, lower = _header_rows(table, columns)
    if len(table.headers) == 2:
        if field_share(upper) > field_share(lower):
            return upper, lower
        if field_share(lower) > 0.5 or len(set(lower)) < len(lower):
            return (lower, upper) if field_share(lower) > 0 else None
    for pattern in (_ASSET_THEN_FIELD, _FIELD_THEN_ASSET):
        parts = [match for name in lower if (match := pattern.fullmatch(name))]
        several = len({part["field"] for part in parts}) > 1
        if several and len(parts) == len(lower) and field_share(lower) < 0.5:
            return [part["field"] for part in parts], [part["asset"] for part in parts]
    # LOW, OPEN and NAV are also tickers, so one asset's quotes take more than one such name.
    known = [plain(name) for name in lower if plain(name) in names.FIELD]
    mostly = len(known) >= min(2, len(lower)) and field_share(lower) > 0.4
    one_asked = request.column is not None and plain(request.column) in map(plain, lower)
    if one_asked or (mostly and any(name in names.QUOTE for name in known)):
        return lower, lower
    return None


def _evident_fields(
    table: Table, index: pd.Index, columns: list[int], request: Request
) -> Naming | None:
    """Find a reading of the headings under which one asset's columns behave as its quotes."""
    upper, lower = _header_rows(table, columns)
    if any(name in request.keep for name in lower):
        return None
    readings = [(lower, upper), (upper, lower)] if upper != lower else _split_names(lower)
    for naming in [*readings, (lower, lower)]:
        sample = _sample(table, index, columns, naming)
        bar = find_bar(sample)
        if (bar and bar.certain) or is_open_and_close(sample):
            return naming
        prices = list(price_columns(sample.drop(columns=volumes(sample))))
        if len(prices) == 1 and stated_change(sample, prices[0]):
            return naming
        if bar and request.column is None:
            raise DataError(
                f"{listing([bar.high, bar.low, *bar.inner])} move like one asset's high, low, open "
                f"and close. Pass {argument('column')} to read one of them, or "
                f"{argument('keep', bar.high)} if they are assets"
            )
    return None


def _split_names(headings: list[str]) -> list[Naming]:
    """Give the ways to read headings such as ``ALFA_Hoch`` as every field of several assets."""
    readings = []
    for joint in _JOINTS:
        for split in (str.partition, str.rpartition):
            firsts, _, lasts = map(list, zip(*(split(h, joint) for h in headings), strict=True))
            sizes = len(set(firsts)), len(set(lasts))
            if min(sizes) > 1 and sizes[0] * sizes[1] == len(headings):
                readings += [(lasts, firsts), (firsts, lasts)]
    return readings


def _unknown_fields(table: Table, columns: list[int], request: Request) -> Naming:
    """Name the columns where neither their headings nor their numbers show a field."""
    upper, lower = _header_rows(table, columns)
    if upper != lower and len(set(lower)) < len(lower):
        return (upper, lower) if request.column in upper else (lower, upper)
    if request.column is None:
        return [""] * len(lower), lower
    asked = (naming for naming in _split_names(lower) if request.column in naming[0])
    return next(asked, (lower, lower))


def _sample(table: Table, index: pd.Index, columns: list[int], naming: Naming) -> pd.DataFrame:
    """Give the fields of the asset that has the most. A lone asset is named by its fields."""
    fields, assets = naming
    fullest = Counter(assets).most_common(1)[0][0]
    own = {
        field: column
        for column, field, asset in zip(columns, fields, assets, strict=True)
        if fields == assets or asset == fullest
    }
    return sample_of(table, index, own if len(own) <= MOST_FIELDS else {}, np.arange(len(index)))
