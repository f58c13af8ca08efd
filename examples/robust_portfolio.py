"""A robust portfolio: the highest utility in the worst of several years."""

import cvxpy as cp
import pandas as pd

from cvxmsbp import CPTUtility
from cvxmsbp.data import example_returns


def main(returns: pd.DataFrame) -> None:
    """Print each year's in-sample utility, under the best average and the best worst case."""
    years = dict(list(returns.groupby(returns.index.year)))
    w = cp.Variable(returns.shape[1], nonneg=True)
    each = cp.hstack([CPTUtility(days.to_numpy() @ w) for days in years.values()])
    table = {}
    for name, objective in {"best average": cp.mean(each), "best worst case": cp.min(each)}.items():
        prob = cp.Problem(cp.Maximize(objective), [cp.sum(w) == 1, w <= 0.3])
        prob.solve(method="msbp_admm", warm_start=False)
        print(f"{name}: {prob.status}")
        table[name] = each.value
    print("In-sample utility of a day's return:")
    print(pd.DataFrame(table, list(years)).round(5).to_string())


if __name__ == "__main__":
    main(example_returns().loc["2020":])
