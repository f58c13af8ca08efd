"""What all studies have in common."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp.data import origin
from cvxmsbp.data.estimates import Estimates
from cvxmsbp.data.notes import Notes, row_label, series
from cvxmsbp.portfolio.strategy import Strategy

NAMES = {"msbp": "MSBP", "fused_lasso": "fused LASSO", "equal_weight": "1/n"}
IN_SAMPLE = "In-sample: the plans are measured on the estimates that they were fitted to."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """A study's figures, and what a reader must know to trust them.

    Attributes
    ----------
    metrics : DataFrame
    basis : str
        Whether the figures are in-sample.
    verdict : str
        Which model did best.
    strategy : Strategy
    settings : dict
        The study's own arguments, and a description of its data.
    warnings, notes : list of str
        Its own warnings and those of the reader that concern its dates; and notes on its data.
    """

    metrics: pd.DataFrame
    basis: str
    verdict: str
    strategy: Strategy
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _inputs: tuple[str, ...] = ()
    """The files that its tables were read from."""

    def __repr__(self) -> str:
        table = self._summary().to_string(float_format=short_number)
        return f"{self.basis}\n\n{table}\n\n{self.verdict}"

    def _summary(self) -> pd.DataFrame:
        return self.metrics.T


def short_number(value: float) -> str:
    """Print a figure to four significant digits."""
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value + 0.0:.4g}"


def context(
    data: Any, strategy: Strategy, notes: Notes, holdings: Any = None, **settings: Any
) -> dict[str, Any]:
    """Give the warnings, and return the fields of a `Study` that describe its input."""
    notes.emit(depth=2)
    if isinstance(data, Estimates):
        source = "estimates of {} periods and {} assets".format(*data.means.shape)
    else:
        source = "{} rows of {} assets".format(*np.shape(data))
        if isinstance(index := getattr(data, "index", None), pd.DatetimeIndex):
            source += f", {row_label(index.min())} to {row_label(index.max())}"
    scores = strategy.esg.scores if strategy.esg else None
    limits = strategy.constraints
    tables = [data, scores, holdings, limits.groups, limits.cap]
    warnings = list(dict.fromkeys([*origin.own_warnings(data), *notes.doubts]))
    remarks = [*origin.remarks(data), *origin.remarks(scores), *origin.remarks(holdings)]
    return {
        "strategy": strategy,
        "settings": {"data": source, "file": origin.source_name(data), **settings},
        "warnings": warnings,
        "notes": [remark for remark in remarks + notes.sentences if remark not in warnings],
        "_inputs": tuple(file for table in tables for file in origin.source_files(table)),
    }


def winners(basis: str, metrics: pd.DataFrame, criteria: dict[str, tuple[str, int]]) -> list[str]:
    """Say which model is best on each criterion: a column, its wording and its good sign.

    The result is one sentence that opens with `basis`, or none if no model has a figure.
    """
    won: dict[tuple[str, ...], list[str]] = {}
    for column, (wording, sign) in criteria.items():
        scores = sign * metrics[column].astype(float).dropna()
        if best := tuple(NAMES[name] for name in scores.index[scores >= scores.max() - 1e-9]):
            won.setdefault(best, []).append(wording)
    clauses = [
        f"{series(names)} {'share' if names[1:] else 'has'} the {series(wordings)}"
        for names, wordings in won.items()
    ]
    return [f"{basis}, {'; '.join(clauses)}."] if clauses else []


def paragraph(sentences: list[str]) -> str:
    """Join sentences, some of which open with a model's name in lower case."""
    return " ".join(sentence[0].upper() + sentence[1:] for sentence in sentences)
