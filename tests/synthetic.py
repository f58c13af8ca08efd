"""Synthetic returns and prices, for the tests of data, plans and studies."""

import numpy as np
import pandas as pd

from cvxmsbp.data import read_returns

NAMES = list("ABCDE")


def draw_returns(first, last, step="B", seed=0):
    dates = pd.date_range(first, last, freq=step, name="date")
    values = np.random.default_rng(seed).normal(5e-4, 0.01, (len(dates), len(NAMES)))
    return pd.DataFrame(values, dates, NAMES)


def draw_prices(first, last, step="B", seed=0):
    return 50 * (1 + draw_returns(first, last, step, seed)).cumprod()


def read_back(table, folder, **options):
    table.to_csv(folder / "table.csv")
    return read_returns(folder / "table.csv", **options)
