"""What a backtest's strategies are measured against: minimum variance, and a benchmark."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from cvxmsbp._notes import Notes, row_label
from cvxmsbp._types import Floats, Mask
from cvxmsbp.data.estimates import Estimates
from cvxmsbp.data.periods import SLOW_DAYS, days_per_row
from cvxmsbp.data.provenance import source_of
from cvxmsbp.data.quality import checked_returns
from cvxmsbp.errors import DataError

BASELINES = ("equal_weight", "fused_lasso", "minimum_variance", "benchmark")
# Another market's holidays close it for up to nine days, and on few of a year's rows.
_LONGEST_CLOSURE = pd.Timedelta(days=10)
_MOST_CLOSED = 0.15
# No index gains half its value in a typical row.
_NOT_A_RETURN = 0.5
_SHORTEST_MONTH = 28
# After a weekend and a holiday, a month's first trading day is its fourth day.
_FIRST_TRADING_DAY = 4
# Sunday and Monday, in pandas' numbers.
_WEEK_STARTS = (6, 0)
# An index correlates more than this with its market's assets. Two years of unrelated monthly
# returns do so about once in a thousand.
_CLOSE_AGREEMENT = 0.6


def minimum_variance(estimates: Estimates, available: Mask) -> Floats:
    """Return the long-only weights of least variance among the `available` assets, shape (n,).

    With H = A'A, the x >= 0 that minimises |A x|^2 + (sum(x) - 1)^2 is a multiple of them. That
    is non-negative least squares, which is exact, and takes a singular H.
    """
    covariance = np.asarray(estimates.covariances[0])[np.ix_(available, available)]
    variances, directions = np.linalg.eigh(covariance)
    root = np.sqrt(variances.clip(min=0) / (variances.mean() or 1.0))[:, None] * directions.T
    size = len(root)
    amounts, _ = nnls(np.vstack([root, np.ones(size)]), np.eye(size + 1)[-1], maxiter=50 * size)
    weights = np.zeros(available.size)
    weights[available] = amounts / amounts.sum()
    return weights


def benchmark_path(benchmark: Any, assets: pd.DataFrame, start: int, notes: Notes) -> Floats:
    """Return a benchmark's wealth before row `start` of `assets`, and after each row from there.

    Dated returns are compounded between the rows' closing dates, so they may have another calendar.
    """
    index = assets.index
    returns = _checked(benchmark, index, notes)
    if isinstance(index, pd.DatetimeIndex):
        closes = _closing_dates(assets, returns.dropna(), notes)
        return _on_calendar(returns.dropna(), closes[start - 1 :], notes)
    if not returns.index.equals(index):
        if returns.index.has_duplicates:
            raise DataError("The benchmark repeats a row's label. Label it as the returns are.")
        returns = returns.reindex(index)
    if (missing := returns.iloc[start:].isna()).any():
        raise DataError(
            f"The benchmark has no return in {row_label(missing.idxmax())}. Give one for each row "
            "that is traded, labelled as the returns are."
        )
    return np.cumprod([1.0, *(1 + returns.iloc[start:])])


def _checked(benchmark: Any, index: pd.Index, notes: Notes) -> pd.Series:
    if isinstance(benchmark, pd.DataFrame) and benchmark.shape[1] == 1:
        benchmark = benchmark.iloc[:, 0]
    if not isinstance(benchmark, pd.Series):
        raise DataError(
            "The benchmark must be a Series of simple returns, labelled as the returns' rows are; "
            f"got a {type(benchmark).__name__}."
        )
    table = benchmark.to_frame("the benchmark" if benchmark.name is None else benchmark.name)
    returns = checked_returns(table, notes).iloc[:, 0]
    source = source_of(table)
    for sentence in (*source.warnings, *source.notes):
        notes.add(f"For the benchmark: {sentence}")
    if isinstance(index, pd.DatetimeIndex) != isinstance(returns.index, pd.DatetimeIndex):
        raise DataError("Only one of the returns and the benchmark has dates. Label both alike.")
    if (returns > _NOT_A_RETURN).sum() > returns.count() / 2:
        raise DataError("The benchmark looks like prices. Give its returns, as by pct_change().")
    if not returns.count():
        raise DataError("The benchmark holds nothing but NaN. Give its returns.")
    return returns


def _closing_dates(assets: pd.DataFrame, benchmark: pd.Series, notes: Notes) -> pd.DatetimeIndex:
    """Return the day on which each row's return ends.

    Many vendors date a week or a month at its start, though its price is of its end. A price may
    also really be of that first day. The benchmark follows the assets closely on only one reading.
    """
    dates = assets.index
    ends = _period_ends(dates, benchmark.index[-1])
    if ends is None:
        return dates
    wealth = np.cumprod([1.0, *(1 + benchmark)])
    as_dated, as_periods = (wealth[benchmark.index.searchsorted(d, "right")] for d in (dates, ends))
    if (as_dated == as_periods)[:-1].all():
        return dates

    def agreement(path: Floats) -> float:
        with np.errstate(invalid="ignore", divide="ignore"):
            return assets.mean(axis=1).corr(pd.Series(path, dates).pct_change(fill_method=None))

    fits = {agreement(as_dated): dates, agreement(as_periods): ends}
    if not max(fits) > _CLOSE_AGREEMENT:
        raise DataError(
            "The rows are dated at the start of their weeks or months, and the benchmark does not "
            "show on which days they close. Give a benchmark with the rows' own dates."
        )
    closes = fits[max(fits)]
    notes.add(
        f"By the benchmark, the row of {row_label(dates[-2])} ends on {row_label(closes[-2])}."
    )
    return closes


def _period_ends(dates: pd.DatetimeIndex, latest: pd.Timestamp) -> pd.DatetimeIndex | None:
    """Return the last day of each row's period, if weeks or months are dated at their start.

    The last period may still be running, and then ends at `latest`.
    """
    days = days_per_row(dates)
    if days >= _SHORTEST_MONTH and np.median(dates.day) <= _FIRST_TRADING_DAY:
        firsts = dates - pd.to_timedelta(dates.day - 1, "D")
        following = firsts[-1] + pd.DateOffset(months=round(12 * days / 365))
    elif SLOW_DAYS <= days < _SHORTEST_MONTH and dates.day_of_week.isin(_WEEK_STARTS).mean() > 0.5:
        firsts = dates
        following = dates[-1] + pd.Timedelta(days=days)
    else:
        return None
    eves = [first - pd.Timedelta(days=1) for first in (*firsts[1:], following)]
    return pd.DatetimeIndex([*eves[:-1], min(eves[-1], max(latest, dates[-1]))])


def _on_calendar(returns: pd.Series, dates: pd.DatetimeIndex, notes: Notes) -> Floats:
    known = returns.index.searchsorted(dates, side="right")
    first, last = returns.index[0], returns.index[-1]
    starts_in_time = first == dates[1] or first <= dates[0] + _LONGEST_CLOSURE
    if not starts_in_time or last < dates[-1] - _LONGEST_CLOSURE:
        raise DataError(
            f"The benchmark's returns run from {row_label(first)} to {row_label(last)}, and the "
            f"backtest from {row_label(dates[1])} to {row_label(dates[-1])}. Give a longer "
            "benchmark, or choose other dates."
        )
    closed = np.diff(known) == 0
    ages = dates[1:] - returns.index[np.maximum(known[1:] - 1, 0)]
    stale = closed & (ages > _LONGEST_CLOSURE)
    if closed.any():
        example = dates[1:][stale if stale.any() else closed][0]
        fault = (
            f"The benchmark has no return for {closed.sum()} of the {closed.size} rows traded, "
            f"such as {row_label(example)}."
        )
        if stale.any() or closed.mean() > _MOST_CLOSED:
            raise DataError(f"{fault} Give one without gaps, and as frequent as the returns.")
        notes.add(f"{fault} Its market was taken to be closed there.")
    growth = np.cumprod([1.0, *(1 + returns.iloc[known[0] :])])
    return growth[known - known[0]]
