"""Forecast from the latest returns, and plan the coming periods.

A forward plan is `latest_market` and then `plan_on`. A backtest takes those two steps at each date.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.data.account.statement import Statement
from cvxmsbp.data.estimates import Estimates, forecasted, revised
from cvxmsbp.data.history import Doubt, recent_history
from cvxmsbp.data.periods import rows_in_a_year, usual_rows
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.limits.kinds import PositionFloor
from cvxmsbp.portfolio.market import Market, check_account, weights_of
from cvxmsbp.portfolio.models.problems import Model
from cvxmsbp.portfolio.origin import Remarks, origin_of, outlook
from cvxmsbp.portfolio.plans import Plan, make_plans, note_faults, with_origin
from cvxmsbp.portfolio.strategy import (
    Strategy,
    check_plausible,
    checked_strategy,
    estimator_of,
    forward_period,
    prudent_strategy,
)


def plan_forward(
    returns: Any,
    strategy: Strategy | None = None,
    *,
    holdings: Any = None,
    cash: float = 0.0,
    horizon: int | None = None,
    risk_free: float = 0.0,
) -> Plan:
    """Forecast the coming periods from the latest returns, and plan them from what is held.

    This is the step that `cvxmsbp.study.backtest` takes at each of its dates. `Plan.orders` turns
    the answer into shares to trade. An asset whose returns are in doubt is neither bought nor
    sold, and `Plan.fixed` says why.

    Parameters
    ----------
    returns : DataFrame, shape (n_rows, n)
        Simple returns as fractions.
    strategy : Strategy, optional
        By default `prudent_strategy()`. Its period is a month unless it says otherwise.
    holdings : Series or dict, optional
        The amounts of money held now, by asset. A row of money counts as cash. If `read_holdings`
        read them, the file's cash and its lots count too.
    cash : float
        A deposit, which is invested unless the strategy has a `cash_rate` or a `reserve`. A
        negative amount is a withdrawal. The wealth is this plus the holdings. Without either the
        plan is a model portfolio: its wealth is 1, and its outlook pays for no first purchase.
    horizon : int, optional
        The number of coming periods, in place of the strategy's.
    risk_free : float
        The yearly rate, as a fraction, for the Sharpe ratio.

    Raises
    ------
    DataError
        If the account or a setting is in doubt. It lists every problem.
    NoPlanError
        If no plan meets the constraints.

    Examples
    --------
    >>> from cvxmsbp.data import example_prices, example_returns
    >>> today = plan_forward(example_returns(), cash=100_000)
    >>> orders = today.orders(example_prices())  # doctest: +SKIP
    """
    if isinstance(returns, Estimates):
        raise InputError("plan_forward makes its own forecast. Pass estimates to plan().")
    strategy = prudent_strategy() if strategy is None else checked_strategy(strategy)
    if horizon is not None:
        strategy = replace(strategy, horizon=horizon)
    notes = Notes()
    result = plan_account(returns, strategy, holdings, cash, notes, risk_free)
    notes.emit()
    return result


def plan_account(
    returns: Any,
    strategy: Strategy,
    holdings: Any,
    cash: float,
    notes: Notes,
    risk_free: float = 0.0,
    doubts: Mapping[Any, Doubt] | None = None,
) -> Plan:
    """Do the work of `plan_forward`. The problems already in `notes` stop it along with its own.

    `doubts` are the reasons, by asset, not to trade on prices that the returns do not show.
    """
    check_plausible(strategy, notes)
    table = usable_returns(returns, notes)
    with notes.gathering():
        estimator_of(strategy).check_views(table.columns)
    statement = None if holdings is None else Statement.of(holdings, table.columns, notes)
    is_account = statement is not None or number("cash", cash) != 0
    wealth = number("cash", cash) + (statement.wealth if statement else 0.0) if is_account else 1.0
    check_account(statement, wealth, table.columns, strategy.constraints, notes, is_forward=True)
    notes.check()

    held = [] if statement is None else statement.amounts.loc[lambda x: x != 0].index
    market = latest_market(table, strategy, notes, held=held, doubts=doubts)
    market = replace(market, statement=statement, money=wealth)
    current = weights_of(statement, wealth, market.estimates.means.columns)
    _check_floors(market, strategy, current, notes)
    result = plan_on(market, strategy, current, notes, risk_free=risk_free, pays=is_account)
    note_faults(result, "msbp", notes, is_alone=True)
    if strategy.expected_returns == "history":
        notes.add(
            "The plan takes past returns for future ones, so it buys past winners. Its outlook "
            "does not share that hope, and neither does the prudent preset."
        )
    window: Any = market.window
    window.attrs = getattr(returns, "attrs", {})
    return with_origin(result, remarks=Remarks.of(window, strategy, notes, holdings), history=table)


def latest_market(
    returns: pd.DataFrame,
    strategy: Strategy,
    notes: Notes,
    *,
    held: Collection[Any] = (),
    doubts: Mapping[Any, Doubt] | None = None,
    forecast: Callable[[pd.DataFrame], Estimates] | None = None,
) -> Market:
    """Forecast from the latest of the checked `returns`, and fix the assets that are in doubt.

    Those of them that are `held` count in the risk. A held asset without any returns becomes a
    further column, which keeps its value. A `forecast` takes the place of the strategy's own. It
    gets the window, with NaN for the assets that have no usable rows, and must keep its columns.
    """
    yearly = rows_in_a_year(returns.index, strategy.rows_per_year)
    rows = usual_rows(forward_period(strategy), yearly)
    history = recent_history(returns, strategy.window_years or max(rows / yearly, 1), yearly)
    fixed = {**(doubts or {}), **history.doubts}
    assets = (
        returns.columns.union(pd.Index(list(held)), sort=False) if len(held) else returns.columns
    )
    unused = [asset for asset in fixed if asset not in held]
    window = pd.concat([history.returns, history.doubtful_returns], axis=1)
    window = window.drop(columns=unused, errors="ignore").reindex(columns=assets)

    estimator = estimator_of(strategy)
    if forecast is None:
        estimates = forecasted(window, strategy.horizon, rows, yearly, estimator, notes)
    else:
        estimates = forecast(window)
    sober = estimates.scenarios[0] if forecast is None and estimator.prior else None
    if sober is None:
        sober = estimator.sober().moments(window, rows, yearly, Notes()).scenarios
    if (estimates.available & (in_doubt := assets.isin(list(fixed)))).any():
        estimates = revised(estimates, available=estimates.available & ~in_doubt)
    market = Market.of(estimates, strategy, notes)
    return replace(market, fixed={**fixed, **market.fixed}, sober_scenarios=sober, window=window)


def plan_on(
    market: Market,
    strategy: Strategy,
    current: Floats | None,
    notes: Notes,
    *,
    model: str = "msbp",
    risk_free: float = 0.0,
    pays: bool = True,
) -> Plan:
    """Plan a `latest_market` from the `current` weights, and give the plan its sober outlook.

    The outlook is net of the first trades' costs if the plan `pays` them.
    """
    wealth = market.money or 1.0
    result = make_plans(Model(market, strategy, current), [model], wealth, risk_free, notes)[model]
    weights, cost = result.holdings.to_numpy()[0] / wealth, pays * result.costs.iloc[0] / wealth
    outcomes: Any = origin_of(result).outcomes(weights, cost, fitted=model != "equal_weight")
    figures = outlook(outcomes[0], None, strategy.preferences)
    return replace(result, outlook=figures.rename("forecast"))


def _check_floors(market: Market, strategy: Strategy, current: Floats | None, notes: Notes) -> None:
    """Stop if an asset has a floor of its own, and is held fixed below it."""
    assets = market.estimates.means.columns
    now = pd.Series(np.zeros(len(assets)) if current is None else current, assets)
    for asset, floor in PositionFloor(strategy.constraints).table.items():
        if asset in market.fixed and now.get(asset, floor) < floor:
            notes.stop(
                f"{asset} cannot be bought up to its {argument('position_floor')} of {floor:g}, "
                f"since {market.fixed[asset].wording} Or take the floor off"
            )
    notes.check()
