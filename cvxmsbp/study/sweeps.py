"""Grids of tau1, tau2 and kappa: the paper's Tables 1 to 4."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from tqdm import tqdm

from cvxmsbp._messages import argument
from cvxmsbp._notes import Notes
from cvxmsbp._validate import choice, number
from cvxmsbp.errors import InputError, NoPlanError
from cvxmsbp.portfolio.market import Inputs, prepare
from cvxmsbp.portfolio.models.problems import Model
from cvxmsbp.portfolio.plans import MODELS, Plan, make_plans
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.study.base import IN_SAMPLE, Study, context, evidence, optimality
from cvxmsbp.study.comparison import metrics_table, period_setting
from cvxmsbp.study.parallel import workers

PAPER_TAUS = (1e-4, 1e-3, 1e-2, 1e-1)
_PAPER_COLUMNS = ["sharpe", "density", "risk", "turnover", "shorts"]
_AXES = ["kappa", "tau1", "tau2"]
Cell = tuple[float, float, float]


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
        return _by_model(self._at(kappa), _PAPER_COLUMNS, MODELS[:2])

    def kappa_table(self) -> pd.DataFrame:
        """Return the paper's Table 4: MSBP's metrics by kappa, with financial risk beside it."""
        wanted = ["density", "blended_risk", "risk", "turnover", "shorts", "esg_score"]
        return self.metrics.xs("msbp", level="model").filter(wanted).unstack("kappa")

    def _at(self, kappa: float | None) -> pd.DataFrame:
        kappas = self.metrics.index.unique("kappa").tolist()
        kappa = kappas[0] if kappa is None else number("kappa", kappa)
        choice("kappa", kappa, kappas)
        return self.metrics.loc[kappa]

    def _printed(self) -> list[pd.DataFrame]:
        """Return the paper's metrics and then the utilities, with a row a cell."""
        several = len(self.settings["kappa"]) > 1
        cells = self.metrics if several else self.metrics.droplevel("kappa")
        utilities = ["utility", "certainty_equivalent"]
        return [_by_model(cells, _PAPER_COLUMNS, MODELS[:2]), _by_model(cells, utilities, MODELS)]


def _by_model(cells: pd.DataFrame, metrics: list[str], models: Iterable[str]) -> pd.DataFrame:
    return pd.concat(
        {name: cells.xs(name, level="model").filter(metrics) for name in models}, axis=1
    )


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
        Whether a cell without a plan raises an error that names it, or is listed in
        `Sweep.failures` while the other cells are kept.
    """
    tau1 = grid("tau1", tau1)
    tau2 = grid("tau2", tau2)
    choice("on_failure", on_failure, ("raise", "skip"))
    inputs = prepare(data, strategy, holdings, wealth)
    strategy, notes = inputs.strategy, inputs.notes
    kappa = grid("kappa", strategy.kappa if kappa is None else kappa)
    lines = [replace(strategy, kappa=k, tau1=t) for k, t in product(kappa, tau1)]
    bar = tqdm(lines, unit="cell", unit_scale=len(tau2), disable=not progress, leave=False)
    tasks = ((inputs._replace(strategy=line), tau2, risk_free, on_failure) for line in bar)
    plans: dict[Any, Plan] = {}
    failures: dict[Cell, str] = {}
    with workers(n_jobs) as run:
        for own_plans, own_failures, own_notes in run(_solve_line, tasks):
            plans |= own_plans
            failures |= own_failures
            notes.adopt(own_notes)
    if not plans:
        cell, reason = failures.popitem()
        raise NoPlanError(f"Every cell failed. At {_cell_name(cell)}: {reason}")
    levels = [*_AXES, "model"]
    metrics = metrics_table(plans, levels)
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
        verdict=_verdict(metrics, len(failures)),
        plans=plans,
        _failures=tuple((*cell, reason) for cell, reason in failures.items()),
        **context(data, strategy, notes, holdings, **settings),
    )


def grid(name: str, values: Any) -> list[float]:
    """Return the distinct values of a grid, sorted."""
    values = values if np.iterable(values) and not isinstance(values, str) else [values]
    numbers = sorted({number(name, value, at_least=0) for value in values})
    if not numbers:
        raise InputError(f"{name} needs at least one value.")
    return numbers


def _solve_line(
    inputs: Inputs, tau2: list[float], risk_free: float, on_failure: str
) -> tuple[dict[Any, Plan], dict[Cell, str], Notes]:
    """Solve the cells that differ only in tau2, on one model. Return why any of them failed."""
    model = Model(inputs.market, inputs.strategy, inputs.current)
    plans, failures, notes = {}, {}, Notes()
    for value in tau2:
        model.tau2.value = value
        cell = (inputs.strategy.kappa, inputs.strategy.tau1, value)
        try:
            made = make_plans(model, MODELS, inputs.wealth, risk_free, notes)
            plans.update({(*cell, name): result for name, result in made.items()})
        except (NoPlanError, cp.SolverError) as error:
            if on_failure == "raise":
                raise type(error)(
                    f"The cell {_cell_name(cell)} failed. {error} Pass "
                    f"{argument('on_failure', 'skip')} to keep the other cells."
                ) from error
            failures[cell] = str(error)
    return plans, failures, notes


def _cell_name(cell: Cell) -> str:
    return "(kappa {:g}, tau1 {:g}, tau2 {:g})".format(*cell)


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
    if unsettled := (lasso["status"] != "optimal").sum():
        verdict += f" Fused LASSO did not settle in {unsettled}."
    return f"{verdict} Another {failed} failed." if failed else verdict
