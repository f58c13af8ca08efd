"""How firmly the finish's model holds the outcomes that are not tied.

As in the method of Levenberg and Marquardt, one level is common to all outcomes. It falls after a
whole step, and rises after one that the line search shortened.

On a scenario tree, hundreds of nodes settle independently, and a kink at one of them would slow all
the others. So an outcome with variables of its own also has a level of its own: the curvature that
the model missed along its last step,

    (gradient met - gradient predicted)_i / (step_i * unit_i).
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.y_step import YStep

# The factors after a whole step, a shortened one, and one shorter than the last figure.
_AFTER_WHOLE = 1 / 3
_AFTER_SHORTENED = 2.0
_AFTER_SHORT = 4.0
_SHORT = 0.1
_LEAST = 1e-12
# Below this penalty level a run still chooses its minimum, and should be free to cross kinks.
_OWN_FROM = 100.0
# An error under this share of the largest one is not worth a level of its own.
_NOTABLE = 1e-3


class Damping:
    """The levels of one finish, which begin at `common`."""

    def __init__(self, y_step: YStep, common: float) -> None:
        self._y_step = y_step
        self._common = common
        self._own = np.zeros(y_step.size.size)
        self._spans = [span for term, span in y_step.utilities.placed if term.outcomes.is_separable]

    def levels(self, block: Indices) -> float | Floats:
        """Return the level of each outcome, which is the same throughout a `block` of ties."""
        if not self._spans:
            return self._common
        return self._common + np.bincount(block, self._own)[block] / np.bincount(block)[block]

    def update(self, length: float, level: float, step: Floats, errors: Floats) -> None:
        """Learn from a `step` of which the line search took `length`, and the gradient's `errors`.

        No damping exceeds the penalty's `level`.
        """
        shortened = _AFTER_SHORT if 0 < length < _SHORT else _AFTER_SHORTENED
        factor = _AFTER_WHOLE if length == 1 else shortened
        self._common = min(max(self._common * factor, _LEAST), level)
        for span in self._spans if level >= _OWN_FROM else ():
            moves = errors[span] / self._y_step.unit[span]
            notable = (np.abs(moves) > _NOTABLE * np.abs(moves).max()) & (step[span] != 0)
            missed = np.divide(moves, step[span], out=np.zeros(moves.size), where=notable)
            self._own[span] = np.maximum(_AFTER_WHOLE * self._own[span], np.minimum(missed, level))
