"""Read the last price of each asset, from a history of prices or from a list of quotes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cvxmsbp._notes import FilePath, Notes, listing, reading, row_label
from cvxmsbp.data.provenance import reader_attrs
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.attributes import asset_table, numbers_by_asset
from cvxmsbp.data.readers.cells.grid import Grid
from cvxmsbp.data.readers.cells.numbers import is_number
from cvxmsbp.data.readers.infer.kinds import infer_kind
from cvxmsbp.data.readers.names import plain
from cvxmsbp.data.readers.sources import as_paths, read_source
from cvxmsbp.data.readers.tables.find import counts_rows, undated_table
from cvxmsbp.data.readers.tables.headings import named_key
from cvxmsbp.data.readers.tables.layout import Panel, Request
from cvxmsbp.errors import DataError

# Shares trade at the price as quoted, from which an adjusted one can be far.
_PREFERRED = (names.CLOSE, names.ADJUSTED_CLOSE)
# So few rows cannot show what kind of numbers they are.
_FEWEST_ROWS = 5
# Two prices of one share are far apart from this ratio on. Few shares move so much between a close
# and an order, and the smallest common split, five for four, moves them more.
_FAR = 1.2


def read_last_prices(
    path: FilePath | Sequence[FilePath],
    *,
    kind: str | None = None,
    column: str | None = None,
    keep: Sequence[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    until: pd.Timestamp | None = None,
) -> pd.DataFrame:
    """Read each asset's last price, and its date.

    The file has prices as `read_returns` takes them, with the same options, or one row an asset.
    The result has each asset's ``price`` and its ``date``, up to `until`. The date is NaT if the
    file has none, and assets without any price are left out.
    """
    request = Request(_PREFERRED, column, True, keep, dayfirst, decimal, sheet, encoding)
    paths, name = as_paths(path)
    with reading(name) as notes:
        panel = read_source(paths, request, notes, _list_of_quotes)
        frame = panel.frame if until is None else panel.frame[panel.frame.index <= until]
        frame = frame.dropna(axis=1, how="all")
        if frame.empty:
            raise DataError("every value is missing")
        if kind is None and len(frame) >= _FEWEST_ROWS:
            kind = infer_kind(frame, panel.field)
        if panel.percent or kind not in (None, "prices"):
            raise DataError("the values are returns, which give no prices. Give a file of prices")
        last = last_rows(frame)
        if (worthless := last["price"] <= 0).any():
            raise DataError(
                f"the last price of {listing(last.index[worthless])} is not positive. Correct it"
            )
        if (stale := last["date"] < last["date"].max()).any():
            places = (f"{asset} ({row_label(day)})" for asset, day in last["date"][stale].items())
            notes.add(f"The last price is older than the others for {listing(places, 3)}.")
    last.attrs = reader_attrs(paths, last.index, notes)
    return last


def _list_of_quotes(grid: Grid, request: Request, notes: Notes) -> Panel | None:
    """Read a table with one row an asset, if it is one, as a history of one row."""
    table = undated_table(grid, Notes())
    labels = table.column(0)
    is_history = all(is_number(cell) or not cell for cell in labels) or counts_rows(labels)
    if is_history and named_key(table) is None:
        return None
    table, key = asset_table(grid, request.column, notes)
    prices, percent = numbers_by_asset(table, key, request.column, request.preferred, notes)
    return Panel(pd.DataFrame([prices.to_numpy()], columns=prices.index), prices.name, percent)


def last_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the last ``price`` in each column, and its ``date``."""
    dated = isinstance(frame.index, pd.DatetimeIndex)
    dates = [prices.last_valid_index() if dated else pd.NaT for _, prices in frame.items()]
    columns = {"price": frame.ffill().iloc[-1].to_numpy(), "date": pd.DatetimeIndex(dates)}
    return pd.DataFrame(columns, pd.Index(frame.columns, name="asset"))


def with_quotes(closes: pd.DataFrame, quotes: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Put `quotes` in place of the last `closes`, and warn of those that look wrong.

    Both are tables of ``price`` and ``date`` by asset, as `read_last_prices` gives.
    """
    if len(unknown := quotes.index.difference(closes.index, sort=False)):
        spelt = {plain(str(asset)): f" (the prices have {asset})" for asset in closes.index}
        shown = (f"{asset}{spelt.get(plain(asset), '')}" for asset in unknown)
        notes.warn(f"The quotes of {listing(shown)} name no asset, and were not used.")
    new, old = quotes["price"].align(closes["price"], join="inner")
    if (far := far_apart(new, old)).any():
        shown = (f"{asset} ({new[asset]:g}, against {old[asset]:g})" for asset in far.index[far])
        notes.warn(
            f"The quotes of {listing(shown)} are far from the last close, and the orders use them. "
            "Look for pence, another currency or a split."
        )
    merged = pd.concat([quotes, closes.drop(quotes.index, errors="ignore")])
    merged.attrs = quotes.attrs
    return merged


def far_apart(first: pd.Series, second: pd.Series) -> pd.Series:
    """Mark the assets for which two prices or values differ by more than a market's move."""
    return np.maximum(first.abs(), second.abs()) > _FAR * np.minimum(first.abs(), second.abs())
