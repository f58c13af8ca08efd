"""What all studies have in common."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cvxmsbp.data import origin
from cvxmsbp.data.notes import Notes, series
from cvxmsbp.portfolio.origin import Remarks
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.study.formats import model_label, short_number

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

    @property
    def optimality(self) -> str:
        """Whether the behavioural plans are proven optimal, or the best local optima found."""
        return ""

    def __repr__(self) -> str:
        tables = [table.to_string(float_format=short_number) for table in self._printed()]
        return "\n\n".join(filter(None, [self.basis, *tables, self.optimality, self.verdict]))

    def _printed(self) -> list[pd.DataFrame]:
        return [self._summary()]

    def _summary(self) -> pd.DataFrame:
        return self.metrics.T


def context(
    data: Any,
    strategy: Strategy,
    notes: Notes,
    *others: Any,
    **settings: Any,
) -> dict[str, Any]:
    """Give the warnings, and return the fields of a `Study` that describe its input.

    `others` are further tables that the study read, such as holdings.
    """
    notes.emit(depth=2)
    remarks = Remarks.of(data, strategy, notes, *others)
    return {
        "strategy": strategy,
        "settings": {"data": remarks.data, "file": origin.source_name(data), **settings},
        "warnings": list(remarks.warnings),
        "notes": list(remarks.notes),
        "_inputs": remarks.files,
    }


def winners(basis: str, metrics: pd.DataFrame, criteria: dict[str, tuple[str, int]]) -> list[str]:
    """Say which model is best on each criterion: a column, its wording and its good sign.

    The result is one sentence that opens with `basis`, or none if no model has a figure.
    """
    won: dict[tuple[str, ...], list[str]] = {}
    for column, (wording, sign) in criteria.items():
        scores = sign * metrics[column].astype(float).dropna()
        if best := tuple(model_label(name) for name in scores.index[scores >= scores.max() - 1e-9]):
            won.setdefault(best, []).append(wording)
    clauses = [
        f"{series(names)} {'share' if names[1:] else 'has'} the {series(wordings)}"
        for names, wordings in won.items()
    ]
    return [f"{basis}, {'; '.join(clauses)}."] if clauses else []


def paragraph(sentences: list[str]) -> str:
    """Join sentences, some of which open with a model's name in lower case."""
    return " ".join(sentence[0].upper() + sentence[1:] for sentence in sentences)
