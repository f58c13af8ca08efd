"""Find a table and its header rows in a grid, among titles, notes and totals."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._notes import Notes, listing, quoted
from cvxmsbp._types import Floats
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.grid import SAMPLE_ROWS, Grid
from cvxmsbp.data.readers.cells.numbers import (
    is_letter_code,
    is_measurement,
    is_missing,
    is_number,
    parse_numbers,
)
from cvxmsbp.data.readers.names import field_share, plain
from cvxmsbp.errors import DataError

Row = list[str]
Rows = NDArray[np.int_]

# A time of day alone, as in "16:00" or "4:00:01 PM ET", stands for today's unfinished row.
_LIVE_QUOTE = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[A-Za-z.]{1,4}){0,2}")
_CURRENCY_SIGN = re.compile(r"[A-Z]{0,2}[$€£¥]")


@dataclass(frozen=True)
class Table:
    """Which rows of a grid are the header and which the data."""

    grid: Grid
    headers: list[list[str]]
    """The header rows, top to bottom. The last names the columns."""
    rows: Rows
    date_column: int | None = None

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return self.headers[-1]

    def column(self, column: int) -> NDArray[np.object_]:
        """Give the data cells of a column."""
        return self.grid.cells[self.rows, column]

    def place(self, row: int | np.integer) -> str:
        """Name a data row as an editor or a spreadsheet counts it."""
        return f"row {self.rows[row] + 1}"

    def numbers(
        self,
        columns: Sequence[int],
        assets: Sequence[str] | NDArray[np.object_],
        notes: Notes | None = None,
    ) -> tuple[Floats, bool]:
        """Parse columns as `parse_numbers` does. `assets` broadcasts to the cells, to name them.

        Given `notes` to record it in, letter codes count as missing values.
        """
        cells = self.grid.cells[np.ix_(self.rows, np.asarray(columns, dtype=int))]
        if notes is not None:
            _blank_letter_codes(cells, notes)
        owners = np.broadcast_to(np.asarray(assets, dtype=object), cells.shape)

        def place(row: int, column: int) -> str:
            when = "" if self.date_column is None else f" on {self.column(self.date_column)[row]}"
            return f"the value of {listing([owners[row, column]])}{when} ({self.place(row)})"

        grid = self.grid
        top = grid.cells[self.rows[:SAMPLE_ROWS]]
        others = top if self.date_column is None else np.delete(top, self.date_column, axis=1)
        return parse_numbers(
            cells,
            place,
            decimal=grid.decimal,
            point_is_decimal=grid.point_is_decimal,
            neighbours=others.ravel(),
        )


def dated_table(grid: Grid, notes: Notes) -> Table | None:
    """Find the table that has a date in each row, if there is one."""
    rows = _filled_rows(grid)
    found = _find_dates(grid.cells[rows[:SAMPLE_ROWS]])
    if found is None:
        return None
    column, start, named = found
    if live := [row for row in rows if _LIVE_QUOTE.fullmatch(grid.cells[row, column])]:
        notes.add(f"Left out row {listing(row + 1 for row in live)}, a live quote without a date.")
        start -= int((np.array(live) < rows[start]).sum())
        rows = np.setdiff1d(rows, live)
    headers = _headers_above(grid, list(rows[:start]), rows[start], column)
    labels = grid.cells[rows[start:], column]
    undated = {label for label in set(labels) if not is_date(label, named=named)}
    end = next((row for row, label in enumerate(labels) if label in undated), len(labels)) + start
    _check_remainder(grid, rows[end - 1], rows[end:], column, notes)
    return _checked(Table(grid, headers, rows[start:end], column))


def undated_table(grid: Grid, notes: Notes) -> Table:
    """Find the table whose header is the first full row, or the row that names the assets."""
    rows = _filled_rows(grid)
    top = grid.cells[rows[:SAMPLE_ROWS]]
    counts = (top != "").sum(axis=1)
    usual = max(Counter(counts.tolist()).items(), key=lambda item: (item[1] * item[0], item[0]))[0]
    corner = int((top != "").any(axis=0).argmax())
    start = int(np.argmax(counts + ((top[:, corner] == "") & (counts > 0)) >= usual))
    for row in range(min(len(top), 30)):
        if counts[row] >= max(usual - 1, 2) and any(map(is_measurement, top[row])):
            break
        if counts[row] > 1 and any(plain(cell) in names.HEADER_MARKS for cell in top[row]):
            start = row
            break

    if any(map(is_measurement, top[start])):
        # This is data, so the header is a row with a blank heading, above the first numbers.
        worded = [row for row in range(start) if not any(map(is_number, top[row]))]
        if worded and counts[worded[-1]] > max(usual / 2, 1):
            start = worded[-1]

    header = list(top[start])
    body = _first_table(grid, header, rows[start + 1 :], notes)
    while body and _is_units(grid.cells[body[0]], corner):
        del body[0]
    while body and usual > 1 and _is_remark(grid.cells[body[-1]]):
        notes.add(f"Row {body.pop() + 1} was left out as a remark.")
    if body and _is_total(grid.cells[body[-1]]):
        notes.add(f"Row {body.pop() + 1} was left out as a total.")
    return _checked(Table(grid, [header], np.array(body, dtype=int)))


def _first_table(grid: Grid, header: Row, rows: Rows, notes: Notes) -> list[int]:
    """Give the rows before a second table. A repeat of the header only starts a new section."""
    body: list[int] = []
    last = None
    for row in rows:
        cells = grid.cells[row]
        if any(map(is_number, cells)):
            last = row
        elif (
            last is not None
            and len(words := np.flatnonzero([not is_missing(c) for c in cells])) > 1
        ):
            # A second header follows a gap or a title, and has words where the numbers were.
            heads = row > last + 1 and any(map(is_number, grid.cells[last, words]))
            if (repeat := list(cells) == header) or heads:
                # Titles stand between the last row of numbers and the header.
                body = [r for r in body if r <= last or (grid.cells[r] != "").sum() > 1]
                if repeat:
                    continue
                notes.add(f"Only the first table was read; another starts at row {row + 1}.")
                break
        body.append(row)
    return body


def counts_rows(cells: NDArray[np.object_]) -> bool:
    """Tell whether a column only numbers the rows upward, as 1, 2, 3 or T1, T2, T3."""
    matches = [re.fullmatch(r"(\D*?)(0|[1-9]\d{0,8}|(?<=\D)\d{1,9})", cell) for cell in cells]
    parts = [(match[1], int(match[2])) for match in matches if match]
    if len(parts) < len(cells) or (not parts[0][0] and parts[0][1] > 1):
        return False
    return all(after == (word, number + 1) for (word, number), after in pairwise(parts))


def _blank_letter_codes(cells: NDArray[np.object_], notes: Notes) -> None:
    """Empty the cells where a database gives a letter for the reason that a value is missing."""
    short = {cell for cell in cells.ravel().tolist() if len(cell) < 6}
    if codes := sorted(filter(is_letter_code, short)):
        coded = np.isin(cells, codes)
        notes.add(f"The codes {listing(codes)} were read as missing ({coded.sum()} in all).")
        cells[coded] = ""


def _filled_rows(grid: Grid) -> Rows:
    rows = np.flatnonzero((grid.cells != "").any(axis=1))
    if not rows.size:
        raise DataError("the file is empty")
    return rows


def _find_dates(top: NDArray[np.object_]) -> tuple[int, int, bool] | None:
    """Give the column of dates, the row where they start, and whether a date's name heads it."""
    found = []
    for column, cells in enumerate(top.T):
        words = [plain(cell) for cell in cells]
        heading = next((row for row, word in enumerate(words) if word in names.DATE), -1)
        named = heading >= 0
        # Elsewhere, a bare 200012 may as well be a volume or an asset's code.
        bare = named or (column == 0 and not any(word in names.ASSET for word in words))
        dated = [
            row
            for row in range(heading + 1, len(cells))
            if (bare or not cells[row].isdigit()) and is_date(cells[row], named=named)
        ]
        valued = sum(any(map(str.isdigit, cell)) for cell in cells[heading + 1 :])
        if 4 * len(dated) <= valued or not (bare or len(dated) > 1):
            continue
        # A date with no values, and a gap before the next, is the day of the export.
        alone = not any(map(is_number, np.delete(top[dated[0]], column)))
        start = dated[1] if len(dated) > 1 and alone and dated[1] > dated[0] + 1 else dated[0]
        rank = names.DATE.index(words[heading]) if named else len(names.DATE)
        found.append((rank, column, start, named))
        if rank == 0:
            break
    return min(found)[1:] if found else None


def _check_remainder(grid: Grid, last: int, rest: Rows, column: int, notes: Notes) -> None:
    """Accept what follows the dated rows only if it is remarks, totals or a separate table."""
    for position, row in enumerate(rest):
        cells = grid.cells[row]
        if _is_total(cells):
            notes.add(f"Row {row + 1} was left out as a total.")
        elif is_date(cells[column]) or any(map(is_number, cells)):
            has_title = position > 0 and rest[0] > last + 1 and _is_remark(grid.cells[rest[0]])
            if not has_title:
                raise _no_date(grid.cells[rest[0], column], rest[0])
            notes.add(f"Only the first table was read; another starts at row {rest[0] + 1}.")
            return


def _is_total(cells: NDArray[np.object_]) -> bool:
    words = [cell for cell in cells if cell and not is_number(cell)]
    # SUM in capitals is a ticker.
    return len(words) == 1 and words[0] != "SUM" and plain(words[0]) in names.TOTAL


def _is_remark(cells: NDArray[np.object_]) -> bool:
    """Tell whether a row is a phrase or a rule, rather than an asset that lacks its values."""
    filled = [cell for cell in cells if cell]
    return len(filled) == 1 and not is_number(filled[0]) and bool(re.search(r"^\W|\s", filled[0]))


def _is_units(cells: NDArray[np.object_], corner: int) -> bool:
    return cells[corner] in ("", "-") and not any(
        is_number(cell) or cell.isupper() for cell in cells if cell not in ("USD", "EUR")
    )


def _checked(table: Table) -> Table:
    """Refuse rows that do not line up with the header, whose values would go to other assets."""
    if not table.rows.size:
        raise DataError("there are no rows of data under the header")
    width = max(column for row in table.headers for column, name in enumerate(row) if name) + 1
    lengths = table.grid.lengths[table.rows]
    spills = (table.grid.cells[table.rows, width:] != "").any(axis=1)
    if (uneven := np.flatnonzero((lengths < width) | spills)).size:
        raise DataError(
            f"{table.place(uneven[0])} has {lengths[uneven[0]]} cells, but the header names "
            f"{width}. Look for a missing name, a missing cell or a separator inside a value"
        )
    return table


def _headers_above(grid: Grid, above: Sequence[int], first: int, column: int) -> list[Row]:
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
        raise _no_date(lower[column], numbers[-1])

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
            raise _no_date(lower[column], numbers[-1])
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


def _no_date(cell: str, row: int) -> DataError:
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
