"""What all studies have in common, such as the statement of how good their plans are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._notes import Notes
from cvxmsbp.data.provenance import source_of
from cvxmsbp.portfolio.models.solve import Solved
from cvxmsbp.portfolio.origin import Remarks
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.search.tally import FEW_PLACES
from cvxmsbp.study.reports.formats import short_number

IN_SAMPLE = "In-sample: the plans are measured on the estimates that they were fitted to."
# What `optimality` reads of a solve's stats.
_KEYS = ("certified", "gap", "minima", "hits", "places", "selection")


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
        Its own warnings and the reader's; and notes on its data.
    """

    metrics: pd.DataFrame
    basis: str
    verdict: str
    strategy: Strategy
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def optimality(self) -> str:
        """Whether the behavioural plans are proven optimal, or the best local optima found."""
        return ""

    def __repr__(self) -> str:
        tables = [table.to_string(float_format=short_number) for table in self._printed()]
        return "\n\n".join(filter(None, [self.basis, *tables, self.optimality, self.verdict]))

    def _printed(self) -> list[pd.DataFrame]:
        return [self.metrics.T]


def context(
    data: Any, strategy: Strategy, notes: Notes, *others: Any, **settings: Any
) -> dict[str, Any]:
    """Give the warnings, and return the fields of a `Study` that describe its input.

    `others` are further tables that the study read, such as holdings.
    """
    notes.emit(depth=2)
    remarks = Remarks.of(data, strategy, notes, *others)
    return {
        "strategy": strategy,
        "settings": {"data": remarks.data, "file": source_of(data).file, **settings},
        "warnings": list(remarks.warnings),
        "notes": list(remarks.notes),
    }


def evidence(solve: Plan | Solved) -> dict[str, Any]:
    """Keep a solve's status, and the part of its stats that `optimality` reads."""
    return {key: solve.stats[key] for key in _KEYS if key in solve.stats} | {"status": solve.status}


def optimality(name: str, solves: Sequence[Mapping[str, Any]]) -> str:
    """Describe the plans of one behavioural model, from the `evidence` of their solves.

    A solve without ``certify`` has no gap, and one without a search has no counts.
    """
    if not solves:
        return ""
    if unsettled := sum(stats.get("status", "optimal") != "optimal" for stats in solves):
        which = "The plan" if len(solves) == 1 else f"{unsettled} of the {len(solves)} plans"
        return f"{which} of {name} did not settle, and may not even be locally optimal."
    unproven = [stats for stats in solves if not stats.get("certified")]
    proven = len(solves) - len(unproven)
    if len(solves) == 1:
        subject = f"The plan of {name} is"
    elif proven and unproven:
        subject = f"Of the {len(solves)} plans of {name}, {proven} "
        subject += f"{'is' if proven == 1 else 'are'} proven optimal, and each other is"
    else:
        subject = f"Each of the {len(solves)} plans of {name} is"
    if not unproven:
        return f"{subject} proven optimal."

    if any("selection" in stats for stats in unproven):
        # Any gap or counts are those of one set of names.
        return (
            f"{subject} the best local optimum found: a heuristic chose the names, so a better "
            "set may exist."
        )
    facts = []
    if all("minima" in stats and "hits" in stats for stats in unproven):
        minima = _counted([s["minima"] for s in unproven], "local minimum", "local minima")
        hits = _counted([s["hits"] for s in unproven], "start", "starts")
        facts.append(f"the search met {minima}, and {hits} reached the best")
        if min(stats.get("places", FEW_PLACES) for stats in unproven) < FEW_PLACES:
            facts.append("it tried few distinct places, so those counts say little")
    gaps = [stats.get("gap") for stats in unproven]
    if all(gap is not None and np.isfinite(gap) for gap in gaps):
        bound = "at most " if len(gaps) > 1 else ""
        facts.append(f"the remaining gap is {bound}{np.max(np.array(gaps)):.2g}")
    details = f": {'; '.join(facts)}" if facts else ""
    return f"{subject} the best local optimum found{details}."


def _counted(counts: list[int], one: str, several: str) -> str:
    least, most = min(counts), max(counts)
    span = str(most) if least == most else f"{least} to {most}"
    return f"{span} {one if span == '1' else several}"
