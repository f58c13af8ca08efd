"""Find the totals, the subtotals and the copies among the rows of a statement of holdings.

A total is the sum of other rows. So is 0.5 after 0.25 and 0.25, and so a row must also be marked
as one: by its label, or by a sum too exact for chance.
"""

import re

import numpy as np
import pandas as pd

from cvxmsbp._notes import Notes, quoted
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.numbers import is_missing
from cvxmsbp.data.readers.names import mentions
from cvxmsbp.data.readers.tables.find import Table

# Rounded parts miss their total by up to this share.
_SUM_TOLERANCE = 0.002
# Parts with this many significant digits do not add up to another position by chance.
_UNLIKELY_DIGITS = 4
# "Total listed equities" is a total's label, and "Vanguard Total Stock Market" a fund's name.
_LONGEST_LABEL = 3
# Among so few round positions, one is often the sum of the others.
_FEW_POSITIONS = 4
# With the words for a total, these make a label that is no asset's name.
_WHOLE = ("account", "portfolio", "grand", "value", "market", "assets", "holdings", "positions")
TICKER = re.compile(r"[A-Z0-9.:/^=-]+")


def find_totals(table: Table, key: int, sizes: Floats, sure: Mask, notes: Notes) -> Mask:
    """Mark the rows that add up others, and stop at one that is called a total but does not.

    The column `key` names the assets, `sizes` has each row's number, and the `sure` rows are known
    to be positions or cash.
    """
    labels = table.column(key)
    sparse = _details(table) < _details(table).max()
    # The label of a total may stand in another column than the assets' names.
    titles = [
        " ".join(cells) if is_missing(label) else label
        for label, cells in zip(labels, table.grid.cells[table.rows], strict=True)
    ]
    worded = np.array([mentions(title, names.TOTAL_WORDS) for title in titles]) & ~sure
    brief = np.array([len(label.split()) <= _LONGEST_LABEL for label in labels])
    marked = ((labels == "") & ~sure) | (worded & (sparse | brief))
    called = np.array([_is_only_a_total(label) for label in labels]) & ~sure
    # If all the rows make 100%, none is a total.
    if np.isclose(np.nansum(sizes), (1, 100), _SUM_TOLERANCE).any() and not called.any():
        return called
    totals = _marked_totals(sizes, marked, sparse, fewest=2)
    # A subtotal of one position repeats it, as a fund held in equal parts would too.
    single = marked & (totals.any() | (worded & sparse) | called)
    totals |= _marked_totals(sizes, single, sparse, fewest=1)
    # A total of shares means nothing, so its cell may be blank.
    totals |= worded & brief & np.isnan(sizes)
    for row in np.flatnonzero(called & ~totals).tolist():
        notes.stop(
            f"The total in {table.place(row)}, {sizes[row]:,.10g}, is not the sum of the rows. Add "
            "what is missing, or delete the total"
        )
    totals |= called

    for row in (len(labels) - 1, 0):
        others = ~totals & (np.arange(len(labels)) != row)
        if totals[row] or sure[row] or others.sum() < 2 or labels[row] in labels[others]:
            continue
        if not _adds_up(sizes[others], sizes[row]):
            continue
        tickers = all(TICKER.fullmatch(label) for label in labels[~totals & ~sure])
        if _sum_is_unlikely_by_chance(sizes[others], sizes[row], tickers):
            totals[row] = True
        elif not tickers or others.sum() > _FEW_POSITIONS:
            notes.stop(
                f"{quoted(labels[row])} ({table.place(row)}) is the sum of the other rows. Delete "
                "it if it is a total, or else move it between two others"
            )
    return totals


def find_summaries(table: Table, lots: pd.DataFrame, sizes: Floats, notes: Notes) -> Mask:
    """Mark the rows that sum up an asset's dated lots. Stop at what may be a sum or a copy."""
    summaries = np.zeros(len(lots), bool)
    details = _details(table)
    dated = lots["acquired"].notna().to_numpy()
    for asset in lots.index[lots.index.duplicated()].unique():
        rows = np.flatnonzero(lots.index == asset)
        cells = table.grid.cells[table.rows[rows]]
        is_sum = np.isclose(2 * sizes[rows], sizes[rows].sum(), 1e-4) & ~dated[rows]
        if len(set(map(tuple, cells))) < len(rows):
            notes.stop(f"{asset} has identical rows. Delete the copy, or add the two up in one row")
        elif is_sum.sum() == 1 and dated[rows][~is_sum].all():
            summaries[rows[is_sum]] = True
        elif is_sum[[0, -1]].any() and (len(rows) > 2 or np.ptp(details[rows])):
            notes.stop(
                f"A row of {asset} is the sum of its others. Delete it if it is their total, or "
                "else add them up in one row"
            )
    return summaries


def _details(table: Table) -> Floats:
    return np.array([sum(not is_missing(c) for c in row) for row in table.grid.cells[table.rows]])


def _is_only_a_total(label: str) -> bool:
    words = label.split()
    own = [word for word in words if not mentions(word, _WHOLE)]
    # SUM in capitals is a ticker.
    return len(own) == 1 and own[0] != "SUM" and names.plain(own[0]) in names.TOTAL_WORDS


def _marked_totals(sizes: Floats, marked: Mask, sparse: Mask, fewest: int) -> Mask:
    """Find the marked rows that add up all positions, or the run of them just above or below."""
    totals = np.zeros_like(marked)
    for order in (range(len(marked)), reversed(range(len(marked)))):
        run: list[int] = []
        for row in order:
            for parts in (run, list(np.flatnonzero(~marked))) if marked[row] else ():
                totals[row] |= len(parts) >= fewest and _adds_up(sizes[parts], sizes[row])
            if marked[row] and (totals[row] or sparse[row]):
                run = []
            else:
                run.append(row)
    return totals


def _adds_up(parts: Floats, total: float) -> bool:
    return bool(total != 0 and abs(np.nansum(parts) - total) <= _SUM_TOLERANCE * abs(total))


def _sum_is_unlikely_by_chance(parts: Floats, total: float, are_tickers: bool) -> bool:
    """Tell whether a row without a total's label is one all the same, given that it adds up."""
    parts = np.nan_to_num(parts)
    if np.isclose(total, 1, _SUM_TOLERANCE) and (parts % 1 > 0).any():
        return True
    if np.isclose(total, 100, _SUM_TOLERANCE) and not are_tickers:
        return True
    digits = max(len(f"{abs(part):.9e}"[:11].rstrip("0")) - 1 for part in parts)
    return bool(
        np.isclose(parts.sum(), total, 1e-5) and np.ptp(parts) and digits >= _UNLIKELY_DIGITS
    )
