"""How a portfolio changes with loss aversion: one problem, solved again for each value."""

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp import CPTUtility, PowerValue, Preferences
from cvxmsbp.data import example_returns

ASSETS = ["AMD", "AAPL", "LLY", "PEP", "WMT"]


def main(returns: pd.DataFrame, points: int = 21) -> pd.DataFrame:
    """Print and return the weights at each loss aversion, and draw them in statics.png."""
    aversion = cp.Parameter(pos=True)
    investor = Preferences(PowerValue(loss_aversion=aversion))
    w = cp.Variable(returns.shape[1], nonneg=True)
    prob = cp.Problem(cp.Maximize(CPTUtility(returns.to_numpy() @ w, investor)), [cp.sum(w) == 1])

    rows = {}
    for level in np.linspace(1, 4, points):
        aversion.value = level
        # The optimum can jump, and warm_start=True would stay in the last answer's basin.
        prob.solve(method="msbp_admm")
        rows[level] = w.value
    weights = pd.DataFrame(rows, returns.columns).T.rename_axis("Loss aversion")
    print("In-sample weights:", weights.round(2), sep="\n")

    ax = weights.plot.area(linewidth=0, xlim=(1, 4), ylim=(0, 1), ylabel="Weight, in-sample")
    ax.yaxis.set_major_formatter("{x:.0%}")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    ax.figure.savefig("statics.png", bbox_inches="tight")
    return weights


if __name__ == "__main__":
    daily = example_returns().loc["2018":, ASSETS]
    main((1 + daily).resample("ME").prod() - 1)
