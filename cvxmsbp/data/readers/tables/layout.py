"""What the readers of wide and long tables are asked for, and what they give."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxmsbp._notes import Notes
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import Preferred
from cvxmsbp.errors import DataError

# No vendor gives one asset more fields than this, so a wider table is not one asset's.
MOST_FIELDS = 40
# What a field holds is judged from its latest values.
ROWS_JUDGED = 500


@dataclass(frozen=True)
class Request:
    """What to look for in a file, and the user's options, which `read_returns` describes."""

    preferred: Preferred
    """The fields to take by default, as in `choose_field`."""
    column: str | None = None
    quotes: bool = False
    """Whether the numbers may be prices, whose fields can be told by how they move."""
    keep: Sequence[str] = ()
    dayfirst: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Panel:
    """Numbers as written, one column an asset."""

    frame: pd.DataFrame
    field: str
    """What the file calls the numbers, such as "Adj Close"; empty if it does not say."""
    percent: bool
    """Whether they carry percent signs."""
    nameless: bool = False
    """Whether the one column is labelled by its field, for want of the asset's name."""
    keyed: bool = False
    """Whether the labels come from a column of assets, and so are surely their names."""
    currencies: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The currency of each asset for which the file states one, as written: GBp is not GBP."""
    splits: Mapping[str, pd.Timestamp] = dataclasses.field(default_factory=dict)
    """The day of each asset's latest split, where the file states one."""


@dataclass(frozen=True)
class Layout:
    """A table's fields, of which only those that are asked for get parsed in full."""

    fields: list[str]
    read: Callable[[str, Notes], Panel]
    sample: pd.DataFrame
    """The latest rows of one asset, oldest first, a column a field."""


def sample_of(
    table: Table, index: pd.Index, fields: dict[str, int], rows: NDArray[np.int_]
) -> pd.DataFrame:
    """Parse the latest of some `rows`, in those of the `fields` that hold clean numbers."""
    latest = rows[index[rows].argsort()][-ROWS_JUDGED:]
    part = replace(table, rows=table.rows[latest])
    values = {}
    # A lone field leaves nothing to compare.
    for field, column in fields.items() if len(fields) > 1 else ():
        with suppress(DataError):
            values[field] = part.numbers([column], [field], Notes())[0][:, 0]
    return pd.DataFrame(values, index[latest], dtype=float)
