"""Turn a wide or long table into numbers by date and asset."""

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
from cvxmsbp.data.readers.cells.dates import parse_dates
from cvxmsbp.data.readers.cells.numbers import is_measurement
from cvxmsbp.data.readers.infer.ohlc import closing_field, price_columns
from cvxmsbp.data.readers.infer.splits import jumps_by_change, jumps_by_factor, stated_change
from cvxmsbp.data.readers.names import plain
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import choose_field, preferred_fields
from cvxmsbp.data.readers.tables.layout import Layout, Panel, Request
from cvxmsbp.data.readers.tables.long import long_key, long_layout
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
    """Scale the closes before each split that the file states, so that the last stays as quoted."""
    if plain(panel.field) in names.ADJUSTED_CLOSE + names.RETURN:
        return panel
    find_jumps: Callable[[pd.Series, pd.Series], pd.Series] = jumps_by_factor
    field = next((field for field in layout.fields if plain(field) in names.SPLIT), None)
    by_change = request.column is None and panel.field in price_columns(layout.sample)
    if field is None and by_change and (stated := stated_change(layout.sample, panel.field)):
        field, find_jumps = stated.field, partial(jumps_by_change, form=stated.form)
    if field is None:
        return panel
    closes, undone = panel.frame.copy(), []
    # If that field cannot be read, a plan still finds a split by its jump.
    with suppress(DataError):
        values = check_labels(layout.read(field, Notes()).frame)
        if panel.nameless:
            values.columns = closes.columns
        for asset in closes.columns.intersection(values.columns):
            prices = closes[asset][closes[asset] > 0]
            if (jumps := find_jumps(prices, values[asset])).any():
                closes.loc[prices.index, asset] = prices * np.exp(jumps.sum() - jumps.cumsum())
                undone.append(f"{asset} ({row_label(jumps.abs().idxmax())})")
    if undone:
        notes.add(
            f"The close was adjusted for a split in {listing(undone, 3)}, by {quoted(field)}."
        )
    return replace(panel, frame=closes)
