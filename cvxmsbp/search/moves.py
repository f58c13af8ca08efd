"""*Moves*: starts made from an answer by changing which outcomes get the heavy decision weights.

That is what local minima differ in. With outcomes counted from the reference point:

    swap      one of the few best outcomes trades places with another, usually a good one
    jackpot   any one outcome becomes one to three times the largest
    sign      some outcomes near the reference point cross it, by about the outcomes' size
    exchange  a loss trades places with a better outcome, usually one that is not much better
    noise     every outcome moves by about the outcomes' size
    blend     the outcomes move part of the way to an informed start
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.maps import root_mean_square
from cvxmsbp.search.starts import InformedStarts

# The kinds take turns, so that every generation has each of them.
_CYCLE = (
    "swap",
    "jackpot",
    "blend",
    "swap",
    "sign",
    "blend",
    "jackpot",
    "noise",
    "swap",
    "exchange",
    "blend",
    "noise",
)
# Mean ranks of a swap's first outcome, of its partner as a share of all, and of a blend's start.
_SWAPPED_RANK = 1.0
_PARTNER_SHARE = 0.2
_BLENDED_RANK = 6.0
_JACKPOT_RANGE = (1.0, 3.0)
_CROSSING_RANGE = (0.3, 1.5)
_NOISE_RANGE = (0.3, 1.5)
_BLEND_RANGE = (0.15, 0.8)
# Outcomes that are all but zero still move by this share of their typical size.
_LEAST_SIZE = 0.3
# Outcomes within this share of their size are tied, with each other or with the reference point.
_TIED = 1e-3


class Moves:
    """Draws moves, from a seed."""

    def __init__(self, y_step: YStep, informed: InformedStarts, seed: int) -> None:
        self._y_step = y_step
        self._informed = informed
        self._random = np.random.default_rng(seed)
        self._count = 0

    def draw(self, outcomes: Floats) -> tuple[str, Floats]:
        """Return the next move's name, and `outcomes` after it."""
        random = self._random
        kind = _CYCLE[self._count % len(_CYCLE)]
        self._count += 1
        name = f"{kind} {self._count}"
        if kind == "blend":
            other = self._informed.ranked(int(random.exponential(_BLENDED_RANK)))
            return name, outcomes + random.uniform(*_BLEND_RANGE) * (other - outcomes)

        placed = self._y_step.utilities.placed
        term, span = placed[random.integers(len(placed))]
        gains = outcomes[span] - term.reference
        count = gains.size
        size = max(root_mean_square(gains), _LEAST_SIZE * float(self._y_step.size[span][0]))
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
        moved[span] = gains + term.reference
        return name, moved

    def _trade_places(self, gains: Floats, rank: int, size: float) -> None:
        """Swap the outcome of that rank from the top with a lower one, in place."""
        order = np.argsort(-gains)
        first = order[rank]
        lower = order[gains[order] < gains[first] - _TIED * size]
        if lower.size:
            second = lower[int(self._random.exponential(_PARTNER_SHARE * gains.size)) % lower.size]
            gains[[first, second]] = gains[[second, first]]
