"""Best-first branch and bound, which both proofs share.

The node with the lowest bound is taken next. It is closed if its bound is within the tolerance of
the best answer, and is otherwise split. The least bound of all nodes, open or closed, is valid at
every moment, so a proof may stop at any time.

Bounds in a tree are ``(objective - origin) / scale``, where the origin is the first answer's
objective and the scale is the utility's typical size. That keeps the linear programs near 1.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cvxmsbp.admm.run import Run
from cvxmsbp.convex.subproblem import TIME_LIMIT, Point, SolveError
from cvxmsbp.convex.tolerances import OBJECTIVE_NOISE
from cvxmsbp.search.race import Race

# How a proof ends, besides `TIME_LIMIT`.
CLOSED = "closed"
TOO_MANY = "too_many_outcomes"
NO_BOX = "no_box"
STUCK = "stuck"

# A node is closed at 80% of the tolerance. The rest is left for rounding the answer's tiny weights.
_CLOSING_SHARE = 0.8
# A local search is run from a point that beats the best answer by 5% of the tolerance.
_LEAST_IMPROVEMENT = 0.05
# The least penalty on a floor's shortfall, and how often it may double.
_LEAST_PENALTY = 1e-3
_MOST_DOUBLINGS = 60


class Proof(NamedTuple):
    """No point has an objective below `bound`. `branches_on` is "outcomes" or "weights"."""

    bound: float
    stop: str
    nodes: int = 0
    branches_on: str | None = None


Progress = Callable[[int, float, float], None]
"""Is told the number of nodes, the bound and the best objective."""
Tolerance = Callable[[Run], float]
"""Gives the gap that may remain at a best run."""
_Node = TypeVar("_Node")


class ProofTree(Generic[_Node]):
    """The search, for a race with a `best` run. A subclass bounds and splits the nodes."""

    branches_on: str

    def __init__(self, race: Race, best: Run, tolerance: Tolerance) -> None:
        self._race = race
        self._tolerance = tolerance
        self._origin = best.objective
        self._scale = race.y_step.scale
        self._best = best
        self._allowed = tolerance(best)
        self._failed_descents = 0

    def run(self, root: _Node, bound: float, progress: Progress) -> Proof:
        """Search the nodes under `root`, whose objective is known to be at least `bound`."""
        order = itertools.count()
        heap = [((bound - self._origin) / self._scale, next(order), root)]
        closed = np.inf
        nodes = 0
        stop = CLOSED
        while heap and heap[0][0] < self._cutoff:
            least = min(heap[0][0], closed)
            progress(nodes, self._origin + self._scale * least, self._best.objective)
            try:
                self._race.limits.deadline.check()
                bound, children = self._bound_and_split(heap[0][2])
            except SolveError:
                stop = TIME_LIMIT
                break
            bound = max(bound, heapq.heappop(heap)[0])
            nodes += 1
            for child in children or []:
                heapq.heappush(heap, (bound, next(order), child))
            if children is None:
                closed = min(closed, bound)
        least = min(closed, heap[0][0] if heap else np.inf, self._incumbent)
        if stop == CLOSED and least < self._cutoff:
            stop = STUCK if least > -np.inf else NO_BOX
        # The rows of the linear programs are themselves rounded.
        least -= OBJECTIVE_NOISE
        return Proof(self._origin + self._scale * least, stop, nodes, self.branches_on)

    def _bound_and_split(self, node: _Node) -> tuple[float, list[_Node] | None]:
        """Return a node's bound, and the children that cover it or None if it is not split."""
        raise NotImplementedError

    @property
    def _incumbent(self) -> float:
        """The best objective, in the tree's units."""
        return (self._best.objective - self._origin) / self._scale

    @property
    def _cutoff(self) -> float:
        """The bound from which a node is closed."""
        return self._incumbent - _CLOSING_SHARE * self._allowed / self._scale

    def _is_promising(self, objective: float) -> bool:
        return objective < self._best.objective - _LEAST_IMPROVEMENT * self._allowed

    def _improve_from(self, point: Point) -> bool:
        """Descend from a promising point of the convex part; say if the best answer improved."""
        race = self._race
        utilities = race.y_step.utilities
        # A floor's shortfall is penalised, twice as much after each descent that failed.
        penalties = 2.0**self._failed_descents * np.maximum(
            self._best.multipliers[utilities.thresholds], _LEAST_PENALTY
        )
        shortfalls = np.maximum(utilities.shortfalls(point.outcomes), 0)
        objective = point.cost - utilities.value(point.outcomes) + penalties @ shortfalls
        if not self._is_promising(float(objective)):
            return False
        race.descend("proof", point)
        if race.best is None or race.best is self._best:
            self._failed_descents = min(self._failed_descents + 1, _MOST_DOUBLINGS)
            return False
        self._failed_descents = 0
        self._best = race.best
        self._allowed = self._tolerance(race.best)
        return True
