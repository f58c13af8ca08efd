"""Solvers of the convex w-step."""
