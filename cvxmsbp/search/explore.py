"""How hard to look."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp.admm.loop import Round
from cvxmsbp.convex.model import Point
from cvxmsbp.search.moves import Moves
from cvxmsbp.search.race import Heat, Race
from cvxmsbp.search.starts import InformedStarts, Survey

_BATCH = 32
_GENERATION = 8


class _Effort(NamedTuple):
    informed: int
    moves: int
    first_heats: tuple[Heat, ...]
    later_heats: tuple[Heat, ...]
    first_finalists: int
    later_finalists: int


_SHARED = _Effort(
    16,
    16,
    (Heat(Round(0.2, 5, True), 0.35), Heat(Round(0.7, 5, True), 0.5), Heat(Round(2, 4), 1)),
    (Heat(Round(0.3, 3, True), 0.5), Heat(Round(2, 3, True), 0.5), Heat(Round(4, 3), 1)),
    3,
    3,
)
_OWN_HEATS = (Heat(Round(1, 4), 0.5), Heat(Round(1, 4), 1))
_OWN = _Effort(8, 8, _OWN_HEATS, _OWN_HEATS, 4, 3)


def explore(race: Race, baseline: Point, survey: Survey, count: int | None, seed: int) -> None:
    """Race the baseline and the informed starts, then generations of moves from the best."""
    y_step = race.y_step
    starts = InformedStarts(y_step, baseline.x, survey)
    effort = _SHARED if starts.shared else _OWN
    informed = min(starts.available, effort.informed)
    if count is not None:
        informed = min(count - 1, starts.available, max(informed, count // 3))
    for first in range(0, 1 + informed, _BATCH):
        runs = [
            race.start(f"informed {k}", baseline, starts.ranked(k - 1))
            if k
            else race.start("baseline", baseline, baseline.outcomes)
            for k in range(first, min(first + _BATCH, 1 + informed))
        ]
        race.run(runs, effort.first_heats, effort.first_finalists)

    moves = Moves(y_step, starts, seed)
    left = effort.moves if count is None else count - 1 - informed
    while left > 0 and race.best is not None and not race.is_over:
        parent = race.best.point
        drawn = [moves.draw(parent.outcomes) for _ in range(min(left, _GENERATION))]
        left -= len(drawn)
        size = np.clip(y_step.distance(parent.outcomes, y_step.reference), 0.05, 1)
        heats = [Heat(p._replace(level=p.level / size), kept) for p, kept in effort.later_heats]
        race.run([race.start(n, parent, aim) for n, aim in drawn], heats, effort.later_finalists)
