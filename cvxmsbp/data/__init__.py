"""What is known: files of returns and scores, estimates, and the example data."""

from cvxmsbp.data.esg import ESG
from cvxmsbp.data.estimates import Estimates, estimate, forecast
from cvxmsbp.data.example import example_prices, example_returns, example_scores
from cvxmsbp.data.factors import FactorCovariance
from cvxmsbp.data.forecasts import Equilibrium
from cvxmsbp.data.readers.attributes import read_groups, read_scores, read_views
from cvxmsbp.data.readers.returns import read_returns
from cvxmsbp.data.readers.statements import read_holdings, read_weights

__all__ = [
    "ESG",
    "Equilibrium",
    "Estimates",
    "FactorCovariance",
    "estimate",
    "example_prices",
    "example_returns",
    "example_scores",
    "forecast",
    "read_groups",
    "read_holdings",
    "read_returns",
    "read_scores",
    "read_views",
    "read_weights",
]
