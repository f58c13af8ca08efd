"""Forecast from the latest returns, and plan the coming periods."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxmsbp._messages import argument, flags
from cvxmsbp._notes import Notes
from cvxmsbp._validate import number
from cvxmsbp.data.estimates import Estimates, latest_forecast
from cvxmsbp.data.forecasts import checked_views
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.errors import InputError, PlanWarning
from cvxmsbp.portfolio.assets import by_asset
from cvxmsbp.portfolio.limits.kinds import Cap
from cvxmsbp.portfolio.market import cash_in, held_amounts, prepare
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.origin import Remarks, origin_of
from cvxmsbp.portfolio.outlook import outlook
from cvxmsbp.portfolio.plans import Plan, make_plans, note_faults, with_origin
from cvxmsbp.portfolio.strategy import (
    Strategy,
    checked_strategy,
    estimator_of,
    forward_period,
    trading_strategy,
)

# A position is concentrated above this share of the wealth, if that is also well above 1/n.
_CONCENTRATED = 0.25
_TIMES_EQUAL_WEIGHT = 1.5


def plan_forward(
    returns: Any,
    strategy: Strategy | None = None,
    *,
    holdings: Any = None,
    cash: float = 0.0,
    horizon: int = 3,
    lookback: int | None = None,
    risk_free: float = 0.0,
) -> Plan:
    """Forecast the coming periods from the latest returns, and plan them from what is held.

    This is the step that `cvxmsbp.study.backtest` takes at each of its dates. `Plan.orders` turns
    the answer into shares to trade.

    Parameters
    ----------
    returns : DataFrame, shape (n_rows, n)
        Simple returns as fractions.
    strategy : Strategy, optional
        By default `trading_strategy()`; for advice, `prudent_strategy()` is the better start. Its
        period is a month unless it says otherwise.
    holdings : Series or dict, optional
        The amounts of money held now, by asset. If `read_holdings` read them from a plan's
        ``holdings.csv``, that file's cash counts too.
    cash : float
        Money on hand, which is invested unless the strategy has a `cash_rate`. A negative amount
        is money to take out. The wealth is this plus the holdings, or 1 if neither is given.
    horizon : int
        The number of coming periods.
    lookback : int, optional
        How many periods' worth of the latest rows to use. By default a year's, or more by the
        strategy's `window_years`. An asset that lacks one of those returns cannot be held.
    risk_free : float
        The yearly rate, as a fraction, for the Sharpe ratio.

    Raises
    ------
    NoPlanError
        If no plan meets the constraints.

    Warns
    -----
    PlanWarning
        If the plan rests on historical means, or its first period puts over a quarter of the
        wealth in an asset that has no cap.

    Examples
    --------
    >>> from cvxmsbp.data import example_prices, example_returns
    >>> from cvxmsbp.portfolio import prudent_strategy
    >>> today = plan_forward(example_returns(), prudent_strategy(cap=0.2), cash=100_000)
    >>> orders = today.orders(example_prices())  # doctest: +SKIP
    """
    if isinstance(returns, Estimates):
        raise InputError("plan_forward makes its own forecast. Pass estimates to plan().")
    strategy = trading_strategy() if strategy is None else checked_strategy(strategy)
    notes = Notes()
    table = usable_returns(returns, notes)
    wealth = number("cash", cash)
    if holdings is not None:
        wealth += held_amounts(holdings, table.columns, notes).sum() + cash_in(holdings)
    elif cash == 0:
        wealth = 1.0
    if wealth <= 0:
        raise InputError(
            f"The holdings and {argument('cash')} add up to {wealth:,.2f}: nothing to invest."
        )

    estimator = estimator_of(strategy)
    forecast = partial(
        latest_forecast,
        table,
        period=forward_period(strategy),
        lookback=lookback,
        rows_per_year=strategy.rows_per_year,
        window_years=strategy.window_years,
    )
    estimates, window = forecast(horizon, estimator=estimator, notes=notes)
    inputs = prepare(estimates, strategy, holdings, wealth, own=True)
    notes.adopt(inputs.notes)
    model = Model(inputs.market, strategy, inputs.current)
    result = make_plans(model, ["msbp"], wealth, risk_free, notes)["msbp"]
    note_faults(result, "msbp", notes, is_alone=True)
    _note_concentration(result, strategy, notes)
    sober = estimates
    if estimator.prior is None:
        sober, _ = forecast(1, estimator=estimator.sober(), notes=Notes())
        _note_history(estimates, strategy, notes)
    notes.emit()
    window.attrs = getattr(returns, "attrs", {})
    result = with_origin(
        result,
        remarks=Remarks.of(window, strategy, notes, holdings),
        is_forecast=True,
        lookback=lookback,
        sober_scenarios=sober.scenarios[0],
        history=table,
        rows_seen=len(window),
    )
    weights, cost = result.holdings.to_numpy()[0] / wealth, result.costs.iloc[0] / wealth
    outcomes: Any = origin_of(result).outcomes(weights, cost)
    return replace(
        result, outlook=outlook(outcomes[0], None, strategy.preferences).rename("forecast")
    )


def _note_history(estimates: Estimates, strategy: Strategy, notes: Notes) -> None:
    """Warn that the plan rests on past means, unless views have replaced them all."""
    if estimates.means.columns[estimates.available[0]].isin(checked_views(strategy.views)).all():
        return
    preset = argument("strategy", "prudent") if flags() else "prudent_strategy()"
    notes.warn(
        "The plan takes past returns for future ones, so it buys past winners and expects too much "
        f"of them. Its outlook does not share that hope. For a sober plan use {preset}, or add "
        f"{argument('expected_returns', 'equilibrium')} to your own strategy.",
        PlanWarning,
    )


def _note_concentration(result: Plan, strategy: Strategy, notes: Notes) -> None:
    """Warn of the largest position that is to be traded now, of those that no cap limits."""
    sizes = result.holdings.iloc[0].abs() / result.wealth["start"].iloc[0]
    threshold = max(_CONCENTRATED, _TIMES_EQUAL_WEIGHT / len(sizes))
    limits = strategy.constraints
    free = np.isinf(Cap(limits).levels(sizes.index))
    if limits.max_tracking_error is not None:
        # What the benchmark itself holds is the user's own choice.
        free &= sizes > threshold + by_asset(limits.benchmark_weights, sizes.index, 0.0, "Weights")
    sizes = sizes[free]
    if sizes.max() > threshold:
        notes.warn(
            f"The plan is concentrated: {sizes.idxmax()} is {sizes.max():.0%} of the wealth, and "
            f"no cap limits it. Set the largest share of one asset with {argument('cap')}.",
            PlanWarning,
        )
