"""Migrations of what earlier releases stored: the one place that knows the old formats.

Each function takes the state that an earlier release pickled, and returns today's. A class calls it
from ``__setstate__``. The module imports nothing from the package, so that every layer can use it.
"""

import re
from pathlib import Path
from typing import Any

# How each file of a run began, in the releases that kept no list of them. The report comes first.
_UNLISTED_FILES = {
    "report.html": rb'<!DOCTYPE html>\s*<html lang="en"><head>.*<style>\s*body \{ font: 15px/1\.5',
    "orders.csv": rb"asset,price,shares_held,",
    "metrics.csv": rb"(kappa,tau1,tau2,)?model,",
    "weights.csv": rb"(kappa,tau1,tau2,)?(date|period),",
    "wealth.csv": rb"date,.*equal_weight",
    "all_weights.csv": rb"model,date,",
    "yearly_returns.csv": rb"year,.*equal_weight",
    "trades.csv": rb"date,model,asset,trade",
    "differences.csv": rb"model,baseline,metric,",
    "promises.csv": rb"model,date,planned_return,",
    "holdings.csv": rb"(?s)asset,shares,amount.*\(cash\)",
    "holdings.report.csv": rb"(?s)asset,shares,amount.*\(cash\)",
    "strategy*.toml": rb"# The strategy of the report in this folder",
}


def unlisted_run(folder: Path) -> list[str]:
    """Return the names of the files that a release up to aee92a1 wrote in a folder of results."""
    names = [
        path.name
        for pattern, start in _UNLISTED_FILES.items()
        for path in folder.glob(pattern)
        if path.is_file() and re.match(start, path.read_bytes())
    ]
    return names if "report.html" in names else []


def atom(state: dict[str, Any]) -> dict[str, Any]:
    """Give an atom of 7577cf6 equal probabilities, and no axis."""
    return {"probabilities": None, "axis": None} | state


def backtest(state: dict[str, Any]) -> dict[str, Any]:
    """Add the rows in a year, which 7577cf6 kept only as the ratio of yearly to row variance."""
    if "rows_per_year" not in state["settings"]:
        by_row = state["wealth"]["equal_weight"].pct_change().std()
        yearly = state["metrics"].at["equal_weight", "volatility"]
        state["settings"]["rows_per_year"] = round((yearly / by_row) ** 2, 6) if by_row > 0 else 1.0
    return state


def strategy_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Name the solver that `solver_options` were for when they stood alone."""
    options = settings.get("solve_options")
    if isinstance(options, dict) and options.get("solver_options") and not options.get("solver"):
        return settings | {"solve_options": options | {"solver": "OSQP"}}
    return settings


def strategy_file_of_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """State what version 1 meant by the keys left out.

    Its default preset was trading, without costs or a cap. Its prudent preset was the same on the
    equilibrium forecast.
    """
    preset = document.get("preset", "trading")
    meant: dict[str, Any] = {"cost_bps": 0.0}
    if preset == "prudent":
        preset, meant["expected_returns"] = "trading", "equilibrium"
    limits = {"default_cap": False} | document["constraints"]
    return strategy_settings(meant | document | {"preset": preset, "constraints": limits})


def plan_state(state: dict[str, Any]) -> dict[str, Any]:
    """Give a plan zero cash and costs if it had neither, and a label for each of its limits."""
    periods = state["wealth"]["start"]
    state = {name: (0.0 * periods).rename(name) for name in ("cash", "costs")} | state
    limits = state.get("limits")
    if limits is not None and "label" not in limits:
        state["limits"] = limits.assign(label=limits.index)
    return state


def estimator(state: dict[str, Any], trading: Any) -> dict[str, Any]:
    """Give an estimator that has a `lookback` its window in years, and the `trading` default."""
    if "lookback" not in state:
        return state
    strategy, lookback = state["strategy"] or trading, state.pop("lookback")
    period = state["period"] or strategy.period or "month"
    # An estimator that was never fitted does not know its rows, which are taken as daily.
    yearly = state.get("_rows_per_year") or state["rows_per_year"] or strategy.rows_per_year or 252
    periods_a_year = {"year": 1, "quarter": 4, "month": 12}.get(period) or yearly / int(period)
    return state | {"strategy": strategy, "window_years": lookback and lookback / periods_a_year}
