"""The outcomes as a function of a program's x, and quadratic penalties on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.terms import Term, spans


@dataclass(frozen=True)
class Metric:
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

    @cached_property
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


class _Dense:
    """A term whose outcomes are ``matrix @ x[columns]``, up to the unit of x."""

    def __init__(self, span: slice, columns: Indices, matrix: Floats) -> None:
        self.span, self.columns, self.matrix = span, columns, matrix
        i, j = np.tril_indices(columns.size)
        self._pattern, self._triangle = (columns[i], columns[j]), i * columns.size + j

    @cached_property
    def _gram(self) -> Floats:
        return (self.matrix.T @ self.matrix).take(self._triangle)

    def hessian(self, metric: Metric, factor: float) -> Hessian:
        from cvxmsbp.admm.steps.kernels import weighted_rows

        share = metric.share[self.span]
        least = share.min()
        root = weighted_rows(self.matrix, metric.block[self.span] - self.span.start, share, least)
        values = least * self._gram
        if root.size:
            values += (root.T @ root).take(self._triangle)
        values *= metric.penalty[self.span.start] * factor
        return Hessian(*self._pattern, values, 0)


class OutcomeMap:
    """The affine map from a scaled x to all outcomes.

    A dense term acts on the variables themselves. A sparse term is lifted: each of its outcomes
    is a multiple of a new variable, so that a penalty on it fills nothing in.
    """

    def __init__(self, terms: Sequence[Term], position: Indices, width: int, unit: float) -> None:
        self._unit = unit
        self.offset = np.concatenate([np.empty(0), *(term.offset for term in terms)])
        self._dense: list[_Dense] = []
        self._sparse: list[tuple[Indices, Term]] = []
        lifted, factors = [np.empty(0, np.intp)], [np.empty(0)]
        for term, span in zip(terms, spans(terms), strict=True):
            if isinstance(term.matrix, np.ndarray):
                self._dense.append(_Dense(span, position[term.columns], term.matrix))
            else:
                self._sparse.append((position[term.columns], term))
                lifted.append(np.arange(span.start, span.stop))
                factors.append(np.full(term.offset.size, term.entry_size * unit))
        self._lifted, self._factors = np.concatenate(lifted), np.concatenate(factors)
        self.width = width + self._lifted.size
        self._own = np.arange(width, self.width)
        self.cliques = [term.columns for term in self._dense if term.columns.size]
        """The sets of variables that a penalty on the outcomes couples."""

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
        if self._sparse:
            outcomes[..., self._lifted] = x[..., self._own] * self._factors
        for term in self._dense:
            outcomes[..., term.span] = (self._unit * x.take(term.columns, axis=-1)) @ term.matrix.T
        return outcomes + self.offset

    def adjoint(self, multipliers: Floats) -> Floats:
        """Return the force on x of `multipliers` on the outcomes, or of each of their rows."""
        force = np.zeros((*multipliers.shape[:-1], self.width))
        if self._sparse:
            force[..., self._own] = multipliers[..., self._lifted] * self._factors
        for term in self._dense:
            force.T[term.columns] += self._unit * (multipliers[..., term.span] @ term.matrix).T
        return force

    def hessian(self, metric: Metric, cost_unit: float) -> Hessian:
        """Return the penalty's Hessian in x, measured in `cost_unit`."""
        parts = [term.hessian(metric, self._unit**2 / cost_unit) for term in self._dense]
        return Hessian.join(
            [*parts, self._lifted_hessian(metric, cost_unit)] if self._sparse else parts
        )

    def _lifted_hessian(self, metric: Metric, cost_unit: float) -> Hessian:
        """Give each tied block a variable for its mean, which keeps the matrix sparse."""
        stiffness = metric.penalty[self._lifted] * self._factors**2 / cost_unit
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
