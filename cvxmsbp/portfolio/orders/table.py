"""From a plan and prices to a table of orders."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._types import Floats, Mask
from cvxmsbp._validate import number
from cvxmsbp.data.provenance import source_files
from cvxmsbp.data.quality import calendar
from cvxmsbp.data.readers.quotes import last_rows
from cvxmsbp.errors import DataError, InputError, PlanWarning
from cvxmsbp.portfolio.assets import by_asset
from cvxmsbp.portfolio.cardinality.trials import DUST
from cvxmsbp.portfolio.limits.positions import Choices, Positions
from cvxmsbp.portfolio.orders.rounding import NOTABLE, Book, rounded_shares
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.strategy import Constraints
from cvxmsbp.portfolio.trading import cost_rates

if TYPE_CHECKING:
    from cvxmsbp.portfolio.plans import Plan

_COLUMNS = ("asset", "price", "shares_held", "shares_to_trade", "amount", "weight")
# Shares that became an amount and then shares again are right to about this many digits.
_DIGITS = 12
# A weekend between two holidays is shorter than this.
_STALE_DAYS = 5


def make_orders(plan: Plan, prices: Any, lot: Any, notes: Notes) -> pd.DataFrame:
    """Do the work of `Plan.orders`."""
    origin = origin_of(plan)
    assets = plan.holdings.columns
    wealth = float(plan.wealth["start"].iloc[0])
    planned = plan.holdings.to_numpy() / wealth
    planned[np.abs(planned) < DUST] = 0.0
    involved = (planned[0] != 0) | (origin.current != 0)
    quotes = _quotes(prices, assets[involved])
    # Without prices, a share is one unit of money. The other assets' prices are never used.
    unit_prices = quotes["price"].reindex(assets).fillna(1.0).to_numpy()
    lots = _lots(lot, assets, involved)
    book = Book(
        origin=origin,
        # 1/n is a yardstick, to which no limit applies.
        limits=Constraints() if plan.status == "fixed" else origin.strategy.constraints,
        assets=assets,
        wealth=wealth,
        planned=planned,
        prices=unit_prices,
        held=_clean(wealth * origin.current / unit_prices),
        lots=None if prices is None else lots,
        rates=cost_rates(origin.strategy, assets),
    )
    shares = rounded_shares(book, notes)
    change = np.where(shares == 0, -book.held, shares - book.held) + 0.0
    change[np.abs(change) <= 10.0**-_DIGITS * np.abs(book.held)] = 0.0
    if book.lots is not None:
        change = np.where(shares == 0, change, book.lots * np.round(change / book.lots)) + 0.0
        _note_odd_lots(assets, change / book.lots, notes)
    amounts = change * book.prices
    costs = float(book.rates @ np.abs(amounts))
    after = (book.held + change) * book.prices
    weights = after / (wealth - costs)
    _note_misses(book, weights, notes)
    if prices is not None:
        _note_age(quotes["date"], notes)

    columns = assets, book.prices, book.held, change, amounts, weights
    table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))[
        (book.held != 0) | (change != 0)
    ]
    if prices is None:
        table[["price", "shares_held", "shares_to_trade"]] = np.nan
    table = table.sort_values("amount", kind="stable", ignore_index=True)
    table.attrs = {
        "costs": costs,
        "cash": max(float(wealth - after.sum() - costs), 0.0),
        "turnover": float(np.abs(amounts).sum() / wealth),
        "notes": notes.sentences,
        "warnings": list(notes.doubts),
        "files": source_files(prices),
        "digest": _digest(plan, table),
    }
    return table


def checked_orders(plan: Plan, orders: Any) -> pd.DataFrame:
    """Return `orders` if they are what `Plan.orders` gave for this plan, unchanged."""
    is_table = isinstance(orders, pd.DataFrame) and tuple(orders.columns) == _COLUMNS
    if not (is_table and orders.attrs.get("digest") == _digest(plan, orders)):
        raise InputError(
            "orders must be the table that this plan's orders(prices) returned, unchanged: the "
            "report says that they meet its limits."
        )
    return orders


def positions_after(plan: Plan, orders: pd.DataFrame) -> Positions:
    """Return what the orders lead to, as constants in money, for limits to measure."""
    assets = plan.holdings.columns
    wealth = float(plan.wealth["start"].iloc[0])
    after_costs = wealth - orders.attrs["costs"]
    weights = orders.set_index("asset")["weight"].reindex(assets, fill_value=0.0).to_numpy(float)
    long, short = (cp.Constant(1.0 * (sign * weights > 0)) for sign in (1, -1))
    positions = origin_of(plan).positions(
        assets,
        np.arange(len(assets)),
        cp.Constant(after_costs * weights),
        wealth,
        choices=Choices(long[None, :], short[None, :], long + short, np.inf, wealth),
        money=wealth,
        later=[cp.Constant(row[None] / wealth) for row in plan.holdings.to_numpy()[1:]],
    )
    return replace(positions, wealth=cp.Constant([after_costs]))


def _digest(plan: Plan, orders: pd.DataFrame) -> int:
    """Return a checksum of the plan and the orders, whatever the order of their rows."""
    rows = [hash_pandas_object(table, index=False).tolist() for table in (plan.holdings, orders)]
    return sum(rows[0]) + sum(rows[1])


def _quotes(prices: Any, needed: pd.Index) -> pd.DataFrame:
    """Return the ``price`` and its ``date`` for each of the assets that are traded or held."""
    if prices is None:
        return pd.DataFrame({"price": np.nan, "date": pd.NaT}, needed)
    if isinstance(prices, pd.Series | Mapping):
        # A row taken from a table of prices is named by its date.
        name = getattr(prices, "name", None)
        date = calendar(pd.Index([name]))[0] if isinstance(name, pd.Timestamp) else pd.NaT
        table = pd.DataFrame({"price": pd.Series(prices), "date": date})
    elif not isinstance(prices, pd.DataFrame) or prices.empty:
        raise InputError(
            "prices must be a Series or dict by asset, or a DataFrame of dates by assets."
        )
    elif list(prices.columns) == ["price", "date"]:
        table = prices
    else:
        history = prices.set_axis(calendar(prices.index))
        dated = isinstance(history.index, pd.DatetimeIndex)
        table = last_rows(history.sort_index(kind="stable") if dated else history)
    table = table[table.index.isin(needed)]
    if table.index.has_duplicates:
        repeated = listing(table.index[table.index.duplicated()])
        raise DataError(f"There is more than one price for {repeated}. Keep one an asset.")
    table = table.reindex(needed)
    values = pd.to_numeric(table["price"], errors="coerce").to_numpy(float, na_value=np.nan)
    if (unpriced := ~(np.isfinite(values) & (values > 0))).any():
        raise DataError(
            f"The plan trades or holds {listing(needed[unpriced])}, without a positive price. "
            "Give a price under the same name."
        )
    return table.assign(price=values)


def _lots(lot: Any, assets: pd.Index, involved: Mask) -> Floats | None:
    if not isinstance(lot, pd.Series | Mapping):
        size = number("lot", lot, at_least=0)
        return np.full(len(assets), size) if size else None
    for asset, size in lot.items():
        number(f"the lot of {asset}", size, above=0)
    return by_asset(lot, assets, 1.0, "The lots")


def _clean(shares: Floats) -> Floats:
    return np.array([float(f"{count:.{_DIGITS}g}") for count in shares])


def _note_odd_lots(assets: pd.Index, lots: Floats, notes: Notes) -> None:
    if (odd := ~np.isclose(lots, np.round(lots), rtol=0, atol=1e-6)).any():
        notes.add(
            f"The orders for {listing(assets[odd])} close positions that are not whole lots. "
            "Trade all that is held."
        )


def _note_misses(book: Book, weights: Floats, notes: Notes) -> None:
    misses = weights - book.planned[0]
    worst = np.abs(misses).argmax()
    remedy = "Smaller lots, or fewer holdings, would come nearer the plan."
    steps = "whole lots"
    if least := book.limits.min_trade:
        remedy = f"A lower {argument('min_trade')} or smaller lots would come nearer the plan."
        steps = f"orders of at least {least:,.10g}"
    if -misses.sum() >= NOTABLE:
        notes.warn(
            f"The orders leave {-misses.sum():.1%} of the wealth idle: {steps} of the plan's "
            f"assets fit the money and the limits poorly. {remedy}",
            PlanWarning,
        )
    elif abs(misses[worst]) >= NOTABLE:
        notes.warn(
            f"In {steps} {book.assets[worst]} is {weights[worst]:.1%} of the wealth, where the "
            f"plan has {book.planned[0, worst]:.1%}. {remedy}",
            PlanWarning,
        )


def _note_age(dates: pd.Series, notes: Notes) -> None:
    if dates.hasnans:
        whose = "" if dates.isna().all() else f" of {listing(dates.index[dates.isna()])}"
        notes.add(f"The prices{whose} have no date, so their age is not known.")
    dates = dates.dropna()
    if dates.empty:
        return
    today = pd.Timestamp.today().normalize()

    def age(date: pd.Timestamp) -> str:
        days = (today - date.normalize()).days
        if days < 0:
            return f"{row_label(date)}, after today's date"
        return f"{row_label(date)}, {days:,} day{'s' * (days != 1)} before {row_label(today)}"

    sentence = f"The last price is of {age(dates.max())}."
    if dates.min() < dates.max():
        sentence += f" The oldest, for {dates.idxmin()}, is of {age(dates.min())}."
    if (today - dates.min()).days > _STALE_DAYS:
        notes.warn(f"{sentence} Get new prices before trading.")
    else:
        notes.add(sentence)
