"""Turn a wide or long table into numbers by date and asset."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cvxmsbp._notes import Notes, listing
from cvxmsbp.data.quality import check_labels
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import parse_dates
from cvxmsbp.data.readers.cells.numbers import is_measurement
from cvxmsbp.data.readers.infer.ohlc import closing_field, price_columns
from cvxmsbp.data.readers.infer.splits import adjusted, stated_change
from cvxmsbp.data.readers.names import plain
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import choose_field, preferred_fields
from cvxmsbp.data.readers.tables.layout import Layout, Panel, Request
from cvxmsbp.data.readers.tables.long import long_key, long_layout
from cvxmsbp.data.readers.tables.wide import wide_layout
from cvxmsbp.errors import DataError

# How research libraries write a gap.
GAP_CODES = (-99.99, -999.0)


def read_panel(table: Table, request: Request, notes: Notes) -> Panel:
    """Read one field of a table's assets, oldest first."""
    layout = _layout(table, request, notes)
    panel = layout.read(_field(layout, request, notes), notes)
    frame = check_labels(panel.frame)
    if (gaps := np.isin(frame.to_numpy(), GAP_CODES)).any():
        notes.add(f"Values of -99.99 or -999 were read as missing ({gaps.sum()} in all).")
        frame = frame.mask(gaps)
    panel = replace(panel, frame=frame)
    return _checked_close(panel, layout, request, notes) if request.quotes else panel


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


def _checked_close(panel: Panel, layout: Layout, request: Request, notes: Notes) -> Panel:
    """Hold a close against the change that the file states for it, if there is one."""
    is_price = panel.field in price_columns(layout.sample)
    if not is_price or plain(panel.field) in names.ADJUSTED_CLOSE:
        return panel
    stated = stated_change(layout.sample, panel.field)
    if stated is None:
        return panel
    try:
        changes = check_labels(layout.read(stated.field, Notes()).frame)
    except DataError as error:
        notes.warn(f"The close could not be checked for splits, since {listing([error])}.")
        return panel
    if panel.nameless:
        changes.columns = panel.frame.columns
    closes = adjusted(panel.frame, changes, stated, notes, mend=request.column is None)
    return replace(panel, frame=closes)
