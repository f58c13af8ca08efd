"""Tables side by side, each asset with its own column of dates, as terminals export them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cvxmsbp._notes import Notes
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.grid import Grid
from cvxmsbp.data.readers.cells.numbers import is_measurement, is_number
from cvxmsbp.data.readers.names import plain
from cvxmsbp.data.readers.tables.find import Table, dated_table
from cvxmsbp.data.readers.tables.headings import named_key

_ROWS_JUDGED = 40


def side_by_side(grid: Grid, notes: Notes) -> list[tuple[str, Table]]:
    """Give the title and the table of each block, or nothing if the grid is not of this kind.

    A block runs from one column of dates to the next, and all have as many columns of numbers.
    """
    top = grid.cells[:_ROWS_JUDGED]
    firsts = {column: _first_date(cells) for column, cells in enumerate(top.T)}
    starts = {column: row for column, row in firsts.items() if row is not None}
    if len(starts) < 2:
        return []
    spans = list(pairwise([*starts, top.shape[1]]))
    numeric = [
        [c for c in range(left + 1, right) if any(map(is_number, top[starts[left] :, c]))]
        for left, right in spans
    ]
    before = top[min(starts.values()) :, : spans[0][0]]
    if (
        len(set(map(len, numeric))) > 1
        or not numeric[0]
        or any(map(is_measurement, before.ravel().tolist()))
    ):
        return []

    blocks = []
    for (left, right), columns in zip(spans, numeric, strict=True):
        block = _block(grid, left, columns[-1] + 1)
        header = block.cells[: starts[left]]
        title = _take_title(header)
        table = dated_table(block, notes)
        if table is None or named_key(table) is not None or _names_assets(before):
            return []
        blocks.append((title, table))
        if top[:, columns[-1] + 1 : right].any():
            notes.add(f"Column {columns[-1] + 2} was left out, with no numbers.")
    return blocks


def _first_date(cells: NDArray[np.object_]) -> int | None:
    """Give the row where a column's dates start, if most of what it holds are dates."""
    heading = next((row for row, cell in enumerate(cells) if plain(cell) in names.DATE), None)
    below = range(0 if heading is None else heading + 1, len(cells))
    valued = [row for row in below if any(map(str.isdigit, cells[row]))]
    # Without a heading, 200012 may as well be a volume.
    named = heading is not None
    dated = [
        r for r in valued if (named or not cells[r].isdigit()) and is_date(cells[r], named=named)
    ]
    # A year or a month beside the date is a part of it, and repeats.
    distinct = len({cells[row] for row in dated})
    return dated[0] if 2 * distinct > len(valued) and distinct > 1 else None


def _names_assets(before: NDArray[np.object_]) -> bool:
    """Tell whether words stand left of the first dates, as a long table's assets would."""
    return any(cell and not cell.isdigit() for cell in before.ravel().tolist())


def _block(grid: Grid, left: int, right: int) -> Grid:
    cells = grid.cells[:, left:right].copy()
    lengths = np.clip(grid.lengths - left, 0, right - left)
    return replace(grid, cells=cells, lengths=lengths, first_column=left)


def _take_title(header: NDArray[np.object_]) -> str:
    """Give the name that stands alone above a block, and leave its last row to name the columns."""
    rows = np.flatnonzero((header != "").any(axis=1))
    if not rows.size:
        return ""
    lowest = header[rows[-1]]
    if len(lowest) == 2 and not lowest[1] and plain(lowest[0]) not in names.DATE:
        # The asset's name heads its dates, and nothing heads its values.
        lowest[:] = "date", lowest[0]
        return str(lowest[1])
    for row in rows[-2::-1]:
        words = [cell for cell in header[row] if cell]
        if len(words) == 1 and plain(words[0]) not in names.FIELD:
            header[: rows[-1]] = ""
            return str(words[0])
    return ""
