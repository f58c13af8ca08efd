"""From the user's CVXPY problem to arrays."""
