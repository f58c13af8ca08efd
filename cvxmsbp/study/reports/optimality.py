"""Say what is known of the answers' optimality: a proof, or only a search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_KEYS = ("certified", "gap", "minima", "hits", "selection")


def evidence(stats: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the part of a solve's stats that `optimality` reads."""
    return {key: stats[key] for key in _KEYS if key in stats}


def optimality(name: str, solves: Sequence[Mapping[str, Any]]) -> str:
    """Describe the plans of one behavioural model, from the stats of their solves.

    Stats from an earlier release have no counts, and a solve without ``certify`` has no gap.
    """
    if not solves:
        return ""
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
