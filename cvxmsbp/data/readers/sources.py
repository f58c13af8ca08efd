"""Gather one panel from a file, from tables side by side in it, or from many files.

Terminals export tables side by side, each asset with its own column of dates.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxmsbp._notes import FilePath, Notes, listing, naming, quoted
from cvxmsbp.data.quality import check_labels
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.cells.grid import Grid, check_cell_count
from cvxmsbp.data.readers.cells.numbers import is_measurement, is_number
from cvxmsbp.data.readers.names import plain
from cvxmsbp.data.readers.tables.find import Table, dated_table, undated_table
from cvxmsbp.data.readers.tables.headings import named_key
from cvxmsbp.data.readers.tables.layout import Panel, Request
from cvxmsbp.data.readers.tables.panel import read_panel
from cvxmsbp.errors import DataError, InputError

_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".parquet", ".pq", ".feather", ".arrow")
# Hidden files, and the lock that Excel puts beside an open workbook.
_HIDDEN = (".", "~$")

Undated = Callable[[Grid, Request, Notes], Panel | None]


def as_paths(given: FilePath | Iterable[FilePath]) -> tuple[list[FilePath], str]:
    """Check that an argument is a path or several, and give them with their name in messages."""
    if hasattr(given, "read"):
        raise InputError("Expected the path of a file, not an open file.")
    paths: list[Any] = [given]
    if isinstance(given, Iterable) and not isinstance(given, str | bytes | dict | pd.DataFrame):
        paths = sorted(given, key=str) if isinstance(given, set) else list(given)
    if not paths:
        raise InputError("The list of files is empty. Give at least one path.")
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    return paths, str(paths[0]) if len(paths) == 1 else f"{len(paths)} files"


def read_source(
    paths: Sequence[FilePath], request: Request, notes: Notes, undated: Undated | None = None
) -> Panel:
    """Read every file, and match their rows by date. `undated` reads a lone file without dates."""
    if len(paths) == 1 and not _is_folder(paths[0]):
        return _read_file(paths[0], request, notes, undated)
    files = [file for path in paths for file in _files_at(path, notes)]
    parts = []
    for file in files:
        own = Notes()
        with naming(file.name, own):
            parts.append((_stem(file), _read_file(file, request, own)))
        for sentence in own.sentences:
            if sentence in own.doubts:
                notes.warn(f"{file.name}: {sentence}", own.doubts[sentence])
            else:
                notes.add(sentence)
    return _joined(parts, notes)


def dated_panel(grid: Grid, request: Request, notes: Notes) -> Panel | None:
    """Read a grid's dated table, or its tables side by side, if it has any."""
    if blocks := side_by_side(grid, notes):
        notes.add("Each column of dates was matched with the values to its right.")
        parts = [(title, read_panel(table, request, notes)) for title, table in blocks]
        return _joined(parts, notes)
    table = dated_table(grid, notes)
    return None if table is None else read_panel(table, request, notes)


def _read_file(
    path: FilePath, request: Request, notes: Notes, undated: Undated | None = None
) -> Panel:
    grid = read_grid(path, notes, request.decimal, request.sheet, request.encoding)
    return (
        dated_panel(grid, request, notes)
        or (undated and undated(grid, request, notes))
        or read_panel(undated_table(grid, notes), request, notes)
    )


def _is_folder(path: FilePath) -> bool:
    return os.path.isdir(os.path.expanduser(path))


def _files_at(path: FilePath, notes: Notes) -> list[Path]:
    """Give a file itself, or the tables directly in a folder, by name."""
    if not _is_folder(path):
        return [Path(path)]
    try:
        entries = sorted(Path(path).expanduser().iterdir())
    except OSError as error:
        raise DataError(f"the folder cannot be opened ({error.strerror})") from error
    shown = [entry for entry in entries if not entry.name.startswith(_HIDDEN)]
    files = [file for file in shown if file.suffix.lower() in _SUFFIXES and not file.is_dir()]
    if not files:
        raise DataError(f"the folder has no file that ends in {listing(_SUFFIXES, len(_SUFFIXES))}")
    if others := [entry.name for entry in shown if entry not in files]:
        notes.warn(f"Left out {listing(others)}, being no file of a type that is read.")
    return files


def _stem(file: Path) -> str:
    """Give a file's name without its type, so that ``BRK.B.csv.gz`` is ``BRK.B``."""
    while file.suffix.lower() in _SUFFIXES:
        file = file.with_suffix("")
    return file.name


def _joined(parts: Sequence[tuple[str, Panel]], notes: Notes) -> Panel:
    """Set panels side by side. Each comes with a title, for an asset that it does not name."""
    for title, panel in parts:
        if not isinstance(panel.frame.index, pd.DatetimeIndex):
            raise DataError(f"{title} has no dates to match its rows by. Add a column of dates")
    panels = [panel for _, panel in parts]
    field = _common_field(parts, notes)
    dates = reduce(pd.Index.union, (panel.frame.index for panel in panels))
    check_cell_count(len(dates), sum(panel.frame.shape[1] for panel in panels))
    frames = []
    currencies: dict[Any, str] = {}
    splits: dict[Any, pd.Timestamp] = {}
    for panel, frame in zip(panels, _named_frames(parts), strict=True):
        frames.append(frame.reindex(dates))
        renamed = dict(zip(panel.frame.columns, frame.columns, strict=True))
        currencies |= {renamed.get(old, old): unit for old, unit in panel.currencies.items()}
        splits |= {renamed[old]: day for old, day in panel.splits.items()}
    joined = check_labels(pd.concat(frames, axis=1))
    return Panel(joined, field, panels[0].percent, currencies=currencies, splits=splits)


def _named_frames(parts: Sequence[tuple[str, Panel]]) -> list[pd.DataFrame]:
    """Give a lone column its title, if its heading is a field's or is shared with another."""
    lone = [p.frame for _, p in parts if p.frame.shape[1] == 1 and not p.keyed]
    uses = Counter(frame.columns[0] for frame in lone)
    for heading in [heading for heading, count in uses.items() if count > 1]:
        dates = [frame.index for frame in lone if frame.columns[0] == heading]
        if not dates[0].append(dates[1:]).has_duplicates:
            raise DataError(
                f"the columns called {quoted(heading)} share no date, and may be parts of one "
                "asset. Join them in one file, or head each with its asset's name"
            )
    frames = []
    for title, panel in parts:
        frame = panel.frame
        if (
            frame.shape[1] == 1
            and not panel.keyed
            and (panel.nameless or uses[frame.columns[0]] > 1)
        ):
            if not title:
                raise DataError(
                    f"nothing names the asset of a column {quoted(frame.columns[0])}. Put each "
                    "asset's name above its dates"
                )
            frame = frame.set_axis([title], axis=1)
        frames.append(frame)
    return frames


def _common_field(parts: Sequence[tuple[str, Panel]], notes: Notes) -> str:
    """Give a field that stands for all, or none if they differ in kind. Refuse a clear mixture."""

    def titles(words: tuple[str, ...]) -> list[str]:
        return [title for title, panel in parts if plain(panel.field) in words]

    signed = [title for title, panel in parts if panel.percent]
    if 0 < len(signed) < len(parts):
        raise DataError(f"only the values of {listing(signed)} are percents. Use one unit")
    adjusted, raw, returns = map(titles, (names.ADJUSTED_CLOSE, names.CLOSE, names.RETURN))
    if returns and adjusted + raw:
        raise DataError(
            f"there are returns for {listing(returns)} but prices for {listing(adjusted + raw)}. "
            "Use one kind"
        )
    if adjusted and raw:
        notes.add(f"Unlike the others, the close of {listing(raw)} may not be adjusted.")
    fields = [panel.field for _, panel in parts]
    alike = len(set(fields)) == 1 or len(parts) in (len(adjusted + raw), len(returns))
    return fields[0] if alike else ""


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
