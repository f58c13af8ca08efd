"""Turn a wide or long table into numbers by date and asset."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxmsbp.data.checks import check_labels
from cvxmsbp.data.notes import Notes, listing, quoted, row_label
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.dates import is_date, parse_dates
from cvxmsbp.data.readers.files import SAMPLE_ROWS, check_cell_count
from cvxmsbp.data.readers.names import field_share, plain, spelt_alike
from cvxmsbp.data.readers.numerals import is_measurement, is_missing, is_number
from cvxmsbp.data.readers.tables import Table, counts_rows
from cvxmsbp.errors import DataError

# How research libraries write a gap.
GAP_CODES = (-99.99, -999.0)

_FIELD = r"(?P<field>adj[ ._]*close|adjusted|close|price|returns?|open|high|low|volume)"
_ASSET_THEN_FIELD = re.compile(rf"(?P<asset>.+?)[ ._-]{_FIELD}", re.IGNORECASE)
_FIELD_THEN_ASSET = re.compile(rf"{_FIELD}[ ._-](?P<asset>.+)", re.IGNORECASE)

Preferred = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Panel:
    """Numbers as written, oldest first, one column an asset."""

    frame: pd.DataFrame
    field: str
    """What the file calls the numbers, such as "Adj Close"; empty if it does not say."""
    percent: bool
    """Whether they carry percent signs."""


def read_panel(
    table: Table, notes: Notes, *, column: str | None, preferred: Preferred, dayfirst: bool | None
) -> Panel:
    """Read a wide or long table. `column` and `preferred` go to `choose_field`."""
    if table.date_column is None:
        if any(map(is_measurement, table.names)):
            raise DataError("the columns have no names. Add a header")
        index = pd.RangeIndex(len(table.rows))
        key = None
    else:
        index = parse_dates(table.column(table.date_column), table.place, dayfirst, notes)
        key = _long_key(table, index)
    if key is None:
        panel = _read_wide(table, index, column, preferred, notes)
    else:
        panel = _read_long(table, index, key, column, preferred, notes)
    frame = check_labels(panel.frame)
    if (gaps := np.isin(frame.to_numpy(), GAP_CODES)).any():
        notes.add(f"Values of -99.99 or -999 were read as missing ({gaps.sum()} in all).")
        frame = frame.mask(gaps)
    return Panel(frame, panel.field, panel.percent)


def choose_field(
    fields: Sequence[str], column: str | None, preferred: Preferred, notes: Notes
) -> str:
    """Choose the field that the user named, or the only one, or the only preferred one.

    `preferred` holds groups of names, and the first group that is present decides.
    """
    fields = list(dict.fromkeys(fields))
    if not fields:
        raise DataError("no column holds values beside the names of the assets")
    if column is not None:
        matches = [field for field in fields if field == column] or [
            field for field in fields if plain(field) == plain(str(column))
        ]
        if len(matches) != 1:
            raise DataError(f'column="{column}" is not one of {listing(fields, 30)}')
        return matches[0]
    if len(fields) == 1:
        return fields[0]
    groups = ([field for field in fields if plain(field) in group] for group in preferred)
    matches = next(filter(None, groups), [])
    if len(matches) != 1:
        raise DataError(f"pass column= to choose among {listing(fields, 30)}")
    notes.add(f'The values were taken from "{matches[0]}".')
    return matches[0]


def choose_column(
    table: Table, among: Sequence[int], column: str | None, preferred: Preferred, notes: Notes
) -> int:
    """Choose one column of values, as `choose_field` does."""
    field = choose_field([table.names[other] for other in among], column, preferred, notes)
    matches = [other for other in among if table.names[other] == field]
    if len(matches) > 1:
        raise DataError(f"{len(matches)} columns are called {quoted(field)}. Rename them")
    return matches[0]


def numeric_columns(table: Table, *besides: int | None) -> list[int]:
    """Give the named columns that hold a number."""
    return [
        column
        for column, name in enumerate(table.names)
        if name and column not in besides and any(map(is_number, pd.unique(table.column(column))))
    ]


def named_key(table: Table) -> int | None:
    """Give the column whose name says that it holds the assets' names."""
    ranked = sorted(
        (names.ASSET.index(plain(name)), column)
        for column, name in enumerate(table.names)
        if plain(name) in names.ASSET and column != table.date_column
    )
    for _, column in ranked:
        if not any(map(is_measurement, table.column(column)[:SAMPLE_ROWS])):
            return column
    return None


def asset_names(table: Table, key: int) -> NDArray[np.object_]:
    """Give the asset of each row."""
    assets = table.column(key)
    if (blank := assets == "").any():
        raise DataError(f"{table.place(int(blank.argmax()))} names no asset. Correct or delete it")
    return assets


def _long_key(table: Table, dates: pd.DatetimeIndex) -> int | None:
    """Give the column of assets in a table that has one row for each date and asset."""
    if len(table.headers) > 1:
        return None
    key = named_key(table)
    if key is not None or 2 * dates.nunique() > len(dates):
        return key
    for column in range(len(table.names)):
        cells = set(table.column(column)[:SAMPLE_ROWS])
        worded = any(not (is_number(cell) or is_missing(cell) or is_date(cell)) for cell in cells)
        if worded and not any(map(is_measurement, cells)):
            return column
    return None


def _read_long(
    table: Table,
    dates: pd.DatetimeIndex,
    key: int,
    column: str | None,
    preferred: Preferred,
    notes: Notes,
) -> Panel:
    among = numeric_columns(table, key, table.date_column)
    chosen = choose_column(table, among, column, preferred, notes)
    assets = asset_names(table, key)
    values, percent = table.numbers([chosen], assets[:, None])
    rows, index = pd.factorize(dates)
    columns, labels = pd.factorize(assets)
    check_cell_count(len(index), len(labels))
    if (repeats := pd.Index(rows * len(labels) + columns).duplicated()).any():
        row = int(repeats.argmax())
        raise DataError(
            f"{quoted(assets[row])} appears twice on {row_label(dates[row])} "
            f"({table.place(row)}). Keep one row for each date and asset"
        )
    wide = np.full((len(index), len(labels)), np.nan)
    wide[rows, columns] = values[:, 0]
    frame = pd.DataFrame(wide, index, list(labels))
    for spellings in spelt_alike(labels):
        # Names that share a date are distinct assets, as BAP and BAp are.
        if frame[spellings].count(axis=1).max() <= 1:
            raise DataError(
                f"{listing(map(ascii, spellings))} look like one asset. Spell it in one way"
            )
    return Panel(frame, table.names[chosen], percent)


def _read_wide(
    table: Table, index: pd.Index, column: str | None, preferred: Preferred, notes: Notes
) -> Panel:
    columns = _value_columns(table, notes)
    fields, assets = _fields_and_assets(table, columns, column is not None)
    field = choose_field(fields, column, preferred, notes)
    chosen = {
        other: asset
        for other, its_field, asset in zip(columns, fields, assets, strict=True)
        if its_field == field
    }
    if assets != fields and (lacking := set(assets) - set(chosen.values())):
        notes.warn(f'Left out {listing(sorted(lacking))}, with no "{field}" column.')
    if extras := [other for other in chosen if not field and _is_extra(table, other)]:
        notes.warn(f"Left out {listing(chosen.pop(other) for other in extras)}, being no asset.")
    if unnamed := [other for other, asset in chosen.items() if not asset]:
        raise DataError(f"column {unnamed[0] + 1} has values but no name. Name it in the header")
    labels = list(chosen.values())
    values, percent = table.numbers(list(chosen), labels)
    return Panel(pd.DataFrame(values, index, labels), field, percent)


def _value_columns(table: Table, notes: Notes) -> list[int]:
    """Give the columns of a wide table that are not dates, row numbers, remarks or empty."""
    columns: list[int] = []
    wordy: list[str] = []
    for column, name in enumerate(table.names):
        cells = table.column(column)
        if column == table.date_column or not (name or cells.any()):
            continue
        if not columns and not wordy and _labels_rows(table, column):
            continue
        top = [cell for cell in cells[:20] if cell]
        if top and all(is_date(cell) and not cell.isdigit() for cell in top):
            raise DataError(f"column {column + 1} is a second column of dates. Keep only one")
        if any(character.isdigit() for cell in cells for character in cell):
            columns.append(column)
        else:
            wordy.append(" ".join(header[column] for header in table.headers))
    if not columns:
        raise DataError("no column holds numbers. Separate cells by commas, semicolons or tabs")
    if wordy:
        notes.warn(f"Left out {listing(wordy)}, with no numbers.")
    return columns


def _is_extra(table: Table, column: int) -> bool:
    """Tell whether a column beside the assets holds a volume or a part of the date."""
    name = plain(table.names[column])
    return name == "volume" or (name in names.DATE and all(map(str.isdigit, table.column(column))))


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


def _fields_and_assets(
    table: Table, columns: list[int], one_asked: bool
) -> tuple[list[str], list[str]]:
    """Say which field of which asset each column holds."""
    lower = [table.names[column] for column in columns]
    if len(table.headers) == 2:
        # Merged cells leave a name only above the first of their columns.
        spread = pd.Series(table.headers[0]).mask(lambda row: row == "").ffill().fillna("")
        upper = [spread[column] for column in columns]
        if field_share(upper) > field_share(lower):
            return upper, lower
        if field_share(lower) > 0.5:
            return lower, upper
    for pattern in (_ASSET_THEN_FIELD, _FIELD_THEN_ASSET):
        parts = [match for name in lower if (match := pattern.fullmatch(name))]
        several = len({part["field"] for part in parts}) > 1
        if several and len(parts) == len(lower) and field_share(lower) < 0.5:
            return [part["field"] for part in parts], [part["asset"] for part in parts]
    # LOW, OPEN and NAV are also tickers, so one asset's quotes take more than one such name.
    known = [plain(name) for name in lower if plain(name) in names.FIELD]
    mostly = len(known) >= min(2, len(lower)) and field_share(lower) > 0.4
    if one_asked or (mostly and any(name in names.QUOTE for name in known)):
        return lower, lower
    return [""] * len(lower), lower
