"""One strategy's walk through its dates.

At each date it takes the two steps of a forward plan, `latest_market` and `plan_on`, on the earlier
rows alone. Then it trades the plan's first period, and holds until the next date.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from tqdm import tqdm

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._types import Floats, Indices
from cvxmsbp.data.estimates import Estimates
from cvxmsbp.data.periods import LEAST_ROWS, period_slices, rows_in_a_year, usual_rows
from cvxmsbp.errors import DataError, InputError, NoPlanError, PlanWarning
from cvxmsbp.portfolio.forward import latest_market, plan_on
from cvxmsbp.portfolio.market import Market
from cvxmsbp.portfolio.metrics import MATERIAL, mean_score
from cvxmsbp.portfolio.models.problems import cost_rates, has_costs
from cvxmsbp.portfolio.strategy import Strategy, cash_return, changed, forward_period
from cvxmsbp.study.base import evidence
from cvxmsbp.study.metrics import sharpe
from cvxmsbp.study.parallel import workers
from cvxmsbp.study.walkforward.account import Account
from cvxmsbp.study.walkforward.baselines import minimum_variance

# A last interval with less than this share of the usual rows is incomplete. Holidays and short
# months take away less.
_WHOLE_INTERVAL = 0.75
# Trading starts once this share of the first forecast's rows exist, since calendar years vary.
_WHOLE_WINDOW = 0.95


@dataclass(frozen=True)
class Schedule:
    """A strategy on a table of returns."""

    strategy: Strategy
    """With its period stated, and at least a row long."""
    traded: list[slice]
    """The rows from each date to the next."""
    spans: Indices
    """Shape (k, 2): the row before each date, and the last row of the period that follows it. Only
    whole periods are here. They overlap if the strategy plans again within a period."""
    rows_per_year: float


def schedule_of(returns: pd.DataFrame, strategy: Strategy, notes: Notes) -> Schedule:
    """Find a strategy's dates. The first comes after a year of rows, or a shorter window."""
    yearly = rows_in_a_year(returns.index, strategy.rows_per_year)
    period = forward_period(strategy)
    if usual_rows(period, yearly) < 1:
        notes.add(f"The rows are more than a {period} apart, so each is a period.")
        period = 1
    rows = usual_rows(period, yearly)
    interval = min(period, strategy.replan or period, key=lambda own: usual_rows(own, yearly))
    if not isinstance(returns.index, pd.DatetimeIndex) or usual_rows(interval, yearly) < 1:
        interval = math.ceil(usual_rows(interval, yearly))
    needed = max(_WHOLE_WINDOW * min(strategy.window_years or 1, 1) * yearly, LEAST_ROWS)
    traded = [part for part in period_slices(returns.index, interval) if part.start >= needed]
    if not traded:
        raise DataError(
            f"The {len(returns)} rows of returns only feed the first forecast. Use more data, "
            f"shorter periods, or a {argument('window_years')} below 1."
        )

    step = usual_rows(interval, yearly)
    befores = np.array([part.start - 1 for part in traded])
    if (rows / step).is_integer():
        is_cut_short = len(returns) - traded[-1].start < _WHOLE_INTERVAL * step
        ends = [part.stop - 1 for part in (traded[:-1] if is_cut_short else traded)]
        lasts = ends[int(rows / step) - 1 :]
    else:
        lasts = [last for last in befores + round(rows) if last < len(returns)]
    spans = np.array([befores[: len(lasts)], lasts], int).T
    return Schedule(replace(strategy, period=period), traded, spans, yearly)


Forecaster = Callable[[pd.DataFrame, int], Estimates]
OPTIMISED = ("msbp", "fused_lasso")
"""The models that have taus, and keep to the strategy's limits."""


class Terms(NamedTuple):
    """The arguments of `backtest` that hold for all its strategies."""

    forecast: Forecaster | None
    grids: dict[str, list[float]]
    """The values of ``tau1`` and ``tau2`` to choose from, where they are given."""
    raise_failures: bool
    risk_free: float
    usual_bps: float
    """What the accounts pay for trading if the strategy has no costs."""


class Decision(NamedTuple):
    """What one model does at one date."""

    weights: Floats | None = None
    """None if it has no plan, and `failure` then says why."""
    failure: str = ""
    promise: dict[str, float] | None = None
    solve: dict[str, Any] | None = None
    """What is known of the plan's optimality."""
    score: float | None = None


@dataclass
class Track:
    """One model's account, and at each of its dates the taus and the decision."""

    name: str
    model: str
    taus: tuple[float, ...]
    account: Account
    used_taus: list[tuple[float, ...]] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)


@dataclass(frozen=True)
class Walk:
    """A strategy, and the baselines that share its forecasts."""

    returns: pd.DataFrame
    models: dict[str, str]
    """The model behind each name in the results."""
    schedule: Schedule
    terms: Terms

    def run(self, n_jobs: int, progress: bool) -> tuple[list[Track], Notes]:
        """Walk through all the dates, and return what happened to each model."""
        strategy, notes = self.schedule.strategy, Notes()
        own = {"tau1": strategy.tau1, "tau2": strategy.tau2}
        pairs = list(product(*(self.terms.grids.get(name, [own[name]]) for name in own)))
        first = next((pair for pair in pairs if pair == tuple(own.values())), pairs[0])
        paid = strategy if has_costs(strategy) else replace(strategy, cost_bps=self.terms.usual_bps)
        rates = cost_rates(paid, self.returns.columns)

        def track(name: str, taus: tuple[float, ...]) -> Track:
            return Track(name, self.models[name], taus, Account(np.zeros(rates.size), rates))

        real = [track(name, first) for name in self.models]
        tuned = [t.name for t in real if t.model in OPTIMISED and len(pairs) > 1]
        on_paper = [track(name, pair) for name in tuned for pair in pairs]
        with workers(n_jobs) as run:
            for rows in tqdm(self.schedule.traded, unit="date", disable=not progress, leave=False):
                self._choose_taus(real, on_paper)
                self._advance(real + on_paper, rows, run, notes)
        for each in real:
            if all(decision.failure for decision in each.decisions):
                reason = each.decisions[0].failure
                raise NoPlanError(f"No date had a plan of {each.name}. At the first: {reason}")
        return real, notes

    def _choose_taus(self, real: list[Track], on_paper: list[Track]) -> None:
        """Give each real track the taus with the best Sharpe ratio on paper so far."""
        terms = self.schedule.rows_per_year, self.terms.risk_free
        for track in real:
            rivals = [rival for rival in on_paper if rival.model == track.model]
            scores = np.array([sharpe(rival.account.path, *terms) for rival in rivals])
            if np.isfinite(scores).any():
                track.taus = rivals[np.nanargmax(scores)].taus

    def _advance(self, tracks: list[Track], rows: slice, run: Any, notes: Notes) -> None:
        """Trade every track on the rows before `rows`, and hold through them."""
        strategy, assets = self.schedule.strategy, self.returns.columns
        history = self.returns.iloc[: rows.start]
        forecast = partial(self._forecast, history) if self.terms.forecast else None

        # Tracks share a market, unless they hold different assets that are in doubt.
        @cache
        def market(*held: Any) -> Market:
            return latest_market(history, strategy, notes, held=held, forecast=forecast)

        fixed = assets.isin(list(market().fixed))
        # A halted asset is kept until it trades again. One that never does has been delisted.
        delisted = fixed & self.returns.iloc[rows.start :].isna().all().to_numpy()
        tasks = []
        for track in tracks:
            account = track.account
            if (sold := delisted & (account.amounts != 0)).any():
                account.trade(np.zeros(len(assets)), ~sold)
                notes.add(
                    f"The prices of {listing(assets[sold])} end, so it was sold at its last close. "
                    "Any loss on delisting is left out."
                )
            own = replace(strategy, tau1=track.taus[0], tau2=track.taus[1])
            held = assets[fixed & (account.amounts != 0)]
            tasks.append((market(*held), own, track.model, account))
        interest = cash_return(strategy, 1 / self.schedule.rows_per_year)
        for track, (decision, own_notes) in zip(tracks, run(_decide, tasks), strict=True):
            notes.adopt(own_notes)
            if decision.failure and self.terms.raise_failures:
                date = row_label(self.returns.index[rows.start])
                raise NoPlanError(f"The {track.name} plan for {date} failed. {decision.failure}")
            if decision.weights is not None:
                track.account.trade(decision.weights, fixed)
            track.decisions.append(decision)
            track.used_taus.append(track.taus)
            track.account.hold(self.returns.iloc[rows].to_numpy(), interest)

    def _forecast(self, history: pd.DataFrame, window: pd.DataFrame) -> Estimates:
        """Call the user's forecast, and give it the assets and dates of the `window`."""
        strategy, yearly = self.schedule.strategy, self.schedule.rows_per_year
        assets = window.dropna(axis=1).columns
        forecast: Any = self.terms.forecast
        given = forecast(history[assets].copy(), strategy.horizon)
        if not isinstance(given, Estimates):
            raise InputError(f"forecast must return an Estimates; got {type(given).__name__}.")
        means = given.means
        named = given._labelled and means.columns.isin(assets).all()
        if not named and means.columns.equals(pd.RangeIndex(len(assets))):
            means = means.set_axis(assets, axis=1)
        if len(unknown := means.columns.difference(assets, sort=False)):
            raise InputError(
                f"The forecast after {row_label(window.index[-1])} has {listing(unknown)}, which "
                "its history lacks. Forecast only the history's columns."
            )
        # An asset that the forecast leaves out is not available, so any figures can stand for it.
        places = means.columns.get_indexer(window.columns)
        return replace(
            given,
            means=means.iloc[:, places].set_axis(window.columns, axis=1),
            covariances=given.covariances[:, places][:, :, places],
            scenarios=given.scenarios and [rows[:, places] for rows in given.scenarios],
            available=given.available[:, places] & (places >= 0),
            years=usual_rows(forward_period(strategy), yearly) / yearly,
            as_of=window.index[-1] if isinstance(window.index, pd.DatetimeIndex) else None,
        )


def _decide(
    market: Market, strategy: Strategy, model: str, account: Account
) -> tuple[Decision, Notes]:
    """Plan with one model from what an account holds."""
    notes, share = Notes(), 1.0
    if account.wealth <= 0:
        return Decision(), notes
    current = account.current if np.any(account.trades) else None
    if model in OPTIMISED and current is not None and strategy.constraints.max_turnover is not None:
        turnover, share = account.room(
            strategy.constraints.max_turnover, strategy.cash_rate is not None
        )
        current, strategy = current / share, changed(strategy, max_turnover=turnover)
    free = market.estimates.available[0] & ~market.facts.fixed
    # The baselines ignore the limits, but they too cannot trade what is fixed.
    tradable = 1 - account.current[market.facts.fixed].sum()
    if model == "minimum_variance":
        return Decision(tradable * minimum_variance(market.estimates, free)), notes
    try:
        plan = plan_on(market, strategy, current, notes, model=model)
    except (NoPlanError, cp.SolverError) as error:
        return Decision(failure=str(error)), notes
    if model in OPTIMISED and plan.status != cp.OPTIMAL:
        return Decision(failure=f"The solve ended with status {plan.status}."), notes
    weights = (
        share * plan.holdings.to_numpy()[0] if model in OPTIMISED else tradable * free / free.sum()
    )
    has_target = strategy.terminal is not None and not strategy.terminal_is_floor
    if has_target and model in OPTIMISED and plan.wealth["end"].iloc[-1] <= 1 - MATERIAL:
        notes.warn(
            "At some dates the terminal target made the plans aim at a loss. Pass "
            f"{argument('terminal', None)} or {argument('terminal_is_floor', True)} to free them.",
            PlanWarning,
        )
    planned = (1 - plan.costs.iloc[0]) * plan.wealth["end"].iloc[0] - 1
    score = None
    if market.scores is not None and weights.any():
        score = mean_score(weights[None], market.scores[:1])
    promise = {"planned_return": planned, **plan.outlook}
    return Decision(weights, "", promise, evidence(plan), score), notes
