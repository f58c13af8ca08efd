"""Where runs begin. A start is a vector of outcomes to aim at.

The first w-step finds the nearest outcomes that the constraints allow, so no start needs to know
them. *Informed* starts are guesses from the shape of the problem:

- Where the outcomes share their variables, as scenarios do, a start is a vertex: one variable has
  the whole budget or is as short as it may be, or none holds anything. The vertices are tried in
  the order of their utility.
- Where each outcome has variables of its own, as a period does, a start gives one outcome the
  whole gain or loss.

*Moves* are made from an answer, by changing which outcomes get the heavy decision weights. That is
what local minima differ in. With outcomes counted from the reference point:

    swap      one of the few best outcomes trades places with another, usually a good one
    jackpot   any one outcome becomes one to three times the largest
    sign      some outcomes near the reference point cross it, by about the outcomes' size
    exchange  a loss trades places with a better outcome, usually one that is not much better
    noise     every outcome moves by about the outcomes' size
    blend     the outcomes move part of the way to an informed start
"""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.terms import Term
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.maps import AffineMap, root_mean_square
from cvxmsbp.convex.program import Program

# The budget is at least this, in scaled variables.
_LEAST_BUDGET = 0.5
_ENTRIES_AT_A_TIME = 10**6
# The outcome that takes all is within these multiples of the outcomes' size.
_EXTREME_RANGE = (1.0, 4.0)
# Outcomes have variables of their own if each variable moves at most this share of them.
_OWN_SHARE = 0.1
# An answer is like a start within this share of its own length.
_ALIKE = 0.5
# The kinds take turns, so that every generation has each of them.
_CYCLE = "swap jackpot blend swap sign blend jackpot noise swap exchange blend noise"
# Mean ranks of a swap's first outcome, of its partner as a share of all, and of a blend's start.
_SWAPPED_RANK = 1.0
_PARTNER_SHARE = 0.2
_BLENDED_RANK = 6.0
_JACKPOT_RANGE = (1.0, 3.0)
_CROSSING_RANGE = (0.3, 1.5)
_NOISE_RANGE = (0.3, 1.5)
_BLEND_RANGE = (0.2, 1.0)
# Outcomes that are all but zero still move by this share of their typical size.
_LEAST_SIZE = 0.3
# Outcomes within this share of their size are tied, with each other or with the reference point.
_TIED = 1e-3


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

    def __init__(
        self, y_step: YStep, program: Program, x: Floats, linearisation: Linearisation
    ) -> None:
        self._baseline = linearisation.outcomes
        self._families: list[tuple[slice, _OneVariable | _OneOutcome]] = []
        utilities = y_step.utilities
        tangents = dict(zip(map(id, utilities.parts), linearisation.tangents, strict=True))
        for term, span in utilities.placed:
            part = tangents[id(term.outcomes)]
            if not part.row_lengths.any():
                continue
            if part.row_lengths.sum() <= part.columns.size * max(1, _OWN_SHARE * part.size):
                own = _OneOutcome(term, part, linearisation.outcomes[span], y_step.size[span])
                self._families.append((span, own))
            else:
                self._families.append((span, _OneVariable(term, part, x, program.ranges[0])))
        self.available = max((family.order.size for _, family in self._families), default=0)
        self.shared = any(isinstance(family, _OneVariable) for _, family in self._families)

    def ranked(self, rank: int) -> Floats:
        """Return the start of that rank, the most promising first."""
        outcomes = self._baseline.copy()
        for span, family in self._families:
            outcomes[span] = family.start(family.order[rank % family.order.size])
        return outcomes

    def resembles_a_start(self, outcomes: Floats, reference: Floats) -> bool:
        """Return whether one outcome takes all in `outcomes`, much as in one of the starts."""
        if len(self._families) > 1:
            return False
        apart = min(np.linalg.norm(outcomes - self.ranked(k)) for k in range(self.available))
        return bool(apart <= _ALIKE * np.linalg.norm(outcomes - reference))


class _OneVariable:
    def __init__(self, term: Term, part: AffineMap, x: Floats, lower: Floats) -> None:
        self._part = part
        # Where the variables are trades, the budget shows only in the outcomes of not trading.
        implied = 2 * float(part.offset.std()) / part.entry_size
        budget = max(float(np.abs(x[part.columns]).sum()), implied, _LEAST_BUDGET)
        every = np.arange(part.columns.size)
        lowest = np.maximum(lower[part.columns], -budget)
        shorts = np.flatnonzero(lowest < 0)
        # Each variable takes the budget, or goes as short as it may. Last, none holds anything.
        self._columns = np.concatenate([every, shorts, [0]])
        self._amounts = np.concatenate([np.full(every.size, budget), lowest[shorts], [0.0]])
        pieces = 1 + part.size * self._columns.size // _ENTRIES_AT_A_TIME
        chunks = np.array_split(np.arange(self._columns.size), pieces)
        scores = [term.utility.values(self._all_in(chunk)) for chunk in chunks]
        self.order: Indices = np.argsort(-np.concatenate(scores), kind="stable")

    def start(self, choice: int) -> Floats:
        return self._all_in(np.array([choice]))[0]

    def _all_in(self, choices: Indices) -> Floats:
        columns = self._part.dense(self._columns[choices]) * self._amounts[choices]
        return np.ascontiguousarray(columns.T) + self._part.offset


class _OneOutcome:
    def __init__(self, term: Term, part: AffineMap, baseline: Floats, sizes: Floats) -> None:
        total = float(((baseline - term.reference) / sizes).sum())
        self._extreme = np.copysign(np.clip(abs(total), *_EXTREME_RANGE), total)
        self._others = term.reference + sizes * (total - self._extreme) / part.size
        self._sizes = sizes
        # Likely takers are the outcomes that move most easily, and those that are extreme already.
        ease = part.row_norms / sizes
        ranks = [np.argsort(-score).argsort() for score in (ease, total * baseline / sizes)]
        self.order: Indices = np.argsort(np.minimum(*ranks), kind="stable")

    def start(self, outcome: int) -> Floats:
        outcomes = self._others.copy()
        outcomes[outcome] += self._extreme * self._sizes[outcome]
        return outcomes


class Moves:
    """Draws moves from a seed."""

    def __init__(self, informed: InformedStarts, seed: int) -> None:
        self._informed = informed
        self._random = np.random.default_rng(seed)
        self._moves = enumerate(cycle(_CYCLE.split()), 1)

    def draw(self, y_step: YStep, outcomes: Floats) -> tuple[str, Floats]:
        """Return the next move's name, and `outcomes` after it."""
        random = self._random
        number, kind = next(self._moves)
        name = f"{kind} {number}"
        if kind == "blend":
            other = self._informed.ranked(int(random.exponential(_BLENDED_RANK)))
            return name, outcomes + random.uniform(*_BLEND_RANGE) * (other - outcomes)

        placed = y_step.utilities.placed
        term, span = placed[random.integers(len(placed))]
        gains = (outcomes[span] - term.reference) / y_step.size[span]
        count = gains.size
        size = max(root_mean_square(gains), _LEAST_SIZE)
        if kind == "swap":
            self._trade_places(gains, int(random.exponential(_SWAPPED_RANK)) % count, size)
        elif kind == "exchange":
            losses = max(int(np.count_nonzero(gains < -_TIED * size)), 1)
            gains = -gains
            self._trade_places(gains, int(random.integers(losses)), size)
            gains = -gains
        elif kind == "jackpot":
            gains[random.integers(count)] = random.uniform(*_JACKPOT_RANGE) * max(gains.max(), size)
        elif kind == "sign":
            crossing = np.argsort(np.abs(gains) * random.random(count))[: random.geometric(0.5)]
            side = np.where(gains[crossing] > _TIED * size, -1.0, 1.0)
            gains[crossing] = side * size * random.uniform(*_CROSSING_RANGE)
        else:
            gains += size * random.uniform(*_NOISE_RANGE) * random.normal(size=count)
        moved = outcomes.copy()
        moved[span] = gains * y_step.size[span] + term.reference
        return name, moved

    def _trade_places(self, gains: Floats, rank: int, size: float) -> None:
        """Swap the outcome of that rank from the top with a lower one, in place."""
        order = np.argsort(-gains)
        first = order[rank]
        lower = order[gains[order] < gains[first] - _TIED * size]
        if lower.size:
            second = lower[int(self._random.exponential(_PARTNER_SHARE * gains.size)) % lower.size]
            gains[[first, second]] = gains[[second, first]]
