"""Behavioural portfolio optimisation as a CVXPY plugin."""
