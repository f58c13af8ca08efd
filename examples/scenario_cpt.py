"""One period: the long-only portfolio whose daily returns have the highest CPT utility."""

import cvxpy as cp
import pandas as pd

from cvxmsbp import CPTUtility, ExponentialValue, Preferences, TverskyKahneman
from cvxmsbp.data import example_returns

INVESTORS = {
    "Tversky-Kahneman": Preferences(),
    "cptopt's example": Preferences(
        ExponentialValue(gain_rate=8.4, loss_rate=11.4),
        TverskyKahneman(gain=0.77, loss=0.79, monotone=True),
    ),
}


def main(returns: pd.DataFrame) -> None:
    """Print each investor's portfolio, and its in-sample utility beside that of 1/n."""
    for name, preferences in INVESTORS.items():
        w = cp.Variable(returns.shape[1], nonneg=True)
        utility = CPTUtility(returns.to_numpy() @ w, preferences)
        prob = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1])
        prob.solve(method="msbp_admm")
        equal = preferences.utility(returns.mean(axis=1))
        print(f"{name}: {prob.status}, in-sample utility {prob.value:.5f} (1/n: {equal:.5f})")
        print(pd.Series(w.value, returns.columns).loc[lambda held: held > 0].round(3).to_string())


if __name__ == "__main__":
    main(example_returns().loc["2021":])
