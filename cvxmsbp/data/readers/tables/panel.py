"""Turn a wide or long table into numbers by date and asset.

A long table has a row for each date and asset, and a column for each field.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cvxmsbp._notes import Notes, listing, quoted, row_label
from cvxmsbp.data.quality import check_labels
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import is_date, parse_dates
from cvxmsbp.data.readers.cells.grid import SAMPLE_ROWS, check_cell_count
from cvxmsbp.data.readers.cells.numbers import is_measurement, is_missing, is_number
from cvxmsbp.data.readers.infer.ohlc import closing_field, price_columns
from cvxmsbp.data.readers.infer.splits import jumps_by_change, jumps_by_factor, stated_change
from cvxmsbp.data.readers.names import plain, spelt_alike
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import (
    asset_names,
    choose_column,
    choose_field,
    currencies_by_asset,
    named_key,
    numeric_columns,
    preferred_fields,
)
from cvxmsbp.data.readers.tables.layout import Layout, Panel, Request, sample_of
from cvxmsbp.data.readers.tables.wide import wide_layout
from cvxmsbp.errors import DataError

# How research libraries write a gap.
GAP_CODES = (-99.99, -999.0)
_RATIO = re.compile(r"(\d+) ?(?::|/|-?for-?) ?([1-9]\d*)")


def read_panel(table: Table, request: Request, notes: Notes) -> Panel:
    """Read one field of a table's assets, oldest first."""
    _write_ratios_as_numbers(table)
    layout = _layout(table, request, notes)
    panel = layout.read(_field(layout, request, notes), notes)
    frame = check_labels(panel.frame)
    if (gaps := np.isin(frame.to_numpy(), GAP_CODES)).any():
        notes.add(f"Values of -99.99 or -999 were read as missing ({gaps.sum()} in all).")
        frame = frame.mask(gaps)
    panel = replace(panel, frame=frame)
    return _without_splits(panel, layout, request, notes) if request.quotes else panel


def _layout(table: Table, request: Request, notes: Notes) -> Layout:
    if table.date_column is None:
        if any(map(is_measurement, table.names)):
            raise DataError("the table's columns have no names. Add a header")
        return wide_layout(table, pd.RangeIndex(len(table.rows)), request, notes)
    dates = parse_dates(table.column(table.date_column), table.place, request.dayfirst, notes)
    key = long_key(table, dates, notes)
    if key is None:
        return wide_layout(table, dates, request, notes)
    return long_layout(table, dates, key, notes)


def _field(layout: Layout, request: Request, notes: Notes) -> str:
    """Choose the field by its name or, where no name is known, by its numbers."""
    named = request.column is not None or preferred_fields(layout.fields, request.preferred)
    if request.quotes and not named and (close := closing_field(layout.sample)) is not None:
        notes.add(f'The values were taken from "{close}", which moves as a close does.')
        return close
    return choose_field(layout.fields, request.column, request.preferred, notes)


def _write_ratios_as_numbers(table: Table) -> None:
    """Turn a split such as ``3:2`` into its factor, in a form that needs no decimal mark."""
    for column, headings in enumerate(zip(*table.headers, strict=True)):
        if any(plain(heading) in names.SPLIT for heading in headings):
            for row, ratio in zip(
                table.rows, map(_RATIO.fullmatch, table.column(column)), strict=True
            ):
                if ratio:
                    table.grid.cells[row, column] = f"{10**9 * int(ratio[1]) // int(ratio[2])}e-9"


def _without_splits(panel: Panel, layout: Layout, request: Request, notes: Notes) -> Panel:
    """Scale the closes before each split that the file states, and note the latest one's day."""
    is_adjusted = plain(panel.field) in names.ADJUSTED_CLOSE + names.RETURN
    find_jumps: Callable[[pd.Series, pd.Series], pd.Series] = jumps_by_factor
    field = next((field for field in layout.fields if plain(field) in names.SPLIT), None)
    by_change = (
        not is_adjusted and request.column is None and panel.field in price_columns(layout.sample)
    )
    if field is None and by_change and (stated := stated_change(layout.sample, panel.field)):
        field, find_jumps = stated.field, partial(jumps_by_change, form=stated.form)
    if field is None:
        return panel
    closes, undone = panel.frame.copy(), []
    splits: dict[str, pd.Timestamp] = {}
    # If that field cannot be read, a plan still finds a split by its jump.
    with suppress(DataError):
        values = check_labels(layout.read(field, Notes()).frame)
        if panel.nameless:
            values.columns = closes.columns
        for asset in closes.columns.intersection(values.columns):
            prices = closes[asset][closes[asset] > 0]
            jumps = find_jumps(prices, values[asset])
            # Closes that are adjusted already do not jump, yet the count of shares has changed.
            factors = values[asset].fillna(0)
            is_split = ~factors.isin((0, 1)) if find_jumps is jumps_by_factor else jumps != 0
            if is_split.any():
                splits[asset] = is_split.index[is_split][-1]
            if jumps.any() and not is_adjusted:
                closes.loc[prices.index, asset] = prices * np.exp(jumps.sum() - jumps.cumsum())
                undone.append(f"{asset} ({row_label(jumps.abs().idxmax())})")
    if undone:
        notes.add(
            f"The close was adjusted for a split in {listing(undone, 3)}, by {quoted(field)}."
        )
    return replace(panel, frame=closes, splits=splits)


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

    currencies = currencies_by_asset(table, key)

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
