"""The realised figures of a path of wealth that starts at 1."""

from __future__ import annotations

from collections.abc import Container

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from cvxmsbp._types import Floats
from cvxmsbp.portfolio.metrics import sharpe_ratio, tail_mean

# A rolling volatility spans half a year, and enough rows to mean something.
_ROLLING_YEARS = 0.5
_LEAST_ROLLING_ROWS = 12


def changes(path: ArrayLike) -> Floats:
    """Return the returns of a path, up to its ruin."""
    wealth = np.asarray(path, dtype=float)
    before, after = wealth[:-1], wealth[1:]
    return after[before > 0] / before[before > 0] - 1


def drawdown(wealth: Floats) -> Floats:
    """Return how far below its running peak the wealth is, as a fraction, along axis 0."""
    return 1 - wealth / np.fmax.accumulate(wealth, axis=0)


def volatility(path: ArrayLike, rows_per_year: float) -> float:
    """Return the yearly standard deviation of a path's returns."""
    returns = changes(path)
    return float(returns.std(ddof=1) * np.sqrt(rows_per_year)) if returns.size > 1 else np.nan


def sharpe(path: ArrayLike, rows_per_year: float, risk_free: float) -> float:
    """Return the yearly Sharpe ratio. Ruin has none, though its mean can be high."""
    wealth = np.asarray(path)
    if wealth[-1] <= 0 or wealth.size < 2:
        return np.nan
    mean = changes(wealth).mean() * rows_per_year
    return sharpe_ratio(mean, volatility(wealth, rows_per_year), risk_free)


def path_metrics(path: Floats, rows_per_year: float, risk_free: float) -> dict[str, float]:
    """Return the figures of return and risk; `Backtest` describes them."""
    years = (len(path) - 1) / rows_per_year
    return {
        "wealth": path[-1],
        "annual_return": path[-1] ** (1 / years) - 1,
        "volatility": volatility(path, rows_per_year),
        "sharpe": sharpe(path, rows_per_year, risk_free),
        "max_drawdown": float(drawdown(path).max()),
        "cvar": -tail_mean(changes(path)),
    }


def row_returns(wealth: pd.DataFrame) -> pd.DataFrame:
    """Return each model's returns. They are NaN before its first trade, and after its ruin."""
    return wealth / wealth.shift().where(lambda before: before > 0) - 1


def yearly_returns(wealth: pd.DataFrame, rows_per_year: float) -> pd.DataFrame:
    """Compound each model's returns by calendar year, or by a year's rows if they have no dates."""
    returns = row_returns(wealth).iloc[1:]
    years = years_of(returns.index, rows_per_year)
    return ((1 + returns).groupby(years).prod(min_count=1) - 1).rename_axis("year")


def years_of(index: pd.Index, rows_per_year: float) -> NDArray[np.int_]:
    """Return each row's calendar year, or without dates its year's number from 1."""
    if isinstance(index, pd.DatetimeIndex):
        return index.year.to_numpy()
    return 1 + (np.arange(len(index)) // rows_per_year).astype(int)


def reference_of(names: Container[str]) -> str:
    """Return the model that tracking errors are measured against."""
    return "benchmark" if "benchmark" in names else "equal_weight"


def rolling_rows(rows_per_year: float) -> int:
    """Return the rows behind each point of a rolling volatility."""
    return max(round(_ROLLING_YEARS * rows_per_year), _LEAST_ROLLING_ROWS)


def rolling_volatility(returns: pd.DataFrame, rows_per_year: float) -> pd.DataFrame:
    """Return the yearly volatility of the latest `rolling_rows` returns, at each row."""
    return returns.rolling(rolling_rows(rows_per_year)).std() * np.sqrt(rows_per_year)
