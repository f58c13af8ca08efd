"""Read tables with one row an asset: scores, groups and views."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cvxmsbp._notes import FilePath, Notes, listing, quoted, reading
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import is_date
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.cells.grid import Grid
from cvxmsbp.data.readers.cells.numbers import is_measurement, is_missing, is_number
from cvxmsbp.data.readers.names import plain, says_percent, spelt_alike
from cvxmsbp.data.readers.sources import dated_panel
from cvxmsbp.data.readers.tables.find import Table, counts_rows, undated_table
from cvxmsbp.data.readers.tables.headings import (
    Preferred,
    asset_names,
    choose_column,
    labels,
    named_key,
    numeric_columns,
)
from cvxmsbp.data.readers.tables.layout import Request
from cvxmsbp.data.readers.tables.panel import GAP_CODES
from cvxmsbp.errors import DataError

# What the column of a table without a header is called.
NO_HEADING = "value"
# Among views in percent, a bare number below this is more likely a fraction.
_LIKE_A_FRACTION = 0.25


def read_scores(
    path: FilePath,
    *,
    column: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.Series | pd.DataFrame:
    """Read scores, such as ESG ratings, with or without dates.

    Parameters
    ----------
    path : str or PathLike
        A table with one row an asset, or a dated table, wide or long.
    column : str, optional
        The column of scores, where several hold numbers.
    dayfirst, decimal, sheet, encoding : optional
        As in `read_returns`.

    Returns
    -------
    Series of shape (n_assets,) or DataFrame of shape (n_dates, n_assets)
        The scores on the file's own scale, with NaN where there is no score, or no new one.
        Dated scores come oldest first, and a month or year is dated at its last day.
        ``attrs["notes"]`` lists the choices made.

    Raises
    ------
    DataError
        If the file is ambiguous, repeats an asset, or has text among its scores.
    """
    with reading(path) as notes:
        grid = read_grid(path, notes, decimal, sheet, encoding)
        if panel := dated_panel(grid, Request([names.SCORE], column, dayfirst=dayfirst), notes):
            scores = panel.frame
        else:
            table, key = _only_table(grid, column, notes)
            scores, _ = numbers_by_asset(table, key, column, [names.SCORE], notes)
            scores = scores.mask(scores.isin(GAP_CODES))
            if scores.hasnans:
                notes.add(f"There is no score for {listing(scores.index[scores.isna()])}.")
    scores.attrs["notes"] = notes.sentences
    return scores


def read_groups(
    path: FilePath,
    *,
    column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read the group of each asset, such as its sector.

    Parameters
    ----------
    path : str or PathLike
        A table with one row an asset.
    column : str, optional
        The column of groups, where there are several.
    sheet, encoding : optional
        As in `read_returns`.

    Returns
    -------
    Series of shape (n_assets,)
        The groups' names as written. Those that differ only in case are one, under the first
        spelling. Assets without a group are left out. ``attrs["notes"]`` lists the choices made.

    Raises
    ------
    DataError
        If the file is ambiguous or repeats an asset.
    """
    with reading(path) as notes:
        grid = read_grid(path, notes, None, sheet, encoding)
        table, key = _only_table(grid, column, notes)
        table = _with_names(table, key, notes)
        among = [other for other, name in enumerate(table.names) if name and other != key]
        chosen = choose_column(table, among, column, [names.GROUP], notes)
        groups = pd.Series(
            list(labels(table, chosen)), _asset_index(table, key), name=table.names[chosen]
        )
        # NA is North America.
        if (lacking := groups.map(is_missing) & (groups != "NA")).any():
            notes.add(f"Left out {listing(groups.index[lacking])}, with no group.")
            groups = groups[~lacking]
        if groups.empty:
            raise DataError(f"the column {quoted(groups.name)} is empty")
        for first, *others in spelt_alike(groups):
            notes.add(f"The group {first} includes {listing(others)}.")
            groups = groups.replace(others, first)
    groups.attrs["notes"] = notes.sentences
    return groups


def read_views(
    path: FilePath,
    *,
    column: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read yearly expected returns, written as ``8%``, ``0.08`` or ``8``.

    Parameters
    ----------
    path : str or PathLike
        A table with one row an asset. An empty cell means no view.
    column : str, optional
        The column of views, where several hold numbers.
    decimal, sheet, encoding : optional
        As in `read_returns`.

    Returns
    -------
    Series of shape (n_views,)
        Fractions, for ``views=``. ``attrs["notes"]`` lists the choices made.

    Raises
    ------
    DataError
        If the file repeats an asset, mixes fractions with percents, or has a view of 100% or more.
    """
    with reading(path) as notes:
        grid = read_grid(path, notes, decimal, sheet, encoding)
        table, key = _only_table(grid, column, notes)
        views, percent = numbers_by_asset(table, key, column, [names.VIEW], notes)
        if views.hasnans:
            notes.add(f"There is no view of {listing(views.index[views.isna()])}.")
        views = views.dropna()
        if percent or says_percent(views.name) or _are_percents(views):
            views = views / 100
        if wild := [f"{asset} ({view:.0%})" for asset, view in views.items() if abs(view) >= 1]:
            raise DataError(
                f"the view of {listing(wild)} is a gain or loss of 100% or more. Correct it"
            )
    views.attrs["notes"] = notes.sentences
    return views


def _are_percents(views: pd.Series) -> bool:
    """Judge views without a unit by their size: no fraction is 1 or more."""
    sizes = views[views != 0].abs()
    large = sizes >= 1
    if large.any() and (large.mean() < 0.5 or (sizes < _LIKE_A_FRACTION).any()):
        raise DataError(
            f"the view of {listing(large.index[large])} looks like a percent, and others like "
            "fractions. Write each with a percent sign"
        )
    return bool(large.any())


def _only_table(grid: Grid, column: str | None, notes: Notes) -> tuple[Table, int]:
    """Do as `asset_table`, and refuse a second table of assets, whose rows would be lost."""
    table, key = asset_table(grid, column, notes)
    for row in range(table.rows[-1] + 1, len(grid.cells)):
        if plain(grid.cells[row, key]) in names.ASSET:
            raise DataError(f"a second table of assets starts at row {row + 1}. Join the two")
    return table, key


def numbers_by_asset(
    table: Table, key: int, column: str | None, preferred: Preferred, notes: Notes
) -> tuple[pd.Series, bool]:
    """Read one column, named by its heading, and say whether it has percent signs."""
    table = _with_names(table, key, notes)
    among = numeric_columns(table, key)
    if not among:
        raise DataError(f"no column holds numbers. The columns are {listing(table.names, 30)}")
    chosen = choose_column(table, among, column, preferred, notes)
    values, percent = table.numbers([chosen], table.column(key)[:, None])
    return pd.Series(values[:, 0], _asset_index(table, key), name=table.names[chosen]), percent


def asset_table(grid: Grid, column: str | None, notes: Notes) -> tuple[Table, int]:
    """Find a table with one row an asset, and the column that names them."""
    table = undated_table(grid, notes)
    key = named_key(table)
    if key is not None:
        return table, key
    used = [other for other in range(len(table.names)) if table.column(other).any()]
    for key in used:
        cells = table.column(key)
        numbering = len(used) > 2 and cells[0].isdigit() and counts_rows(cells)
        if numbering or any(is_measurement(c) or (is_date(c) and not c.isdigit()) for c in cells):
            continue
        if len(used) == 2 and _lacks_header(table, key, sum(used) - key, column):
            first = np.flatnonzero((grid.cells[: table.rows[0]] != "").any(axis=1))[-1]
            header = [NO_HEADING if other in used else "" for other in range(len(table.names))]
            table = replace(table, headers=[header], rows=np.insert(table.rows, 0, first))
        elif len(used) > 2 and any(map(is_measurement, table.names)):
            raise DataError("the columns have no names. Add a header")
        return table, key
    raise DataError('no column names the assets. Give each a row, in a column called "ticker"')


def _with_names(table: Table, key: int, notes: Notes) -> Table:
    """Leave out the rows that describe something but have no ticker, like a fund's cash."""
    described = [
        row
        for row in np.flatnonzero(np.isin(table.column(key), ("", "-", "--"))).tolist()
        if not all(
            is_missing(c) or is_number(c) or is_date(c) for c in table.grid.cells[table.rows[row]]
        )
    ]
    if len(described) == len(table.rows):
        raise DataError(f"the column {quoted(table.names[key])} names no asset. Fill it in")
    if described:
        notes.add(f"Left out {listing(map(table.place, described))}, which names no asset.")
    return replace(table, rows=np.delete(table.rows, described))


def _lacks_header(table: Table, key: int, other: int, column: str | None) -> bool:
    """Tell whether the top row of a table of two columns is already data."""
    asset, value = table.names[key], table.names[other]
    if not asset or column is not None or plain(value) in names.GROUP:
        return False
    cells = table.column(other)
    if is_number(value) or value in cells:
        return True
    if any(map(is_number, cells)):
        return False
    raise DataError(
        f"the first row, {quoted(asset)} and {quoted(value)}, could be a header or data. "
        'Call the column of assets "ticker"'
    )


def _asset_index(table: Table, key: int) -> pd.Index:
    assets = pd.Index(list(asset_names(table, key)), name="asset")
    if assets.has_duplicates:
        row = int(assets.duplicated().argmax())
        raise DataError(
            f"{quoted(assets[row])} appears twice ({table.place(row)}). Keep one row an asset"
        )
    return assets
