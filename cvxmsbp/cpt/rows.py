"""A compiled utility and gradient for small arrays, where NumPy's calls cost more than their work.

It serves equally likely outcomes under a built-in value function, and agrees with
`cvxmsbp.cpt.preferences.tangents` up to rounding.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.levels import formula_terms
from cvxmsbp.cpt.pav import Shapes
from cvxmsbp.cpt.value import NEAR_ZERO


@kernel
def row_tangents(
    rows: Floats,
    orders: Indices,
    cap: float,
    gain_weights: Floats,
    loss_weights: Floats,
    reference: float,
    shapes: Shapes,
) -> tuple[Floats, Floats]:
    """Return each row's utility and gradient, with slopes at most `cap`. `orders` sort the rows."""
    exponential, gain_shape, gain_scale, loss_shape, loss_scale = shapes
    count, size = rows.shape
    utilities, gradients = np.zeros(count), np.empty((count, size))
    for k in range(count):
        for rank in range(size):
            at = orders[k, rank]
            gain = rows[k, at] - reference
            if gain < 0:
                weight, shape, scale = loss_weights[rank], loss_shape, loss_scale
            else:
                weight, shape, scale = gain_weights[size - 1 - rank], gain_shape, gain_scale
            value, slope, _ = formula_terms(exponential, shape, scale, max(abs(gain), NEAR_ZERO))
            utilities[k] += weight * np.sign(gain) * value
            gradients[k, at] = weight * min(slope, cap)
    return utilities, gradients
