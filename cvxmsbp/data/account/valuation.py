"""Value a statement's shares, having checked that they are the shares that the prices are for.

A statement's amount over its shares is a price on some day. If the history of closes, in terms of
today's shares, was far from it on that day, then the count or the price is in another unit: there
has been a split, or one is in pence, or a bond is quoted in percent of its face value.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.account.prices import SPLIT, Prices, too_far
from cvxmsbp.data.account.statement import Statement

# A statement without a date is taken to be of the latest day in this time that fits most prices.
_OLDEST = pd.Timedelta(days=400)


def valued(
    statement: Statement, prices: Prices, hold: Collection[Any], notes: Notes, age: Any = pd.NaT
) -> Statement:
    """Value the shares at the last prices. Where there is none, the statement's amount stands.

    It also stands for those assets in `hold` whose prices disagree with it. `age` is how old a
    statement without dates is likely to be, which matters if the prices have no history.
    """
    lots = statement.lots
    last = prices.last.rename(index=str).reindex(lots.index).to_numpy()
    stated = (lots["amount"] / lots["shares"]).where(lambda price: np.isfinite(price) & (price > 0))
    checked = stated.notna().to_numpy() & ~np.isnan(last)
    doubted = np.zeros(len(lots), bool)
    if checked.any():
        dates = lots["date"][checked]
        doubted[checked] = _disagree(stated[checked], dates, last[checked], prices, age)
    if (wrong := doubted & ~lots.index.isin(list(hold))).any():
        pairs = zip(lots.index[wrong], stated[wrong], last[wrong], strict=True)
        shown = {asset: f"{asset} ({own:.4g}, against {now:.4g})" for asset, own, now in pairs}
        notes.stop(
            f"The statement's price of a share does not fit the prices of "
            f"{listing(shown.values())}. Look for a split since the statement, pence, or a bond "
            "quoted in percent. Give a current statement, or keep the asset out of the orders with "
            f"{argument('hold')}, or state that the counts are right with "
            f"{argument('unit', 'shares')}"
        )
    worth = (lots["shares"] * last).mask(lots["shares"] == 0, 0.0).mask(doubted)
    if (lacking := worth.isna() & lots["amount"].isna()).any():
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
