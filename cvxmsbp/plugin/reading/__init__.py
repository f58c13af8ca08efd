"""From a CVXPY problem to a program and its utilities, as arrays."""
