"""The tolerances that the finish, the search and the final checks share.

*Size* is an outcome's typical distance from its reference point, and *scale* the utility of
outcomes of that size; see `admm.y_step`. Numbers that tune one algorithm stay beside it.
"""

# Differences in the objective, as shares of the scale.
OBJECTIVE_NOISE = 1e-12
"""What floating-point arithmetic leaves in a sum over the outcomes."""
SOLVE_NOISE = 1e-10
"""What an exact solve of a quadratic program leaves."""
NEGLIGIBLE_GAIN = 1e-9
"""A step that gains less has made no progress."""
RESOLUTION = 1e-8
"""Runs that differ by less are equally good, and a converged one is preferred."""
CONIC_NOISE = 1e-6
"""What an exact solve with cones leaves."""

FLOOR_TOLERANCE = 1e-8
"""A floor is met to this share of its own scale."""
NEARLY_CONVERGED = 100.0
"""Residuals within this factor of the tolerances are inaccurate, and larger ones unfinished."""

# Violations of a constraint, relative to the size of its terms.
HARMLESS_VIOLATION = 1e-9
"""What an exact solve leaves, or setting entries on their bounds may add."""
MAX_VIOLATION = 1e-6
"""The most that the status ``optimal`` allows."""
FEASIBLE_AT_ALL = 1e-4
"""Beyond this, a point is not given to the user."""
