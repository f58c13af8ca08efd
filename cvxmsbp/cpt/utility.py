"""The utility of a fixed number of outcomes, as the solver sees it: arrays, and no input checks."""

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.preferences import Preferences, slope_cap, tangents, utilities
from cvxmsbp.cpt.probabilities import weigher
from cvxmsbp.cpt.prox.operator import Prox, ProxOperator
from cvxmsbp.cpt.prox.pav import Shapes, formula_terms
from cvxmsbp.cpt.value import NEAR_ZERO
from cvxmsbp.cpt.weighting import weights_by_rank

# A sum of probabilities may miss 1 by this much.
_SUM_SLACK = 4 * np.finfo(float).eps
# With more outcomes than this in one call, NumPy's vectorised powers beat the compiled loop.
_SMALL_ARRAY = 500


class RankedUtility:
    """The CPT utility of `size` outcomes under one investor's preferences.

    `probabilities` are positive and sum to 1; by default they are equal.
    """

    def __init__(
        self, preferences: Preferences, size: int, probabilities: Floats | None = None
    ) -> None:
        self.preferences = preferences
        self.size = size
        self._unequal = weigher(preferences.weighting, probabilities)
        self.probabilities: Floats = (
            np.full(size, 1 / size) if self._unequal is None else self._unequal.probabilities
        )
        self._prox = ProxOperator(preferences, size, self._unequal)
        self.shares: Floats = self._prox.shares
        """Each outcome's probability over the mean probability."""
        self._compiled = self._unequal is None and preferences.value.curves is not None
        self._by_rank = weights_by_rank(preferences.weighting, size)
        self._reference = float(preferences.reference)

    def values(self, outcomes: Floats) -> Floats:
        """Return the utility of each row of `outcomes`, shape (..., N)."""
        if self._compiled and outcomes.size <= _SMALL_ARRAY:
            return self._small_tangents(outcomes, np.inf)[0]
        return utilities(self.preferences, outcomes, self._unequal)

    def tangents(self, outcomes: Floats, nearest: float = 0.0) -> tuple[Floats, Floats]:
        """Return the utility and a gradient at each row, with slopes capped within `nearest`."""
        if self._compiled and outcomes.size <= _SMALL_ARRAY:
            cap = slope_cap(self.preferences, nearest) if nearest else np.inf
            return self._small_tangents(outcomes, cap)
        return tangents(self.preferences, outcomes, nearest, self._unequal)

    def _small_tangents(self, outcomes: Floats, cap: float) -> tuple[Floats, Floats]:
        # One layout for every caller, so that the kernel is compiled once.
        rows = np.array(outcomes, dtype=float, order="C").reshape(-1, self.size)
        values, gradients = _row_tangents(
            rows, rows.argsort(), cap, *self._by_rank, self._reference, self._prox.shapes
        )
        return values.reshape(outcomes.shape[:-1])[()], gradients.reshape(outcomes.shape)

    def prox(self, point: Floats, penalty: float, shares: Floats | None = None) -> Prox:
        """Minimise ``-utility(y) + penalty / 2 * sum(shares * (y - point)**2)``."""
        return self._prox(point, penalty, shares)

    def capacities(self, chances: Floats) -> tuple[Floats, Floats]:
        """Return the total decision weight of the best gains, and of the worst losses.

        Each entry of `chances` is the total probability of some set of the outcomes.
        """
        if self._unequal is None:
            counts = np.rint(chances * self.size).astype(np.intp)
            gain, loss = self._by_rank
            return np.append(0.0, gain.cumsum())[counts], np.append(0.0, loss.cumsum())[counts]
        # A weighting is steep at both ends, so the empty set and the whole must be exact.
        least = self.probabilities.min() / 2
        flat = np.where(chances < least, 0.0, chances).ravel()
        flat[flat > 1 - max(least, _SUM_SLACK)] = 1.0
        gain, loss = (self._unequal.capacity(flat, losses) for losses in (False, True))
        return gain.reshape(np.shape(chances)), loss.reshape(np.shape(chances))


@kernel
def _row_tangents(
    rows: Floats,
    orders: Indices,
    cap: float,
    gain_weights: Floats,
    loss_weights: Floats,
    reference: float,
    shapes: Shapes,
) -> tuple[Floats, Floats]:
    """Return each row's utility and gradient, with slopes at most `cap`. `orders` sort the rows.

    This is `preferences.tangents` for equally likely outcomes and a built-in value function,
    compiled for small arrays, where NumPy's calls cost more than their work.
    """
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
