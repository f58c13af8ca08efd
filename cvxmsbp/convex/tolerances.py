"""The tolerances that the solver's layers share. All apply to a scaled program, and are relative.

*Size* is an outcome's typical distance from its reference point, and *scale* the utility of
outcomes of that size; see `admm.y_step`. Step sizes, penalties and limits on iterations belong to
one algorithm, and stand in its file.
"""

import numpy as np

# What our own engine asks of an exact solve: the error in a flat row's value, that in a cone's
# rows, and the Lagrangian's gradient. A cone's projection is itself less accurate than a clip.
ROW_FEASIBILITY = 1e-12
CONE_FEASIBILITY = 1e-10
STATIONARITY = 1e-9

# The rounding error of one short product Ax, as a share of its largest term.
PRODUCT_ERROR = 1e-15
# The same for a sum, as a share of the sizes of all its terms. Lower bounds give up this much.
SUM_ERROR = 16 * np.finfo(float).eps
# The same for the objective or its gradient, which are sums of such sums.
OBJECTIVE_ERROR = 1e-14
# A number in the user's data that is below this share of its neighbours is a rounded zero.
ROUNDED_ZERO = 1e-12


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
