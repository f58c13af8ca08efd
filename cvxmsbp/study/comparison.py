"""MSBP beside fused LASSO and 1/n, on the same estimates."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cvxmsbp._notes import series
from cvxmsbp.data.estimates import Estimates
from cvxmsbp.portfolio.market import prepare
from cvxmsbp.portfolio.metrics import PLAN_METRICS
from cvxmsbp.portfolio.models.problems import Model
from cvxmsbp.portfolio.plans import MODELS, Plan, make_plans, note_faults
from cvxmsbp.portfolio.strategy import Strategy
from cvxmsbp.study.base import IN_SAMPLE, Study, context, evidence, optimality
from cvxmsbp.study.reports.formats import model_label

# The columns that a verdict ranks, each with its wording and the sign that makes more better.
_CRITERIA = {
    "objective": ("lowest behavioural objective", -1),
    "risk": ("lowest risk", -1),
    "sharpe": ("highest Sharpe ratio", 1),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Study):
    """The result of `compare`.

    Attributes
    ----------
    metrics : DataFrame
        A row for each of ``msbp``, ``fused_lasso`` and ``equal_weight``; the columns are those
        of `Plan.metrics`, and ``status``.
    plans : dict of Plan
        By the same names.
    """

    plans: dict[str, Plan]

    @property
    def optimality(self) -> str:
        """Whether MSBP's plan is proven optimal, or the best local optimum found."""
        return optimality("MSBP", [evidence(self.plans["msbp"])])


def compare(
    data: Any,
    strategy: Strategy | None = None,
    *,
    wealth: float | None = None,
    holdings: Any = None,
    risk_free: float = 0.0,
) -> Comparison:
    """Plan with MSBP, fused LASSO and 1/n, and measure all three in-sample.

    1/n ignores the strategy's constraints. Clarabel solves fused LASSO, so that the comparison
    does not rest on this package's solver, unless the strategy's `solve_options` name another.
    The arguments are those of `cvxmsbp.portfolio.plan`.
    """
    strategy, market, current, wealth, notes = prepare(data, strategy, holdings, wealth)
    model = Model(market, strategy, current, baseline_solver="CLARABEL")
    plans = make_plans(model, MODELS, wealth, risk_free, notes)
    for name, result in plans.items():
        note_faults(result, name, notes)
    metrics = metrics_table(plans, ["model"])
    settings = {"period": period_setting(data, strategy), "wealth": wealth, "risk_free": risk_free}
    return Comparison(
        metrics=metrics,
        basis=IN_SAMPLE,
        verdict=_verdict(metrics),
        plans=plans,
        **context(data, strategy, notes, holdings, **settings),
    )


def _verdict(metrics: pd.DataFrame) -> str:
    """Say which model is best on each criterion. A plan that loses everything wins none."""
    ruined = metrics["lowest_wealth"] <= 0
    won: dict[tuple[str, ...], list[str]] = {}
    for column, (wording, sign) in _CRITERIA.items():
        scores = sign * metrics.loc[~ruined, column].astype(float).dropna()
        if best := tuple(model_label(name) for name in scores.index[scores >= scores.max() - 1e-9]):
            won.setdefault(best, []).append(wording)
    clauses = [
        f"{series(names)} {'share' if names[1:] else 'has'} the {series(wordings)}"
        for names, wordings in won.items()
    ]
    sentences = [f"In-sample, {'; '.join(clauses)}."] if clauses else []
    sentences += [f"{model_label(n)} plans to lose all its wealth." for n in metrics.index[ruined]]
    return " ".join(sentence[0].upper() + sentence[1:] for sentence in sentences)


def period_setting(data: Any, strategy: Strategy) -> str | int:
    """Return how an in-sample study's periods came about."""
    return "those of the estimates" if isinstance(data, Estimates) else strategy.period or "year"


def metrics_table(plans: dict[Any, Plan], names: list[str]) -> pd.DataFrame:
    """Return a row of metrics for each plan, under the plans' keys."""
    rows = [{**result.metrics, "status": result.status} for result in plans.values()]
    table = pd.DataFrame(rows, pd.Index(list(plans)).set_names(names)).astype({"shorts": int})
    return table.filter([*PLAN_METRICS, "status"])
