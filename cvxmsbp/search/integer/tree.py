"""Branch and bound over the integer variables.

The search has these stages, and ends as soon as the incumbent is within the gap of the root:

1. Solve the *root*, the relaxation of the whole problem, by the search that the user asked for.
2. Give a linear problem to HiGHS. Otherwise find a first whole point: by a dive (see `switches`),
   by rounding the root, or as the nearest point within the linear constraints (see `linear`).
3. Improve the incumbent until no single step or swap does (see `steps` and `switches`).
4. Walk the tree.
5. Try the values that the user gave, and improve once more.
6. Run the whole search on the continuous variables, with the integers fixed.

Working on a node of the tree means:

1. Solve its relaxation, by a descent from the parent's answer.
2. If the answer is whole, solve again with the integers fixed there. That may replace the
   incumbent.
3. Drop the node unless it beats the incumbent by the gap.
4. Split the range of the variable with the largest fractional part.

The walk dives until a node is dropped, and then takes the open node whose parent had the lowest
objective. With a utility, a local solve is no bound, so this is a heuristic. A proof walks the tree
again, and drops a node only on the bound from `search.proof`.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import RAN_AWAY, STALLED, Limits, Run
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.subproblem import FAILED, INFEASIBLE, TIME_LIMIT, UNBOUNDED, SolveError
from cvxmsbp.search.integer.incumbent import MAX_NODES, RANKING, RELATIVE_GAP, Incumbent
from cvxmsbp.search.integer.linear import LinearAnswer, nearest_whole, solve_linear
from cvxmsbp.search.integer.relaxation import WHOLE, Ranges, Relaxation, Relaxations
from cvxmsbp.search.integer.steps import step
from cvxmsbp.search.integer.switches import Switches
from cvxmsbp.search.multistart import SearchRequest
from cvxmsbp.search.proof.prove import prove_convex, prove_search
from cvxmsbp.search.proof.tree import CLOSED, NO_BOX, STUCK, TOO_MANY, Progress, Proof, Tolerance

# The relaxations that each stage may solve, unless the user limits them all together.
DEFAULT_NODES = 1000
# With a utility, the default walk also ends after this many nodes in a row without a better
# incumbent. A wide problem gets fewer, since its nodes are dearer. On hundreds of stocks the
# longest wait for a better one was about 60 nodes.
_PATIENCE_TIMES_WIDTH = 30_000
_LEAST_PATIENCE = 80


class Node(NamedTuple):
    """A part of the integer variables' ranges."""

    ranges: Ranges
    bound: float = -np.inf
    """The parent's objective or, in a proof, a valid bound."""
    parent: Run | None = None


class IntegerSearch:
    """The search of one problem.

    Attributes
    ----------
    incumbent : Incumbent
    switches : Switches or None
    root : Run or None
        The answer of the whole relaxation, which is loose if there are switches.
    is_exhaustive : bool
        Whether the search left no node that might beat the incumbent, by its local solves.
    stop : str or None
        The limit or the failure that ended the search early, if one did.
    """

    def __init__(self, problem: Relaxations, limits: Limits, request: SearchRequest) -> None:
        self._problem = problem
        self._request = request
        self._max_nodes: int | None = None
        self._unsolved: list[Relaxation] = []
        self._least_open = -np.inf
        self._unimprovable: Run | None = None
        self.incumbent = Incumbent(problem, limits, request)
        self.switches = Switches(self.incumbent) if problem.switches.any() else None
        self.root: Run | None = None
        self.is_exhaustive = False
        self.stop: str | None = None

    def run(self, max_nodes: int | None, guess: Floats | None) -> None:
        """Search. `guess` has the values that the user gave the integer variables.

        Raises `SolveError` if the relaxation of the whole problem has no answer.
        """
        self._max_nodes, incumbent = max_nodes, self.incumbent
        with self._until_a_limit():
            self._search()
        if guess is not None and (leaf := self._search_leaf(guess, None, starts=1)):
            incumbent.consider(leaf)
        if self.stop is None:
            with self._until_a_limit():
                self._improve()
        if (best := incumbent.run) and incumbent.leaf and incumbent.leaf.has_utility:
            # So far its descent has only been close enough to rank it.
            best.stop = STALLED
            if leaf := self._search_leaf(self._problem.values(best), best, self._request.starts):
                incumbent.consider(leaf, allowance=incumbent.gap)
            if incumbent.limits.reached(0):
                self.stop = TIME_LIMIT

    def is_infeasible(self) -> bool:
        """Return whether every node was dropped on evidence that it holds no point."""
        return self.incumbent.run is None and self.is_exhaustive and self._unsolved_are_empty()

    def prove(
        self, limits: Limits, max_nodes: float, tolerance: Tolerance, progress: Progress
    ) -> Proof:
        """Bound the objective over all whole values, and improve the incumbent on the way."""
        incumbent = self.incumbent
        incumbent.limits, incumbent.max_nodes = limits, incumbent.nodes + max_nodes
        incumbent.is_proving = True
        incumbent.renew_grace()
        closed = np.inf
        stop = STUCK

        def cutoff() -> float:
            return incumbent.objective - (tolerance(incumbent.run) / 2 if incumbent.run else 0.0)

        def work_on(node: Node, relaxation: Relaxation) -> list[Node]:
            nonlocal closed, stop

            def enough(run: Run) -> float:
                """Return the gap at which this node can be dropped, or is better split."""
                lead = run.objective - cutoff()
                return max(lead if relaxation.is_leaf else abs(lead), tolerance(run) / 4)

            best = incumbent.solve(relaxation, node.parent)
            if best is None and relaxation.is_empty():
                return []
            self._try_if_whole(best)
            bound = node.bound
            is_root = node.parent is None
            # Where a point of the relaxation beats the incumbent, no bound can drop the node.
            if is_root or best is None or best.objective >= cutoff():
                proof = self._bound(relaxation, enough)
                bound = max(bound, proof.bound)
                best = relaxation.best()
                incumbent.consider(relaxation)
                self._try_if_whole(best)
                if is_root and proof.stop in (TOO_MANY, NO_BOX):
                    stop = proof.stop
            worth_splitting = bound < cutoff() and stop == STUCK
            parent = best or node.parent or incumbent.run
            children = self._split(Node(relaxation.node, bound, parent)) if worth_splitting else []
            closed = closed if children else min(closed, bound)
            progress(incumbent.nodes, min(bound, closed, self._least_open), incumbent.objective)
            return children

        searched, self.stop = self.stop, None
        with self._until_a_limit():
            self._walk(Node(self._problem.everything), work_on, cutoff)
        limit, self.stop = self.stop, searched
        bound = min(closed, self._least_open, incumbent.objective)
        if bound < cutoff():
            return Proof(bound, limit or stop, incumbent.nodes)
        self.is_exhaustive = True
        self.stop = None
        return Proof(bound, CLOSED, incumbent.nodes)

    @contextmanager
    def _until_a_limit(self) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            if error.claim not in (TIME_LIMIT, MAX_NODES):
                raise
            self.stop = error.claim

    def _begin_stage(self) -> None:
        self.incumbent.max_nodes = self._max_nodes or self.incumbent.nodes + DEFAULT_NODES

    def _search(self) -> None:
        """Run stages 1 to 4."""
        problem, incumbent = self._problem, self.incumbent
        self._begin_stage()
        node, grown = self.switches.grow() if self.switches else (problem.everything, None)
        relaxation = problem.within(node, loose=True)
        root = self.root = self._solve_root(relaxation, grown) if relaxation else None
        if root and not self._round_root(root):
            if incumbent.is_beaten_by(root):
                self._improve()
            if grown and incumbent.run and problem.utilities.parts:
                # The walk is a heuristic then, and a node of all the switches costs many solves.
                upper = np.maximum(node.upper, problem.values(incumbent.run))
                self._branch(Node(node._replace(upper=upper), root.objective, root))
                return
            self._branch(Node(problem.everything, root.objective, root))
            if self._least_open < incumbent.objective - incumbent.gap:
                return
        self.is_exhaustive = self.stop is None
        # Without a utility, `optimal` says that no node was lost to a failed solve.
        if incumbent.run and not (problem.utilities.parts or self._unsolved_are_empty()):
            self.is_exhaustive, self.stop = False, FAILED

    def _solve_root(self, relaxation: Relaxation, start: Run | None) -> Run | None:
        """Run the search that the user asked for, in at most half the time that is left."""
        incumbent = self.incumbent
        # Counts of thousands need every digit of the root to be rounded right. Switches do not.
        limits = incumbent.allowed(RANKING) if self.switches else incumbent.allowed()
        incumbent.nodes += 1
        deadline = incumbent.limits.deadline
        if np.isfinite(left := deadline.left()):
            deadline = Deadline(deadline.moment - left / 2)
        try:
            relaxation.solve(
                replace(limits, deadline=deadline), self._request, start, start is not None
            )
        except SolveError as error:
            if error.claim != INFEASIBLE:
                raise
        incumbent.renew_grace()
        best = relaxation.best() or start
        if best is None:
            self._unsolved.append(relaxation)
            deadline.check()
        elif best.stop == RAN_AWAY:
            self.root = best
            raise SolveError(UNBOUNDED, "the objective of the relaxation kept improving")
        elif deadline.left() <= 0:
            # The objective of a search that was cut short bounds no node.
            self.stop = TIME_LIMIT
        if relaxation.search is not None:
            incumbent.utility_size = relaxation.search.race.y_step.scale
        incumbent.consider(relaxation)
        return best

    def _round_root(self, root: Run) -> bool:
        """Look for a first whole point. Return whether HiGHS has settled the whole problem."""
        problem, incumbent = self._problem, self.incumbent
        if problem.is_linear:
            settings = {"mip_rel_gap": RELATIVE_GAP, "mip_abs_gap": incumbent.gap}
            settings |= {"mip_max_nodes": self._max_nodes} if self._max_nodes else {}
            found = self._try_linear(solve_linear(problem, problem.solver.program, settings), root)
            # HiGHS takes nearly whole values for whole, which a big M can turn into a false gain.
            if found.stop is None and incumbent.objective <= found.objective + incumbent.gap:
                self._unimprovable = incumbent.run
                return True
            if incumbent.run and found.stop in (TIME_LIMIT, MAX_NODES):
                raise SolveError(found.stop)
        if self.switches:
            self.switches.dive(root)
        else:
            incumbent.try_rounding(problem.values(root), root)
        if incumbent.run is None:
            return self._try_linear(nearest_whole(problem, root.point.x), root).stop == INFEASIBLE
        return False

    def _try_linear(self, found: LinearAnswer, root: Run) -> LinearAnswer:
        if found.values is not None:
            self.incumbent.renew_grace()
            self.incumbent.try_rounding(found.values, root)
        return found

    def _improve(self) -> None:
        """Move to a better neighbour, until there is none."""
        incumbent = self.incumbent
        self._begin_stage()
        while incumbent.leaf and (best := incumbent.run) and best is not self._unimprovable:
            if not self._problem.switches.all():
                step(incumbent, best, incumbent.leaf.fixed)
            if self.switches and incumbent.run is best and not self.is_exhaustive:
                self.switches.swap(best)
            self._unimprovable = best

    def _branch(self, root: Node) -> None:
        """Walk the tree by local solves."""
        problem, incumbent = self._problem, self.incumbent
        self._begin_stage()

        def work_on(node: Node, relaxation: Relaxation) -> list[Node]:
            inherited = node.parent and relaxation.inherit(node.parent)
            best = inherited or incumbent.solve(relaxation, node.parent)
            if best is None and not (incumbent.run and problem.utilities.parts):
                self._unsolved.append(relaxation)
            if best is None or not incumbent.is_beaten_by(best):
                return []
            self._try_if_whole(best)
            return self._split(Node(relaxation.node, best.objective, best))

        patience = max(_PATIENCE_TIMES_WIDTH / problem.solver.program.width, _LEAST_PATIENCE)
        if self._max_nodes or not problem.utilities.parts:
            patience = np.inf
        self._walk(root, work_on, lambda: incumbent.objective - incumbent.gap, patience)

    def _walk(
        self,
        root: Node,
        work_on: Callable[[Node, Relaxation], list[Node]],
        cutoff: Callable[[], float],
        patience: float = np.inf,
    ) -> None:
        """Work on each node whose bound is under the cutoff, until `patience` fruitless ones."""
        incumbent = self.incumbent
        order = itertools.count()
        heap: list[tuple[float, int, Node]] = []
        children = [root]
        best, last_node = None, np.inf
        while True:
            dive = [child for child in children[:1] if child.bound < cutoff()]
            for child in children[len(dive) :]:
                heapq.heappush(heap, (child.bound, -next(order), child))
            if incumbent.run is not best:
                best, last_node = incumbent.run, incumbent.nodes + patience
            self._least_open = min(
                heap[0][0] if heap else np.inf, dive[0].bound if dive else np.inf
            )
            if not dive and (self._least_open >= cutoff() or incumbent.nodes >= last_node):
                return
            incumbent.allowed()
            node = dive[0] if dive else heapq.heappop(heap)[2]
            relaxation = self._problem.within(node.ranges)
            children = work_on(node, relaxation) if relaxation else []

    def _split(self, node: Node) -> list[Node]:
        """Return the two halves of a node, the one to dive into first; none if it is a leaf."""
        lower, upper = node.ranges
        free = np.flatnonzero(lower < upper)
        if not free.size:
            return []
        values = self._problem.values(node.parent) if node.parent else np.zeros(lower.size)
        values = values.clip(lower, upper)
        below = np.floor(values + WHOLE)
        k = free[np.abs(values - below)[free].argmax()]
        raised, lowered = lower.copy(), upper.copy()
        lowered[k] = min(below[k], upper[k] - 1)
        raised[k] = lowered[k] + 1
        halves = [node._replace(ranges=r) for r in (Ranges(raised, upper), Ranges(lower, lowered))]
        # Raising a switch decides much, and lowering one little. Other variables are rounded.
        rises = self._problem.switches[k] or values[k] - lowered[k] >= 0.5
        return halves if rises else halves[::-1]

    def _search_leaf(
        self, values: Floats, start: Run | None, starts: int | None
    ) -> Relaxation | None:
        """Search the continuous variables from `start`, or else from the user's values."""
        limits = self.incumbent.limits
        leaf = self._problem.within(Ranges(values.round(), values.round()))
        if leaf is not None and not limits.reached(0):
            with suppress(SolveError):
                leaf.solve(limits, self._request._replace(starts=1), start, thorough=True)
                if leaf.search and starts != 1:
                    leaf.search.widen()
        return leaf

    def _unsolved_are_empty(self) -> bool:
        self.incumbent.renew_grace()
        try:
            return all(relaxation.is_empty() for relaxation in self._unsolved)
        except SolveError:
            return False

    def _bound(self, relaxation: Relaxation, enough: Tolerance) -> Proof:
        if relaxation.search is not None:
            return prove_search(relaxation.search, self.incumbent.limits, enough)
        run = relaxation.own_best
        if run is None:
            return Proof(-np.inf, STUCK)
        proof = prove_convex(relaxation.program, run.point)
        # The outcomes are fixed, so their utility only shifts the bound.
        return proof._replace(bound=proof.bound + run.objective - run.point.cost)

    def _try_if_whole(self, run: Run | None) -> None:
        if run is not None and run.objective < self.incumbent.objective:
            values = self._problem.values(run)
            if np.abs(values - values.round()).max() <= WHOLE:
                self.incumbent.try_rounding(values, run)
