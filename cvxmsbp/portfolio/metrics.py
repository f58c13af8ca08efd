"""The measures of the paper's section 7.1, corrected."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cvxmsbp._types import Floats
from cvxmsbp._validate import number
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.data.estimates import Estimates, kept_covariances
from cvxmsbp.data.labels import as_floats, by_period, positions
from cvxmsbp.errors import InputError

# The least position or trade that counts, as a fraction of the initial wealth.
MATERIAL = 1e-3
# A sum below this share of its terms is floating-point rounding.
_ROUNDING = 1e-12
# A smaller sum of positions, at wealth 1, is a solver's rounding of none.
_INVESTED = 1e-7
# A smaller yearly volatility is a solver's rounding of none.
_RISKLESS = 1e-7
# The share of the outcomes that counts as bad.
TAIL = 0.05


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
    if not usable or w[0].sum() <= _ROUNDING * np.abs(w[0]).sum():
        raise InputError(
            f"The holdings must be finite, have shape {means.shape} and start from a "
            "positive wealth."
        )
    return measured(w / w[0].sum(), estimates, risk_free)


def measured(
    w: Floats, estimates: Estimates, risk_free: float, cash: Any = 0.0, interest: Any = 0.0
) -> pd.Series:
    """Return `paper_metrics` at wealth 1, beside each period's `cash` and its return."""
    grown = w * (1 + estimates.means.to_numpy())
    invested = w.sum(axis=1) + cash
    left = grown.sum(axis=1) + cash * (1 + interest)
    variances = _risk_contributions(w, estimates).sum(axis=1)
    sharpe = np.nan
    years = estimates.years.sum()
    if (invested > 0).all():
        volatility = np.sqrt(max((variances / invested**2).sum(), 0) / years)
        sharpe = sharpe_ratio((left / invested - 1).sum() / years, volatility, risk_free)
    return pd.Series(
        {
            "risk": variances.sum(),
            "sharpe": sharpe,
            "density": _material_share(w),
            "turnover": _material_share(w[1:] - w[:-1]),
            "drifted_turnover": _material_share(w[1:] - grown[:-1]),
            "shorts": (w <= -MATERIAL).sum(),
            "lowest_wealth": min(1.0, left.min()),
            "terminal_wealth": left[-1],
        }
    )


def _risk_contributions(w: Floats, estimates: Estimates) -> Floats:
    """Return ``w_j * (H_j w_j)``, shape (m, n), whose rows add up to the periods' variances."""
    pairs = zip(w, kept_covariances(estimates), strict=True)
    return np.array([held * (covariance @ held) for held, covariance in pairs])


def risk_shares(w: Floats, estimates: Estimates) -> Floats:
    """Return each position's share of its period's variance, or zeros where there is none."""
    parts = _risk_contributions(w, estimates)
    variances = parts.sum(axis=1, keepdims=True)
    risky = variances > _ROUNDING * np.abs(parts).sum(axis=1, keepdims=True)
    return np.divide(parts, variances, out=np.zeros(parts.shape), where=risky)


def mean_score(w: Floats, scores: Floats) -> float:
    """Return the ESG score of the assets held, averaged over the periods that hold any."""
    invested = w.sum(axis=1)
    held = np.abs(invested) > _INVESTED
    return float((np.vecdot(w, scores)[held] / invested[held]).mean()) if held.any() else np.nan


def check_risk_free(rate: object) -> float:
    """Return `rate` if it can be a yearly rate as a fraction."""
    return number("risk_free", rate, above=-1, below=1)


def sharpe_ratio(mean: float, volatility: float, risk_free: float) -> float:
    """Return the Sharpe ratio of a yearly mean and volatility, or NaN if nothing is at risk."""
    excess = mean - check_risk_free(risk_free)
    return excess / volatility if volatility > _RISKLESS else np.nan


def tail_mean(returns: Floats, probabilities: Floats | None = None) -> float:
    """Return the mean of the worst `TAIL` of the returns, which is minus their CVaR."""
    chances = np.full(returns.size, 1 / returns.size) if probabilities is None else probabilities
    order = returns.argsort()
    in_tail = np.diff(np.minimum(chances[order].cumsum(), TAIL), prepend=0.0)
    return float(in_tail @ returns[order]) / TAIL


def sure_outcomes(preferences: Preferences, utilities: Sequence[float], outcomes: Floats) -> Floats:
    """Return the certainty equivalent of each utility, of lotteries drawn from `outcomes`."""
    farthest = float(np.abs(outcomes - preferences.reference).max())
    distances = [preferences.value.distance(abs(u), u < 0, farthest) for u in utilities]
    return preferences.reference + np.sign(utilities) * np.array(distances)


def _material_share(amounts: Floats) -> float:
    return float((np.abs(amounts) >= MATERIAL).mean()) if amounts.size else 0.0
