"""The mean, covariance and scenarios of a period, from rows of returns.

For a period of k rows like the N rows r_1, ..., r_N, with mean m and covariance S:

    mean       = k m,  or compounded, (prod(1 + r_i)) ** (k / N) - 1
    covariance = k S
    scenario i = mean + sqrt(k) (r_i - m)

Stretched like this, the rows keep their shape and get the period's mean and variance.

With a half-life of h periods, a row that is a rows old has a probability p in proportion to
``2 ** (-a / (h k))``. Every average is then weighted by p, and S is divided by ``1 - sum(p**2)``,
which is the usual correction for N - 1 when the weights are equal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._notes import Finding, Notes, Place, row_label
from cvxmsbp._types import Floats, Mask
from cvxmsbp._validate import choice, number
from cvxmsbp.errors import DataError, InputError

COVARIANCES = ("sample", "ledoit-wolf")
# An asset with less than this share of the others' volatility is cash, or a bill. Short bonds
# have several times more.
_RISKLESS = 0.02
# Under a shorter half-life, in rows, the last row outweighs all the others together.
_LEAST_HALF_LIFE = 1
_COMPOUNDED = (
    "The returns of {places} add up to a loss of 100% or more over a period, which no holder can "
    "have, so those means were compounded. Pass compound=True to compound them all."
)


class Moments(NamedTuple):
    """What is expected of n assets over one period."""

    mean: Floats
    covariance: Floats
    scenarios: Floats
    available: Mask
    """Which assets have every return."""
    probabilities: Floats | None
    """The scenarios', or None if they are equal."""


@dataclass(frozen=True)
class Estimator:
    """How moments are estimated. `cvxmsbp.data.estimate` describes the fields."""

    covariance: str
    compound: bool
    half_life: float | None = None

    def __post_init__(self) -> None:
        choice("covariance", self.covariance, COVARIANCES)
        choice("compound", self.compound, (False, True))
        if self.half_life is not None:
            number("half_life", self.half_life, above=0)

    def moments(self, block: pd.DataFrame, rows: float, notes: Notes) -> Moments:
        """Estimate a period of `rows` rows from a block of returns, shape (N, n)."""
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
        row_mean = _average(values, chances)
        mean = rows * row_mean
        compounded = np.full(len(mean), self.compound) | (mean <= -1)
        mean[compounded] = _compounded(values[:, compounded], rows, chances)
        if not self.compound:
            last = row_label(block.index[-1])
            places = (Place(str(asset), first, last) for asset in block.columns[compounded])
            notes.report(Finding(_COMPOUNDED, tuple(places)))

        # The mean of a constant is not always that constant, in floating point.
        centred = np.where(np.ptp(values, axis=0) > 0, values - row_mean, 0.0)
        if chances is None:
            matrix = centred.T @ centred / (len(values) - 1)
        else:
            matrix = (chances * centred.T) @ centred / (1 - chances @ chances)
        if self.covariance == "ledoit-wolf":
            matrix[np.ix_(available, available)] = _ledoit_wolf(centred[:, available], chances)
        return Moments(mean, rows * matrix, mean + np.sqrt(rows) * centred, available, chances)

    def _probabilities(self, count: int, rows: float) -> Floats | None:
        if self.half_life is None:
            return None
        if self.half_life * rows < _LEAST_HALF_LIFE:
            raise InputError(
                f"half_life={self.half_life:g} periods is less than one row, which leaves too "
                f"little to estimate from. Use at least {_LEAST_HALF_LIFE / rows:.3g}."
            )
        ages = np.arange(count)[::-1]
        # No weight may round to zero, as it could meet the logarithm of a total loss.
        weights = np.maximum(0.5 ** (ages / (self.half_life * rows)), np.finfo(float).tiny)
        return weights / weights.sum()


def _average(values: Floats, chances: Floats | None) -> Floats:
    return values.mean(axis=0) if chances is None else chances @ values


def _compounded(values: Floats, rows: float, chances: Floats | None) -> Floats:
    # The logarithm of a total loss is minus infinity, which comes back as exactly -1.
    with np.errstate(divide="ignore"):
        return np.expm1(rows * _average(np.log1p(values), chances))


def _ledoit_wolf(centred: Floats, chances: Floats | None) -> Floats:
    """Shrink the risky assets' covariance toward a multiple of the identity.

    A riskless asset keeps its own variance, where the target would give it that of a stock.

    References
    ----------
    Ledoit and Wolf, "A well-conditioned estimator for large-dimensional covariance matrices", 2004.
    """
    if chances is None:
        chances = np.full(len(centred), 1 / len(centred))
    sample = (chances * centred.T) @ centred
    variances = np.diag(sample)
    risky = variances > _RISKLESS**2 * variances.mean()
    if not risky.any():
        return sample
    target = np.diag(np.where(risky, variances[risky].mean(), variances))
    among = np.ix_(risky, risky)
    distance = np.sum((sample - target)[among] ** 2)
    fourth_moment = chances @ np.sum(centred[:, risky] ** 2, axis=1) ** 2
    noise = (fourth_moment - np.sum(sample[among] ** 2)) * (chances @ chances)
    intensity = np.clip(noise / distance, 0, 1) if distance else 0.0
    return sample + intensity * (target - sample)
