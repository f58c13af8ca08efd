"""Read a file of prices or returns."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from cvxmsbp._notes import FilePath, reading
from cvxmsbp._validate import integer
from cvxmsbp.data.periods import without_second_last_row
from cvxmsbp.data.provenance import full_path, reader_attrs
from cvxmsbp.data.quality import checked_returns
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cleaning import drop_empty, price_returns, report_faults
from cvxmsbp.data.readers.infer.kinds import KINDS, drop_risk_free, infer_kind
from cvxmsbp.data.readers.layouts import Panel, Request
from cvxmsbp.data.readers.sources import Source, read_source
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
        raise InputError(
            f'kind={kind!r} is not known. Pass kind="prices", "returns", "percent" or "gross".'
        )
    if max_gap is not None:
        integer("max_gap", max_gap, at_least=0)
    request = Request(
        preferred=_PREFERRED[kind],
        column=column,
        quotes=kind in (None, "prices"),
        keep=[keep] if isinstance(keep, str) else list(keep),
        dayfirst=dayfirst,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    source = Source.of(path)
    with reading(source.name) as notes:
        panel = read_source(source, request, notes)
        frame = drop_empty(panel.frame, notes, max_gap)
        taken = _kind_of(panel, frame, kind)
        notes.add(f"The values were read as {KINDS[taken]}.")
        frame = drop_risk_free(frame, taken, list(request.keep), notes)
        if taken == "prices":
            frame = price_returns(frame, notes, max_gap)
        elif taken == "percent":
            frame = frame / 100
        elif taken == "gross":
            frame = frame - 1
        if not isinstance(frame.index, pd.DatetimeIndex):
            notes.add("The rows have no dates, and were taken to run from oldest to newest.")
            frame = frame.reset_index(drop=True)
        returns = without_second_last_row(checked_returns(frame, notes), notes)
        report_faults(returns, notes, from_prices=taken == "prices")
    returns.attrs = {
        "kind": taken,
        "warnings": list(notes.doubts),
        "file": full_path(source.paths[0]),
        **reader_attrs(source.paths, returns.columns, notes),
    }
    return returns


def _kind_of(panel: Panel, frame: pd.DataFrame, kind: str | None) -> str:
    if not panel.percent:
        return kind or infer_kind(frame, panel.field)
    if kind in ("prices", "gross"):
        raise DataError(f'the values carry percent signs, so leave out kind="{kind}"')
    return "percent"
