"""Test each model against the baselines by a circular block bootstrap, and name the winners.

For a statistic f, such as the Sharpe ratio, and n paired returns x and y, the difference is
d = f(x) - f(y). Each resample joins blocks of b = floor(n^(1/3)) consecutive pairs, which wrap
around the end. Where m periods overlap, b = m floor((n / m)^(1/3)).
Pairs keep the two series' correlation, and blocks their spells of high volatility.
With k = n / b blocks, and s the standard deviation of d over the resamples,

    error    = s sqrt(k / (k - 1))
    p-value  = P(|T| >= |d| / error),  for Student's T with k - 1 degrees of freedom
    interval = d +- error * (T's 97.5% point)

Student's T allows for the error being itself estimated from few blocks. The resamples' own
percentiles do not, and find too many differences in a few dozen periods.

References
----------
Politis and Romano, "A circular block-resampling procedure for stationary data", 1992.
Holm, "A simple sequentially rejective multiple test procedure", 1979.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cvxmsbp._notes import series
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.preferences import Preferences, sure_outcomes, utilities
from cvxmsbp.study.metrics import Record, returns_of, sharpe_of_returns
from cvxmsbp.study.reports.formats import model_label
from cvxmsbp.study.walkforward.baselines import BASELINES

METRICS = {"sharpe": "Sharpe ratio", "certainty_equivalent": "certainty equivalent"}
"""The metrics that are tested."""
# The accepted chance of naming any winner where there is none.
_LEVEL = 0.05
# With this many resamples, the standard error is itself right to about 2%.
_RESAMPLES = 1000
# Fewer returns have too few distinct resamples to show their spread.
_LEAST_RETURNS = 4
# Two solves of one portfolio can differ by this much, and do so consistently.
_SOLVER_ERROR = 1e-6

Statistic = Callable[[Floats], Floats]
"""From returns of shape (n_samples, n) to a figure for each sample."""


class Difference(NamedTuple):
    """A difference, its 95% interval and its two-sided p-value. NaN is what cannot be told."""

    difference: float = np.nan
    low: float = np.nan
    high: float = np.nan
    p_value: float = np.nan


def paired_difference(
    statistic: Statistic, x: Floats, y: Floats, seed: int, overlap: int = 1
) -> Difference:
    """Test ``statistic(x) - statistic(y)``, for returns of the same dates, each of shape (n,).

    Dates at which either is NaN are left out. A day is part of at most `overlap` of the returns.
    """
    known = ~np.isnan(x + y)
    x, y = x[known], y[known]
    if x.size < 2:
        return Difference()
    difference = float((statistic(x[None]) - statistic(y[None]))[0])
    if x.size < _LEAST_RETURNS * overlap or np.isnan(difference):
        return Difference(difference)
    block = overlap * int(np.cbrt(x.size / overlap))
    rows = _resampled_rows(x.size, block, np.random.default_rng(seed))
    resampled = statistic(x[rows]) - statistic(y[rows])
    # A resample that repeats a single return has no Sharpe ratio.
    spread = np.std(resampled[np.isfinite(resampled)], ddof=1)
    blocks = x.size / block
    error = max(float(spread * np.sqrt(blocks / (blocks - 1))), _SOLVER_ERROR)
    margin = error * float(stdtrit(blocks - 1, 1 - _LEVEL / 2))
    p_value = 2 * float(stdtr(blocks - 1, -abs(difference) / error))
    return Difference(difference, difference - margin, difference + margin, p_value)


def holm(p_values: Floats) -> Floats:
    """Raise p-values to allow for their number, however they depend on each other.

    The i-th smallest of m is multiplied by m + 1 - i, and the order is kept. NaN is no test.
    """
    count = np.count_nonzero(~np.isnan(p_values))
    order = np.argsort(p_values)[:count]
    adjusted = np.full(p_values.shape, np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(count, 0, -1))
    return np.minimum(adjusted, 1.0)


def _resampled_rows(size: int, block: int, rng: np.random.Generator) -> Indices:
    starts = rng.integers(size, size=(_RESAMPLES, -(-size // block), 1))
    return (starts + np.arange(block)).reshape(_RESAMPLES, -1)[:, :size] % size


def differences(records: dict[str, Record], seed: int) -> pd.DataFrame:
    """Test each model against its baselines; `Backtest` describes the table."""
    rows: dict[tuple[str, str, str], Difference] = {}
    for model, baseline in _pairs(list(records)):
        tests = _tests(records[model], records[baseline], seed)
        rows |= {
            (model, baseline, metric): test for metric, test in zip(METRICS, tests, strict=True)
        }
    index = pd.MultiIndex.from_tuples(rows, names=["model", "baseline", "metric"])
    table = pd.DataFrame(list(rows.values()), index)
    table["adjusted_p_value"] = holm(table["p_value"].to_numpy())
    table["significant"] = table["adjusted_p_value"] < _LEVEL
    return table


def verdict(table: pd.DataFrame) -> str:
    """Say which of the differences are significant, or that none is, after an opening word."""
    tested = table["p_value"].count()
    if not tested:
        return "no difference can be tested, so no winner is named."
    terms = f"at the {_LEVEL:.0%} level, allowing for {tested} comparison{'s' * int(tested > 1)}"
    wins: dict[tuple[str, str], list[str]] = {}
    for (model, baseline, metric), gap in table.loc[table["significant"], "difference"].items():
        winner, loser = (model, baseline) if gap > 0 else (baseline, model)
        wins.setdefault((winner, metric), []).append(model_label(loser))
    if not wins:
        return (
            f"no difference from a baseline is significant {terms}. The gaps in "
            "the figures may be chance."
        )
    clauses = [
        f"{model_label(winner)} has a higher {METRICS[metric]} than {series(losers)}"
        for (winner, metric), losers in wins.items()
    ]
    found = table["significant"].sum()
    rest = " The other gaps may be chance." if found < tested else ""
    subject = "That is" if found == 1 else "Each is"
    return f"{'; '.join(clauses)}. {subject} significant {terms}.{rest}"


def _pairs(names: list[str]) -> Iterator[tuple[str, str]]:
    """Pair each strategy with every baseline, and each optimised baseline with 1/n."""
    for name in names:
        if name not in BASELINES:
            yield from ((name, baseline) for baseline in BASELINES if baseline in names)
        elif name not in ("equal_weight", "benchmark"):
            yield name, "equal_weight"


def _tests(own: Record, other: Record, seed: int) -> list[Difference]:
    if min(own.wealth[-1], other.wealth[-1]) <= 0:
        return [Difference()] * len(METRICS)
    sharpe = partial(sharpe_of_returns, rows_per_year=own.rows_per_year, risk_free=own.risk_free)
    equivalent = partial(_certainty_equivalents, preferences=own.preferences)
    x, y = (returns_of(record.wealth, own.spans) for record in (own, other))
    overlap = int((own.spans[:, 0] < own.spans[:1, 1]).sum())
    return [
        paired_difference(sharpe, returns_of(own.wealth), returns_of(other.wealth), seed),
        paired_difference(equivalent, x, y, seed, overlap),
    ]


def _certainty_equivalents(samples: Floats, preferences: Preferences) -> Floats:
    """Return `Preferences.certainty_equivalent` of each row, ranking all the rows at once."""
    return sure_outcomes(preferences, utilities(preferences, samples), samples)
