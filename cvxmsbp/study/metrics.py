"""The metrics of a backtest, and other figures of a realised path of wealth.

`BACKTEST_METRICS` is their one table: a row added there reaches results, files and reports.
"""

from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.portfolio.metrics import Metric, sharpe_ratio, tail_mean

# A rolling volatility spans half a year, and enough rows to mean something.
_ROLLING_YEARS = 0.5
_LEAST_ROLLING_ROWS = 12


class Record(NamedTuple):
    """A model's wealth and books, and the terms on which it is judged."""

    wealth: Floats
    """After each row of the data, shape (n_rows,); NaN until the row before its first trade."""
    spans: Indices
    """The row before each whole period, and its last row, shape (k, 2)."""
    rows_per_year: float
    preferences: Preferences
    risk_free: float = 0.0
    reference: Floats | None = None
    """The `wealth` of the benchmark, or else of 1/n."""
    traded: float = np.nan
    costs: float = np.nan
    failures: int = 0
    scores: Sequence[float] = ()

    @property
    def path(self) -> Floats:
        """The wealth from the first trade on, which starts at 1."""
        return self.wealth[~np.isnan(self.wealth)]

    @property
    def years(self) -> float:
        """The time for which it traded."""
        return (len(self.path) - 1) / self.rows_per_year


def _of_periods(record: Record, judge: Callable[[Floats], float]) -> float:
    outcomes = returns_of(record.wealth, record.spans)
    return judge(outcomes) if outcomes.size and record.wealth[-1] > 0 else np.nan


def _tracking_error(record: Record) -> float | None:
    if record.reference is None:
        return None
    return volatility(
        returns_of(record.wealth) - returns_of(record.reference), record.rows_per_year
    )


# fmt: off
BACKTEST_METRICS: dict[str, Metric[Record]] = {
    "wealth": Metric("Final value of 1 invested", ".2f", lambda r: r.path[-1]),
    "annual_return": Metric("Return a year", ".1%", lambda r: r.path[-1] ** (1 / r.years) - 1,
        "compounded, after costs"),
    "volatility": Metric("Volatility a year", ".1%",
        lambda r: volatility(returns_of(r.path), r.rows_per_year),
        "the standard deviation of the returns"),
    "sharpe": Metric("Sharpe ratio, yearly", ".2f",
        lambda r: sharpe(r.path, r.rows_per_year, r.risk_free),
        "yearly excess return over yearly volatility"),
    "max_drawdown": Metric("Largest fall from a peak", ".1%", lambda r: drawdown(r.path).max(),
        "over the whole backtest"),
    "cvar": Metric("Mean loss a {row}, in the worst 5%", ".2%",
        lambda r: -tail_mean(returns_of(r.path)[r.path[:-1] > 0]), "the CVaR of the data's rows"),
    "tracking_error": Metric("Tracking error a year", ".1%", _tracking_error,
        "the volatility of the return over the benchmark's, or over that of 1/n if there is none"),
    "utility": Metric("Utility", "", lambda r: _of_periods(r, r.preferences.utility),
        "the value of the whole periods' returns under cumulative prospect theory"),
    "certainty_equivalent": Metric("Certainty equivalent a {period}", ".2%",
        lambda r: _of_periods(r, r.preferences.certainty_equivalent),
        "the sure return that has the same utility"),
    "turnover": Metric("Traded a year", ".1%", lambda r: r.traded / r.years,
        "purchases plus sales, over wealth"),
    "costs": Metric("Costs paid in all", ".2%", lambda r: r.costs, "over the initial wealth"),
    "failures": Metric("Dates without a plan", ".0f", lambda r: r.failures,
        "the holdings were kept at those"),
    "esg_score": Metric("Mean ESG score", ".2f",
        lambda r: float(np.mean(r.scores)) if r.scores else None),
}
"""By name, in the order in which they are shown."""
OUTLOOK_METRICS: dict[str, Metric[Any]] = {
    "planned_return": Metric("Return a {period}, on the plans' own forecast", ".1%", None,
        "what the plans were fitted to, which may be past returns"),
    "expected_return": Metric("Expected return a {period}", ".1%", None,
        "the average of all outcomes; any one can be far from it"),
    "volatility": Metric("Volatility a {period}", ".1%", None,
        "the usual size of the swing around that average: the standard deviation"),
    "chance_of_loss": Metric("Chance of a loss in a {period}", ".0%"),
    "tail_mean": Metric("Return in a bad {period} (worst 1 in 20)", ".1%", None,
        "the average of the worst 5% of outcomes; a loss can be larger still"),
    "certainty_equivalent": Metric("Certainty equivalent a {period}", ".2%", None,
        "the sure return that these preferences find as good as the portfolio; it is below the "
        "expected return where losses weigh more than gains"),
}
"""How to show the figures of `Plan.outlook` and of `Backtest.promises`."""
# fmt: on


def returns_of(wealth: Floats, spans: Indices | None = None) -> Floats:
    """Return the return over each span, or from row to row. It is NaN where there was no wealth."""
    before, after = (wealth[:-1], wealth[1:]) if spans is None else wealth[spans.T]
    return after / np.where(before > 0, before, np.nan) - 1


def drawdown(wealth: Floats) -> Floats:
    """Return how far below its running peak the wealth is, as a fraction, along axis 0."""
    return 1 - wealth / np.fmax.accumulate(wealth, axis=0)


def volatility(returns: Floats, rows_per_year: float) -> float:
    """Return the yearly standard deviation of those returns that are known."""
    return float(pd.Series(returns).std() * np.sqrt(rows_per_year))


def sharpe(path: ArrayLike, rows_per_year: float, risk_free: float) -> float:
    """Return the yearly Sharpe ratio. Ruin has none, though its mean can be high."""
    wealth = np.asarray(path)
    if wealth[-1] <= 0 or wealth.size < 3:
        return np.nan
    return sharpe_of_returns(returns_of(wealth), rows_per_year, risk_free)


def sharpe_of_returns(returns: Floats, rows_per_year: float, risk_free: float) -> Any:
    """Return the yearly Sharpe ratio of the returns along the last axis."""
    deviation = returns.std(axis=-1, ddof=1) * np.sqrt(rows_per_year)
    return sharpe_ratio(returns.mean(axis=-1) * rows_per_year, deviation, risk_free)


def row_returns(wealth: pd.DataFrame) -> pd.DataFrame:
    """Return each model's returns. They are NaN before its first trade, and after its ruin."""
    return pd.DataFrame(returns_of(wealth.to_numpy()), wealth.index[1:], wealth.columns)


def by_year(wealth: pd.DataFrame, rows_per_year: float) -> Any:
    """Group the growth in each row by calendar year, or without dates by a year's rows, from 1."""
    growth = 1 + row_returns(wealth)
    counted = 1 + (np.arange(len(growth)) // rows_per_year).astype(int)
    return growth.groupby(pd.Index(getattr(growth.index, "year", counted), name="year"))


def reference_of(names: Container[str]) -> str:
    """Return the model that tracking errors are measured against."""
    return "benchmark" if "benchmark" in names else "equal_weight"


def rolling_rows(rows_per_year: float) -> int:
    """Return the rows behind each point of a rolling volatility."""
    return max(round(_ROLLING_YEARS * rows_per_year), _LEAST_ROLLING_ROWS)


def rolling_volatility(returns: pd.DataFrame, rows_per_year: float) -> pd.DataFrame:
    """Return the yearly volatility of the latest `rolling_rows` returns, at each row."""
    return returns.rolling(rolling_rows(rows_per_year)).std() * np.sqrt(rows_per_year)
