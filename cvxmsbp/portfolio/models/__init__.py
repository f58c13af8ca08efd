"""The CVXPY model of a plan: how it is built and solved, and why it can be infeasible."""
