"""The utility of a fixed number of outcomes, as the solver sees it: arrays, and no input checks."""

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.cpt.preferences import Preferences, tangents, utilities
from cvxmsbp.cpt.probabilities import weigher
from cvxmsbp.cpt.prox.operator import Prox, ProxOperator
from cvxmsbp.cpt.weighting import weights_by_rank

# A sum of probabilities may miss 1 by this much.
_SUM_SLACK = 4 * np.finfo(float).eps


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
        self._by_rank = weights_by_rank(preferences.weighting, size)

    def values(self, outcomes: Floats) -> Floats:
        """Return the utility of each row of `outcomes`, shape (..., N)."""
        return utilities(self.preferences, outcomes, self._unequal)

    def tangents(self, outcomes: Floats, nearest: float = 0.0) -> tuple[Floats, Floats]:
        """Return the utility and a gradient at each row, with slopes capped within `nearest`."""
        return tangents(self.preferences, outcomes, nearest, self._unequal)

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
