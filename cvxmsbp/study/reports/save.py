"""Write a study's report and tables to a folder."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._files import write_whole
from cvxmsbp._notes import FilePath, Notes, series
from cvxmsbp.data.cash import CASH_ROW
from cvxmsbp.data.provenance import full_path
from cvxmsbp.errors import InputError, PlanWarning
from cvxmsbp.portfolio.orders.table import checked_orders
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.portfolio.strategy_files import strategy_text
from cvxmsbp.study.backtests import Backtest
from cvxmsbp.study.comparison import Comparison
from cvxmsbp.study.reports.order_tables import holdings_after
from cvxmsbp.study.reports.plan import plan_report
from cvxmsbp.study.reports.study import html_report
from cvxmsbp.study.sweeps import Sweep

_FILES = ("report.html", "metrics.csv", "weights.csv")
BACKTEST_FILES = (
    *_FILES,
    "wealth.csv",
    "all_weights.csv",
    "yearly_returns.csv",
    "trades.csv",
    "differences.csv",
    "promises.csv",
)
PLAN_FILES = (*_FILES, "orders.csv")
# The signs that start a formula, and their full-width forms, which East Asian spreadsheets run too.
_SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
# A spreadsheet may also start a cell after a line break, or after its own locale's separator.
_FORMULA_START = re.compile(rf'(^|(?<=[\r\n\t;]))(?=[ "]*{_SIGN})|^(?=[\t\r]|\s*{_SIGN})')
# A file that does not start with this is the user's own, and is never replaced.
_MARK = "# The strategy of the report in this folder. The next report here replaces this file.\n"
# A study may replace these fields with a grid.
_GRIDS = ("tau1", "tau2", "kappa")
_LONGEST_NAME = 60


def save(
    study: Comparison | Sweep | Backtest | Plan,
    folder: FilePath,
    *,
    inputs: Iterable[FilePath] = (),
    orders: pd.DataFrame | None = None,
    title: str | None = None,
    currency: str | None = None,
) -> list[Path]:
    """Write ``report.html``, ``metrics.csv``, ``weights.csv`` and ``strategy.toml``.

    A plan adds ``orders.csv``, and ``holdings.csv`` with the shares and the cash after the orders.
    A backtest adds ``wealth.csv``, ``all_weights.csv``, ``yearly_returns.csv``, ``trades.csv``,
    ``differences.csv`` and ``promises.csv``, and with several strategies a ``strategy-NAME.toml``
    for each. Either all the files are replaced or none, and they keep their permissions.

    Parameters
    ----------
    study : Comparison, Sweep, Backtest or Plan
    folder : str or PathLike
        It is made if need be. Earlier files of those names are replaced, but for a
        ``strategy.toml`` or ``holdings.csv`` of your own: the report's is then
        ``strategy.report.toml`` or ``holdings.report.csv``.
    inputs : sequence of str or PathLike
        Files that must not be replaced. The files that the study's tables were read from, by the
        readers of `cvxmsbp.data`, are always among them.
    orders : DataFrame, optional
        For a plan, what its `orders` method returned. By default they are amounts of money.
    title : str, optional
        The report's heading, such as the client's name.
    currency : str, optional
        A code or a sign, such as ``"EUR"`` or ``"$"``, for the amounts in a plan's report. It is a
        label, and converts nothing.

    Returns
    -------
    list of Path
        The report, the metrics and the weights; for a plan, then the orders. The other files lie
        beside them.
    """
    written = write_results(study, folder, inputs, orders, title=title, currency=currency)
    # Programs unpack a study's three paths, so further files must never lengthen the list.
    return [path for path in written if path.name in PLAN_FILES]


def write_results(
    study: Comparison | Sweep | Backtest | Plan,
    folder: FilePath,
    inputs: Iterable[FilePath],
    orders: pd.DataFrame | None = None,
    *,
    title: str | None = None,
    currency: str | None = None,
) -> list[Path]:
    """Do the work of `save`, and return every file written."""
    if isinstance(inputs, str | os.PathLike):
        inputs = [inputs]
    for name, label in (("title", title), ("currency", currency)):
        if not isinstance(label, str | None):
            raise InputError(f"{name} must be text; got {label!r}.")
    notes = Notes()
    place = Path(os.path.expanduser(folder))
    if isinstance(study, Plan):
        origin = origin_of(study)
        orders = study.orders(None) if orders is None else checked_orders(study, orders)
        read = [*origin.remarks.files, *orders.attrs["files"]]
        texts = {"report.html": plan_report(study, orders, title, currency)}
        texts |= _plan_texts(study, orders) | _holdings_text(study, orders, place, notes)
        strategies = {"": origin.strategy}
        settings: dict[str, Any] = {"horizon": len(study.holdings), "lookback": origin.lookback}
    elif orders is not None:
        raise InputError("orders= belongs to a plan. Leave it out for a study.")
    else:
        # A study from an earlier release knows only the one file in its settings.
        read = list(filter(None, [*study._inputs, study.settings.get("file")]))
        texts = {"report.html": html_report(study, title)}
        texts |= {name: _csv(table) for name, table in _tables(study).items()}
        strategies = getattr(study, "strategies", None) or {"": study.strategy}
        settings = study.settings
    texts |= _strategy_copies(strategies, settings, place, notes)
    targets = output_paths(folder, [*inputs, *read], texts)
    write_whole(dict(zip(targets, texts.values(), strict=True)))
    notes.emit(depth=2)
    return targets


def _plan_texts(plan: Plan, orders: pd.DataFrame) -> dict[str, str]:
    metrics = plan.metrics.to_frame().T.rename_axis("model")
    weights = plan.holdings.div(plan.wealth["start"], axis=0).rename_axis("period")
    table = orders.set_index("asset")
    for name in ("shares_held", "shares_to_trade"):
        table[name] = table[name].map(_in_digits, na_action="ignore")
    return {"metrics.csv": _csv(metrics), "weights.csv": _csv(weights), "orders.csv": _csv(table)}


def _holdings_text(plan: Plan, orders: pd.DataFrame, folder: Path, notes: Notes) -> dict[str, str]:
    """Return the text of what is held after the orders, by its file's name."""
    text = _csv(holdings_after(plan, orders).map(_in_digits, na_action="ignore"))
    path = folder / "holdings.csv"
    while path.is_file() and CASH_ROW.encode() not in path.read_bytes():
        path = path.with_suffix(".report.csv")
    if path.name != "holdings.csv":
        notes.warn(
            f"The folder has a holdings.csv of your own, so what is held after the orders is in "
            f"{path.name}. Start the next plan from that.",
            PlanWarning,
        )
    return {path.name: text}


def _in_digits(number: float) -> str:
    """Write 12 for 12.0, which a broker's upload may refuse."""
    return np.format_float_positional(number + 0.0, precision=15, fractional=False, trim="-")


def output_paths(
    folder: FilePath, inputs: Iterable[FilePath], names: Iterable[str] = _FILES
) -> list[Path]:
    """Return the files that `save` writes, having checked that it may."""
    folder = Path(os.path.expanduser(folder))
    sources = list(filter(os.path.exists, map(full_path, inputs)))
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"{existing} is not a folder that can be written to. Choose another.")
    if folder.exists() and any(map(folder.samefile, sources)):
        raise InputError(f"{folder} is an input. Write the results to another folder.")
    targets = [folder / name for name in names]
    for target in targets:
        if target.is_dir():
            raise InputError(f"{target} is a folder. Write the results somewhere else.")
        if target.exists() and any(map(target.samefile, sources)):
            raise InputError(f"{target} is an input. Write the results to another folder.")
    return targets


def _tables(study: Comparison | Sweep | Backtest) -> dict[str, pd.DataFrame]:
    """Return the table of each CSV file, by the file's name."""
    tables = {"metrics.csv": study.metrics, "weights.csv": _weights(study)}
    if not isinstance(study, Backtest):
        return tables
    tables["wealth.csv"] = study.wealth.rename_axis("date")
    tables["all_weights.csv"] = pd.concat(study.weights, names=["model", "date"])
    tables["yearly_returns.csv"] = study.yearly_returns
    if study.trades is not None:
        # Only labels are guarded against being run as formulas.
        tables["trades.csv"] = study.trades.set_index(["date", "model", "asset"])
    if study.differences is not None:
        tables["differences.csv"] = study.differences
    if study.promises is not None:
        tables["promises.csv"] = study.promises
    return tables


def _weights(study: Comparison | Sweep | Backtest) -> pd.DataFrame:
    if isinstance(study, Backtest):
        return next(iter(study.weights.values())).rename_axis("date")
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


def _strategy_copies(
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
