"""One sheet of an xlsx workbook as a grid."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import closing
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp.data.readers.cells.grid import (
    SAMPLE_ROWS,
    Grid,
    check_byte_count,
    check_cell_count,
    typed_grid,
)
from cvxmsbp.errors import DataError


def workbook_grid(content: bytes, sheet: str | None, decimal: str | None, notes: Notes) -> Grid:
    """Read the named sheet, or the only one that holds a table."""
    try:
        with closing(_open(content)) as book:
            pages = {page.title: page for page in book.worksheets}
            name = _choose_sheet(pages, sheet)
            values = _values(pages[name])
    except (DataError, MemoryError):
        raise
    # openpyxl has no error of its own for a file that it cannot parse, and raises nearly any kind.
    except Exception as error:
        raise DataError(
            "the workbook is damaged, or in a form that openpyxl cannot open "
            f"({listing([error])}). "
            "Save it again from a spreadsheet, or as CSV"
        ) from error
    if len(pages) > 1:
        notes.add(f'The sheet "{name}" was read.')
    return typed_grid(values, decimal)


def _open(content: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_byte_count(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError("this is a zip archive but no xlsx workbook. Unpack or convert it")
    if find_spec("openpyxl") is None:
        raise DataError("reading xlsx needs openpyxl. Run: pip install 'cvxmsbp[excel]'")
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )


def _filled_rows(page: Any) -> Iterator[tuple[int, dict[int, Any]]]:
    """Yield the number of each row that has a value, and its values by column."""
    # The size that a sheet declares includes cells that have a format and nothing else.
    page.reset_dimensions()
    for number, row in enumerate(page.iter_rows(values_only=True)):
        if row.count(None) == len(row):
            continue
        if filled := {column: cell for column, cell in enumerate(row) if cell not in (None, "")}:
            yield number, filled


def _values(page: Any) -> NDArray[np.object_]:
    from openpyxl.cell.cell import ERROR_CODES

    rows = {}
    width = 0
    for number, filled in _filled_rows(page):
        width = max(width, max(filled) + 1)
        check_cell_count(number + 1, width)
        rows[number] = filled
    values = np.full((max(rows, default=-1) + 1, width), None, dtype=object)
    for number, filled in rows.items():
        for column, cell in filled.items():
            if cell not in ERROR_CODES:
                values[number, column] = cell
    return values


def _choose_sheet(pages: dict[str, Any], sheet: str | None) -> str:
    names = list(pages)
    if sheet is not None:
        if sheet not in names:
            raise DataError(
                f"there is no {argument('sheet', sheet)}. The sheets are {listing(names, 20)}"
            )
        return sheet

    def holds_table(name: str) -> bool:
        top = islice(_filled_rows(pages[name]), SAMPLE_ROWS)
        return sum(len(filled) > 1 for _, filled in top) > 1

    tables = names if len(names) == 1 else [name for name in names if holds_table(name)]
    if len(tables) != 1:
        raise DataError(
            f"pass {argument('sheet')} to choose among the sheets {listing(tables or names, 20)}"
        )
    return tables[0]
