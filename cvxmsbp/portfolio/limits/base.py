"""What every kind of limit has: its inputs, its formula, its check and its explanation."""

# `Kind` documents the methods that its subclasses override.
# ruff: noqa: D102

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.assets import by_asset, check_by_asset, is_table
from cvxmsbp.portfolio.limits.positions import STEP, Bound, Facts, Limit, Positions

# In a table of limits by asset, this key stands for every asset that the table does not name.
OTHERS = "*"
# Where nothing limits the shorts, longs plus shorts beyond this many times the wealth are rare.
_RARE_GROSS = 5.0
# Weights that add up to more than this are percents or amounts.
_MOST_BENCHMARK = 3.0
# A floor of this many times the wealth is a percentage.
_NO_FRACTION = 2

Solve = Callable[[cp.Objective], bool]
"""Optimises under all the other limits, sets the variables, and says whether it succeeded."""


class Check(NamedTuple):
    """One row of a report: what a limit allows, and the figure that was reached."""

    label: str
    allowed: str
    figure: float | str


class Kind:
    """A kind of limit, with the value that `given`, a `Constraints`, has for it."""

    name: ClassVar[str]
    """The field of `Constraints`, which also names the flag and the key in a strategy file."""
    label: ClassVar[str]
    """What a report calls the measured figure."""
    help: ClassVar[str] = ""
    """What ``--help`` says of the flag. Without it there is no flag."""
    unit: ClassVar[str] = "fraction"
    """Or "number", "money", "count", "switch" or "assets". It decides how a value is typed."""
    by: ClassVar[str] = ""
    """What the limit can be set for one at a time: "asset" or "group"."""
    valid: ClassVar[dict[str, float]] = {}
    """The range of the value, as for `cvxmsbp._validate.number`."""
    tables: ClassVar[tuple[str, ...]] = ()
    """The other fields that it needs, such as ``benchmark_weights``."""
    is_convex: ClassVar[bool] = True

    def __init__(self, given: Any) -> None:
        self.given = given
        self.value: Any = getattr(given, self.name)

    @property
    def is_set(self) -> bool:
        """Whether the user has asked for this limit."""
        return self.value is not None and self.value is not False

    @property
    def wording(self) -> str:
        """How a message names the limit."""
        return argument(self.name, float(self.value))

    def validate(self) -> None:
        """Refuse a value that cannot be used."""
        number(self.name, self.value, **self.valid)
        if "benchmark_weights" in self.tables:
            self._validate_benchmark(self.given.benchmark_weights)

    def bounds(self, p: Positions) -> Iterable[Bound]:
        """State the formula."""
        raise NotImplementedError

    def limits(self, p: Positions) -> Iterator[Limit]:
        """Yield each part that can be loosened by itself: usually all the `bounds` as one."""
        if bounds := list(self.bounds(p)):
            step = STEP * (p.money or 1.0) if self.unit == "money" else STEP
            yield Limit(self.name, self.wording, bounds, step=step, label=self.label)

    def checks(self, p: Positions) -> Iterator[Check]:
        """Measure constant positions: by default, each part's figure nearest to its level."""
        for limit in self.limits(p):
            first = limit.bounds[0]
            figures = np.concatenate([bound.measured for bound in limit.bounds])
            worst = figures.min() if first.relation == ">=" else figures.max()
            ends = "at least" if first.relation == ">=" else "at most"
            yield Check(limit.label, f"{ends} {self.text(np.ravel(first.level)[0])}", worst)

    def explain(self, limit: Limit, p: Positions, solve: Solve) -> str:
        """Help with a conflict: by default, say how near the first period's figure can come."""
        if not limit.bounds:
            return ""
        bound = limit.bounds[0]
        level, is_floor = np.max(bound.level), bound.relation == ">="
        if is_floor and self.unit == "fraction" and level >= _NO_FRACTION:
            return f"{level:g} stands for {level:.0%}. For {level:g}%, write {level / 100:g}."
        if self.by == "asset" or bound.figure.ndim > 1 or level == 0:
            return ""
        sign = -1 if is_floor else 1
        figure = bound.figure[0] if bound.figure.ndim else bound.figure
        if not solve(cp.Minimize(sign * figure)) or not sign * (bound.measured[0] - level) > 0:
            return ""
        # Rounded outward, so that the figure that is named can be met.
        outward = Context(4, ROUND_FLOOR if is_floor else ROUND_CEILING)
        nearest = self.text(float(outward.create_decimal(f"{bound.measured[0]:.6g}")))
        side = "above" if is_floor else "below"
        return f"Under the other limits, the figure for {limit.wording} cannot be {side} {nearest}."

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        """Yield the wording and level of what cannot bind while longs plus shorts <= `gross`."""
        yield from ()

    def check_can_bind(self, notes: Notes) -> None:
        """Stop at a level that is too loose ever to bind, as a typed percentage is."""
        gross = 1.0 if self.given.long_only else self.given.leverage or _RARE_GROSS
        for wording, level in self.idle_levels(gross):
            remedy = f"For no limit, write {argument(self.name, None)}"
            # Leverage is at least 1, so a small one cannot be a percentage.
            if abs(level) >= max(100 * self.valid.get("at_least", 0), 1):
                remedy = f"For {level:g}%, write {level / 100:g}. {remedy}"
            notes.stop(f"A limit can never bind: {wording} stands for {100 * level:g}%. {remedy}")

    def text(self, level: float) -> str:
        """Write a level in this kind's unit."""
        return f"{100 * level:g}%" if self.unit == "fraction" else f"{level:,.10g}"

    def _validate_benchmark(self, weights: Any) -> None:
        if not is_table(weights):
            raise InputError(
                f"{self.wording} needs a benchmark. Give its weight in each asset with "
                f"{argument('benchmark_weights')}."
            )
        check_by_asset("benchmark weight", weights)
        if not 0 < (total := pd.Series(weights).sum()) <= _MOST_BENCHMARK:
            raise InputError(
                f"The benchmark's weights add up to {total:g}. Give fractions that add up to 1."
            )


class KindByAsset(Kind):
    """A limit on each position: one level for all, or a table by asset."""

    by = "asset"
    noun: ClassVar[str]
    """The plural, for messages."""
    unlimited: ClassVar[float]
    """The level of an asset without a limit."""

    @property
    def wording(self) -> str:
        return f"the {self.noun} by asset" if is_table(self.value) else super().wording

    @property
    def table(self) -> pd.Series:
        """The levels by asset, in which `OTHERS` may be a label."""
        if is_table(self.value):
            return pd.Series(self.value, dtype=float)
        return pd.Series({OTHERS: self.value} if self.is_set else {}, dtype=float)

    def levels(self, facts: Facts) -> Floats:
        """Return the level of each asset. One that is held fixed has none."""
        table = self.table
        named = table[table.index != OTHERS]
        others = table.to_dict().get(OTHERS, self.unlimited)
        stated = by_asset(named, facts.assets, others, f"The {self.noun}")
        return np.where(facts.fixed, self.unlimited, stated)

    def checks(self, p: Positions) -> Iterator[Check]:
        """Measure each asset that is named by itself, and the others as one."""
        assets = p.facts.assets
        named = assets.isin(self.table.index)
        parts = {self.label + " of the others" * bool(named.any()): np.flatnonzero(~named)}
        parts |= {f"Position in {assets[i]}": np.array([i]) for i in np.flatnonzero(named)}
        for label, columns in parts.items():
            if columns.size:
                for check in super().checks(replace(p, w=p.w[:, columns], columns=columns)):
                    yield check._replace(label=label)

    def loosest(self, is_idle: Any) -> Iterator[tuple[str, float]]:
        """Yield an idle level, unless it is one asset's and only says "no limit"."""
        table = self.table
        idle = table[is_idle(table) & ((table.index == OTHERS) | (table.abs() > 1))]
        for asset, level in idle.head(1).items():
            own = f"{self.name} of {level:g} for {asset}"
            yield (argument(self.name, level) if asset == OTHERS else f"the {own}"), level
