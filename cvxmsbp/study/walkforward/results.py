"""From the models' accounts to the tables of a `Backtest`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._types import Floats
from cvxmsbp.portfolio.metrics import evaluate
from cvxmsbp.portfolio.outlook import outlook
from cvxmsbp.study.base import optimality
from cvxmsbp.study.differences import differences, verdict
from cvxmsbp.study.metrics import BACKTEST_METRICS, Record, reference_of, returns_of
from cvxmsbp.study.reports.formats import model_label
from cvxmsbp.study.walkforward.step import OPTIMISED, Track, Walk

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
