"""Write a study's report and tables to a folder."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._files import check_folder, write_run
from cvxmsbp._notes import FilePath
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.orders.table import checked_orders, holdings_after
from cvxmsbp.portfolio.origin import origin_of
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.portfolio.projection import Projection
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.portfolio.strategy_files import strategy_text
from cvxmsbp.study.backtests import Backtest
from cvxmsbp.study.comparison import Comparison
from cvxmsbp.study.reports.plan import Letterhead, plan_report, researcher_page
from cvxmsbp.study.reports.study import html_report
from cvxmsbp.study.sweeps import Sweep

MAIN_FILES = ("report.html", "metrics.csv", "weights.csv")
"""The files that every run writes."""
# The signs that start a formula, and their full-width forms, which East Asian spreadsheets run too.
_SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
# A spreadsheet may also start a cell after a line break, or after its own locale's separator.
_FORMULA_START = re.compile(rf'(^|(?<=[\r\n\t;]))(?=[ "]*{_SIGN})|^(?=[\t\r]|\s*{_SIGN})')
# A study may replace these fields with a grid.
_GRIDS = ("tau1", "tau2", "kappa")
_LONGEST_NAME = 60


class Saved(list[Path]):
    """The paths of the report, the metrics, the weights and, for a plan, the orders.

    Printing it tells all that was written and moved.

    Attributes
    ----------
    files : list of Path
        Every file written.
    earlier : Path or None
        The folder to which an earlier run's files were moved.
    """

    def __init__(self, files: list[Path], earlier: Path | None) -> None:
        super().__init__(path for path in files if path.name in (*MAIN_FILES, "orders.csv"))
        self.files = files
        self.earlier = earlier

    def __str__(self) -> str:
        moved = f"Moved the earlier run's files to {self.earlier}\n" if self.earlier else ""
        return f"{moved}Wrote {', '.join(map(str, self.files))}"


def save(
    study: Comparison | Sweep | Backtest | Plan,
    folder: FilePath,
    *,
    orders: pd.DataFrame | None = None,
    title: str | None = None,
    currency: str | None = None,
    projection: Projection | None = None,
    adviser: str | None = None,
    disclosure: str | None = None,
) -> Saved:
    """Write ``report.html``, ``metrics.csv``, ``weights.csv`` and ``strategy.toml``.

    A plan adds ``orders.csv``, ``holdings.csv`` with the shares and the cash after the orders, and
    ``researcher.html`` with the warnings, the in-sample figures and the settings.
    A backtest adds ``wealth.csv``, ``all_weights.csv``, ``yearly_returns.csv``, ``trades.csv``,
    ``differences.csv`` and ``promises.csv``, and with several strategies a ``strategy-NAME.toml``
    for each.

    Parameters
    ----------
    study : Comparison, Sweep, Backtest or Plan
    folder : str or PathLike
        It is made if need be. An earlier run's files move together to ``earlier-DATE-TIME`` in it,
        and the new ones take their permissions.
    orders : DataFrame, optional
        For a plan, what its `orders` method returned. By default they are amounts of money.
    title : str, optional
        The report's heading, such as the client's name.
    currency : str, optional
        A code or a sign, such as ``"EUR"`` or ``"$"``, for the amounts in a plan's report. It is a
        label, and converts nothing.
    projection : Projection, optional
        Of this plan. It adds ``projection.csv``, and the report's part on the years ahead.
    adviser, disclosure : str, optional
        Plain text for a plan's report: who prepared it, and what stands at its end.

    Returns
    -------
    list of Path
        The report, the metrics and the weights; for a plan, then the orders. Its attribute
        ``files`` has every file written, and ``earlier`` the folder of the earlier run, or None.

    Raises
    ------
    InputError
        If a file of your own has one of those names. Nothing is written.
    """
    head = Letterhead(title, currency, adviser, disclosure)
    for name, label in head._asdict().items():
        if not isinstance(label, str | None):
            raise InputError(f"{name} must be text; got {label!r}.")
    if projection is not None and getattr(projection, "plan", None) is not study:
        raise InputError("projection must be a Projection(plan, years) of the plan that is saved.")
    place = check_folder(folder, MAIN_FILES)
    if isinstance(study, Plan):
        orders = study.orders(None) if orders is None else checked_orders(study, orders)
        texts = {"report.html": plan_report(study, orders, projection, head)}
        texts |= _plan_texts(study, orders)
        texts["researcher.html"] = researcher_page(study, orders, title)
        if projection is not None:
            texts["projection.csv"] = _csv(projection.by_year)
        strategies = {"": origin_of(study).strategy}
    elif orders is not None or adviser or disclosure:
        raise InputError("orders=, adviser= and disclosure= belong to a plan. Leave them out.")
    else:
        texts = {"report.html": html_report(study, title)}
        texts |= {name: _csv(table) for name, table in _tables(study).items()}
        strategies = getattr(study, "strategies", None) or {"": study.strategy}
    texts |= _strategy_copies(strategies, getattr(study, "settings", {}))
    earlier = write_run(place, texts)
    return Saved([place / name for name in texts], earlier)


def _plan_texts(plan: Plan, orders: pd.DataFrame) -> dict[str, str]:
    metrics = plan.metrics.to_frame().T.rename_axis("model")
    weights = plan.holdings.div(plan.wealth["start"], axis=0).rename_axis("period")
    table = orders.set_index("asset")
    for name in ("shares_held", "shares_to_trade"):
        table[name] = table[name].map(_in_digits, na_action="ignore")
    held = holdings_after(plan, orders)
    numbers = held.columns.difference(["date", "acquired"])
    held[numbers] = held[numbers].map(_in_digits, na_action="ignore")
    tables = {"metrics": metrics, "weights": weights, "orders": table, "holdings": held}
    return {f"{name}.csv": _csv(table) for name, table in tables.items()}


def _in_digits(number: float) -> str:
    """Write 12 for 12.0, which a broker's upload may refuse."""
    return np.format_float_positional(number + 0.0, precision=15, fractional=False, trim="-")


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
    tables |= {"differences.csv": study.differences, "promises.csv": study.promises}
    return {name: table for name, table in tables.items() if table is not None}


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
    strategies: Mapping[str, Strategy], settings: Mapping[str, Any]
) -> dict[str, str]:
    """Return the text of each strategy's file, by file name. A lone strategy has the name ``""``.

    A grid among a study's `settings` is written as a comment.
    """
    texts = {}
    stems: set[str] = set()
    for name, strategy in strategies.items():
        stem = "strategy-" + re.sub(r"[^\w-]", "_", name)[:_LONGEST_NAME] if name else "strategy"
        # Some file systems do not tell capitals apart.
        while stem.lower() in stems:
            stem += "_"
        stems.add(stem.lower())
        texts[f"{stem}.toml"] = _copy(strategy, settings)
    return texts


def _copy(strategy: Strategy, settings: Mapping[str, Any]) -> str:
    comments = []
    for name in _GRIDS:
        value = settings.get(name)
        if isinstance(value, list | tuple) and len(value) == 1:
            strategy = replace(strategy, **{name: value[0]})
        elif isinstance(value, list | tuple):
            comments.append(f"# It was run with {name} = {value}.\n")
    return "".join(comments) + strategy_text(strategy)[0]
