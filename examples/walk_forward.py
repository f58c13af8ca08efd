"""Would it have worked? A monthly backtest with costs, which writes a report."""

import pandas as pd

from cvxmsbp.data import example_returns
from cvxmsbp.portfolio import Constraints, Strategy
from cvxmsbp.study import backtest, save


def main(returns: pd.DataFrame) -> None:
    """Print the figures, and write them to the folder backtest_results."""
    strategy = Strategy(covariance="ledoit-wolf", constraints=Constraints(long_only=True))
    result = backtest(returns, strategy, cost_bps=10, tau2=[0.001, 0.01], progress=True)
    print(result)
    print(save(result, "backtest_results"))


if __name__ == "__main__":
    main(example_returns())
