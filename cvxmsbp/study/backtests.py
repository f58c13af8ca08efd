"""The walk-forward backtest: the only study that can be out-of-sample."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from cvxmsbp import _stored
from cvxmsbp._notes import Notes, listing, row_label
from cvxmsbp._types import Floats
from cvxmsbp._validate import choice, integer
from cvxmsbp.data.forecasts import checked_views
from cvxmsbp.data.quality import usable_returns
from cvxmsbp.data.suspects import likely_splits
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.metrics import check_risk_free, evaluate
from cvxmsbp.portfolio.models.problems import has_costs
from cvxmsbp.portfolio.origin import outlook, strategy_tables
from cvxmsbp.portfolio.plans import MODELS
from cvxmsbp.portfolio.strategy import (
    USUAL_COST,
    Strategy,
    changed,
    check_plausible,
    checked_strategy,
    estimator_of,
    preset_name,
    prudent_strategy,
)
from cvxmsbp.study import metrics as realised
from cvxmsbp.study.base import Study, context, optimality
from cvxmsbp.study.differences import differences, verdict
from cvxmsbp.study.metrics import BACKTEST_METRICS, Record, reference_of, returns_of
from cvxmsbp.study.parallel import workers
from cvxmsbp.study.reports.formats import length, model_label
from cvxmsbp.study.sweeps import grid
from cvxmsbp.study.walkforward.baselines import BASELINES, benchmark_path
from cvxmsbp.study.walkforward.step import (
    OPTIMISED,
    Forecaster,
    Schedule,
    Terms,
    Track,
    Walk,
    schedule_of,
)

_BESIDE_SEVERAL = ("equal_weight", "minimum_variance")
# The limits that are amounts of money.
_IN_MONEY = ("min_trade", "reserve", "max_gains")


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
        worst 5% of rows; the CPT ``utility`` of the returns over the period after each date;
        ``turnover``,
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
        returns, and two portfolios that survived; otherwise it has NaN.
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
        A row for each ``model`` and ``date`` with a plan and a whole period after it: the
        ``planned_return`` on the plan's own forecast, the figures of `Plan.outlook`, and the return
        ``earned`` over that period, through any later plans.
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
        return realised.by_year(self.wealth, self.settings["rows_per_year"]).prod(min_count=1) - 1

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
    horizon: int | None = None,
    cost_bps: float | None = None,
    forecast: Forecaster | None = None,
    tau1: float | Iterable[float] | None = None,
    tau2: float | Iterable[float] | None = None,
    on_failure: str = "hold",
    risk_free: float = 0.0,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = False,
) -> Backtest:
    """At each date, plan from earlier data only, trade the first period, and hold.

    Parameters
    ----------
    returns : DataFrame, shape (n_rows, n_assets)
        Simple returns as fractions, with NaN where an asset is not listed, and -1 for a bankruptcy.
    strategy : Strategy or dict of Strategy, optional
        By default `prudent_strategy()`. It plans once a period, or as its `replan` says. Its period
        is a month unless it says otherwise, and never less than a row. A dict gives several by
        name, and each runs as it would alone. The baselines then have the first one's dates,
        costs, forecasts and preferences.
    benchmark : Series, optional
        The simple returns of an index, which pays no costs. They are compounded between the dates
        of `returns`, and must cover those that are traded.
    horizon, cost_bps : optional
        In place of each strategy's own. Plans weigh these costs, and accounts pay them. A strategy
        without costs pays 10 basis points, which its plans do not weigh, unless this is 0.
    forecast : callable, optional
        ``forecast(history, horizon)`` returns `Estimates` from all earlier returns of the assets
        that can be held. It takes the place of the strategy's `expected_returns`.
    tau1, tau2 : float or sequence of float, optional
        A grid to choose from. Every pair is traded on paper, and each date uses the pair with the
        best Sharpe ratio so far; the first uses the strategy's own, if it is in the grid.
    on_failure : {"hold", "raise"}
        Whether a plan that is infeasible or does not settle leaves the holdings as they are, and
        is listed in `Backtest.failures`, or raises an error.
    seed : int
        For the bootstrap behind `Backtest.differences`.
    risk_free, n_jobs, progress
        As in `sweep`.

    Raises
    ------
    NoPlanError
        If a strategy had a plan at no date.
    """
    several = isinstance(strategy, Mapping)
    notes = Notes()
    table, left_out = _without_splits(usable_returns(returns, notes))
    choice("on_failure", on_failure, ("hold", "raise"))
    seed = integer("seed", seed, at_least=0)
    grids = {name: grid(name, x) for name, x in (("tau1", tau1), ("tau2", tau2)) if x is not None}
    usual = USUAL_COST if cost_bps is None else 0.0
    terms = Terms(forecast, grids, on_failure == "raise", check_risk_free(risk_free), usual)
    given: dict[str, Any] = {"horizon": horizon, "cost_bps": cost_bps}
    given = {name: value for name, value in given.items() if value is not None}
    strategies = {name: replace(own, **given) for name, own in _named(strategy).items()}
    leader = next(iter(strategies))

    walks = {}
    for name, own in strategies.items():
        baselines = () if name != leader else _BESIDE_SEVERAL if several else MODELS
        models = {name: "msbp"} | {model: model for model in baselines}
        try:
            walks[name] = Walk(table, models, _checked(table, own, forecast, notes), terms)
        except InputError as error:
            raise InputError(f"For {name}: {error}") if several else error from None
    starts = {name: walk.schedule.traded[0].start for name, walk in walks.items()}
    index = {}
    if benchmark is not None:
        path = benchmark_path(benchmark, table, starts[leader], notes)
        index["benchmark"] = record_of(walks[leader], path)

    walked = []
    for walk, (tracks, own_notes) in zip(
        walks.values(), _run_all(list(walks.values()), n_jobs, progress), strict=True
    ):
        walked += [(walk, track) for track in tracks]
        for sentence in own_notes.sentences:
            notes.add(sentence)
        notes.adopt(own_notes)
    # The strategies come before the baselines.
    walked.sort(key=lambda pair: pair[1].name not in strategies)
    periods = {name: walk.schedule.strategy.period for name, walk in walks.items()}
    if len({(periods[name], own.preferences) for name, own in strategies.items()}) > 1:
        notes.add(
            "Each strategy's utility and certainty equivalent are for its own periods and "
            f"preferences, and the baselines' for those of {leader}. Compare them through the "
            "differences, which judge both sides alike."
        )

    settings = {
        "period": periods if len(set(periods.values())) > 1 else periods[leader],
        **grids,
        "forecast": forecast,
        "on_failure": on_failure,
        "risk_free": risk_free,
        "rows_per_year": walks[leader].schedule.rows_per_year,
        "seed": seed,
    }
    if benchmark is not None:
        settings["benchmark"] = getattr(benchmark, "name", None) or "given"
    kind, basis = _basis(strategies, starts, table.index, usual)
    tables = [part for own in strategies.values() for part in strategy_tables(own)]
    return Backtest(
        **results(walked, index, seed, kind),
        basis=basis + left_out,
        strategies=strategies if several else None,
        **context(returns, strategies[leader], notes, *tables, **settings),
    )


def _named(strategy: Any) -> dict[str, Strategy]:
    if not isinstance(strategy, Mapping):
        return {"msbp": prudent_strategy() if strategy is None else checked_strategy(strategy)}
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


def _without_splits(returns: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Blank the assets with a likely split, which would be booked as a real move; and say so."""
    # The return after a halt counts as real, whatever its size.
    jumps = returns.shift().notna() & likely_splits(returns.to_numpy())
    dates = jumps.idxmax()[jumps.any()]
    found = listing(f"{asset} ({row_label(date)})" for asset, date in dates.items())
    words = f" No model trades {found}, whose price jumps as in a split." if found else ""
    return returns.mask(np.broadcast_to(jumps.any(), returns.shape)), words


def _checked(
    returns: pd.DataFrame, strategy: Strategy, forecast: Forecaster | None, notes: Notes
) -> Schedule:
    """Return a strategy's schedule, or stop at all that would make its figures wrong."""
    in_money = [name for name in _IN_MONEY if getattr(strategy.constraints, name)]
    if in_money:
        notes.add(f"A backtest has a wealth of 1, and does not apply {listing(in_money)}.")
    strategy = changed(strategy, **dict.fromkeys(_IN_MONEY))
    schedule = schedule_of(returns, strategy, notes)
    check_plausible(strategy, notes)
    estimator_of(strategy).check_views(returns.columns)
    if forecast is not None and checked_views(strategy.views):
        notes.stop("A forecast= is used as it is, and would ignore the views. Leave out either")
    notes.check()
    return schedule


def _run_all(walks: list[Walk], n_jobs: int, progress: bool) -> list[tuple[list[Track], Notes]]:
    """Give the workers whole strategies where there are several, and else a date's plans."""
    if len(walks) == 1 or n_jobs == 1:
        return [walk.run(n_jobs, progress) for walk in walks]
    with workers(n_jobs) as run:
        bar = tqdm(walks, unit="strategy", disable=not progress, leave=False)
        return run(Walk.run, ((walk, 1, False) for walk in bar))


def _basis(
    strategies: dict[str, Strategy], starts: dict[str, int], index: pd.Index, usual: float
) -> tuple[str, str]:
    """Say in a word whether the figures are out-of-sample, and then all that they rest on."""
    first = min(starts.values())
    span = f"from {row_label(index[first])} to {row_label(index[-1])}."
    facts, kind = [], "Out-of-sample"
    for name, own in strategies.items():
        subject = "The strategy" if name == "msbp" else f"The strategy {name}"
        if preset := preset_name(own):
            facts.append(f"{subject} has the model of the {preset} preset.")
        if not has_costs(own):
            facts.append(f"{subject} states no costs, and pays {usual:g} basis points.")
        if starts[name] > first:
            facts.append(f"{subject} starts only on {row_label(index[starts[name]])}.")
        if checked_views(own.views) or (own.esg is not None and own.esg.scores.ndim == 1):
            kind = "With hindsight"
            facts.append(f"{subject} uses views or ESG scores without dates, as if always known.")
    return kind, " ".join([f"{kind} and net of costs, {span}", *facts])


# A smaller change of a position, over the wealth, is the solver's rounding.
_LEAST_TRADE = 1e-7


def record_of(walk: Walk, path: Floats | list[float], track: Track | None = None) -> Record:
    """Describe a path of wealth on a walk's terms. A benchmark has no `track`."""
    schedule = walk.schedule
    wealth = np.concatenate([np.full(schedule.traded[0].start - 1, np.nan), path])
    terms = schedule.rows_per_year, schedule.strategy.preferences, walk.terms.risk_free
    record = Record(wealth, schedule.spans, *terms)
    if track is None:
        return record
    return record._replace(
        traded=np.abs(track.account.trades).sum(),
        costs=track.account.costs,
        failures=sum(bool(decision.failure) for decision in track.decisions),
        scores=[decision.score for decision in track.decisions if decision.score is not None],
    )


def results(
    walked: list[tuple[Walk, Track]], benchmark: dict[str, Record], seed: int, kind: str
) -> dict[str, Any]:
    """Return the fields of a `Backtest` that hold its results. `kind` opens the verdict."""
    index, assets = walked[0][0].returns.axes
    records = {t.name: record_of(walk, t.account.path, t) for walk, t in walked} | benchmark
    reference = records[reference_of(records)]
    rows = [
        evaluate(BACKTEST_METRICS, r._replace(reference=reference.wealth)) for r in records.values()
    ]
    tested = differences(records, seed)

    weights, taus, trades, promises, sums = {}, {}, [], {}, {}
    failures, solves, mishaps = [], [], []
    for walk, track in walked:
        name, label, record = track.name, model_label(track.name), records[track.name]
        dates = index[[part.start for part in walk.schedule.traded]]
        weights[name] = pd.DataFrame(track.account.weights, dates, assets)
        trades.append(_trades(track, dates, assets))
        failures += [
            (at, name, d.failure) for at, d in zip(dates, track.decisions, strict=True) if d.failure
        ]
        if track.model in OPTIMISED:
            taus[name] = pd.DataFrame(track.used_taus, dates, ["tau1", "tau2"])
        if track.model == "msbp":
            solves.append(optimality(label, [d.solve for d in track.decisions if d.solve]))
        if len(table := _promises(track, record, dates)):
            promises[name], sums[name] = table, _promised_and_earned(table, record)
        if record.wealth[-1] <= 0:
            mishaps.append(f"The portfolio of {label} lost all its wealth.")
        if record.failures:
            count = f"{record.failures} of {len(dates)}"
            mishaps.append(f"At {count} dates {label} had no plan, and kept its holdings.")
    wealth = pd.DataFrame({name: record.wealth for name, record in records.items()}, index)
    return {
        "metrics": pd.DataFrame(rows, pd.Index(records, name="model")),
        "verdict": " ".join([f"{kind}, {verdict(tested)}", *mishaps]),
        "wealth": wealth.dropna(how="all"),
        "weights": weights,
        "taus": pd.concat(taus, axis=1, sort=len({len(table) for table in taus.values()}) > 1),
        "failures": pd.DataFrame(failures, columns=["date", "model", "reason"]),
        "differences": tested,
        "trades": pd.concat(trades, ignore_index=True),
        "promises": pd.concat(promises, names=["model", "date"]) if promises else None,
        "promised_and_earned": pd.concat(sums, names=["model", "figure"]) if sums else None,
        "_optimality": " ".join(solves),
    }


def _promises(track: Track, record: Record, dates: pd.Index) -> pd.DataFrame:
    """Set each date's promise beside the return of the whole period that followed."""
    triples = zip(dates, track.decisions, returns_of(record.wealth, record.spans), strict=False)
    rows = {at: d.promise | {"earned": earned} for at, d, earned in triples if d.promise}
    return pd.DataFrame.from_dict(rows, orient="index")


def _promised_and_earned(table: pd.DataFrame, record: Record) -> pd.DataFrame:
    promised = table.drop(columns="earned").mean()
    promised["volatility"] = np.sqrt((table["volatility"] ** 2).mean())
    earned = outlook(table["earned"].to_numpy(), None, record.preferences)
    earned["planned_return"] = earned["expected_return"]
    return pd.DataFrame({"promised": promised, "earned": earned}, promised.index)


def _trades(track: Track, dates: pd.Index, assets: pd.Index) -> pd.DataFrame:
    changes = np.array(track.account.trades)
    at, which = np.nonzero(np.abs(changes) > _LEAST_TRADE)
    where = {"date": dates[at], "model": track.name, "asset": assets[which]}
    return pd.DataFrame({**where, "trade": changes[at, which]})
