"""One sheet of an xlsx workbook as a grid."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import closing
from importlib.util import find_spec
from itertools import islice
from typing import Any
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp.data.readers.cells.grid import SAMPLE_ROWS, Grid, check_cell_count, typed_grid
from cvxmsbp.data.readers.names import says_percent
from cvxmsbp.errors import DataError

# A workbook is parsed some 20 times slower than text. This much XML holds about 2 million cells.
MAX_WORKBOOK_BYTES = 100_000_000
# Real sheets unpack to at most about 20 times their size. Small files may exceed that.
_MOST_INFLATION = 100
_SMALL_BYTES = 5_000_000
# Real workbooks nest their XML about 15 deep.
_MOST_DEPTH = 100


def workbook_grid(content: bytes, sheet: str | None, decimal: str | None, notes: Notes) -> Grid:
    """Read the named sheet, or the only one that holds a table."""
    try:
        _check_archive(content)
        with closing(_open(content, True)) as book, closing(_open(content, False)) as formulas:
            pages = {page.title: page for page in book.worksheets}
            name = _choose_sheet(pages, sheet)
            values = _values(pages[name], formulas[name])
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


def _check_archive(content: bytes) -> None:
    """Refuse a workbook that is too large or too deeply nested, before openpyxl builds it."""
    depth = 0

    def nest(step: int) -> None:
        nonlocal depth
        if (depth := depth + step) > _MOST_DEPTH:
            raise DataError(f"the workbook is nested over {_MOST_DEPTH} deep. Save it as CSV")

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError("this is a zip archive but no xlsx workbook. Unpack or convert it")
        limit = min(MAX_WORKBOOK_BYTES, max(_SMALL_BYTES, _MOST_INFLATION * len(content)))
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise DataError(
                f"the workbook exceeds its limit of {limit / 1e6:.3g} MB after decompression. "
                "Save the sheet as CSV"
            )
        for name in archive.namelist():
            if name.endswith((".xml", ".rels")):
                parser = expat.ParserCreate()
                parser.StartElementHandler = lambda *_: nest(1)
                parser.EndElementHandler = lambda _: nest(-1)
                parser.ParseFile(archive.open(name))


def _open(content: bytes, values: bool) -> Any:
    if find_spec("openpyxl") is None:
        raise DataError("reading xlsx needs openpyxl. Run: pip install 'cvxmsbp[excel]'")
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=values, keep_links=False
    )


def _rows(page: Any, values_only: bool) -> Iterator[tuple[Any, ...]]:
    # The size that a sheet declares includes cells that have a format and nothing else.
    page.reset_dimensions()
    return page.iter_rows(values_only=values_only)


def _values(page: Any, formulas: Any) -> NDArray[np.object_]:
    """Give a sheet's stored values. `formulas` is the same sheet, as it was typed."""
    cells = {}
    height = width = 0
    headed_percent = set()
    for row, (stored, typed) in enumerate(
        zip(_rows(page, False), _rows(formulas, True), strict=True)
    ):
        if typed.count(None) == len(typed):
            continue
        for column, cell in enumerate(stored):
            value = cell.value
            # A formula that gives empty text has the type "str".
            if value is None and typed[column] is not None and cell.data_type == "n":
                raise DataError(
                    f"cell {cell.coordinate} is a formula without a value. Open the workbook in a "
                    "spreadsheet and save it"
                )
            if isinstance(value, str) and says_percent(value):
                headed_percent.add(column)
            elif (
                column in headed_percent
                and isinstance(value, int | float)
                and "%" in cell.number_format
            ):
                # The sheet shows 8% and stores 0.08, which its heading would make 0.08%.
                value = f"{round(value * 1e14)}e-12%"
            if value not in (None, ""):
                cells[row, column] = value
                height, width = row + 1, max(width, column + 1)
        check_cell_count(height, width)
    values = np.full((height, width), None, dtype=object)
    for place, value in cells.items():
        values[place] = value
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
        counts = (len(row) - row.count(None) for row in _rows(pages[name], True))
        return sum(count > 1 for count in islice(filter(None, counts), SAMPLE_ROWS)) > 1

    tables = names if len(names) == 1 else [name for name in names if holds_table(name)]
    if len(tables) != 1:
        raise DataError(
            f"pass {argument('sheet')} to choose among the sheets {listing(tables or names, 20)}"
        )
    return tables[0]
