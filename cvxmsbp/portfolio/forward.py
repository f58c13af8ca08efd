"""Forecast from the latest returns, and plan the coming periods."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._validate import number
from cvxmsbp.data.estimates import Estimates, latest_forecast
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.errors import InputError, PlanWarning
from cvxmsbp.portfolio.limits.kinds import Cap
from cvxmsbp.portfolio.market import held_amounts, prepare
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.origin import Remarks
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
    """Expect the coming periods to be like the latest returns, and plan them from what is held.

    This is the step that `cvxmsbp.study.backtest` takes at each of its dates. `Plan.orders` turns
    the answer into shares to trade.

    Parameters
    ----------
    returns : DataFrame, shape (n_rows, n)
        Simple returns as fractions.
    strategy : Strategy, optional
        By default `trading_strategy()`. Its period is a month unless it says otherwise.
    holdings : Series or dict, optional
        The amounts of money held now, by asset.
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
        If the first period puts over a quarter of the wealth in an asset that has no cap.

    Examples
    --------
    >>> from cvxmsbp.data import example_prices, example_returns
    >>> today = plan_forward(example_returns(), trading_strategy(cap=0.2), cash=100_000)
    >>> orders = today.orders(example_prices())  # doctest: +SKIP
    """
    if isinstance(returns, Estimates):
        raise InputError("plan_forward makes its own forecast. Pass estimates to plan().")
    strategy = trading_strategy() if strategy is None else checked_strategy(strategy)
    notes = Notes()
    table = usable_returns(returns, notes)
    wealth = number("cash", cash)
    if holdings is not None:
        wealth += held_amounts(holdings, table.columns, notes).sum()
    elif cash == 0:
        wealth = 1.0
    if wealth <= 0:
        raise InputError(
            f"The holdings and {argument('cash')} add up to {wealth:,.2f}: nothing to invest."
        )

    period = forward_period(strategy)
    estimates, window = latest_forecast(
        table,
        horizon,
        period,
        estimator_of(strategy),
        notes,
        lookback=lookback,
        rows_per_year=strategy.rows_per_year,
        window_years=strategy.window_years,
    )
    inputs = prepare(estimates, strategy, holdings, wealth)
    notes.adopt(inputs.notes)
    model = Model(inputs.market, strategy, inputs.current)
    result = make_plans(model, ["msbp"], wealth, risk_free, notes)["msbp"]
    note_faults(result, "msbp", notes)
    _note_concentration(result, strategy, notes)
    notes.emit()
    window.attrs = getattr(returns, "attrs", {})
    remarks = Remarks.of(window, strategy, notes, holdings)
    return with_origin(result, remarks=remarks, is_forecast=True, lookback=lookback)


def _note_concentration(result: Plan, strategy: Strategy, notes: Notes) -> None:
    """Warn of the largest position that is to be traded now, of those that no cap limits."""
    sizes = result.holdings.iloc[0].abs() / result.wealth["start"].iloc[0]
    threshold = max(_CONCENTRATED, _TIMES_EQUAL_WEIGHT / len(sizes))
    sizes = sizes[np.isinf(Cap(strategy.constraints).levels(sizes.index))]
    if sizes.max() > threshold:
        notes.warn(
            f"The plan is concentrated: {sizes.idxmax()} is {sizes.max():.0%} of the wealth, and "
            f"no cap limits it. Set the largest share of one asset with {argument('cap')}.",
            PlanWarning,
        )
