"""The grid of text cells that every kind of file becomes, and the limits on its size."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxmsbp.errors import DataError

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
    first_column: int = 0
    """Where the cells start in the file, if they are a part of it."""


def typed_grid(values: NDArray[np.object_], decimal: str | None) -> Grid:
    """Write out the cells of a file that stores numbers and dates as such. None is empty."""
    if decimal is None and any(isinstance(value, float) and value % 1 > 0 for value in values.flat):
        decimal = "."
    cells = np.frompyfunc(lambda value: _as_text(value, decimal or "."), 1, 1)(values)
    return Grid(cells, np.full(len(cells), cells.shape[1]), decimal, False)


def check_cell_count(rows: int, columns: int) -> None:
    """Refuse a table beyond the limit, before it is built."""
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"{rows:,} rows by {columns:,} columns exceed the limit of {MAX_CELLS:,} cells. "
            "Keep only the assets and dates that you need"
        )


def check_byte_count(size: int) -> None:
    """Refuse content beyond the limit."""
    if size > MAX_BYTES:
        raise DataError(
            f"the file exceeds the limit of {MAX_BYTES / 1e6:g} MB after decompression. "
            "Keep only the assets and dates that you need"
        )


def _as_text(value: Any, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A whole number may be a code or a date, such as 20240131.
        return str(value).removesuffix(".0").replace(".", decimal)
    return str(value).strip()
