"""The tolerances that the convex layer shares. All apply to a scaled program, and are relative.

Step sizes, penalties and limits on iterations belong to one algorithm, and stand in its file.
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
