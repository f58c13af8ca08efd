"""From the models' accounts to the tables of a `Backtest`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._notes import row_label
from cvxmsbp._types import Floats
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.study import metrics as realised
from cvxmsbp.study.base import optimality
from cvxmsbp.study.differences import Record, differences, tracking_error, verdict
from cvxmsbp.study.reports.formats import model_label
from cvxmsbp.study.walkforward.baselines import BASELINES
from cvxmsbp.study.walkforward.schedule import OPTIMISED, Schedule
from cvxmsbp.study.walkforward.step import Track

# A smaller change of a position, over the wealth, is the solver's rounding.
_LEAST_TRADE = 1e-7
# Programs may read the CSV file by position, so these follow the columns of the first release.
_LAST_COLUMNS = ["certainty_equivalent", "tracking_error"]


class Entrant(NamedTuple):
    """One row of a backtest. The benchmark has no track."""

    path: Floats
    schedule: Schedule
    preferences: Preferences
    track: Track | None = None

    @property
    def record(self) -> Record:
        """What the tests of differences need."""
        before = self.schedule.traded[0].start - 1
        failures = len(self.track.failures) if self.track else 0
        return Record(
            wealth=np.concatenate([np.full(before, np.nan), self.path]),
            period_ends=[before, *(rows.stop - 1 for rows in self.schedule.whole)],
            rows_per_year=self.schedule.rows_per_year,
            preferences=self.preferences,
            rated=failures < len(self.schedule.traded) and self.path[-1] > 0,
        )


def results(
    entrants: dict[str, Entrant], returns: pd.DataFrame, risk_free: float, seed: int
) -> dict[str, Any]:
    """Return the fields of a `Backtest` that hold its results."""
    index, assets = returns.axes
    records = {name: entrant.record for name, entrant in entrants.items()}
    tracks = {name: entrant.track for name, entrant in entrants.items() if entrant.track}
    dates = {name: index[[r.start for r in entrants[name].schedule.traded]] for name in entrants}
    reference = records[realised.reference_of(records)]
    rows = {name: _metrics(entrant, reference, risk_free) for name, entrant in entrants.items()}
    metrics = pd.DataFrame(list(rows.values()), pd.Index(rows, name="model"))
    tested = differences(records, risk_free, seed)

    before = min(record.period_ends[0] for record in records.values())
    wealth = pd.DataFrame({name: record.wealth for name, record in records.items()}, index)
    taus = {
        name: pd.DataFrame(track.used_taus, dates[name], ["tau1", "tau2"])
        for name, track in tracks.items()
        if track.model in OPTIMISED
    }
    failures = [(date, name, why) for name, t in tracks.items() for date, why in t.failures]
    solves = [(model_label(name), t.solves) for name, t in tracks.items() if t.model == "msbp"]
    first, last = row_label(index[before + 1]), row_label(index[-1])
    return {
        "metrics": metrics[[*metrics.columns.drop(_LAST_COLUMNS), *_LAST_COLUMNS]],
        "basis": f"Out-of-sample and net of costs, from {first} to {last}.",
        "verdict": " ".join([verdict(tested), *_mishaps(entrants)]),
        "wealth": wealth.iloc[before:],
        "weights": {
            n: pd.DataFrame(t.account.weights, dates[n], assets) for n, t in tracks.items()
        },
        "taus": pd.concat(taus, axis=1, sort=len({len(table) for table in taus.values()}) > 1),
        "failures": pd.DataFrame(failures, columns=["date", "model", "reason"]),
        "differences": tested,
        "trades": pd.concat(
            [_trades(track, dates[name], assets) for name, track in tracks.items()],
            ignore_index=True,
        ),
        "_optimality": " ".join(filter(None, (optimality(*model) for model in solves))),
    }


def _metrics(entrant: Entrant, reference: Record, risk_free: float) -> dict[str, float]:
    path, schedule, preferences, track = entrant
    record = entrant.record
    outcomes = realised.changes(record.wealth[record.period_ends])
    rated = outcomes.size and path[-1] > 0
    years = (len(path) - 1) / schedule.rows_per_year
    row = realised.path_metrics(path, schedule.rows_per_year, risk_free) | {
        "utility": preferences.utility(outcomes) if rated else np.nan,
        "turnover": track.account.traded / years if track else np.nan,
        "costs": track.account.costs if track else np.nan,
        "failures": len(track.failures) if track else 0,
        "certainty_equivalent": preferences.certainty_equivalent(outcomes) if rated else np.nan,
        "tracking_error": tracking_error(record, reference),
    }
    if track and track.scores:
        row["esg_score"] = float(np.mean(track.scores))
    return row


def _trades(track: Track, dates: pd.Index, assets: pd.Index) -> pd.DataFrame:
    changes = np.array(track.account.trades)
    at, which = np.nonzero(np.abs(changes) > _LEAST_TRADE)
    return pd.DataFrame(
        {
            "date": dates[at],
            "model": track.name,
            "asset": assets[which],
            "trade": changes[at, which],
        }
    )


def _mishaps(entrants: dict[str, Entrant]) -> list[str]:
    """Name the models that were ruined, and those that lacked plans."""
    ruins = []
    failures = []
    for name, (path, schedule, _, track) in entrants.items():
        label = model_label(name)
        # A user's own name keeps its case.
        subject = label[0].upper() + label[1:] if name in BASELINES else label
        if path[-1] <= 0:
            ruins.append(f"{subject} lost all its wealth.")
        if track and track.failures:
            count = f"{len(track.failures)} of {len(schedule.traded)}"
            failures.append(f"{subject} had no plan at {count} dates.")
    return ruins + failures
