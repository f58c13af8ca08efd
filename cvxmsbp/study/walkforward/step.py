"""One date of a walk forward: forecast from the past, plan, trade and hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._types import Floats
from cvxmsbp.data.estimates import Estimates, forecasted, revised
from cvxmsbp.data.periods import survivors, widened
from cvxmsbp.errors import InputError, NoPlanError
from cvxmsbp.portfolio.market import Market
from cvxmsbp.portfolio.metrics import MATERIAL, mean_score
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.money import period_growth, solve_models
from cvxmsbp.portfolio.plans import note_idle_utility
from cvxmsbp.portfolio.strategy import Strategy, cash_return, estimator_of
from cvxmsbp.study.base import evidence
from cvxmsbp.study.walkforward.account import Account, Room
from cvxmsbp.study.walkforward.baselines import minimum_variance

Forecaster = Callable[[pd.DataFrame, int], Estimates]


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
    failures: list[tuple[Any, str]] = field(default_factory=list)
    used_taus: list[tuple[float, float]] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    forced_losses: dict[Any, float] = field(default_factory=dict)
    solves: list[dict[str, Any]] = field(default_factory=list)
    """What is known of each traded plan's optimality."""


@dataclass(frozen=True)
class Walk:
    """What stays the same from date to date, and what is noted on the way."""

    returns: pd.DataFrame
    strategy: Strategy
    horizon: int
    period_rows: float
    rows_per_year: float
    forecaster: Forecaster | None
    raise_failures: bool
    notes: Notes

    def advance(
        self, tracks: list[Track], window: slice, period: slice, run: Callable[..., Any]
    ) -> None:
        """Trade every track on the rows before `period`, and hold through it."""
        date = self.returns.index[period.start]
        assets = self.returns.columns
        market = self._market(window)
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
                if self.raise_failures:
                    raise NoPlanError(
                        f"The {track.name} plan for {row_label(date)} failed. {answer}"
                    )
                track.failures.append((date, answer))
                track.account.sell(np.isnan(self.returns.iloc[period.start - 1].to_numpy()))
                continue
            weights = np.zeros(len(assets))
            weights[columns] = room.share * answer
            track.account.trade(weights)
            if market and market.scores is not None and answer.any():
                track.scores.append(mean_score(answer[None], market.scores[:1]))
        rows = self.returns.iloc[period].to_numpy()
        interest = cash_return(self.strategy, 1 / self.rows_per_year)
        for track in tracks:
            track.used_taus.append(track.taus)
            track.account.hold(rows, interest)

    def _market(self, window: slice) -> Market | None:
        """Forecast the assets that have every return in `window` and still exist, if any do."""
        recent = survivors(self.returns.iloc[window]).dropna(axis=1)
        if recent.empty:
            return None
        if self.forecaster is None:
            if years := self.strategy.window_years:
                history = self.returns.iloc[: window.stop][recent.columns]
                recent = widened(history, len(recent), years * self.rows_per_year)
            lengths = self.period_rows, self.rows_per_year
            estimates = forecasted(
                recent, self.horizon, *lengths, estimator_of(self.strategy), self.notes
            )
        else:
            estimates = self.forecaster(
                self.returns.iloc[: window.stop][recent.columns].copy(), self.horizon
            )
            estimates = self._adopted(estimates, recent)
        return Market.of(estimates, self.strategy, self.notes)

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
            estimates, means=means, years=self.period_rows / self.rows_per_year, as_of=as_of
        )

    def _strategy(self, track: Track, assets: pd.Index, turnover: float | None) -> Strategy:
        limits = replace(self.strategy.constraints, max_turnover=turnover)
        for name in ("cap", "position_floor"):
            if hasattr(given := getattr(limits, name), "items"):
                own: Any = {asset: size for asset, size in given.items() if asset in assets}
                limits = replace(limits, **{name: own})
        return replace(self.strategy, tau1=track.taus[0], tau2=track.taus[1], constraints=limits)

    def _room(self, track: Track, columns: Any) -> Room:
        # These are yardsticks, and keep to no limit.
        is_free = track.model in ("equal_weight", "minimum_variance")
        limit = None if is_free else self.strategy.constraints.max_turnover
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
    return _Decision(solved.w[0], notes, _forced_loss(model, solved.w), evidence(solved.stats))


def _forced_loss(model: Model, w: Floats) -> float:
    if model.target is None or model.target >= 1 or model.strategy.terminal_is_floor:
        return 0.0
    if not model.blended_budget:
        return 1 - model.target
    # The target is ESG-valued, so only the plan itself tells whether money is lost.
    return 1 - period_growth(w, model.market.estimates.means.to_numpy()).prod()
