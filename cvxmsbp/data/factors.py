"""A covariance that is kept as factors: ``H = B F B' + diag(d)``.

With ``F = L L'`` and the root ``R = (B L)'``, a portfolio's variance is
``|R w|^2 + sum(d * w**2)``. That takes n k numbers for n assets and k factors, where H takes n^2.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._types import Floats
from cvxmsbp.data.labels import aligned, as_floats, per_period, positions, semidefinite
from cvxmsbp.errors import DataError


@dataclass(frozen=True, eq=False)
class FactorCovariance:
    """The covariance of n assets' returns over one period, from k factors.

    Give it to `Estimates` or `cvxmsbp.portfolio.risk` in place of a matrix. Pandas arguments are
    matched by label, and arrays by position.

    Parameters
    ----------
    loadings : DataFrame or array_like, shape (n, k)
        Each asset's exposure to each factor.
    factor_covariance : DataFrame or array_like, shape (k, k)
        Of the factors' returns over the period, as fractions.
    specific_variances : Series or array_like, shape (n,)
        The variance that the factors leave to each asset, over the period.
    """

    loadings: Any
    factor_covariance: Any
    specific_variances: Any

    def __post_init__(self) -> None:
        loadings = as_floats(self.loadings, "The loadings")
        if loadings.ndim != 2 or not (loadings.size and np.isfinite(loadings).all()):
            raise DataError(
                "The loadings must be finite, with a row for each asset and a column for each "
                "factor."
            )
        matrix, specific, kept = self.factor_covariance, self.specific_variances, loadings
        if isinstance(self.loadings, pd.DataFrame):
            kept = table = pd.DataFrame(loadings, *self.loadings.axes)
            matrix = aligned(matrix, "The factor covariances", table.columns, table.columns)
            specific = aligned(specific, "The specific variances", table.index)
        elif isinstance(specific, pd.Series) and not isinstance(specific.index, pd.RangeIndex):
            raise DataError(
                "The specific variances have labels and the loadings have none, so they cannot be "
                "matched. Make the loadings a DataFrame, or the variances an array."
            )
        matrix = semidefinite(matrix, "The factor covariances")
        specific = as_floats(specific, "The specific variances")
        assets, factors = loadings.shape
        if len(matrix) != factors or specific.shape != (assets,):
            raise DataError(
                f"Loadings of {assets} assets on {factors} factors need a factor covariance of "
                f"shape {(factors, factors)} and {assets} specific variances; got {matrix.shape} "
                f"and {specific.shape}."
            )
        if not (np.isfinite(specific) & (specific >= 0)).all():
            raise DataError("The specific variances must be finite and not negative.")
        object.__setattr__(self, "loadings", kept)
        object.__setattr__(self, "factor_covariance", matrix)
        object.__setattr__(self, "specific_variances", specific)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix, (n, n)."""
        return len(self.loadings), len(self.loadings)

    @cached_property
    def root(self) -> Floats:
        """R, of shape (k, n), such that ``R' R`` is the factors' part of the covariance."""
        variances, directions = np.linalg.eigh(self.factor_covariance)
        return (np.asarray(self.loadings) @ (directions * np.sqrt(variances.clip(0)))).T

    def __matmul__(self, w: Floats) -> Floats:
        """Return the covariance times a vector of shape (n,)."""
        root = self.root
        return root.T @ (root @ w) + self.specific_variances * w

    def __rmul__(self, scale: float) -> FactorCovariance:
        """Return a multiple of the covariance, such as that of a longer period."""
        return FactorCovariance(
            self.loadings, scale * self.factor_covariance, scale * self.specific_variances
        )

    def to_numpy(self) -> Floats:
        """Multiply the covariance out, to shape (n, n)."""
        root = self.root
        return root.T @ root + np.diag(self.specific_variances)


def factor_models(
    covariances: Any, count: int, assets: Any = None, periods: pd.Index | None = None
) -> list[FactorCovariance] | None:
    """Return a factor covariance for each period, in the order of `assets`; None for matrices.

    A single one stands for all `count` periods.
    """
    if isinstance(covariances, FactorCovariance):
        covariances = [covariances] * count
    if not isinstance(covariances, list | tuple | Mapping):
        return None
    models = [model for _, model in per_period(covariances, periods, "The covariances")]
    factored = [isinstance(model, FactorCovariance) for model in models]
    if not any(factored):
        return None
    if not all(factored):
        raise DataError("Give every period a FactorCovariance, or every period a matrix.")
    ordered = []
    for model in models:
        if isinstance(model.loadings, pd.DataFrame):
            assets = model.loadings.index if assets is None else assets
            order = positions(model.loadings.index, assets, "The loadings")
            model = FactorCovariance(
                model.loadings.iloc[order], model.factor_covariance, model.specific_variances[order]
            )
        ordered.append(model)
    if len({model.shape for model in ordered}) != 1:
        raise DataError("The factor covariances of all periods must be of the same assets.")
    return ordered


def variances(covariance: FactorCovariance | Floats) -> Floats:
    """Return the diagonal of a covariance, without multiplying factors out."""
    if isinstance(covariance, FactorCovariance):
        return (covariance.root**2).sum(axis=0) + np.asarray(covariance.specific_variances)
    return np.diag(covariance)
