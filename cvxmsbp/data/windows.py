"""How far a forecast looks ahead, and the window of rows that it looks back on."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from cvxmsbp._validate import integer

# A covariance needs this many rows.
LEAST_ROWS = 2


def check_horizon(horizon: object) -> int:
    """Return `horizon` if it is a number of periods that can be planned."""
    return integer("horizon", horizon, at_least=1, at_most=1000)


def lookback_periods(lookback: int | None, rows: float, yearly: float) -> int:
    """Return `lookback`, or by default the periods of `rows` rows in a year, or in two rows."""
    if lookback is None:
        return max(round(yearly / rows), math.ceil(LEAST_ROWS / rows))
    return integer("lookback", lookback, at_least=1)


def survivors(window: pd.DataFrame) -> pd.DataFrame:
    """Blank the last return of the assets that went bankrupt in it, so that none is bought."""
    bankrupt = np.zeros(window.shape, bool)
    bankrupt[-1] = window.iloc[-1] == -1
    return window.mask(bankrupt)


def widened(history: pd.DataFrame, least: int, most: float) -> pd.DataFrame:
    """Return up to `most` latest rows, as far back as no asset with the last `least` has a gap."""
    rows = history.iloc[-max(least, round(most)) :]
    missing = rows.isna().to_numpy()
    complete = ~missing[-least:].any(axis=0)
    gaps = np.flatnonzero(missing[:, complete].any(axis=1))
    return rows.iloc[gaps[-1] + 1 :] if gaps.size else rows
