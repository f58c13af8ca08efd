"""What one account holds: the one record that readers make, and that plans and orders use.

Its shares are valued only after a check that they are the shares that the prices are for.
A statement's amount over its shares is a price on some day. If the history of closes, in terms of
today's shares, was far from it on that day, then the count or the price is in another unit: there
has been a split, or one is in pence, or a bond is quoted in percent of its face value.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.account.prices import SPLIT, Prices, too_far
from cvxmsbp.data.labels import as_floats
from cvxmsbp.data.readers import names
from cvxmsbp.errors import DataError

# The label of money in a plan's holdings.csv. No ticker has brackets.
CASH_ROW = "(cash)"
_COLUMNS = {
    "shares": float,
    "amount": float,
    "date": "datetime64[ns]",
    "cost_basis": float,
    "acquired": object,
}
# One JSON string, since pandas copies attrs deeply at each step, and saves them as JSON.
_RECORD = "statement"
# Words that stand beside "cash" or a currency in the label of a row of money.
_BESIDE_CASH = (
    *("and", "account", "activity", "balance", "equivalents", "investments"),
    *("settled", "unsettled"),
)


def is_cash(label: Any) -> bool:
    """Tell whether a label names money and nothing else, as ``Cash & Cash Investments`` does."""
    words = set(re.findall(r"[^\W\d_]+", names.unaccented(str(label))))
    money = {*names.CASH_WORDS, *names.CURRENCIES}
    # Brokers mark the fund that idle money is swept into, as in SPAXX**.
    is_sweep = str(label).endswith("**")
    return is_sweep or (bool(words & money) and words <= money.union(_BESIDE_CASH))


def lot_table(assets: Any, **columns: Any) -> pd.DataFrame:
    """Return `Statement.lots`, with nothing known of the columns that are left out."""
    table = pd.DataFrame(columns, pd.Index(assets, name="asset", tupleize_cols=False))
    return table.reindex(columns=list(_COLUMNS)).astype(_COLUMNS)


@dataclass(frozen=True, eq=False)
class Statement:
    """The positions and the cash of an account."""

    lots: pd.DataFrame
    """A row for each lot, labelled by its asset. The ``shares`` are worth ``amount`` on ``date``,
    and were bought for ``cost_basis`` in all on the day ``acquired``, which is text. Shorts are
    negative, and what is not known is missing."""
    cash: float = 0.0
    unit: str | None = None
    """What a file's numbers are: "amounts", "weights" or "shares". None without a file."""
    owners: tuple[str, ...] = ()
    """The clients or accounts whose rows were added up, if there are several."""
    currency: str | None = None

    @property
    def amounts(self) -> pd.Series:
        """What is held of each asset."""
        return self.lots["amount"].groupby(level=0, sort=False).sum()

    @property
    def shares(self) -> pd.Series:
        """The count of each asset's shares, where all its lots have one."""
        lots = self.lots["shares"].groupby(level=0, sort=False)
        return lots.sum()[lots.count() == lots.size()]

    @property
    def wealth(self) -> float:
        """The positions plus the cash."""
        return float(self.lots["amount"].sum() + self.cash)

    def scaled(self, wealth: float) -> Statement:
        """Turn weights into parts of `wealth`."""
        lots = self.lots.assign(amount=wealth * self.lots["amount"])
        return replace(self, lots=lots, cash=wealth * self.cash)

    def to_series(self) -> pd.Series:
        """Return the result of `read_holdings`, from which `of` makes the statement again."""
        lots = self.lots.assign(date=self.lots["date"].dt.strftime("%Y-%m-%d"))
        record = [list(lots.index), lots.to_dict("list"), self.unit, self.owners, self.currency]
        amounts = self.amounts
        amounts.attrs = {"unit": self.unit, "cash": self.cash, _RECORD: json.dumps(record)}
        if self.unit == "shares":
            amounts.attrs["shares"] = self.shares.to_dict()
        return amounts

    @classmethod
    def of(cls, holdings: Any, assets: pd.Index, notes: Notes) -> Statement:
        """Take the holdings that a plan on `assets` was given, with any rows of money as cash."""
        whole = holdings if isinstance(holdings, Statement) else cls._of_amounts(holdings, assets)
        if len(whole.owners) > 1:
            notes.stop(
                f"The holdings are of several clients or accounts: {listing(whole.owners)}. Orders "
                f"are for one. Choose it with {argument('account')}, or state that they are traded "
                f"as one with {argument('account', 'all')}"
            )
        lots = whole.lots
        money = lots.index.map(is_cash).to_numpy(bool) & lots["shares"].isna().to_numpy()
        tickers = money & lots.index.isin(assets)
        if tickers.any() and whole.unit is not None:
            notes.stop(
                f"The row {listing(lots.index[tickers])} could be money, or the asset of that "
                f"name. Call it {CASH_ROW}, or give its quantity beside its value"
            )
        money &= ~tickers
        return replace(whole, lots=lots[~money], cash=whole.cash + lots["amount"][money].sum())

    @classmethod
    def _of_amounts(cls, holdings: Any, assets: pd.Index) -> Statement:
        if not isinstance(holdings, pd.Series | Mapping):
            values = as_floats(holdings, "The holdings")
            if values.shape not in ((), assets.shape):
                raise DataError(f"The holdings need {len(assets)} entries, or a Series by asset.")
            holdings = pd.Series(values, assets)
        record = getattr(holdings, "attrs", {}).get(_RECORD)
        labels = pd.Index(list(holdings.keys()), tupleize_cols=False)
        amounts = pd.Series(
            as_floats([value for _, value in holdings.items()], "The holdings"), labels
        )
        if labels.has_duplicates:
            raise DataError(f"The holdings name {listing(labels[labels.duplicated()])} twice.")
        if (lacking := ~np.isfinite(amounts)).any():
            raise DataError(f"The holdings have no number for {listing(labels[lacking])}.")
        plain = lot_table(labels, amount=amounts.to_numpy())
        if record is None:
            return cls(plain)
        owned, columns, unit, owners, currency = json.loads(record)
        read = cls(lot_table(owned, **columns), holdings.attrs["cash"], unit, (*owners,), currency)
        # The Series may have been edited since. Its lots stand only where they still add up to it.
        same = labels[np.isclose(amounts, read.amounts.reindex(labels), rtol=1e-12, atol=0)]
        lots = pd.concat([read.lots[read.lots.index.isin(same)], plain.drop(same)])
        return replace(
            read, lots=lots, unit="amounts" if unit == "weights" and same.empty else unit
        )


# A statement without a date is taken to be of the latest day in this time that fits most prices.
_OLDEST = pd.Timedelta(days=400)


def valued(
    statement: Statement, prices: Prices, hold: Collection[Any], notes: Notes, age: Any = pd.NaT
) -> Statement:
    """Value the shares at the last prices. Where there is none, the statement's amount stands.

    It also stands for those assets in `hold` whose prices or splits belie it. `age` is how old a
    statement without dates is likely to be, which matters if the prices have no history.
    """
    lots = statement.lots
    last = prices.last.rename(index=str).reindex(lots.index).to_numpy()
    stated = (lots["amount"] / lots["shares"]).where(lambda price: np.isfinite(price) & (price > 0))
    checked = stated.notna().to_numpy() & ~np.isnan(last)
    traded = ~lots.index.isin(list(hold))
    doubted = np.zeros(len(lots), bool)
    if checked.any():
        dates = lots["date"][checked]
        doubted[checked] = _disagree(stated[checked], dates, last[checked], prices, age)
    if (wrong := doubted & traded).any():
        pairs = zip(lots.index[wrong], stated[wrong], last[wrong], strict=True)
        shown = {asset: f"{asset} ({own:.4g}, against {now:.4g})" for asset, own, now in pairs}
        notes.stop(
            f"The statement's price of a share does not fit the prices of "
            f"{listing(shown.values())}. Look for a split since the statement, pence, or a bond "
            "quoted in percent. Give a current statement, or keep the asset out of the orders with "
            f"{argument('hold')}, or state that the counts are right with "
            f"{argument('unit', 'shares')}"
        )
    splits = pd.Series(prices.splits, dtype=lots["date"].dtype).reindex(lots.index).to_numpy()
    outdated = lots["shares"].notna() & (lots["date"] < splits)
    if (since_split := outdated & ~doubted & traded).any():
        notes.stop(
            f"The prices state a split of {listing(lots.index[since_split].unique())} since the "
            f"statement. Give a current one, or state that the counts are right with "
            f"{argument('unit', 'shares')}"
        )
    worth = (lots["shares"] * last).mask(lots["shares"] == 0, 0.0).mask(doubted | outdated)
    if (lacking := worth.isna() & lots["amount"].isna() & ~since_split).any():
        notes.stop(
            f"The shares of {listing(lots.index[lacking].unique())} have no positive price. Give "
            f"one under the same name with {argument('prices')}, or their value in the statement"
        )
    dates = prices.dates.rename(index=str).reindex(lots.index).to_numpy()
    lots = lots.assign(
        amount=np.where(worth.isna(), lots["amount"], worth),
        date=np.where(worth.isna(), lots["date"], dates),
    )
    unit = "shares" if worth.notna().any() else statement.unit
    return replace(statement, lots=lots, unit=unit)


def _disagree(stated: pd.Series, dates: pd.Series, last: Floats, prices: Prices, age: Any) -> Mask:
    """Mark the `stated` prices that the closes were far from, or that a jump has followed."""
    history = prices.history.rename(columns=str).reindex(columns=stated.index).ffill().bfill()
    if len(history) < 2 or history.isna().any(axis=None):
        ages = (pd.Timestamp.today() - dates).fillna(age)
        return too_far(stated.to_numpy(), last, ages)
    days, closes = history.index, history.to_numpy()
    misfits = too_far(closes, stated.to_numpy()).sum(axis=1)[days >= days[-1] - _OLDEST]
    dates = dates.fillna(days[-1 - misfits[::-1].argmin()])
    rows = np.maximum(days.searchsorted(dates, side="right") - 1, 0)
    then = closes[rows, np.arange(len(rows))]
    jumps = np.abs(np.diff(np.log(closes), axis=0)) > np.log(SPLIT)
    since = np.arange(len(jumps))[:, None] >= rows
    return too_far(stated.to_numpy(), then, dates - days[rows]) | (jumps & since).any(axis=0)
