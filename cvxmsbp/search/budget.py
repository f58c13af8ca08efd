"""Which starts race when, and how many: iterated local search, in *generations*.

The baseline and the informed starts are the first generation. Each later one is made of moves, and
is followed by `crossover` and `flips`. The moves are from the best answer so far and, while that
gains nothing, from the best of each rival basin in turn.

By default the search ends after some generations that gain nothing: one for each basin that rivals
the best. So it soon leaves a problem whose starts all fall into one basin, and stays on a rugged
one until its work is spent.
"""

from __future__ import annotations

import itertools

from cvxmsbp.admm.run import Run
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.search.crossover import recombine
from cvxmsbp.search.flips import Flips
from cvxmsbp.search.race import Race
from cvxmsbp.search.starts import InformedStarts, Linearisation, Moves

# Of a number of starts that the user asks for, up to this share is informed.
_INFORMED_SHARE = 0.25
# A solve costs at least as much as one of so many coefficients, in calls alone.
_LEAST_COEFFICIENTS = 800
# With cones a solve costs about this many times as much.
_CONIC_COST = 4
_MOST_MOVES = 300
# A gain renews the search's patience from this share of the utility's size on.
_WORTHWHILE = 1e-3


def explore(
    race: Race, baseline: Point, linearisation: Linearisation, count: int | None, seed: int
) -> None:
    """Race `count` starts, or as many as the problem calls for."""
    settings = race.settings
    starts = InformedStarts(race.y_step, race.solver.program, baseline.x, linearisation)
    size = settings.generation if starts.shared else settings.generation // 2
    schedules = settings.shared_schedules if starts.shared else settings.own_schedules
    coefficients = _coefficients(race)
    least, most = (work // coefficients for work in settings.work)
    # On a very large problem a finish is dear, and the minima differ little.
    finalists = min(max(most, 1), settings.finalists)
    informed = min(starts.available, size)
    if count is not None:
        informed = min(count - 1, starts.available, max(informed, int(_INFORMED_SHARE * count)))
    aims = [("baseline", baseline.outcomes)]
    aims += [(f"informed {k + 1}", starts.ranked(k)) for k in range(informed)]
    # An early ranking can drop the best start, so none is dropped where that would save little.
    opening = tuple(r._replace(kept=1.0) for r in schedules[0]) if least >= size else schedules[0]
    for first in range(0, len(aims), 2 * size):
        race.run(baseline, aims[first : first + 2 * size], opening, finalists)

    if race.best is None:
        return
    exhausted = count is None and informed == starts.available
    if exhausted and starts.foresaw(race.best.point.outcomes, race.y_step.reference):
        # Every start of the best answer's own kind has been tried.
        return

    left = max(min(most, _MOST_MOVES), 1) if count is None else count - len(aims)
    moves = Moves(starts, seed)
    flips = Flips(race, coefficients, starts.shared)
    crossed: dict[int, Run] = {}
    fruitless = 0
    for generation in itertools.count(1):
        race.remeasure()
        before = race.best
        if before is None or race.is_over or left <= 0:
            return
        if count is None and fruitless >= max(settings.patience * race.basins(), least // size):
            return
        number = size if count is None else min(left, size)
        leaders = race.leaders()
        parent = leaders[fruitless % len(leaders)].point
        aims = [moves.draw(race.y_step, parent.outcomes) for _ in range(number)]
        race.run(parent, aims, schedules[generation % len(schedules)], finalists)
        left -= number
        # A number of starts that the user asked for counts those of every kind.
        spare = _MOST_MOVES if count is None else left
        donors = [run for run in race.minima if id(run) not in crossed]
        crossed |= {id(run): run for run in donors}
        made = int(
            settings.crossover and not starts.shared and spare > 0 and recombine(race, donors)
        )
        made += flips.run(spare - made)
        left -= 0 if count is None else made
        gain = before.objective - (race.best or before).objective
        fruitless = 0 if gain > _WORTHWHILE * race.y_step.scale else fruitless + 1


def _coefficients(race: Race) -> int:
    """Return the problem's size, to which the cost of a solve is about in proportion."""
    in_outcomes = sum(int(part.row_lengths.sum()) for part in race.solver.outcomes.parts)
    program = race.solver.program
    count = program.rows.nnz + program.quadratic.nnz // 2 + in_outcomes
    return max(count * (_CONIC_COST if program.cones else 1), _LEAST_COEFFICIENTS)
