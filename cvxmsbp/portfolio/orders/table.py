"""From a plan and prices to a table of orders."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.data.account.prices import Prices
from cvxmsbp.data.account.statement import CASH_ROW
from cvxmsbp.errors import InputError, PlanWarning
from cvxmsbp.portfolio.assets import by_asset
from cvxmsbp.portfolio.limits.positions import Choices, Positions
from cvxmsbp.portfolio.lots import has_cost_basis, split_lots
from cvxmsbp.portfolio.models.problems import cost_rates
from cvxmsbp.portfolio.orders.rounding import NOTABLE, Book, rounded_shares
from cvxmsbp.portfolio.origin import Origin, origin_of
from cvxmsbp.portfolio.strategy import Constraints

_COLUMNS = ("asset", "price", "shares_held", "shares_to_trade", "amount", "weight")
# Shares that became an amount and then shares again are right to about this many digits.
_DIGITS = 12
# A smaller position, over the wealth, is a solver's rounding.
_NO_POSITION = 1e-7


def make_orders(plan: Any, prices: Prices | None, lot: Any, notes: Notes) -> pd.DataFrame:
    """Do the work of `Plan.orders`."""
    origin = origin_of(plan)
    assets = plan.holdings.columns
    wealth = float(plan.wealth["start"].iloc[0])
    planned = plan.holdings.to_numpy() / wealth
    planned[np.abs(planned) < _NO_POSITION] = 0.0
    involved = assets[(planned[0] != 0) | (origin.current != 0)]
    quotes = _quotes(origin, prices, involved, notes).reindex(assets)
    in_shares = quotes["price"].drop(list(origin.fixed), errors="ignore").notna().any()
    # Without a price, a share is one unit of money.
    unit_prices = quotes["price"].fillna(1.0).to_numpy()
    lots = _lots(lot, assets)
    book = Book(
        origin=origin,
        # 1/n is a yardstick, to which no limit applies.
        limits=Constraints() if plan.status == "fixed" else origin.strategy.constraints,
        assets=assets,
        wealth=wealth,
        planned=planned,
        prices=unit_prices,
        held=_clean(wealth * origin.current / unit_prices),
        lots=lots if in_shares else None,
        rates=cost_rates(origin.strategy, assets),
    )
    shares = np.where(assets.isin(list(origin.fixed)), book.held, rounded_shares(book, notes))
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

    columns = assets, book.prices, book.held, change, amounts, weights
    table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
    table.loc[quotes["price"].isna().to_numpy(), list(_COLUMNS[1:4])] = np.nan
    table["side"] = np.array(["sell", "hold", "buy"])[np.sign(amounts).astype(int) + 1]
    if origin.statement is not None and has_cost_basis(origin.statement):
        gains = split_lots(origin.statement, pd.Series(amounts, assets))[0]["realised_gain"]
        by_name = gains.groupby(level=0).agg(lambda own: own.sum(skipna=False))
        # The gain on covering a short is not worked out.
        covers = (book.held < 0) & (change > 0)
        table["realised_gain"] = np.where(covers, np.nan, by_name.reindex(assets, fill_value=0.0))
    table = table[(book.held != 0) | (change != 0)]
    table = table.sort_values("amount", kind="stable", ignore_index=True)
    dates = quotes["date"].reindex(table["asset"])
    table.attrs = {
        "costs": costs,
        "cash": max(float(wealth - after.sum() - costs), 0.0),
        "turnover": float(np.abs(amounts).sum() / wealth),
        "dates": [[asset, row_label(day)] for asset, day in dates.dropna().items()],
        "notes": notes.sentences,
        "warnings": list(notes.doubts),
        "digest": _digest(plan, table),
    }
    return table


def checked_orders(plan: Any, orders: Any) -> pd.DataFrame:
    """Return `orders` if they are what `Plan.orders` gave for this plan, unchanged."""
    is_table = isinstance(orders, pd.DataFrame) and tuple(orders.columns[:6]) == _COLUMNS
    if not (is_table and orders.attrs.get("digest") == _digest(plan, orders)):
        raise InputError(
            "orders must be the table that this plan's orders(prices) returned, unchanged: the "
            "report says that they meet its limits."
        )
    return orders


def positions_after(plan: Any, orders: pd.DataFrame) -> Positions:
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
        is_rounding=True,
        later=[cp.Constant(row[None] / wealth) for row in plan.holdings.to_numpy()[1:]],
    )
    return replace(positions, wealth=cp.Constant([after_costs]))


def holdings_after(plan: Any, orders: pd.DataFrame) -> pd.DataFrame:
    """Return the table of ``holdings.csv``: each position after the orders, and last the cash.

    Where the statement had a cost basis, there is a row for each lot, and a purchase is a new one.
    """
    wealth = float(plan.wealth["start"].iloc[0])
    kept = orders[orders["weight"] != 0].set_index("asset")
    kept = kept.sort_values("weight", ascending=False, kind="stable")
    dates = pd.Series(dict(orders.attrs.get("dates", [])), kept.index, object)
    amounts = kept["weight"] * (wealth - orders.attrs["costs"])
    table = pd.DataFrame(
        {"shares": kept["shares_held"] + kept["shares_to_trade"], "amount": amounts}
    )
    statement = origin_of(plan).statement
    if statement is not None and has_cost_basis(statement):
        longs = amounts.index[amounts > 0]
        old = split_lots(statement, orders.set_index("asset")["amount"])[1]
        bought = np.minimum(kept["amount"], amounts)[longs].loc[lambda amount: amount > 0]
        new = pd.DataFrame(
            {"amount": bought, "cost_basis": bought, "acquired": dates[bought.index]}
        )
        lots = pd.concat([old.loc[old.index.isin(longs), new.columns], new])
        lots.insert(0, "shares", _clean(lots["amount"] / kept["price"][lots.index].to_numpy()))
        table = pd.concat([lots, table.drop(longs)]).loc[kept.index]
    table.insert(2, "price", kept["price"][table.index].to_numpy())
    table.insert(3, "date", dates[table.index].to_numpy())
    table = pd.concat([table, pd.DataFrame({"amount": orders.attrs["cash"]}, [CASH_ROW])])
    # Finer than cents, so that the next plan finds a position that is at its limit exactly there.
    digits = _DIGITS - len(f"{wealth:.0f}")
    return table.round({"amount": digits, "cost_basis": digits}).rename_axis("asset")


def _digest(plan: Any, orders: pd.DataFrame) -> int:
    """Return a checksum of the plan and the orders, whatever the order of their rows."""
    rows = [hash_pandas_object(table, index=False).tolist() for table in (plan.holdings, orders)]
    return sum(rows[0]) + sum(rows[1])


def _quotes(origin: Origin, prices: Prices | None, assets: pd.Index, notes: Notes) -> pd.DataFrame:
    """Return the ``price`` and its ``date`` of each asset that is traded or held, where it has one.

    Shares that a statement counted keep the price at which it valued them.
    """
    quotes = pd.DataFrame({"price": np.nan, "date": pd.NaT}, assets)
    own = quotes[:0]
    if (statement := origin.statement) is not None:
        dates = statement.lots["date"].groupby(level=0).max()
        own = pd.DataFrame({"price": statement.amounts / statement.shares, "date": dates})
        own = own[own.index.isin(assets) & (own["price"] > 0) & np.isfinite(own["price"])]
    traded = assets[~assets.isin(list(origin.fixed))]
    counted = own.index[own.index.isin(traded)]
    if prices is not None and (too_old := prices.too_old(traded)):
        if len(counted):
            notes.stop(too_old)
        notes.warn(f"The orders are amounts, without counts of shares. {too_old}")
    elif prices is not None:
        quotes = pd.DataFrame({"price": prices.last, "date": prices.dates}).reindex(assets)
        if len(unpriced := traded[quotes["price"][traded].isna()]):
            notes.stop(
                f"The plan trades or holds {listing(unpriced)}, without a positive price. Give a "
                "price under the same name"
            )
        prices.check_closes(traded, notes)
        if (apart := (quotes["price"][counted] / own["price"][counted] - 1).abs() > 1e-9).any():
            notes.stop(
                f"The shares of {listing(counted[apart])} were valued at other prices than these. "
                "Give read_holdings the same prices, and plan again"
            )
        _note_age(quotes["date"][traded], notes)
    notes.check()
    return pd.concat([quotes.drop(own.index.drop(counted)), own.drop(counted)])


def _lots(lot: Any, assets: pd.Index) -> Floats | None:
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
    if not (dates := dates.dropna()).empty:
        oldest = f" The oldest, for {dates.idxmin()}, is of {row_label(dates.min())}."
        notes.add(f"The last price is of {row_label(dates.max())}.{oldest * (dates.nunique() > 1)}")
