"""Read a file of prices or returns, bridge its short gaps, and say what was chosen."""

import os
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import FilePath, Notes, listing, reading, row_label
from cvxmsbp._types import Mask
from cvxmsbp._validate import integer
from cvxmsbp.data.periods import SLOW_DAYS, days_per_row, without_second_last_row
from cvxmsbp.data.quality import checked_returns, first_cell
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.infer.kinds import KINDS, drop_risk_free, infer_kind
from cvxmsbp.data.readers.sources import as_paths, read_source
from cvxmsbp.data.readers.tables.layout import Panel, Request
from cvxmsbp.data.suspects import (
    SHORT_DAILY_GAP,
    SHORT_SLOW_GAP,
    inner_gaps,
    likely_splits,
    long_runs,
)
from cvxmsbp.errors import DataError, InputError

_PREFERRED = {
    # A raw close beside a return may or may not agree with it, so the user chooses.
    None: (names.ADJUSTED_CLOSE, names.CLOSE + names.RETURN),
    "prices": (names.ADJUSTED_CLOSE, names.CLOSE),
    "returns": (names.RETURN,),
    "percent": (names.RETURN,),
    "gross": (names.RETURN,),
}


def read_returns(
    path: FilePath | Sequence[FilePath],
    *,
    kind: Literal["prices", "returns", "percent", "gross"] | None = None,
    column: str | None = None,
    keep: str | Sequence[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    max_gap: int | None = None,
) -> pd.DataFrame:
    """Read prices or returns from a wide or long table, and give simple returns.

    The options are needed only where a file is ambiguous, and the error then names one.

    Parameters
    ----------
    path : str or PathLike, or a sequence of them
        A CSV or TSV file, gzipped or not, an xlsx workbook, or a Parquet or Feather file. Or a
        folder or list of such files, each with its own assets.
    kind : {"prices", "returns", "percent", "gross"}, optional
        What the numbers are. A gain of 1% is 0.01 as "returns", 1 as "percent" and 1.01 as
        "gross".
    column : str, optional
        The field to read where each asset has several. The default is the adjusted close,
        or else the close.
    keep : str or sequence of str, optional
        Columns to keep as assets although they look like a risk-free rate, a volume or
        another field.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    decimal : {".", ","}, optional
        The decimal mark.
    sheet : str, optional
        The name of the workbook's sheet.
    encoding : str, optional
        The text encoding, if it is not UTF-8, UTF-16, UTF-32 or Windows-1252.
    max_gap : int, optional
        The most rows over which a missing price is carried forward. By default nine daily or
        undated rows, or one weekly or slower row. The rows of a longer gap are NaN, and the return
        after it is the move across the whole gap.

    Returns
    -------
    DataFrame of shape (n_rows, n_assets)
        Simple returns as fractions, oldest first, with NaN where an asset has no data. The
        index holds naive calendar dates, or counts from 0 if the file has none.
        ``attrs["kind"]`` says what the numbers were taken for, and ``attrs["notes"]`` lists
        each choice and warning as a sentence. ``attrs["warnings"]`` has the warnings alone, and
        ``attrs["file"]`` the path, or the first of a list.

    Raises
    ------
    DataError
        If the file is ambiguous, too large, or holds a value that cannot be right.

    Warns
    -----
    DataWarning
        If a column or file that may be an asset was left out, or a price jumps as in a split.
    """
    if kind not in _PREFERRED:
        raise InputError(f"{argument('kind', kind)} is not known. Choose {listing(KINDS)}.")
    if max_gap is not None:
        integer("max_gap", max_gap, at_least=0)
    keep = [keep] if isinstance(keep, str) else list(keep)
    quotes = kind in (None, "prices")
    request = Request(_PREFERRED[kind], column, quotes, keep, dayfirst, decimal, sheet, encoding)
    paths, name = as_paths(path)
    with reading(name) as notes:
        panel = read_source(paths, request, notes)
        frame = _drop_empty(panel.frame, notes)
        taken = _kind_of(panel, frame, kind)
        notes.add(f"The values were read as {KINDS[taken]}.")
        frame = drop_risk_free(frame, taken, keep, notes)
        if taken == "prices":
            frame = _price_returns(frame, notes, max_gap)
        elif taken == "percent":
            frame = frame / 100
        elif taken == "gross":
            frame = frame - 1
        if not isinstance(frame.index, pd.DatetimeIndex):
            notes.add("The rows have no dates, and were taken to run from oldest to newest.")
            frame = frame.reset_index(drop=True)
        returns = without_second_last_row(checked_returns(frame, notes), notes)
        _describe(returns, notes)
    returns.attrs = {
        "kind": taken,
        "warnings": list(notes.doubts),
        "file": os.path.abspath(os.path.expanduser(paths[0])),
        "notes": notes.sentences,
    }
    return returns


def _kind_of(panel: Panel, frame: pd.DataFrame, kind: str | None) -> str:
    if not panel.percent:
        return kind or infer_kind(frame, panel.field)
    if kind in ("prices", "gross"):
        raise DataError(f"the values carry percent signs, so leave out {argument('kind', kind)}")
    return "percent"


def _drop_empty(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Leave out assets without a value, and empty rows, such as those of holidays and dividends."""
    present = frame.notna().to_numpy()
    if not present.any():
        raise DataError("every value is missing")
    if (empty := ~present.any(axis=0)).any():
        notes.warn(f"Left out {listing(frame.columns[empty])}, with no values.")
    if (closed := inner_gaps(present.any(axis=1))).any():
        notes.add(f"Left out {listing(map(row_label, frame.index[closed]), 3)}, with no values.")
    return frame.loc[present.any(axis=1), ~empty]


def _price_returns(prices: pd.DataFrame, notes: Notes, max_gap: int | None) -> pd.DataFrame:
    """Turn prices into simple returns, carrying the last price over short gaps.

    The rows of a longer gap are NaN, and the return after it is the move across the whole gap.
    """
    if (worthless := (prices <= 0).to_numpy()).any():
        raise DataError(
            f"the price of {first_cell(prices, worthless)}. Prices must be positive: leave the "
            f"cell empty if there is none, or pass {argument('kind', 'returns')} or "
            f"{argument('kind', 'percent')}"
        )
    if len(prices) < 2:
        raise DataError("a return needs two rows of prices, and there is only one")
    if max_gap is None:
        max_gap = SHORT_SLOW_GAP if days_per_row(prices.index) >= SLOW_DAYS else SHORT_DAILY_GAP
    gaps = inner_gaps(prices.notna().to_numpy())
    short = gaps & ~long_runs(gaps, min(max_gap, len(prices)) + 1)
    if short.any():
        notes.add(f"The last price was carried over short gaps in {_first_dates(prices, short)}.")
    carried = prices.ffill()
    return (prices.mask(short, carried) / carried.shift() - 1).iloc[1:]


def _describe(returns: pd.DataFrame, notes: Notes) -> None:
    """Note what is missing or suspect. Plans judge that for themselves, from the values."""
    present = returns.notna().to_numpy()
    if (gaps := inner_gaps(present)).any():
        notes.add(f"Returns are missing, and stay NaN, in {_first_dates(returns, gaps)}.")
    for row, edge in ((0, "start late"), (-1, "end early")):
        if not present[row].all():
            notes.add(f"The returns of {listing(returns.columns[~present[row]])} {edge}.")
    if (splits := likely_splits(returns.to_numpy())).any():
        notes.warn(
            f"The price of {_first_dates(returns, splits)} jumps as in a split or a change of "
            "unit. No plan that estimates from that row trades the asset. Use adjusted prices."
        )


def _first_dates(frame: pd.DataFrame, mask: Mask) -> str:
    """List the first few assets that have a marked cell, each with the earliest one's date."""
    marked = np.flatnonzero(mask.any(axis=0))
    pairs = zip(frame.columns[marked], frame.index[mask.argmax(axis=0)[marked]], strict=True)
    return listing((f"{asset} ({row_label(day)})" for asset, day in pairs), 3)
