"""The proximal operator of the CPT utility: ADMM's y-step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats, Indices
from cvxmsbp._validate import number
from cvxmsbp.cpt.preferences import Preferences, check_outcome_shape, check_preferences
from cvxmsbp.cpt.weighting import decision_weights
from cvxmsbp.errors import InputError


class Prox(NamedTuple):
    """The proximal problem's solution, with what a Newton step needs of it."""

    y: Floats
    block: Indices
    """For each outcome, the index of one outcome that stands for all those pooled with it."""
    bend: Floats
    """The mean second derivative of -utility in the outcome's block, over the penalty."""
    minimum: float


class ProxOperator:
    """The prox for one set of preferences and one number of outcomes, without input checks."""

    def __init__(self, preferences: Preferences, size: int) -> None:
        from cvxmsbp.cpt.pav import pav

        gain, loss = preferences.value._curves
        self._pav = pav
        self._reference = float(preferences.reference)
        self._rest = (*decision_weights(preferences.weighting, size), *gain, *loss[1:])

    def __call__(self, point: Floats, penalty: float) -> Prox:
        """Solve at `point`, shape (N,)."""
        return Prox(*self._pav(point, point.argsort(), self._reference, penalty, *self._rest))


def cpt_prox(point: ArrayLike, preferences: Preferences, penalty: float) -> Floats:
    """Return the y that minimises ``-utility(y) + penalty / 2 * |y - point|**2``.

    Takes O(N log N) time. The first call in a process loads Numba.

    Parameters
    ----------
    point : array_like, shape (N,)
        Finite, in the outcomes' unit.
    preferences : Preferences
    penalty : float
        Positive. The paper's beta.

    Returns
    -------
    numpy.ndarray, shape (N,)
        Ordered like `point`.
    """
    check_preferences(preferences)
    penalty = number("penalty", penalty, above=0)
    point = np.array(point, dtype=float)
    check_outcome_shape(point.shape)
    if not np.isfinite(point).all():
        raise InputError("The point holds NaN or infinite values. Remove or replace them.")
    return ProxOperator(preferences, point.size)(point.ravel(), penalty).y.reshape(point.shape)
