"""The walk-forward backtest: the only study that is out-of-sample."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from cvxmsbp._validate import choice, number
from cvxmsbp.data.checks import usable_returns
from cvxmsbp.data.estimates import check_horizon, lookback_periods
from cvxmsbp.data.notes import Notes, listing, row_label
from cvxmsbp.data.periods import period_slices, usual_rows, yearly_rows
from cvxmsbp.data.suspects import report_suspects
from cvxmsbp.errors import DataError, PlanWarning
from cvxmsbp.portfolio.market import by_asset
from cvxmsbp.portfolio.metrics import check_risk_free
from cvxmsbp.portfolio.plans import MODELS
from cvxmsbp.portfolio.strategy import Strategy, checked_strategy
from cvxmsbp.portfolio.trading import cost_rates, has_costs
from cvxmsbp.study.account import Account
from cvxmsbp.study.base import NAMES, Study, context, paragraph, winners
from cvxmsbp.study.parallel import workers
from cvxmsbp.study.sweeps import grid
from cvxmsbp.study.walk import Forecaster, Track, Walk

# A last period with less than this share of the usual rows is a stub. Holidays and short months
# take away less.
_WHOLE_PERIOD = 0.75


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Study):
    """The result of `backtest`. All figures are net of costs, from an initial wealth of 1.

    Attributes
    ----------
    metrics : DataFrame
        A row for each of ``msbp``, ``fused_lasso`` and ``equal_weight``. The columns are the final
        ``wealth``; the compound ``annual_return``; the yearly ``volatility`` and ``sharpe``;
        ``max_drawdown``; ``cvar``, the mean loss in the worst 5% of rows; the CPT ``utility`` of
        the whole periods' returns; ``turnover``, purchases plus sales in a year over wealth; the
        total ``costs``; the number of ``failures``; and with ESG the mean ``esg_score``. A
        portfolio that lost all its wealth has no Sharpe ratio and no utility.
    wealth : DataFrame, shape (n_rows + 1, 3)
        Each model's wealth before the first trade, and after each row.
    weights : dict of DataFrame, shape (n_dates, n_assets)
        By model, the fractions of wealth held from the close before each date.
    taus : DataFrame
        The ``tau1`` and ``tau2`` that each model used at each date.
    failures : DataFrame
        The ``date``, ``model`` and ``reason`` of each plan that failed.
    """

    wealth: pd.DataFrame
    weights: dict[str, pd.DataFrame]
    taus: pd.DataFrame
    failures: pd.DataFrame


def backtest(
    returns: Any,
    strategy: Strategy | None = None,
    *,
    horizon: int = 3,
    lookback: int | None = None,
    cost_bps: float = 10.0,
    forecast: Forecaster | None = None,
    tau1: float | Iterable[float] | None = None,
    tau2: float | Iterable[float] | None = None,
    on_failure: str = "hold",
    risk_free: float = 0.0,
    n_jobs: int = 1,
    progress: bool = False,
) -> Backtest:
    """At each period's start, plan from earlier data only, trade the first period, and hold.

    Parameters
    ----------
    returns : DataFrame, shape (n_rows, n_assets)
        Simple returns as fractions, with NaN where an asset is not listed, and -1 for a bankruptcy.
    strategy : Strategy, optional
        Its period is a month unless it says otherwise, and never less than a row.
    horizon : int
        The periods in each plan.
    lookback : int, optional
        The periods in which an asset must have every return to be held; by default a year's,
        and at least two rows. Trading starts after that many.
    cost_bps : float
        The cost of trading, in basis points of the amount bought or sold. Every account is
        charged it. The strategy's own `cost_bps` is what its plans expect, and is not charged.
    forecast : callable, optional
        ``forecast(history, horizon)`` returns `Estimates` from all earlier returns of the assets
        that can be held. By default each period is expected to be like the lookback.
    tau1, tau2 : float or sequence of float, optional
        A grid to choose from. Every pair is traded on paper, and each date uses the pair with the
        best Sharpe ratio so far; the first uses the strategy's own, if it is in the grid.
    on_failure : {"hold", "raise"}
        Whether a plan that is infeasible or does not settle leaves the holdings as they are, with
        a warning, or raises an error.
    risk_free, n_jobs, progress
        As in `sweep`.
    """
    strategy, notes = checked_strategy(strategy), Notes()
    source, returns = returns, usable_returns(returns, notes)
    choice("on_failure", on_failure, ("hold", "raise"))
    check_horizon(horizon)
    check_risk_free(risk_free)
    cost_rate = number("cost_bps", cost_bps, at_least=0, at_most=1000) / 1e4
    if has_costs(strategy) and (cost_rates(strategy, returns.columns) != cost_rate).any():
        notes.add(f"Trades are charged {cost_bps:g} basis points, not what the plans expect.")
    period = strategy.period or "month"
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
    _check_inputs(returns, strategy, len(periods), lookback, notes)
    tau1, tau2 = (
        grid(name, getattr(strategy, name) if values is None else values)
        for name, values in (("tau1", tau1), ("tau2", tau2))
    )
    pairs, own = list(product(tau1, tau2)), (strategy.tau1, strategy.tau2)

    def track(model: str, taus: tuple[float, float]) -> Track:
        return Track(model, taus, Account(np.zeros(returns.shape[1]), cost_rate))

    real = [track(model, own if own in pairs else pairs[0]) for model in MODELS]
    on_paper = [track(model, taus) for model in MODELS[:2] for taus in pairs if len(pairs) > 1]
    walk = Walk(returns, strategy, horizon, rows, yearly, forecast, on_failure == "raise", notes)
    with workers(n_jobs) as run:
        for k in tqdm(
            range(lookback, len(periods)), unit="date", disable=not progress, leave=False
        ):
            _choose_taus(real, on_paper, yearly, risk_free)
            window = slice(periods[k - lookback].start, periods[k].start)
            walk.advance(real + on_paper, window, periods[k], run)

    traded = periods[lookback:]
    _note_faults(real, returns, traded, notes)
    _note_forced_losses(real, len(traded), notes)
    settings = {
        "period": period,
        "horizon": horizon,
        "lookback": lookback,
        "cost_bps": cost_bps,
        "tau1": tau1,
        "tau2": tau2,
        "forecast": forecast or "like the lookback",
        "on_failure": on_failure,
        "risk_free": risk_free,
    }
    return Backtest(
        **_results(real, walk, traded, risk_free),
        **context(source, strategy, notes, **settings),
    )


def _check_inputs(
    returns: pd.DataFrame, strategy: Strategy, periods: int, lookback: int, notes: Notes
) -> None:
    if periods <= lookback:
        raise DataError(
            f"The returns cover {periods} periods, and the first {lookback} only feed the "
            "forecast. Use more data, shorter periods or a smaller lookback=."
        )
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


def _choose_taus(real: list[Track], on_paper: list[Track], yearly: float, risk_free: float) -> None:
    for track in real:
        rivals = [rival for rival in on_paper if rival.model == track.model]
        scores = np.array([rival.account.sharpe(yearly, risk_free) for rival in rivals])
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
                f"The {track.model} plan failed at {dates}, where the holdings were kept. At the "
                f"first: {track.failures[0][1]}",
                PlanWarning,
            )
        if track.account.ruined:
            notes.warn(f"The {track.model} portfolio lost all its wealth.", PlanWarning)


def _results(
    tracks: list[Track], walk: Walk, traded: list[slice], risk_free: float
) -> dict[str, Any]:
    index, assets = walk.returns.axes
    dates = index[[rows.start for rows in traded]]
    whole = len(traded)
    if traded[-1].stop - traded[-1].start < _WHOLE_PERIOD * walk.period_rows:
        whole -= 1
        walk.notes.add(f"The utility leaves out the stub of a period from {row_label(dates[-1])}.")
    rows = {}
    for track in tracks:
        row = track.account.metrics(walk.rows_per_year, risk_free, walk.strategy.preferences, whole)
        rows[track.model] = row | {"failures": len(track.failures)}
        if track.scores:
            rows[track.model]["esg_score"] = float(np.mean(track.scores))
    metrics = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    first, last = row_label(dates[0]), row_label(index[-1])
    failures = [(date, t.model, reason) for t in tracks for date, reason in t.failures]
    taus = {t.model: pd.DataFrame(t.used_taus, dates, ["tau1", "tau2"]) for t in tracks[:2]}
    return {
        "metrics": metrics,
        "basis": f"Out-of-sample and net of costs, from {first} to {last}.",
        "verdict": _verdict(metrics, len(dates)),
        "wealth": pd.DataFrame(
            {t.model: t.account.path for t in tracks}, index[traded[0].start - 1 :]
        ),
        "weights": {t.model: pd.DataFrame(t.account.weights, dates, assets) for t in tracks},
        "taus": pd.concat(taus, axis=1),
        "failures": pd.DataFrame(failures, columns=["date", "model", "reason"]),
    }


def _verdict(metrics: pd.DataFrame, dates: int) -> str:
    """Name the winners among the models that ever traded, and those that failed."""
    criteria = {
        "wealth": ("highest final wealth", 1),
        "sharpe": ("highest Sharpe ratio", 1),
        "utility": ("highest realised utility", 1),
    }
    failures = metrics["failures"]
    ruined = metrics["wealth"] <= 0
    sentences = winners("Out-of-sample", metrics[(failures < dates) & ~ruined], criteria)
    sentences += [f"{NAMES[model]} lost all its wealth." for model in metrics.index[ruined]]
    sentences += [
        f"{NAMES[m]} had no plan at {n} of {dates} dates." for m, n in failures.items() if n
    ]
    return paragraph(sentences)
