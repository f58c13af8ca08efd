"""What all studies have in common."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cvxmsbp._notes import Notes
from cvxmsbp.data import provenance
from cvxmsbp.portfolio.origin import Remarks
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.study.reports.formats import short_number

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
        "settings": {"data": remarks.data, "file": provenance.source_name(data), **settings},
        "warnings": list(remarks.warnings),
        "notes": list(remarks.notes),
        "_inputs": remarks.files,
    }
