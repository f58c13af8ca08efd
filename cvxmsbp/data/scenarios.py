"""Scenarios' probabilities, and the moments that scenarios imply.

For scenarios r_1, ..., r_N with probabilities p, the mean is ``m = sum(p_i r_i)`` and the
covariance is ``sum(p_i (r_i - m)(r_i - m)')``. The scenarios are the whole distribution and not
a sample of it, so a repeated scenario equals one of twice the probability.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._types import Floats
from cvxmsbp.cpt.probabilities import check_probabilities
from cvxmsbp.data.labels import as_floats, by_period, per_period, period_label, positions
from cvxmsbp.errors import DataError, InputError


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
            chances = chances.iloc[positions(chances.index, rows.index, "The probabilities")]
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
    return [np.atleast_2d(np.cov(rows, rowvar=False, ddof=0, aweights=p)) for rows, p in pairs]
