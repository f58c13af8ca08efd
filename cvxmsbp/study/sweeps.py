"""Grids of tau1, tau2 and kappa: the paper's Tables 1 to 4."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from tqdm import tqdm

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes, listing
from cvxmsbp._validate import choice, number
from cvxmsbp.errors import ConvergenceWarning, InputError, NoPlanError, PlanWarning
from cvxmsbp.portfolio.market import Inputs, prepare
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.plans import MODELS, Plan, make_plans, planned_loss
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.study.base import IN_SAMPLE, Study, context, evidence, optimality
from cvxmsbp.study.comparison import metrics_table, period_setting
from cvxmsbp.study.parallel import workers

PAPER_TAUS = (1e-4, 1e-3, 1e-2, 1e-1)
_PAPER_COLUMNS = ["sharpe", "density", "risk", "turnover", "shorts"]
_AXES = ["kappa", "tau1", "tau2"]
Cell = tuple[float, float, float]


class _Solved(NamedTuple):
    """The plans of some cells, and why the others have none."""

    plans: dict[Any, Plan]
    failures: dict[Cell, str]
    notes: Notes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Study):
    """The result of `sweep`.

    Attributes
    ----------
    metrics : DataFrame
        As in `Comparison`, with rows labelled by ``kappa``, ``tau1``, ``tau2`` and ``model``.
        The rows of a cell that failed have NaN, and the status ``"failed"``.
    plans : dict of Plan
        By the same labels, for the cells that were solved.
    failures : DataFrame
        The ``kappa``, ``tau1``, ``tau2`` and ``reason`` of each cell that failed.
    """

    plans: dict[tuple[float, float, float, str], Plan]
    _failures: tuple[tuple[Any, ...], ...] = ()

    @property
    def failures(self) -> pd.DataFrame:
        """The cells that failed, each with its reason."""
        return pd.DataFrame(list(self._failures), columns=[*_AXES, "reason"])

    @property
    def optimality(self) -> str:
        """Whether MSBP's plans are proven optimal, or the best local optima found."""
        own = [evidence(plan) for key, plan in self.plans.items() if "msbp" in key]
        return optimality("MSBP", own)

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

    def _utilities(self) -> pd.DataFrame:
        """Return each cell's utility and certainty equivalent, by model."""
        cells = self.metrics.filter(["utility", "certainty_equivalent"])
        if len(cells.index.unique("kappa")) == 1:
            cells = cells.droplevel("kappa")
        return pd.concat({name: cells.xs(name, level="model") for name in MODELS}, axis=1)

    def _printed(self) -> list[pd.DataFrame]:
        return [self._summary(), self._utilities()]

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
    on_failure: str = "raise",
) -> Sweep:
    """Run `compare` at every combination of the given values.

    Fused LASSO is solved as in `plan`, by the fastest solver that fits.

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
    on_failure : {"raise", "skip"}
        Whether a cell without a plan raises an error that names it, or gives a warning while the
        other cells are kept.
    """
    tau1 = grid("tau1", tau1)
    tau2 = grid("tau2", tau2)
    choice("on_failure", on_failure, ("raise", "skip"))
    with workers(n_jobs) as run:
        inputs = prepare(data, strategy, holdings, wealth)
        strategy = inputs.strategy
        kappa = grid("kappa", strategy.kappa if kappa is None else kappa)
        lines = [replace(strategy, kappa=k, tau1=t) for k, t in product(kappa, tau1)]
        raising = on_failure == "raise"
        tasks = [(inputs._replace(strategy=line), tau2, risk_free, raising) for line in lines]
        solved = _Solved({}, {}, inputs.notes)
        with tqdm(
            total=len(lines) * len(tau2), unit="cell", disable=not progress, leave=False
        ) as bar:
            for line in run(_solve_line, tasks):
                solved.plans.update(line.plans)
                solved.failures.update(line.failures)
                solved.notes.adopt(line.notes)
                bar.update(len(tau2))
    _note_failures(solved)
    _note_faults(solved.plans, solved.notes)
    levels = [*_AXES, "model"]
    metrics = metrics_table(solved.plans, levels)
    every_row = pd.MultiIndex.from_tuples(product(kappa, tau1, tau2, MODELS), names=levels)
    settings = {
        "tau1": tau1,
        "tau2": tau2,
        "kappa": kappa,
        "period": period_setting(data, strategy),
        "wealth": inputs.wealth,
        "risk_free": risk_free,
    }
    return Sweep(
        metrics=metrics.reindex(every_row).fillna({"status": "failed"}),
        basis=IN_SAMPLE,
        verdict=_verdict(metrics, len(solved.failures)),
        plans=solved.plans,
        _failures=tuple((*cell, reason) for cell, reason in solved.failures.items()),
        **context(data, strategy, solved.notes, holdings, **settings),
    )


def grid(name: str, values: Any) -> list[float]:
    """Return the distinct values of a grid, sorted."""
    values = values if np.iterable(values) and not isinstance(values, str) else [values]
    numbers = sorted({number(name, value, at_least=0) for value in values})
    if not numbers:
        raise InputError(f"{name} needs at least one value.")
    return numbers


def _solve_line(
    inputs: Inputs, tau2: list[float], risk_free: float, raise_failures: bool
) -> _Solved:
    """Solve the cells that differ only in tau2, on one model."""
    strategy = inputs.strategy
    model = Model(inputs.market, strategy, inputs.current)
    line = _Solved({}, {}, Notes())
    for value in tau2:
        model.tau2.value = value
        cell = (strategy.kappa, strategy.tau1, value)
        try:
            plans = make_plans(model, MODELS, inputs.wealth, risk_free, line.notes)
        except (NoPlanError, cp.SolverError) as error:
            if raise_failures:
                raise type(error)(
                    f"The cell {_cell_name(cell)} failed. {error} Pass "
                    f"{argument('on_failure', 'skip')} to keep the other cells."
                ) from error
            line.failures[cell] = str(error)
        else:
            line.plans.update({(*cell, name): result for name, result in plans.items()})
    return line


def _cell_name(cell: Cell) -> str:
    return "(kappa {:g}, tau1 {:g}, tau2 {:g})".format(*cell)


def _note_failures(solved: _Solved) -> None:
    if not solved.failures:
        return
    cells = listing(map(_cell_name, solved.failures))
    reason = next(iter(solved.failures.values()))
    if not solved.plans:
        raise NoPlanError(f"Every cell failed: {cells}. At the first: {reason}")
    solved.notes.warn(f"The cells {cells} failed. At the first: {reason}", PlanWarning)


def _note_faults(plans: dict[Any, Plan], notes: Notes) -> None:
    for name in MODELS[:2]:
        own = {key[:-1]: result for key, result in plans.items() if key[-1] == name}
        if unsettled := [cell for cell, result in own.items() if result.status != "optimal"]:
            notes.warn(
                f"{len(unsettled)} of {len(own)} {name} plans did not settle, in the cells "
                f"{listing(map(_cell_name, unsettled))}; see the status column.",
                ConvergenceWarning,
            )
        if losses := [loss[1] for loss in map(planned_loss, own.values()) if loss]:
            notes.warn(
                f"{len(losses)} of {len(own)} {name} plans lose money by design in some period, up "
                f"to {max(losses):.1%} of its wealth. A {argument('wealth_floor')} limits that.",
                PlanWarning,
            )


def _verdict(metrics: pd.DataFrame, failed: int) -> str:
    """Count the wins over the cells that were solved. A plan that loses everything wins none."""
    msbp, lasso, equal = (metrics.xs(name, level="model") for name in MODELS)
    solvent = msbp["lowest_wealth"] > 0

    def lower(column: str) -> int:
        return int((solvent & (msbp[column] < lasso[column] - 1e-9)).sum())

    beaten = int((equal["sharpe"] > msbp["sharpe"].where(solvent, -np.inf)).sum())
    verdict = (
        f"In-sample, over {len(msbp)} cells, MSBP has a lower behavioural objective than fused "
        f"LASSO in {lower('objective')}, lower risk in {lower('risk')} and lower density in "
        f"{lower('density')}; 1/n has a higher Sharpe ratio than MSBP in {beaten}."
    )
    if not solvent.all():
        verdict += f" MSBP plans to lose all its wealth in {(~solvent).sum()}."
    return f"{verdict} Another {failed} failed." if failed else verdict
