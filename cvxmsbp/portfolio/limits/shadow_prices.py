"""Which limits bind at an answer, and what each costs.

A limit's rows are ``figure <= level * base``. By the envelope theorem, raising the level by a small
step lowers the objective by ``step * sum(dual * base)``. That is the limit's cost. It is of first
order, so where limits overlap they share one cost between them in no particular way.
"""

from collections.abc import Iterable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp.portfolio.limits.positions import Limit

# A row with less room than this, at wealth 1, is at its limit.
_TIGHT = 1e-6


class Price(NamedTuple):
    """One row of `Plan.limits`."""

    limit: str
    argument: str
    binds: bool
    step: float
    cost: float
    label: str = ""


def prices(limits: Iterable[Limit]) -> tuple[Price, ...]:
    """Price the limits of a problem that has just been solved."""
    return tuple(_price(limit) for limit in limits if limit.name != "available")


def price_table(rows: Iterable[Price]) -> pd.DataFrame:
    """Return `Plan.limits`."""
    table = pd.DataFrame(list(rows), columns=Price._fields).set_index("limit")
    return table.astype({"binds": bool, "step": float, "cost": float})


def _price(limit: Limit) -> Price:
    binds = any(map(_is_tight, [*limit.rows, *(bound.row for bound in limit.bounds)]))
    rate = 0.0 if limit.bounds else np.nan
    for bound in limit.bounds:
        dual = np.nan if bound.row.dual_value is None else np.abs(bound.row.dual_value)
        rate += float(np.sum(dual * getattr(bound.base, "value", bound.base)))
    step = limit.step if limit.bounds else np.nan
    return Price(limit.wording, limit.name, binds, step, step * rate if binds else 0.0, limit.label)


def _is_tight(row: cp.Constraint) -> bool:
    if isinstance(row, cp.constraints.Inequality):
        return bool(np.max(row.expr.value) >= -_TIGHT)
    if isinstance(row, cp.constraints.Equality):
        return True
    return any(
        np.any(np.abs(dual.value) > _TIGHT) for dual in row.dual_variables if dual.value is not None
    )
