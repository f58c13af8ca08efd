"""What a plan is made from: estimates, their ESG scores, the account, and what is held fixed.

The account is checked on its way in, and a doubt about it stops the run.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.data.account.statement import CASH_ROW, Statement
from cvxmsbp.data.esg import ESG, blended, known_scores, normalised
from cvxmsbp.data.estimates import (
    Estimates,
    check_scenario_means,
    estimated,
    kept_covariances,
    revised,
)
from cvxmsbp.data.forecasts import checked_views
from cvxmsbp.data.history import Doubt
from cvxmsbp.data.labels import period_label
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.errors import DataError
from cvxmsbp.portfolio.limits.positions import Facts
from cvxmsbp.portfolio.lots import has_cost_basis
from cvxmsbp.portfolio.strategy import (
    Constraints,
    Strategy,
    check_plausible,
    checked_strategy,
    estimator_of,
)

# Longs and shorts that cancel to this share of their size leave rounding, and no wealth.
_CANCELLED = 1e-3
# Rounded weights miss a sum of 1 by less than this.
_WHOLE_BENCHMARK = 0.01


@dataclass(frozen=True)
class Market:
    """Financial estimates of m periods and n assets, and the terms on which they can be traded."""

    estimates: Estimates
    esg: ESG | None
    scores: Floats | None
    """Those known at each period's start, shape (m, n)."""
    fixed: Mapping[Any, Doubt] = field(default_factory=dict)
    """The assets that are neither bought nor sold, each with the reason."""
    statement: Statement | None = None
    money: float | None = None
    """The wealth in the user's currency. A backtest has none."""
    default_caps: Floats | None = None
    """Set once the default cap has had to give way."""
    sober_scenarios: Floats | None = None
    """For a forward plan's outlook: its first period on the equilibrium forecast with any views."""
    window: pd.DataFrame | None = None
    """The rows behind a forward plan's forecast."""

    @classmethod
    def of(cls, estimates: Estimates, strategy: Strategy, notes: Notes) -> Market:
        """Attach the strategy's scores, and the assets that it holds fixed."""
        if (impossible := (estimates.means < -1).any()).any():
            raise DataError(
                f"The means of {listing(estimates.means.columns[impossible])} are losses of more "
                "than 100%, which no holder can have. Give simple returns, as fractions."
            )
        _note_benchmark(strategy, estimates, notes)
        fixed = {
            asset: Doubt(asset, "requested", None) for asset in strategy.constraints.hold or ()
        }
        if strategy.esg is None:
            return cls(estimates, None, None, fixed)
        periods, assets = estimates.means.axes
        dates = periods
        if estimates.as_of is not None:
            dates = pd.DatetimeIndex([estimates.as_of] * len(periods))
        scores = known_scores(strategy.esg, dates, assets, estimates.available, notes)
        available = estimates.available & ~np.isnan(scores)
        if (empty := ~available.any(axis=1)).any():
            raise DataError(
                f"No asset has an ESG score by {period_label(dates[empty.argmax()])}. Check that "
                "the scores name the same assets, or start later."
            )
        scores = np.where(available, scores, (strategy.esg.low + strategy.esg.high) / 2)
        return cls(revised(estimates, available=available), strategy.esg, scores, fixed)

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
            source.means.columns.isin(list(self.fixed)),
            self.default_caps,
            self.statement,
        )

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
    if strategy.constraints.benchmark_weights is None:
        return
    weights = pd.Series(strategy.constraints.benchmark_weights, dtype=float)
    known = estimates.means.columns[estimates.available.all(axis=0)]
    if len(lacking := weights.index[(weights != 0) & ~weights.index.isin(known)]):
        notes.add(
            f"Where the benchmark's {listing(lacking)} lack returns, its others stand for them."
        )
    if abs(weights.sum() - 1) > _WHOLE_BENCHMARK:
        notes.add(
            f"The benchmark's weights add up to {weights.sum():.1%}. The rest counts as cash."
        )


class Inputs(NamedTuple):
    """The checked arguments of a plan, with the notes made on them."""

    strategy: Strategy
    market: Market
    current: Floats | None
    """The holdings so far, as fractions of `wealth`."""
    wealth: float
    notes: Notes


def prepare(data: Any, strategy: Strategy | None, holdings: Any, wealth: float | None) -> Inputs:
    """Check and align the arguments that in-sample plans and studies share."""
    strategy = checked_strategy(strategy)
    notes = Notes()
    check_plausible(strategy, notes)
    estimates = _estimates(data, strategy, notes)
    assets = estimates.means.columns
    statement = None if holdings is None else Statement.of(holdings, assets, notes)
    if statement is not None and wealth is None:
        wealth, size = statement.wealth, statement.amounts.abs().sum()
        if wealth <= _CANCELLED * size:
            raise DataError(
                f"The holdings do not add up to a positive wealth: positions of {size:.6g} in all "
                f"leave {wealth:.3g}. State it with {argument('wealth')}."
            )
    wealth = number("wealth", 1.0 if wealth is None else wealth, above=0)
    check_account(statement, wealth, assets, strategy.constraints, notes, is_forward=False)
    notes.check()
    market = replace(Market.of(estimates, strategy, notes), statement=statement, money=wealth)
    return Inputs(strategy, market, weights_of(statement, wealth, assets), wealth, notes)


def _estimates(data: Any, strategy: Strategy, notes: Notes) -> Estimates:
    """Estimate each period from its own returns, or check the user's own estimates."""
    if not isinstance(data, Estimates):
        if strategy.half_life is not None:
            notes.add("half_life is for forecasts, so each period's own rows count alike here.")
        returns, period = usable_returns(data, notes), strategy.period or "year"
        return estimated(returns, period, estimator_of(strategy), strategy.rows_per_year, notes)
    if checked_views(strategy.views):
        notes.stop(
            "Estimates are used as they are, so they would ignore the strategy's views. Give the "
            "views to forecast() and take them out of the strategy, or use plan_forward()"
        )
    if strategy.expected_returns != "history":
        notes.add("The estimates were used as they are, and not the equilibrium forecast.")
    if strategy.utility == "scenarios":
        check_scenario_means(data)
    return data


# Holdings that add up to about 1, or to 100, are weights if the wealth is this many times more.
_WEIGHTS_BESIDE_MONEY = 100
_MOST_WEIGHT = 1.5


def check_account(
    statement: Statement | None,
    wealth: float,
    assets: pd.Index,
    limits: Constraints,
    notes: Notes,
    *,
    is_forward: bool,
) -> None:
    """Stop at each doubt about an account whose `assets` have returns.

    Only a forward plan can hold an asset that has none.
    """
    amounts = pd.Series(dtype=float) if statement is None else statement.amounts
    held, hold = amounts.index[amounts != 0], list(limits.hold or ())
    if len(unknown := held[~held.isin([*assets, *(hold if is_forward else ())])]):
        keep = f"keep each as it is with {argument('hold')}" if is_forward else "leave them out"
        notes.stop(
            f"The holdings name {listing(unknown)}, for which there are no returns. Add the "
            f"returns under the same name, or {keep}. Call a row of money {CASH_ROW}"
        )
    if strange := [asset for asset in hold if asset not in assets and asset not in amounts.index]:
        notes.stop(
            f"{listing(strange)} is to be held fixed, but is in neither the holdings nor the "
            f"returns. Correct the name, or start the list anew with {argument('hold', None)}"
        )
    total = amounts.sum()
    is_whole = 0 < total <= _MOST_WEIGHT or (len(held) > 1 and np.isclose(total, 100, rtol=1e-3))
    is_money = statement is None or statement.unit in ("amounts", "shares")
    if is_whole and not is_money and wealth >= _WEIGHTS_BESIDE_MONEY * max(total, 1):
        notes.stop(
            f"The holdings add up to {total:.3g} beside a wealth of {wealth:,.0f}, so they are "
            "weights and not amounts of money. Multiply them by what they are parts of"
        )
    if wealth <= 0:
        notes.stop(
            f"The holdings and {argument('cash')} add up to {wealth:,.2f}: nothing to invest"
        )
    elif (limits.reserve or 0) > wealth:
        notes.stop(
            f"{argument('reserve', float(limits.reserve or 0))} is more than the wealth of "
            f"{wealth:,.2f}. Lower it"
        )
    if limits.max_gains is not None and len(held) and not has_cost_basis(statement):
        notes.stop(
            f"{argument('max_gains')} needs what the holdings cost. Give their file a column "
            'called "cost basis"'
        )


def weights_of(statement: Statement | None, wealth: float, assets: pd.Index) -> Floats | None:
    """Return the holdings as fractions of the wealth, shape (n,), if there are any."""
    if statement is None:
        return None
    return statement.amounts.reindex(assets, fill_value=0.0).to_numpy() / wealth
