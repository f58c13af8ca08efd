"""The metrics of a plan, most of which are those of the paper's section 7.1, corrected.

`PLAN_METRICS` is their one table: a row added there reaches plans, studies, files and reports.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.data.estimates import Estimates, kept_covariances
from cvxmsbp.data.labels import as_floats, by_period, positions
from cvxmsbp.errors import InputError

# The least position or trade that counts, as a fraction of the initial wealth.
MATERIAL = 1e-3
# A sum below this share of its terms is floating-point rounding.
_CANCELLED = 1e-12
# Positions that add up to less than this, at wealth 1, are zero to the solver's accuracy.
_INVESTED = 1e-7
# A yearly volatility below this is zero to the solver's accuracy.
_RISKLESS = 1e-7
# The worst share of the outcomes, over which a CVaR is taken.
TAIL = 0.05

_Subject = TypeVar("_Subject")


class Metric(NamedTuple, Generic[_Subject]):
    """One figure of a plan or a backtest: how to show it, and how to compute it."""

    label: str
    """``{period}`` and ``{row}`` stand for lengths of time, such as a quarter and a day."""
    format: str
    """A format specification. The empty one gives four significant digits."""
    function: Callable[[_Subject], float | None] | None = None
    """It returns None where the metric does not apply. A figure of the model itself has none."""
    meaning: str = ""


def evaluate(table: dict[str, Metric[_Subject]], subject: _Subject) -> dict[str, float]:
    """Return the figure of each metric that has a function and applies to `subject`."""
    figures = {name: m.function(subject) for name, m in table.items() if m.function}
    return {name: figure for name, figure in figures.items() if figure is not None}


@dataclass(frozen=True)
class _Planned:
    """Holdings `w` of shape (m, n) at wealth 1, beside each period's cash and its return."""

    w: Floats
    estimates: Estimates
    risk_free: float
    cash: Any
    interest: Any

    @cached_property
    def grown(self) -> Floats:
        """The expected holdings at each period's end."""
        return self.w * (1 + self.estimates.means.to_numpy())

    @cached_property
    def end_wealth(self) -> Floats:
        return self.grown.sum(axis=1) + self.cash * (1 + self.interest)

    @cached_property
    def variances(self) -> Floats:
        return _risk_contributions(self.w, self.estimates).sum(axis=1)

    def sharpe(self) -> float:
        invested = self.w.sum(axis=1) + self.cash
        if (invested <= 0).any():
            return np.nan
        years = self.estimates.years.sum()
        volatility = np.sqrt(max((self.variances / invested**2).sum(), 0) / years)
        mean = (self.end_wealth / invested - 1).sum() / years
        return sharpe_ratio(mean, volatility, self.risk_free)


# fmt: off
PLAN_METRICS: dict[str, Metric[_Planned]] = {
    "objective": Metric("Objective", "", None,
        "half the risk, plus the penalties, less the weighted utility; lower is better"),
    "utility": Metric("Utility", "", None, "the value under cumulative prospect theory"),
    "certainty_equivalent": Metric("Certainty equivalent a {period}", ".2%", None,
        "the sure return that is worth as much as the plan's, each on its period's own wealth"),
    "risk": Metric("Risk", "", lambda p: p.variances.sum(),
        "the sum of the periods' variances, on financial returns"),
    "sharpe": Metric("Sharpe ratio, yearly", ".2f", _Planned.sharpe,
        "yearly excess return over yearly volatility"),
    "density": Metric("Positions held", ".1%", lambda p: _material_share(p.w),
        "the density: the share of positions above 0.1% of the wealth"),
    "turnover": Metric("Positions changed", ".1%", lambda p: _material_share(p.w[1:] - p.w[:-1]),
        "the turnover: the share that change between periods"),
    "drifted_turnover": Metric("Positions traded", ".1%",
        lambda p: _material_share(p.w[1:] - p.grown[:-1]),
        "the share that must be traded once prices have moved"),
    "shorts": Metric("Short positions", ".0f", lambda p: (p.w <= -MATERIAL).sum(),
        "their number, over all periods"),
    "lowest_wealth": Metric("Lowest expected wealth", ".1%", lambda p: min(1.0, p.end_wealth.min()),
        "at any period's end, over the initial wealth; the real wealth can fall further"),
    "terminal_wealth": Metric("Expected final wealth", ".1%", lambda p: p.end_wealth[-1],
        "after the last period, over the initial wealth"),
    "esg_score": Metric("Mean ESG score", ".2f"),
    "blended_risk": Metric("ESG-valued risk", "", None,
        "risk on ESG-valued returns, which kappa shrinks whatever is held"),
    "blended_terminal_wealth": Metric("ESG-valued final wealth", ".1%"),
}
"""By name, in the order in which they are shown."""
# fmt: on


def paper_metrics(holdings: Any, estimates: Estimates, risk_free: float = 0.0) -> pd.Series:
    """Measure a plan on its estimates. The figures are in-sample if it was fitted to them.

    Parameters
    ----------
    holdings : DataFrame or array_like, shape (m, n)
        The amounts held, in any unit. The figures are for an initial wealth of 1.
    estimates : Estimates
    risk_free : float
        The yearly rate, as a fraction, for the Sharpe ratio.

    Returns
    -------
    Series
        ``risk`` is the sum of ``w_j' H_j w_j``, and ``sharpe`` the yearly Sharpe ratio.
        ``density`` is the fraction of positions that are held, and ``shorts`` the total number
        that are short. ``turnover`` is the fraction of positions that change between periods;
        ``drifted_turnover`` is the fraction that must be traded once prices have moved.
        ``lowest_wealth`` and ``terminal_wealth`` are expected values. Positions and trades count
        from 0.1% of the initial wealth.
    """
    means = estimates.means
    if isinstance(holdings, pd.DataFrame):
        holdings = by_period(holdings, means.index, "The holdings' periods")
        holdings = holdings.iloc[:, positions(holdings.columns, means.columns, "The holdings")]
    w = as_floats(holdings, "The holdings")
    usable = w.shape == means.shape and np.isfinite(w).all()
    if not usable or w[0].sum() <= _CANCELLED * np.abs(w[0]).sum():
        raise InputError(
            f"The holdings must be finite, have shape {means.shape} and start from a "
            "positive wealth."
        )
    return measured(w / w[0].sum(), estimates, risk_free)


def measured(
    w: Floats, estimates: Estimates, risk_free: float, cash: Any = 0.0, interest: Any = 0.0
) -> pd.Series:
    """Return `paper_metrics` at wealth 1, beside each period's `cash` and its return."""
    return pd.Series(evaluate(PLAN_METRICS, _Planned(w, estimates, risk_free, cash, interest)))


def _risk_contributions(w: Floats, estimates: Estimates) -> Floats:
    """Return ``w_j * (H_j w_j)``, shape (m, n), whose rows add up to the periods' variances."""
    pairs = zip(w, kept_covariances(estimates), strict=True)
    return np.array([held * (covariance @ held) for held, covariance in pairs])


def risk_shares(w: Floats, estimates: Estimates) -> Floats:
    """Return each position's share of its period's variance, or zeros where there is none."""
    parts = _risk_contributions(w, estimates)
    variances = parts.sum(axis=1, keepdims=True)
    risky = variances > _CANCELLED * np.abs(parts).sum(axis=1, keepdims=True)
    return np.divide(parts, variances, out=np.zeros(parts.shape), where=risky)


def mean_score(w: Floats, scores: Floats) -> float:
    """Return the ESG score of the assets held, averaged over the periods that hold any."""
    invested = w.sum(axis=1)
    held = np.abs(invested) > _INVESTED
    return float((np.vecdot(w, scores)[held] / invested[held]).mean()) if held.any() else np.nan


def check_risk_free(rate: object) -> float:
    """Return `rate` if it can be a yearly rate as a fraction."""
    return number("risk_free", rate, above=-1, below=1)


def sharpe_ratio(mean: Any, volatility: Any, risk_free: float) -> Any:
    """Return the Sharpe ratio of each yearly mean and volatility, or NaN if nothing is at risk."""
    at_risk = np.where(volatility > _RISKLESS, volatility, np.nan)
    return (mean - check_risk_free(risk_free)) / at_risk


def tail_mean(returns: Floats, probabilities: Floats | None = None) -> float:
    """Return the mean of the worst `TAIL` of the returns, which is minus their CVaR."""
    chances = np.full(returns.size, 1 / returns.size) if probabilities is None else probabilities
    order = returns.argsort()
    in_tail = np.diff(np.minimum(chances[order].cumsum(), TAIL), prepend=0.0)
    return float(in_tail @ returns[order]) / TAIL


def _material_share(amounts: Floats) -> float:
    return float((np.abs(amounts) >= MATERIAL).mean()) if amounts.size else 0.0
