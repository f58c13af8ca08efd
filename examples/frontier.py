"""The least risk at each level of utility: a frontier, traced with a floor that is a Parameter."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp import CPTUtility
from cvxmsbp.data import example_returns
from cvxmsbp.errors import ConvergenceWarning

# How far past the highest utility the last floor lies, as a share of the frontier's span.
OUT_OF_REACH = 0.2


def main(returns: pd.DataFrame, points: int = 8) -> pd.DataFrame:
    """Print and return the frontier of long-only portfolios, and draw it in frontier.png."""
    w = cp.Variable(returns.shape[1], nonneg=True)
    variance = cp.quad_form(w, returns.cov().to_numpy())
    utility = CPTUtility(returns.to_numpy() @ w)
    budget = cp.sum(w) == 1

    # The frontier runs from the portfolio of least variance to that of the highest utility.
    cp.Problem(cp.Minimize(variance), [budget]).solve(solver="CLARABEL")
    lowest = utility.value
    highest = cp.Problem(cp.Maximize(utility), [budget]).solve(method="msbp_admm")

    least = cp.Parameter()
    floor = utility >= least
    prob = cp.Problem(cp.Minimize(variance), [budget, floor])
    rows = []
    for level in np.linspace(lowest, highest, points, endpoint=False):
        least.value = level
        prob.solve(method="msbp_admm")
        rows.append([level, utility.value, prob.value**0.5, floor.dual_value, prob.status])
    frontier = pd.DataFrame(rows, columns=["floor", "utility", "volatility", "dual", "status"])
    print("In-sample. The dual is the variance that one more unit of utility costs.")
    print(frontier.to_string(index=False, float_format="{:.5f}".format))

    least.value = highest + OUT_OF_REACH * (highest - lowest)
    with warnings.catch_warnings():
        # The status below says what the warning would.
        warnings.simplefilter("ignore", ConvergenceWarning)
        prob.solve(method="msbp_admm")
    (best,) = prob.solver_stats.extra_stats["best_utility"]  # one for each floor
    print(f"A floor of {least.value:.5f} is {prob.status}: the best utility found is {best:.5f}.")

    ax = frontier.plot("volatility", "utility", marker="o", legend=False, grid=True)
    ax.set(xlabel="Volatility a month, in-sample", ylabel="CPT utility, in-sample")
    ax.xaxis.set_major_formatter("{x:.1%}")
    ax.figure.savefig("frontier.png", bbox_inches="tight")
    return frontier


if __name__ == "__main__":
    daily = example_returns().loc["2018":]
    main((1 + daily).resample("ME").prod() - 1)
