"""The mean, covariance and scenarios of a period, from rows of returns.

For a period of k rows like the N rows r_1, ..., r_N, with mean m and covariance S:

    mean       = k m,  or compounded, (prod(1 + r_i)) ** (k / N) - 1
    covariance = k S
    scenario i = mean + sqrt(k) (r_i - m)

Stretched like this, the rows keep their shape and get the period's mean and variance. That is
the historical forecast; `forecasts` has the equilibrium's means and scenarios.

With a half-life of h periods, a row that is a rows old has a probability p in proportion to
``2 ** (-a / (h k))``. Every average is then weighted by p, and S is divided by ``1 - sum(p**2)``,
which is the usual correction for N - 1 when the weights are equal.

Scenarios that a user gives are the whole distribution, and no sample of it. Their covariance is
``sum(p_i (r_i - m)(r_i - m)')``, so a repeated scenario equals one of twice the probability.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._types import Floats, Mask
from cvxmsbp._validate import choice, number
from cvxmsbp.cpt.probabilities import check_probabilities
from cvxmsbp.data.factors import FactorCovariance
from cvxmsbp.data.forecasts import (
    WEEK,
    Equilibrium,
    are_bills,
    checked_views,
    equilibrium_means,
    riskless_rate,
    synchronised,
    whole_period_scenarios,
    with_views,
)
from cvxmsbp.data.labels import aligned, as_floats, by_period, per_period, period_label
from cvxmsbp.errors import DataError, InputError

COVARIANCES = ("sample", "ledoit-wolf")
EXPECTED_RETURNS = ("history", "equilibrium")
# An asset with less than this share of the others' volatility is cash, or a bill. Short bonds
# have several times more.
_RISKLESS = 0.02
# Under a shorter half-life, in rows, the last row outweighs all the others together.
_LEAST_HALF_LIFE = 1
# Beyond this many assets, if they outnumber the rows, a covariance is kept as factors: the rows
# themselves. Up to here the n by n matrix is small, and solvers are quicker with it.
MOST_DENSE_ASSETS = 1000


class Moments(NamedTuple):
    """What is expected of n assets over one period."""

    mean: Floats
    covariance: Floats | FactorCovariance
    scenarios: Floats
    available: Mask
    """Which assets have every return."""
    probabilities: Floats | None
    """The scenarios', or None if they are equal."""


@dataclass(frozen=True, eq=False)
class Estimator:
    """How moments are estimated. `cvxmsbp.data.forecast` describes the fields."""

    covariance: str
    compound: bool
    half_life: float | None = None
    expected_returns: str | Equilibrium = "history"
    views: Any = None
    cash_rate: float | None = None
    """What the strategy's cash earns in a year, if it may hold any."""
    in_sample: bool = False
    """Whether the rows are the period's own. They then count alike, and exactly as they are."""

    def __post_init__(self) -> None:
        choice("covariance", self.covariance, COVARIANCES)
        choice("compound", self.compound, (False, True))
        if self.half_life is not None:
            number("half_life", self.half_life, above=0)
        if not isinstance(self.expected_returns, Equilibrium):
            choice("expected_returns", self.expected_returns, EXPECTED_RETURNS)
        checked_views(self.views)

    @property
    def prior(self) -> Equilibrium | None:
        """The equilibrium's constants, or None for historical means."""
        if isinstance(self.expected_returns, Equilibrium):
            return self.expected_returns
        return Equilibrium() if self.expected_returns == "equilibrium" else None

    def sober(self) -> Estimator:
        """Return this estimator on the equilibrium forecast, with the same views."""
        return replace(self, expected_returns=self.prior or Equilibrium())

    def check_views(self, assets: pd.Index) -> None:
        """Refuse a view of none of the `assets`, and one that can only be a percent."""
        views = checked_views(self.views)
        if unknown := [asset for asset in views if asset not in assets]:
            raise DataError(
                f"The views name {listing(unknown)}, for which there are no returns. Add the "
                "returns, or leave those views out."
            )
        if large := [f"{asset} ({view:.0%})" for asset, view in views.items() if view >= 1]:
            raise DataError(
                f"The views expect {listing(large)} to double in a year, or more. Give fractions "
                "below 1, with 0.08 for 8%."
            )

    def moments(self, block: pd.DataFrame, rows: float, yearly: float, notes: Notes) -> Moments:
        """Estimate a period of `rows` rows from returns of shape (N, n), `yearly` to a year."""
        values = block.to_numpy()
        available = ~np.isnan(values).any(axis=0)
        first = row_label(block.index[0])
        if len(values) < 2:
            raise DataError(
                f"The estimates from {first} have one row of returns, and a covariance needs at "
                "least two. Use longer periods."
            )
        if not available.any():
            raise DataError(
                f"No asset has all its returns in the period from {first}. Choose other dates."
            )
        values = np.where(available, values, 0.0)
        chances = self._probabilities(len(values), rows)
        weights = np.full(len(values), 1 / len(values)) if chances is None else chances
        moves = values if self.in_sample or rows < WEEK else synchronised(values, yearly)
        # The mean of a constant is not always that constant, in floating point.
        centred = np.where(np.ptp(values, axis=0) > 0, moves - weights @ moves, 0.0)
        # The period's sample covariance is root' root.
        root = np.sqrt(rows * weights / (1 - weights @ weights))[:, None] * centred
        if self.covariance == "sample":
            covariance = _covariance(root, np.zeros(len(available)))
        else:
            covariance = _ledoit_wolf(np.sqrt(rows) * centred, weights)

        years = rows / yearly
        stated = checked_views(self.views)
        views = np.where(available, [stated.get(asset, np.nan) for asset in block], np.nan)
        compounded = _compounded(values, rows, weights)
        if (prior := self.prior) is None:
            summed = rows * weights @ values
            if not self.compound and (summed <= -1).any():
                notes.add(
                    f"The returns of {listing(block.columns[summed <= -1])} from {first} add up to "
                    "a loss of 100% or more, which no holder can have, so they were compounded."
                )
            mean = np.where(self.compound | (summed <= -1), compounded, summed)
            mean = with_views(mean, root, views, years)
            return Moments(mean, covariance, mean + np.sqrt(rows) * centred, available, chances)

        # A bill's mean is known well, and its last year is the best guide to it.
        risky = ~are_bills(root, years)
        last_year = _compounded(values[-max(round(yearly), 1) :], yearly, None)
        yields = np.where(np.isnan(views), last_year, views)
        mean = (1 + yields) ** years - 1
        mean[risky] = equilibrium_means(
            prior,
            root[:, risky],
            compounded[risky],
            rate=riskless_rate(prior, yields[available & ~risky], self.cash_rate),
            years=years,
            # Unequal weights count for this many equal rows.
            years_seen=1 / float(weights @ weights) / yearly,
        )
        mean = with_views(mean, root, views, years)
        scenarios = whole_period_scenarios(mean, np.sqrt(len(values) / rows) * root, rows)
        return Moments(mean, covariance, scenarios, available, None)

    def _probabilities(self, count: int, rows: float) -> Floats | None:
        if self.half_life is None or self.in_sample:
            return None
        if self.half_life * rows < _LEAST_HALF_LIFE:
            raise InputError(
                f"{argument('half_life', self.half_life)} periods is less than one row, which is "
                f"too little to estimate from. Use at least {_LEAST_HALF_LIFE / rows:.3g}."
            )
        ages = np.arange(count)[::-1]
        # No weight may round to zero, as it could meet the logarithm of a total loss.
        weights = np.maximum(0.5 ** (ages / (self.half_life * rows)), np.finfo(float).tiny)
        return weights / weights.sum()


def _compounded(values: Floats, rows: float, chances: Floats | None) -> Floats:
    # The logarithm of a total loss is minus infinity, which comes back as exactly -1.
    with np.errstate(divide="ignore"):
        return np.expm1(rows * np.average(np.log1p(values), axis=0, weights=chances))


def _covariance(root: Floats, diagonal: Floats) -> Floats | FactorCovariance:
    """Return ``root' root + diag(diagonal)``, for a `root` of shape (N, n)."""
    if len(diagonal) > max(len(root), MOST_DENSE_ASSETS):
        return FactorCovariance(root.T, np.eye(len(root)), diagonal)
    return root.T @ root + np.diag(diagonal)


def _ledoit_wolf(centred: Floats, chances: Floats) -> Floats | FactorCovariance:
    """Shrink the risky assets' covariance toward a multiple of the identity.

    A riskless asset keeps its own variance, where the target would give it that of a stock.

    References
    ----------
    Ledoit and Wolf, "A well-conditioned estimator for large-dimensional covariance matrices", 2004.
    """
    root = np.sqrt(chances)[:, None] * centred
    variances = (root**2).sum(axis=0)
    risky = variances > _RISKLESS**2 * variances.mean()
    target = np.where(risky, variances[risky].sum() / max(risky.sum(), 1), variances)
    # R' R and R R' have the same Frobenius norm, so the smaller one serves.
    part = root[:, risky]
    size = np.sum((part.T @ part if risky.sum() < len(part) else part @ part.T) ** 2)
    distance = size - np.sum(target[risky] ** 2)
    fourth_moment = chances @ np.sum(centred[:, risky] ** 2, axis=1) ** 2
    noise = (fourth_moment - size) * (chances @ chances)
    intensity = np.clip(noise / distance, 0, 1) if distance > 0 else 0.0
    return _covariance(np.sqrt(1 - intensity) * root, intensity * target)


def blank_means(scenarios: Any) -> pd.DataFrame | Floats:
    """Return zeros of shape (m, n), with whatever labels the scenarios have."""
    pairs = per_period(scenarios, None, "The scenarios")
    if not pairs or as_floats(pairs[0][1], "The scenarios").ndim != 2:
        raise DataError(
            "The scenarios must be a table with a row a scenario and a column an asset, or a "
            "list of such tables, one a period."
        )
    first = pairs[0][1]
    zeros = np.zeros((len(pairs), np.shape(first)[1]))
    periods = [label for label, _ in pairs]
    index = None if periods == list(range(len(pairs))) else periods
    if isinstance(first, pd.DataFrame):
        return pd.DataFrame(zeros, index, first.columns)
    return zeros if index is None else pd.DataFrame(zeros, index)


def period_probabilities(given: Any, scenarios: list[tuple[Any, Any]]) -> list[Floats]:
    """Return checked probabilities for each (period, scenarios) pair; one vector may serve all."""
    periods = pd.Index([label for label, _ in scenarios])
    if isinstance(given, pd.DataFrame):
        given = [row for _, row in by_period(given, periods, "The probabilities").iterrows()]
    elif isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, Mapping) and (
        not np.iterable(given) or all(isinstance(entry, Real) for entry in given)
    ):
        given = [given] * len(periods)
    checked = []
    pairs = per_period(given, periods, "The probabilities")
    for (label, chances), (_, rows) in zip(pairs, scenarios, strict=True):
        labelled = isinstance(chances, pd.Series) and isinstance(rows, pd.DataFrame)
        if labelled and not chances.index.equals(rows.index):
            chances = aligned(chances, "The probabilities", rows.index)
        try:
            checked.append(check_probabilities(chances, len(rows)))
        except InputError as error:
            raise DataError(f"In period {period_label(label)}: {error}") from error
    return checked


def scenario_means(scenarios: list[Floats], probabilities: list[Any]) -> Floats:
    """Return each period's mean, shape (m, n). A period's probabilities may be None."""
    pairs = zip(scenarios, probabilities, strict=True)
    return np.array([np.average(rows, axis=0, weights=chances) for rows, chances in pairs])


def scenario_covariances(scenarios: list[Floats], probabilities: list[Any]) -> list[Floats]:
    """Return each period's covariance, shape (n, n). A period's probabilities may be None."""
    pairs = zip(scenarios, probabilities, strict=True)
    return [np.atleast_2d(np.cov(rows.T, ddof=0, aweights=p)) for rows, p in pairs]
