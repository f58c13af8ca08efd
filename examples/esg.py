"""The paper's Table 4 and Figure 3f with synthetic scores, and a plain floor beside them."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from cvxmsbp.data import ESG, example_returns, example_scores
from cvxmsbp.portfolio import Constraints, Strategy, plan
from cvxmsbp.study import plots, sweep


def main(returns: pd.DataFrame, kappas: Sequence[float] = (0, 0.25, 0.5, 0.75, 0.99)) -> None:
    """Print the table, and write the figure to esg_tradeoff.png."""
    esg = ESG(example_scores(), low=0, high=10, higher_is_better=True)
    result = sweep(returns, Strategy(esg=esg), tau1=[0.01, 0.1], tau2=0.01, kappa=kappas)
    print("Table 4, in-sample, on synthetic scores. 'risk' is financial.")
    print(result.kappa_table().stack(future_stack=True).round(5).to_string())

    figure = Figure(layout="constrained")
    plots.esg_tradeoff(result, figure.subplots(), tau1=0.01)
    figure.savefig("esg_tradeoff.png")

    floored = plan(returns, Strategy(esg=esg, constraints=Constraints(esg_floor=6.5)))
    print("\nWith a floor of 6.5 on the score, and no blending:")
    print(floored.metrics[["esg_score", "risk", "terminal_wealth"]].round(4).to_string())


if __name__ == "__main__":
    main(example_returns().loc["2018":])
