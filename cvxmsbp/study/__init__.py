"""Studies of a strategy: comparison, sweep and backtest. The pictures are in `study.plots`."""

from cvxmsbp.study.backtests import Backtest, backtest
from cvxmsbp.study.comparison import Comparison, compare
from cvxmsbp.study.reports.save import save
from cvxmsbp.study.sweeps import Sweep, sweep

__all__ = ["Backtest", "Comparison", "Sweep", "backtest", "compare", "save", "sweep"]
