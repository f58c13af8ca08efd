"""Any file as a grid of text cells, and the splitting of delimited text."""

import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from charset_normalizer import from_bytes

from cvxmsbp._messages import argument
from cvxmsbp._notes import FilePath, Notes, quoted
from cvxmsbp.data.readers.cells import grid
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.excel import workbook_grid
from cvxmsbp.data.readers.cells.grid import SAMPLE_ROWS, Grid, check_byte_count, check_cell_count
from cvxmsbp.data.readers.cells.numbers import is_number
from cvxmsbp.data.readers.cells.parquet import columnar_grid, is_columnar
from cvxmsbp.errors import DataError, InputError

# The encodings that are read unasked. Where several fit, the first, which is the strictest, counts.
# The library's own favourite would be Windows-1252 for a short UTF-8 file of amounts in euros.
_ENCODINGS = ("utf_32", "utf_16", "utf_8", "cp1252", "utf_16_le", "utf_16_be")
# A table has more signs than prose. At the library's 0.2, a column of "1,5 €" passes for noise.
_MOST_CHAOS = 0.5


def read_grid(
    path: FilePath, notes: Notes, decimal: str | None, sheet: str | None, encoding: str | None
) -> Grid:
    """Read text, gzipped or not, a workbook, Parquet or Feather, whatever the file is called."""
    if decimal not in (None, ".", ","):
        raise InputError(f"{argument('decimal', decimal)} is not known. Give a point or a comma.")
    content = _read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return workbook_grid(content, sheet, decimal, notes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old or encrypted Excel file. Save it as xlsx or CSV")
    if sheet is not None:
        raise DataError(f"this is not a workbook, so leave out {argument('sheet')}")
    if is_columnar(content):
        return columnar_grid(content, decimal)
    return _text_grid(_as_utf8(content, encoding, notes), decimal)


def _read_bytes(path: FilePath) -> bytes:
    try:
        file = Path(path).expanduser()
    except TypeError:
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.") from None
    try:
        check_byte_count(file.stat().st_size)
        content = bytearray()
        with file.open("rb") as stream:
            # A pipe has no size to ask for.
            while block := stream.read(1 << 20):
                content += block
                check_byte_count(len(content))
        if not content.startswith(b"\x1f\x8b"):
            return bytes(content)
        # Measured first, so that an oversized file is refused without being held in memory.
        with gzip.open(io.BytesIO(content)) as unpacked:
            check_byte_count(unpacked.seek(grid.MAX_BYTES + 1))
        return gzip.decompress(content)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"the gzip file is damaged or cut short ({error})") from error
    except OSError as error:
        raise DataError(f"the file cannot be opened ({error.strerror})") from error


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
        width = max(map(len, _rows(lines(), separator)))
        check_cell_count(height, width)
        if width == 1:
            _refuse_spaced(sample)
        cells = np.full((height, max(width, 1)), "", dtype=object)
        lengths = np.zeros(height, int)
        for number, row in enumerate(_rows(lines(), separator, strict=True)):
            cells[number, : len(row)] = [cell.strip() for cell in row]
            lengths[number] = len(row)
    except csv.Error as error:
        raise DataError(f"the text is not a table; look for a stray quote ({error})") from error
    return Grid(cells, lengths, decimal, separator == ",")


def _rows(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """Rate a separator by the text it leaves as whole values, then by the rows it splits alike."""
    try:
        rows = [row for row in _rows(lines, separator) if len(row) > 1]
    except csv.Error:
        return (-1, 0)
    cells = (cell.strip() for row in rows for cell in row[:20])
    whole = sum(len(cell) for cell in cells if is_number(cell) or is_date(cell))
    return whole, max(Counter(map(len, rows)).values(), default=0)


def _refuse_spaced(lines: list[str]) -> None:
    """Refuse text without a separator whose lines hold several numbers, parted by spaces."""
    filled = [line.strip() for line in lines if line.strip()]
    # One number can have spaces too, but only before its groups of three digits.
    spaced = [
        line
        for line in filled
        if re.search(r"\d +(?!\d{3}\b)[-+.]?\d|\d[.,-]\d+ +\d", line) and not is_date(line)
    ]
    if spaced and 2 * len(spaced) >= len(filled):
        raise DataError(
            f"the text is not a table: lines such as {quoted(spaced[0])} have only spaces between "
            "their numbers. Separate cells by commas, semicolons or tabs, under a header"
        )


def _as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Bring text to UTF-8 with Unix line ends, which takes less memory than a string."""
    if encoding is None:
        fits = from_bytes(content, cp_isolation=list(_ENCODINGS), threshold=_MOST_CHAOS)
        names = {name for fit in fits if "\0" not in str(fit) for name in fit.could_be_from_charset}
        encoding = next((name for name in _ENCODINGS if name in names), "utf_8")
        if encoding == "cp1252":
            notes.likely_cause = (
                "The file was read as Windows-1252. If names look wrong, pass "
                f"{argument('encoding')}."
            )
            notes.add(notes.likely_cause)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"{argument('encoding', encoding)} is not known.") from None
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise DataError(
            f"the file is not {encoding.replace('_', '-')} text. Save it as UTF-8 CSV or xlsx, or "
            f"pass {argument('encoding')} with a name such as gbk, cp932, cp949, cp1250 or cp1251"
        )
    text = text.replace("\ufeff", "").replace("\u200b", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").encode()
