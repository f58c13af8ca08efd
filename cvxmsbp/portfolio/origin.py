"""What a plan remembers of its inputs, and its outlook, for its orders and its report."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import ndtri

from cvxmsbp._notes import Notes, row_label
from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.data.account.statement import Statement
from cvxmsbp.data.estimates import Estimates, kept_covariances
from cvxmsbp.data.factors import FactorCovariance
from cvxmsbp.data.forecasts import risk_optimism
from cvxmsbp.data.history import Doubt
from cvxmsbp.data.provenance import source_of
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.limits.positions import Facts, Positions
from cvxmsbp.portfolio.metrics import tail_mean
from cvxmsbp.portfolio.models.problems import Model
from cvxmsbp.portfolio.strategy import Strategy

# With this many quantiles, a normal distribution's figures are right to about three digits.
_QUANTILES = 2000


def outlook(returns: Floats, probabilities: Floats | None, preferences: Preferences) -> pd.Series:
    """Return the figures of `Plan.outlook`, for a portfolio's return in each scenario."""
    chances = np.full(len(returns), 1 / len(returns)) if probabilities is None else probabilities
    mean = float(chances @ returns)
    figures = {
        "expected_return": mean,
        "volatility": np.sqrt(chances @ (returns - mean) ** 2),
        "chance_of_loss": chances[returns < 0].sum(),
        "tail_mean": tail_mean(returns, chances),
        "certainty_equivalent": preferences.certainty_equivalent(returns, probabilities),
    }
    return pd.Series(figures, dtype=float)


def portfolio_returns(
    asset_returns: Floats, weights: Floats, cash_return: float, cost: float = 0.0
) -> Floats:
    """Return a portfolio's return in each row of `asset_returns`, shape (N, n).

    The `weights` are of what is left once the share `cost` of the wealth is paid. The rest is cash.
    """
    returns = asset_returns @ weights + (1 - weights.sum()) * cash_return
    return (1 - cost) * returns - cost


def normal_returns(mean: float, variance: float) -> Floats:
    """Return equally likely returns that stand for a normal distribution."""
    quantiles = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return mean + np.sqrt(max(variance, 0.0)) * quantiles / quantiles.std()


@dataclass(frozen=True)
class Remarks:
    """What the reader of a result must be told about its inputs."""

    data: str = ""
    """The size and dates of the returns or estimates."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Any, strategy: Strategy, notes: Notes, *others: Any) -> Remarks:
        """Gather `notes`, and what the readers left in these tables and any `others`."""
        if isinstance(data, Estimates):
            source = "estimates of {} periods and {} assets".format(*data.means.shape)
        else:
            source = "{} rows of {} assets".format(*np.shape(data))
            if isinstance(index := getattr(data, "index", None), pd.DatetimeIndex):
                source += f", {row_label(index.min())} to {row_label(index.max())}"
        tables = [data, *strategy_tables(strategy), *others]
        warnings = tuple(dict.fromkeys([*source_of(data).warnings, *notes.doubts]))
        read = [remark for table in tables for remark in source_of(table).notes]
        sentences = dict.fromkeys(read + notes.sentences)
        return cls(source, warnings, tuple(note for note in sentences if note not in warnings))


@dataclass(frozen=True, eq=False)
class Origin:
    """The strategy, and the first period's inputs for n assets. Returns are financial."""

    strategy: Strategy
    current: Floats
    """The holdings before any trade, as fractions of the wealth, shape (n,)."""
    means: Floats
    scenarios: Floats | None
    probabilities: Floats | None
    years: float
    cash_return: float
    available: Mask
    scores: Floats | None
    limits_turnover: bool
    """Whether `max_turnover` applies to the first trades, as it does unless they are from cash."""
    remarks: Remarks = field(default_factory=Remarks)
    is_forecast: bool = False
    lookback: int | None = None
    """Only a plan that was stored before the window was part of the strategy has one."""
    covariance: Floats | FactorCovariance | None = None
    sober_scenarios: Floats | None = None
    """For a forward plan, equally likely returns on the equilibrium forecast with any views."""
    history: pd.DataFrame | None = None
    """The whole table of returns that the plan was given, if it was given one."""
    rows_seen: int = 0
    """The number of rows behind `sober_scenarios`."""
    fixed: Mapping[Any, Doubt] = field(default_factory=dict)
    """As in `Market`, like the next two."""
    statement: Statement | None = None
    money: float | None = None
    default_caps: Floats | None = None

    @property
    def unmeasured(self) -> Mask:
        """Which assets are held without returns, so that every scenario takes them for riskless."""
        scenarios = self.scenarios if self.sober_scenarios is None else self.sober_scenarios
        is_still = False if scenarios is None else np.ptp(scenarios, axis=0) == 0
        return (self.current != 0) & ~self.available & is_still

    @property
    def unmeasured_share(self) -> float:
        """The share of the wealth in those assets, long or short."""
        return float(np.abs(self.current[self.unmeasured]).sum())

    def outcomes(
        self, weights: Floats, cost: float = 0.0, fitted: bool = True
    ) -> tuple[Floats, Floats | None] | None:
        """Return a portfolio's returns in the outlook's scenarios, and their probabilities.

        Those are the sober scenarios, or else the ones that the plan was fitted to, if any. The
        `weights`, shape (n,), are of what is left once the share `cost` of the wealth is paid.
        Sober scenarios are spread by as much as `fitted` weights understate their risk.
        """
        scenarios, chances = self.scenarios, self.probabilities
        if self.sober_scenarios is not None:
            scenarios, chances = self.sober_scenarios, None
            if fitted:
                mean = scenarios.mean(axis=0)
                factor = risk_optimism(scenarios, weights, self.rows_seen)
                scenarios = np.maximum(mean + factor * (scenarios - mean), -1)
        if scenarios is None:
            return None
        return portfolio_returns(scenarios, weights, self.cash_return, cost), chances

    @classmethod
    def of(cls, model: Model) -> Origin:
        """Keep what is needed of a model."""
        market = model.market
        estimates, scores = market.estimates, market.scores
        return cls(
            strategy=model.strategy,
            current=np.zeros(estimates.means.shape[1]) if model.current is None else model.current,
            means=estimates.means.to_numpy()[0],
            scenarios=None if estimates.scenarios is None else estimates.scenarios[0],
            probabilities=(estimates.probabilities or [None])[0],
            years=float(estimates.years[0]),
            cash_return=float(model.interest[0]),
            available=estimates.available[0],
            scores=None if scores is None else scores[0],
            limits_turnover=not model.trading.from_cash,
            covariance=kept_covariances(estimates)[0],
            is_forecast=market.window is not None,
            sober_scenarios=market.sober_scenarios,
            rows_seen=0 if market.window is None else len(market.window),
            fixed=market.fixed,
            statement=market.statement,
            money=market.money,
            default_caps=model.positions.facts.default_caps,
        )

    def positions(
        self,
        assets: pd.Index,
        columns: Indices,
        amounts: cp.Expression,
        initial: float,
        **more: Any,
    ) -> Positions:
        """Return the first period's positions, for `amounts` of the assets at `columns`.

        They are in any unit, in which the wealth before the trades is `initial`.
        """
        before = initial * self.current
        scores = None if self.scores is None else self.scores[None]
        facts = Facts(
            assets,
            self.available[None],
            self.means[None],
            [] if self.covariance is None else [self.covariance],
            np.array([self.years]),
            self.strategy.esg,
            scores,
            assets.isin(list(self.fixed)),
            self.default_caps,
            self.statement,
        )
        gain = (self.means[columns] - self.cash_return) @ amounts
        sold = np.abs(np.delete(before, columns)).sum()
        return Positions(
            amounts[None, :],
            columns,
            facts,
            wealth=cp.Constant([initial]),
            final_wealth=cp.hstack([(1 + self.cash_return) * initial + gain]),
            volumes=[cp.norm1(amounts - before[columns]) + sold],
            from_cash=not self.limits_turnover,
            initial=initial,
            before=before[columns],
            **{"money": self.money, **more},
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Origin:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A plan must pickle even if its strategy has a lambda. It then comes back without this.
        try:
            pickle.dumps(self.strategy)
        except (pickle.PicklingError, AttributeError, TypeError):
            return type(None), ()
        return Origin, tuple(getattr(self, item.name) for item in fields(self))


def origin_of(plan: Any) -> Origin:
    """Return a plan's origin, or say why it has none."""
    if plan._origin is None:
        raise InputError(
            "This plan does not know its strategy: it was pickled by an earlier release, or with "
            "a function that cannot be pickled. Make the plan again."
        )
    return plan._origin


def strategy_tables(strategy: Strategy) -> list[Any]:
    """Return the parts of a strategy that a reader may have made."""
    limits = strategy.constraints
    scores = strategy.esg.scores if strategy.esg else None
    return [scores, strategy.views, limits.groups, limits.cap, limits.benchmark_weights]
