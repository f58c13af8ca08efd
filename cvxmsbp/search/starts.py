"""*Informed* starts: guesses from the shape of the problem, before anything has been found.

A start is a vector of outcomes to aim at. The first w-step finds the nearest that the constraints
allow, so no start needs to know them.

- Where the outcomes share their variables, as scenarios do, a start puts the whole budget in one
  variable. The variables are tried in the order of the utility that this gives.
- Where each outcome has variables of its own, as a period does, a start gives one outcome the
  whole gain or loss.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.terms import Term
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.maps import AffineMap

# The budget is at least this, in scaled variables.
_LEAST_BUDGET = 0.5
_ENTRIES_AT_A_TIME = 10**6
# The outcome that takes all is within these multiples of the outcomes' size.
_EXTREME_RANGE = (1.0, 4.0)
# Outcomes have variables of their own if each variable moves at most this share of them.
_OWN_SHARE = 0.1
# An answer is like a start within this share of its own length.
_ALIKE = 0.5


class Linearisation(NamedTuple):
    """The outcomes at a point, as the user's own variables move them."""

    outcomes: Floats
    """These exceed the point's own where nothing pushed a concave argument up to its bound."""
    tangents: list[AffineMap]
    """For each part of the outcomes, the map itself if it is affine, or else its tangent."""


class InformedStarts:
    """Proposes outcomes for all the terms at once.

    Attributes
    ----------
    available : int
        The number of different starts.
    shared : bool
        Whether some term's outcomes share their variables.
    """

    def __init__(self, y_step: YStep, x: Floats, survey: Linearisation) -> None:
        self._baseline = survey.outcomes
        self._families: list[tuple[slice, _OneVariable | _OneOutcome]] = []
        utilities = y_step.utilities
        tangents = dict(zip(map(id, utilities.parts), survey.tangents, strict=True))
        for term, span in utilities.placed:
            part = tangents[id(term.outcomes)]
            if part.row_lengths.sum() <= part.columns.size * max(1, _OWN_SHARE * part.size):
                own = _OneOutcome(term, part, survey.outcomes[span], y_step.size[span][0])
                self._families.append((span, own))
            else:
                self._families.append((span, _OneVariable(term, part, x)))
        self.available = max(family.order.size for _, family in self._families)
        self.shared = any(isinstance(family, _OneVariable) for _, family in self._families)

    def ranked(self, rank: int) -> Floats:
        """Return the start of that rank, the most promising first."""
        outcomes = self._baseline.copy()
        for span, family in self._families:
            outcomes[span] = family.start(family.order[rank % family.order.size])
        return outcomes

    def foresaw(self, outcomes: Floats, reference: Floats) -> bool:
        """Return whether one outcome takes all in `outcomes`, much as in one of the starts."""
        if self.shared or len(self._families) > 1:
            return False
        apart = min(np.linalg.norm(outcomes - self.ranked(k)) for k in range(self.available))
        return bool(apart <= _ALIKE * np.linalg.norm(outcomes - reference))


class _OneVariable:
    def __init__(self, term: Term, part: AffineMap, x: Floats) -> None:
        self._part = part
        # Where the variables are trades, the budget shows only in the outcomes of not trading.
        implied = 2 * float(part.offset.std()) / part.entry_size
        self._budget = max(float(np.abs(x[part.columns]).sum()), implied, _LEAST_BUDGET)
        pieces = 1 + part.size * part.columns.size // _ENTRIES_AT_A_TIME
        chunks = np.array_split(np.arange(part.columns.size), pieces)
        scores = [term.utility.values(self._all_in(chunk)) for chunk in chunks]
        self.order: Indices = np.argsort(-np.concatenate(scores), kind="stable")

    def start(self, variable: int) -> Floats:
        return self._all_in(np.array([variable]))[0]

    def _all_in(self, columns: Indices) -> Floats:
        return self._budget * np.ascontiguousarray(self._part.dense(columns).T) + self._part.offset


class _OneOutcome:
    def __init__(self, term: Term, part: AffineMap, baseline: Floats, size: float) -> None:
        total = float((baseline - term.reference).sum())
        least, most = _EXTREME_RANGE
        self._extreme = np.copysign(np.clip(abs(total), least * size, most * size), total)
        self._others = term.reference + (total - self._extreme) / part.size
        # Likely takers are the outcomes that move most easily, and those that are extreme already.
        ranks = [np.argsort(-score).argsort() for score in (part.row_norms, total * baseline)]
        self.order: Indices = np.argsort(np.minimum(*ranks), kind="stable")

    def start(self, outcome: int) -> Floats:
        outcomes = np.full(self.order.size, self._others)
        outcomes[outcome] += self._extreme
        return outcomes
