"""Any file as a grid of text cells, and the splitting of delimited text."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from cvxmsbp._notes import FilePath, Notes, listing, quoted
from cvxmsbp.data.readers.cells import grid
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.excel import workbook_grid
from cvxmsbp.data.readers.cells.grid import SAMPLE_ROWS, Grid, check_byte_count, check_cell_count
from cvxmsbp.data.readers.cells.numbers import is_number
from cvxmsbp.data.readers.cells.parquet import columnar_grid, is_columnar
from cvxmsbp.errors import DataError, InputError


def read_grid(
    path: FilePath, notes: Notes, *, decimal: str | None, sheet: str | None, encoding: str | None
) -> Grid:
    """Read text, gzipped or not, a workbook, Parquet or Feather, whatever the file is called."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal={decimal!r} is not known. Pass decimal="." or decimal=",".')
    content = _read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return workbook_grid(content, sheet, decimal, notes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old or encrypted Excel file. Save it as xlsx or CSV")
    if sheet is not None:
        raise DataError("this is not a workbook, so leave out sheet=")
    if is_columnar(content):
        return columnar_grid(content, decimal)
    return _text_grid(as_utf8(content, encoding, notes), decimal)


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
        width = max(map(len, csv.reader(lines(), delimiter=separator, skipinitialspace=True)))
        check_cell_count(height, width)
        if width == 1:
            _refuse_spaced(sample)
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


_WESTERN = "cp1252"
# What Windows saves in China, Japan, Korea, Taiwan, Russia, central Europe and Greece.
_REGIONAL = ("gbk", "cp932", "cp949", "big5", "cp1251", "cp1250", "cp1253")
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z\x80-\xff])[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
# Signs that Western text sets beside or within a word, and those that it sets only around one.
_PUNCTUATION = re.compile("[\xa0\xad\xb4\xb7\u2018\u2019\u201c\u201d\u201e\u2013\u2014\u2026]")
_SIGNS = "€£¥¢°®™©§«»±µ²³¼½¾•‰ªº\xd7"
_WORDS_JUDGED = 2000


def as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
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
            _report_guess(content, notes)
        text = text.replace("\ufeff", "").replace("\u200b", "")
        return text.replace("\r\n", "\n").replace("\r", "\n").encode()
    word = None if b"\0" in content else _FOREIGN_WORD.search(content)
    raise DataError(
        f"the file is not {' or '.join(candidates)} text. Save it as CSV or xlsx, or pass "
        f"encoding={_suggestions(content, word[0]) if word else ''}"
    )


def _likely_encodings(content: bytes) -> list[str]:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if b"\0" in content[:2]:
        return ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    return ["utf-8", _WESTERN]


def _report_guess(content: bytes, notes: Notes) -> None:
    """Say that Windows-1252 was assumed. Nearly any bytes pass for it, so the words are judged."""
    for _, match in zip(range(_WORDS_JUDGED), _FOREIGN_WORD.finditer(content), strict=False):
        word = match[0].decode(_WESTERN)
        if not all(map(_looks_western, _PUNCTUATION.split(word))):
            doubt = (
                f"The text is not UTF-8, and Windows-1252 gives garbled words such as "
                f"{quoted(word)}. Pass encoding={_suggestions(content, match[0])}."
            )
            notes.warn(doubt)
            notes.likely_cause = doubt
            return
    notes.add("The file was read as Windows-1252. If names look wrong, pass encoding=.")


def _looks_western(word: str) -> bool:
    """Tell whether a word is plain letters with the odd accent. Other scripts give runs of them."""
    letters = word.strip(_SIGNS)
    if re.search(r"[^\x00-\x7f]{4}", word) or (letters and not letters.isalpha()):
        return False
    foreign = sum(not letter.isascii() for letter in letters)
    if foreign == len(letters):
        return not letters or len(word) == 1
    return 3 * foreign <= 2 * len(letters)


def _suggestions(content: bytes, word: bytes) -> str:
    """List the regional encodings that fit the file, each with its reading of one word."""
    readings = []
    for name in _REGIONAL:
        try:
            content.decode(name)
        except UnicodeError:
            continue
        readings.append(f'"{name}" (giving {quoted(word.decode(name, "ignore"))})')
    return listing(readings, len(_REGIONAL))
