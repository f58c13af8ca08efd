"""How hard to look.

The baseline and the informed starts race first. Then come *generations* of moves from the best
answer, and now and then from a *rival*, a minimum in another basin that is nearly as good. Each
generation is followed by `flips`.

By default the search earns its own budget. Every improvement pays for more moves, and so does
every *discovery*: a move that ends far from where any start has ended. So the search goes on for
as long as about one move in four finds new ground, and leaves a problem whose moves fall back.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from cvxmsbp.admm.loop import Round
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.search.flips import Flips
from cvxmsbp.search.moves import Moves
from cvxmsbp.search.race import HalvingRound, Race
from cvxmsbp.search.starts import InformedStarts, Linearisation

_BATCH = 32
# Of a number of starts that the user asks for, up to this share is informed.
_INFORMED_SHARE = 0.25
# The moves that a discovery earns, and those that an improvement earns.
_FOR_A_DISCOVERY = 4
_FOR_AN_IMPROVEMENT = 24
# The moves times the problem's coefficients stay under this.
_WORK = 600_000
_MOST_MOVES = 300
# Fewer outcomes than this get the moves of this many.
_FEWEST_COUNTED = 6
# A problem of up to so many coefficients is cheap to search. It gets so many moves unearned, and
# this `Race.curiosity`. A larger one gets less of both, in proportion.
_CHEAP = 800
_FREE_MOVES = 64
_CURIOSITY = 0.05
# An improvement counts from this share of the utility's size on.
_WORTHWHILE = 1e-3
# Every so many generations start from a rival.
_RIVAL_EVERY = 3
# After every so many generations, the flips may start from another minimum than the best.
_FLIP_WIDELY_EVERY = 2
# Outcomes that are smaller than the baseline's, down to this share, get a stiffer penalty.
_SMALLEST_SHARE = 0.05
# From this many outcomes on a finish is dear, and the minima are shallow.
_MANY = 500


class _Effort(NamedTuple):
    informed: int
    retried: int
    """So many informed starts run again among the first moves, whose penalty keeps them closer."""
    generation: int
    first_heats: tuple[HalvingRound, ...]
    later_heats: tuple[tuple[HalvingRound, ...], ...]
    """The generations take turns with these. A low level travels far, and a high one stays near."""
    first_finalists: int
    later_finalists: int


_LOOSE = (HalvingRound(Round(0.3, 4), 1), HalvingRound(Round(3, 4), 1))
# Shared variables mean many outcomes and a costly y-step, so most iterations are linearised.
_SHARED = _Effort(
    informed=16,
    retried=4,
    generation=16,
    first_heats=(
        HalvingRound(Round(0.2, 5, True), 0.35),
        HalvingRound(Round(0.7, 5, True), 0.5),
        HalvingRound(Round(2, 4), 1),
    ),
    later_heats=(
        (
            HalvingRound(Round(0.3, 3, True), 0.75),
            HalvingRound(Round(2, 3, True), 0.5),
            HalvingRound(Round(4, 3), 1),
        ),
        (HalvingRound(Round(2, 5, True), 0.75), HalvingRound(Round(4, 3), 1)),
        _LOOSE,
    ),
    first_finalists=3,
    later_finalists=4,
)
_OWN_HEATS = (HalvingRound(Round(1, 4), 0.5), HalvingRound(Round(1, 4), 1))
_OWN = _Effort(
    informed=8,
    retried=0,
    generation=8,
    first_heats=_OWN_HEATS,
    later_heats=((HalvingRound(Round(0.3, 4), 0.5), HalvingRound(Round(1, 4), 1)), _OWN_HEATS),
    first_finalists=4,
    later_finalists=3,
)


def explore(
    race: Race, baseline: Point, survey: Linearisation, count: int | None, seed: int
) -> None:
    """Race `count` starts, or as many as the problem earns."""
    starts = InformedStarts(race.y_step, baseline.x, survey)
    race.curiosity = _CURIOSITY * _CHEAP / _coefficients(race)
    effort = _SHARED if starts.shared else _OWN
    if baseline.outcomes.size >= _MANY:
        effort = effort._replace(first_finalists=2, later_finalists=1)
    informed = min(starts.available, effort.informed)
    if count is not None:
        informed = min(count - 1, starts.available, max(informed, int(_INFORMED_SHARE * count)))
    for first in range(0, 1 + informed, _BATCH):
        runs = [
            race.start(f"informed {k}", baseline, starts.ranked(k - 1))
            if k
            else race.start("baseline", baseline, baseline.outcomes)
            for k in range(first, min(first + _BATCH, 1 + informed))
        ]
        race.run(runs, effort.first_heats, effort.first_finalists)

    if race.best is None:
        return
    exhausted = count is None and informed == starts.available
    if exhausted and starts.foresaw(race.best.point.outcomes, race.y_step.reference):
        # Every start of the best answer's own kind has been tried.
        return
    effort = effort._replace(retried=min(effort.retried, informed))
    _move(race, starts, effort, None if count is None else count - 1 - informed, seed)


def _move(
    race: Race, starts: InformedStarts, effort: _Effort, count: int | None, seed: int
) -> None:
    """Race `count` moves in generations, or as many as they earn."""
    moves = Moves(race.y_step, starts, seed)
    coefficients = _coefficients(race)
    flips = Flips(race, coefficients)
    # A few outcomes have only so many pairs to swap.
    pairs = max(race.y_step.size.size, _FEWEST_COUNTED) ** 2 // 2
    most = max(min(_WORK // coefficients, _MOST_MOVES, 2 * pairs), effort.generation)
    earned = max(min(_FREE_MOVES * _CHEAP // coefficients, pairs), effort.generation)
    made = 0
    for generation in itertools.count():
        left = (min(earned, most) if count is None else count) - made
        # The default search makes whole generations only.
        if race.best is None or race.is_over or left <= (effort.generation // 2) * (count is None):
            return
        race.remeasure()
        best = race.best
        y_step = race.y_step
        turns, turn = divmod(generation + 1, _RIVAL_EVERY)
        rivals = [] if turn else race.rivals()
        parent = (rivals[(turns - 1) % len(rivals)] if rivals else best).point

        number = effort.generation if count is None else min(left, effort.generation)
        retried = 0 if generation else min(effort.retried, number)
        aims = [(f"informed {k + 1}+", starts.ranked(k)) for k in range(retried)]
        aims += [moves.draw(parent.outcomes) for _ in range(number - retried)]
        size = np.clip(y_step.distance(parent.outcomes, y_step.reference), _SMALLEST_SHARE, 1)
        heats = [
            HalvingRound(plan._replace(level=plan.level / size), kept)
            for plan, kept in effort.later_heats[generation % len(effort.later_heats)]
        ]
        race.run(
            [race.start(name, parent, aim) for name, aim in aims], heats, effort.later_finalists
        )
        made += number
        earned += _FOR_A_DISCOVERY * race.discoveries(number)
        widely = (generation + 1) % _FLIP_WIDELY_EVERY == 0
        if count is None:
            flips.run(widely, None)
        else:
            made += flips.run(widely, count - made)
        if best.objective - race.best.objective > _WORTHWHILE * y_step.scale:
            earned += _FOR_AN_IMPROVEMENT


def _coefficients(race: Race) -> int:
    """Return the problem's size, which is at least that of a cheap one."""
    in_outcomes = sum(int(part.row_lengths.sum()) for part in race.solver.outcomes.parts)
    program = race.solver.program
    return max(program.rows.nnz + program.quadratic.nnz // 2 + in_outcomes, _CHEAP)
