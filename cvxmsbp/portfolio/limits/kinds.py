"""The kinds of limit: one class for each field of `Constraints`.

The model, the rounding, the report and the command's flags all loop over `KINDS`, and a strategy
file's keys are the fields themselves. To add a convex limit, give `Constraints` a field, and write
here a `Kind` of that name whose `bounds` state the formula. List it in `KINDS`.
"""

# `Kind` documents the methods that its subclasses override.
# ruff: noqa: D102

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from cvxmsbp._messages import argument
from cvxmsbp._notes import listing
from cvxmsbp._types import Floats
from cvxmsbp._validate import choice, integer, number
from cvxmsbp.data.factors import variances
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.assets import by_asset, check_by_asset, is_table
from cvxmsbp.portfolio.limits.base import Check, Kind, KindByAsset, Solve
from cvxmsbp.portfolio.limits.groups import GroupRange, group_ranges, group_table, membership
from cvxmsbp.portfolio.limits.positions import STEP, Bound, Facts, Limit, Positions
from cvxmsbp.portfolio.lots import gain_hinges
from cvxmsbp.portfolio.metrics import MATERIAL

# How far the user's own constraints may be passed, at wealth 1: a solver's rounding.
EXTRA_SLACK = 1e-6
# A smaller change of a position, over the wealth, is floating-point rounding.
_NO_ORDER = 1e-11


class LongOnly(Kind):
    """``w >= 0``."""

    name = "long_only"
    label = "No short positions"
    help = "no short positions (plan's default)"
    unit = "switch"

    @property
    def wording(self) -> str:
        return argument(self.name, True)

    def validate(self) -> None:
        choice(self.name, self.value, (False, True))

    def bounds(self, p: Positions) -> Iterable[Bound]:
        if p.free.any():
            w = p.w if p.free.all() else p.w[:, np.flatnonzero(p.free)]
            yield Bound(w, ">=", 0.0, p.wealth[:, None])

    def checks(self, p: Positions) -> Iterator[Check]:
        yield Check("Short positions", "none", str((p.w.value[:, p.free] < 0).sum() or "none"))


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
        if (self.given.long_only and self.value > 1) or self.value >= 100:
            yield self.wording, self.value


class Cap(KindByAsset):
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
        caps = self.levels(p.facts)[p.columns]
        capped = np.broadcast_to(np.isfinite(caps), p.w.shape)
        if not capped.any():
            return
        longs, shorts = (p.each(np.where(capped, sign, 0.0), "<=", caps) for sign in (1.0, -1.0))
        if self.given.long_only:
            yield Limit(self.name, self.wording, [longs], implied=[shorts], label=self.label)
        else:
            yield Limit(self.name, self.wording, [longs, shorts], label=self.label)

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        return self.loosest(lambda caps: caps >= gross)


class DefaultCap(Cap):
    """``|w| <= max(10%, 3 / n) * wealth``, for the risky assets that have no cap of their own.

    n counts the assets that may be held. A cap on a bond fund would push a cautious client into
    stocks, so assets under `calm` have none. `conflicts.wider_default_caps` lets it give way.
    """

    name = "default_cap"
    label = "Largest position under the default cap"
    help = ""
    least = 0.1
    equal_shares = 3
    calm = 0.1
    """A yearly volatility."""
    room = 0.02
    """What it leaves above a position that another limit needs, so that whole lots fit."""

    @property
    def wording(self) -> str:
        return f"the default cap (which {argument('cap', None)} lifts)"

    def validate(self) -> None:
        choice(self.name, self.value, (False, True))

    def levels(self, facts: Facts) -> Floats:
        if not self.is_set:
            return np.full(len(facts.assets), np.inf)
        if facts.default_caps is not None:
            return facts.default_caps
        given, stated = self.given, Cap(self.given).levels(facts)
        count = (facts.available & ~facts.fixed & (stated > 0)).sum(axis=1).min()
        count = max(min(count, given.max_holdings or count), 1)
        level = max(self.least, self.equal_shares / count, 2 * (given.min_position or 0))
        needed = PositionFloor(given).levels(facts)
        if is_table(given.benchmark_weights):
            weights = by_asset(given.benchmark_weights, facts.assets, 0.0, "The benchmark weights")
            needed = np.maximum(needed, weights)
        is_risky = variances(facts.covariances[0]) >= self.calm**2 * facts.years[0]
        applies = (level < 1) & is_risky & np.isinf(stated) & ~facts.fixed
        return np.where(applies, np.maximum(level, needed + self.room), np.inf)

    def checks(self, p: Positions) -> Iterator[Check]:
        caps = self.levels(p.facts)
        if np.isfinite(caps).any():
            usual = np.flatnonzero(caps == caps.min())
            yield from Kind.checks(self, replace(p, w=p.w[:, usual], columns=usual))

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        yield from ()


class Hold(Kind):
    """``w = before``, as it is expected to grow. Assets with doubtful prices are held too."""

    name = "hold"
    label = "Positions held fixed"
    help = "neither buy nor sell this asset, which then needs no prices; may be repeated"
    unit = "assets"
    is_set = True

    def validate(self) -> None:
        if not isinstance(self.value, list | tuple | None):
            raise InputError(f"hold must be a list of assets; got {self.value!r}.")

    def limits(self, p: Positions) -> Iterator[Limit]:
        # An asset that is not held and has no data is kept out by its not being available.
        fixed = np.flatnonzero(~p.free & ((p.before != 0) | p.available.any(axis=0)))
        if fixed.size:
            growth = np.cumprod(1 + p.facts.means[:, p.columns[fixed]], axis=0)
            kept = p.before[fixed] * np.vstack([np.ones(fixed.size), growth[:-1]])
            wording = f"holding {listing(p.facts.assets[p.columns[fixed]])} fixed"
            yield Limit(self.name, wording, rows=[p.w[:, fixed] == kept], label=self.label)

    def checks(self, p: Positions) -> Iterator[Check]:
        yield from ()


class Reserve(Kind):
    """``wealth - sum(w) >= reserve``, in money."""

    name = "reserve"
    label = "Cash"
    help = "the money that stays in cash"
    unit = "money"
    valid: ClassVar = {"at_least": 0}

    def bounds(self, p: Positions) -> Iterable[Bound]:
        if p.money and self.value:
            yield Bound(p.wealth - cp.sum(p.w, axis=1), ">=", self.value, p.initial / p.money)


class MaxGains(Kind):
    """``sum(slope * max(before - w - knot, 0)) <= max_gains``, in money: see `gain_hinges`."""

    name = "max_gains"
    label = "Realised gains, before losses in other assets"
    help = "the most money that sales may realise as gains; --holdings must have a cost basis"
    unit = "money"
    valid: ClassVar = {"at_least": 0}

    def bounds(self, p: Positions) -> Iterable[Bound]:
        if not p.money or p.facts.statement is None:
            return
        hinges = gain_hinges(p.facts.statement)
        if hinges.empty:
            return
        unit = p.initial / p.money
        # Orders have variables only for what they may keep. The rest is sold.
        places = p.facts.assets[p.columns].get_indexer(hinges.index)
        after = cp.multiply(places >= 0, p.w[0, places])
        sold = cp.pos(unit * (hinges["held"] - hinges["knot"]).to_numpy() - after)
        yield Bound(hinges["slope"].to_numpy() @ sold, "<=", self.value, unit)


class PositionFloor(KindByAsset):
    """``w >= floor * wealth``, where the asset is available."""

    name = "position_floor"
    label = "Least position"
    help = "the least position of every asset, or of one"
    noun = "position floors"
    unlimited = -np.inf

    def validate(self) -> None:
        check_by_asset(self.name, self.value, at_most=1)

    def bounds(self, p: Positions) -> Iterable[Bound]:
        floors = self.levels(p.facts)[p.columns]
        if (floored := np.isfinite(floors) & p.available).any():
            yield p.each(floored.astype(float), ">=", floors)

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        return self.loosest(lambda floors: floors < (0 if self.given.long_only else -gross))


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

    def explain(self, limit: Limit, p: Positions, solve: Solve) -> str:
        cash = 1 - p.before.sum()
        if p.from_cash or abs(cash) < MATERIAL:
            return super().explain(limit, p, solve)
        if cash < 0:
            return f"The cash taken out, {-cash:.1%} of the wealth that stays, counts as turnover."
        return (
            f"Investing the cash on hand, {cash:.1%} of the wealth, counts as turnover. With "
            f"{argument('cash_rate')} the plan may keep some of it."
        )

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
    tables = ("groups",)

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
        for wording, label, group, relation, level in self._ends():
            position = p.w @ membership(table, p.facts.assets, group)[p.columns]
            bound = Bound(position, relation, level, p.wealth)
            yield Limit(self.name, wording, [bound], part=(group, relation), label=label)

    def idle_levels(self, gross: float) -> Iterator[tuple[str, float]]:
        for wording, _, group, relation, level in self._ends():
            # A range needs an upper end, so there 100% only says "no limit".
            if relation == "<=" and level >= gross and (group.least is None or level > 1):
                yield wording, level
                return

    def _ends(self) -> Iterator[tuple[str, str, GroupRange, str, float]]:
        """Yield the wording, label, group, relation and level of each end of a range."""
        for group in group_ranges(self.given.groups, self.value):
            place = f"in the {group.grouping} {group.group!r}"
            for word, relation, level in (("least", ">=", group.least), ("most", "<=", group.most)):
                if level is not None:
                    wording = f"the group limit of at {word} {level:g} {place}"
                    yield wording, f"{word.capitalize()} {place}", group, relation, level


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
        yield Limit(self.name, self.wording, [bound], step=STEP * span, label=self.label)


class MaxVolatility(Kind):
    """``sqrt(w' H w / years) <= max_volatility * wealth``, for each period's covariance H."""

    name = "max_volatility"
    label = "Estimated volatility, a year"
    help = "the largest yearly volatility"
    valid: ClassVar = {"above": 0}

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
    tables = ("benchmark_weights",)

    def _benchmark(self, facts: Facts, period: int) -> Floats:
        return facts.benchmark(self.given.benchmark_weights, period)


class Extra(Kind):
    """The user's own constraints."""

    name = "extra"
    label = "Further constraints"
    wording = "the extra constraints"

    def validate(self) -> None:
        if not callable(self.value):
            raise InputError("extra must be a function of (w, assets) that returns constraints.")

    def limits(self, p: Positions) -> Iterator[Limit]:
        rows = self.value(p.whole_plan, p.facts.assets)
        if not (isinstance(rows, list | tuple) and all(isinstance(r, cp.Constraint) for r in rows)):
            raise InputError(f"extra must return a list of CVXPY constraints; got {rows!r}.")
        yield Limit(self.name, self.wording, rows=rows, label=self.label)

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
        wealth, definitions = p.named_wealth
        sizes = self.value * p.free[None, :]
        bounds = []
        for w, side, other in ((p.w, long, short), (-p.w, short, long)):
            # Unless the position is open on this side, this term meets the bound by itself.
            excused = cp.multiply(most_wealth * sizes, 1 - side) + cp.multiply(largest, other)
            bounds.append(Bound(w + excused, ">=", sizes, wealth[:, None], definitions))
        sides = 1 if self.given.long_only else 2
        yield Limit(self.name, self.wording, bounds[:sides], label=self.label)

    def checks(self, p: Positions) -> Iterator[Check]:
        sizes = np.abs(p.w.value[0, p.free]) / p.wealth.value[0]
        smallest = min(sizes[sizes > 0], default=np.nan)
        yield Check(self.label, f"at least {self.text(self.value)}", smallest)


class MinTrade(Kind):
    """``|w - before| >= min_trade``, or ``w = before``, or ``w = 0``. It is for orders alone."""

    name = "min_trade"
    label = "Smallest order that closes no position"
    help = "the least amount of an order, unless it closes a position; for orders alone"
    unit = "money"
    valid: ClassVar = {"at_least": 0}
    is_convex = False

    def limits(self, p: Positions) -> Iterator[Limit]:
        if not (p.is_rounding and p.choices and p.money and self.value):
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
        yield Check(self.label, f"at least {self.text(self.value)}", smallest)


KINDS: tuple[type[Kind], ...] = (
    LongOnly,
    WealthFloor,
    Leverage,
    Cap,
    DefaultCap,
    Hold,
    Reserve,
    MaxGains,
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


def kinds_of(given: Any) -> list[Kind]:
    """Return the limits that are set."""
    return [kind for kind in (cls(given) for cls in KINDS) if kind.is_set]


def limits_on(p: Positions, given: Any) -> list[Limit]:
    """State every limit that is set."""
    return [limit for kind in kinds_of(given) for limit in kind.limits(p)]


def position_caps(given: Any, facts: Facts) -> Floats:
    """Return the largest size of each asset's position, shape (n,), or infinity."""
    return np.minimum(Cap(given).levels(facts), DefaultCap(given).levels(facts))
