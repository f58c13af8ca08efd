"""The proximal operator of the CPT utility: ADMM's y-step.

It minimises ``-utility(y) + penalty / 2 * sum(shares * (y - point)**2)``, where an outcome's share
is its probability over the mean probability. Under equal probabilities the minimiser keeps the
point's order, and `pav` finds it. Otherwise `order` chooses another first.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxmsbp._types import Floats, Indices
from cvxmsbp._validate import number
from cvxmsbp.cpt.custom import CustomValue
from cvxmsbp.cpt.parameters import current
from cvxmsbp.cpt.preferences import Preferences, check_outcome_shape, check_preferences
from cvxmsbp.cpt.probabilities import Weigher, possible, weigher
from cvxmsbp.cpt.value import Curve
from cvxmsbp.cpt.weighting import weights_by_rank
from cvxmsbp.errors import InputError

# A spline carries its own scale, and needs no first guess.
_TABULATED = Curve(exponential=False, shape=1.0, scale=1.0)


class Prox(NamedTuple):
    """The proximal problem's solution, with what a Newton step needs of it."""

    y: Floats
    block: Indices
    """For each outcome, the index of one outcome that stands for all those pooled with it."""
    bend: Floats
    """The second derivative of -utility along the outcome's block, over the block's penalty."""
    minimum: float


class ProxOperator:
    """The prox for one set of preferences and of outcomes' probabilities, without input checks."""

    def __init__(self, preferences: Preferences, size: int, unequal: Weigher | None = None) -> None:
        from cvxmsbp.cpt.prox.pav import TABLE_COLUMNS, pav

        value = preferences.value
        gain, loss = value.curves or (_TABULATED, _TABULATED)
        splines = value.splines if isinstance(value, CustomValue) else (None, None)
        self.shares: Floats = np.ones(size) if unequal is None else size * unequal.probabilities
        shapes = gain.exponential, gain.shape, gain.scale, loss.shape, loss.scale
        reference = float(preferences.reference)
        self._model: tuple[Any, ...] = reference, shapes, *splines
        self._pav: Any = pav
        self._tables_shape = 2, size + 1, TABLE_COLUMNS
        self._unequal = unequal
        if unequal is None:
            self._by_rank = weights_by_rank(preferences.weighting, size)
        else:
            from cvxmsbp.cpt.prox import order as swaps

            self._reorder = (
                swaps.order_of_few if size <= swaps.FEW_OUTCOMES else swaps.order_of_many
            )
            self._table = swaps.capacity_table(unequal)
            self._latest: tuple[bytes, Floats, Floats] = b"", np.empty(0), np.empty(0)

    def __call__(self, point: Floats, penalty: float, shares: Floats | None = None) -> Prox:
        """Solve at `point`, shape (N,). Unequal probabilities allow other `shares`."""
        model: Any = self.shares if shares is None else shares, *self._model
        order = point.argsort()
        if self._unequal is None:
            gain, loss = self._by_rank
        else:
            order = self._reorder(point, order, penalty, self._table, self.shares, *model)
            gain, loss = self._weights(self._unequal, order)
        tables = np.empty(self._tables_shape)
        found = np.empty(point.size), np.empty(point.size, np.intp), np.empty(point.size)
        return Prox(*found, self._pav(point, order, penalty, gain, loss, *model, tables, *found))

    def _weights(self, unequal: Weigher, order: Indices) -> tuple[Floats, Floats]:
        """Return an order's exact weights. The latest are kept, since orders settle."""
        key, gain, loss = self._latest
        if key != order.tobytes():
            ranked = unequal.probabilities[order]
            gain, loss = unequal.side(ranked[::-1], False), unequal.side(ranked, True)
            self._latest = order.tobytes(), gain, loss
        return gain, loss


def cpt_prox(
    point: ArrayLike,
    preferences: Preferences,
    penalty: float,
    probabilities: ArrayLike | None = None,
) -> Floats:
    """Return the y that minimises ``-utility(y) + penalty / 2 * |y - point|**2``.

    Takes O(N log N) time. The first call in a process loads Numba.

    Parameters
    ----------
    point : array_like, shape (N,)
        Finite, in the outcomes' unit.
    preferences : Preferences
    penalty : float
        Positive. The paper's beta.
    probabilities : array_like, shape (N,), optional
        Equal by default. Each squared distance is multiplied by N times its probability, and an
        outcome of probability 0 stays at the point.

    Returns
    -------
    numpy.ndarray, shape (N,)
        Under equal probabilities it is ordered like `point`. Otherwise it is the minimiser in an
        order reached from the point's by swaps of neighbours, which need not be the best order.
    """
    from cvxmsbp._jit import plain_interrupts

    check_preferences(preferences)
    preferences = current(preferences)
    penalty = number("penalty", penalty, above=0)
    point = np.array(point, dtype=float)
    check_outcome_shape(point.shape)
    if not np.isfinite(point).all():
        raise InputError("The point holds NaN or infinite values. Remove or replace them.")
    y = point.ravel()
    kept, chances = possible(probabilities, y.size)
    size = int(kept.sum())
    operator = ProxOperator(preferences, size, weigher(preferences.weighting, chances))
    with plain_interrupts():
        y[kept] = operator(y[kept], penalty * (y.size / size)).y
    return y.reshape(point.shape)
