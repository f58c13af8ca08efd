"""The utility of a fixed number of outcomes, as the solver sees it: arrays, and no input checks."""

from __future__ import annotations

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.cpt.preferences import Preferences, tangents, utilities
from cvxmsbp.cpt.prox import Prox, ProxOperator
from cvxmsbp.cpt.weighting import decision_weights


class RankedUtility:
    """The CPT utility of `size` outcomes under one investor's preferences."""

    def __init__(self, preferences: Preferences, size: int) -> None:
        self.preferences = preferences
        self.size = size
        self.probabilities: Floats = np.full(size, 1 / size)
        self.shares: Floats = np.ones(size)
        """Each outcome's probability over the mean probability."""
        self._prox = ProxOperator(preferences, size)

    def values(self, outcomes: Floats) -> Floats:
        """Return the utility of each row of `outcomes`, shape (..., N)."""
        return utilities(self.preferences, outcomes)

    def tangents(self, outcomes: Floats, nearest: float = 0.0) -> tuple[Floats, Floats]:
        """Return the utility and a gradient at each row, with slopes capped within `nearest`."""
        return tangents(self.preferences, outcomes, nearest)

    def prox(self, point: Floats, penalty: float) -> Prox:
        """Minimise ``-utility(y) + penalty / 2 * sum(shares * (y - point)**2)``."""
        return self._prox(point, penalty)

    def capacities(self, chances: Floats) -> tuple[Floats, Floats]:
        """Return the total decision weight of the best gains, and of the worst losses.

        Each entry of `chances` is the total probability of some set of the outcomes.
        """
        counts = np.rint(chances * self.size).astype(np.intp)
        gain, loss = decision_weights(self.preferences.weighting, self.size)
        return np.append(0.0, gain.cumsum())[counts], np.append(0.0, loss.cumsum())[counts]
