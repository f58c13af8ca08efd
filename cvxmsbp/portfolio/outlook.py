"""What a portfolio may return in a plan's first period."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cvxmsbp._types import Floats
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.portfolio.metrics import tail_mean

# With this many quantiles, a normal distribution's figures are right to about three digits.
_QUANTILES = 2000


def outlook(returns: Floats, probabilities: Floats | None, preferences: Preferences) -> pd.Series:
    """Return the figures of `Plan.outlook`, for a portfolio's return in each scenario."""
    chances = np.full(len(returns), 1 / len(returns)) if probabilities is None else probabilities
    mean = float(chances @ returns)
    figures = {
        "expected_return": mean,
        "volatility": np.sqrt(chances @ (returns - mean) ** 2),
        "chance_of_loss": chances[returns < 0].sum(),
        "tail_mean": tail_mean(returns, chances),
        "certainty_equivalent": preferences.certainty_equivalent(returns, probabilities),
    }
    return pd.Series(figures, dtype=float)


def portfolio_returns(
    asset_returns: Floats, weights: Floats, cash_return: float, cost: float = 0.0
) -> Floats:
    """Return a portfolio's return in each row of `asset_returns`, shape (N, n).

    The `weights` are of what is left once the share `cost` of the wealth is paid. The rest is cash.
    """
    returns = asset_returns @ weights + (1 - weights.sum()) * cash_return
    return (1 - cost) * returns - cost


def normal_returns(mean: float, variance: float) -> Floats:
    """Return equally likely returns that stand for a normal distribution."""
    quantiles = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return mean + np.sqrt(max(variance, 0.0)) * quantiles / quantiles.std()
