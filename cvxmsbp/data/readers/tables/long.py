"""Long tables: a row for each date and asset, and a column for each field."""

import re

import numpy as np
import pandas as pd

from cvxmsbp._notes import Notes, listing, quoted, row_label
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.grid import SAMPLE_ROWS, check_cell_count
from cvxmsbp.data.readers.cells.numbers import is_measurement, is_missing, is_number
from cvxmsbp.data.readers.names import mentions, plain, spelt_alike
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import (
    asset_names,
    choose_column,
    named_key,
    numeric_columns,
)
from cvxmsbp.data.readers.tables.layout import Layout, Panel, sample_of
from cvxmsbp.errors import DataError

_CLOCK = re.compile(r"\d\d?:\d\d.*")
# Numbers with fewer digits may count hours or scenarios, rather than stand for securities.
_SHORTEST_CODE = 4


def long_key(table: Table, dates: pd.DatetimeIndex, notes: Notes) -> int | None:
    """Give the column of assets, if the table is long.

    Under an unknown heading, it is the column whose labels recur and tell a date's rows apart.
    """
    if len(table.headers) > 1:
        return None
    key = named_key(table)
    if key is not None or 4 * dates.nunique() > 3 * len(dates):
        return key
    worded = []
    coded = []
    for column, name in enumerate(table.names):
        cells = {cell for cell in table.column(column)[:SAMPLE_ROWS] if not is_missing(cell)}
        if column == table.date_column or not cells or plain(name) in names.DATE:
            continue
        if any(is_measurement(cell) or _CLOCK.fullmatch(cell) for cell in cells):
            continue
        if any(not (is_number(cell) or is_date(cell)) for cell in cells):
            worded.append(column)
        elif all(map(str.isdigit, cells)):
            coded.append(column)
    key = next((column for column in worded + coded if _tells_apart(table, column, dates)), None)
    if key is None:
        # The reading then says which row is repeated.
        return worded[0] if worded and 2 * dates.nunique() <= len(dates) else None
    if key in coded and max(map(len, table.column(key))) < _SHORTEST_CODE:
        raise DataError(
            f"the dates repeat, and {quoted(table.names[key])} may number assets, hours or "
            'scenarios. Call it "ticker" if it names the assets'
        )
    notes.add(f"The column {quoted(table.names[key])} was taken to name the assets.")
    return key


def long_layout(table: Table, dates: pd.DatetimeIndex, key: int, notes: Notes) -> Layout:
    """Describe a long table whose assets are named in the column `key`."""
    among = numeric_columns(table, key, table.date_column)
    assets = asset_names(table, key)
    rows, index = pd.factorize(dates)
    columns, labels = pd.factorize(assets)
    check_cell_count(len(index), len(labels))
    if (repeats := pd.Index(rows * len(labels) + columns).duplicated()).any():
        row = int(repeats.argmax())
        raise DataError(
            f"{quoted(assets[row])} appears twice on {row_label(dates[row])} "
            f"({table.place(row)}). Keep one row for each date and asset"
        )

    units = [c for c, name in enumerate(table.names) if mentions(name, names.CURRENCY_WORDS)]
    pairs = (
        pair for c in units if c not in among for pair in zip(assets, table.column(c), strict=True)
    )
    currencies = {asset: unit for asset, unit in pairs if not is_missing(unit)}

    def read(field: str, notes: Notes) -> Panel:
        chosen = choose_column(table, among, field, [], notes)
        values, percent = table.numbers([chosen], assets[:, None], notes)
        wide = np.full((len(index), len(labels)), np.nan)
        wide[rows, columns] = values[:, 0]
        frame = pd.DataFrame(wide, index, list(labels))
        _check_spellings(frame)
        return Panel(frame, field, percent, keyed=True, currencies=currencies)

    fullest = np.flatnonzero(columns == np.bincount(columns).argmax())
    fields = {table.names[column]: column for column in among}
    return Layout(list(fields), read, sample_of(table, dates, fields, fullest))


def _tells_apart(table: Table, column: int, dates: pd.DatetimeIndex) -> bool:
    labels = table.column(column)
    recur = 2 * len(set(labels)) <= len(labels)
    return recur and pd.MultiIndex.from_arrays([dates, labels]).is_unique


def _check_spellings(frame: pd.DataFrame) -> None:
    for spellings in spelt_alike(frame.columns):
        # Names that share a date are distinct assets, as BAP and BAp are.
        if frame[spellings].count(axis=1).max() <= 1:
            raise DataError(
                f"{listing(map(ascii, spellings))} look like one asset. Spell it in one way"
            )
