"""Per-period means, covariances and scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._types import Floats
from cvxmsbp._validate import choice, integer
from cvxmsbp.data.checks import calendar, row_label, usable_returns
from cvxmsbp.data.labels import (
    as_floats,
    by_period,
    covariance_stack,
    mean_table,
    per_period,
    positions,
)
from cvxmsbp.data.notes import Notes, listing
from cvxmsbp.data.periods import period_slices, usual_rows, yearly_rows
from cvxmsbp.errors import DataError

COVARIANCES = ("sample", "ledoit-wolf")
_MOST_ENTRIES = 50_000_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """What is expected of m periods and n assets. Make one to bring your own moments.

    Pandas arguments are matched to the means by label, and arrays by position.

    Parameters
    ----------
    means : DataFrame or array_like, shape (m, n)
        Expected returns over each whole period, as fractions. The paper's r. Kept as a frame.
    covariances : array_like, shape (m, n, n)
        Of those returns; also a list or dict of frames. The paper's H. Kept as an array.
    scenarios : sequence of m array_like, each of shape (n_scenarios, n), optional
        Equally likely returns over each whole period, for the utility over scenarios.
    years : float or array_like, shape (m,)
        The length of each period.
    available : array_like of bool, shape (m, n), optional
        Where an asset may be held. By default, everywhere.
    as_of : Timestamp, optional
        For a forecast, the date of the last data. ESG scores are taken as known then.
    """

    means: Any
    covariances: Any
    _: KW_ONLY
    scenarios: Any = None
    years: Any = 1.0
    available: Any = None
    as_of: Any = None
    _labelled: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        means = mean_table(self.means)
        labelled = isinstance(self.means, pd.DataFrame)
        assets = means.columns if labelled or isinstance(self.means, pd.Series) else None
        periods = means.index if labelled else None
        pairs = per_period(self.covariances, periods, "The covariances")
        if assets is None and any(_has_labels(matrix) for _, matrix in pairs):
            raise DataError(
                "The covariances have labels and the means have none, so they cannot be matched. "
                "Make the means a DataFrame, or the covariances arrays."
            )
        covariances = covariance_stack(self.covariances, assets, periods)
        if covariances.shape[:2] != means.shape:
            raise DataError(
                f"Means of shape {means.shape} need covariances of shape "
                f"{(*means.shape, means.shape[1])}; got {covariances.shape}."
            )
        years = as_floats(by_period(self.years, means.index, "The years"), "years")
        if years.shape not in ((), (len(means),)) or not (np.isfinite(years) & (years > 0)).all():
            raise DataError("years must be a positive number, or one for each period.")
        available = np.ones(means.shape, bool)
        if self.available is not None:
            what = "The entries of available"
            available = (
                _matrix(by_period(self.available, means.index, what), means.columns, what) != 0
            )
        if available.shape != means.shape or not available.any(axis=1).all():
            raise DataError("available needs the shape of the means, and an asset in each period.")
        checked = {
            "means": means,
            "covariances": covariances,
            "years": np.full(len(means), years),
            "available": available,
            "as_of": None if self.as_of is None else _date(self.as_of),
            "_labelled": assets is not None,
        }
        if self.scenarios is not None:
            pairs = per_period(self.scenarios, means.index, "The scenarios")
            checked["scenarios"] = [_matrix(s, means.columns, "The scenarios") for _, s in pairs]
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _has_labels(matrix: Any) -> bool:
    return isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex)


def _date(value: Any) -> pd.Timestamp:
    dates = calendar(pd.Index([value]))
    if not isinstance(dates, pd.DatetimeIndex):
        raise DataError(f"as_of must be a date; got {value!r}.")
    return dates[0]


def _matrix(table: Any, assets: pd.Index, what: str) -> Floats:
    if isinstance(table, pd.DataFrame):
        table = table.iloc[:, positions(table.columns, assets, what)]
    values = as_floats(table, what)
    if values.shape[1:] != assets.shape or not (values.size and np.isfinite(values).all()):
        raise DataError(f"{what} must be finite, with a column for each of {len(assets)} assets.")
    return values


def estimate(
    returns: Any,
    period: str | int = "year",
    *,
    covariance: str = "sample",
    rows_per_year: float | None = None,
) -> Estimates:
    """Estimate each period from its own returns. Whatever is planned on these is in-sample.

    A period's moments are those of its rows, times their number. An asset is available only in
    periods in which it lacks no return.

    Parameters
    ----------
    returns : DataFrame or array_like, shape (n_rows, n_assets)
        Simple returns as fractions.
    period : {"year", "quarter", "month"} or int
        Calendar periods, or a count of rows.
    covariance : {"sample", "ledoit-wolf"}
    rows_per_year : float, optional
        By default it follows from the dates: 252 for daily rows, 52 for weekly, 12 for monthly.

    Returns
    -------
    Estimates
        Each period is labelled with its first row's label.
    """
    notes = Notes()
    estimates = estimated(usable_returns(returns, notes), period, covariance, rows_per_year, notes)
    notes.emit()
    return estimates


def forecast(
    returns: Any,
    horizon: int = 3,
    period: str | int = "month",
    *,
    lookback: int | None = None,
    covariance: str = "sample",
    rows_per_year: float | None = None,
) -> Estimates:
    """Expect each coming period to be like the latest returns. This is the backtest's default.

    Parameters
    ----------
    returns, period, covariance, rows_per_year
        As in `estimate`.
    horizon : int
        The number of coming periods.
    lookback : int, optional
        How many periods' worth of the latest rows to use; by default a year's.

    Returns
    -------
    Estimates
        The periods are numbered from 1.
    """
    notes = Notes()
    returns = usable_returns(returns, notes)
    period_slices(returns.index, period)
    yearly = yearly_rows(returns.index, period, rows_per_year, notes)
    rows = usual_rows(period, yearly)
    window = returns.iloc[-max(round(lookback_periods(lookback, rows, yearly) * rows), 2) :]
    estimates = forecasted(window, horizon, rows, yearly, covariance, notes)
    notes.emit()
    return estimates


def check_horizon(horizon: object) -> int:
    """Return `horizon` if it is a number of periods that can be planned."""
    return integer("horizon", horizon, at_least=1, at_most=1000)


def lookback_periods(lookback: int | None, rows: float, yearly: float) -> int:
    """Return `lookback`, or by default the periods of `rows` rows in a year."""
    if lookback is None:
        return max(round(yearly / rows), 1)
    return integer("lookback", lookback, at_least=1)


def estimated(
    returns: pd.DataFrame, period: str | int, covariance: str, given: float | None, notes: Notes
) -> Estimates:
    """Do the work of `estimate` on checked returns."""
    blocks = [returns.iloc[rows] for rows in period_slices(returns.index, period)]
    yearly = yearly_rows(returns.index, period, given, notes)
    for edge in (0, -1):
        if len(blocks) > 1 and len(blocks[edge]) == 1 < max(map(len, blocks)):
            notes.warn(f"Left out {row_label(blocks.pop(edge).index[0])}, alone in its period.")
    labels = returns.index[:0].append([block.index[:1] for block in blocks])
    return _from_blocks(blocks, [len(b) for b in blocks], labels, yearly, covariance, notes, None)


def forecasted(
    window: pd.DataFrame, horizon: int, rows: float, yearly: float, covariance: str, notes: Notes
) -> Estimates:
    """Do the work of `forecast` on a window of checked returns, for periods of `rows` rows."""
    labels = pd.RangeIndex(1, check_horizon(horizon) + 1, name="period")
    as_of = window.index[-1] if isinstance(window.index, pd.DatetimeIndex) else None
    return _from_blocks([window], [rows], labels, yearly, covariance, notes, as_of)


def _from_blocks(
    blocks: Sequence[pd.DataFrame],
    lengths: Sequence[float],
    labels: pd.Index,
    yearly: float,
    covariance: str,
    notes: Notes,
    as_of: Any,
) -> Estimates:
    """Estimate each block once. A single block may stand for all the `labels`."""
    choice("covariance", covariance, COVARIANCES)
    assets, repeats = blocks[0].columns, len(labels) // len(blocks)
    if (entries := len(labels) * len(assets) ** 2) > _MOST_ENTRIES:
        raise DataError(
            f"{len(labels)} periods of {len(assets)} assets need {entries:,} covariances, and the "
            f"limit is {_MOST_ENTRIES:,}. Use longer periods, fewer dates or fewer assets."
        )
    moments = [_moments(b, rows, covariance) for b, rows in zip(blocks, lengths, strict=True)]
    means, covariances, scenarios, available = zip(*moments * repeats, strict=True)
    if (lacking := ~np.all(available, axis=0)).any():
        notes.warn(
            f"{listing(assets[lacking])} cannot be held in periods in which returns are missing."
        )
    if covariance == "sample" and any(
        len(b) <= a.sum() for b, a in zip(blocks, available, strict=False)
    ):
        notes.warn(
            "Some estimates rest on no more rows than assets, so some portfolios look free of "
            'risk. Use more rows, or covariance="ledoit-wolf".'
        )
    return Estimates(
        pd.DataFrame(np.array(means), labels, assets),
        covariances,
        scenarios=scenarios,
        years=np.repeat(lengths, repeats) / yearly,
        available=available,
        as_of=as_of,
    )


def _moments(block: pd.DataFrame, rows: float, covariance: str) -> tuple[Any, ...]:
    """Return the mean, covariance and scenarios of a period of `rows` rows, and its assets."""
    values, start = block.to_numpy(), row_label(block.index[0])
    available = ~np.isnan(values).any(axis=0)
    if len(values) < 2:
        raise DataError(
            f"The estimates from {start} have one row of returns, and a covariance needs at least "
            "two. Use longer periods."
        )
    if not available.any():
        raise DataError(
            f"No asset has all its returns in the period from {start}. Choose other dates."
        )
    values = np.where(available, values, 0.0)
    mean = values.mean(axis=0)
    centred = values - mean
    matrix = centred.T @ centred / (len(values) - 1)
    if covariance == "ledoit-wolf":
        matrix[np.ix_(available, available)] = _ledoit_wolf(centred[:, available])
    # Stretched like this, the rows keep their shape and get the period's mean and variance.
    return rows * mean, rows * matrix, rows * mean + np.sqrt(rows) * centred, available


def _ledoit_wolf(centred: Floats) -> Floats:
    """Shrink the covariance toward a multiple of the identity (Ledoit and Wolf, 2004)."""
    count, assets = centred.shape
    sample = centred.T @ centred / count
    target = np.trace(sample) / assets * np.eye(assets)
    distance = np.sum((sample - target) ** 2)
    noise = (np.mean(np.sum(centred**2, axis=1) ** 2) - np.sum(sample**2)) / count
    return sample + (target - sample) * (np.clip(noise / distance, 0, 1) if distance else 0.0)
