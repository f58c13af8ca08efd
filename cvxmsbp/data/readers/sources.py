"""Gather one panel from a file, from tables side by side in it, or from many files."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import pandas as pd

from cvxmsbp._notes import FilePath, Notes, listing, naming, quoted
from cvxmsbp.data.quality import check_labels
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.cells.grid import Grid, check_cell_count
from cvxmsbp.data.readers.names import plain
from cvxmsbp.data.readers.tables.find import dated_table, undated_table
from cvxmsbp.data.readers.tables.layout import Panel, Request
from cvxmsbp.data.readers.tables.panel import read_panel
from cvxmsbp.data.readers.tables.side_by_side import side_by_side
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
    for panel, frame in zip(panels, _named_frames(parts), strict=True):
        frames.append(frame.reindex(dates))
        renamed = dict(zip(panel.frame.columns, frame.columns, strict=True))
        currencies |= {renamed.get(old, old): unit for old, unit in panel.currencies.items()}
    joined = check_labels(pd.concat(frames, axis=1))
    return Panel(joined, field, panels[0].percent, currencies=currencies)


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
