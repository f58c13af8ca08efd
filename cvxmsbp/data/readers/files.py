"""A text file or workbook as a grid of text cells."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxmsbp.data.notes import FilePath, Notes, listing
from cvxmsbp.data.readers.dates import is_date
from cvxmsbp.data.readers.numerals import is_number
from cvxmsbp.errors import DataError, InputError

MAX_BYTES = 500_000_000
MAX_CELLS = 40_000_000
# The layout of a file is judged from this many rows.
SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Grid:
    """The cells of a file, stripped of spaces, and what is known of its decimal mark."""

    cells: NDArray[np.object_]
    lengths: NDArray[np.int_]
    """How many cells each row had before the short ones were padded."""
    decimal: str | None
    point_is_decimal: bool


def read_grid(
    path: FilePath, notes: Notes, *, decimal: str | None, sheet: str | None, encoding: str | None
) -> Grid:
    """Read delimited text, gzipped or not, or an xlsx workbook, whatever the file is called."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal={decimal!r} is not known. Pass decimal="." or decimal=",".')
    content = _read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _workbook_grid(content, sheet, decimal, notes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old or encrypted Excel file. Save it as xlsx or CSV")
    if sheet is not None:
        raise DataError("this is not a workbook, so leave out sheet=")
    return _text_grid(_as_utf8(content, encoding, notes), decimal)


def check_cell_count(rows: int, columns: int) -> None:
    """Refuse a table beyond the limit, before it is built."""
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"{rows:,} rows by {columns:,} columns exceed the limit of {MAX_CELLS:,} cells. "
            "Keep only the assets and dates that you need"
        )


def _check_byte_count(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"the file exceeds the limit of {MAX_BYTES / 1e6:g} MB after decompression. "
            "Keep only the assets and dates that you need"
        )


def _read_bytes(path: FilePath) -> bytes:
    try:
        file = Path(path).expanduser()
    except TypeError:
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.") from None
    try:
        _check_byte_count(file.stat().st_size)
        content = bytearray()
        with file.open("rb") as stream:
            # A pipe has no size to ask for.
            while block := stream.read(1 << 20):
                content += block
                _check_byte_count(len(content))
        if not content.startswith(b"\x1f\x8b"):
            return bytes(content)
        # Measured first, so that an oversized file is refused without being held in memory.
        with gzip.open(io.BytesIO(content)) as unpacked:
            _check_byte_count(unpacked.seek(MAX_BYTES + 1))
        return gzip.decompress(content)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"the gzip file is damaged or cut short ({error})") from error
    except OSError as error:
        raise DataError(f"the file cannot be opened ({error.strerror})") from error


def _as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Bring text to UTF-8 with Unix line ends, which takes less memory than a string."""
    candidates = [encoding] if encoding else _likely_encodings(content)
    for name in candidates:
        try:
            text = content.decode(name)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f'encoding="{name}" is not known.') from None
        if "\0" in text:
            break
        if name != candidates[0]:
            notes.add("The file was read as Windows-1252. If names look wrong, pass encoding=.")
        text = text.replace("\ufeff", "").replace("\u200b", "")
        return text.replace("\r\n", "\n").replace("\r", "\n").encode()
    raise DataError(
        f"the file is not {' or '.join(candidates)} text. Save it as CSV or xlsx, or pass encoding="
    )


def _likely_encodings(content: bytes) -> list[str]:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if b"\0" in content[:2]:
        return ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]


def _text_grid(content: bytes, decimal: str | None) -> Grid:
    def lines() -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")

    if not content.strip():
        raise DataError("the file is empty")
    # Excel's hint is blanked, not cut, so that the rows keep their numbers.
    content = re.sub(rb"\Asep=.(?=\n)", b"", content)
    height = content.count(b"\n") + 1
    try:
        sample = list(islice(lines(), SAMPLE_ROWS))
        separator = max("\t;|,", key=lambda separator: _fit(sample, separator))
        check_cell_count(height, 1 + content.count(separator.encode()) // height)
        width = max(map(len, csv.reader(lines(), delimiter=separator, skipinitialspace=True)))
        check_cell_count(height, width)
        # Unlike the C engine, this one shows which rows were short, by padding them with None.
        frame = pd.read_csv(
            lines(),
            sep=separator,
            engine="python",
            header=None,
            names=range(max(width, 1)),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(f"the text is not a table; look for a stray quote ({error})") from error
    cells = frame.to_numpy(dtype=object, copy=True)
    padding = pd.isna(cells)
    cells[padding] = ""
    lengths = (~padding).sum(axis=1)
    return Grid(np.frompyfunc(str.strip, 1, 1)(cells), lengths, decimal, separator == ",")


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """Rate a separator by the text it leaves as whole values, then by the rows it splits alike."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = [row for row in reader if len(row) > 1]
    except csv.Error:
        return (-1, 0)
    cells = (cell.strip() for row in rows for cell in row[:20])
    whole = sum(len(cell) for cell in cells if is_number(cell) or is_date(cell))
    return whole, max(Counter(map(len, rows)).values(), default=0)


def _workbook_grid(content: bytes, sheet: str | None, decimal: str | None, notes: Notes) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_byte_count(sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" not in archive.namelist():
                raise DataError("this is a zip archive but no xlsx workbook. Unpack or convert it")
        if find_spec("openpyxl") is None:
            raise DataError("reading xlsx needs openpyxl. Run: pip install 'cvxmsbp[excel]'")
        with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
            sizes = {page.title: (page.max_row, page.max_column) for page in book.book.worksheets}
            name = _choose_sheet(book, list(sizes), sheet)
            check_cell_count(*(size or 0 for size in sizes[name]))
            values = _read_sheet(book, name)
    except DataError:
        raise
    # SyntaxError is the base of the XML parsers' errors.
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise DataError(f"the workbook is damaged ({listing([error])})") from error
    if len(sizes) > 1:
        notes.add(f'The sheet "{name}" was read.')
    if decimal is None and any(isinstance(value, float) and value % 1 > 0 for value in values.flat):
        decimal = "."
    cells = np.frompyfunc(lambda value: _as_text(value, decimal or "."), 1, 1)(values)
    return Grid(cells, np.full(len(cells), cells.shape[1]), decimal, False)


def _read_sheet(book: pd.ExcelFile, name: str, rows: int | None = None) -> NDArray[np.object_]:
    frame = pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=rows)
    return frame.to_numpy(dtype=object)


def _choose_sheet(book: pd.ExcelFile, names: list[str], sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in names:
            raise DataError(f'there is no sheet="{sheet}". The sheets are {listing(names, 20)}')
        return sheet

    def holds_table(name: str) -> bool:
        top = _read_sheet(book, name, SAMPLE_ROWS)
        return bool(((top != "").sum(axis=1) > 1).sum() > 1)

    tables = names if len(names) == 1 else [name for name in names if holds_table(name)]
    if len(tables) != 1:
        raise DataError(f"pass sheet= to choose among the sheets {listing(tables or names, 20)}")
    return tables[0]


def _as_text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        # pandas gives NaN for an error cell, such as #N/A.
        return "" if np.isnan(value) else str(value).replace(".", decimal)
    return str(value).strip()
