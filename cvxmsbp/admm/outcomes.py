"""The outcomes as a function of a program's x, and quadratic penalties on them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.terms import Term, spans


class Metric(NamedTuple):
    """A penalty ``d'Wd / 2`` on a change d of the outcomes.

    Outcome i has stiffness ``penalty[i]``, except that the mean of its block has only the
    fraction ``share[i]`` of it. A small share lets tied outcomes move together but not apart.
    """

    penalty: Floats
    block: Indices
    share: Floats

    @classmethod
    def diagonal(cls, penalty: Floats) -> Metric:
        """Return ADMM's own penalty, which has no blocks."""
        return cls(penalty, np.arange(penalty.size), np.ones(penalty.size))

    @property
    def counts(self) -> Indices:
        """The size of each outcome's block."""
        return np.bincount(self.block)[self.block]

    def times(self, change: Floats) -> Floats:
        """Return ``W @ change``."""
        means = np.bincount(self.block, change)[self.block] / self.counts
        return self.penalty * (change - means + self.share * means)


class Hessian(NamedTuple):
    """One triangle of a symmetric matrix over x and `extra` further variables, as triplets."""

    rows: Indices
    columns: Indices
    values: Floats
    extra: int

    @classmethod
    def join(cls, parts: Sequence[Hessian]) -> Hessian:
        """Return the sum of `parts`, of which at most one has further variables."""
        if len(parts) == 1:
            return parts[0]
        rows, columns, values, extra = zip(*parts, strict=True)
        return cls(
            np.concatenate(rows), np.concatenate(columns), np.concatenate(values), sum(extra)
        )

    def upper(self, width: int, gap: int) -> sp.csc_matrix:
        """Return the upper triangle, with `gap` empty rows after the `width` of x."""
        low, high = np.minimum(self.rows, self.columns), np.maximum(self.rows, self.columns)
        at = low + gap * (low >= width), high + gap * (high >= width)
        return sp.csc_matrix((self.values, at), shape=(width + gap + self.extra,) * 2)


class OutcomeMap:
    """The affine map from a scaled x to all outcomes.

    A dense term acts on the variables themselves. A sparse term is lifted: each of its outcomes
    is a multiple of a new variable, so that a penalty on it fills nothing in.
    """

    def __init__(self, terms: Sequence[Term], position: Indices, width: int, unit: float) -> None:
        self._unit = unit
        self.offset = np.concatenate([np.empty(0), *(term.offset for term in terms)])
        self.dense: list[tuple[slice, Indices, Floats]] = []
        self._sparse: list[tuple[Indices, Term]] = []
        lifted, factors = [np.empty(0, np.intp)], [np.empty(0)]
        for term, span in zip(terms, spans(terms), strict=True):
            if isinstance(term.matrix, np.ndarray):
                self.dense.append((span, position[term.columns], term.matrix))
            else:
                self._sparse.append((position[term.columns], term))
                lifted.append(np.arange(span.start, span.stop))
                factors.append(np.full(term.offset.size, term.entry_size * unit))
        self._lifted, self._factors = np.concatenate(lifted), np.concatenate(factors)
        self.width = width + self._lifted.size
        self._own = np.arange(width, self.width)
        self._triangles = [np.tril_indices(columns.size) for _, columns, _ in self.dense]
        self._dense_pattern = [
            (columns[i], columns[j])
            for (_, columns, _), (i, j) in zip(self.dense, self._triangles, strict=True)
        ]

    def links(self) -> tuple[sp.csr_matrix, Floats]:
        """Return the rows and offsets of the equalities that define the new variables."""
        count = self._lifted.size
        rows, columns, values = [np.arange(count)], [self._own], [-np.ones(count)]
        start = 0
        for positions, term in self._sparse:
            entries = sp.coo_matrix(term.matrix)
            rows.append(entries.row + start)
            columns.append(positions[entries.col])
            values.append(entries.data / term.entry_size)
            start += term.offset.size
        at = np.concatenate(rows), np.concatenate(columns)
        return sp.csr_matrix((np.concatenate(values), at), (count, self.width)), np.zeros(count)

    def apply(self, x: Floats) -> Floats:
        """Return the outcomes at `x`, or at each of its rows."""
        outcomes = np.empty((*x.shape[:-1], self.offset.size))
        outcomes[..., self._lifted] = x[..., self._own] * self._factors
        for span, columns, matrix in self.dense:
            outcomes[..., span] = (self._unit * x[..., columns]) @ matrix.T
        return outcomes + self.offset

    def adjoint(self, multipliers: Floats) -> Floats:
        """Return the force on x of `multipliers` on the outcomes, or of each of their rows."""
        force = np.zeros((*multipliers.shape[:-1], self.width))
        force[..., self._own] = multipliers[..., self._lifted] * self._factors
        for span, columns, matrix in self.dense:
            force[..., columns] += self._unit * (multipliers[..., span] @ matrix)
        return force

    def hessian(self, metric: Metric) -> Hessian:
        """Return the penalty's Hessian in x."""
        from cvxmsbp.admm.steps.kernels import weighted_rows

        parts = [self._lifted_hessian(metric)] if self._lifted.size else []
        for (span, _, matrix), triangle, pattern in zip(
            self.dense, self._triangles, self._dense_pattern, strict=True
        ):
            root = weighted_rows(matrix, metric.block[span] - span.start, metric.share[span])
            factor = metric.penalty[span.start] * self._unit**2
            parts.append(Hessian(*pattern, (root.T @ root)[triangle] * factor, 0))
        return Hessian.join(parts)

    def diagonal_hessian(self, penalty: Floats) -> Hessian:
        """Return the Hessian of ADMM's penalty, from Gram matrices that are formed once."""
        hessian, owners = self._unit_hessian
        return hessian._replace(values=hessian.values * penalty[owners])

    @cached_property
    def _unit_hessian(self) -> tuple[Hessian, Indices]:
        """The Hessian of a penalty of 1, and for each entry an outcome of its term."""
        owners = [
            np.full(i.size, span.start)
            for (span, _, _), (i, _) in zip(self.dense, self._triangles, strict=True)
        ]
        hessian = self.hessian(Metric.diagonal(np.ones(self.offset.size)))
        return hessian, np.concatenate([self._lifted, *owners])

    def _lifted_hessian(self, metric: Metric) -> Hessian:
        """Give each tied block a variable for its mean, which keeps the matrix sparse."""
        stiffness = metric.penalty[self._lifted] * self._factors**2
        share, tied = metric.share[self._lifted], metric.counts[self._lifted] > 1
        blocks, index = np.unique(metric.block[self._lifted][tied], return_inverse=True)
        means = self.width + index
        return Hessian(
            np.concatenate([self._own, means, means]),
            np.concatenate([self._own, self._own[tied], means]),
            np.concatenate(
                [
                    np.where(tied, stiffness, stiffness * share),
                    -stiffness[tied] * np.sqrt(1 - share[tied]),
                    stiffness[tied],
                ]
            ),
            blocks.size,
        )
