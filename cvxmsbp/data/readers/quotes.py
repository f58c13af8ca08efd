"""Read the last price of each asset, from a history of prices or from a list of quotes."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from cvxmsbp._notes import FilePath, Notes, listing, reading
from cvxmsbp.data.account.prices import Prices
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.attributes import asset_table, numbers_by_asset
from cvxmsbp.data.readers.cells.grid import Grid
from cvxmsbp.data.readers.cells.numbers import is_number
from cvxmsbp.data.readers.infer.kinds import infer_kind
from cvxmsbp.data.readers.sources import as_paths, read_source
from cvxmsbp.data.readers.tables.find import counts_rows, undated_table
from cvxmsbp.data.readers.tables.headings import currencies_by_asset, named_key
from cvxmsbp.data.readers.tables.layout import Panel, Request
from cvxmsbp.errors import DataError

# Shares trade at the price as quoted, from which an adjusted one can be far.
_PREFERRED = (names.CLOSE, names.ADJUSTED_CLOSE)
# So few rows cannot show what kind of numbers they are.
_FEWEST_ROWS = 5


def read_prices(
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
    as_of: pd.Timestamp | None = None,
) -> Prices:
    """Read each asset's last price, and its date.

    The file has prices as `read_returns` takes them, with the same options, or one row an asset.
    Rows after `until` are left out, as are assets without any price. `as_of` is as in `Prices`.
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
        last = frame.ffill().iloc[-1]
        if (worthless := last < 0 if len(frame) > 1 else last <= 0).any():
            raise DataError(
                f"the last price of {listing(last.index[worthless])} is not positive. Correct it"
            )
        currencies = {code: asset for asset, code in panel.currencies.items() if asset in frame}
        if len(currencies) > 1:
            shown = listing(f"{code} (as for {asset})" for code, asset in currencies.items())
            raise DataError(
                f"the prices are in several currencies: {shown}. Orders are in one. Convert the "
                "prices, or leave the other assets out"
            )
    currency = next(iter(currencies), None)
    return replace(Prices.of(frame, as_of), currency=currency, splits=panel.splits)


def _list_of_quotes(grid: Grid, request: Request, notes: Notes) -> Panel | None:
    """Read a table with one row an asset, if it is one, as a history of one row."""
    table = undated_table(grid, Notes())
    labels = table.column(0)
    is_history = all(is_number(cell) or not cell for cell in labels) or counts_rows(labels)
    if is_history and named_key(table) is None:
        return None
    table, key = asset_table(grid, request.column, notes)
    prices, percent = numbers_by_asset(table, key, request.column, request.preferred, notes)
    frame = pd.DataFrame([prices.to_numpy()], columns=prices.index)
    return Panel(frame, prices.name, percent, currencies=currencies_by_asset(table, key))
