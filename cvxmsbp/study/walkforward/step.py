"""One strategy's walk through its dates. At each: forecast from the past, plan, trade and hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from tqdm import tqdm

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._types import Floats
from cvxmsbp.data.estimates import Estimates, forecasted, revised
from cvxmsbp.data.forecasts import checked_views
from cvxmsbp.data.periods import LEAST_ROWS, survivors, widened
from cvxmsbp.errors import InputError, NoPlanError, PlanWarning
from cvxmsbp.portfolio.market import Market
from cvxmsbp.portfolio.metrics import MATERIAL, mean_score
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.money import period_growth, solve_models
from cvxmsbp.portfolio.outlook import outlook, portfolio_returns, sober_returns
from cvxmsbp.portfolio.plans import note_idle_utility
from cvxmsbp.portfolio.strategy import Strategy, cash_return, estimator_of
from cvxmsbp.portfolio.trading import BASIS_POINTS, cost_rates
from cvxmsbp.study.base import evidence
from cvxmsbp.study.metrics import sharpe
from cvxmsbp.study.parallel import workers
from cvxmsbp.study.walkforward.account import Account, Room
from cvxmsbp.study.walkforward.baselines import minimum_variance
from cvxmsbp.study.walkforward.schedule import Schedule

Forecaster = Callable[[pd.DataFrame, int], Estimates]
# Scenarios on the equilibrium forecast, and the number of rows that weights were fitted to.
_Sober = tuple[Floats, int | None]
OPTIMISED = ("msbp", "fused_lasso")
"""The models that have taus, and keep to the strategy's limits."""


class Terms(NamedTuple):
    """The arguments of `backtest` that hold for all its strategies."""

    horizon: int
    cost_rate: float
    forecast: Forecaster | None
    tau1: list[float] | None
    tau2: list[float] | None
    raise_failures: bool
    risk_free: float


class _Decision(NamedTuple):
    """What one plan says about the coming period."""

    answer: Floats | str
    """The weights, or why there are none."""
    notes: Notes
    forced_loss: float = 0.0
    """The share of the wealth that the terminal target makes the whole plan lose."""
    solve: dict[str, Any] | None = None


@dataclass
class Track:
    """One model's account, and what happened at each of its dates."""

    name: str
    model: str
    taus: tuple[float, float]
    account: Account
    starts: list[int] = field(default_factory=list)
    """The first row of each period."""
    failures: list[tuple[Any, str]] = field(default_factory=list)
    used_taus: list[tuple[float, float]] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    forced_losses: dict[Any, float] = field(default_factory=dict)
    solves: list[dict[str, Any]] = field(default_factory=list)
    """What is known of each traded plan's optimality."""
    promises: dict[int, dict[str, float]] = field(default_factory=dict)
    """What was expected of each period that had a plan, by its first row."""


@dataclass(frozen=True)
class Walk:
    """A strategy, and the baselines that share its forecasts."""

    returns: pd.DataFrame
    strategy: Strategy
    models: dict[str, str]
    """The model behind each name in the results."""
    schedule: Schedule
    terms: Terms
    notes: Notes = field(default_factory=Notes)

    @property
    def taus(self) -> dict[str, list[float]]:
        """The grids that the taus are chosen from."""
        return {
            "tau1": self.terms.tau1 or [float(self.strategy.tau1)],
            "tau2": self.terms.tau2 or [float(self.strategy.tau2)],
        }

    def run(self, n_jobs: int, progress: bool) -> tuple[list[Track], Notes]:
        """Walk through all the dates, and return what happened to each model."""
        schedule, terms = self.schedule, self.terms
        self._check_forecast()
        _note_costs(self.strategy, self.returns.columns, terms.cost_rate, self.notes)
        pairs = list(product(self.taus["tau1"], self.taus["tau2"]))
        own = (self.strategy.tau1, self.strategy.tau2)

        def track(name: str, taus: tuple[float, float]) -> Track:
            account = Account(np.zeros(self.returns.shape[1]), terms.cost_rate)
            return Track(name, self.models[name], taus, account)

        real = [track(name, own if own in pairs else pairs[0]) for name in self.models]
        tuned = [t.name for t in real if t.model in OPTIMISED and len(pairs) > 1]
        on_paper = [track(name, pair) for name in tuned for pair in pairs]
        with workers(n_jobs) as run:
            dates = tqdm(schedule.traded, unit="date", disable=not progress, leave=False)
            for oldest, rows in zip(schedule.periods, dates, strict=False):
                _choose_taus(real, on_paper, schedule.rows_per_year, terms.risk_free)
                self._advance(real + on_paper, slice(oldest.start, rows.start), rows, run)
        _note_faults(real, self.returns, schedule.traded, self.notes)
        _note_forced_losses(real, len(schedule.traded), self.notes)
        return real, self.notes

    def _advance(
        self, tracks: list[Track], window: slice, period: slice, run: Callable[..., Any]
    ) -> None:
        """Trade every track on the rows before `period`, and hold through it."""
        date = self.returns.index[period.start]
        assets = self.returns.columns
        market, sober = self._forecasts(window)
        columns = assets.get_indexer(market.estimates.means.columns) if market else np.empty(0, int)
        live = [track for track in tracks if not track.account.ruined]
        rooms = [self._room(track, columns) for track in live]
        tasks = [
            (market, self._strategy(t, assets[columns], room.turnover), t.model, room.current)
            for t, room in zip(live, rooms, strict=True)
        ]
        decisions = list(run(_decide, tasks))
        for track, room, decision in zip(live, rooms, decisions, strict=True):
            answer, notes, forced_loss, solve = decision
            self.notes.adopt(notes)
            if solve is not None:
                track.solves.append(solve)
            if forced_loss >= MATERIAL:
                track.forced_losses[date] = forced_loss
            if isinstance(answer, str):
                if self.terms.raise_failures:
                    raise NoPlanError(
                        f"The {track.name} plan for {row_label(date)} failed. {answer}"
                    )
                track.failures.append((date, answer))
                track.account.sell(np.isnan(self.returns.iloc[period.start - 1].to_numpy()))
                continue
            weights = np.zeros(len(assets))
            weights[columns] = room.share * answer
            cost = track.account.trade(weights)
            if market and sober is not None:
                own = (sober[0], None) if track.model == "equal_weight" else sober
                promise = self._promise(market, own, weights[columns], cost)
                track.promises[period.start] = promise
            if market and market.scores is not None and answer.any():
                track.scores.append(mean_score(answer[None], market.scores[:1]))
        rows = self.returns.iloc[period].to_numpy()
        interest = cash_return(self.strategy, 1 / self.schedule.rows_per_year)
        for track in tracks:
            track.starts.append(period.start)
            track.used_taus.append(track.taus)
            track.account.hold(rows, interest)

    def _check_forecast(self) -> None:
        estimator = estimator_of(self.strategy)
        estimator.check_views(self.returns.columns)
        if self.terms.forecast and (estimator.prior or checked_views(estimator.views)):
            self.notes.warn(
                "The plans use your forecast= as it is, and not the strategy's expected_returns or "
                "views. Those count only in the outlook.",
                PlanWarning,
            )

    def _forecasts(self, window: slice) -> tuple[Market | None, _Sober | None]:
        """Forecast the assets that have every return in `window` and still exist, if any do.

        The second result is for the outlook.
        """
        recent = survivors(self.returns.iloc[window]).dropna(axis=1)
        if recent.empty:
            return None, None
        history = self.returns.iloc[: window.stop][recent.columns]
        lengths = self.schedule.period_rows, self.schedule.rows_per_year
        if years := self.strategy.window_years:
            recent = widened(history, len(recent), years * self.schedule.rows_per_year)
        estimator = estimator_of(self.strategy)
        if self.terms.forecast is None:
            estimates = forecasted(recent, self.terms.horizon, *lengths, estimator, self.notes)
        else:
            given = self.terms.forecast(history.copy(), self.terms.horizon)
            estimates = self._adopted(given, recent)
        market = Market.of(estimates, self.strategy, self.notes)
        if len(recent) < LEAST_ROWS:
            return market, None
        own = recent[estimates.means.columns]
        return market, (estimator.sober().moments(own, *lengths, Notes()).scenarios, len(own))

    def _promise(self, market: Market, sober: _Sober, w: Floats, cost: float) -> dict[str, float]:
        """Return what a plan's own forecast expects of the weights `w`, and their outlook."""
        interest = cash_return(self.strategy, market.estimates.years[0])
        (planned,) = portfolio_returns(market.estimates.means.to_numpy()[:1], w, interest, cost)
        returns = sober_returns(*sober, w, interest, cost)
        return {"planned_return": planned, **outlook(returns, None, self.strategy.preferences)}

    def _adopted(self, estimates: Any, recent: pd.DataFrame) -> Estimates:
        """Check a user's forecast, and give it the labels and dates that it may lack."""
        if not isinstance(estimates, Estimates):
            raise InputError(
                f"forecast must return an Estimates(...); got {type(estimates).__name__}."
            )
        means = estimates.means
        named = estimates._labelled and means.columns.isin(recent.columns).all()
        if not named and means.columns.equals(pd.RangeIndex(recent.shape[1])):
            means = means.set_axis(recent.columns, axis=1)
        if len(unknown := means.columns.difference(recent.columns, sort=False)):
            raise InputError(
                f"The forecast after {row_label(recent.index[-1])} has {listing(unknown)}, which "
                "its history lacks. Forecast only the history's columns."
            )
        as_of = recent.index[-1] if isinstance(recent.index, pd.DatetimeIndex) else None
        return revised(
            estimates,
            means=means,
            years=self.schedule.period_rows / self.schedule.rows_per_year,
            as_of=as_of,
        )

    def _strategy(self, track: Track, assets: pd.Index, turnover: float | None) -> Strategy:
        limits = replace(self.strategy.constraints, max_turnover=turnover)
        return replace(self.strategy, tau1=track.taus[0], tau2=track.taus[1], constraints=limits)

    def _room(self, track: Track, columns: Any) -> Room:
        limit = self.strategy.constraints.max_turnover if track.model in OPTIMISED else None
        return track.account.room(columns, limit, self.strategy.cash_rate is not None)


def _decide(
    market: Market | None, strategy: Strategy, name: str, current: Floats | None
) -> _Decision:
    """Plan with the model `name`, and return the weights of the first period."""
    notes = Notes()
    if market is None:
        return _Decision("No asset has all its returns in the lookback.", notes)
    if name == "minimum_variance":
        return _Decision(minimum_variance(market.estimates), notes)
    try:
        model, answers = solve_models(Model(market, strategy, current), [name], notes)
    except (NoPlanError, cp.SolverError) as error:
        return _Decision(str(error), notes)
    solved = answers[name]
    if name == "equal_weight":
        return _Decision(solved.w[0], notes)
    if name == "msbp":
        note_idle_utility(model, notes)
    if solved.status != cp.OPTIMAL:
        return _Decision(f"The solve ended with status {solved.status}.", notes)
    return _Decision(solved.w[0], notes, _forced_loss(model, solved.w), evidence(solved))


def _forced_loss(model: Model, w: Floats) -> float:
    if model.target is None or model.target >= 1 or model.strategy.terminal_is_floor:
        return 0.0
    if not model.blended_budget:
        return 1 - model.target
    # The target is ESG-valued, so only the plan itself tells whether money is lost.
    return 1 - period_growth(w, model.market.estimates.means.to_numpy()).prod()


def _note_costs(strategy: Strategy, assets: pd.Index, charged: float, notes: Notes) -> None:
    expected = cost_rates(strategy, assets)
    if np.allclose(expected, charged, rtol=1e-9, atol=0):
        return
    charge = f"Trades are charged {charged * BASIS_POINTS:g} basis points"
    if not expected.any():
        notes.add(f"{charge}, which the plans do not weigh: the strategy states no costs.")
        return
    least, most = BASIS_POINTS * expected.min(), BASIS_POINTS * expected.max()
    rates = f"{most:g}" if least == most else f"{least:g} to {most:g}"
    notes.warn(
        f"{charge}, but the strategy expects costs of {rates}. Set what is charged "
        f"with the backtest's own {argument('cost_bps')}.",
        PlanWarning,
    )


def _choose_taus(real: list[Track], on_paper: list[Track], yearly: float, risk_free: float) -> None:
    """Give each real track the taus with the best Sharpe ratio on paper so far."""
    for track in real:
        rivals = [rival for rival in on_paper if rival.model == track.model]
        scores = np.array([sharpe(rival.account.path, yearly, risk_free) for rival in rivals])
        if np.isfinite(scores).any():
            track.taus = rivals[np.nanargmax(scores)].taus


def _note_forced_losses(tracks: list[Track], dates: int, notes: Notes) -> None:
    losses = pd.DataFrame([track.forced_losses for track in tracks]).max()
    if len(losses):
        notes.warn(
            f"At {len(losses)} of {dates} dates, from {row_label(losses.index.min())}, the "
            f"terminal target made the plans aim at a loss, of up to {losses.max():.1%}. Pass "
            f"{argument('terminal', None)} or {argument('terminal_is_floor', True)} to let them do "
            "better.",
            PlanWarning,
        )


def _note_faults(
    tracks: list[Track], returns: pd.DataFrame, traded: list[slice], notes: Notes
) -> None:
    # After a bankruptcy nothing is left to go missing.
    missing = returns.isna() & (returns.ffill() != -1)
    gaps = np.array([missing.iloc[rows].any().to_numpy() for rows in traded])
    held = np.any([np.array(track.account.weights) != 0 for track in tracks], axis=0)
    if (stuck := (gaps & held).any(axis=0)).any():
        notes.warn(
            f"The returns of {listing(returns.columns[stuck])} went missing while they were held. "
            "They kept their last value, so any loss on delisting is left out, and were then sold."
        )
    for track in tracks:
        if track.failures:
            dates = listing(row_label(date) for date, _ in track.failures)
            notes.warn(
                f"The {track.name} plan failed at {dates}, where the holdings were kept. At the "
                f"first: {track.failures[0][1]}",
                PlanWarning,
            )
        if track.account.ruined:
            notes.warn(f"The {track.name} portfolio lost all its wealth.", PlanWarning)
