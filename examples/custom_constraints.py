"""Add your own CVXPY constraints to the paper's model, and plan what to hold now."""

import cvxpy as cp
import pandas as pd

from cvxmsbp.data import example_returns, forecast
from cvxmsbp.portfolio import Constraints, Strategy, msbp_problem, plan


def spread_out(w: cp.Variable, assets: pd.Index) -> list[cp.Constraint]:
    """Keep the first period diversified, and never hold AMD."""
    return [cp.norm2(w[0]) <= 0.55, w[:, assets.get_loc("AMD")] == 0]


def main(returns: pd.DataFrame) -> None:
    """Use the constraints on a bare problem, and then in a labelled plan."""
    prob, w = msbp_problem(returns)
    extra = spread_out(w, returns.columns)
    prob = cp.Problem(prob.objective, prob.constraints + extra)
    prob.solve(method="msbp_admm")
    print(f"{prob.status}; in-sample objective {prob.value:.4f}")

    strategy = Strategy(
        utility="scenarios",
        terminal=None,
        constraints=Constraints(long_only=True, cap=0.4, extra=spread_out),
    )
    held = pd.Series(100_000.0, returns.columns[:4])
    result = plan(forecast(returns, horizon=2, period="quarter"), strategy, holdings=held)
    print("Trades now:")
    print(result.trades.query("period == 1").round(0).to_string(index=False))


if __name__ == "__main__":
    main(example_returns().loc["2019":])
