"""How hard to look.

The baseline and the informed starts race first. Then come *generations* of moves from the best
answer, and now and then from a runner-up. By default the search earns its own budget: every
improvement, and every new minimum that comes close to the best, pays for more moves. A problem
whose moves all fall back into one minimum is left after one generation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp.admm.loop import Round
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.model import Point
from cvxmsbp.search.moves import Moves
from cvxmsbp.search.race import Heat, Race
from cvxmsbp.search.starts import InformedStarts, Survey

_BATCH = 32
# The moves that a rival minimum earns, those that an improvement earns, and the most in all.
_FOR_A_DISCOVERY = 4
_FOR_AN_IMPROVEMENT = 24
_WORK = 400_000
_MOVES_RANGE = (24, 300)
# An improvement counts from this share of the utility's size on.
_WORTHWHILE = 1e-3
# Every so many generations start from a runner-up.
_RUNNER_UP_EVERY = 3
# Outcomes that are smaller than the baseline's, down to this share, get a stiffer penalty.
_SMALLEST_SHARE = 0.05
# From this many outcomes on a finish is dear, and the minima are shallow.
_MANY = 500
# Outcomes that have grown to this many times their supposed size are measured anew.
_OUTGROWN = 2.0


class _Effort(NamedTuple):
    informed: int
    retried: int
    """So many informed starts run again among the first moves, whose penalty keeps them closer."""
    generation: int
    first_heats: tuple[Heat, ...]
    later_heats: tuple[tuple[Heat, ...], ...]
    """The generations take turns with these. A low level travels far, and a high one stays near."""
    first_finalists: int
    later_finalists: int


_LOOSE = (Heat(Round(0.3, 4), 1), Heat(Round(3, 4), 1))
# Shared variables mean many outcomes and a costly y-step, so most iterations are linearised.
_SHARED = _Effort(
    informed=16,
    retried=4,
    generation=16,
    first_heats=(
        Heat(Round(0.2, 5, True), 0.35),
        Heat(Round(0.7, 5, True), 0.5),
        Heat(Round(2, 4), 1),
    ),
    later_heats=(
        (Heat(Round(0.3, 3, True), 0.75), Heat(Round(2, 3, True), 0.5), Heat(Round(4, 3), 1)),
        (Heat(Round(2, 5, True), 0.75), Heat(Round(4, 3), 1)),
        _LOOSE,
    ),
    first_finalists=3,
    later_finalists=4,
)
_OWN_HEATS = (Heat(Round(1, 4), 0.5), Heat(Round(1, 4), 1))
_OWN = _Effort(
    informed=8,
    retried=0,
    generation=8,
    first_heats=_OWN_HEATS,
    later_heats=((Heat(Round(0.3, 4), 0.5), Heat(Round(1, 4), 1)), _OWN_HEATS),
    first_finalists=4,
    later_finalists=3,
)


def explore(race: Race, baseline: Point, survey: Survey, count: int | None, seed: int) -> None:
    """Race `count` starts, or as many as the problem earns."""
    y_step = race.y_step
    starts = InformedStarts(y_step, baseline.x, survey)
    effort = _SHARED if starts.shared else _OWN
    if y_step.size.size >= _MANY:
        effort = effort._replace(first_finalists=2, later_finalists=1)
    informed = min(starts.available, effort.informed)
    if count is not None:
        informed = min(count - 1, starts.available, max(informed, count // 4))
    for first in range(0, 1 + informed, _BATCH):
        runs = [
            race.start(f"informed {k}", baseline, starts.ranked(k - 1))
            if k
            else race.start("baseline", baseline, baseline.outcomes)
            for k in range(first, min(first + _BATCH, 1 + informed))
        ]
        race.run(runs, effort.first_heats, effort.first_finalists)

    if count is None and race.best is not None and informed == starts.available:
        # Every start of the best answer's own kind has been tried.
        if starts.foresaw(race.best.point.outcomes, y_step.reference):
            return
    moves = Moves(y_step, starts, seed)
    made = generation = 0
    earned = effort.generation
    solver = race.solver
    work = solver.program.rows.nnz + sum(part.coefficients.size for part in solver.outcomes.parts)
    most = np.clip(_WORK // work, *_MOVES_RANGE)
    while race.best is not None and not race.is_over:
        outcomes = race.best.point.outcomes
        if y_step.distance(outcomes, y_step.reference) > _OUTGROWN:
            y_step = race.y_step = YStep(y_step.utilities, solver.outcomes, outcomes)
        rivals = race.rivals()
        left = (min(earned, most) if count is None else count - 1 - informed) - made
        if left <= (effort.generation // 2 if count is None else 0):
            break
        generation += 1
        parent = race.best.point
        if rivals and generation % _RUNNER_UP_EVERY == 0:
            parent = rivals[(generation // _RUNNER_UP_EVERY - 1) % len(rivals)].point
        size = np.clip(y_step.distance(parent.outcomes, y_step.reference), _SMALLEST_SHARE, 1)
        heats = [
            Heat(plan._replace(level=plan.level / size), kept)
            for plan, kept in effort.later_heats[(generation - 1) % len(effort.later_heats)]
        ]
        number = effort.generation if count is None else min(left, effort.generation)
        retried = min(effort.retried, informed, number) if generation == 1 else 0
        drawn = [(f"informed {k + 1}+", starts.ranked(k)) for k in range(retried)]
        drawn += [moves.draw(parent.outcomes) for _ in range(number - retried)]
        before = race.best.objective
        race.run(
            [race.start(name, parent, aim) for name, aim in drawn], heats, effort.later_finalists
        )
        made += number
        earned += _FOR_A_DISCOVERY * race.discoveries(number)
        earned += _FOR_AN_IMPROVEMENT * (before - race.best.objective > _WORTHWHILE * y_step.scale)
