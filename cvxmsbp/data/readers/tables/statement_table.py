"""Find all of a statement's positions in a grid, and keep those of one account and one date.

Totals, subtotals and copies are no positions. A total is the sum of other rows. So is 0.5 after
0.25 and 0.25, and so a row must also be marked as one: by its label, or by a sum too exact for
chance.
"""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, quoted
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.account.statement import CASH_ROW, is_cash
from cvxmsbp.data.readers import names
from cvxmsbp.data.readers.cells.dates import parse_dates
from cvxmsbp.data.readers.cells.numbers import is_missing, is_number
from cvxmsbp.data.readers.names import mentions
from cvxmsbp.data.readers.tables.find import Table
from cvxmsbp.errors import DataError

# As the choice of an account or a date, this states that all the rows belong together.
ALL = "all"
# Words in the title or the header of a table of past trades, which holds no positions.
_TRADE_WORDS = ("trade", "trades", "transaction", "transactions", "settlement", "activity")
# A section with such a title is a part of one account.
_CLASS_WORDS = (
    *("stock", "stocks", "equity", "equities", "shares", "bond", "bonds", "income", "fund"),
    *("funds", "etf", "etfs", "cash", "options", "other", "aktien", "anleihen", "fonds"),
)


def whole_table(table: Table, known: Collection[str], notes: Notes) -> tuple[Table, float]:
    """Add any last totals to `table`, and stop at positions elsewhere in its grid.

    Also return the cash that a line above the header states. `known` are the assets with prices.
    """
    cells = table.grid.cells
    numeric = np.array([any(map(is_number, row)) for row in cells])
    worded = ~numeric & ((cells != "").sum(axis=1) > 1)
    rows, start, is_trades = list(table.rows), None, False
    for row in range(table.rows[-1] + 1, len(cells)):
        if worded[row] and numeric[row + 1 :].any():
            start = row
            is_trades = mentions(" ".join([_title(table, row), *cells[row]]), _TRADE_WORDS)
        elif numeric[row] and start is None:
            rows.append(row)
        elif numeric[row] and start is not None and not is_trades:
            notes.stop(
                f"Another table starts at row {start + 1}. Move its positions into the first, or "
                "delete it if it has none"
            )
    cash = set()
    for row in np.flatnonzero(numeric[: table.rows[0]]).tolist():
        label, *others = cells[row][cells[row] != ""]
        if label in known:
            notes.stop(f"Row {row + 1} has {label} above the header. Move it into the table")
        elif is_cash(label) and len(others) == 1 and is_number(others[0]):
            column = list(cells[row]).index(others[0])
            cash.add(replace(table, rows=np.array([row])).numbers([column], [label])[0].item())
    inside = {re.sub(r"\D", "", cell) for cell in cells[rows].ravel()}
    for row in range(table.rows[0]):
        label, _, figure = ":".join(filter(None, cells[row])).partition(":")
        is_unread = is_cash(label) and not numeric[row]
        digits = re.sub(r"\D", "", figure) if is_number(figure.strip(": ")) else ""
        if (is_unread or _is_debt(label)) and digits.strip("0") and digits not in inside:
            notes.stop(
                f"Row {row + 1} states cash or a debt above the header. Move it into the table as "
                f"{CASH_ROW}, with a minus sign for a debt"
            )
    if len(cash) > 1:
        notes.stop("Several lines above the header state cash. Keep the one that counts")
    return replace(table, rows=np.array(rows)), sum(cash)


def _is_debt(label: str) -> bool:
    is_margin = mentions(label, ("margin",)) and mentions(label, ("balance",))
    return is_margin or mentions(label, ("debit", "loan", "owed", "borrowed", "overdraft"))


def without_titles(table: Table, key: int) -> Table:
    """Leave out the rows that only head a class of assets, such as ``Fixed income``."""
    cells = table.grid.cells[table.rows]
    is_title = [
        (row != "").sum() == 1 and mentions("".join(row), _CLASS_WORDS) and not is_cash(row[key])
        for row in cells
    ]
    return replace(table, rows=table.rows[~np.array(is_title)])


def owners(table: Table, columns: Sequence[int]) -> pd.DataFrame:
    """Return each row's client and account: its cells in `columns`, and its section's title."""
    cells = table.grid.cells
    headers = [row for row in range(table.rows[-1]) if list(cells[row]) == table.names]
    found = pd.DataFrame(cells[np.ix_(table.rows, np.array(columns, int))])
    titles = [_title(table, row) or f"the table at row {row + 1}" for row in headers]
    # A header that is repeated without any title only starts a new page.
    is_titled = any(_title(table, row) for row in headers[1:])
    if is_titled and not all(mentions(title, _CLASS_WORDS) for title in titles):
        found["section"] = np.array(titles)[np.searchsorted(headers, table.rows) - 1]
    return found.mask(found.map(is_missing)).apply(_filled_down).fillna("")


def _filled_down(names: pd.Series) -> pd.Series:
    """Let a name stand for the rows below it, unless all but the last rows have their own."""
    on_every_row = names.loc[: names.last_valid_index()].notna().all()
    return names if on_every_row and 1 < names.nunique() < names.count() else names.ffill()


def of_account(found: pd.DataFrame, wanted: Sequence[str]) -> tuple[Mask, tuple[str, ...]]:
    """Mark the rows that have each `wanted` name among their `owners`. Name any several left."""
    labels = pd.Series([" ".join(filter(None, row)) for row in found.to_numpy()], dtype=object)
    kept = np.ones(len(found), bool)
    for name in (name for name in wanted if name != ALL):
        own = (found.assign(whole=labels).map(str.casefold) == name.casefold()).any(axis=1)
        if not (kept := kept & own.to_numpy()).any():
            there = listing(labels.unique()) or "none that is named"
            raise DataError(f"no row is of {argument('account', name)}. The file has {there}")
        if (labels == "").any():
            raise DataError(f"some rows name no account, so they may be of {name}. Write theirs")
    left = tuple(filter(None, labels[kept].unique()))
    return kept, left if len(left) > 1 and ALL not in wanted else ()


def of_date(
    table: Table, key: int, column: int, wanted: str | None, dayfirst: bool | None, notes: Notes
) -> tuple[Mask, pd.Series]:
    """Mark the rows of the `wanted` date, and return each row's date, where it can be read."""
    texts = pd.Series(table.column(column)).mask(lambda cells: cells.map(is_missing))
    dates = pd.Series(pd.NaT, texts.index, "datetime64[ns]")
    # Without a date the statement is matched to the prices, so an unclear one stops nothing.
    with suppress(DataError):
        if texts.notna().any():
            dates[texts.notna()] = parse_dates(texts.dropna().to_numpy(), str, dayfirst, Notes())
    if wanted == ALL:
        return np.ones(len(texts), bool), dates.where(dates.isna())
    if wanted is not None:
        kept = ((texts == wanted) | (dates.dt.strftime("%Y-%m-%d") == wanted)).ffill().to_numpy()
        if not kept.any():
            there = listing(texts.dropna().unique())
            raise DataError(f"no row is of {argument('date', wanted)}. The file has {there}")
        return kept, dates
    days = texts.map(lambda text: re.sub(r"[T ]\d\d?:\d\d.*", "", text), na_action="ignore")
    is_repeated = days.groupby(table.column(key)).nunique().max() > 1
    # Funds are valued a few days apart on one statement.
    if is_repeated or (days.nunique() > 1 and not dates.max() - dates.min() <= pd.Timedelta("7D")):
        notes.stop(
            f"The rows have several dates under {quoted(table.names[column])}: "
            f"{listing(days.dropna().unique(), 3)}. Choose the latest statement with "
            f"{argument('date')}, or state that all are held now with {argument('date', ALL)}"
        )
    return np.ones(len(texts), bool), dates


def _title(table: Table, header: int) -> str:
    """Return the lone cell of the last filled row above a header, if there is one."""
    above = [row[row != ""] for row in table.grid.cells[:header] if row.any()]
    return above[-1][0] if above and len(above[-1]) == 1 else ""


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
    money = np.array([is_cash(label) for label in labels])
    for row in np.flatnonzero(marked).tolist():
        totals[row] |= mentions(titles[row], names.CASH_WORDS) and _adds_up(
            sizes[money], sizes[row]
        )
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
    money = pd.Series(sizes, lots.index)[[is_cash(label) for label in lots.index]]
    money = money[~money.index.duplicated() & (money.abs() > 0)]
    if (copied := money.duplicated(keep=False)).any():
        notes.stop(
            f"The rows {listing(money.index[copied])} have the same amount. Delete the copy, or "
            "add them up in one row"
        )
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
