"""Forecasts that do not take past returns for future ones: the equilibrium prior, and views.

A few years of returns say much about risk and little about means. So over y years, an asset with
volatility s_i is expected to earn the rate of cash, and a premium for the risk that it shares with
the market, as in the capital asset pricing model:

    prior_i = (1 + rate) ** y - 1 + sharpe_ratio * sqrt(y) * correlation(i, market) * s_i
    mean_i  = (1 - share) * prior_i + share * history_i

Market values are not known, so the market is made from the table. It gives each kind of risk a
like part: an asset's weight is ``1 / (s_i c_i)``, where c_i, the sum of its positive correlations,
counts the assets like it. With equal weights, a bond fund among stocks would earn no premium.

Views v on the assets V hold exactly, and the others follow by their regression on those, which is
Black and Litterman's model with certain views:

    mean += H[:, V] @ inverse(H[V, V]) @ (v - mean[V])
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d

from cvxmsbp._notes import listing
from cvxmsbp._types import Floats, Mask
from cvxmsbp._validate import number
from cvxmsbp.errors import InputError

# The yearly rate of cash where nothing shows it: the usual target for inflation.
_USUAL_RATE = 0.02
# Bills and money funds have less yearly volatility than this, and bond funds have more.
BILL_VOLATILITY = 0.01
# `Equilibrium.history_share` is stated for this many years of rows.
_USUAL_YEARS = 3
# Eigenvalues of the viewed assets' correlations are raised to this. Without it, unlike views on two
# nearly equal funds would move the other assets without bound.
_LEAST_EIGENVALUE = 0.05
# A view may take the assets that follow it no closer to a total loss than this.
_LOWEST_MEAN = -0.99
# Probability weighting stresses the extreme scenarios. With fewer than this, a plan fits the few
# that happen to be extreme, and trades when one more row changes them.
_ENOUGH_SCENARIOS = 1000
# Below this multiple of its price, a scenario falls exponentially, and so never reaches zero.
_HALVED = 0.5
# The assets like one are counted among at most this many others, evenly spaced in the table, so
# that the work grows with the number of assets and not with its square.
_MOST_PEERS = 1000
# The daily rows in a week.
WEEK = 5
# With this margin on the t-statistic of a lag, about 1% of tables without one show any.
_BEYOND_CHANCE = 0.75
# Asia, Europe and America show in the leading principal components of a sample of the assets.
_REGIONS = 3
_SAMPLED_ASSETS = 100
# A risk that is this small beside another is rounding.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Equilibrium:
    """The constants of the equilibrium forecast. Give one as ``expected_returns`` to change them.

    Parameters
    ----------
    sharpe_ratio : float
        The market's yearly return above cash, over its volatility. The default is that of a
        premium of 6% at a volatility of 15%, about the long record of stock markets.
    risk_free : float, optional
        The yearly rate of cash, as a fraction. By default it is the best on offer: the strategy's
        `cash_rate`, or what a bill or money fund in the table earned in its last year. Without
        either it is 2%.
    history_share : float
        In [0, 1]: the weight of three years of an asset's own returns. Its odds are in proportion
        to the years of data. The default is what Bayes' rule gives if assets' true Sharpe ratios
        scatter around the prior's by 0.2.
    """

    sharpe_ratio: float = 0.4
    risk_free: float | None = None
    history_share: float = 0.1

    def __post_init__(self) -> None:
        number("sharpe_ratio", self.sharpe_ratio, at_least=0, at_most=3)
        if self.risk_free is not None:
            number("risk_free, a yearly fraction,", self.risk_free, above=-1, below=1)
        number("history_share", self.history_share, at_least=0, at_most=1)


def checked_views(views: Any) -> dict[Any, float]:
    """Return yearly expected returns by asset, from a Series, a dict or None."""
    if views is None:
        return {}
    if not isinstance(views, pd.Series | Mapping):
        raise InputError(
            "views must be a Series or dict of yearly expected returns by asset; got a "
            f"{type(views).__name__}."
        )
    if isinstance(views, pd.Series) and views.index.has_duplicates:
        raise InputError(f"The views name {listing(views.index[views.index.duplicated()])} twice.")
    return {
        asset: number(f"the view of {asset}, a yearly fraction,", view, above=-1)
        for asset, view in views.items()
    }


def are_bills(root: Floats, years: float) -> Mask:
    """Mark the assets that are as good as cash. Their covariance over `years` is root' root."""
    return np.linalg.norm(root, axis=0) < BILL_VOLATILITY * np.sqrt(years)


def riskless_rate(prior: Equilibrium, bills: Floats, cash_rate: float | None) -> float:
    """Return the prior's yearly rate: the stated one, or else the best of the bills' and cash's."""
    if prior.risk_free is not None:
        return prior.risk_free
    offered = [*bills] if cash_rate is None else [*bills, cash_rate]
    return max(offered, default=_USUAL_RATE)


def equilibrium_means(
    prior: Equilibrium,
    root: Floats,
    history: Floats,
    *,
    rate: float,
    years: float,
    years_seen: float,
) -> Floats:
    """Return the means of risky assets over a period of `years`, shape (n,).

    Their covariance is ``root.T @ root``, for a `root` of shape (N, n). It and the compounded
    `history` are of such a period, from `years_seen` of rows.
    """
    volatility = np.linalg.norm(root, axis=0)
    standard = root / volatility
    count = len(volatility)
    peers = np.linspace(0, count - 1, min(count, _MOST_PEERS)).round().astype(int)
    is_peer = np.isin(np.arange(count), peers)
    alike = (standard.T @ standard[:, peers]).clip(0).sum(axis=1) - is_peer
    market = standard @ (1 / (1 + alike * (count - 1) / np.maximum(len(peers) - is_peer, 1)))
    # A fund and its exact inverse make a market without risk, and so without a premium.
    market_risk = np.sqrt(max(market @ market, np.finfo(float).eps))
    premium = prior.sharpe_ratio * np.sqrt(years) * (market @ root) / market_risk
    evidence = prior.history_share * years_seen / _USUAL_YEARS
    share = evidence / (evidence + 1 - prior.history_share)
    return (1 - share) * ((1 + rate) ** years - 1 + premium) + share * history


def with_views(means: Floats, root: Floats, views: Floats, years: float) -> Floats:
    """Return a period's means, shape (n,), given yearly `views` with NaN where there is none.

    The period's covariance is ``root.T @ root``.
    """
    targets = (1 + views) ** years - 1
    viewed = ~np.isnan(views)
    # A bill's correlations are noise, which its tiny volatility would magnify.
    leaders = viewed & ~are_bills(root, years)
    if leaders.any():
        volatility = np.linalg.norm(root[:, leaders], axis=0)
        standard = root[:, leaders] / volatility
        _, singular, directions = np.linalg.svd(standard, full_matrices=False)
        surprise = directions @ ((targets - means)[leaders] / volatility)
        slopes = directions.T @ (surprise / (singular**2).clip(_LEAST_EIGENVALUE))
        shift = standard @ slopes @ root
        means = np.maximum(means + shift, np.minimum(means, _LOWEST_MEAN))
    return np.where(viewed, targets, means)


def synchronised(returns: Floats, rows_per_year: float) -> Floats:
    """Return rows, shape (N, n), whose covariance includes news that some assets get a row late.

    Tokyo closes before New York opens, so much of their covariance lies between one row and the
    next. It counts in full over a year, and is missing from the covariance of single rows. Sums of
    a week of rows hold it. They are also noisier, so they are used only where a lag shows.

    Let m be the mean of the assets' standardised returns, and z those of one asset, or one of the
    leading principal components, which gather a whole region's. Without a lag, the difference
    ``z[t] m[t - 1] - z[t - 1] m[t]`` has a mean of zero, even while the whole market trends or
    reverts. The evidence is the largest of these K t-statistics, of which chance alone gives about
    ``sqrt(2 log 2K)``. Over the next unit beyond that and a margin, the weights of the sum pass
    from a single row to half a sine wave over the week, which recovers 87% of the covariance
    between neighbouring rows. The weights' squares add up to 1, so rows without a lag keep their
    covariance. No asset's variance falls, and every mean stays.
    """
    mean = returns.mean(axis=0)
    centred = returns - mean
    risky = ~are_bills(centred, len(returns) / rows_per_year)
    if risky.sum() < 2:
        return returns
    # Without the tanh, a few wild days would drown the evidence of all the others.
    standard = np.tanh(centred[:, risky] / centred[:, risky].std(axis=0))
    sample = standard[:, :: math.ceil(risky.sum() / _SAMPLED_ASSETS)]
    components = np.linalg.svd(sample, full_matrices=False)[0][:, :_REGIONS]
    series, market = np.hstack([standard, components]), standard.mean(axis=1, keepdims=True)
    leads = series[1:] * market[:-1] - series[:-1] * market[1:]
    evidence = np.abs(leads.sum(axis=0)) / np.linalg.norm(leads, axis=0).clip(_NEGLIGIBLE)
    strength = min(evidence.max() - np.sqrt(2 * np.log(2 * len(evidence))) - _BEYOND_CHANCE, 1)
    if strength <= 0:
        return returns
    weights = strength * np.sin(np.pi * np.arange(1, WEEK + 1) / (WEEK + 1))
    weights[WEEK // 2] = 1
    sums = convolve1d(centred[:, risky], weights / np.linalg.norm(weights), axis=0)
    centred[:, risky] = sums * np.maximum(centred[:, risky].std(axis=0) / sums.std(axis=0), 1)
    return mean + centred


def whole_period_scenarios(means: Floats, shocks: Floats, rows: float) -> Floats:
    """Return equally likely returns of a period of k `rows`, from N rows of `shocks`.

    The shocks are deviations of single rows, scaled so that their mean square is a row's
    covariance. A scenario is a sum of about k consecutive ones, with weights of either sign whose
    squares add up to k. So calm and wild periods stay apart, and one day's jump stays under twice
    its size, where stretching the day to a quarter would make it eight times that.

    The weights are those of a chirp, an all-pass filter: it turns the phase of frequency f by
    ``2 pi d f**2``, which spreads a row over d rows and, by Parseval's theorem, keeps every
    covariance exactly. Each sum is used with both signs, which removes the sample's skew, so a
    chirp gives 2N scenarios. Few rows get several chirps, with spreads d, -d, 2d, -2d and so on.
    Nothing is drawn at random, so one more row of data changes few scenarios.
    """
    count = len(shocks)
    # An even spread leaves the highest frequency real, as the transform of real rows must.
    least = 2 * min(round(rows) // 2, count // 2)
    spreads = np.outer(np.arange(least, count + 1, least), [1, -1]).ravel() if least else [0]
    spectrum = np.sqrt(rows) * np.fft.rfft(shocks, axis=0)
    phase = -2j * np.pi * np.fft.rfftfreq(count)[:, None] ** 2
    wanted = spreads[: math.ceil(_ENOUGH_SCENARIOS / (2 * count))]
    sums = np.vstack([np.fft.irfft(np.exp(d * phase) * spectrum, count, axis=0) for d in wanted])
    growth = 1 + means + np.vstack([sums, -sums])
    bent = _HALVED * np.exp(np.minimum(growth / _HALVED - 1, 0))
    growth = np.where(growth < _HALVED, bent, growth)
    return growth * ((1 + means) / growth.mean(axis=0)) - 1


def risk_optimism(scenarios: Floats, weights: Floats, rows_seen: int) -> float:
    """Return by what factor, at least 1, scenarios understate an optimised portfolio's volatility.

    An optimiser also picks the assets whose correlations are low by chance. With m assets held and
    N rows seen, its volatility on new rows is, to first order, ``1 + m / N`` times that on those
    rows. That leaves out the choice of the m, so some bias remains. A portfolio that was not
    fitted, such as 1/n, has none. So the factor is at most the one that average correlations among
    the holdings would give.

    The `scenarios` have shape (n_scenarios, n) and are equally likely, and `weights` shape (n,).
    """
    volatility = scenarios.std(axis=0)
    risky = volatility > _NEGLIGIBLE * volatility.max()
    exposure = (weights * volatility)[risky]
    own, count = (scenarios @ weights).std(), risky.sum()
    if count < 2 or own <= _NEGLIGIBLE * volatility.max():
        return 1.0
    # The variance of the standardised returns' sum is the sum of all their correlations.
    total = (scenarios[:, risky] / volatility[risky]).sum(axis=1).var()
    usual = (total - count) / (count * (count - 1))
    typical = np.sqrt(max(usual * exposure.sum() ** 2 + (1 - usual) * exposure @ exposure, 0.0))
    held = (np.abs(exposure) > _NEGLIGIBLE * own).sum()
    return float(np.clip(typical / own, 1, 1 + held / rows_seen))
