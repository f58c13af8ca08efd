"""A strategy's limits, each as a named group of CVXPY constraints.

All but the user's own are polyhedral, so that the Cholesky step takes them. To add one, write a
function that yields its `Limit` and list it in `_BUILDERS`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxmsbp._notes import listing
from cvxmsbp._types import Floats, Indices
from cvxmsbp.data.esg import normalised
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.limits.groups import group_ranges, group_table, membership
from cvxmsbp.portfolio.market import Market, by_asset
from cvxmsbp.portfolio.strategy import Constraints
from cvxmsbp.portfolio.trading import Trading

# Limits are priced for a loosening by one percentage point, of the wealth or of the ESG scale.
STEP = 0.01


@dataclass(frozen=True, eq=False)
class Limit:
    """One limit that the user can loosen, and the constraints that enforce it."""

    name: str
    """The argument that sets it, such as ``"cap"``."""
    wording: str
    """How a message names it."""
    constraints: list[cp.Constraint]
    implied: list[cp.Constraint] = field(default_factory=list)
    """Further constraints that `long_only` makes redundant. They matter only without it."""
    gives: list[Any] = field(default_factory=list)
    """For each of the last constraints, the room that it gains per unit of loosening."""
    step: float = STEP
    """The loosening that its cost is quoted for, in its own unit."""


class Limited(NamedTuple):
    """What the limits apply to."""

    w: cp.Variable
    """The amounts held, shape (m, k), of the k assets that the model may hold."""
    invested: cp.Expression
    """The expected wealth at each period's start, cash included, shape (m,)."""
    wealth: cp.Expression
    """The expected wealth after each period, shape (m,)."""
    blended_budget: bool
    """Whether those amounts are ESG-valued, and not money."""
    market: Market
    """That of the k assets."""
    assets: pd.Index
    """All n assets, which a limit by asset may name."""
    columns: Indices
    """The positions of the k among the n."""
    trading: Trading

    @property
    def per_entry(self) -> cp.Expression:
        """`invested` as a column, to go with each entry of `w`."""
        return self.invested[:, None]


def build_limits(target: Limited, given: Constraints) -> list[Limit]:
    """Return each limit that is set, apart from the terminal wealth."""
    return [limit for build in _BUILDERS for limit in build(target, given)]


def _availability(target: Limited, given: Constraints) -> Iterator[Limit]:
    estimates = target.market.estimates
    barred = ~estimates.available
    if barred.any():
        names = listing(estimates.means.columns[barred.any(axis=0)])
        yield Limit("available", f"not holding {names} without data", [target.w[barred] == 0])


def _long_only(target: Limited, given: Constraints) -> Iterator[Limit]:
    if given.long_only:
        yield Limit("long_only", "long_only=True", [target.w >= 0], gives=[target.per_entry])


def _wealth_floor(target: Limited, given: Constraints) -> Iterator[Limit]:
    floor = given.wealth_floor
    if floor is None:
        return
    constraints = [target.wealth >= floor]
    gives: list[Any] = [1.0]
    if target.blended_budget:
        # Financial wealth is then a product of ratios. Limiting each ratio is convex, and enough.
        periods = target.w.shape[0]
        least = np.full(periods, np.clip(floor, 0, 1) ** (1 / periods))
        least[0] *= max(floor, 1)
        growth = 1 + target.market.estimates.means.to_numpy() - least[:, None]
        constraints = [cp.sum(cp.multiply(growth, target.w), axis=1) >= 0, target.wealth >= 0]
        slopes = least / (periods * floor) if 0 < floor < 1 else np.eye(periods)[0] * (floor >= 1)
        gives = [cp.multiply(slopes, target.invested), 0.0]
    yield Limit("wealth_floor", f"wealth_floor={floor:g}", constraints, gives=gives)


def _leverage(target: Limited, given: Constraints) -> Iterator[Limit]:
    if given.leverage is None or given.long_only:
        return
    w = target.w
    short = cp.Variable(w.shape, name="short", nonneg=True)
    # Longs plus shorts are the net position plus twice the shorts.
    room = (given.leverage * target.invested - cp.sum(w, axis=1)) / 2
    constraints = [short >= -w, cp.sum(short, axis=1) <= room]
    yield Limit(
        "leverage", f"leverage={given.leverage:g}", constraints, gives=[target.invested / 2]
    )


def _cap(target: Limited, given: Constraints) -> Iterator[Limit]:
    if given.cap is None:
        return
    caps = by_asset(given.cap, target.assets, np.inf, "The caps")[target.columns]
    capped = np.flatnonzero(np.isfinite(caps))
    if not capped.size:
        return
    # A variable for the wealth leaves two entries in each of the many rows.
    invested = cp.Variable((target.w.shape[0], 1), name="invested")
    held = target.w[:, capped]
    room = invested @ caps[None, capped]
    longs = [invested[:, 0] == target.invested, held <= room]
    shorts = [-held <= room]
    wording = "the caps by asset" if hasattr(given.cap, "items") else f"cap={given.cap:g}"
    if given.long_only:
        yield Limit("cap", wording, longs, implied=shorts, gives=[invested])
    else:
        yield Limit("cap", wording, longs + shorts, gives=[invested, invested])


def position_floors(given: Constraints, market: Market) -> Floats:
    """Return the least position of each asset in each period, shape (m, n), or minus infinity."""
    estimates = market.estimates
    if given.position_floor is None:
        return np.full(estimates.means.shape, -np.inf)
    floors = by_asset(given.position_floor, estimates.means.columns, -np.inf, "The position floors")
    return np.where(estimates.available, floors, -np.inf)


def _position_floor(target: Limited, given: Constraints) -> Iterator[Limit]:
    floor = given.position_floor
    if floor is None:
        return
    floors = by_asset(floor, target.assets, -np.inf, "The position floors")[target.columns]
    floored = np.isfinite(floors) & target.market.estimates.available
    if floored.any():
        wording = "the floors by asset" if hasattr(floor, "items") else f"position_floor={floor:g}"
        yield sized_limit("position_floor", wording, target, floored * 1.0, floors)


def sized_limit(name: str, wording: str, target: Limited, signs: Floats, sizes: Any) -> Limit:
    """Return ``sign * w >= size * wealth`` for each entry whose sign is not zero, shape (m, k)."""
    periods, columns = np.nonzero(signs)
    least = np.broadcast_to(sizes, signs.shape)[periods, columns]
    # As for the caps, a variable for the wealth keeps the rows short.
    invested = cp.Variable(len(signs), name="invested")
    held = cp.multiply(signs[periods, columns], target.w[periods, columns])
    rows = [invested == target.invested, held >= cp.multiply(least, invested[periods])]
    return Limit(name, wording, rows, gives=[invested[periods]])


def _turnover(target: Limited, given: Constraints) -> Iterator[Limit]:
    most = given.max_turnover
    periods = target.trading.limited_periods
    if most is None or not periods:
        return
    rows = [target.trading.volume(j) <= most * target.invested[j] for j in periods]
    gives = [target.invested[j] for j in periods]
    yield Limit("max_turnover", f"max_turnover={most:g}", rows, gives=gives)


def _groups(target: Limited, given: Constraints) -> Iterator[Limit]:
    for limit in group_ranges(given.groups, given.group_limits):
        assets = target.market.estimates.means.columns
        position = target.w @ membership(group_table(given.groups), assets, limit)
        group = f"the {limit.grouping} {limit.group!r}"
        if limit.least is not None:
            wording = f"the group limit of at least {limit.least:g} in {group}"
            row = position >= limit.least * target.invested
            yield Limit("group_limits", wording, [row], gives=[target.invested])
        if limit.most is not None:
            wording = f"the group limit of at most {limit.most:g} in {group}"
            row = position <= limit.most * target.invested
            yield Limit("group_limits", wording, [row], gives=[target.invested])


def _esg_floor(target: Limited, given: Constraints) -> Iterator[Limit]:
    esg = target.market.esg
    if given.esg_floor is None or esg is None:
        return
    margins = normalised(esg, target.market.scores) - normalised(esg, given.esg_floor)
    constraint = cp.sum(cp.multiply(margins, target.w), axis=1) >= 0
    span = esg.high - esg.low
    gives = [2 / span * cp.sum(target.w, axis=1)]
    wording = f"esg_floor={given.esg_floor:g}"
    yield Limit("esg_floor", wording, [constraint], gives=gives, step=STEP * span)


def _extra(target: Limited, given: Constraints) -> Iterator[Limit]:
    if given.extra is None:
        return
    w: Any = target.w
    if len(target.columns) < len(target.assets):
        w = w @ sp.identity(len(target.assets), format="csr")[target.columns]
    extra = given.extra(w, target.assets)
    if not (isinstance(extra, list | tuple) and all(isinstance(c, cp.Constraint) for c in extra)):
        raise InputError(f"extra must return a list of CVXPY constraints; got {extra!r}.")
    yield Limit("extra", "the extra constraints", list(extra))


_BUILDERS = (
    _availability,
    _long_only,
    _wealth_floor,
    _leverage,
    _cap,
    _position_floor,
    _turnover,
    _groups,
    _esg_floor,
    _extra,
)
