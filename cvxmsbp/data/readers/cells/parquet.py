"""A Parquet or Feather file as a grid, so that it passes the same checks as text."""

from decimal import Decimal
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxmsbp._notes import listing
from cvxmsbp.data.readers.cells.grid import Grid, check_byte_count, check_cell_count, typed_grid
from cvxmsbp.errors import DataError

_PARQUET = b"PAR1"
_FEATHER = b"ARROW1"


def is_columnar(content: bytes) -> bool:
    """Tell whether a file is Parquet or Feather. Unlike a heading, their marks lead to a zero."""
    return content.startswith((_PARQUET, _FEATHER)) and b"\0" in content[:64]


def columnar_grid(content: bytes, decimal: str | None) -> Grid:
    """Lay the file's table out as a sheet would hold it: the header rows, then the data."""
    if find_spec("pyarrow") is None:
        raise DataError(
            "reading Parquet or Feather needs pyarrow. Run: pip install 'cvxmsbp[parquet]'"
        )
    import pyarrow

    read = _read_parquet if content.startswith(_PARQUET) else _read_feather
    try:
        frame = read(pyarrow.BufferReader(content)).to_pandas()
    except DataError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise DataError(f"the file is damaged or cut short ({listing([error])})") from error
    return typed_grid(_as_sheet(frame), decimal)


def _read_parquet(source: Any) -> Any:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(source)
    sizes = file.metadata
    check_cell_count(sizes.num_rows, sizes.num_columns)
    groups = map(sizes.row_group, range(sizes.num_row_groups))
    check_byte_count(sum(group.total_byte_size for group in groups))
    return file.read()


def _read_feather(source: Any) -> Any:
    import pyarrow.ipc

    file = pyarrow.ipc.open_file(source)
    batches = []
    rows = size = 0
    # Feather states no total, so the limits are checked as its parts are unpacked.
    for batch in map(file.get_batch, range(file.num_record_batches)):
        rows += batch.num_rows
        size += batch.nbytes
        check_cell_count(rows, batch.num_columns)
        check_byte_count(size)
        batches.append(batch)
    return pyarrow.Table.from_batches(batches, file.schema)


def _as_sheet(frame: pd.DataFrame) -> NDArray[np.object_]:
    """Put the index in the leading columns, unless it is only what is left of row numbers."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    labels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    columns = [*labels, *(values for _, values in frame.items())]
    depth = frame.columns.nlevels
    sheet = np.full((depth + len(frame), len(columns)), None, dtype=object)
    sheet[depth - 1, : len(labels)] = [level.name for level in labels]
    for level in range(depth):
        sheet[level, len(labels) :] = frame.columns.get_level_values(level).astype(str)
    for position, values in enumerate(columns):
        sheet[depth:, position] = _cells(pd.Series(values))
    return sheet


def _cells(values: pd.Series) -> NDArray[np.object_]:
    cells = values.to_numpy(dtype=object, copy=True)
    present = values.notna().to_numpy()
    cells[~present] = None
    if present.any() and isinstance(cells[present.argmax()], Decimal):
        cells[present] = cells[present].astype(float)
    return cells
