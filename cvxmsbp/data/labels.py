"""Turn NumPy or pandas moments into checked arrays, matching pandas objects by label."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import listing, row_label
from cvxmsbp._types import Floats
from cvxmsbp.data.quality import first_cell
from cvxmsbp.errors import DataError

# Relative to a matrix's largest entry. Rounding to six digits stays within it.
_TOLERANCE = 1e-5


def positions(labels: pd.Index, wanted: Any, what: str) -> Any:
    """Return where each wanted label stands among `labels`, which must be the same set."""
    wanted = pd.Index(wanted)
    if labels.has_duplicates:
        raise DataError(f"{what} name {listing(labels[labels.duplicated()])} twice. Keep one.")
    lacking = wanted.difference(labels, sort=False)
    extra = labels.difference(wanted, sort=False)
    if len(lacking) or len(extra):
        faults = [f"lack {listing(lacking)}"] if len(lacking) else []
        faults += [f"also have {listing(extra)}"] if len(extra) else []
        raise DataError(f"{what} {' and '.join(faults)}. Use the same labels throughout.")
    return labels.get_indexer(wanted)


def aligned(table: Any, what: str, *wanted: Any) -> Any:
    """Put a pandas object's axes in the order of the `wanted` labels, and leave an array alone.

    None leaves an axis as it is.
    """
    if isinstance(table, pd.Series | pd.DataFrame):
        for axis, (labels, order) in enumerate(zip(table.axes, wanted, strict=False)):
            table = (
                table if order is None else table.take(positions(labels, order, what), axis=axis)
            )
    return table


def as_floats(values: Any, what: str) -> Floats:
    """Return a float copy of `values`."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be a regular array of numbers ({error}).") from error


def mean_table(means: Any, assets: Sequence[Any] | None = None) -> pd.DataFrame:
    """Return finite means, a row a period, with labelled columns in the order of `assets`."""
    if isinstance(means, pd.Series):
        means = means.to_frame().T
    if isinstance(means, pd.DataFrame):
        means = aligned(means, "The means", None, means.columns if assets is None else assets)
    values = np.atleast_2d(as_floats(means, "The means"))
    if values.ndim != 2 or not values.size:
        raise DataError(f"The means must have shape (periods, assets); got {values.shape}.")
    table = pd.DataFrame(values, *getattr(means, "axes", ()))
    if (bad := ~np.isfinite(table.to_numpy())).any():
        raise DataError(f"The mean of {first_cell(table, bad)}. Drop that asset or period.")
    return table


def by_period(table: Any, periods: pd.Index, what: str) -> Any:
    """Put the rows of a labelled pandas object in the order of `periods`."""
    is_numbered = isinstance(getattr(table, "index", None), pd.RangeIndex)
    return table if is_numbered else aligned(table, what, periods)


def per_period(items: Any, periods: pd.Index | None, what: str) -> list[tuple[Any, Any]]:
    """Return (label, matrix) pairs from a sequence, a dict or a frame with two row levels."""
    if isinstance(items, pd.DataFrame) and items.index.nlevels == 2:
        items = {key: items.loc[key] for key in items.index.unique(0)}
    if isinstance(items, Mapping):
        pairs = list(items.items())
        if periods is not None:
            pairs = [pairs[i] for i in positions(pd.Index(list(items)), periods, what)]
        return pairs
    if getattr(items, "ndim", None) == 2:
        items = [items]
    elif getattr(items, "ndim", None) == 3:
        # A CVXPY expression can be indexed, but has no length.
        items = [items[j] for j in range(items.shape[0])]
    if periods is not None and len(items) != len(periods):
        raise DataError(f"{what} cover {len(items)} periods, and the means {len(periods)}.")
    return list(zip(range(len(items)) if periods is None else periods, items, strict=True))


def covariance_stack(
    covariances: Any, assets: Any = None, periods: pd.Index | None = None
) -> Floats:
    """Return symmetric positive semidefinite matrices of shape (periods, assets, assets)."""
    matrices = []
    for label, matrix in per_period(covariances, periods, "The covariances"):
        name = f"The covariances of period {period_label(label)}"
        if isinstance(matrix, pd.DataFrame):
            assets = matrix.columns if assets is None else assets
        matrices.append(semidefinite(aligned(matrix, name, assets, assets), name))
    if len({matrix.shape for matrix in matrices}) != 1:
        raise DataError("The covariances must be one matrix a period, all of one size.")
    return np.array(matrices)


def period_label(label: object) -> str:
    """Print a period's label: its first date, or whatever else names it."""
    return row_label(label).removeprefix("row ")


def semidefinite(given: Any, name: str) -> Floats:
    """Return a checked covariance matrix, without the faults of rounding."""
    matrix = as_floats(given, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise DataError(f"{name} must be a square matrix; got shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise DataError(f"{name} hold NaN or infinity. Drop the assets that lack data.")
    size = np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > _TOLERANCE * size:
        raise DataError(f"{name} are not symmetric. Give rows and columns the same order.")
    matrix = (matrix + matrix.T) / 2
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_TOLERANCE * size:
        raise DataError(
            f"{name} are indefinite, with an eigenvalue of {least:.3g}. Estimate all pairs from "
            "the same rows, or shrink the matrix."
        )
    # What rounding left below zero would make the problem slightly nonconvex.
    return matrix - least * np.eye(len(matrix)) if least < -1e-12 * size else matrix
