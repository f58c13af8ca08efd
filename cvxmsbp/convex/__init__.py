"""The convex part of a problem as arrays, and the engines that solve it.

`solver.ConvexSolver` is the way in. Nothing here knows of CVXPY, pandas or finance.
"""
