"""Gaps, jumps and other faults in a history of prices or returns."""

import numpy as np
import pandas as pd

from cvxmsbp._notes import Finding, Notes, Place, listing, row_label
from cvxmsbp.data.gaps import LONGEST_HOLIDAY, empty_rows, short_gaps
from cvxmsbp.data.periods import day_steps, days_per_row
from cvxmsbp.data.quality import first_cell, suspect_returns
from cvxmsbp.data.runs import finding_at, inner_gaps
from cvxmsbp.errors import DataError

# Rows this many usual steps apart have lost some between them.
_HOLE_STEPS = 2.5


def drop_empty(frame: pd.DataFrame, notes: Notes, max_gap: int | None = None) -> pd.DataFrame:
    """Leave out assets without a value, and the empty rows of events and holidays."""
    present = frame.notna().to_numpy()
    if not present.any():
        raise DataError("every value is missing")
    if (empty := ~present.any(axis=0)).any():
        notes.warn(f"Left out {listing(frame.columns[empty])}, with no values.")
    filled = present.any(axis=1)
    events, holidays = empty_rows(filled, frame.index, max_gap)
    if events.any():
        dates = listing(map(row_label, frame.index[events]), 3)
        notes.add(f"Left out {dates}, which have no values and lie between the regular rows.")
    notes.report(finding_at("Left out {places}, where no asset has a value.", frame, holidays))
    long_gaps = inner_gaps(filled[:, None])[:, 0] & ~events & ~holidays
    return frame.loc[filled | long_gaps, ~empty]


def price_returns(prices: pd.DataFrame, notes: Notes, max_gap: int | None = None) -> pd.DataFrame:
    """Turn prices into simple returns, carrying the last price over short gaps."""
    if (worthless := (prices <= 0).to_numpy()).any():
        raise DataError(
            f"the price of {first_cell(prices, worthless)}. Prices must be positive: leave the "
            'cell empty if there is none, or pass kind="returns" or kind="percent"'
        )
    if len(prices) < 2:
        raise DataError("a return needs two rows of prices, and there is only one")
    short = short_gaps(prices.notna().to_numpy(), prices.index, max_gap)
    if short.any():
        template = "Carried the last price over short gaps ({count} missing in all) in {places}."
        notes.report(finding_at(template, prices, short))
        prices = prices.mask(short, prices.ffill())
    return (prices / prices.shift() - 1).iloc[1:]


def report_faults(returns: pd.DataFrame, notes: Notes, from_prices: bool = False) -> None:
    """Note what is missing or suspect in returns, without changing them."""
    present = returns.notna().to_numpy()
    template = "Returns are missing, and stay NaN, in {places}."
    if from_prices:
        template += " A larger max_gap= carries the last price over longer gaps."
    notes.report(finding_at(template, returns, inner_gaps(present)))
    for row, edge in ((0, "start late"), (-1, "end early")):
        if not present[row].all():
            notes.add(f"The returns of {listing(returns.columns[~present[row]])} {edge}.")

    for finding in suspect_returns(returns):
        notes.report(finding)
    if len(returns) > 2:
        notes.report(_holes(returns.index))
        constant = (returns.max() - returns.min() < 1e-12) & (returns.count() > 2)
        if constant.any():
            notes.warn(
                f"The returns of {listing(returns.columns[constant])} never change, "
                "so they will look free of risk."
            )
        if twins := _twins(returns.loc[:, ~constant]):
            notes.warn(f"These assets have identical returns: {listing(twins)}.")


def _holes(index: pd.Index) -> Finding:
    """Find the stretches without rows. Each concerns the return that spans it."""
    places = []
    if isinstance(index, pd.DatetimeIndex):
        longest = max(LONGEST_HOLIDAY.days, _HOLE_STEPS * days_per_row(index))
        for row in np.flatnonzero(day_steps(index) > longest):
            before, after = map(row_label, index[row : row + 2])
            places.append(Place(None, after, after, text=f"between {before} and {after}"))
    return Finding("There are no rows {places}.", tuple(places))


def _twins(returns: pd.DataFrame) -> list[str]:
    groups: dict[bytes, list[str]] = {}
    for name, column in returns.items():
        # Adding zero turns -0.0 into 0.0, whose bytes differ.
        key = np.nan_to_num(column.to_numpy().round(12) + 0.0, nan=-2.0).tobytes()
        groups.setdefault(key, []).append(name)
    return [" = ".join(group) for group in groups.values() if len(group) > 1]
