"""How often a backtest's verdict names a winner among portfolios that are equally good.

The returns are synthetic: daily, with fat tails, a shared market and spells of high volatility.
Two strategies meet three baselines, which makes 14 comparisons.
"""

import numpy as np
import pandas as pd

from cvxmsbp import Preferences
from cvxmsbp.study.differences import differences
from cvxmsbp.study.metrics import Record

MODELS = ["first", "second", "equal_weight", "minimum_variance", "benchmark"]
ROWS_PER_YEAR = 252
# The years, the rows in a period, and the rows between dates.
CASES = [(1, 63, 63), (3, 21, 21), (9, 63, 63), (9, 252, 63)]


def noise(rng: np.random.Generator, rows: int) -> np.ndarray:
    """Return daily returns with one distribution for all models, shape (rows, n_models)."""
    log_volatility = np.zeros(rows)
    for t in range(1, rows):
        log_volatility[t] = 0.98 * log_volatility[t - 1] + 0.08 * rng.normal()
    shocks = rng.standard_t(5, (rows, 1 + len(MODELS)))
    return 4e-4 + np.exp(log_volatility)[:, None] * (0.006 * shocks[:, :1] + 0.004 * shocks[:, 1:])


def trial(rng: np.random.Generator, years: int, period: int, step: int) -> dict[str, float]:
    """Return whether one draw has a winner, by the verdict's rule and by single tests."""
    growth = np.cumprod(1 + noise(rng, years * ROWS_PER_YEAR), axis=0)
    wealth = np.vstack([np.ones(len(MODELS)), growth])
    spans = np.arange(0, len(wealth) - period, step)[:, None] + [0, period]
    records = {
        name: Record(path, spans, ROWS_PER_YEAR, Preferences())
        for name, path in zip(MODELS, wealth.T, strict=True)
    }
    table = differences(records, seed=0)
    alone = table["p_value"] < 0.05
    return {
        "verdict": table["significant"].any(),
        "any single test": alone.any(),
        **alone.groupby("metric").mean(),
    }


def main(trials: int = 400) -> None:
    """Print the rates of false winners."""
    rng = np.random.default_rng(0)
    rates = {
        case: pd.DataFrame([trial(rng, *case) for _ in range(trials)]).mean() for case in CASES
    }
    print(pd.DataFrame(rates).T.rename_axis(["years", "period", "step"]).map("{:.1%}".format))


if __name__ == "__main__":
    main()
