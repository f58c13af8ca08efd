"""Grids of tau1, tau2 and kappa: the paper's Tables 1 to 4."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from cvxmsbp._validate import choice, number
from cvxmsbp.data.notes import Notes
from cvxmsbp.errors import ConvergenceWarning, InputError, PlanWarning
from cvxmsbp.portfolio.market import Market, prepare
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.plans import MODELS, Plan, make_plan, planned_loss
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.study.base import IN_SAMPLE, Study, context, workers
from cvxmsbp.study.comparison import metrics_table, period_setting

PAPER_TAUS = (1e-4, 1e-3, 1e-2, 1e-1)
_PAPER_COLUMNS = ["sharpe", "density", "risk", "turnover", "shorts"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Study):
    """The result of `sweep`.

    Attributes
    ----------
    metrics : DataFrame
        As in `Comparison`, with rows labelled by ``kappa``, ``tau1``, ``tau2`` and ``model``.
    plans : dict of Plan
        By the same labels.
    """

    plans: dict[tuple[float, float, float, str], Plan]

    def table(self, kappa: float | None = None) -> pd.DataFrame:
        """Return the paper's Tables 1 and 2 at one `kappa`, by default the first.

        A row is a pair of taus, and a column a model's metric. The rows with ``tau1 = 0`` are
        its Table 3.
        """
        cells = self._at(kappa)
        parts = {name: cells.xs(name, level="model")[_PAPER_COLUMNS] for name in MODELS[:2]}
        return pd.concat(parts, axis=1)

    def kappa_table(self) -> pd.DataFrame:
        """Return the paper's Table 4: MSBP's metrics by kappa, with financial risk beside it."""
        wanted = ["density", "blended_risk", "risk", "turnover", "shorts", "esg_score"]
        return self.metrics.xs("msbp", level="model").filter(wanted).unstack("kappa")

    def _at(self, kappa: float | None) -> pd.DataFrame:
        kappas = self.metrics.index.unique("kappa").tolist()
        kappa = kappas[0] if kappa is None else number("kappa", kappa)
        choice("kappa", kappa, kappas)
        return self.metrics.loc[kappa]

    def _summary(self) -> pd.DataFrame:
        kappas = self.metrics.index.unique("kappa")
        if len(kappas) == 1:
            return self.table()
        return pd.concat({kappa: self.table(kappa) for kappa in kappas}, names=["kappa"])


def sweep(
    data: Any,
    strategy: Strategy | None = None,
    *,
    tau1: float | Iterable[float] = PAPER_TAUS,
    tau2: float | Iterable[float] = PAPER_TAUS,
    kappa: float | Iterable[float] | None = None,
    wealth: float | None = None,
    holdings: Any = None,
    risk_free: float = 0.0,
    n_jobs: int = 1,
    progress: bool = False,
) -> Sweep:
    """Run `compare` at every combination of the given values.

    Parameters
    ----------
    data, strategy, wealth, holdings, risk_free
        As in `cvxmsbp.portfolio.plan`.
    tau1, tau2 : float or sequence of float
        By default the paper's grid. They take the place of the strategy's own.
    kappa : float or sequence of float, optional
        By default the strategy's.
    n_jobs : int
        The number of joblib workers; -1 is all cores. The results do not depend on it.
    progress : bool
        Whether to show a progress bar.
    """
    tau1, tau2, plans = grid("tau1", tau1), grid("tau2", tau2), {}
    with workers(n_jobs) as run:
        strategy, market, current, wealth, notes = prepare(data, strategy, holdings, wealth)
        kappa = grid("kappa", strategy.kappa if kappa is None else kappa)
        lines = [replace(strategy, kappa=k, tau1=t) for k, t in product(kappa, tau1)]
        tasks = [(market, line, tau2, current, wealth, risk_free) for line in lines]
        with tqdm(
            total=len(lines) * len(tau2), unit="cell", disable=not progress, leave=False
        ) as bar:
            for solved in run(_solve_line, tasks):
                plans.update(solved)
                bar.update(len(tau2))
    metrics = metrics_table(plans, ["kappa", "tau1", "tau2", "model"])
    _note_faults(plans, notes)
    settings = {
        "tau1": tau1,
        "tau2": tau2,
        "kappa": kappa,
        "period": period_setting(data, strategy),
    }
    return Sweep(
        metrics=metrics,
        basis=IN_SAMPLE,
        verdict=_verdict(metrics),
        plans=plans,
        **context(data, strategy, notes, **settings, wealth=wealth, risk_free=risk_free),
    )


def grid(name: str, values: Any) -> list[float]:
    """Return the distinct values of a grid, sorted."""
    values = values if np.iterable(values) and not isinstance(values, str) else [values]
    numbers = sorted({number(name, value, at_least=0) for value in values})
    if not numbers:
        raise InputError(f"{name} needs at least one value.")
    return numbers


def _solve_line(
    market: Market,
    strategy: Strategy,
    tau2: list[float],
    current: Any,
    wealth: float,
    risk_free: float,
) -> dict[Any, Plan]:
    """Solve the cells that differ only in tau2, on one model."""
    model, plans = Model(market, strategy, current), {}
    for value, name in product(tau2, MODELS):
        model.tau2.value = value
        plans[strategy.kappa, strategy.tau1, value, name] = make_plan(
            model, name, wealth, risk_free
        )
    return plans


def _note_faults(plans: dict[Any, Plan], notes: Notes) -> None:
    for name in MODELS[:2]:
        own = [result for key, result in plans.items() if key[-1] == name]
        if unsettled := sum(result.status != "optimal" for result in own):
            notes.warn(
                f"{unsettled} of {len(own)} {name} plans did not settle; see the status column.",
                ConvergenceWarning,
            )
        if losses := [loss[1] for loss in map(planned_loss, own) if loss]:
            notes.warn(
                f"{len(losses)} of {len(own)} {name} plans lose money by design in some period, up "
                f"to {max(losses):.1%} of its wealth. A wealth_floor= limits that.",
                PlanWarning,
            )


def _verdict(metrics: pd.DataFrame) -> str:
    msbp, lasso, equal = (metrics.xs(name, level="model") for name in MODELS)

    def lower(column: str) -> int:
        return int((msbp[column] < lasso[column] - 1e-9).sum())

    beaten = int((equal["sharpe"] > msbp["sharpe"]).sum())
    return (
        f"In-sample, over {len(msbp)} cells, MSBP has a lower behavioural objective than fused "
        f"LASSO in {lower('objective')}, lower risk in {lower('risk')} and lower density in "
        f"{lower('density')}; 1/n has a higher Sharpe ratio than MSBP in {beaten}."
    )
