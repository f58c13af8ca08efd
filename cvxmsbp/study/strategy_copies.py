"""The copy of its strategy that a report's folder holds."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from cvxmsbp.data.notes import Notes, series
from cvxmsbp.errors import PlanWarning
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.portfolio.strategy_files import strategy_text

# A file that does not start with this is the user's own, and is never replaced.
_MARK = "# The strategy of the report in this folder. The next report here replaces this file.\n"
# A study may replace these fields with a grid.
_GRIDS = ("tau1", "tau2", "kappa")


def strategy_copy(
    strategy: Strategy, settings: dict[str, object], path: Path, notes: Notes
) -> tuple[str, str]:
    """Return the name and the text of the copy, which is at `path` unless the user's own is.

    A study's `settings` that no strategy has are written as comments.
    """
    comments = []
    for name in (*_GRIDS, "horizon", "lookback"):
        value = settings.get(name)
        if name in _GRIDS and isinstance(value, list | tuple) and len(value) == 1:
            strategy = replace(strategy, **{name: value[0]})
        elif isinstance(value, list | tuple | int):
            comments.append(f"# It was run with {name} = {value}.\n")
    text, unwritten = strategy_text(strategy)
    while path.is_file() and not path.read_bytes().startswith(_MARK.rstrip().encode()):
        path = path.with_suffix(".report.toml")
    if unwritten:
        notes.warn(
            f"{path.name} lacks the strategy's {series(unwritten)}, which a file cannot hold. It "
            "says so, and load_strategy asks for what it lacks.",
            PlanWarning,
        )
    return path.name, _MARK + "".join(comments) + text
