"""The paper's model on five years of real prices, beside fused LASSO and 1/n."""

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp import CPTUtility, portfolio
from cvxmsbp.data import estimate, example_returns


def main() -> None:
    """Solve both models as ordinary CVXPY problems, and print the comparison."""
    estimates = estimate(example_returns().loc["2018":"2022"], period="year")
    means = estimates.means.to_numpy()
    tau1 = tau2 = 0.01

    w = cp.Variable(means.shape)
    gains = cp.sum(cp.multiply(means, w), axis=1)
    risk = portfolio.risk(w, estimates.covariances)
    fused_lasso = risk / 2 + tau1 * cp.norm1(w) + tau2 * cp.norm1(w[1:] - w[:-1])
    utility = CPTUtility(gains)
    constraints = portfolio.self_financing(w, means, terminal=portfolio.equal_weight_wealth(means))

    def measures() -> dict[str, float]:
        own = {"objective": (fused_lasso - utility).value, "utility": utility.value}
        return own | portfolio.paper_metrics(w.value, estimates).to_dict()

    print("Solving. The first run compiles the solver's kernels, for about half a minute.")
    prob = cp.Problem(cp.Minimize(fused_lasso - utility), constraints)
    prob.solve(method="msbp_admm")
    table = {"MSBP": measures()}

    cp.Problem(cp.Minimize(fused_lasso), constraints).solve(solver="CLARABEL")
    table["fused LASSO"] = measures()

    wealth = np.cumprod([1, *(1 + means.mean(axis=1)[:-1])])
    w.value = np.outer(wealth, np.full(means.shape[1], 1 / means.shape[1]))
    table["1/n"] = measures()

    print(f"MSBP ended {prob.status}. 20 S&P 500 stocks, 2018 to 2022; all figures in-sample.\n")
    print(pd.DataFrame(table).round(4).to_string())


if __name__ == "__main__":
    main()
