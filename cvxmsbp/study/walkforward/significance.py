"""Each model against the baselines, and a verdict that names only significant winners."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvxmsbp._notes import series
from cvxmsbp._types import Floats
from cvxmsbp.cpt.preferences import Preferences, utilities
from cvxmsbp.portfolio.metrics import sharpe_ratio, sure_outcomes
from cvxmsbp.study.baselines import BASELINES
from cvxmsbp.study.bootstrap import LEVEL, Difference, holm, paired_difference
from cvxmsbp.study.reports.formats import model_label

METRICS = {"sharpe": "Sharpe ratio", "certainty_equivalent": "certainty equivalent"}


class Record(NamedTuple):
    """A model's wealth, and the terms on which it is judged."""

    wealth: Floats
    """After each row of the data, shape (n_rows,); NaN until the row before its first trade."""
    period_ends: list[int]
    """The row before its first trade, and the last row of each whole period."""
    rows_per_year: float
    preferences: Preferences
    rated: bool = True
    """False if it never had a plan, or lost all its wealth."""


def differences(records: dict[str, Record], risk_free: float, seed: int) -> pd.DataFrame:
    """Test each model against its baselines; `Backtest` describes the table."""
    rows: dict[tuple[str, str, str], Difference] = {}
    for model, baseline in _pairs(list(records)):
        tests = _tests(records[model], records[baseline], risk_free, seed)
        rows |= {
            (model, baseline, metric): test for metric, test in zip(METRICS, tests, strict=True)
        }
    index = pd.MultiIndex.from_tuples(rows, names=["model", "baseline", "metric"])
    table = pd.DataFrame(list(rows.values()), index)
    table["adjusted_p_value"] = holm(table["p_value"].to_numpy())
    table["significant"] = table["adjusted_p_value"] < LEVEL
    return table


def verdict(table: pd.DataFrame) -> str:
    """Say which of the differences are significant, or that none is."""
    tested = table["p_value"].count()
    if not tested:
        return "Out-of-sample, no difference can be tested, so no winner is named."
    terms = f"at the {LEVEL:.0%} level, allowing for {tested} comparison{'s' * int(tested > 1)}"
    wins: dict[tuple[str, str], list[str]] = {}
    for (model, baseline, metric), gap in table.loc[table["significant"], "difference"].items():
        winner, loser = (model, baseline) if gap > 0 else (baseline, model)
        wins.setdefault((winner, metric), []).append(model_label(loser))
    if not wins:
        return (
            f"Out-of-sample, no difference from a baseline is significant {terms}. The gaps in "
            "the figures may be chance."
        )
    clauses = [
        f"{model_label(winner)} has a higher {METRICS[metric]} than {series(losers)}"
        for (winner, metric), losers in wins.items()
    ]
    found = table["significant"].sum()
    rest = " The other gaps may be chance." if found < tested else ""
    subject = "That is" if found == 1 else "Each is"
    return f"Out-of-sample, {'; '.join(clauses)}. {subject} significant {terms}.{rest}"


def tracking_error(own: Record, other: Record) -> float:
    """Return the yearly volatility of one model's returns less another's, until a ruin."""
    x, y = _returns(own, other, np.arange(own.wealth.size))
    return float(np.std(x - y, ddof=1) * np.sqrt(own.rows_per_year)) if x.size > 1 else np.nan


def _pairs(names: list[str]) -> Iterator[tuple[str, str]]:
    """Pair each strategy with every baseline, and each optimised baseline with 1/n."""
    for name in names:
        if name not in BASELINES:
            yield from ((name, baseline) for baseline in BASELINES if baseline in names)
        elif name not in ("equal_weight", "benchmark"):
            yield name, "equal_weight"


def _tests(own: Record, other: Record, risk_free: float, seed: int) -> list[Difference]:
    if not (own.rated and other.rated):
        return [Difference()] * len(METRICS)
    by_row = _returns(own, other, np.arange(own.wealth.size))
    by_period = _returns(own, other, own.period_ends)
    sharpe = partial(_sharpe_ratios, rows_per_year=own.rows_per_year, risk_free=risk_free)
    equivalent = partial(_certainty_equivalents, preferences=own.preferences)
    return [
        paired_difference(sharpe, *by_row, seed),
        paired_difference(equivalent, *by_period, seed),
    ]


def _returns(own: Record, other: Record, ends: list[int] | np.ndarray) -> tuple[Floats, Floats]:
    """Return both models' returns between the rows `ends`, wherever both have wealth."""
    wealth = np.stack([own.wealth[ends], other.wealth[ends]])
    shared = (wealth[:, :-1] > 0).all(axis=0)
    x, y = wealth[:, 1:][:, shared] / wealth[:, :-1][:, shared] - 1
    return x, y


def _certainty_equivalents(samples: Floats, preferences: Preferences) -> Floats:
    """Return `Preferences.certainty_equivalent` of each row, ranking all the rows at once."""
    return sure_outcomes(preferences, utilities(preferences, samples).tolist(), samples)


def _sharpe_ratios(samples: Floats, rows_per_year: float, risk_free: float) -> Floats:
    means = samples.mean(axis=1) * rows_per_year
    volatilities = samples.std(axis=1, ddof=1) * np.sqrt(rows_per_year)
    pairs = zip(means, volatilities, strict=True)
    return np.array([sharpe_ratio(mean, volatility, risk_free) for mean, volatility in pairs])
