"""Write a study's report and tables to a folder."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from cvxmsbp.data.notes import FilePath
from cvxmsbp.errors import InputError
from cvxmsbp.study.backtests import Backtest
from cvxmsbp.study.comparison import Comparison
from cvxmsbp.study.report import html_report
from cvxmsbp.study.sweeps import Sweep

_FILES = ("report.html", "metrics.csv", "weights.csv")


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
        Files that must not be replaced. The file that `read_returns` read is always one.

    Returns
    -------
    list of Path
        The files written.
    """
    targets = output_paths(folder, [*inputs, *filter(None, [study.settings.get("file")])])
    texts = html_report(study), _csv(study.metrics), _csv(_weights(study))
    Path(folder).mkdir(parents=True, exist_ok=True)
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
    folder, sources = Path(folder), [Path(path) for path in inputs if Path(path).exists()]
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"{existing} is not a folder that can be written to. Choose another.")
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
    return table.rename(index=_inert, columns=_inert).to_csv(lineterminator="\n")


def _inert(label: Any) -> Any:
    """Mark as text a label that a spreadsheet would run as a formula."""
    risky = isinstance(label, str) and (
        label.lstrip().startswith(tuple("=+-@")) or label.startswith(("\t", "\r"))
    )
    return f"'{label}" if risky else label
