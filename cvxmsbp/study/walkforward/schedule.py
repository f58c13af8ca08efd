"""One strategy's walk through all its dates, with any baselines that share its forecasts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp.data.periods import lookback_periods, period_slices, usual_rows, yearly_rows
from cvxmsbp.data.quality import report_suspects
from cvxmsbp.errors import DataError, PlanWarning
from cvxmsbp.portfolio.market import by_asset
from cvxmsbp.portfolio.strategy import Strategy, forward_period
from cvxmsbp.portfolio.trading import BASIS_POINTS, cost_rates
from cvxmsbp.study.metrics import sharpe
from cvxmsbp.study.parallel import workers
from cvxmsbp.study.sweeps import grid
from cvxmsbp.study.walkforward.account import Account
from cvxmsbp.study.walkforward.step import Forecaster, Track, Walk

OPTIMISED = ("msbp", "fused_lasso")
"""The models that have taus."""
# A last period with less than this share of the usual rows is a stub. Holidays and short months
# take away less.
_WHOLE_PERIOD = 0.75


class Terms(NamedTuple):
    """The arguments of `backtest` that hold for all its strategies."""

    horizon: int
    lookback: int | None
    cost_rate: float
    forecast: Forecaster | None
    tau1: list[float] | None
    tau2: list[float] | None
    raise_failures: bool
    risk_free: float


@dataclass(frozen=True)
class Schedule:
    """A strategy's periods, as slices of the rows. The first `lookback` are not traded."""

    period: str | int
    periods: list[slice]
    lookback: int
    period_rows: float
    rows_per_year: float

    @property
    def traded(self) -> list[slice]:
        """The rows of each period that is traded."""
        return self.periods[self.lookback :]

    @property
    def whole(self) -> list[slice]:
        """The traded periods, without a last one that is a stub."""
        last = self.periods[-1]
        is_stub = last.stop - last.start < _WHOLE_PERIOD * self.period_rows
        return self.traded[:-1] if is_stub else self.traded


class Run(NamedTuple):
    """What happened to the models of one strategy."""

    tracks: list[Track]
    taus: dict[str, list[float]]
    """The grids that the taus were chosen from."""
    notes: Notes


def schedule_of(
    returns: pd.DataFrame, strategy: Strategy, lookback: int | None, notes: Notes
) -> Schedule:
    """Divide the rows into a strategy's periods, and check that it can trade in them."""
    period = forward_period(strategy)
    periods = period_slices(returns.index, period)
    yearly = yearly_rows(returns.index, period, strategy.rows_per_year, notes)
    rows = usual_rows(period, yearly)
    if rows < 1:
        notes.add(f"The rows are more than a {period} apart, so each is a period.")
        period = 1
        rows = 1.0
        periods = period_slices(returns.index, period)
    if periods[0].stop < rows / 2:
        # A stub of a period is too little to count toward the lookback.
        periods = periods[1:]
    lookback = lookback_periods(lookback, rows, yearly)
    if len(periods) <= lookback:
        raise DataError(
            f"The returns cover {len(periods)} periods, and the first {lookback} only feed the "
            "forecast. Use more data, shorter periods or a smaller lookback=."
        )
    _check_inputs(returns, strategy, notes)
    schedule = Schedule(period, periods, lookback, rows, yearly)
    if len(schedule.whole) < len(schedule.traded):
        date = row_label(returns.index[periods[-1].start])
        notes.add(f"The utility leaves out the stub of a period from {date}.")
    return schedule


def run_strategy(
    returns: pd.DataFrame,
    strategy: Strategy,
    models: dict[str, str],
    schedule: Schedule,
    terms: Terms,
    n_jobs: int,
    progress: bool,
) -> Run:
    """Walk forward with each of `models`, which maps the name of a result to its model."""
    notes = Notes()
    if terms.lookback is not None:
        strategy = replace(strategy, window_years=None)
    _note_costs(strategy, returns.columns, terms.cost_rate, notes)
    taus: dict[str, Any] = {
        "tau1": terms.tau1 or grid("tau1", strategy.tau1),
        "tau2": terms.tau2 or grid("tau2", strategy.tau2),
    }
    pairs = list(product(*taus.values()))
    own = (strategy.tau1, strategy.tau2)

    def track(name: str, taus: tuple[float, float]) -> Track:
        account = Account(np.zeros(returns.shape[1]), terms.cost_rate)
        return Track(name, models[name], taus, account)

    real = [track(name, own if own in pairs else pairs[0]) for name in models]
    tuned = [name for name in models if models[name] in OPTIMISED and len(pairs) > 1]
    on_paper = [track(name, pair) for name in tuned for pair in pairs]
    yearly = schedule.rows_per_year
    lengths = terms.horizon, schedule.period_rows, yearly
    walk = Walk(returns, strategy, *lengths, terms.forecast, terms.raise_failures, notes)
    with workers(n_jobs) as run:
        for k, rows in enumerate(
            tqdm(schedule.traded, unit="date", disable=not progress, leave=False)
        ):
            _choose_taus(real, on_paper, yearly, terms.risk_free)
            walk.advance(real + on_paper, slice(schedule.periods[k].start, rows.start), rows, run)

    _note_faults(real, returns, schedule.traded, notes)
    _note_forced_losses(real, len(schedule.traded), notes)
    return Run(real, taus, notes)


def _check_inputs(returns: pd.DataFrame, strategy: Strategy, notes: Notes) -> None:
    report_suspects(returns, returns.index, notes)
    if strategy.constraints.cap is not None:
        by_asset(strategy.constraints.cap, returns.columns, np.inf, "The caps")
    if strategy.constraints.position_floor is not None:
        by_asset(strategy.constraints.position_floor, returns.columns, 0.0, "The position floors")
    if strategy.esg is not None and strategy.esg.scores.ndim == 1:
        notes.warn(
            "The ESG scores have no dates, so the backtest may look ahead: it uses them before "
            "they were known. Give dated scores.",
            PlanWarning,
        )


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
        f"{charge}, but the strategy expects costs of {rates}. The backtest's own cost_bps= sets "
        "what is charged.",
        PlanWarning,
    )


def _choose_taus(real: list[Track], on_paper: list[Track], yearly: float, risk_free: float) -> None:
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
            "terminal=None or terminal_is_floor=True to let them do better.",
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
