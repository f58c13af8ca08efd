"""Bounds that rows imply."""

import numpy as np
import scipy.sparse as sp

from cvxmsbp.convex.program import implied_ranges


def test_a_bound_passes_along_a_long_chain():
    # x[0] <= 1, and x[k] <= x[k - 1] + 1.
    rows = sp.diags([np.ones(20), -np.ones(19)], [0, -1], format="csr")
    lower, upper = implied_ranges(rows, -np.ones(20))
    np.testing.assert_array_equal(upper, np.arange(1, 21))
    assert np.isneginf(lower).all()
