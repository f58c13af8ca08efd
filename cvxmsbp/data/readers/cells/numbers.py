"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._messages import argument
from cvxmsbp._notes import quoted
from cvxmsbp._types import Floats
from cvxmsbp.errors import DataError

_MISSING = frozenset(
    ["", "-", "--", ".", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a"]
)
# What a spreadsheet shows for a formula that failed. "#N/A" says that there is no value.
BROKEN = frozenset(
    ["#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"]
)
_UNIT = re.compile(r"[%$€£¥]|USD|EUR|GBP|CHF|JPY")
_SIGNS = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_LETTER_CODE = re.compile(r"[.#]?[A-Za-z]([./]?[A-Za-z])?\.?")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Groups of two digits are the Indian way, as in 1,23,456.
_WRITTEN_WITH = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}({group}\d\d\d?)*{group}\d{{3}})([{mark}]\d*)?")
    for mark, group in ((".", "[,' ]"), (",", "[.' ]"))
}


def is_missing(cell: str) -> bool:
    """Tell whether a cell is one of the usual ways to write that there is no value."""
    text = cell.translate(_SIGNS).casefold()
    # Terminals add the reason, as in "#N/A Invalid Security".
    return text in _MISSING or text.startswith("#n/a ")


def is_letter_code(cell: str) -> bool:
    """Tell whether a cell is a code of one or two letters, such as ``C``, ``.B`` or ``n.d.``."""
    return _LETTER_CODE.fullmatch(cell) is not None and not is_missing(cell)


def is_number(cell: str) -> bool:
    """Tell whether a cell looks like a number, with either decimal mark."""
    return _NUMBER.fullmatch(_bare(cell)) is not None


def has_currency(cell: str) -> bool:
    """Tell whether a cell has the sign or the code of a currency."""
    return _UNIT.search(cell.replace("%", "")) is not None


def is_measurement(cell: str) -> bool:
    """Tell whether a cell is a number that cannot be a name, as ``000001`` can."""
    return not cell.isalnum() and is_number(cell)


def parse_numbers(
    cells: NDArray[np.object_],
    place: Callable[[int, int], str],
    *,
    decimal: str | None,
    point_is_decimal: bool,
    neighbours: Iterable[str] = (),
) -> tuple[Floats, bool]:
    """Turn a block of text cells into floats, with NaN for the missing ones.

    Return the numbers as written, so that ``5%`` is 5, and whether they carry percent signs.
    `place` describes a row and column for a message. Unless the user gave the `decimal` mark, it
    is the one that the cells show, or else their `neighbours`. `point_is_decimal` says that the
    file's format settles that ``1.234`` is less than two.
    """
    flat = cells.ravel()

    def refuse(index: int, reason: str) -> DataError:
        where = place(*divmod(int(index), cells.shape[1]))
        return DataError(f"{where} is {quoted(flat[index])}, {reason}")

    mark = decimal or _evident_mark(flat)
    if mark is None and (not point_is_decimal or any("," in cell for cell in flat)):
        mark = _evident_mark(neighbours)
    if mark is None:
        for index, cell in enumerate(flat):
            if ("," in cell or ("." in cell and not point_is_decimal)) and is_number(cell):
                raise refuse(
                    index,
                    "which could have decimals or thousands. "
                    f"Pass {argument('decimal', '.')} or {argument('decimal', ',')}",
                )
        mark = "."

    values = np.fromiter((to_float(cell, mark) for cell in flat), np.float64, len(flat))
    if (bad := np.flatnonzero(np.isinf(values))).size:
        if is_measurement(flat[bad[0]]):
            raise refuse(
                bad[0], f"which is not a number with {argument('decimal', mark)}. Correct it"
            )
        raise refuse(bad[0], "which is not a finite number. Correct it or leave the cell empty")

    signed = np.fromiter(("%" in cell for cell in flat), bool, len(flat))
    if signed.any() and (bad := np.flatnonzero(~signed & (np.abs(values) > 0))).size:
        other = quoted(flat[signed.argmax()])
        raise refuse(bad[0], f"but others, such as {other}, are percents. Use one unit")
    return values.reshape(cells.shape), bool(signed.any())


def _bare(cell: str) -> str:
    """Strip a number of its unit, and bring its sign to the front."""
    text = _UNIT.sub("", unicodedata.normalize("NFKC", cell).translate(_SIGNS)).strip()
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    if text.endswith("-"):
        return "-" + text[:-1]
    return text


def _evident_mark(cells: Iterable[str]) -> str | None:
    """Find the decimal mark from the first number that can be read in only one way."""
    for cell in cells:
        if "." not in cell and "," not in cell:
            continue
        text = _bare(cell)
        if _NUMBER.fullmatch(text) and not _EITHER_MARK.fullmatch(text):
            marks = [mark for mark in ".," if math.isfinite(to_float(cell, mark))]
            if len(marks) == 1:
                return marks[0]
    return None


def to_float(cell: str, mark: str) -> float:
    """Read one cell. Infinity stands for anything that is neither a number nor missing."""
    if not cell:
        return math.nan
    thousands = "," if mark == "." else "."
    if thousands not in cell:
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    if is_missing(cell):
        return math.nan
    text = _bare(cell)
    if not (_NUMBER.fullmatch(text) and _WRITTEN_WITH[mark].fullmatch(text.partition("e")[0])):
        return math.inf
    return float(re.sub(f"[{thousands}' ]", "", text).replace(mark, "."))
