"""What the presets promised out-of-sample, and what they earned, on any files of prices or returns.

    python examples/promises.py [FILE ...] [--rows-per-year 52]

Without a file it uses the example data. Each quarter's plan sees only earlier rows.
Promises are for a year, but those of the trading preset are for a quarter.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from cvxmsbp.data import example_returns, read_returns
from cvxmsbp.portfolio import prudent_strategy, trading_strategy
from cvxmsbp.study import backtest


def measure(returns: pd.DataFrame, rows_per_year: int | None) -> pd.DataFrame:
    """Return the figures, with a row for each preset and for 1/n."""
    presets = {
        "prudent": prudent_strategy(rows_per_year=rows_per_year),
        "trading": trading_strategy(rows_per_year=rows_per_year),
    }
    result = backtest(returns, presets)
    promised, earned = (
        result.promised_and_earned[side].unstack() for side in ("promised", "earned")
    )
    against = result.differences.xs(("equal_weight", "certainty_equivalent"), level=[1, 2])
    figures = {
        "promises": result.promises.groupby("model").size(),
        "own forecast": promised["planned_return"],
        "outlook": promised["expected_return"],
        "earned": earned["expected_return"],
        "volatility promised": promised["volatility"],
        "volatility met": earned["volatility"],
        "losses promised": promised["chance_of_loss"],
        "losses met": earned["chance_of_loss"],
        "certainty equivalent": earned["certainty_equivalent"],
        "p against 1/n": against["p_value"],
        "return a year": result.metrics["annual_return"],
        "volatility a year": result.metrics["volatility"],
        "Sharpe ratio a year": result.metrics["sharpe"],
        "traded a year": result.metrics["turnover"],
    }
    print(result.basis, result.verdict)
    return pd.DataFrame(figures).loc[[*presets, "equal_weight"]]


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print each market's figures, and their means."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--rows-per-year", type=int, help="for files without dates")
    arguments = parser.parse_args(argv)
    markets = {str(path): read_returns(path) for path in arguments.files}
    tables = {}
    for name, returns in (markets or {"example data": example_returns()}).items():
        print(f"{name}, {returns.shape[1]} assets:")
        dated = isinstance(returns.index, pd.DatetimeIndex)
        tables[name] = measure(returns, None if dated else arguments.rows_per_year)
        print(tables[name].T.round(4).to_string(), end="\n\n", flush=True)
    table = pd.concat(tables, names=["market", "model"])
    if len(tables) > 1:
        means = table.drop(columns="p against 1/n").groupby("model", sort=False).mean()
        print("Means over the markets:", means.T.round(4).to_string(), sep="\n")
    return table


if __name__ == "__main__":
    main()
