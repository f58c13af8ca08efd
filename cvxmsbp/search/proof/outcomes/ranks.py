"""Weighted sums that bound a rank-dependent sum.

For sizes g >= 0, such as those of the gains' values, the rank-dependent sum is a Choquet integral,

    C(g) = integral over t > 0 of nu({i : g_i > t}),

where the *capacity* nu(S) is the weighting function at the probability of the set S. So weights c
with ``sum(c[S]) >= nu(S)`` for every S have ``C(g) <= c'g`` for every g, and likewise from below.
Where the first few ranks are fixed, only sets that begin with those outcomes can occur.

The weights are chosen greedily in the order of one g, each as small (or, from below, as large) as
the sets of earlier outcomes allow. Once all ranks are fixed they are the decision weights.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.utility import RankedUtility


def capacity_tables(utility: RankedUtility) -> tuple[Floats, Floats]:
    """Return nu for gains and for losses, at each set of outcomes written as a bit mask."""
    chances = np.zeros(1)
    for probability in utility.probabilities:
        chances = np.concatenate([chances, chances + probability])
    gain, loss = utility.capacities(chances)
    return np.ascontiguousarray(gain), np.ascontiguousarray(loss)


@kernel
def bounding_weights(
    table: Floats, sizes: Floats, fixed: Indices, side: float
) -> tuple[Floats, float]:
    """Return weights that bound C from above if `side` is 1, or from below; and C at `sizes`."""
    count = sizes.size
    weights = np.zeros(count)
    leading = 0
    for i in fixed:
        weights[i] = table[leading | 1 << i] - table[leading]
        leading |= 1 << i

    # Every set of the outcomes so far, after the leading ones, with the sum of its weights.
    masks = np.empty(1 << (count - fixed.size), np.intp)
    totals = np.empty(masks.size)
    masks[0] = leading
    totals[0] = table[leading]
    known = 1
    waiting = np.ones(count, np.bool_)
    exact = 0.0
    ranked = 0
    for _ in range(count):
        i = -1
        for j in range(count):
            if waiting[j] and (i < 0 or sizes[j] > sizes[i]):
                i = j
        waiting[i] = False
        exact += (table[ranked | 1 << i] - table[ranked]) * sizes[i]
        ranked |= 1 << i
        if leading >> i & 1:
            continue
        needed = -np.inf
        for k in range(known):
            needed = max(needed, side * (table[masks[k] | 1 << i] - totals[k]))
        weights[i] = side * needed
        for k in range(known):
            masks[known + k] = masks[k] | 1 << i
            totals[known + k] = totals[k] + weights[i]
        known *= 2
    return weights, exact
