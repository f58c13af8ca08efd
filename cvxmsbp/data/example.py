"""The example data, which work offline."""

from importlib import resources

import numpy as np
import pandas as pd

_SCORE_SEED = 2013


def example_returns() -> pd.DataFrame:
    """Load ten years of daily returns of 20 S&P 500 stocks.

    The adjusted closes come from skfolio, under its BSD 3-Clause licence. They are stale, and
    for examples only.

    Returns
    -------
    DataFrame of shape (2516, 20)
        Simple returns as fractions from 2013-01-02 to 2022-12-28, one column a stock.
    """
    return example_prices().pct_change().iloc[1:]


def example_prices() -> pd.DataFrame:
    """Load the adjusted closes behind `example_returns`.

    Returns
    -------
    DataFrame of shape (2517, 20)
        Prices in dollars from 2012-12-31 to 2022-12-28, one column a stock.
        ``attrs["example"]`` is True.
    """
    with (resources.files("cvxmsbp.data") / "sp500_prices.csv.gz").open("rb") as file:
        prices = pd.read_csv(file, compression="gzip", index_col=0, parse_dates=True)
    prices = prices.rename_axis("date")
    prices.attrs["example"] = True
    return prices


def example_scores() -> pd.DataFrame:
    """Make synthetic ESG scores for the stocks of `example_returns`.

    The scores are random numbers from a fixed seed. They say nothing about the companies.

    Returns
    -------
    DataFrame of shape (10, 20)
        Scores from 0 to 10, higher being better, dated 31 December of 2012 to 2021.
        ``attrs["synthetic"]`` is True.
    """
    assets = example_returns().columns
    dates = pd.DatetimeIndex([f"{year}-12-31" for year in range(2012, 2022)], name="date")
    generator = np.random.default_rng(_SCORE_SEED)
    levels = generator.uniform(2.0, 8.0, len(assets))
    drift = generator.normal(0.05, 0.4, (len(dates), len(assets))).cumsum(axis=0)
    scores = pd.DataFrame((levels + drift).clip(0.0, 10.0).round(1), index=dates, columns=assets)
    scores.attrs["synthetic"] = True
    scores.attrs["notes"] = ["These scores are synthetic and say nothing about the companies."]
    return scores
