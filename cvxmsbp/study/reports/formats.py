"""Plain labels and number formats, for readers who do not know the columns' names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

MISSING = "n/a"
_MODEL_LABELS = {
    "msbp": "MSBP",
    "fused_lasso": "fused LASSO",
    "equal_weight": "1/n",
    "minimum_variance": "minimum variance",
}


def model_label(name: str) -> str:
    """Return how a sentence names a model. A user's own name stays as it is."""
    return _MODEL_LABELS.get(name, name)


def short_number(value: float) -> str:
    """Print a figure to four significant digits."""
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value + 0.0:.4g}"


def percent(value: float, digits: int = 1) -> str:
    """Print a fraction as a percent: 0.123 is ``12.3%``."""
    return MISSING if pd.isna(value) else f"{value:z,.{digits}%}"


def fine_percent(value: float) -> str:
    """Print a small fraction as a percent: 0.00123 is ``0.12%``."""
    return percent(value, 2)


def decimal(value: float, digits: int = 2) -> str:
    """Print a ratio or an amount of money: 1234.5 is ``1,234.50``."""
    return MISSING if pd.isna(value) else f"{value:z,.{digits}f}"


def money(amount: float, currency: str | None, digits: int = 2) -> str:
    """Print an amount after its currency's code or sign: ``EUR 1,234.50`` or ``-$3.00``."""
    number = decimal(amount, digits)
    if not currency or pd.isna(amount):
        return number
    sign, size = ("-", number[1:]) if number.startswith("-") else ("", number)
    return f"{currency} {number}" if currency[-1].isalpha() else f"{sign}{currency}{size}"


def whole(value: float) -> str:
    """Print a count."""
    return decimal(value, 0)


def plain(value: Any) -> str:
    """Print a figure without a unit, or a word."""
    if isinstance(value, str):
        return value
    return MISSING if pd.isna(value) else short_number(value)


class Measure(NamedTuple):
    """How to show one column of a study's metrics."""

    label: str
    show: Callable[[Any], str]
    meaning: str = ""


_SHARPE = Measure("Sharpe ratio", decimal, "yearly excess return over yearly volatility")
_ESG_SCORE = Measure("Mean ESG score", decimal)
PLANNED = {
    "objective": Measure(
        "Objective",
        plain,
        "half the risk, plus the penalties, less the weighted utility; lower is better",
    ),
    "utility": Measure("Utility", plain, "the value under cumulative prospect theory"),
    "certainty_equivalent": Measure(
        "Certainty equivalent",
        fine_percent,
        "the sure gain in each period, over the initial wealth, that has the same utility",
    ),
    "risk": Measure("Risk", plain, "the sum of the periods' variances, on financial returns"),
    "sharpe": _SHARPE,
    "density": Measure(
        "Positions held", percent, "the density: the share of positions above 0.1% of the wealth"
    ),
    "turnover": Measure(
        "Positions changed", percent, "the turnover: the share that change between periods"
    ),
    "drifted_turnover": Measure(
        "Positions traded", percent, "the share that must be traded once prices have moved"
    ),
    "shorts": Measure("Short positions", whole, "their number, over all periods"),
    "lowest_wealth": Measure("Lowest wealth", percent, "expected, over the initial wealth"),
    "terminal_wealth": Measure("Final wealth", percent, "expected, over the initial wealth"),
    "esg_score": _ESG_SCORE,
    "blended_risk": Measure(
        "ESG-valued risk", plain, "risk on ESG-valued returns, which kappa shrinks whatever is held"
    ),
    "blended_terminal_wealth": Measure("ESG-valued final wealth", percent),
}
"""The metrics of a plan, in the order in which they are shown."""
REALISED = {
    "wealth": Measure("Final value of 1 invested", decimal),
    "annual_return": Measure("Return a year", percent, "compounded, after costs"),
    "volatility": Measure("Volatility a year", percent, "the standard deviation of the returns"),
    "sharpe": _SHARPE,
    "max_drawdown": Measure("Largest fall from a peak", percent),
    "cvar": Measure(
        "Mean loss in the worst 5%", fine_percent, "of the data's rows, such as days: the CVaR"
    ),
    "tracking_error": Measure(
        "Tracking error a year",
        percent,
        "the volatility of the return over the benchmark's, or over that of 1/n if there is none",
    ),
    "utility": Measure(
        "Utility", plain, "the value of the whole periods' returns under cumulative prospect theory"
    ),
    "certainty_equivalent": Measure(
        "Certainty equivalent", fine_percent, "the sure return a period that has the same utility"
    ),
    "turnover": Measure("Traded a year", percent, "purchases plus sales, over wealth"),
    "costs": Measure("Costs paid", fine_percent, "in all, over the initial wealth"),
    "failures": Measure("Dates without a plan", whole, "the holdings were kept at those"),
    "esg_score": _ESG_SCORE,
}
"""The metrics of a backtest, in the order in which they are shown."""


def measure(name: str, measures: dict[str, Measure]) -> Measure:
    """Return how to show a metric, also one that `measures` does not list."""
    return measures.get(name, Measure(name.replace("_", " ").capitalize(), plain))


def in_order(metrics: pd.DataFrame, measures: dict[str, Measure]) -> pd.DataFrame:
    """Put related columns together. In the stored table, newer columns come last."""
    known = [name for name in measures if name in metrics]
    return metrics[known + [name for name in metrics if name not in measures]]


def readable(metrics: pd.DataFrame, measures: dict[str, Measure]) -> pd.DataFrame:
    """Turn metrics with a row a model into text, with a labelled row a metric."""
    rows = {}
    for name, values in in_order(metrics, measures).items():
        label, show, _ = measure(name, measures)
        rows[label] = [show(value) for value in values]
    return pd.DataFrame(rows, [model_label(name) for name in metrics.index]).T
