"""What one account holds: the one record that readers make, and that plans and orders use."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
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
_BESIDE_CASH = ("and", "account", "activity", "balance", "equivalents", "investments", "settled")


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
