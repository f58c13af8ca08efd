"""Whether two series of returns differ by more than chance: a circular block bootstrap.

For a statistic f, such as the Sharpe ratio, and n paired returns x and y, the difference is
d = f(x) - f(y). Each resample joins blocks of b = floor(n^(1/3)) consecutive pairs, which wrap
around the end. Pairs keep the two series' correlation, and blocks their spells of high volatility.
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

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from cvxmsbp._types import Floats, Indices

LEVEL = 0.05
"""The accepted chance of naming any winner where there is none."""
# The error's own standard deviation is then about 2%.
_RESAMPLES = 1000
# Fewer returns have too few distinct resamples to show their spread.
_LEAST_RETURNS = 4
# Two solves of one portfolio can differ by this much, and do so consistently.
_ROUNDING = 1e-6

Statistic = Callable[[Floats], Floats]
"""From returns of shape (n_samples, n) to a figure for each sample."""


class Difference(NamedTuple):
    """A difference, its 95% interval and its two-sided p-value. NaN is what cannot be told."""

    difference: float = np.nan
    low: float = np.nan
    high: float = np.nan
    p_value: float = np.nan


def paired_difference(statistic: Statistic, x: Floats, y: Floats, seed: int) -> Difference:
    """Test ``statistic(x) - statistic(y)``, for returns of the same dates, each of shape (n,)."""
    if x.size < 2:
        return Difference()
    difference = float((statistic(x[None]) - statistic(y[None]))[0])
    if x.size < _LEAST_RETURNS or np.isnan(difference):
        return Difference(difference)
    block = int(np.cbrt(x.size))
    rows = _resampled_rows(x.size, block, np.random.default_rng(seed))
    resampled = statistic(x[rows]) - statistic(y[rows])
    # A resample that repeats a single return has no Sharpe ratio.
    spread = np.std(resampled[np.isfinite(resampled)], ddof=1)
    blocks = x.size / block
    error = max(float(spread * np.sqrt(blocks / (blocks - 1))), _ROUNDING)
    margin = error * float(stdtrit(blocks - 1, 1 - LEVEL / 2))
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
