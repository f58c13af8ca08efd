"""What a plan is made from: estimates, with their ESG scores and the holdings so far."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.data.cash import cash_advice, cash_rows
from cvxmsbp.data.esg import ESG, blended, known_scores, normalised
from cvxmsbp.data.estimates import (
    Estimates,
    check_scenario_means,
    estimated,
    kept_covariances,
    of_assets,
    revised,
)
from cvxmsbp.data.labels import period_label
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.errors import DataError, PlanWarning
from cvxmsbp.portfolio.assets import by_asset
from cvxmsbp.portfolio.limits.positions import Facts
from cvxmsbp.portfolio.strategy import Strategy, checked_strategy, doubts_about, estimator_of

# Longs and shorts that cancel to this share of their size leave rounding, and no wealth.
_CANCELLED = 1e-3
# Holdings that add up to about 1, beside a wealth this many times larger, are probably weights.
_NOT_AMOUNTS = 100
# Rounded weights miss a sum of 1 by less than this.
_WHOLE_BENCHMARK = 0.01


@dataclass(frozen=True)
class Market:
    """Financial estimates, and the scores known at each period's start, shape (m, n)."""

    estimates: Estimates
    esg: ESG | None
    scores: Floats | None

    @classmethod
    def of(cls, data: Any, strategy: Strategy, notes: Notes) -> Market:
        """Estimate from returns, unless `data` are estimates, and attach the scores."""
        for doubt in doubts_about(strategy):
            notes.warn(doubt, PlanWarning)
        if not isinstance(data, Estimates):
            returns = usable_returns(data, notes)
            if strategy.half_life is not None:
                notes.warn(
                    "half_life weighs the rows of a forecast, so it has no effect on a plan of the "
                    "returns' own periods. Give it to forecast(), or plan forward."
                )
            period = strategy.period or "year"
            data = estimated(returns, period, estimator_of(strategy), strategy.rows_per_year, notes)
        elif strategy.utility == "scenarios":
            check_scenario_means(data)
        if (impossible := (data.means < -1).any()).any():
            notes.warn(
                f"The means of {listing(data.means.columns[impossible])} are losses of more than "
                "100%, which no holder can have. Give simple returns over a period, as fractions."
            )
        _note_benchmark(strategy, data, notes)
        if strategy.esg is None:
            return cls(data, None, None)
        periods, assets = data.means.axes
        dates = periods if data.as_of is None else pd.DatetimeIndex([data.as_of] * len(periods))
        scores = known_scores(strategy.esg, dates, assets, data.available, notes)
        available = data.available & ~np.isnan(scores)
        if (empty := ~available.any(axis=1)).any():
            raise DataError(
                f"No asset has an ESG score by {period_label(dates[empty.argmax()])}. Check that "
                "the scores name the same assets, or start later."
            )
        scores = np.where(available, scores, (strategy.esg.low + strategy.esg.high) / 2)
        return cls(revised(data, available=available), strategy.esg, scores)

    @property
    def facts(self) -> Facts:
        """What limits may need to know."""
        source = self.estimates
        return Facts(
            source.means.columns,
            source.available,
            source.means.to_numpy(),
            kept_covariances(source),
            source.years,
            self.esg,
            self.scores,
        )

    def of_assets(self, columns: Any) -> Market:
        """Return the market of the assets at the positions `columns`."""
        scores = None if self.scores is None else self.scores[:, columns]
        return Market(of_assets(self.estimates, columns), self.esg, scores)

    def valued_means(self, kappa: float) -> pd.DataFrame:
        """Return the means of the ESG-valued returns (6.1)."""
        source = self.estimates
        if self.esg is None or kappa == 0:
            return source.means
        scores = normalised(self.esg, self.scores)
        return blended(source.means, scores, kappa, source.years[:, None])

    def valued(self, kappa: float) -> Estimates:
        """Return the estimates of the ESG-valued returns (6.1)."""
        source = self.estimates
        if self.esg is None or kappa == 0:
            return source
        scores = normalised(self.esg, self.scores)
        scenarios = source.scenarios
        if scenarios is not None:
            parts = zip(scenarios, scores, source.years, strict=True)
            scenarios = [blended(rows, score, kappa, years) for rows, score, years in parts]
        return revised(
            source,
            means=self.valued_means(kappa),
            covariances=[(1 - kappa) ** 2 * matrix for matrix in kept_covariances(source)],
            scenarios=scenarios,
        )


def _note_benchmark(strategy: Strategy, estimates: Estimates, notes: Notes) -> None:
    limits = strategy.constraints
    if limits.max_tracking_error is None:
        return
    weights = pd.Series(limits.benchmark_weights, dtype=float)
    known = estimates.means.columns[estimates.available.all(axis=0)]
    if len(lacking := weights.index[(weights != 0) & ~weights.index.isin(known)]):
        notes.warn(
            f"Where the benchmark's {listing(lacking)} lack returns, its other assets stand for "
            "them in the tracking error."
        )
    if abs(weights.sum() - 1) > _WHOLE_BENCHMARK:
        notes.warn(
            f"The benchmark's weights add up to {weights.sum():.1%}. The rest counts as cash."
        )


def cash_in(holdings: Any) -> float:
    """Return the cash that `read_holdings` found beside the positions of a plan's own file."""
    attrs = getattr(holdings, "attrs", {})
    # A column taken from a table of orders inherits its "cash", but only a reader states a unit.
    return float(attrs.get("cash", 0.0)) if "unit" in attrs else 0.0


def held_amounts(holdings: Any, assets: pd.Index, notes: Notes) -> Floats:
    """Return the amount held of each asset. A row of money never passes silently for one."""
    if isinstance(holdings, pd.Series | Mapping):
        rows = cash_rows(holdings.keys())
        if unknown := [row for row in rows if row not in assets]:
            raise DataError(
                f"The holdings name {listing(unknown)}, for which there are no returns. "
                f"{cash_advice(unknown)}"
            )
        if rows:
            notes.warn(
                f"The holding of {listing(rows)} was taken as a position in the asset of that "
                f"name. {cash_advice(rows)}"
            )
    return by_asset(holdings, assets, 0.0, "The holdings")


class Inputs(NamedTuple):
    """The checked arguments of a plan, with the notes made on them."""

    strategy: Strategy
    market: Market
    current: Floats | None
    """The holdings so far, as fractions of `wealth`."""
    wealth: float
    notes: Notes


def prepare(
    data: Any, strategy: Strategy | None, holdings: Any, wealth: float | None, own: bool = False
) -> Inputs:
    """Check and align the arguments that plans and in-sample studies share.

    Estimates are the user's, unless they are the strategy's `own` forecast.
    """
    strategy = checked_strategy(strategy)
    notes = Notes()
    if isinstance(data, Estimates) and not own:
        if strategy.views is not None:
            notes.warn(
                "Estimates are used as they are, so the strategy's views have no effect. Give the "
                "views to forecast(), or plan with plan_forward().",
                PlanWarning,
            )
        if strategy.expected_returns != "history":
            notes.add("The estimates were used as they are, and not the equilibrium forecast.")
    market = Market.of(data, strategy, notes)
    if holdings is None:
        wealth = number("wealth", 1.0 if wealth is None else wealth, above=0)
        return Inputs(strategy, market, None, wealth, notes)
    amounts = held_amounts(holdings, market.estimates.means.columns, notes)
    total = amounts.sum() + cash_in(holdings)
    size = np.abs(amounts).sum()
    if wealth is None and total <= _CANCELLED * size:
        raise DataError(
            f"The holdings do not add up to a positive wealth: positions of {size:.6g} in all "
            f"leave {total:.3g}. State it with {argument('wealth')}."
        )
    wealth = number("wealth", total if wealth is None else wealth, above=0)
    if round(total) == 1 and wealth >= _NOT_AMOUNTS:
        notes.warn(
            f"The holdings add up to {total:.3g}, and were taken as amounts beside a wealth of "
            f"{wealth:g}. If they are weights, multiply them by the wealth."
        )
    return Inputs(strategy, market, amounts / wealth, wealth, notes)
