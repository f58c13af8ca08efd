"""The weighted utilities in an objective, and the y-step that they share."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.cpt.preferences import Preferences, tangents, utilities
from cvxmsbp.cpt.prox import Prox, ProxOperator

# Outcomes this many times their usual size mean that the problem is unbounded.
_RUNAWAY = 1e8


@dataclass(frozen=True)
class Term:
    """``weight * utility(matrix @ leaves[columns] + offset)``.

    The matrix is dense where its Gram matrix is no larger than it, and sparse otherwise.
    """

    preferences: Preferences
    weight: float
    columns: Indices
    matrix: Floats | sp.csr_matrix
    offset: Floats

    @classmethod
    def from_triplets(
        cls,
        preferences: Preferences,
        weight: float,
        rows: Indices,
        columns: Indices,
        values: Floats,
        offset: Floats,
    ) -> Term:
        """Build a term from its outcomes' coefficients, in which repeats add up."""
        used = np.bincount(columns) > 0
        shape = offset.size, int(used.sum())
        local = (used.cumsum() - 1)[columns]
        if shape[1] ** 2 <= 2 * values.size and shape[0] * shape[1] <= 20 * values.size:
            local += rows * shape[1]
            matrix = np.bincount(local, values, shape[0] * shape[1]).reshape(shape).astype(float)
        else:
            matrix = sp.csr_matrix((values, (rows, local)), shape=shape)
        return cls(preferences, float(weight), np.flatnonzero(used), matrix, offset)

    @property
    def coefficients(self) -> Floats:
        """The stored entries of the matrix, flat."""
        return self.matrix.ravel() if isinstance(self.matrix, np.ndarray) else self.matrix.data

    @property
    def entry_size(self) -> float:
        """The root mean square of those entries, or 1 if there is none."""
        return root_mean_square(self.coefficients) or 1.0

    def slope(self, distance: float) -> float:
        """Return the weighted value function's mean slope within `distance` of the reference."""
        loss, gain = self.preferences.value([-distance, distance])
        return self.weight * (gain - loss) / (2 * distance)


def root_mean_square(values: Floats) -> float:
    """Return the root mean square of a vector, or 0 if it is empty."""
    return float(np.sqrt(values @ values / max(values.size, 1)))


def spans(terms: Sequence[Term]) -> list[slice]:
    """Return where each term's outcomes stand among all the outcomes."""
    ends = np.cumsum([0, *(term.offset.size for term in terms)]).tolist()
    return [slice(start, end) for start, end in pairwise(ends)]


class YStep:
    """The prox of all the terms, with a penalty in each term's own scale.

    A penalty is given as a *level*. At level 1, the utility's pull on a typical outcome moves it
    by about the outcomes' own size, whatever their unit.
    """

    def __init__(self, terms: Sequence[Term], sizes: Sequence[float]) -> None:
        self.terms, self.spans = terms, spans(terms)
        counts = [term.offset.size for term in terms]
        self._operators = [
            ProxOperator(term.preferences, count) for term, count in zip(terms, counts, strict=True)
        ]
        self._units = [
            term.slope(size) / (size * count)
            for term, size, count in zip(terms, sizes, counts, strict=True)
        ]
        self.unit: Floats = np.repeat(self._units, counts)
        """The penalty on each outcome at level 1."""
        self.size: Floats = np.repeat(sizes, counts)
        """The typical distance of each outcome from its reference point."""
        self.reference: Floats = np.repeat([term.preferences.reference for term in terms], counts)
        self.scale = float(self.unit @ self.size**2)
        """The typical size of the utility."""
        forces = [
            unit * size * np.linalg.norm(term.coefficients)
            for term, unit, size in zip(terms, self._units, sizes, strict=True)
        ]
        self._force = float(np.linalg.norm(forces)) or 1.0

    @classmethod
    def around(cls, terms: Sequence[Term], outcomes: Floats | None, unit: float) -> YStep:
        """Take the sizes from `outcomes`, but no smaller than variables of size `unit` suggest."""
        sizes = []
        for term, span in zip(terms, spans(terms), strict=True):
            least = 0.05 * term.entry_size * unit
            gains = np.empty(0) if outcomes is None else outcomes[span] - term.preferences.reference
            size = root_mean_square(gains)
            sizes.append(max(size, least) if size > 1e-3 * least else 10 * least)
        return cls(terms, sizes)

    def with_plain_penalty(self) -> YStep:
        """Return a copy for which a level is the penalty itself, in the user's units."""
        plain = copy(self)
        plain.unit, plain._units = np.ones_like(self.unit), [1.0] * len(self.terms)
        return plain

    def utility(self, outcomes: Floats) -> Floats:
        """Return the weighted utility of each row of `outcomes`."""
        total = np.zeros(outcomes.shape[:-1])
        for term, span in zip(self.terms, self.spans, strict=True):
            total += term.weight * utilities(term.preferences, outcomes[..., span])
        return total

    def prox(self, point: Floats, level: float) -> Prox:
        """Minimise the negative utility plus the penalty on the distance from `point`."""
        y, block, bend = np.empty(point.size), np.empty(point.size, np.intp), np.empty(point.size)
        minimum = 0.0
        for term, span, operator, unit in zip(
            self.terms, self.spans, self._operators, self._units, strict=True
        ):
            part = operator(point[span], level * unit / term.weight)
            y[span], block[span], bend[span] = part.y, part.block + span.start, part.bend
            minimum += term.weight * part.minimum
        return Prox(y, block, bend, minimum)

    def tangent(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """Return the utility, and a gradient of its negative, at each row of `outcomes`."""
        total, gradient = np.zeros(outcomes.shape[:-1]), np.empty_like(outcomes)
        for term, span in zip(self.terms, self.spans, strict=True):
            # A slope taken at the reference point itself would be infinite.
            nearest = 1e-2 * self.size[span.start]
            utility, slopes = tangents(term.preferences, outcomes[..., span], nearest)
            total += term.weight * utility
            gradient[..., span] = -term.weight * slopes
        return total, gradient

    def ran_away(self, outcomes: Floats) -> bool:
        """Return whether `outcomes` are too far beyond the problem's scale to be a solution."""
        return bool(np.abs((outcomes - self.reference) / self.size).max() > _RUNAWAY)

    def residuals(self, outcomes: Floats, y: Floats, mismatch: Floats) -> tuple[Any, Any]:
        """Return the scaled primal and dual residuals, for each row of the arguments.

        The primal one is the distance between the two steps' outcomes, over the outcomes' size.
        `mismatch` is the difference between the two steps' multipliers. The dual residual is the
        force that it leaves on the variables, over the utility's typical force.
        """
        apart, away = (outcomes - y) / self.size, (y - self.reference) / self.size
        primal = np.vecdot(apart, apart) / np.maximum(np.vecdot(away, away), y.shape[-1])
        dual = 0.0
        for term, span in zip(self.terms, self.spans, strict=True):
            force = mismatch[..., span] @ term.matrix
            dual = dual + np.vecdot(force, force)
        return np.sqrt(primal), np.sqrt(dual) / self._force
