"""Where to start, and how hard to look.

A start is a vector of outcomes to aim at. The first w-step finds the nearest that the
constraints allow, so no start needs to know them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.parse.values import Survey
from cvxmsbp.admm.terms import Term, YStep, root_mean_square
from cvxmsbp.cpt.preferences import utilities


class Round(NamedTuple):
    """Some ADMM iterations at one penalty level, after which the worse starts are dropped."""

    level: float
    iterations: int
    kept: float
    linearised: bool = False


class Effort(NamedTuple):
    """The default number of starts, and what becomes of them."""

    informed: int
    retried: int
    """How many informed starts run again in the later rounds, whose penalty keeps them closer."""
    nearby: int
    first_rounds: tuple[Round, ...]
    later_rounds: tuple[Round, ...]
    first_finalists: int
    later_finalists: int
    many: int
    """From this many outcomes on, a finish is dear and the runners-up seldom win."""


# Scenarios have dozens of shallow minima and a costly y-step: many starts, run very cheaply.
_SCENARIO_EFFORT = Effort(
    informed=16,
    retried=4,
    nearby=16,
    first_rounds=(Round(0.2, 5, 0.35, True), Round(0.7, 5, 0.5, True), Round(2, 4, 1)),
    later_rounds=(Round(0.3, 3, 0.5, True), Round(2, 3, 0.5, True), Round(4, 3, 1)),
    first_finalists=3,
    later_finalists=3,
    many=500,
)
_PERIOD_ROUNDS = (Round(1, 4, 0.5), Round(1, 4, 1))
_PERIOD_EFFORT = Effort(
    informed=8,
    retried=0,
    nearby=8,
    first_rounds=_PERIOD_ROUNDS,
    later_rounds=_PERIOD_ROUNDS,
    first_finalists=4,
    later_finalists=3,
    many=17,
)


class Starts:
    """Proposes outcomes for all the terms at once."""

    def __init__(self, y_step: YStep, baseline: Survey, unit: float, seed: int) -> None:
        self._spans = y_step.spans
        self._random = np.random.default_rng(seed)
        self._families = [
            _Periods(term, baseline.outcomes[span], y_step.size[span.start])
            if _is_separable(term)
            else _Scenarios(term, max(budget, unit / 2))
            for term, span, budget in zip(
                baseline.terms, y_step.spans, baseline.budgets, strict=True
            )
        ]
        self.available = max(family.order.size for family in self._families)
        """The number of different informed starts."""
        separable = all(isinstance(family, _Periods) for family in self._families)
        self.effort = _PERIOD_EFFORT if separable else _SCENARIO_EFFORT
        if max(term.offset.size for term in y_step.terms) >= self.effort.many:
            self.effort = self.effort._replace(first_finalists=2, later_finalists=1)

    def anticipated(self, outcomes: Floats) -> bool:
        """Return whether every start of the kind of `outcomes` has been tried."""
        family, *others = self._families
        few = not others and self.available <= self.effort.informed
        return few and isinstance(family, _Periods) and family.resembles(outcomes)

    def informed(self, rank: int) -> Floats:
        """Return the start of that rank, the most promising first."""
        return np.concatenate([family.informed(rank) for family in self._families])

    def near(self, outcomes: Floats) -> Floats:
        """Return `outcomes` with those of one term moved at random."""
        chosen = self._random.integers(len(self._families))
        moved, span = outcomes.copy(), self._spans[chosen]
        moved[span] = self._families[chosen].near(outcomes[span], self._random)
        return moved


def _is_separable(term: Term) -> bool:
    """Return whether each variable moves only a small part of the outcomes."""
    moving = int(np.count_nonzero(term.coefficients))
    return moving <= term.columns.size * max(1, 0.1 * term.offset.size)


class _Scenarios:
    """Outcomes that share their variables. A start puts the whole budget in one variable."""

    def __init__(self, term: Term, budget: float) -> None:
        # Where the variables are trades, the budget shows only in the outcomes of not trading.
        self._term, self._budget = term, max(budget, 2 * float(term.offset.std()) / term.entry_size)
        chunks = np.array_split(np.arange(term.columns.size), 1 + term.coefficients.size // 10**6)
        scores = [utilities(term.preferences, self._all_in(chunk)) for chunk in chunks]
        self.order = np.argsort(-np.concatenate(scores), kind="stable")

    def informed(self, rank: int) -> Floats:
        return self._all_in(self.order[[rank % self.order.size]])[0]

    def near(self, outcomes: Floats, random: np.random.Generator) -> Floats:
        """Move part of the way to a good variable."""
        other = self.informed(int(random.exponential(6)))
        return outcomes + random.uniform(0.15, 0.8) * (other - outcomes)

    def _all_in(self, columns: Indices) -> Floats:
        part = self._term.matrix[:, columns]
        part = part if isinstance(part, np.ndarray) else part.toarray()
        return self._budget * np.ascontiguousarray(part.T) + self._term.offset


class _Periods:
    """Outcomes with variables of their own. A start gives one of them the whole gain or loss."""

    def __init__(self, term: Term, baseline: Floats, size: float) -> None:
        self._reference, self._size = term.preferences.reference, size
        self._total = (baseline - self._reference).sum()
        reach = np.asarray(abs(term.matrix).sum(axis=1)).ravel()
        # Likely takers are the outcomes that move most easily, and those that are extreme already.
        ranks = [np.argsort(-score).argsort() for score in (reach, self._total * baseline)]
        self.order = np.argsort(np.minimum(*ranks), kind="stable")

    def informed(self, rank: int) -> Floats:
        count = self.order.size
        extreme = np.copysign(np.clip(abs(self._total), self._size, 4 * self._size), self._total)
        outcomes = np.full(count, self._reference + (self._total - extreme) / count)
        outcomes[self.order[rank % count]] += extreme
        return outcomes

    def resembles(self, outcomes: Floats) -> bool:
        """Return whether `outcomes` are close to an informed start."""
        apart = min(np.linalg.norm(outcomes - self.informed(k)) for k in range(self.order.size))
        return bool(apart <= 0.5 * np.linalg.norm(outcomes - self._reference))

    def near(self, outcomes: Floats, random: np.random.Generator) -> Floats:
        """Swap an outcome that stands out with another, move gain between two, or undo losses."""
        gains = outcomes - self._reference
        size = max(root_mean_square(gains), 0.01 * self._size)
        apart = np.abs(gains - np.median(gains)) + 0.05 * size
        i = int(random.choice(gains.size, p=apart / apart.sum()))
        j = (i + int(random.integers(1, max(gains.size, 2)))) % gains.size
        move, losing = random.random(), gains < 0
        if move < 0.25 and losing.any():
            lifted = losing & (random.random(gains.size) < random.uniform(0.2, 2))
            gains[lifted] = 0.3 * size
        elif move < 0.8 and i != j:
            gains[[i, j]] = gains[[j, i]]
        else:
            shift = 2 * size * random.normal()
            gains[[i, j]] += shift, -shift
        return gains + self._reference
