"""Find the totals and subtotals among the rows of a statement of holdings.

A total is the sum of other rows. So is 0.5 after 0.25 and 0.25, and so a row must also be marked
as one: by its label, by the blanks where positions have details, or by a sum too exact for chance.
"""

import re
from dataclasses import replace

import numpy as np

from cvxmsbp._notes import Notes, quoted
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.numbers import is_missing
from cvxmsbp.data.readers.names import mentions
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.data.readers.tables.headings import clean_numbers

# Rounded parts miss their total by up to this share.
_ROUNDING = 0.002
# Parts with this many significant digits do not add up to another position by chance.
_TELLING_DIGITS = 4
# "Total listed equities" is a total's label, and "Vanguard Total Stock Market" a fund's name.
_LONGEST_LABEL = 3
# Among so few round positions, one is often the sum of the others.
_FEW_POSITIONS = 4


def without_totals(table: Table, key: int, notes: Notes) -> Table:
    """Leave out the rows that add up others. `key` is the column that names the assets."""
    labels = table.column(key)
    values = clean_numbers(table, key)
    details = np.array(
        [sum(not is_missing(c) for c in row) for row in table.grid.cells[table.rows]]
    )
    sparse = details < details.max()
    worded = np.array([mentions(label, names.TOTAL_WORDS) for label in labels])
    brief = np.array([len(label.split()) <= _LONGEST_LABEL for label in labels])
    marked = (labels == "") | (worded & (sparse | brief))
    if _are_whole_weights(values):
        return table

    totals = _marked_totals(values, marked, sparse, fewest=2)
    # A subtotal of one position repeats it, as a fund held in equal parts would too.
    totals |= _marked_totals(values, marked & (totals.any() | (worded & sparse)), sparse, fewest=1)
    # A total of shares means nothing, so its cell may be blank.
    totals |= worded & brief & np.isnan(values).all(axis=1) & (values.size > 0)
    for row in np.flatnonzero(totals).tolist():
        notes.add(f"{table.place(row).capitalize()} was left out as a total.")

    for row in (len(labels) - 1, 0):
        others = ~totals & (np.arange(len(labels)) != row)
        if totals[row] or not others.any() or labels[row] in labels[others]:
            continue
        sums = _adds_up(values[others], values[row]) & (others.sum() > 1)
        place = f"{quoted(labels[row])} ({table.place(row)})"
        odd = sums.any() and _stands_out(labels[row], list(labels[others]))
        all_percent = odd and np.isclose(values[row, sums], 100, _ROUNDING).any()
        if all_percent or (sums.any() and _is_telling(values[others][:, sums], values[row, sums])):
            notes.warn(f"Left out {place} as a total, since it is the sum of the other rows.")
            totals[row] = True
            break
        labelled = worded[row] and marked[row] and (values[row] >= np.fmax.reduce(values)).any()
        if labelled or odd:
            notes.warn(f"{place} was kept as a position. Delete the row if it is a total.")
    return replace(table, rows=table.rows[~totals])


def _marked_totals(values: Floats, marked: Mask, sparse: Mask, fewest: int) -> Mask:
    """Find the marked rows that add up all positions, or the run of them just above or below."""
    totals = np.zeros_like(marked)
    for order in (range(len(marked)), reversed(range(len(marked)))):
        run: list[int] = []
        for row in order:
            for parts in (run, list(np.flatnonzero(~marked))) if marked[row] else ():
                sums = _adds_up(values[parts], values[row])
                # A row with all the details of a position must add up in most of them.
                enough = sums.any() if sparse[row] else 2 * sums.sum() >= max(len(sums), 1)
                totals[row] |= enough and len(parts) >= fewest
            if marked[row] and (totals[row] or sparse[row]):
                run = []
            else:
                run.append(row)
    return totals


def _are_whole_weights(values: Floats) -> bool:
    """Tell whether a column comes to 100% with every row, so that none can be a total."""
    sums = values.sum(axis=0)
    # Beside other columns, 100 may be a count of shares.
    in_percent = len(sums) == 1 and np.isclose(sums[0], 100, _ROUNDING)
    return bool(in_percent or np.isclose(sums, 1, _ROUNDING).any())


def _adds_up(parts: Floats, total: Floats) -> Mask:
    """Mark the columns in which `parts`, of shape (n_rows, n_columns), add up to `total`."""
    miss = np.abs(np.nansum(parts, axis=0) - total)
    return (miss <= _ROUNDING * np.abs(total)) & (total != 0)


def _is_telling(parts: Floats, total: Floats) -> bool:
    """Tell whether sums that hold are beyond chance, for a row without a total's label."""
    parts = np.nan_to_num(parts)
    if np.isclose(total, 1, _ROUNDING).any() and (parts % 1 > 0).any():
        return True
    digits = max(len(f"{abs(part):.9e}"[:11].rstrip("0")) - 1 for part in parts.flat)
    exact = np.isclose(parts.sum(axis=0), total, 1e-5).any()
    varied = len(np.unique(parts, axis=0)) > 1
    return bool(exact and varied and digits >= _TELLING_DIGITS)


def _stands_out(label: str, others: list[str]) -> bool:
    """Tell whether a row that equals the sum of the others is more than one of a few tickers."""
    tickers = all(re.fullmatch(r"[A-Z0-9.:/^=-]+", name) for name in [label, *others])
    return not tickers or len(others) > _FEW_POSITIONS
