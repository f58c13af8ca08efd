"""Settings that are one number for all assets, or a table with a number for each of some."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import listing
from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.data.labels import as_floats
from cvxmsbp.errors import DataError


def is_table(values: Any) -> bool:
    """Return whether `values` are given by label."""
    return isinstance(values, pd.Series | Mapping)


def check_by_asset(name: str, values: Any, **limits: float) -> None:
    """Check one number, or a Series or dict with a number for each of some assets."""
    if is_table(values):
        for asset, value in values.items():
            number(f"the {name} of {asset}", value, **limits)
    else:
        number(f"{name}, unless a Series or dict by asset,", values, **limits)


def by_asset(values: Any, assets: pd.Index, default: float, what: str) -> Floats:
    """Return a number for each asset, from a Series or dict that may leave some out."""
    if not is_table(values):
        values = as_floats(values, what)
        if values.shape not in ((), assets.shape):
            raise DataError(f"{what} need {len(assets)} entries, or a Series by asset.")
        values = pd.Series(values, assets)
    values = pd.Series(values)
    if values.index.has_duplicates:
        raise DataError(f"{what} name {listing(values.index[values.index.duplicated()])} twice.")
    if len(unknown := values.index.difference(assets, sort=False)):
        raise DataError(
            f"{what} name {listing(unknown)}, for which there are no returns. Add the returns, "
            "or leave them out."
        )
    if not np.isfinite(numbers := as_floats(values, what)).all():
        raise DataError(
            f"{what} have no number for {listing(values.index[~np.isfinite(numbers)])}."
        )
    return pd.Series(numbers, values.index).reindex(assets, fill_value=default).to_numpy()
