"""Choose the rows that name the columns, among those above a table's first date."""

import re
from collections.abc import Sequence

import numpy as np

from cvxmsbp._notes import quoted
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.grid import Grid
from cvxmsbp.data.readers.names import field_share, plain
from cvxmsbp.data.readers.numerals import is_measurement, is_number
from cvxmsbp.errors import DataError

Row = list[str]

_CURRENCY_SIGN = re.compile(r"[A-Z]{0,2}[$€£¥]")


def headers_above(grid: Grid, above: Sequence[int], first: int, column: int) -> list[Row]:
    """Give the row that names the columns, or the two that name their assets and fields.

    `above` holds the filled rows before the `first` date, which stands in `column`.
    """
    # This passes over a row of dashes, and yfinance's third row, which holds only "Date".
    numbers = [row for row in above if set(np.delete(grid.cells[row], column)) - {"", "-"}]
    if not numbers:
        raise DataError(
            f"no row above row {first + 1} names the columns. Add a header, and separate cells "
            "by commas, semicolons or tabs"
        )
    *higher, lower = (list(grid.cells[row]) for row in numbers)
    upper = higher[-1] if higher else [""] * len(lower)
    lower_named, upper_named = (plain(row[column]) in names.DATE for row in (lower, upper))
    if not lower_named and any(map(is_measurement, lower)):
        raise no_date(lower[column], numbers[-1])

    upper_names, lower_names = _headings(upper, column), _headings(lower, column)
    # "Close" needs another row to name its asset, unless a column of tickers does.
    is_long = any(plain(name) in names.ASSET for name in lower_names)
    if upper_names and not is_long:
        if field_share(lower_names) > 0.5:
            return [_assets_above(higher, lower, column) or upper, lower]
        if field_share(upper_names) > 0.5 and not _repeats(lower_names, upper_names):
            return [upper, lower]
    if upper_named and not lower_named and len(upper_names) >= len(lower_names):
        # The lower row holds units, unless it is data that lost its date.
        if any(map(is_number, lower)):
            raise no_date(lower[column], numbers[-1])
        return [upper]
    if is_long or not higher:
        return [lower]
    return _by_repeats(higher, lower, column)


def spread(row: Row) -> Row:
    """Copy each name over the blanks to its right, which is how merged cells are saved."""
    filled = list(row)
    for position in range(1, len(filled)):
        filled[position] = filled[position] or filled[position - 1]
    return filled


def no_date(cell: str, row: int) -> DataError:
    """Give the error for a row of data without a date."""
    return DataError(
        f"row {row + 1} has {quoted(cell)} where a date should be. Correct or delete the row"
    )


def _headings(row: Row, column: int) -> Row:
    return [cell for other, cell in enumerate(row) if cell and other != column]


def _repeats(lower: Row, upper: Row) -> bool:
    """Tell whether two full rows, even together, give two columns one name."""
    return len(lower) == len(upper) and len(set(zip(lower, upper, strict=True))) < len(lower)


def _assets_above(higher: list[Row], lower: Row, column: int) -> Row | None:
    """Give the nearest row that holds no fields, and tells apart the columns of `lower`."""
    used = [other for other, cell in enumerate(lower) if cell and other != column]
    fitting = []
    for row in reversed(higher):
        owners = spread([cell if other != column else "" for other, cell in enumerate(row)])
        pairs = {(owners[other], lower[other]) for other in used if owners[other]}
        if len(pairs) == len(used) and field_share(_headings(row, column)) <= 0.5:
            fitting.append(row)
    # A row with half fields may be "Last Price" beside an unknown one, or LOW beside a ticker.
    return min(fitting, key=lambda row: field_share(_headings(row, column)) == 0.5, default=None)


def _by_repeats(higher: list[Row], lower: Row, column: int) -> list[Row]:
    """Choose among rows of unknown words: assets' names differ, while units and fields repeat."""
    headings = _headings(lower, column)
    is_units = plain(lower[column]) in names.UNIT or all(map(_CURRENCY_SIGN.fullmatch, headings))
    if not is_units and len(set(headings)) == len(headings):
        return [lower]

    used = [other for other, cell in enumerate(lower) if cell and other != column]
    naming = [row for row in higher if len({row[other] for other in used} - {""}) == len(used)]
    if len(used) == 1:
        # With one asset, a detail such as "Source, a vendor" looks like a name.
        naming = [row for row in naming if plain(row[column]) in names.ASSET]
    if naming:
        marked = [row for row in naming if plain(row[column]) in names.HEADER_MARKS]
        return [(marked or naming)[0]]
    assets = None if is_units else _assets_above(higher, lower, column)
    return [lower] if assets is None else [assets, lower]
