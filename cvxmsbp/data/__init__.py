"""Readers for returns, scores, holdings and groups, and the example data."""

from cvxmsbp.data.attributes import read_groups, read_holdings, read_scores
from cvxmsbp.data.example import example_returns, example_scores
from cvxmsbp.data.returns import read_returns

__all__ = [
    "example_returns",
    "example_scores",
    "read_groups",
    "read_holdings",
    "read_returns",
    "read_scores",
]
