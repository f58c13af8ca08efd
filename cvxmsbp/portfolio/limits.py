"""A strategy's limits, each as a named group of CVXPY constraints.

All but the user's own are linear, so that the Cholesky step takes them. To add one, write a
function that yields its `Limit` and list it in `_BUILDERS`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp.data.esg import normalised
from cvxmsbp.data.notes import listing
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.groups import group_ranges, group_table, membership
from cvxmsbp.portfolio.market import Market, by_asset
from cvxmsbp.portfolio.strategy import Constraints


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


class Limited(NamedTuple):
    """What the limits apply to."""

    w: cp.Variable
    """The amounts held, shape (m, n)."""
    wealth: cp.Expression
    """The expected wealth after each period, shape (m,)."""
    blended_budget: bool
    """Whether those amounts are ESG-valued, and not money."""
    market: Market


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
        yield Limit("long_only", "long_only=True", [target.w >= 0])


def _wealth_floor(target: Limited, given: Constraints) -> Iterator[Limit]:
    floor = given.wealth_floor
    if floor is None:
        return
    constraints = [target.wealth >= floor]
    if target.blended_budget:
        # Financial wealth is then a product of ratios. Limiting each ratio is convex, and enough.
        periods = target.w.shape[0]
        least = np.full(periods, np.clip(floor, 0, 1) ** (1 / periods))
        least[0] *= max(floor, 1)
        growth = 1 + target.market.estimates.means.to_numpy() - least[:, None]
        constraints = [cp.sum(cp.multiply(growth, target.w), axis=1) >= 0, target.wealth >= 0]
    yield Limit("wealth_floor", f"wealth_floor={floor:g}", constraints)


def _leverage(target: Limited, given: Constraints) -> Iterator[Limit]:
    if given.leverage is None or given.long_only:
        return
    w = target.w
    short = cp.Variable(w.shape, name="short", nonneg=True)
    room = (given.leverage - 1) / 2 * cp.sum(w, axis=1)
    constraints = [short >= -w, cp.sum(short, axis=1) <= room]
    yield Limit("leverage", f"leverage={given.leverage:g}", constraints)


def _cap(target: Limited, given: Constraints) -> Iterator[Limit]:
    if given.cap is None:
        return
    caps = by_asset(given.cap, target.market.estimates.means.columns, np.inf, "The caps")
    capped = np.flatnonzero(np.isfinite(caps))
    if not capped.size:
        return
    # A variable for the wealth leaves two entries in each of the many rows.
    invested = cp.Variable((target.w.shape[0], 1), name="invested")
    held = target.w[:, capped]
    room = invested @ caps[None, capped]
    longs = [invested[:, 0] == cp.sum(target.w, axis=1), held <= room]
    shorts = [-held <= room]
    wording = "the caps by asset" if hasattr(given.cap, "items") else f"cap={given.cap:g}"
    if given.long_only:
        yield Limit("cap", wording, longs, implied=shorts)
    else:
        yield Limit("cap", wording, longs + shorts)


def _groups(target: Limited, given: Constraints) -> Iterator[Limit]:
    for limit in group_ranges(given.groups, given.group_limits):
        assets = target.market.estimates.means.columns
        members = membership(group_table(given.groups), assets, limit)
        group = f"the {limit.grouping} {limit.group!r}"
        if limit.least is not None:
            wording = f"the group limit of at least {limit.least:g} in {group}"
            yield Limit("group_limits", wording, [target.w @ (members - limit.least) >= 0])
        if limit.most is not None:
            wording = f"the group limit of at most {limit.most:g} in {group}"
            yield Limit("group_limits", wording, [target.w @ (members - limit.most) <= 0])


def _esg_floor(target: Limited, given: Constraints) -> Iterator[Limit]:
    esg = target.market.esg
    if given.esg_floor is None or esg is None:
        return
    margins = normalised(esg, target.market.scores) - normalised(esg, given.esg_floor)
    constraint = cp.sum(cp.multiply(margins, target.w), axis=1) >= 0
    yield Limit("esg_floor", f"esg_floor={given.esg_floor:g}", [constraint])


def _extra(target: Limited, given: Constraints) -> Iterator[Limit]:
    if given.extra is None:
        return
    extra = given.extra(target.w, target.market.estimates.means.columns)
    if not (isinstance(extra, list | tuple) and all(isinstance(c, cp.Constraint) for c in extra)):
        raise InputError(f"extra must return a list of CVXPY constraints; got {extra!r}.")
    yield Limit("extra", "the extra constraints", list(extra))


_BUILDERS = (_availability, _long_only, _wealth_floor, _leverage, _cap, _groups, _esg_floor, _extra)
