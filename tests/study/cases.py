"""The data and strategies that the tests of studies share."""

from dataclasses import replace

from cvxmsbp import PowerValue, Preferences
from cvxmsbp.data import ESG, example_returns, example_scores
from cvxmsbp.portfolio import Constraints, Strategy
from tests.synthetic import draw_returns

STOCKS = example_returns().loc["2018":"2020"].iloc[:, :8]
SCORES = ESG(example_scores(), low=0, high=10, higher_is_better=True)
GRID = {"tau1": [0, 0.01], "tau2": [0.001, 0.1]}
TWO_YEARS = draw_returns("2020", "2021-12-31")
FREE = Strategy(period="quarter", terminal=None, constraints=Constraints(long_only=True))
DAILY = draw_returns("2020", "2022-06-30")
INDEX = draw_returns("2019", "2022-12-31", seed=1)["A"].rename("index")
CAREFUL = Strategy(
    period="quarter",
    terminal=None,
    tau1=0,
    cost_bps=10,
    constraints=Constraints(
        long_only=True, cap=0.3, groups=dict(zip("ABCDE", "xxyyy", strict=True)), group_limits=0.7
    ),
    solve_options={"starts": 2},
)
BOLD = replace(
    CAREFUL,
    preferences=Preferences(PowerValue(loss_aversion=1)),
    constraints=Constraints(long_only=True),
)
BOTH = {"careful": CAREFUL, "_<b>$old^$": BOLD}
ODD_NAME = list(BOTH)[1]
SIX_STOCKS = example_returns().loc["2019":"2020"].iloc[:, :6]
QUARTERLY = Strategy(period="quarter")
