"""Choose a table's columns by their headings."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, quoted
from cvxmsbp._types import Floats
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.grid import SAMPLE_ROWS
from cvxmsbp.data.readers.cells.numbers import BROKEN, is_measurement, is_missing, is_number
from cvxmsbp.data.readers.names import plain
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.errors import DataError

Preferred = Sequence[Sequence[str]]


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
            raise DataError(f"{argument('column', column)} is not one of {listing(fields, 30)}")
        return matches[0]
    if len(fields) == 1:
        return fields[0]
    matches = preferred_fields(fields, preferred)
    if len(matches) != 1:
        raise DataError(
            f"each asset has several fields. Pass {argument('column')} to choose among "
            f"{listing(fields, 30)}"
        )
    notes.add(f'The values were taken from "{matches[0]}".')
    return matches[0]


def preferred_fields(fields: Sequence[str], preferred: Preferred) -> list[str]:
    """Give the fields of the first group of names that has any."""
    groups = ([field for field in fields if plain(field) in group] for group in preferred)
    return next(filter(None, groups), [])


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
    """Give the named columns that hold a number, or a formula that failed to give one."""
    return [
        column
        for column, name in enumerate(table.names)
        if name
        and column not in besides
        and any(is_number(cell) or cell in BROKEN for cell in pd.unique(table.column(column)))
    ]


def clean_numbers(table: Table, *besides: int) -> Floats:
    """Parse the columns that hold nothing but numbers and gaps, to shape (n_rows, n_columns)."""
    columns = [np.empty((len(table.rows), 0))]
    for column in numeric_columns(table, *besides):
        with suppress(DataError):
            columns.append(table.numbers([column], [""])[0])
    return np.hstack(columns)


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


def currencies_by_asset(table: Table, key: int) -> dict[str, str]:
    """Give each asset's currency, as written, if a column of words states it."""
    return {
        asset: unit
        for column, name in enumerate(table.names)
        if names.mentions(name, names.CURRENCY_WORDS)
        for asset, unit in zip(table.column(key), table.column(column), strict=True)
        if not (is_missing(unit) or is_number(unit))
    }


def labels(table: Table, column: int) -> NDArray[np.object_]:
    """Give a column of names, none of which is a formula that failed."""
    cells = table.column(column)
    if (broken := pd.Index(cells).isin(BROKEN)).any():
        row = broken.argmax()
        raise DataError(f"{table.place(row)} has {cells[row]} for a name. Correct it")
    return cells


def asset_names(table: Table, key: int) -> NDArray[np.object_]:
    """Give the asset of each row."""
    assets = labels(table, key)
    if (blank := assets == "").any():
        raise DataError(f"{table.place(int(blank.argmax()))} names no asset. Correct or delete it")
    return assets
