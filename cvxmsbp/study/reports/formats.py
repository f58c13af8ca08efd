"""Plain labels and number formats, for readers who do not know the columns' names."""

import math
from functools import partial
from typing import Any

import pandas as pd

from cvxmsbp.portfolio.metrics import Metric

MISSING = "n/a"
_UNITS = {"year": 1, "quarter": 4, "month": 12, "week": 52, "trading day": 252, "day": 365}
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


def chance(value: float) -> str:
    """Print an estimated chance, which is never certain: ``12%``, or ``under 1%``."""
    return "under 1%" if value < 0.01 else "over 99%" if value > 0.99 else percent(value, 0)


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


def about(amount: float, currency: str | None) -> str:
    """Print an estimated amount to three digits."""
    return money(float(f"{amount:.3g}"), currency, 0 if amount >= 100 or not amount else 2)


def plain(value: Any) -> str:
    """Print a figure without a unit, or a word."""
    if isinstance(value, str):
        return value
    return MISSING if pd.isna(value) else short_number(value)


def shown(value: Any, metric: Metric[Any]) -> str:
    """Print a metric's figure."""
    return f"{value:z,{metric.format}}" if metric.format and pd.notna(value) else plain(value)


def readable(metrics: pd.DataFrame, table: dict[str, Metric[Any]]) -> pd.DataFrame:
    """Turn metrics with a row a model into text, with a labelled row for each one in `table`."""
    rows = {
        m.label: metrics[k].map(partial(shown, metric=m)) for k, m in table.items() if k in metrics
    }
    return pd.DataFrame(rows).rename(index=model_label).T.rename_axis(columns=None)


def with_lengths(
    table: dict[str, Metric[Any]], period: str = "period", row: str = "row"
) -> dict[str, Metric[Any]]:
    """Name the length of a period and of a row in the metrics' labels."""
    return {k: m._replace(label=m.label.format(period=period, row=row)) for k, m in table.items()}


def length(years: float) -> str:
    """Name a length of time so that it can follow "a": ``quarter`` or ``2-week period``."""
    for unit, per_year in _UNITS.items():
        count = round(years * per_year)
        if count and math.isclose(count, years * per_year, rel_tol=0.1):
            return unit if count == 1 else f"{count}-{unit.split()[-1]} period"
    return f"{years:.3g}-year period"
