"""The kinds of limit: one class for each field of `Constraints`.

The model, the rounding, the report and the command's flags all loop over `KINDS`, and a strategy
file's keys are the fields themselves. To add a convex limit, give `Constraints` a field, and write
here a `Kind` of that name whose `bounds` state the formula. List it in `KINDS`.
"""

# `Kind` documents the methods that its subclasses override.
# ruff: noqa: D102
from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import listing
from cvxmsbp._types import Floats, Mask
from cvxmsbp._validate import choice, integer, number
from cvxmsbp.errors import DataError, InputError
from cvxmsbp.portfolio.assets import by_asset, check_by_asset, is_table
from cvxmsbp.portfolio.limits.groups import GroupRange, group_ranges, group_table, membership
from cvxmsbp.portfolio.limits.positions import STEP, Bound, Facts, Limit, Positions

if TYPE_CHECKING:
    from cvxmsbp.portfolio.strategy import Constraints

# In a table of limits by asset, this key stands for every asset that the table does not name.
OTHERS = "*"
# Where nothing limits the shorts, longs plus shorts beyond this many times the wealth are rare.
_RARE_GROSS = 5.0
# How far the user's own constraints may be passed, at wealth 1: a solver's rounding.
EXTRA_SLACK = 1e-6
# Weights that add up to more than this are percents or amounts.
_MOST_BENCHMARK = 3.0
# A smaller change of a position, over the wealth, is floating-point rounding.
_NO_ORDER = 1e-11


class Check(NamedTuple):
    """One row of a report: what a limit allows, and the figure that was reached."""

    label: str
    allowed: str
    figure: float | str


class Kind:
    """A kind of limit, with the value that `given` has for it."""

    name: ClassVar[str]
    """The field of `Constraints`, which also names the flag and the key in a strategy file."""
    label: ClassVar[str]
    """What a report calls the measured figure."""
    help: ClassVar[str]
    """What ``--help`` says of the flag."""
    unit: ClassVar[str] = "fraction"
    """Or "number", "money", "count", "switch" or "code". It decides how a value is typed."""
    by: ClassVar[str] = ""
    """What the limit can be set for one at a time: "asset" or "group"."""
    valid: ClassVar[dict[str, float]] = {}
    """The range of the value, as for `cvxmsbp._validate.number`."""
    is_convex: ClassVar[bool] = True
    uses_covariance: ClassVar[bool] = False

    def __init__(self, given: Constraints) -> None:
        self.given = given
        self.value: Any = getattr(given, self.name)

    @property
    def is_set(self) -> bool:
        """Whether the user has asked for this limit."""
        return self.value is not None

    @property
    def wording(self) -> str:
        """How a message names the limit."""
        return argument(self.name, float(self.value))

    def validate(self) -> None:
        """Refuse a value that cannot be used."""
        number(self.name, self.value, **self.valid)

    def bounds(self, p: Positions) -> Iterable[Bound]:
        """State the formula."""
        raise NotImplementedError

    def limits(self, p: Positions) -> Iterator[Limit]:
        """Yield each part that can be loosened by itself: usually all the `bounds` as one."""
        if bounds := list(self.bounds(p)):
            yield Limit(self.name, self.wording, bounds)

    def checks(self, p: Positions) -> Iterator[Check]:
        """Measure constant positions: by default, each part's figure nearest to its level."""
        for limit in self.limits(p):
            first = limit.bounds[0]
            figures = np.concatenate([bound.measured for bound in limit.bounds])
            worst = figures.min() if first.relation == ">=" else figures.max()
            yield Check(self.label_of(limit.wording), self._allowed(first), worst)

    def label_of(self, wording: str) -> str:
        """Return the label of the part that has this wording."""
        return self.label

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        """Yield the wording and level of what cannot bind while longs plus shorts <= `gross`."""
        yield from ()

    def check_assets(self, assets: pd.Index) -> None:
        """Refuse a table that names other assets than these."""

    def among(self, assets: pd.Index) -> dict[str, Any]:
        """Return the fields to change for a market that has only these assets."""
        return {}

    def _allowed(self, bound: Bound) -> str:
        ends = "at least" if bound.relation == ">=" else "at most"
        return f"{ends} {self._level_text(np.ravel(bound.level)[0])}"

    def _level_text(self, level: float) -> str:
        return f"{100 * level:g}%" if self.unit == "fraction" else f"{level:,.10g}"


class _KindByAsset(Kind):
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

    def levels(self, assets: pd.Index) -> Floats:
        """Return the level of each asset."""
        table = self.table
        named = table[table.index != OTHERS]
        others = table.to_dict().get(OTHERS, self.unlimited)
        return by_asset(named, assets, others, f"The {self.noun}")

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

    def check_assets(self, assets: pd.Index) -> None:
        self.levels(assets)

    def among(self, assets: pd.Index) -> dict[str, Any]:
        table = self.table
        return (
            {self.name: table[table.index.isin([*assets, OTHERS])]} if is_table(self.value) else {}
        )

    def _idle(self, is_idle: Any) -> Iterator[tuple[str, float]]:
        """Yield the loosest level, unless it is one asset's and only says "no limit"."""
        table = self.table
        idle = table[is_idle(table) & ((table.index == OTHERS) | (table.abs() > 1))]
        for asset, level in idle.head(1).items():
            own = f"{self.name} of {level:g} for {asset}"
            yield (argument(self.name, level) if asset == OTHERS else f"the {own}"), level


class LongOnly(Kind):
    """``w >= 0``."""

    name = "long_only"
    label = "No short positions"
    help = "no short positions (plan's default)"
    unit = "switch"

    @property
    def is_set(self) -> bool:
        return self.value is not False

    @property
    def wording(self) -> str:
        return argument(self.name, True)

    def validate(self) -> None:
        choice(self.name, self.value, (False, True))

    def bounds(self, p: Positions) -> Iterable[Bound]:
        yield Bound(p.w, ">=", 0.0, p.wealth[:, None])

    def checks(self, p: Positions) -> Iterator[Check]:
        yield Check("Short positions", "none", str((p.w.value < 0).sum() or "none"))


class WealthFloor(Kind):
    """``expected wealth at each period's end >= floor * initial wealth``."""

    name = "wealth_floor"
    label = "Expected wealth at the period's end, which is no guarantee"
    help = "the least expected wealth after each period, over the initial one; not a guarantee"

    def bounds(self, p: Positions) -> Iterable[Bound]:
        floor = self.value
        if not p.blended_budget:
            yield Bound(p.final_wealth, ">=", floor, p.initial)
            return
        # Financial wealth is then a product of ratios. Limiting each ratio is convex, and enough.
        periods = p.w.shape[0]
        least = np.full(periods, np.clip(floor, 0, 1) ** (1 / periods))
        least[0] *= max(floor, 1)
        excess = cp.multiply(1 + p.facts.means[:, p.columns] - least[:, None], p.w)
        # The derivative of each least ratio by the floor prices the limit.
        slopes = least / (periods * floor) if 0 < floor < 1 else np.eye(periods)[0] * (floor >= 1)
        yield Bound(cp.sum(excess, axis=1), ">=", 0.0, cp.multiply(slopes, p.wealth))
        yield Bound(p.final_wealth, ">=", 0.0, 0.0)

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        if self.value <= 0 and self.given.long_only:
            yield self.wording, self.value


class Leverage(Kind):
    """``sum(|w|) <= leverage * wealth``."""

    name = "leverage"
    label = "Longs plus shorts"
    help = "the largest sum of longs and shorts, over wealth"
    valid: ClassVar = {"at_least": 1}

    def bounds(self, p: Positions) -> Iterable[Bound]:
        # Without shorts the budget implies it, so only a report needs the figure.
        if not self.given.long_only or p.w.is_constant():
            # Longs plus shorts are the net position plus twice the shorts.
            yield Bound(cp.sum(p.w + 2 * cp.neg(p.w), axis=1), "<=", self.value, p.wealth)

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        # A leverage of 100 or more is a percentage.
        if self.given.long_only or self.value >= 100:
            yield self.wording, self.value


class Cap(_KindByAsset):
    """``|w| <= cap * wealth``."""

    name = "cap"
    label = "Largest position"
    help = "the largest position of every asset, or of one; ASSET=0 excludes it"
    noun = "caps"
    unlimited = np.inf

    def validate(self) -> None:
        if is_table(self.value):
            check_by_asset(self.name, self.value, at_least=0)
        else:
            number(self.name, self.value, above=0)

    def limits(self, p: Positions) -> Iterator[Limit]:
        caps = self.levels(p.facts.assets)[p.columns]
        capped = np.broadcast_to(np.isfinite(caps), p.w.shape)
        if not capped.any():
            return
        longs, shorts = (p.each(np.where(capped, sign, 0.0), "<=", caps) for sign in (1.0, -1.0))
        if self.given.long_only:
            yield Limit(self.name, self.wording, [longs], implied=[shorts])
        else:
            yield Limit(self.name, self.wording, [longs, shorts])

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        return self._idle(lambda caps: caps >= gross)


class PositionFloor(_KindByAsset):
    """``w >= floor * wealth``, where the asset is available."""

    name = "position_floor"
    label = "Least position"
    help = "the least position of every asset, or of one"
    noun = "position floors"
    unlimited = -np.inf

    def validate(self) -> None:
        check_by_asset(self.name, self.value, at_most=1)

    def bounds(self, p: Positions) -> Iterable[Bound]:
        floors = self.levels(p.facts.assets)[p.columns]
        if (floored := np.isfinite(floors) & p.available).any():
            yield p.each(floored.astype(float), ">=", floors)

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        return self._idle(lambda floors: floors < (0 if self.given.long_only else -gross))


class MaxTurnover(Kind):
    """``purchases + sales <= max_turnover * wealth``, but not for a new portfolio."""

    name = "max_turnover"
    label = "Purchases plus sales in the period"
    help = "the most purchases plus sales in a period, over wealth"
    valid: ClassVar = {"at_least": 0}

    def bounds(self, p: Positions) -> Iterable[Bound]:
        for period in range(int(p.from_cash), len(p.volumes)):
            yield Bound(p.volumes[period], "<=", self.value, p.wealth[period])

    def checks(self, p: Positions) -> Iterator[Check]:
        for check in super().checks(replace(p, from_cash=False)):
            yield check._replace(allowed="any, from cash") if p.from_cash else check

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        # Replacing the whole portfolio trades it twice.
        if self.value >= 2 * gross:
            yield self.wording, self.value


class GroupLimits(Kind):
    """``least * wealth <= sum(w in the group) <= most * wealth``."""

    name = "group_limits"
    label = "Position in a group"
    help = "the largest net position of every group, or of one; LEAST:MOST gives a range"
    by = "group"

    @property
    def is_set(self) -> bool:
        return self.value is not None or self.given.groups is not None

    def validate(self) -> None:
        if self.given.groups is None or self.value is None:
            pair = f"{argument('groups')} and {argument(self.name)}"
            raise InputError(f"{pair} go together. Give both, or neither.")
        group_ranges(self.given.groups, self.value)

    def limits(self, p: Positions) -> Iterator[Limit]:
        table = group_table(self.given.groups)
        for wording, (_, group, relation, level) in self._ends().items():
            position = p.w @ membership(table, p.facts.assets, group)[p.columns]
            bound = Bound(position, relation, level, p.wealth)
            yield Limit(self.name, wording, [bound], part=(group, relation))

    def label_of(self, wording: str) -> str:
        return self._ends()[wording][0]

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        for wording, (_, group, relation, level) in self._ends().items():
            # A range needs an upper end, so there 100% only says "no limit".
            if relation == "<=" and level >= gross and (group.least is None or level > 1):
                yield wording, level
                return

    def _ends(self) -> dict[str, tuple[str, GroupRange, str, float]]:
        """Return the label, group, relation and level of each end of a range, by its wording."""
        ends = {}
        for group in group_ranges(self.given.groups, self.value):
            place = f"in the {group.grouping} {group.group!r}"
            for word, relation, level in (("least", ">=", group.least), ("most", "<=", group.most)):
                if level is not None:
                    wording = f"the group limit of at {word} {level:g} {place}"
                    ends[wording] = f"{word.capitalize()} {place}", group, relation, level
        return ends


class EsgFloor(Kind):
    """``sum(score * w) >= floor * sum(w)``, or at most that where lower scores are better."""

    name = "esg_floor"
    label = "ESG score"
    help = "the portfolio's worst allowed ESG score"
    unit = "number"

    def limits(self, p: Positions) -> Iterator[Limit]:
        esg, scores = p.facts.esg, p.facts.scores
        if esg is None or scores is None:
            return
        span = esg.high - esg.low
        # Both sides are scaled alike, so that the row's size does not depend on the provider.
        w = 2 / span * p.w
        total = cp.sum(cp.multiply(scores[:, p.columns], w), axis=1)
        bound = Bound(total, ">=" if esg.higher_is_better else "<=", self.value, cp.sum(w, axis=1))
        yield Limit(self.name, self.wording, [bound], step=STEP * span)


class MaxVolatility(Kind):
    """``sqrt(w' H w / years) <= max_volatility * wealth``, for each period's covariance H."""

    name = "max_volatility"
    label = "Estimated volatility, a year"
    help = "the largest yearly volatility"
    valid: ClassVar = {"above": 0}
    uses_covariance = True

    def bounds(self, p: Positions) -> Iterable[Bound]:
        for period in range(p.w.shape[0]):
            volatility = p.volatility(period, self._benchmark(p.facts, period))
            yield Bound(volatility, "<=", self.value, p.wealth[period])

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        if self.value >= 1:
            yield self.wording, self.value

    def _benchmark(self, facts: Facts, period: int) -> Floats | None:
        return None


class MaxTrackingError(MaxVolatility):
    """The same, for ``w - benchmark_weights * wealth``."""

    name = "max_tracking_error"
    label = "Estimated tracking error, a year"
    help = "the largest yearly volatility of the return over that of --benchmark-weights"

    def validate(self) -> None:
        super().validate()
        weights = self.given.benchmark_weights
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

    def check_assets(self, assets: pd.Index) -> None:
        self._weights(assets)

    def among(self, assets: pd.Index) -> dict[str, Any]:
        weights = pd.Series(self.given.benchmark_weights, dtype=float)
        kept = weights.index.isin(assets)
        return {"benchmark_weights": self._spread(weights.to_numpy(), kept, weights.index)[kept]}

    def _benchmark(self, facts: Facts, period: int) -> Floats:
        weights = self._weights(facts.assets)
        return self._spread(weights, facts.available[period], facts.assets).to_numpy()

    def _weights(self, assets: pd.Index) -> Floats:
        return by_asset(self.given.benchmark_weights, assets, 0.0, "The benchmark weights")

    @staticmethod
    def _spread(weights: Floats, known: Mask, assets: pd.Index) -> pd.Series:
        """Let the assets that have data stand for the others, which would look free of risk."""
        if (rest := weights[known].sum()) <= 0:
            raise DataError(
                f"The benchmark's {listing(assets[~known & (weights != 0)])} lack returns in the "
                "rows that are used, so its risk is not known. Choose other dates."
            )
        return pd.Series(weights * known * weights.sum() / rest, assets)


class Extra(Kind):
    """The user's own constraints."""

    name = "extra"
    label = "Further constraints"
    unit = "code"
    wording = "the extra constraints"

    def validate(self) -> None:
        if not callable(self.value):
            raise InputError("extra must be a function of (w, assets) that returns constraints.")

    def limits(self, p: Positions) -> Iterator[Limit]:
        rows = self.value(p.whole_plan, p.facts.assets)
        if not (isinstance(rows, list | tuple) and all(isinstance(r, cp.Constraint) for r in rows)):
            raise InputError(f"extra must return a list of CVXPY constraints; got {rows!r}.")
        yield Limit(self.name, self.wording, rows=rows)

    def checks(self, p: Positions) -> Iterator[Check]:
        (limit,) = self.limits(p)
        if any(row.variables() for row in limit.rows):
            verdict = "not measured"
        elif all(np.max(row.violation()) <= EXTRA_SLACK for row in limit.rows):
            verdict = "met"
        else:
            verdict = "not met"
        yield Check(self.label, "as given", verdict)


class MaxHoldings(Kind):
    """``number of assets ever held <= max_holdings``."""

    name = "max_holdings"
    label = "Number of holdings"
    help = "the most assets that a plan ever holds"
    unit = "count"
    is_convex = False

    def validate(self) -> None:
        integer(self.name, self.value, at_least=1)

    def bounds(self, p: Positions) -> Iterable[Bound]:
        if p.choices is not None:
            yield Bound(cp.sum(p.choices.held), "<=", self.value, 1.0)


class MinPosition(Kind):
    """``|w| >= min_position * wealth``, or ``w = 0``."""

    name = "min_position"
    label = "Smallest position"
    help = "a position is zero or at least this large"
    is_convex = False

    def validate(self) -> None:
        number("min_position, a fraction of wealth,", self.value, at_least=0, at_most=1)

    def limits(self, p: Positions) -> Iterator[Limit]:
        if p.choices is None or not self.value:
            return
        long, short, _, largest, most_wealth = p.choices
        rows = []
        for w, side, other in ((p.w, long, short), (-p.w, short, long)):
            # Unless the position is open on this side, the right-hand side is out of reach.
            least = self.value * (p.wealth[:, None] - most_wealth * (1 - side))
            rows.append(w >= least - cp.multiply(largest, other))
        yield Limit(self.name, self.wording, rows=rows[: 1 if self.given.long_only else 2])

    def checks(self, p: Positions) -> Iterator[Check]:
        sizes = np.abs(p.w.value[0]) / p.wealth.value[0]
        smallest = min(sizes[sizes > 0], default=np.nan)
        yield Check(self.label, f"at least {self._level_text(self.value)}", smallest)


class MinTrade(Kind):
    """``|w - before| >= min_trade``, or ``w = before``, or ``w = 0``. It is for orders alone."""

    name = "min_trade"
    label = "Smallest order that closes no position"
    help = "the least amount of an order, unless it closes a position; for orders alone"
    unit = "money"
    valid: ClassVar = {"at_least": 0}
    is_convex = False

    def limits(self, p: Positions) -> Iterator[Limit]:
        if p.choices is None or p.money is None or p.before is None or not self.value:
            return
        least = self.value * p.initial / p.money
        most = p.choices.largest[0] + np.abs(p.before)
        buy, sell = (cp.Variable(len(p.before), boolean=True) for _ in range(2))
        # This is 0 for a position that is closed.
        trade = p.w[0] - cp.multiply(p.before, p.choices.held)
        rows = [
            trade >= least * buy - cp.multiply(most, sell),
            trade <= cp.multiply(most, buy) - least * sell,
            buy + sell <= p.choices.held,
        ]
        yield Limit(self.name, self.wording, rows=rows)

    def checks(self, p: Positions) -> Iterator[Check]:
        sizes = np.abs(p.w.value[0] - p.before)[p.w.value[0] != 0]
        smallest = min(sizes[sizes > _NO_ORDER * p.initial], default=np.nan)
        yield Check(self.label, f"at least {self._level_text(self.value)}", smallest)


KINDS: tuple[type[Kind], ...] = (
    LongOnly,
    WealthFloor,
    Leverage,
    Cap,
    PositionFloor,
    MaxTurnover,
    GroupLimits,
    EsgFloor,
    MaxVolatility,
    MaxTrackingError,
    Extra,
    MaxHoldings,
    MinPosition,
    MinTrade,
)


def kinds_of(given: Constraints) -> list[Kind]:
    """Return the limits that are set."""
    return [kind for kind in (cls(given) for cls in KINDS) if kind.is_set]


def limits_on(p: Positions, given: Constraints) -> list[Limit]:
    """State every limit that is set."""
    return [limit for kind in kinds_of(given) for limit in kind.limits(p)]


def limits_among(given: Constraints, assets: pd.Index) -> Constraints:
    """Return the limits for a market that has only these assets, as at one date of a backtest."""
    changes = {name: new for kind in kinds_of(given) for name, new in kind.among(assets).items()}
    return replace(given, **changes)


def check_assets(given: Constraints, assets: pd.Index) -> None:
    """Refuse limits that name an asset without returns."""
    for kind in kinds_of(given):
        kind.check_assets(assets)


def position_floors(given: Constraints, facts: Facts) -> Floats:
    """Return the least position of each asset in each period, shape (m, n), or minus infinity."""
    return np.where(facts.available, PositionFloor(given).levels(facts.assets), -np.inf)


def idle_limits(given: Constraints) -> Iterator[str]:
    """Yield a warning for each limit that is too loose to bind, as a typed percentage is."""
    gross = 1.0 if given.long_only else given.leverage or _RARE_GROSS
    for kind in kinds_of(given):
        for wording, level in kind.idle_levels(gross):
            verdict = "can never bind without short positions"
            if not given.long_only or kind.uses_covariance:
                verdict = "is too loose to bind"
            # Leverage is at least 1, so a small one cannot be a percentage.
            meant = abs(level) >= 100 * kind.valid.get("at_least", 0) and abs(level) >= 1
            hint = f" For {level:g}%, write {level / 100:g}." if meant else ""
            yield f"A limit {verdict}: {wording} stands for {100 * level:g}%.{hint}"
