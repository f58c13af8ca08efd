"""Readers for returns, scores, holdings and groups, and the example data."""

from cvxmsbp.data.example import example_returns, example_scores

__all__ = ["example_returns", "example_scores"]
