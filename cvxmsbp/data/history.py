"""The window of returns that a forecast starts from, and the assets whose prices are in doubt.

Every asset of a table is either trusted, and has a return in every row of the window, or has a
`Doubt`. A plan trades only the former.

The window's length does not depend on any one asset. Rows that an asset lacks are filled in:

- A short gap, such as a holiday or a late close, has returns of zero.
- The rows before a listing, and those of a long gap, follow the asset's regression on the others
  (Stambaugh, "Analyzing investments whose histories differ in length", 1997). With x_t the log
  returns of the mean asset and of the most correlated one, ``log(1 + r_t) = b' x_t + e_t``. The
  e_t are the regression's own residuals, repeated in order, so that the asset keeps its volatility
  and nothing is drawn at random. The intercept is left out: a year's luck must not count as three.
- The rows of a long gap are then shifted to add up to zero, as the move across the gap is already
  in the return that follows it.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import listing, row_label
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.forecasts import WEEK
from cvxmsbp.data.periods import LEAST_ROWS, rows_in_a_year
from cvxmsbp.data.suspects import (
    CONTEXT_ROWS,
    SHORT_DAILY_GAP,
    SHORT_SLOW_GAP,
    frozen_prices,
    inner_gaps,
    is_daily,
    likely_splits,
    long_runs,
    runs,
)
from cvxmsbp.errors import DataError

# An asset is traded once it has been listed for a year, or for the whole of a shorter window. It
# must also have prices for this share of that time.
_LEAST_COVERAGE = 0.25
# Fewer returns than this give no volatility worth counting in a portfolio's risk.
_LEAST_FOR_RISK = 6

DoubtKind = Literal["split", "frozen", "no_close", "short", "bankrupt", "far_close", "requested"]
# The cause and the remedy of each.
_WORDING: dict[DoubtKind, tuple[str, str]] = {
    "split": ("its price jumps on {date} as in a split or a change of unit", "Use adjusted prices"),
    "frozen": (
        "its price has not moved since {date}",
        "Give current prices, or if it is cash, leave it out and give {cash_rate}",
    ),
    "no_close": ("it has no close after {date}", "Give current prices"),
    "short": ("it has too few prices{since} to estimate its risk", "Give a year of them"),
    "bankrupt": ("it lost 100% on {date}", "Correct that return, or write the position off"),
    "far_close": (
        "its close of {date} is far from the one before",
        "Correct it, or confirm it with a quote in {prices}",
    ),
    "requested": ("that was asked for", ""),
}


@dataclass(frozen=True)
class Doubt:
    """Why an asset's prices cannot be traded on. ``str(doubt)`` names the asset too."""

    asset: Hashable
    kind: DoubtKind
    date: Any
    """The label of the row of the jump, the last move, the last close or the first return."""

    @property
    def cause(self) -> str:
        """The cause and its date, as a clause that follows the asset's name."""
        date = row_label(self.date)
        since = "" if self.date is None else f", from {date},"
        return _WORDING[self.kind][0].format(date=date, since=since) + "."

    @property
    def wording(self) -> str:
        """The `cause`, and then the remedy."""
        remedy = _WORDING[self.kind][1].format(
            cash_rate=argument("cash_rate"), prices=argument("prices")
        )
        return f"{self.cause} {remedy}." if remedy else self.cause

    def __str__(self) -> str:
        """Give the asset's name and the wording, on one line."""
        return f"{listing([self.asset])}: {self.wording}"


@dataclass(frozen=True, eq=False)
class History:
    """The latest N rows of a table of returns, ready to estimate from."""

    returns: pd.DataFrame
    """Finite returns of the trusted assets, in the table's order."""
    rows_per_year: float
    doubts: dict[Hashable, Doubt]
    """Every other column of the table."""
    doubtful_returns: pd.DataFrame
    """Finite returns, in the same rows, of those doubtful assets that have enough to show a risk.

    A likely split counts as no move, and missing or frozen rows are filled in.
    """


def recent_history(
    returns: pd.DataFrame, years: float, rows_per_year: float | None = None
) -> History:
    """Take the latest `years` of returns, and sort the assets into trusted and doubtful ones.

    Parameters
    ----------
    returns : DataFrame, shape (n_rows, n_assets)
        As `quality.usable_returns` gives them, or their first rows. NaN marks a missing return.
    years : float
        The length of the window. It is shorter only if no trusted asset goes back that far.
    rows_per_year : float, optional
        Needed if the rows have no dates.

    Raises
    ------
    DataError
        If no asset can be trusted.
    """
    yearly = rows_in_a_year(returns.index, rows_per_year)
    table = returns.to_numpy()
    length = min(max(round(years * yearly), LEAST_ROWS), len(table))
    start = len(table) - length

    # Whether a jump is a split depends on the rows around it, also those before the window.
    splits = likely_splits(table[max(start - CONTEXT_ROWS, 0) :])[-length:]
    frozen = frozen_prices(table, returns.columns, yearly)
    unknown = (_unknown(table, yearly) | frozen)[start:]

    doubts = _doubts(returns, splits, frozen, unknown)
    ages = np.maximum.accumulate(~np.isnan(table), axis=0)[start:].sum(axis=0)
    is_sound = ~returns.columns.isin(list(doubts))
    least = min(round(yearly), ages[is_sound].max(initial=0))
    # The return after a gap spans many rows, and says little about one.
    usable = ~unknown & ~np.roll(inner_gaps(~unknown), 1, axis=0)
    counts = usable.sum(axis=0)
    too_few = counts < max(_LEAST_COVERAGE * least, LEAST_ROWS)
    for asset in returns.columns[is_sound & (too_few | (ages < least - _short_gap(yearly)))]:
        doubts[asset] = Doubt(asset, "short", returns[asset].first_valid_index())
    trusted = ~returns.columns.isin(list(doubts))
    if not trusted.any():
        raise DataError(f"No asset has prices that can be trusted. {listing(doubts.values(), 3)}")

    rows = slice(-ages[trusted].max(), None)
    window = np.where(splits, 0.0, np.nan_to_num(table[start:]))[rows]
    has_risk = (usable[rows].sum(axis=0) >= _LEAST_FOR_RISK) & (window > -1).all(axis=0)
    _fill_in(window, unknown[rows] & (trusted | has_risk), usable[rows], trusted)
    frame = pd.DataFrame(window, returns.index[rows], returns.columns)
    in_order = {asset: doubts[asset] for asset in returns.columns[~trusted]}
    return History(frame.loc[:, trusted], yearly, in_order, frame.loc[:, has_risk & ~trusted])


def tradable_returns(returns: pd.DataFrame, rows_per_year: float) -> pd.DataFrame:
    """Return a whole table with zeros in its short gaps, and NaN wherever a price is in doubt.

    Rows without dates may be scenarios, in any order, and stay as they are.
    """
    if not isinstance(returns.index, pd.DatetimeIndex):
        return returns
    table = returns.to_numpy()
    suspect = likely_splits(table) | frozen_prices(table, returns.columns, rows_per_year)
    unknown = _unknown(table, rows_per_year) | suspect
    return returns.fillna(0.0).mask(unknown)


def _short_gap(rows_per_year: float) -> int:
    return SHORT_DAILY_GAP if is_daily(rows_per_year) else SHORT_SLOW_GAP


def _unknown(table: Floats, rows_per_year: float) -> Mask:
    """Mark the cells before a listing, in a long gap, after a delisting and after a total loss."""
    missing = np.isnan(table)
    unlisted = np.minimum.accumulate(missing, axis=0)
    ruined = np.maximum.accumulate(table == -1, axis=0)
    gap = _short_gap(rows_per_year)
    # A close may be late by a week of daily rows, or by one slower row.
    ended = long_runs(np.minimum.accumulate(missing[::-1], axis=0)[::-1], min(gap, WEEK) + 1)
    return unlisted | ended | (missing & ruined) | long_runs(missing & ~unlisted, gap + 1)


def _doubts(
    returns: pd.DataFrame, splits: Mask, frozen: Mask, unknown: Mask
) -> dict[Hashable, Doubt]:
    """Find every doubt but that of too short a history.

    `frozen` has a row for each of the table's, and `splits` and `unknown` for each of the window's.
    """
    table = returns.to_numpy()
    start = len(table) - len(splits)
    ruined = table[start:] == -1
    doubts = {}
    for column in np.flatnonzero(ruined.any(axis=0) | splits.any(axis=0) | unknown[-1]):
        present = np.flatnonzero(~np.isnan(table[:, column]))
        kind: DoubtKind
        if not present.size:
            continue
        if ruined[:, column].any():
            kind, row = "bankrupt", start + ruined[:, column].argmax()
        elif splits[:, column].any():
            kind, row = "split", start + splits[:, column].argmax()
        elif frozen[-1, column]:
            kind, row = "frozen", np.flatnonzero(~frozen[:, column]).max(initial=0)
        else:
            kind, row = "no_close", present[-1]
        asset = returns.columns[column]
        doubts[asset] = Doubt(asset, kind, returns.index[row])
    return doubts


def _fill_in(window: Floats, unknown: Mask, usable: Mask, trusted: Mask) -> None:
    """Fill the `unknown` cells in place, by the module's regression on the `usable` ones."""
    incomplete = unknown.any(axis=0)
    columns = np.flatnonzero(incomplete)
    guides = np.log1p(window[:, trusted & ~incomplete])
    if not guides.size:
        guides = np.zeros((len(window), 1))
    logs, lacking, fitted = np.log1p(window[:, columns]), unknown[:, columns], usable[:, columns]
    own = fitted * (logs - (fitted * logs).sum(axis=0) / fitted.sum(axis=0))
    spreads = np.sqrt(fitted.T @ guides**2).clip(np.finfo(float).eps)
    closest = np.abs(own.T @ guides / spreads).argmax(axis=1)
    market = guides.mean(axis=1)
    for k, guide in enumerate(closest):
        regressors = np.column_stack([market, guides[:, guide]])
        logs[lacking[:, k], k] = _predicted(own[:, k], regressors, fitted[:, k], lacking[:, k])
    for k, first, stop in runs(inner_gaps(~lacking)):
        logs[first:stop, k] -= logs[first:stop, k].mean()
    window[:, columns] = np.where(lacking, np.expm1(logs), window[:, columns])


def _predicted(logs: Floats, regressors: Floats, fitted: Mask, lacking: Mask) -> Floats:
    """Regress centred `logs` in the `fitted` rows, and predict the `lacking` ones."""
    centred = regressors[fitted] - regressors[fitted].mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(centred, logs[fitted])
    # Each fitted coefficient takes one row's worth of variance out of the residuals.
    inflation = np.sqrt(len(centred) / max(len(centred) - 1 - rank, 1))
    residuals = np.resize(inflation * (logs[fitted] - centred @ slopes), lacking.sum())
    return regressors[lacking] @ slopes + residuals - residuals.mean()
