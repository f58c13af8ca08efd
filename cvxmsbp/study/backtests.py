"""The walk-forward backtest: the only study that is out-of-sample."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from tqdm import tqdm

from cvxmsbp import _stored
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._validate import choice, integer, number
from cvxmsbp.data.periods import check_horizon
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.errors import InputError, PlanWarning
from cvxmsbp.portfolio.metrics import check_risk_free
from cvxmsbp.portfolio.origin import strategy_tables
from cvxmsbp.portfolio.plans import MODELS
from cvxmsbp.portfolio.strategy import MOST_BPS, Strategy, checked_strategy
from cvxmsbp.portfolio.trading import BASIS_POINTS
from cvxmsbp.study import metrics as realised
from cvxmsbp.study.base import Study, context
from cvxmsbp.study.parallel import workers
from cvxmsbp.study.reports.formats import length
from cvxmsbp.study.sweeps import grid
from cvxmsbp.study.walkforward.baselines import BASELINES, benchmark_path
from cvxmsbp.study.walkforward.results import record_of, results
from cvxmsbp.study.walkforward.schedule import Schedule, schedule_of
from cvxmsbp.study.walkforward.step import Forecaster, Terms, Track, Walk

_BESIDE_SEVERAL = ("equal_weight", "minimum_variance")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Study):
    """The result of `backtest`. All figures are net of costs, from an initial wealth of 1.

    The models of one strategy are ``msbp``, ``fused_lasso`` and ``equal_weight``. Those of a dict
    are its names, ``equal_weight`` and ``minimum_variance``. A ``benchmark`` comes last.

    Attributes
    ----------
    metrics : DataFrame
        A row a model. The columns are the final ``wealth``; the compound ``annual_return``; the
        yearly ``volatility`` and ``sharpe``; ``max_drawdown``; ``cvar``, the mean loss in the
        worst 5% of rows; the CPT ``utility`` of the whole periods' returns; ``turnover``,
        purchases plus sales in a year over wealth; the total ``costs``; the number of
        ``failures``; with ESG the mean ``esg_score``; the ``certainty_equivalent``, which is the
        sure return a period of the same utility; and the yearly ``tracking_error`` against the
        benchmark, or else 1/n. A portfolio that lost all its wealth has no Sharpe ratio and no
        utility.
    differences : DataFrame
        Rows by ``model``, ``baseline`` and ``metric``, which is ``sharpe`` or
        ``certainty_equivalent``. The columns are the model's figure less the baseline's, as
        ``difference``; its 95% interval from ``low`` to ``high``; its two-sided ``p_value``; the
        ``adjusted_p_value``, which allows for all the rows; and whether that is ``significant``
        at 5%. Both sides are judged on the model's periods and preferences. A test needs four
        returns, and two portfolios that traded and survived; otherwise it has NaN.
    wealth : DataFrame, shape (n_rows + 1, n_models)
        Each model's wealth before the first trade, and after each row. It is NaN until a model
        that starts later does so.
    weights : dict of DataFrame, shape (n_dates, n_assets)
        By model, the fractions of wealth held from the close before each date.
    trades : DataFrame
        The ``date``, ``model`` and ``asset`` of each ``trade``, which is a fraction of the wealth
        before it, and positive to buy.
    taus : DataFrame
        The ``tau1`` and ``tau2`` that each model used at each date.
    failures : DataFrame
        The ``date``, ``model`` and ``reason`` of each plan that failed.
    strategies : dict of Strategy
        By name, if a dict was given. `strategy` is then the first.
    promises : DataFrame
        A row for each ``model`` and ``date`` with a plan and a whole period: the ``planned_return``
        on the plan's own forecast, the figures of `Plan.outlook`, and the return ``earned``.
    promised_and_earned : DataFrame
        A row for each ``model`` and ``figure`` of those: its mean as ``promised``, and its value in
        the returns ``earned``. The mean of the volatilities is their root mean square.

    Notes
    -----
    A result that was pickled before they existed has None for `differences`, `trades` and the
    promises. So has one without a whole period that was planned, for the promises.
    """

    wealth: pd.DataFrame
    weights: dict[str, pd.DataFrame]
    taus: pd.DataFrame
    failures: pd.DataFrame
    differences: pd.DataFrame | None = None
    trades: pd.DataFrame | None = None
    strategies: dict[str, Strategy] | None = None
    promises: pd.DataFrame | None = None
    promised_and_earned: pd.DataFrame | None = None
    _optimality: str = ""

    @property
    def optimality(self) -> str:
        """Whether the behavioural plans are proven optimal, or the best local optima found."""
        return self._optimality

    @property
    def yearly_returns(self) -> pd.DataFrame:
        """Each model's return in each year, of which the first and the last may be parts."""
        return realised.yearly_returns(self.wealth, self.settings["rows_per_year"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_stored.backtest(state))

    def _period_name(self, model: str | None = None) -> str:
        """Name the length of a strategy's periods, or else the length that they all share."""
        period = self.settings["period"]
        if isinstance(period, dict):
            period = period.get(model, "period")
        return (
            period if isinstance(period, str) else length(period / self.settings["rows_per_year"])
        )

    def _printed(self) -> list[pd.DataFrame]:
        tables = [self.metrics.T]
        if (both := self.promised_and_earned) is not None:
            own = both[~both.index.isin(BASELINES, level="model")]
            tables.append(own.rename_axis(columns=f"a {self._period_name()}"))
        if self.differences is not None:
            tables.append(self.differences.drop(columns="significant"))
        return [table for table in tables if len(table)]


def backtest(
    returns: Any,
    strategy: Strategy | Mapping[str, Strategy] | None = None,
    *,
    benchmark: Any = None,
    horizon: int = 3,
    lookback: int | None = None,
    cost_bps: float = 10.0,
    forecast: Forecaster | None = None,
    tau1: float | Iterable[float] | None = None,
    tau2: float | Iterable[float] | None = None,
    on_failure: str = "hold",
    risk_free: float = 0.0,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = False,
) -> Backtest:
    """At each period's start, plan from earlier data only, trade the first period, and hold.

    Parameters
    ----------
    returns : DataFrame, shape (n_rows, n_assets)
        Simple returns as fractions, with NaN where an asset is not listed, and -1 for a bankruptcy.
    strategy : Strategy or dict of Strategy, optional
        Its period is a month unless it says otherwise, and never less than a row. A dict gives
        several by name, and each runs as it would alone. The baselines then have the first one's
        periods, forecasts and preferences.
    benchmark : Series, optional
        The simple returns of an index, which pays no costs. They are compounded between the dates
        of `returns`, and must cover those that are traded.
    horizon : int
        The periods in each plan.
    lookback : int, optional
        The periods in which an asset must have every return to be held; by default a year's,
        and at least two rows. Trading starts after that many.
    cost_bps : float
        The cost of trading, in basis points of the amount bought or sold. Every account is
        charged it. The strategy's own `cost_bps` is what its plans expect; a warning says if the
        two differ.
    forecast : callable, optional
        ``forecast(history, horizon)`` returns `Estimates` from all earlier returns of the assets
        that can be held. By default each period is expected to be like the lookback.
    tau1, tau2 : float or sequence of float, optional
        A grid to choose from. Every pair is traded on paper, and each date uses the pair with the
        best Sharpe ratio so far; the first uses the strategy's own, if it is in the grid.
    on_failure : {"hold", "raise"}
        Whether a plan that is infeasible or does not settle leaves the holdings as they are, with
        a warning, or raises an error.
    seed : int
        For the bootstrap behind `Backtest.differences`.
    risk_free, n_jobs, progress
        As in `sweep`.
    """
    several = isinstance(strategy, Mapping)
    strategies = _named(strategy)
    leader = next(iter(strategies))
    notes = Notes()
    source = returns
    returns = usable_returns(returns, notes)
    choice("on_failure", on_failure, ("hold", "raise"))
    seed = integer("seed", seed, at_least=0)
    terms = Terms(
        horizon=check_horizon(horizon),
        cost_rate=number("cost_bps", cost_bps, at_least=0, at_most=MOST_BPS) / BASIS_POINTS,
        forecast=forecast,
        tau1=None if tau1 is None else grid("tau1", tau1),
        tau2=None if tau2 is None else grid("tau2", tau2),
        raise_failures=on_failure == "raise",
        risk_free=check_risk_free(risk_free),
    )
    schedules = _schedules(returns, strategies, lookback, notes)
    models = {name: {name: "msbp"} for name in strategies}
    models[leader] |= {name: name for name in (_BESIDE_SEVERAL if several else MODELS)}
    # A lookback that is given is the whole window of the forecasts.
    window: dict[str, Any] = {} if lookback is None else {"window_years": None}
    walks = {
        name: Walk(returns, replace(own, **window), models[name], schedules[name], terms)
        for name, own in strategies.items()
    }
    records = {}
    if benchmark is not None:
        path = benchmark_path(benchmark, returns, schedules[leader].traded[0].start, notes)
        records["benchmark"] = record_of(walks[leader], path)

    runs = dict(zip(strategies, _run_all(list(walks.values()), n_jobs, progress), strict=True))
    _adopt({name: own_notes for name, (_, own_notes) in runs.items()}, notes)
    walked = [(walks[name], track) for name, (tracks, _) in runs.items() for track in tracks]
    # The strategies come before the baselines.
    walked.sort(key=lambda pair: pair[1].name not in strategies)
    records = {t.name: record_of(walk, t.account.path, t) for walk, t in walked} | records
    if len({(schedules[name].period, s.preferences) for name, s in strategies.items()}) > 1:
        notes.add(
            "Each strategy's utility and certainty equivalent are for its own periods and "
            f"preferences, and the baselines' for those of {leader}. Compare them through the "
            "differences, which judge both sides alike."
        )

    settings = _settings(walks) | {
        "horizon": horizon,
        "cost_bps": cost_bps,
        "forecast": forecast or "like the lookback",
        "on_failure": on_failure,
        "risk_free": risk_free,
        "rows_per_year": schedules[leader].rows_per_year,
        "seed": seed,
    }
    if benchmark is not None:
        settings["benchmark"] = getattr(benchmark, "name", None) or "given"
    tables = [table for other in strategies.values() for table in strategy_tables(other)]
    described = context(source, strategies[leader], notes, *tables, **settings)
    return Backtest(
        **results(records, [track for _, track in walked], returns, seed),
        strategies=strategies if several else None,
        **described,
    )


def _named(strategy: Any) -> dict[str, Strategy]:
    if not isinstance(strategy, Mapping):
        return {"msbp": checked_strategy(strategy)}
    if not strategy:
        raise InputError('The dict of strategies is empty. Give one, as in {"mine": Strategy()}.')
    for name, value in strategy.items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"A strategy's name must be a word; got {name!r}.")
        if name in BASELINES:
            raise InputError(f"{name!r} is the name of a baseline. Give the strategy another.")
        if not isinstance(value, Strategy):
            raise InputError(f"The strategy {name!r} must be a Strategy(...); got {value!r}.")
    return dict(strategy)


def _schedules(
    returns: pd.DataFrame, strategies: dict[str, Strategy], lookback: int | None, notes: Notes
) -> dict[str, Schedule]:
    """Check every strategy before any of them runs."""
    schedules = {}
    own_notes = {name: Notes() for name in strategies}
    for name, strategy in strategies.items():
        try:
            schedules[name] = schedule_of(returns, strategy, lookback, own_notes[name])
        except InputError as error:
            if len(strategies) == 1:
                raise
            raise type(error)(f"For {name}: {error}") from error
    _adopt(own_notes, notes)
    starts = {name: returns.index[own.traded[0].start] for name, own in schedules.items()}
    if len(set(starts.values())) > 1:
        dates = listing(f"{name} at {row_label(date)}" for name, date in starts.items())
        notes.warn(
            f"The strategies start at different dates ({dates}), and the baselines with the first. "
            "Their figures cover different spans; the differences use only shared dates.",
            PlanWarning,
        )
    return schedules


def _run_all(walks: list[Walk], n_jobs: int, progress: bool) -> list[tuple[list[Track], Notes]]:
    """Give the workers whole strategies where there are several, and else a date's plans."""
    if len(walks) == 1 or n_jobs == 1:
        return [walk.run(n_jobs, progress) for walk in walks]
    with workers(n_jobs) as run:
        bar = tqdm(walks, unit="strategy", disable=not progress, leave=False)
        return run(Walk.run, ((walk, 1, False) for walk in bar))


def _adopt(own_notes: dict[str, Notes], notes: Notes) -> None:
    """Take over the strategies' notes. One that they do not all share names its strategy."""
    for name, own in own_notes.items():
        for sentence in own.sentences:
            shared = all(sentence in other.sentences for other in own_notes.values())
            worded = sentence if shared else f"For {name}: {sentence}"
            if sentence in own.doubts:
                notes.warn(worded, own.doubts[sentence])
            else:
                notes.add(worded)


def _settings(walks: dict[str, Walk]) -> dict[str, Any]:
    """Give each setting once if the strategies agree on it, and otherwise by name."""
    settings = {
        name: {"period": walk.schedule.period, "lookback": walk.schedule.lookback, **walk.taus}
        for name, walk in walks.items()
    }
    joined = {}
    for key, first in next(iter(settings.values())).items():
        values = {name: own[key] for name, own in settings.items()}
        joined[key] = first if all(value == first for value in values.values()) else values
    return joined
