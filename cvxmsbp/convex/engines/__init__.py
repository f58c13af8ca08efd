"""The solvers of a convex subproblem, behind one interface."""
