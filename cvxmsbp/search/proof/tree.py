"""Branch and bound, always on the node with the lowest bound.

A node's program is solved, with whatever rows it breaks. Then one of three things holds:

- Its bound is within the tolerance of the best answer, and the node is closed.
- The errors in the utility explain most of the gap, and the node is split.
- They do not, so either phi is underrated there or a better answer is near. One exact solve toward
  the program's outcomes gives a new cut, and a feasible point to try.

The least bound of all nodes, open or closed, is valid at every moment.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.subproblem import TIME_LIMIT, Point, SolveError
from cvxmsbp.search.proof import cuts
from cvxmsbp.search.proof.branching import EXPLAINED, errors_at, implied_prices, split
from cvxmsbp.search.proof.linear import LinearProgram, Vertex
from cvxmsbp.search.proof.relaxation import Node, Relaxation
from cvxmsbp.search.race import Race

# How a proof ends, besides `TIME_LIMIT`.
CLOSED = "closed"
TOO_MANY = "too_many_outcomes"
NO_BOX = "no_box"
STUCK = "stuck"

# Nodes are closed within this share of the tolerance, which leaves room for removing dust.
_CLOSING_SHARE = 0.8
# Rows are added while they are broken by this share of the node's gap.
_ROW_SHARE = 0.1
_LEAST_EXCESS = 3e-9
_MOST_ROUNDS = 30
# A cut must close this share of a node's gap. Each of these levels is tried for one.
_USEFUL = 0.05
_CUT_LEVELS = (30.0, 1e3, 1e5)
_MOST_CUTS_AT_A_NODE = 40
# A cut is sought anyway at outcomes this far, as a share of their length, from every earlier one.
_NEW = 1.0
# A floor's shortfall costs at least this, and that doubles at most so often.
_LEAST_PRICE = 1e-3
_MOST_DOUBLINGS = 60
# Smaller errors than this are not worth a split.
_NEGLIGIBLE = 1e-10
# Children keep the rows that have at most this slack.
_KEPT_SLACK = 0.02
# The first box is tightened, to a rough excess, for as long as a round shrinks it to this share.
_TIGHTENING_ROUNDS = 12
_SHRUNK = 0.85
_TIGHTENING_EXCESS = 0.1
# From so many outcomes on, the first node's children that stay open get a few rounds too.
_MANY_OUTCOMES = 8
_CHILD_ROUNDS = 3
_MARGIN = 1e-7


class Proof(NamedTuple):
    """No point has an objective below `bound`."""

    bound: float
    stop: str
    nodes: int = 0


Progress = Callable[[int, float, float], None]
Tolerance = Callable[[Run], float]


class Tree:
    """The search over nodes, for a race with a best run."""

    def __init__(
        self,
        race: Race,
        cutter: cuts.Cutter,
        best: Run,
        relaxation: Relaxation,
        tolerance: Tolerance,
    ) -> None:
        self._race = race
        self._cutter = cutter
        self._relaxation = relaxation
        self._tolerance = tolerance
        self._scale = race.y_step.scale
        self._program = LinearProgram(relaxation.width)
        self._program.set_cost(relaxation.cost[:-1])
        self._solved: list[Point] = []
        self._targets = np.empty((0, relaxation.count))
        self._own_rows = 0
        self._descents = 0
        self._adopt(best)

    def _adopt(self, best: Run) -> Floats:
        """Make `best` the answer to beat, and return the rows that it gives."""
        self._best = best
        self._allowed = self._tolerance(best)
        self._solved.append(best.point)
        cut = self._cutter.at(best.point)
        return self._relaxation.cuts[:0] if cut is None else self._relaxation.add_cut(cut)[None]

    def run(self, root: Node, bound: float, progress: Progress) -> Proof:
        """Work through the nodes under `root`, whose objective is known to be at least `bound`."""
        origin = self._relaxation.origin
        order = itertools.count()
        heap = [((bound - origin) / self._scale, next(order), root)]
        closed = np.inf
        nodes = 0
        stop = CLOSED
        while heap and heap[0][0] < self._closing:
            progress(nodes, origin + self._scale * min(heap[0][0], closed), self._best.objective)
            try:
                self._race.limits.deadline.check()
                bound, children = self._work_on(heap[0][2])
            except SolveError:
                stop = TIME_LIMIT
                break
            bound = max(bound, heapq.heappop(heap)[0])
            nodes += 1
            for child in children or []:
                heapq.heappush(heap, (bound, next(order), child))
            if children is None:
                closed = min(closed, bound)
        least = min(closed, heap[0][0] if heap else np.inf, self._ceiling)
        if stop == CLOSED and least < self._closing:
            stop = STUCK if least > -np.inf else NO_BOX
        return Proof(origin + self._scale * least, stop, nodes)

    @property
    def _ceiling(self) -> float:
        """The best objective, in the program's terms."""
        return (self._best.objective - self._relaxation.origin) / self._scale

    @property
    def _closing(self) -> float:
        return self._ceiling - _CLOSING_SHARE * self._allowed / self._scale

    def _work_on(self, node: Node) -> tuple[float, list[Node] | None]:
        """Return a node's bound and its children, or None if it ends here."""
        relaxation = self._relaxation
        for _ in range(self._tightening_rounds(node)):
            width = np.sum(node.upper - node.lower)
            tighter = self._tightened(node)
            if tighter is None:
                return self._ceiling, None
            node = tighter
            if np.sum(node.upper - node.lower) >= _SHRUNK * width:
                break
        self._load(node)
        for tries in range(_MOST_CUTS_AT_A_NODE + 1):
            vertex = self._solve(node)
            if vertex.bound >= self._closing or vertex.bound == -np.inf:
                return vertex.bound, None
            gap = self._closing - vertex.bound
            errors = errors_at(relaxation, node, vertex, gap)
            explained = errors.total >= EXPLAINED * gap
            if tries == _MOST_CUTS_AT_A_NODE or (explained and not self._is_new(vertex.x)):
                break
            levels = _CUT_LEVELS[:1] if explained else _CUT_LEVELS
            if not self._cut_off(vertex.x, _USEFUL * gap, levels):
                break
        if vertex.bound >= self._closing:
            return vertex.bound, None
        node = replace(node, rows=self._kept_rows(vertex.x))
        if max(errors.ranks.max(), errors.outcomes.max()) <= _NEGLIGIBLE:
            return vertex.bound, [node] if tries == _MOST_CUTS_AT_A_NODE else None
        best = relaxation.scaled(self._best.point.outcomes)
        return vertex.bound, split(relaxation, node, vertex.x, errors, best)

    def _tightening_rounds(self, node: Node) -> int:
        if not node.depth:
            return _TIGHTENING_ROUNDS
        if node.depth > 1 or self._relaxation.count < _MANY_OUTCOMES:
            return 0
        self._load(node)
        return _CHILD_ROUNDS if self._solve(node).bound < self._closing else 0

    def _load(self, node: Node) -> None:
        relaxation = self._relaxation
        own = relaxation.node_rows(node)
        self._own_rows = len(own)
        # Where the convex part has no least cost, only the cuts keep the program bounded.
        rows = [
            own,
            node.rows if relaxation.has_least_cost else np.vstack([node.rows, relaxation.cuts]),
        ]
        z = relaxation.scaled(self._best.point.outcomes)
        if node.depth == 0 or ((node.lower <= z) & (z <= node.upper)).all():
            at_best = relaxation.exact_columns(self._best.point.outcomes)
            rows.append(relaxation.supporting_rows(node, at_best))
        self._program.reset(*relaxation.bounds(node), np.concatenate(rows))

    def _solve(self, node: Node) -> Vertex:
        """Solve the loaded program, with the rows that it breaks."""
        for rounds in itertools.count():
            vertex = self._program.solve()
            if not -np.inf < vertex.bound < self._closing or rounds == _MOST_ROUNDS:
                break
            gap = min(self._closing - vertex.bound, 1.0)
            # Under a dear floor, a slight error in its utility is worth much of the objective.
            price = implied_prices(self._relaxation, vertex.x, gap).max(initial=1.0)
            excess = max(_ROW_SHARE * gap / price, _LEAST_EXCESS)
            rows = self._relaxation.violated_rows(node, vertex.x, excess)
            if not len(rows):
                break
            self._program.add(rows)
        return vertex

    def _kept_rows(self, x: Floats) -> Floats:
        rows = self._program.rows[self._own_rows :]
        slack = -(rows[:, :-1] @ x + rows[:, -1])
        tightest = np.argsort(slack)[: self._relaxation.width]
        return rows[tightest[slack[tightest] <= _KEPT_SLACK]]

    def _is_new(self, x: Floats) -> bool:
        """Return whether no cut has been sought near the outcomes of `x`."""
        z = x[self._relaxation.p] - x[self._relaxation.n]
        nearest = np.linalg.norm(self._targets - z, axis=1).min(initial=np.inf)
        return bool(nearest > _NEW * max(float(np.linalg.norm(z)), 1.0))

    def _cut_off(self, x: Floats, excess: float, levels: Sequence[float]) -> bool:
        """Look for a cut that `x` breaks by `excess`, or a better answer; say if one was found."""
        y_step = self._cutter.y_step
        target = self._relaxation.outcomes(x)
        self._targets = np.vstack([self._targets, self._relaxation.scaled(target)])
        before = self._best
        for level in levels:
            known = np.array([point.outcomes for point in self._solved])
            near = self._solved[np.linalg.norm((known - target) / y_step.size, axis=1).argmin()]
            cut = self._cutter.toward(target, level * y_step.unit, near)
            if cut is None:
                continue
            self._solved.append(cut.point)
            row = self._relaxation.add_cut(cut)
            self._program.add(row[None])
            self._try(cut.point)
            if row[:-1] @ x + row[-1] > max(excess, _LEAST_EXCESS) or self._best is not before:
                return True
        return False

    def _try(self, point: Point) -> None:
        """Descend from a point of the convex part, if it promises a better answer."""
        race = self._race
        utilities = race.y_step.utilities
        # Under a floor, a shortfall is priced, and more dearly after each descent in vain.
        prices = 2.0**self._descents * np.maximum(
            self._best.multipliers[utilities.thresholds], _LEAST_PRICE
        )
        promise = point.cost - float(utilities.value(point.outcomes))
        promise += float(prices @ np.maximum(utilities.shortfalls(point.outcomes), 0))
        if promise >= self._best.objective - _USEFUL * self._allowed:
            return
        race.descend("proof", point)
        improved = race.best is not None and race.best is not self._best
        self._descents = 0 if improved else min(self._descents + 1, _MOST_DOUBLINGS)
        if improved and race.best is not None:
            self._program.add(self._adopt(race.best))

    def _tightened(self, node: Node) -> Node | None:
        """Narrow the box to where the program can beat the best answer; None if it cannot."""
        relaxation = self._relaxation
        program = self._program
        self._load(node)
        no_worse = relaxation.cost.copy()
        no_worse[-1] = -self._ceiling
        program.add(no_worse[None])
        ends = {1.0: node.lower.copy(), -1.0: node.upper.copy()}
        try:
            for (sign, end), i in itertools.product(ends.items(), range(relaxation.count)):
                cost = np.zeros(relaxation.width)
                cost[relaxation.p][i] = sign
                cost[relaxation.n][i] = -sign
                program.set_cost(cost)
                for _ in range(_MOST_ROUNDS):
                    vertex = program.solve()
                    if not np.isfinite(vertex.bound):
                        break
                    rows = relaxation.violated_rows(node, vertex.x, _TIGHTENING_EXCESS)
                    if len(rows):
                        program.add(rows)
                    elif not (
                        self._is_new(vertex.x)
                        and self._cut_off(vertex.x, _TIGHTENING_EXCESS, _CUT_LEVELS[:1])
                    ):
                        break
                if vertex.bound == np.inf:
                    return None
                end[i] = sign * max(sign * end[i], vertex.bound - _MARGIN)
        finally:
            program.set_cost(relaxation.cost[:-1])
        return relaxation.with_order(replace(node, lower=ends[1.0], upper=ends[-1.0]))
