"""Which starts race when, and how many: iterated local search, in *generations*.

The baseline and the informed starts are the first generation. Each later one is made of moves, and
is followed by `crossover` and `flips`. The moves are from the best answer so far and, while that
gains nothing, from the best of each rival basin in turn.

By default the search ends after one generation without a gain for each basin that rivals the best.
So it soon leaves a problem whose starts keep falling into the same few basins, and stays on a
rugged one, where each generation meets new ones, until its work is spent. With many
scenarios it makes no moves at all if the informed starts, which set out far apart, agree.
"""

import itertools

import numpy as np

from cvxmsbp.admm.run import Run
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.search.crossover import recombine
from cvxmsbp.search.flips import Flips
from cvxmsbp.search.race import OTHER_BASIN, Race
from cvxmsbp.search.starts import InformedStarts, Linearisation, Moves
from cvxmsbp.search.tally import tally

# Of a number of starts that the user asks for, up to this share is informed.
_INFORMED_SHARE = 0.25
# A solve costs at least as much as one of this many coefficients, in calls alone.
_LEAST_COEFFICIENTS = 800
# With cones a solve costs about this many times as much.
_CONIC_COST = 4
_MOST_MOVES = 300
# A larger tree has more nodes to choose at, so its size never cuts it below this many generations.
_LEAST_OWN_GENERATIONS = 3
# A gain renews the search's patience from this share of the utility's size on.
_WORTHWHILE = 1e-3
# No moves are made if this share of the informed starts ends in the best one's basin. Among fewer
# scenarios than the second figure, one of them weighs enough to hide a narrow basin from all.
_AGREEMENT = 0.7
_MANY_SCENARIOS = 100


class _Budget:
    """The default: as many starts as the problem's size allows and its ruggedness calls for.

    Attributes
    ----------
    size : int
        The moves in a generation.
    informed : int
        The number of informed starts.
    spare : int
        The most flips and crossovers that may be made now.
    """

    def __init__(self, race: Race, starts: InformedStarts) -> None:
        self._race = race
        self._starts = starts
        settings = race.settings
        self.size = settings.generation if starts.shared else settings.generation // 2
        self.coefficients = _coefficients(race)
        least, most = (work // self.coefficients for work in settings.work)
        # On a very large problem a finish is dear, and the minima differ little.
        self.finalists = min(max(most, 1), settings.finalists)
        self.cheap_generations = least // self.size
        self.informed = min(starts.available, self.size)
        self.spare = _MOST_MOVES
        self._left = min(max(most, 1), _MOST_MOVES)
        # A search of scenarios that would end unsure of its answer may spend as much again.
        self._reserve = self._left * starts.shared
        if not starts.shared:
            self._left = max(self._left, _LEAST_OWN_GENERATIONS * self.size)

    def wants_moves(self, best: Run) -> bool:
        """Return False if the informed starts agree, or all those like the best have been tried."""
        race = self._race
        if self._starts.shared:
            fewest = min(term.outcomes.size for term, _ in race.y_step.utilities.placed)
            agreeing = float(np.mean(race.distances(race.runs, [best]) < OTHER_BASIN))
            return fewest < _MANY_SCENARIOS or agreeing < _AGREEMENT or race.basins() > 1
        exhausted = self.informed == self._starts.available
        reference = race.y_step.reference
        return not (exhausted and self._starts.resembles_a_start(best.point.outcomes, reference))

    def next_generation(self, fruitless: int) -> int:
        """Take and return the next number of moves. The last `fruitless` generations failed."""
        if self._left <= 0 or fruitless >= max(self._race.basins(), self.cheap_generations):
            if self._reserve < self.size or not tally(self._race).is_unsure:
                return 0
            self._reserve -= self.size
        self._left -= self.size
        return self.size

    def spend(self, count: int) -> None:
        """Note `count` flips and crossovers. They are few, and end by themselves."""


class _FixedBudget(_Budget):
    """The number of starts that the user asked for, of every kind together."""

    def __init__(self, race: Race, starts: InformedStarts, count: int) -> None:
        super().__init__(race, starts)
        wanted = max(self.informed, int(_INFORMED_SHARE * count))
        self.informed = min(count - 1, starts.available, wanted)
        self.spare = count - 1 - self.informed

    def wants_moves(self, best: Run) -> bool:
        return True

    def next_generation(self, fruitless: int) -> int:
        number = min(self.spare, self.size)
        self.spend(number)
        return number

    def spend(self, count: int) -> None:
        self.spare -= count


def explore(
    race: Race, baseline: Point, linearisation: Linearisation, count: int | None, seed: int
) -> None:
    """Race `count` starts, or as many as the problem calls for."""
    starts = InformedStarts(race.y_step, race.solver.program, baseline.x, linearisation)
    budget = _Budget(race, starts) if count is None else _FixedBudget(race, starts, count)
    with race.provisionally():
        _race_informed_starts(race, baseline, starts, budget)
        if race.best is not None and starts.available and budget.wants_moves(race.best):
            _race_moves(race, starts, budget, seed)


def _race_informed_starts(
    race: Race, baseline: Point, starts: InformedStarts, budget: _Budget
) -> None:
    schedule = race.settings.schedules(starts.shared)[0]
    if budget.cheap_generations:
        # An early ranking can drop the best start, so none is dropped where that would save little.
        schedule = tuple(halving._replace(kept=1.0) for halving in schedule)
    aims = [("baseline", baseline.outcomes)]
    aims += [(f"informed {k + 1}", starts.ranked(k)) for k in range(budget.informed)]
    origin = race.solver.sparse_start(baseline, race.y_step.tangent(baseline.outcomes)[1])
    for first in range(0, len(aims), 2 * budget.size):
        race.run(origin, aims[first : first + 2 * budget.size], schedule, budget.finalists)


def _race_moves(race: Race, starts: InformedStarts, budget: _Budget, seed: int) -> None:
    schedules = race.settings.schedules(starts.shared)
    moves = Moves(starts, seed)
    flips = Flips(race, budget.coefficients, starts.shared)
    crossed: dict[int, Run] = {}
    fruitless = 0
    for generation in itertools.count(1):
        race.remeasure()
        before = race.best
        if before is None or race.is_over or not (number := budget.next_generation(fruitless)):
            return
        leaders = race.leaders()
        parent = leaders[fruitless % len(leaders)]
        aims = [moves.draw(race.y_step, parent.point.outcomes) for _ in range(number)]
        race.run(parent.point, aims, schedules[generation % len(schedules)], budget.finalists)
        if race.settings.crossover and not starts.shared and budget.spare:
            donors = [run for run in race.minima if id(run) not in crossed]
            crossed |= {id(run): run for run in donors}
            budget.spend(recombine(race, donors))
        budget.spend(flips.run(budget.spare, budget.finalists))
        gain = before.objective - (race.best or before).objective
        fruitless = 0 if gain > _WORTHWHILE * race.y_step.scale else fruitless + 1


def _coefficients(race: Race) -> int:
    """Return the problem's size, to which the cost of a solve is about in proportion."""
    in_outcomes = sum(int(part.row_lengths.sum()) for part in race.solver.outcomes.parts)
    program = race.solver.program
    count = program.rows.nnz + program.quadratic.nnz // 2 + in_outcomes
    return max(count * (_CONIC_COST if program.cones else 1), _LEAST_COEFFICIENTS)
