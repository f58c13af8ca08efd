"""Two years on a synthetic tree of unequal probabilities, with a new decision at each node."""

import cvxpy as cp
import numpy as np
import pandas as pd

from cvxmsbp import CPTUtility, Preferences

STATES = ["boom", "calm", "crash"]
# A year's returns in each state.
RETURNS = pd.DataFrame({"stocks": [0.25, 0.08, -0.25], "bonds": [-0.02, 0.03, 0.08]}, STATES)
FIRST_YEAR = np.array([0.3, 0.6, 0.1])
# The chances of the second year's states, with a row for each state of the first.
SECOND_YEAR = np.array([[0.2, 0.6, 0.2], [0.3, 0.6, 0.1], [0.5, 0.35, 0.15]])
# Less than 4% over the two years feels like a loss.
INVESTOR = Preferences(reference=0.04)


def main() -> pd.DataFrame:
    """Print and return the weights to hold now, and after each state of the first year."""
    growth = 1 + RETURNS.to_numpy()
    now = cp.Variable(RETURNS.shape[1], nonneg=True)
    later = cp.Variable(RETURNS.shape, nonneg=True)
    self_financing = [cp.sum(now) == 1, cp.sum(later, axis=1) == growth @ now]

    # A leaf is a first year's state and a second's. Both vectors list the nine in one order.
    gains = cp.vec(later @ growth.T, order="C") - 1
    chances = (FIRST_YEAR[:, None] * SECOND_YEAR).ravel()
    utility = CPTUtility(gains, INVESTOR, probabilities=chances)
    prob = cp.Problem(cp.Maximize(utility), self_financing)
    prob.solve(method="msbp_admm", certify=True)

    nodes = ["now", *(f"after a {state}" for state in STATES)]
    amounts = pd.DataFrame(np.vstack([now.value, later.value]), nodes, RETURNS.columns)
    weights = amounts.div(amounts.sum(axis=1), axis=0)
    proof = "proven" if prob.solver_stats.extra_stats["certified"] else "not proven"
    sure = INVESTOR.certainty_equivalent(gains.value, chances)
    print(f"A synthetic tree: {prob.status}, and {proof} to be the global optimum.")
    print(weights.to_string(float_format="{:z.1%}".format))
    print(f"The expected gain is {chances @ gains.value:.1%}, and is worth a sure {sure:.1%}.")
    return weights


if __name__ == "__main__":
    main()
