"""What callers ask of the convex layer, and what they get back.

Every solve minimises the program plus a *model*: a convex quadratic in the outcomes y, which
stands in for the negative utility,

    g'd + d'Wd / 2,        d = y - centre.

The outcomes fall into *blocks* of tied outcomes. With p the penalties and m_B the p-weighted mean
of d over block B, the *metric* W is

    d'Wd = sum_B ( sum_{i in B} p_i (d_i - m_B)^2  +  share_B p_B m_B^2 )  +  sum_k (n_k'd)^2.

A share of 1 gives ADMM's plain penalty. A small share lets tied outcomes move together but not
apart, and leaves an untied outcome nearly free. Each *normal* n_k holds the outcomes on a floor.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats, Indices, Mask

INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
TIME_LIMIT = "time_limit"
FAILED = "solver_failed"


@dataclass(frozen=True)
class OutcomeMetric:
    """W above. Each array has an entry for each outcome."""

    penalty: Floats
    block: Indices
    """The index of one outcome that stands for the whole block."""
    share: Floats
    normals: tuple[Floats, ...] = ()

    @classmethod
    def diagonal(cls, penalty: Floats) -> OutcomeMetric:
        """Return ADMM's own penalty, which has no ties."""
        return cls(penalty, np.arange(penalty.size), np.ones(penalty.size))

    @cached_property
    def tied(self) -> Mask:
        """Which outcomes share their block with another."""
        return np.bincount(self.block)[self.block] > 1

    def times(self, change: Floats) -> Floats:
        """Return ``W @ change``."""
        forces = self.penalty * change
        shared = self._portions * np.bincount(self.block, forces)[self.block]
        forces += self.share * shared - shared
        for normal in self.normals:
            forces += (normal @ change) * normal
        return forces

    @cached_property
    def _portions(self) -> Floats:
        """Each outcome's part of its block's penalty."""
        totals = np.bincount(self.block, self.penalty)[self.block]
        return self.penalty / np.where(totals > 0, totals, 1.0)


class QuadraticModel(NamedTuple):
    """The quadratic above."""

    centre: Floats
    gradient: Floats
    metric: OutcomeMetric

    def gradient_at(self, outcomes: Floats) -> Floats:
        """Return the model's gradient at `outcomes`."""
        return self.gradient + self.metric.times(outcomes - self.centre)


class Point(NamedTuple):
    """The answer of a solve."""

    x: Floats
    duals: Floats
    """The multipliers of the program's rows."""
    outcomes: Floats
    multipliers: Floats
    """The model's gradient at the outcomes: the force that holds x where it is."""
    cost: float
    """The program's objective, without the model."""
    exact: bool
    """Whether the point comes from a full solve, and so is feasible. If not, it is *rough*."""


class SolveError(Exception):
    """An engine gave no point. `claim` is one of the four words above; none is proven yet."""

    def __init__(self, claim: str, detail: str = "") -> None:
        super().__init__(detail or claim)
        self.claim = claim


@contextmanager
def failure_ignored() -> Iterator[None]:
    """Go on after the block if a solve in it gives no point, unless that is for lack of time."""
    try:
        yield
    except SolveError as error:
        if error.claim == TIME_LIMIT:
            raise
