"""Per-period means, covariances and scenarios."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._types import Floats
from cvxmsbp._validate import integer
from cvxmsbp.data.factors import FactorCovariance, factor_models
from cvxmsbp.data.forecasts import Equilibrium
from cvxmsbp.data.history import recent_history, tradable_returns
from cvxmsbp.data.labels import (
    aligned,
    as_floats,
    by_period,
    covariance_stack,
    mean_table,
    per_period,
)
from cvxmsbp.data.moments import (
    MOST_DENSE_ASSETS,
    Estimator,
    blank_means,
    period_probabilities,
    scenario_covariances,
    scenario_means,
)
from cvxmsbp.data.periods import (
    check_horizon,
    check_period,
    period_slices,
    rows_in_a_year,
    usual_rows,
)
from cvxmsbp.data.quality import calendar, usable_returns
from cvxmsbp.errors import DataError

# 400 MB of covariances.
_MOST_ENTRIES = 50_000_000
# A mean may miss its scenarios' by this share of their standard deviation, as 1,000 or more random
# draws usually do, without changing a plan much.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True, eq=False)
class Estimates:
    """What is expected of m periods and n assets. Make one to bring your own moments.

    Pandas arguments are matched to the means by label, and arrays by position. Given
    scenarios, the means and the covariances may be left out, and are then the scenarios' own.

    Parameters
    ----------
    means : DataFrame or array_like, shape (m, n)
        Expected returns over each whole period, as fractions. The paper's r. Kept as a frame.
    covariances : array_like, shape (m, n, n), or FactorCovariance
        Of those returns; also a list or dict of frames. The paper's H. Kept as an array.
        A `FactorCovariance`, for all periods or in a list or dict, is kept as it is, and is
        multiplied out only when this attribute is read.
    scenarios : sequence of m array_like, each of shape (n_scenarios, n), optional
        Possible returns over each whole period, for the utility over scenarios.
    years : float or array_like, shape (m,)
        The length of each period.
    available : array_like of bool, shape (m, n), optional
        Where an asset may be held. By default, everywhere.
    as_of : Timestamp, optional
        For a forecast, the date of the last data. ESG scores are taken as known then.
    probabilities : array_like, shape (n_scenarios,), or a sequence or dict of m, optional
        The scenarios' probabilities, in all periods or in each; by default equal. Kept as a list
        of m arrays.
    """

    means: Any = None
    # A factory leaves the class without this attribute, so that `__getattr__` can supply it.
    covariances: Any = field(default_factory=lambda: None, repr=False)
    _: KW_ONLY
    scenarios: Any = None
    years: Any = 1.0
    available: Any = None
    as_of: Any = None
    probabilities: Any = None
    _labelled: bool = field(init=False, repr=False)
    _factors: list[FactorCovariance] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.scenarios is None and (self.means is None or self.covariances is None):
            raise DataError("Estimates need means and covariances, or scenarios=.")
        if self.scenarios is None and self.probabilities is not None:
            raise DataError("The probabilities are those of scenarios. Give scenarios= too.")
        given = blank_means(self.scenarios) if self.means is None else self.means
        means = mean_table(given)
        labelled = isinstance(given, pd.DataFrame)
        assets = means.columns if labelled or isinstance(given, pd.Series) else None
        covariances = self.covariances
        if self.scenarios is not None:
            scenarios, chances = self._keep_scenarios(means)
            if self.means is None:
                means = pd.DataFrame(scenario_means(scenarios, chances), *means.axes)
            if covariances is None:
                covariances = scenario_covariances(scenarios, chances)
        self._keep_covariances(covariances, means.shape, assets, means.index if labelled else None)
        years = as_floats(by_period(self.years, means.index, "The years"), "years")
        if years.shape not in ((), (len(means),)) or not (np.isfinite(years) & (years > 0)).all():
            raise DataError("years must be a positive number, or one for each period.")
        available = np.ones(means.shape, bool)
        if self.available is not None:
            what = "The entries of available"
            given = by_period(self.available, means.index, what)
            available = _matrix(given, means.columns, what) != 0
        if available.shape != means.shape or not available.any(axis=1).all():
            raise DataError("available needs the shape of the means, and an asset in each period.")
        checked = {
            "means": means,
            "years": np.full(len(means), years),
            "available": available,
            "as_of": None if self.as_of is None else _date(self.as_of),
            "_labelled": assets is not None,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __getattr__(self, name: str) -> Any:
        """Multiply factor covariances out, if and when `covariances` is asked for."""
        if name != "covariances" or self._factors is None:
            raise AttributeError(f"'Estimates' object has no attribute {name!r}")
        return np.array([model.to_numpy() for model in self._factors])

    def _keep_scenarios(self, means: pd.DataFrame) -> tuple[list[Floats], list[Any]]:
        pairs = per_period(self.scenarios, means.index, "The scenarios")
        scenarios = [_matrix(rows, means.columns, "The scenarios") for _, rows in pairs]
        object.__setattr__(self, "scenarios", scenarios)
        if self.probabilities is not None:
            chances = period_probabilities(self.probabilities, pairs)
            object.__setattr__(self, "probabilities", chances)
        return scenarios, self.probabilities or [None] * len(scenarios)

    def _keep_covariances(
        self, given: Any, shape: tuple[int, int], assets: Any, periods: pd.Index | None
    ) -> None:
        factors = factor_models(given, shape[0], assets, periods)
        if factors is None:
            tables = [matrix for _, matrix in per_period(given, periods, "The covariances")]
        else:
            tables = [model.loadings.T for model in factors]
        if assets is None and any(map(_has_labels, tables)):
            raise DataError(
                "The covariances have labels and the means have none, so they cannot be matched. "
                "Make the means a DataFrame, or the covariances arrays."
            )
        if factors is None:
            object.__setattr__(self, "covariances", covariance_stack(given, assets, periods))
            found = self.covariances.shape
        else:
            object.__setattr__(self, "_factors", factors)
            object.__delattr__(self, "covariances")
            found = (len(factors), *factors[0].shape)
        if found[:2] != shape:
            raise DataError(
                f"Means of shape {shape} need covariances of shape {(*shape, shape[1])}; "
                f"got {found}."
            )


def check_scenario_means(estimates: Estimates) -> None:
    """Refuse means that are not their scenarios', which a utility of scenarios would ignore."""
    if estimates.scenarios is None:
        return
    chances = estimates.probabilities or [None] * len(estimates.scenarios)
    own = scenario_means(estimates.scenarios, chances)
    spread = np.array([rows.std(axis=0) for rows in estimates.scenarios])
    means = estimates.means.to_numpy()
    apart = estimates.available & ~np.isclose(means, own, rtol=0, atol=1e-6 + _NEGLIGIBLE * spread)
    if apart.any():
        row, column = np.argwhere(apart)[0]
        raise DataError(
            f"The mean of {estimates.means.columns[column]} ({means[row, column]:.2%}, against "
            f"{own[row, column]:.2%}) is not that of its scenarios, which the utility follows. "
            "Shift the scenarios to the means, or leave the means out."
        )


def kept_covariances(estimates: Estimates) -> list[Any]:
    """Return each period's covariance as it is kept: a matrix, or a `FactorCovariance`."""
    return list(estimates._factors or estimates.covariances)


def revised(estimates: Estimates, **changes: Any) -> Estimates:
    """Do as `dataclasses.replace`, which by itself would multiply factor covariances out."""
    return replace(estimates, **{"covariances": kept_covariances(estimates), **changes})


def _has_labels(matrix: Any) -> bool:
    return isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex)


def _date(value: Any) -> pd.Timestamp:
    dates = calendar(pd.Index([value]))
    if not isinstance(dates, pd.DatetimeIndex):
        raise DataError(f"as_of must be a date; got {value!r}.")
    return dates[0]


def _matrix(table: Any, assets: pd.Index, what: str) -> Floats:
    values = as_floats(aligned(table, what, None, assets), what)
    if values.shape[1:] != assets.shape or not (values.size and np.isfinite(values).all()):
        raise DataError(f"{what} must be finite, with a column for each of {len(assets)} assets.")
    return values


def estimate(
    returns: Any,
    period: str | int = "year",
    *,
    covariance: str = "sample",
    rows_per_year: float | None = None,
    compound: bool = False,
) -> Estimates:
    """Estimate each period from its own returns. Whatever is planned on these is in-sample.

    A period's moments are those of its rows, times their number. A short gap counts as no move.
    An asset is not available in a period with a longer gap, a frozen price or a likely split.

    Parameters
    ----------
    returns : DataFrame or array_like, shape (n_rows, n_assets)
        Simple returns as fractions.
    period : {"year", "quarter", "month"} or int
        Calendar periods, or a count of rows.
    covariance : {"sample", "ledoit-wolf"}
        Shrinkage leaves a riskless asset as it is.
    rows_per_year : float, optional
        Needed if the rows have no dates. Dates give 252 for daily rows, 52 for weekly, and so on.
    compound : bool
        Whether a period's mean is its rows compounded, as a holder would earn them, or their sum,
        as in the paper. A sum of -100% or less is compounded anyway.

    Returns
    -------
    Estimates
        Each period is labelled with its first row's label.
    """
    notes = Notes()
    estimator = Estimator(covariance, compound)
    estimates = estimated(usable_returns(returns, notes), period, estimator, rows_per_year, notes)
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
    compound: bool = False,
    half_life: float | None = None,
    expected_returns: str | Equilibrium = "history",
    views: Any = None,
) -> Estimates:
    """Forecast the coming periods from the latest returns, as forward plans and backtests do.

    An asset whose prices are in doubt is not available, and a warning gives the cause: a likely
    split, a frozen price, no recent close or too short a history.

    Parameters
    ----------
    returns, period, covariance, rows_per_year, compound
        As in `estimate`.
    horizon : int
        The number of coming periods.
    lookback : int, optional
        How many periods' worth of the latest rows to use; by default a year's. At least two
        rows are used.
    half_life : float, optional
        The number of periods over which a row's weight halves as it ages. The weights hold for
        the means, the covariances and the scenarios' probabilities. By default all rows of the
        lookback count alike.
    expected_returns : {"history", "equilibrium"} or Equilibrium
        The latest returns' own means; or a premium in proportion to risk, with a small share of
        those. The equilibrium always compounds, and its scenarios are equally likely sums of many
        rows, none of which loses more than everything.
    views : Series or dict, optional
        Your own yearly expected returns of some or all assets, as fractions below 1. They hold
        exactly, and the other assets follow through the covariance.

    Returns
    -------
    Estimates
        The periods are numbered from 1.
    """
    notes = Notes()
    estimator = Estimator(covariance, compound, half_life, expected_returns, views)
    table = usable_returns(returns, notes)
    estimator.check_views(table.columns)
    check_period(period)
    yearly = rows_in_a_year(table.index, rows_per_year)
    rows = usual_rows(period, yearly)
    periods = max(round(yearly / rows), 1) if lookback is None else lookback
    years = integer("lookback", periods, at_least=1) * rows / yearly
    history = recent_history(table, years, yearly)
    for doubt in history.doubts.values():
        notes.warn(f"The forecast leaves out {doubt}")
    window = history.returns.reindex(columns=table.columns)
    estimates = forecasted(window, horizon, rows, yearly, estimator, notes)
    notes.emit()
    return estimates


def estimated(
    returns: pd.DataFrame,
    period: str | int,
    estimator: Estimator,
    rows_per_year: float | None,
    notes: Notes,
) -> Estimates:
    """Do the work of `estimate` on checked returns."""
    estimator.check_views(returns.columns)
    periods = period_slices(returns.index, period)
    yearly = rows_in_a_year(returns.index, rows_per_year)
    tradable = tradable_returns(returns, yearly)
    blocks = [tradable.iloc[rows] for rows in periods]
    for edge in (0, -1):
        if len(blocks) > 1 and len(blocks[edge]) == 1 < max(map(len, blocks)):
            notes.add(f"Left out {row_label(blocks.pop(edge).index[0])}, alone in its period.")
    labels = returns.index[:0].append([block.index[:1] for block in blocks])
    if (lacking := pd.concat(blocks).isna().any()).any():
        notes.warn(
            f"{listing(returns.columns[lacking])} cannot be held in periods in which returns are "
            "missing, or the price is frozen or jumps as in a split."
        )
    if estimator.covariance == "sample" and min(map(len, blocks)) <= returns.shape[1]:
        notes.add(
            "Some periods have no more rows than assets, so some portfolios look free of risk. "
            f"Use longer periods, or {argument('covariance', 'ledoit-wolf')}."
        )
    estimator = replace(estimator, in_sample=True)
    return _from_blocks(blocks, [len(b) for b in blocks], labels, yearly, estimator, notes, None)


def forecasted(
    window: pd.DataFrame,
    horizon: int,
    rows: float,
    yearly: float,
    estimator: Estimator,
    notes: Notes,
) -> Estimates:
    """Do the work of `forecast` on a window of checked returns, for periods of `rows` rows.

    A column with NaN stands for an asset that is not available.
    """
    labels = pd.RangeIndex(1, check_horizon(horizon) + 1, name="period")
    as_of = window.index[-1] if isinstance(window.index, pd.DatetimeIndex) else None
    return _from_blocks([window], [rows], labels, yearly, estimator, notes, as_of)


def _from_blocks(
    blocks: Sequence[pd.DataFrame],
    lengths: Sequence[float],
    labels: pd.Index,
    yearly: float,
    estimator: Estimator,
    notes: Notes,
    as_of: Any,
) -> Estimates:
    """Estimate each block once. A single block may stand for all the `labels`."""
    assets = blocks[0].columns
    repeats = len(labels) // len(blocks)
    width = min(len(assets), max(*map(len, blocks), MOST_DENSE_ASSETS))
    if (entries := len(labels) * len(assets) * width) > _MOST_ENTRIES:
        raise DataError(
            f"{len(labels)} periods of {len(assets)} assets need {entries:,} covariances, and the "
            f"limit is {_MOST_ENTRIES:,}. Use longer periods, fewer dates or fewer assets."
        )
    moments = [
        estimator.moments(b, rows, yearly, notes) for b, rows in zip(blocks, lengths, strict=True)
    ]
    means, covariances, scenarios, available, chances = zip(*moments * repeats, strict=True)
    return Estimates(
        pd.DataFrame(np.array(means), labels, assets),
        covariances,
        scenarios=scenarios,
        years=np.repeat(lengths, repeats) / yearly,
        available=available,
        as_of=as_of,
        probabilities=None if chances[0] is None else chances,
    )
