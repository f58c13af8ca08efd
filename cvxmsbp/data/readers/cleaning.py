"""Gaps, jumps and other faults in a history of prices or returns."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvxmsbp.data.checks import days_per_row, first_cell, row_label
from cvxmsbp.data.notes import Notes, listing
from cvxmsbp.errors import DataError

# Wide enough to catch a factor of 100 on a day when the price also halves or doubles.
_JUMP_FACTOR = 50


def drop_empty(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Leave out assets without a value, and holidays: short runs of rows without a value."""
    present = frame.notna().to_numpy()
    if not present.any():
        raise DataError("every value is missing")
    if (empty := ~present.any(axis=0)).any():
        notes.warn(f"Left out {listing(frame.columns[empty])}, with no values.")
    filled = present.any(axis=1)
    lengths = _gap_lengths(filled[:, None])[:, 0]
    if (holidays := (lengths > 0) & (lengths <= _short_gap(frame.index))).any():
        dates = listing(map(row_label, frame.index[holidays]), 3)
        notes.warn(f"Left out {dates}, where no asset has a value.")
    return frame.loc[filled | ((lengths > 0) & ~holidays), ~empty]


def price_returns(prices: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Turn prices into simple returns, carrying the last price over short gaps."""
    if (worthless := (prices <= 0).to_numpy()).any():
        raise DataError(
            f"the price of {first_cell(prices, worthless)}. Prices must be positive: leave the "
            'cell empty if there is none, or pass kind="returns" or kind="percent"'
        )
    if len(prices) < 2:
        raise DataError("a return needs two rows of prices, and there is only one")
    lengths = _gap_lengths(prices.notna().to_numpy())
    if (short := (lengths > 0) & (lengths <= _short_gap(prices.index))).any():
        notes.warn(
            f"Carried the last price over short gaps ({short.sum()} missing in all) in "
            f"{_first_dates(prices, short)}."
        )
        prices = prices.mask(short, prices.ffill())
    return (prices / prices.shift() - 1).iloc[1:]


def report_faults(returns: pd.DataFrame, notes: Notes) -> None:
    """Note what is missing or suspect in returns, without changing them."""
    values = returns.to_numpy()
    present = ~np.isnan(values)
    if (gaps := _gap_lengths(present) > 0).any():
        notes.warn(f"Returns are missing, and stay NaN, in {_first_dates(returns, gaps)}.")
    for row, edge in ((0, "start late"), (-1, "end early")):
        if not present[row].all():
            notes.add(f"The returns of {listing(returns.columns[~present[row]])} {edge}.")

    if (jumps := (1 + values > _JUMP_FACTOR) | (1 + values < 1 / _JUMP_FACTOR)).any():
        notes.warn(
            f"The value jumps by a factor of about 100 or more in {_first_dates(returns, jumps)}. "
            "Look for a change of unit, such as pence to pounds."
        )
    if isinstance(returns.index, pd.DatetimeIndex) and len(returns) > 2:
        days = (returns.index[1:] - returns.index[:-1]).days
        if days.max() > max(14, 2.5 * days_per_row(returns.index)):
            before, after = map(row_label, returns.index[days.argmax() :][:2])
            notes.warn(f"There are no rows between {before} and {after}.")

    if len(returns) > 2:
        constant = (returns.max() - returns.min() < 1e-12) & (returns.count() > 2)
        if constant.any():
            notes.warn(
                f"The returns of {listing(returns.columns[constant])} never change, "
                "so they will look free of risk."
            )
        if twins := _twins(returns.loc[:, ~constant]):
            notes.warn(f"These assets have identical returns: {listing(twins)}.")


def _short_gap(index: pd.Index) -> int:
    """Give the most rows that a short gap has: a week of daily rows, or one slower row."""
    return 1 if days_per_row(index) >= 5 else 5


def _gap_lengths(present: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Give each cell the length of the gap that it is in; 0 outside the span of its column."""
    count = len(present)
    rows = np.arange(count, dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(present, rows, -1), axis=0)
    after = np.minimum.accumulate(np.where(present, rows, count)[::-1], axis=0)[::-1]
    return np.where(~present & (before >= 0) & (after < count), after - before - 1, 0)


def _first_dates(frame: pd.DataFrame, mask: NDArray[np.bool_]) -> str:
    """List the assets that have a marked cell, each with the date of its first."""
    return listing(
        (
            f"{frame.columns[column]} ({row_label(frame.index[mask[:, column].argmax()])})"
            for column in np.flatnonzero(mask.any(axis=0))
        ),
        3,
    )


def _twins(returns: pd.DataFrame) -> list[str]:
    groups: dict[bytes, list[str]] = {}
    for name, column in returns.items():
        # Adding zero turns -0.0 into 0.0, whose bytes differ.
        key = np.nan_to_num(column.to_numpy().round(12) + 0.0, nan=-2.0).tobytes()
        groups.setdefault(key, []).append(name)
    return [" = ".join(group) for group in groups.values() if len(group) > 1]
