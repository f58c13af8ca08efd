"""Write a study's report and tables to a folder."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from cvxmsbp.data.notes import FilePath
from cvxmsbp.data.origin import full_path
from cvxmsbp.errors import InputError
from cvxmsbp.study.backtests import Backtest
from cvxmsbp.study.comparison import Comparison
from cvxmsbp.study.report import html_report
from cvxmsbp.study.sweeps import Sweep

_FILES = ("report.html", "metrics.csv", "weights.csv")
# A spreadsheet may also start a cell after a line break, or after its own locale's separator.
_FORMULA_START = re.compile(r"(^|(?<=[\r\n\t;]))(?=[ \"]*[=+\-@])|^(?=[\t\r]|\s*[=+\-@])")


def save(
    study: Comparison | Sweep | Backtest, folder: FilePath, *, inputs: Iterable[FilePath] = ()
) -> list[Path]:
    """Write ``report.html``, ``metrics.csv`` and ``weights.csv``, each whole or not at all.

    Parameters
    ----------
    study : Comparison, Sweep or Backtest
    folder : str or path-like
        It is made if need be. Earlier files of those names are replaced.
    inputs : sequence of str or path-like
        Files that must not be replaced. The files that the study's tables were read from, by the
        readers of `cvxmsbp.data`, are always among them.

    Returns
    -------
    list of Path
        The files written.
    """
    if isinstance(inputs, str | os.PathLike):
        inputs = [inputs]
    # A study from an earlier release knows only the one file in its settings.
    read = filter(None, [*study._inputs, study.settings.get("file")])
    targets = output_paths(folder, [*inputs, *read])
    texts = html_report(study), _csv(study.metrics), _csv(_weights(study))
    targets[0].parent.mkdir(parents=True, exist_ok=True)
    drafts = [target.with_name(f".{target.name}.{uuid.uuid4().hex}") for target in targets]
    try:
        for draft, text in zip(drafts, texts, strict=True):
            draft.write_text(text, encoding="utf-8", newline="")
        for draft, target in zip(drafts, targets, strict=True):
            os.replace(draft, target)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
    return targets


def output_paths(folder: FilePath, inputs: Iterable[FilePath]) -> list[Path]:
    """Return the files that `save` writes, having checked that it may."""
    folder = Path(os.path.expanduser(folder))
    sources = list(filter(os.path.exists, map(full_path, inputs)))
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"{existing} is not a folder that can be written to. Choose another.")
    if folder.exists() and any(map(folder.samefile, sources)):
        raise InputError(f"{folder} is an input. Write the results to another folder.")
    targets = [folder / name for name in _FILES]
    for target in targets:
        if target.is_dir():
            raise InputError(f"{target} is a folder. Write the results somewhere else.")
        if target.exists() and any(map(target.samefile, sources)):
            raise InputError(f"{target} is an input. Write the results to another folder.")
    return targets


def _weights(study: Comparison | Sweep | Backtest) -> pd.DataFrame:
    if isinstance(study, Backtest):
        return study.weights["msbp"].rename_axis("date")
    if isinstance(study, Comparison):
        return study.plans["msbp"].holdings.rename_axis("date")
    cells = {key[:3]: plan.holdings for key, plan in study.plans.items() if key[3] == "msbp"}
    return pd.concat(cells, names=["kappa", "tau1", "tau2", "date"])


def _csv(table: pd.DataFrame) -> str:
    # A cell is quoted for the characters that end a line, so both must end it while it is written.
    text = table.rename(index=_inert, columns=_inert).to_csv(lineterminator="\r\n")
    parts = text.split('"')
    parts[::2] = [unquoted.replace("\r\n", "\n") for unquoted in parts[::2]]
    return '"'.join(parts)


def _inert(label: Any) -> Any:
    """Mark as text each part of a label that a spreadsheet could run as a formula."""
    return _FORMULA_START.sub("'", label) if isinstance(label, str) else label
