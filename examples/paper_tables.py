"""The paper's Tables 1 to 3 and Figures 1 and 2, on the example data. Needs the plot extra."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from cvxmsbp.data import example_returns
from cvxmsbp.study import plots, sweep


def main(returns: pd.DataFrame, taus: Sequence[float] = (1e-4, 1e-3, 1e-2, 1e-1)) -> None:
    """Print the tables, and write the figure to paper_holdings.png."""
    result = sweep(returns, tau1=taus, tau2=taus, risk_free=0.0103)
    print(f"Tables 1 and 2. {result}\n")
    without_sparsity = sweep(returns, tau1=0, tau2=taus, risk_free=0.0103)
    print("Table 3, in-sample.", without_sparsity.table()["msbp"].round(4), sep="\n")

    figure = Figure(figsize=(12, 8), layout="constrained")
    for ax, tau in zip(figure.subplots(2, 2).flat, taus, strict=False):
        plots.holdings(result.plans[0, tau, tau, "msbp"], ax).set_title(f"tau1 = tau2 = {tau:g}")
    figure.savefig("paper_holdings.png")


if __name__ == "__main__":
    main(example_returns().loc["2018":])
