"""A limit on the number of names, each held at 10% or more, by boolean variables."""

import cvxpy as cp
import pandas as pd

from cvxmsbp import CPTUtility
from cvxmsbp.data import example_returns


def main(returns: pd.DataFrame) -> None:
    """Print the best portfolio of at most 2, 3 and 5 names, with its in-sample utility."""
    size = returns.shape[1]
    w, held = cp.Variable(size), cp.Variable(size, boolean=True)
    most = cp.Parameter(nonneg=True)
    rules = [cp.sum(w) == 1, w >= 0.1 * held, w <= 0.6 * held, cp.sum(held) <= most]
    prob = cp.Problem(cp.Maximize(CPTUtility(returns.to_numpy() @ w)), rules)
    for most.value in (2, 3, 5):
        # The last answer is still feasible, and gives the search a value to beat.
        prob.solve(method="msbp_admm", warm_start=True)
        nodes = prob.solver_stats.extra_stats["nodes"]
        print(f"At most {most.value:g} names: {prob.status} after {nodes} nodes")
        print(f"  in-sample utility {prob.value:.5f}")
        print(" ", pd.Series(w.value, returns.columns)[held.value == 1].round(3).to_dict())


if __name__ == "__main__":
    main(example_returns().loc["2022":])
