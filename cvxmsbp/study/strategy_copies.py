"""The copy of its strategy that a report's folder holds."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvxmsbp._notes import Notes, series
from cvxmsbp.errors import PlanWarning
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.portfolio.strategy_files import strategy_text

# A file that does not start with this is the user's own, and is never replaced.
_MARK = "# The strategy of the report in this folder. The next report here replaces this file.\n"
# A study may replace these fields with a grid.
_GRIDS = ("tau1", "tau2", "kappa")
_LONGEST_NAME = 60


def strategy_copies(
    strategies: Mapping[str, Strategy], settings: Mapping[str, Any], folder: Path, notes: Notes
) -> dict[str, str]:
    """Return the text of each strategy's file, by file name. A lone strategy has the name ``""``.

    A study's `settings` that no strategy has are written as comments.
    """
    texts = {}
    stems: set[str] = set()
    for name, strategy in strategies.items():
        stem = "strategy-" + re.sub(r"[^\w-]", "_", name)[:_LONGEST_NAME] if name else "strategy"
        # Some file systems do not tell capitals apart.
        while stem.lower() in stems:
            stem += "_"
        stems.add(stem.lower())
        path = folder / f"{stem}.toml"
        while path.is_file() and not path.read_bytes().startswith(_MARK.rstrip().encode()):
            path = path.with_suffix(".report.toml")
        own = {key: v.get(name) if isinstance(v, dict) else v for key, v in settings.items()}
        texts[path.name], unwritten = _copy(strategy, own)
        if unwritten:
            notes.warn(
                f"{path.name} lacks the strategy's {series(unwritten)}, which a file cannot hold. "
                "It says so, and load_strategy asks for what it lacks.",
                PlanWarning,
            )
    return texts


def _copy(strategy: Strategy, settings: Mapping[str, Any]) -> tuple[str, list[str]]:
    comments = []
    for name in (*_GRIDS, "horizon", "lookback"):
        value = settings.get(name)
        if name in _GRIDS and isinstance(value, list | tuple) and len(value) == 1:
            strategy = replace(strategy, **{name: value[0]})
        elif isinstance(value, list | tuple | int):
            comments.append(f"# It was run with {name} = {value}.\n")
    text, unwritten = strategy_text(strategy)
    return _MARK + "".join(comments) + text, unwritten
