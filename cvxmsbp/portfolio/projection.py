"""Will I have enough? A plan's mix, followed for years, in today's money.

The mix is rebalanced each year. On each path, the wealth after year t is

    W[t] = max(W[t - 1] * (G[t] + e) * (1 - fee) / (1 + inflation) - withdraw, 0)

The growth G[t] is drawn from the scenarios of the plan's outlook. The expected return is itself an
estimate, so each path has an error e of its own, which lasts for all its years. It is normal, with
a standard deviation of `_SHARPE_ERROR` times the mix's volatility. W[0] is net of trading costs.

A step of risk is the mix w of highest expected return at a volatility s that is `_STEP` above or
below the plan's, under the plan's convex limits:

    maximise  mean(w) - _PENALTY * max(volatility(w) - s, 0)

The penalty is exact. Where no mix is as calm as s, the answer is the calmest one.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import listing
from cvxmsbp._types import Floats
from cvxmsbp._validate import integer, number
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.limits.kinds import limits_on
from cvxmsbp.portfolio.models.problems import cost_rates
from cvxmsbp.portfolio.origin import origin_of, outlook

INFLATION = 0.02
"""The default: the usual target of central banks."""
_QUANTILES = {"p5": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
# With this many paths, a chance has a standard error of at most half a percentage point.
_PATHS = 10_000
# The scatter of true Sharpe ratios around the forecast's that `Equilibrium` also assumes.
_SHARPE_ERROR = 0.2
# In yearly volatility. It is about what moving a fifth of the wealth from bonds to stocks adds.
_STEP = 0.03
# A mix that the limits keep closer to the plan than this is not shown as a step.
_LEAST_STEP = _STEP / 4
# Far above any Sharpe ratio, which is the return that a unit of volatility can buy.
_PENALTY = 100.0
# A larger share of the wealth without returns would make the range of outcomes far too narrow.
_MOST_UNMEASURED = 0.1


@dataclass(frozen=True, eq=False)
class Projection:
    """A forward plan's wealth over the years, beside that of a step less and a step more risk.

    Parameters
    ----------
    plan : Plan
        From `plan_forward`.
    years : int
        From 1 to 100.
    withdraw : float
        What is taken out at each year's end, in today's money. A negative amount is saved.
    goal : float, optional
        The wealth to reach or to keep, in today's money.
    inflation, fee : float
        Yearly, as fractions. The fee is a share of the wealth.
    seed : int

    Examples
    --------
    >>> from cvxmsbp.data import example_returns
    >>> from cvxmsbp.portfolio import plan_forward
    >>> today = plan_forward(example_returns(), cash=500_000)
    >>> future = Projection(today, years=20, withdraw=25_000)
    >>> chances = future.steps["chance_of_running_out"]
    """

    plan: Any = field(repr=False)
    years: int
    _: KW_ONLY
    withdraw: float = 0.0
    goal: float | None = None
    inflation: float = INFLATION
    fee: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if origin_of(self.plan).sober_scenarios is None:
            raise InputError("An in-sample plan is no forecast. Project one from plan_forward().")
        origin = origin_of(self.plan)
        if (share := origin.unmeasured_share) > _MOST_UNMEASURED:
            raise InputError(
                f"The risk of {listing(self.plan.holdings.columns[origin.unmeasured])}, "
                f"{share:.0%} of the wealth, is not known, so the years ahead cannot be projected. "
                "Add the prices, or plan the rest of the holdings alone."
            )
        integer("years", self.years, at_least=1, at_most=100)
        integer("seed", self.seed, at_least=0)
        number("inflation, a yearly fraction,", self.inflation, at_least=-0.1, at_most=0.3)
        number("fee, a yearly fraction,", self.fee, at_least=0, at_most=0.09)
        if self.goal is not None:
            number("goal", self.goal, above=0)
        for name, amount in (("withdraw", self.withdraw), ("goal", self.goal or 0.0)):
            if 0 < abs(number(name, amount)) < 1 < self.plan.wealth["start"].iloc[0] / 100:
                raise InputError(f"{argument(name)} is an amount of money; got {amount:g}.")

    @cached_property
    def by_year(self) -> pd.DataFrame:
        """The table of `Plan.project`."""
        return self._followed(self._planned)

    @cached_property
    def mixes(self) -> pd.DataFrame:
        """The weights, with a row an asset and the columns ``less``, ``plan`` and ``more``.

        A step is 3 points of yearly volatility, or as much as the limits allow. It is left out if
        they allow under a quarter of that. It need not meet `max_holdings` or `min_position`.
        """
        mixes = {"less": self._stepped(-_STEP), "plan": self._planned, "more": self._stepped(_STEP)}
        found = {name: mix for name, mix in mixes.items() if mix is not None}
        return pd.DataFrame(found, self.plan.holdings.columns)

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each of the `mixes`: the figures of a year's outlook, and of the last year.

        ``comfort_cost`` is the plan's yearly certainty equivalent less the mix's.
        """
        origin = origin_of(self.plan)
        preferences = origin.strategy.preferences
        reference = (1 + preferences.reference) ** (1 / origin.years) - 1
        rows = {}
        for name, mix in self.mixes.items():
            growth, cost = self._growth(mix.to_numpy())
            year = outlook((1 - cost) * growth - 1, None, replace(preferences, reference=reference))
            rows[name] = pd.concat([year, self._followed(mix.to_numpy()).iloc[-1]])
        table = pd.DataFrame(rows).T
        comfort = table["certainty_equivalent"]
        return table.assign(comfort_cost=comfort["plan"] - comfort)

    @property
    def _planned(self) -> Floats:
        return self.plan.holdings.to_numpy()[0] / self.plan.wealth["start"].iloc[0]

    def _growth(self, mix: Floats) -> tuple[Floats, float]:
        """Return a mix's equally likely growth over a year, and the cost of trading to it.

        A period's scenarios keep their shape, and get the mean and variance of a year of
        independent periods.
        """
        origin = origin_of(self.plan)
        rates = cost_rates(origin.strategy, self.plan.holdings.columns)
        outcomes: Any = origin.outcomes(mix)
        growth = 1 + outcomes[0]
        mean, square = np.array([growth.mean(), np.mean(growth**2)]) ** (1 / origin.years)
        stretch = np.sqrt(max(square - mean**2, 0.0) / max(growth.var(), np.finfo(float).eps))
        return mean + stretch * (growth - growth.mean()), float(rates @ abs(mix - origin.current))

    def _followed(self, mix: Floats) -> pd.DataFrame:
        # Every mix meets the same draws, so that chance hardly moves their differences.
        rng = np.random.default_rng(self.seed)
        growth, cost = self._growth(mix)
        error = _SHARPE_ERROR * growth.std() * rng.standard_normal(_PATHS)
        kept = (1 - self.fee) / (1 + self.inflation)
        paths = [np.full(_PATHS, (1 - cost) * self.plan.wealth["start"].iloc[0])]
        for _ in range(self.years):
            grown = paths[-1] * np.maximum(rng.choice(growth, _PATHS) + error, 0)
            paths.append(np.maximum(grown * kept - self.withdraw, 0))
        wealth = np.array(paths)
        table = pd.DataFrame({k: np.quantile(wealth, q, axis=1) for k, q in _QUANTILES.items()})
        table["chance_of_goal"] = (
            np.nan if self.goal is None else (wealth >= self.goal).mean(axis=1)
        )
        table["chance_of_running_out"] = (wealth == 0).mean(axis=1)
        return table.rename_axis("year")

    def _stepped(self, step: float) -> Floats | None:
        origin, planned = origin_of(self.plan), self._planned
        scenarios: Any = origin.sober_scenarios
        means = scenarios.mean(axis=0)
        root = np.linalg.qr(scenarios - means, mode="r") / np.sqrt(len(scenarios) * origin.years)
        own = np.linalg.norm(root @ planned)
        w = cp.Variable(planned.size)
        later = [cp.Variable((1, planned.size)) for _ in self.plan.holdings.index[1:]]
        assets = self.plan.holdings.columns
        positions = origin.positions(assets, np.arange(planned.size), w, 1.0, later=later)
        limits = limits_on(positions, origin.strategy.constraints)
        rules = [row for limit in limits for row in limit.constraints]
        rules.append(cp.multiply(~origin.available, w - planned) == 0)
        may_hold_cash = origin.strategy.cash_rate is not None
        rules.append(cp.sum(w) <= 1 if may_hold_cash else cp.sum(w) == planned.sum())
        excess = cp.pos(cp.norm2(root @ w) - (own + step))
        gain = (means - origin.cash_return) @ w / origin.years
        problem = cp.Problem(cp.Maximize(gain - _PENALTY * excess), rules)
        problem.solve()
        if problem.status != cp.OPTIMAL:
            return None
        moved = np.sign(step) * (np.linalg.norm(root @ w.value) - own)
        return w.value if moved >= _LEAST_STEP else None
