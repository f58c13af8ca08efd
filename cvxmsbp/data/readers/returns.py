"""Read a file of prices or returns, bridge its short gaps, and report what is suspect."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import FilePath, Finding, Notes, Place, listing, reading, row_label
from cvxmsbp._validate import integer
from cvxmsbp.data.gaps import LONGEST_HOLIDAY, empty_rows, finding_at, inner_gaps, short_gaps
from cvxmsbp.data.periods import day_steps, days_per_row, without_second_last_row
from cvxmsbp.data.provenance import full_path, reader_attrs
from cvxmsbp.data.quality import checked_returns, first_cell, suspect_returns
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.infer.kinds import KINDS, drop_risk_free, infer_kind
from cvxmsbp.data.readers.sources import as_paths, read_source
from cvxmsbp.data.readers.tables.layout import Panel, Request
from cvxmsbp.errors import DataError, InputError

_PREFERRED = {
    # A raw close beside a return may or may not agree with it, so the user chooses.
    None: (names.ADJUSTED_CLOSE, names.CLOSE + names.RETURN),
    "prices": (names.ADJUSTED_CLOSE, names.CLOSE),
    "returns": (names.RETURN,),
    "percent": (names.RETURN,),
    "gross": (names.RETURN,),
}
# Rows this many usual steps apart have lost some between them.
_HOLE_STEPS = 2.5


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
        The most rows over which a missing price is carried forward. By default five daily rows
        or a holiday of up to two weeks, or one weekly or slower row.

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
        If gaps were bridged, something was left out, or the data look suspect.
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
        frame = _drop_empty(panel.frame, notes, max_gap)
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
        _report_faults(returns, notes, from_prices=taken == "prices")
    returns.attrs = {
        "kind": taken,
        "warnings": list(notes.doubts),
        "file": full_path(paths[0]),
        **reader_attrs(paths, returns.columns, notes),
    }
    return returns


def _kind_of(panel: Panel, frame: pd.DataFrame, kind: str | None) -> str:
    if not panel.percent:
        return kind or infer_kind(frame, panel.field)
    if kind in ("prices", "gross"):
        raise DataError(f"the values carry percent signs, so leave out {argument('kind', kind)}")
    return "percent"


def _drop_empty(frame: pd.DataFrame, notes: Notes, max_gap: int | None = None) -> pd.DataFrame:
    """Leave out assets without a value, and the empty rows of events and holidays."""
    present = frame.notna().to_numpy()
    if not present.any():
        raise DataError("every value is missing")
    if (empty := ~present.any(axis=0)).any():
        notes.warn(f"Left out {listing(frame.columns[empty])}, with no values.")
    filled = present.any(axis=1)
    events, holidays = empty_rows(filled, frame.index, max_gap)
    if events.any():
        dates = listing(map(row_label, frame.index[events]), 3)
        notes.add(f"Left out {dates}, which have no values and lie between the regular rows.")
    notes.report(finding_at("Left out {places}, where no asset has a value.", frame, holidays))
    long_gaps = inner_gaps(filled[:, None])[:, 0] & ~events & ~holidays
    return frame.loc[filled | long_gaps, ~empty]


def _price_returns(prices: pd.DataFrame, notes: Notes, max_gap: int | None = None) -> pd.DataFrame:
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
    short = short_gaps(prices.notna().to_numpy(), prices.index, max_gap)
    if short.any():
        template = "Carried the last price over short gaps ({count} missing in all) in {places}."
        notes.report(finding_at(template, prices, short))
        prices = prices.mask(short, prices.ffill())
    return (prices / prices.ffill().shift() - 1).iloc[1:]


def _report_faults(returns: pd.DataFrame, notes: Notes, from_prices: bool = False) -> None:
    """Note what is missing or suspect in returns, without changing them."""
    present = returns.notna().to_numpy()
    template = "Returns are missing, and stay NaN, in {places}."
    if from_prices:
        template += f" A larger {argument('max_gap')} carries the last price over longer gaps."
    notes.report(finding_at(template, returns, inner_gaps(present)))
    for row, edge in ((0, "start late"), (-1, "end early")):
        if not present[row].all():
            notes.add(f"The returns of {listing(returns.columns[~present[row]])} {edge}.")

    for finding in suspect_returns(returns):
        notes.report(finding)
    if len(returns) > 2:
        notes.report(_holes(returns.index))
        constant = (returns.max() - returns.min() < 1e-12) & (returns.count() > 2)
        if constant.any():
            notes.warn(
                f"The returns of {listing(returns.columns[constant])} never change, "
                "so they will look free of risk."
            )
        if twins := _twins(returns.loc[:, ~constant]):
            notes.warn(f"These assets have identical returns: {listing(twins)}.")


def _holes(index: pd.Index) -> Finding:
    """Find the stretches without rows. Each concerns the return that spans it."""
    places = []
    if isinstance(index, pd.DatetimeIndex):
        longest = max(LONGEST_HOLIDAY.days, _HOLE_STEPS * days_per_row(index))
        for row in np.flatnonzero(day_steps(index) > longest):
            before, after = map(row_label, index[row : row + 2])
            places.append(Place(None, after, after, text=f"between {before} and {after}"))
    return Finding("There are no rows {places}.", tuple(places))


def _twins(returns: pd.DataFrame) -> list[str]:
    groups: dict[bytes, list[str]] = {}
    for name, column in returns.items():
        # Adding zero turns -0.0 into 0.0, whose bytes differ.
        key = np.nan_to_num(column.to_numpy().round(12) + 0.0, nan=-2.0).tobytes()
        groups.setdefault(key, []).append(name)
    return [" = ".join(group) for group in groups.values() if len(group) > 1]
