"""The prices at which shares are valued and traded, and the checks that they are current."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp.data.history import Doubt
from cvxmsbp.data.quality import calendar
from cvxmsbp.data.readers.names import plain
from cvxmsbp.errors import DataError, InputError

# Few shares move by this factor overnight, and the smallest common split, five for four, is more.
_OVERNIGHT = 1.2
# A long weekend counts as one night.
_WEEKEND_DAYS = 4
# Beyond that, a price may drift as far as twice a typical stock's yearly volatility allows.
_YEARLY_DRIFT = 0.6
# Closes that are not adjusted move by about 2 or more in a split. Few crashes do so in one row.
SPLIT = 1.8
# A smaller move is believed if it is within 4 times the median move of the last 10 rows.
_USUAL_MOVES = 4
_RECENT_ROWS = 10
# An older close is no basis for a count of shares.
CURRENT = pd.Timedelta(days=7)


def too_far(first: Any, second: Any, apart: Any = pd.NaT) -> Any:
    """Mark the pairs of one share's prices that differ by more than a market moves.

    The prices are `apart` by some time, or by a night if that is NaT. A pair with NaN passes.
    """
    days = np.nan_to_num(np.abs(np.asarray(apart / pd.Timedelta(days=1), float)))
    years = np.maximum(days - _WEEKEND_DAYS, 0) / 365
    return np.abs(np.log(first / second)) > np.log(_OVERNIGHT) + _YEARLY_DRIFT * np.sqrt(years)


@dataclass(frozen=True, eq=False)
class Prices:
    """The latest price of each asset, and how it came there."""

    last: pd.Series
    """Positive prices, by asset."""
    dates: pd.Series
    """Of those prices, or NaT."""
    history: pd.DataFrame
    """Closes by date, in terms of today's shares. It has no rows for prices that were quoted."""
    quoted: pd.Index
    """The assets whose prices the user has stated, which are taken as current."""
    currency: str | None = None
    as_of: pd.Timestamp | None = None
    """The day of the orders, if that is not today."""
    splits: Mapping[str, pd.Timestamp] = field(default_factory=dict)
    """The day of each asset's latest split, where the file of prices states one."""

    @classmethod
    def of(cls, given: Any, as_of: Any = None) -> Prices:
        """Take a table of dates by assets, one of its rows, or quotes as a Series or dict."""
        if isinstance(given, Prices):
            return given
        is_table = isinstance(given, pd.DataFrame) and not given.empty
        if not (is_table or isinstance(given, pd.Series | Mapping)):
            raise InputError(
                "prices must be a Series or dict by asset, or a DataFrame of dates by assets."
            )
        table = given if is_table else pd.Series(given).to_frame(getattr(given, "name", None)).T
        if table.columns.has_duplicates:
            repeated = listing(table.columns[table.columns.duplicated()])
            raise DataError(f"There is more than one price for {repeated}. Keep one an asset.")
        if not all(dtype.kind in "fiu" for dtype in table.dtypes):
            table = table.apply(pd.to_numeric, errors="coerce")
        table = table.astype(float).set_axis(calendar(table.index))
        is_dated = isinstance(table.index, pd.DatetimeIndex)
        if is_dated:
            table = table.sort_index(kind="stable")
        last = table.ffill().iloc[-1]
        last = last[np.isfinite(last) & (last > 0)]
        table = table[last.index].where(lambda closes: closes > 0)
        if as_of is None and getattr(given, "attrs", {}).get("example") and is_dated:
            as_of = table.index[-1]
        as_of = None if as_of is None else pd.Timestamp(as_of)
        if is_dated:
            return cls(last, table[::-1].notna().idxmax(), table, last.index[:0], as_of=as_of)
        undated = pd.Series(pd.NaT, last.index, "datetime64[ns]")
        return cls(last, undated, table.iloc[:0].set_axis(pd.DatetimeIndex([])), last.index)

    @classmethod
    def none_of(cls, assets: pd.Index) -> Prices:
        """Return no prices at all, for `with_quotes` to fill in."""
        return replace(cls.of({}), last=pd.Series(np.nan, assets), dates=pd.Series(pd.NaT, assets))

    def adjusted_by(self, returns: pd.DataFrame) -> Prices:
        """Work the history back from the last closes by `returns`, which allow for splits."""
        if not isinstance(returns.index, pd.DatetimeIndex):
            return self
        known = returns.reindex(columns=self.last.index)
        growth = (1 + known).cumprod().where(lambda level: level > 0)
        return replace(self, history=growth / growth.ffill().iloc[-1] * self.last)

    def with_quotes(self, quotes: Prices, notes: Notes) -> Prices:
        """Put `quotes` in place of the last closes. Stop at one that looks wrong."""
        if len(unknown := quotes.last.index.difference(self.last.index, sort=False)):
            spelt = {plain(str(asset)): f" (the prices have {asset})" for asset in self.last.index}
            shown = (f"{asset}{spelt.get(plain(asset), '')}" for asset in unknown)
            notes.stop(f"The quotes of {listing(shown)} name no asset. Rename or delete them")
        new = quotes.last.drop(unknown)
        old = self.last[new.index]
        dates = quotes.dates[new.index]
        if (far := too_far(new, old, dates.fillna(self._day) - self.dates[new.index])).any():
            shown = (
                f"{asset} ({new[asset]:g}, against {old[asset]:g})" for asset in far.index[far]
            )
            notes.stop(
                f"The quotes of {listing(shown)} are far from the last close. Look for pence, "
                "another currency or a split. If the move is real, add it to the price file"
            )
        if (outdated := dates < self.dates[new.index] - CURRENT).any():
            notes.stop(
                f"The quotes of {listing(new.index[outdated])} are over a week older than the last "
                "close. Give current ones, or leave them out"
            )
        if self.currency and quotes.currency not in (None, self.currency):
            notes.stop(
                f"The quotes are in {quotes.currency}, and the closes in {self.currency}. Use one"
            )
        last = new.reindex(self.last.index).fillna(self.last).dropna()
        return replace(
            self,
            last=last,
            dates=dates.fillna(self._day).reindex(last.index).fillna(self.dates),
            currency=self.currency or quotes.currency,
            quoted=self.quoted.union(new.index, sort=False),
        )

    def doubts(self) -> dict[Any, Doubt]:
        """Say why some assets' last closes cannot be traded on, unless quotes confirm them."""
        closes = self.history.drop(columns=self.quoted, errors="ignore")
        if len(closes) < 2:
            return {}
        earlier = closes.where(closes.index.to_numpy()[:, None] < self.dates[closes.columns].values)
        before, day = earlier.ffill().iloc[-1], earlier[::-1].notna().idxmax()
        jumped = too_far(self.last[closes.columns], before, self.dates[closes.columns] - day)
        # In a crash the rows before have moved nearly as far.
        moves = np.log(earlier.tail(_RECENT_ROWS + 1)).diff().abs()
        usual = np.minimum(_USUAL_MOVES * moves.median(), np.log(SPLIT))
        jumped &= ~(np.abs(np.log(self.last[closes.columns] / before)) < usual)
        return {a: Doubt(a, "far_close", self.dates[a]) for a in closes.columns[jumped]}

    def check_closes(self, assets: pd.Index, notes: Notes) -> None:
        """Stop if one of these `assets` has a last close in doubt."""
        for asset, doubt in self.doubts().items():
            if asset in assets:
                notes.stop(
                    f"{asset} cannot be valued: {doubt.wording} Or keep it out of the orders with "
                    f"{argument('hold')}"
                )

    def stale(self) -> pd.Series:
        """Return the dates of the closes that are over a week old on the day of the orders."""
        dates = self.dates.drop(self.quoted)
        return dates[dates < self._day - CURRENT]

    def too_old(self, assets: pd.Index) -> str:
        """Say that the closes of `assets` are stale, and what to do. Return "" if none is."""
        dates = self.stale()
        dates = dates[dates.index.isin(assets)]
        if dates.empty:
            return ""
        return (
            f"The prices of {listing(dates.index, 3)} are over a week old: the latest is of "
            f"{row_label(dates.max())}. Give today's with {argument('prices')}, or plan as of that "
            f"day with {argument('as_of', row_label(dates.max()))}."
        )

    @property
    def _day(self) -> pd.Timestamp:
        return pd.Timestamp.today().normalize() if self.as_of is None else self.as_of
