"""From the models' accounts to the tables of a `Backtest`."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import row_label
from cvxmsbp._types import Floats
from cvxmsbp.portfolio.metrics import evaluate
from cvxmsbp.portfolio.outlook import outlook
from cvxmsbp.study.base import optimality
from cvxmsbp.study.differences import differences, verdict
from cvxmsbp.study.metrics import BACKTEST_METRICS, Record, reference_of
from cvxmsbp.study.reports.formats import model_label
from cvxmsbp.study.walkforward.baselines import BASELINES
from cvxmsbp.study.walkforward.step import OPTIMISED, Track, Walk

# A smaller change of a position, over the wealth, is the solver's rounding.
_LEAST_TRADE = 1e-7


def record_of(walk: Walk, path: Floats | list[float], track: Track | None = None) -> Record:
    """Describe a path of wealth on a walk's terms. A benchmark has no `track`."""
    schedule = walk.schedule
    before = schedule.traded[0].start - 1
    failures = len(track.failures) if track else 0
    return Record(
        wealth=np.concatenate([np.full(before, np.nan), path]),
        period_ends=[before, *(rows.stop - 1 for rows in schedule.whole)],
        rows_per_year=schedule.rows_per_year,
        preferences=walk.strategy.preferences,
        rated=failures < len(schedule.traded) and path[-1] > 0,
        risk_free=walk.terms.risk_free,
        traded=track.account.traded if track else np.nan,
        costs=track.account.costs if track else np.nan,
        failures=failures,
        scores=track.scores if track else (),
    )


def results(
    records: dict[str, Record], tracks: list[Track], returns: pd.DataFrame, seed: int
) -> dict[str, Any]:
    """Return the fields of a `Backtest` that hold its results."""
    index, assets = returns.axes
    reference = records[reference_of(records)]
    rows = [
        evaluate(BACKTEST_METRICS, record._replace(reference=reference.wealth))
        for record in records.values()
    ]
    metrics = pd.DataFrame(rows, pd.Index(records, name="model"))
    tested = differences(records, reference.risk_free, seed)

    before = min(record.period_ends[0] for record in records.values())
    wealth = pd.DataFrame({name: record.wealth for name, record in records.items()}, index)
    weights = {t.name: pd.DataFrame(t.account.weights, index[t.starts], assets) for t in tracks}
    taus = {
        t.name: pd.DataFrame(t.used_taus, index[t.starts], ["tau1", "tau2"])
        for t in tracks
        if t.model in OPTIMISED
    }
    failures = [(date, t.name, why) for t in tracks for date, why in t.failures]
    solves = [optimality(model_label(t.name), t.solves) for t in tracks if t.model == "msbp"]
    first, last = row_label(index[before + 1]), row_label(index[-1])
    return {
        "metrics": metrics,
        "basis": f"Out-of-sample and net of costs, from {first} to {last}.",
        "verdict": " ".join([verdict(tested), *_mishaps(tracks)]),
        "wealth": wealth.iloc[before:],
        "weights": weights,
        "taus": pd.concat(taus, axis=1, sort=len({len(table) for table in taus.values()}) > 1),
        "failures": pd.DataFrame(failures, columns=["date", "model", "reason"]),
        "differences": tested,
        "trades": pd.concat([_trades(track, index, assets) for track in tracks], ignore_index=True),
        **_promises(records, tracks, index),
        "_optimality": " ".join(filter(None, solves)),
    }


def _promises(
    records: dict[str, Record], tracks: list[Track], index: pd.Index
) -> dict[str, pd.DataFrame]:
    """Set each whole period's promise beside its return, and sum both up for each model."""
    by_date, sums = {}, {}
    for track in tracks:
        record = records[track.name]
        rows = {
            before + 1: promise | {"earned": record.wealth[last] / record.wealth[before] - 1}
            for before, last in pairwise(record.period_ends)
            if (promise := track.promises.get(before + 1))
        }
        if not rows:
            continue
        table = by_date[track.name] = pd.DataFrame(list(rows.values()), index[list(rows)])
        promised = table.drop(columns="earned").mean()
        promised["volatility"] = np.sqrt((table["volatility"] ** 2).mean())
        earned = outlook(table["earned"].to_numpy(), None, record.preferences)
        earned["planned_return"] = earned["expected_return"]
        sums[track.name] = pd.DataFrame({"promised": promised, "earned": earned}, promised.index)
    if not sums:
        return {}
    return {
        "promises": pd.concat(by_date, names=["model", "date"]),
        "promised_and_earned": pd.concat(sums, names=["model", "figure"]),
    }


def _trades(track: Track, index: pd.Index, assets: pd.Index) -> pd.DataFrame:
    changes = np.array(track.account.trades)
    at, which = np.nonzero(np.abs(changes) > _LEAST_TRADE)
    where = {"date": index[track.starts][at], "model": track.name, "asset": assets[which]}
    return pd.DataFrame({**where, "trade": changes[at, which]})


def _mishaps(tracks: list[Track]) -> list[str]:
    """Name the models that were ruined, and those that lacked plans."""
    ruins = []
    failures = []
    for track in tracks:
        label = model_label(track.name)
        # A user's own name keeps its case.
        subject = label[0].upper() + label[1:] if track.name in BASELINES else label
        if track.account.ruined:
            ruins.append(f"{subject} lost all its wealth.")
        if track.failures:
            count = f"{len(track.failures)} of {len(track.starts)}"
            failures.append(f"{subject} had no plan at {count} dates.")
    return ruins + failures
