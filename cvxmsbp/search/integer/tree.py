"""Branch and bound over the integer variables.

Working on a node means:

1. Solve its relaxation, by a descent from the parent's answer.
2. If the answer is whole, solve again with the integers fixed there. That may replace the
   *incumbent*, the best whole answer so far.
3. Drop the node unless it beats the incumbent.
4. Split the range of the variable with the largest fractional part.

The search dives, rounding up, until a node is dropped. It then takes the open node whose parent
had the lowest objective. A local solve is no bound, so this is a heuristic. A proof walks the tree
again, and drops a node only on the bound from `search.proof`.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import RAN_AWAY, Limits, Run
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.subproblem import INFEASIBLE, TIME_LIMIT, UNBOUNDED, SolveError
from cvxmsbp.search.integer.relaxation import WHOLE, Ranges, Relaxation, Relaxations
from cvxmsbp.search.integer.rounding import nearest_whole
from cvxmsbp.search.multistart import SearchRequest, with_grace
from cvxmsbp.search.proof.prove import prove_convex, prove_search
from cvxmsbp.search.proof.tree import CLOSED, NO_BOX, STUCK, TOO_MANY, Progress, Proof, Tolerance

MAX_NODES = "max_nodes"
# The relaxations that a search may solve, unless the user says otherwise.
DEFAULT_NODES = 1000
# The default search also ends after so many nodes in a row without a better incumbent. A wide
# problem gets fewer, since its nodes are dearer. On hundreds of stocks the longest wait for a
# better one was about 60 nodes.
_PATIENCE_TIMES_WIDTH = 30_000
_LEAST_PATIENCE = 80

# Without a proof, a node is dropped unless it might gain this share of the utility's size, which
# is the usual gap of mixed-integer solvers.
_WORTHWHILE = 1e-4
# The same for a problem without a utility, as a share of the objective's unit.
_WORTHWHILE_IF_CONVEX = 1e-6
# At these residuals a descent has taken a fifth of its steps, and its objective is seldom off by
# more than so many times that gain.
_ROUGH_PRIMAL = 2e-2
_ROUGH_DUAL = 5e-2
_ROUGH_ERROR = 10.0


class Node(NamedTuple):
    """A part of the integer variables' ranges."""

    ranges: Ranges
    bound: float = -np.inf
    """The parent's objective or, in a proof, a valid bound."""
    parent: Run | None = None


class IntegerSearch:
    """The tree of one problem.

    Attributes
    ----------
    best : Run or None
        The incumbent.
    leaf : Relaxation or None
        The solve that gave it, with every integer variable fixed.
    runaway : Run or None
        The answer of the whole relaxation, if its outcomes grew without end.
    nodes : int
        The number of relaxations solved.
    is_exhaustive : bool
        Whether the search left no node that might beat the incumbent, by its local solves.
    stop : str or None
        The limit that left nodes open, if one did.
    """

    def __init__(self, problem: Relaxations, limits: Limits, request: SearchRequest) -> None:
        self._problem = problem
        self._limits = limits
        self._request = request
        self._descent = SearchRequest(1, request.seed, settings=request.settings)
        self._tried: set[bytes] = set()
        self._unsolved: list[Relaxation] = []
        self._margin = _WORTHWHILE_IF_CONVEX
        self._least_open = -np.inf
        self._deadline = limits.deadline
        self.best: Run | None = None
        self.leaf: Relaxation | None = None
        self.runaway: Run | None = None
        self._improved_at = 0
        self._unrounded: Run | None = None
        self._seems_infeasible = False
        self.is_exhaustive = False
        self.nodes = 0
        self.stop: str | None = None

    def run(self, max_nodes: int | None, guess: Floats | None) -> None:
        """Search. `guess` has values of the integer variables to try first.

        Raises `SolveError` if the relaxation of the whole problem has no answer.
        """

        def cutoff() -> float:
            return self._incumbent - self._margin

        def work_on(node: Node, relaxation: Relaxation) -> list[Node]:
            if node.parent is None:
                best = self._solve_root(relaxation)
                if guess is not None:
                    self._try(guess, best)
            else:
                best = relaxation.inherit(node.parent) or self._solve(relaxation, node.parent)
            if best is None or best.objective >= cutoff():
                return []
            self._try_if_whole(best)
            return self._split(Node(relaxation.node, best.objective, best))

        width = self._problem.solver.program.width
        patience = np.inf if max_nodes else max(_PATIENCE_TIMES_WIDTH / width, _LEAST_PATIENCE)
        self.stop = self._walk(work_on, cutoff, max_nodes or DEFAULT_NODES, patience)
        self.is_exhaustive = self._least_open >= cutoff()
        if self.leaf and self.leaf.search and self._request.starts != 1:
            # The incumbent's continuous variables have had only a descent.
            self.leaf.search.widen()
            self._consider(self.leaf)

    def is_infeasible(self) -> bool:
        """Return whether every node was dropped on evidence that it holds no point."""
        if self.best is not None or not self.is_exhaustive:
            return False
        self._problem.solver.deadline = with_grace(self._limits.deadline)
        try:
            return all(relaxation.is_empty() for relaxation in self._unsolved)
        except SolveError:
            return False

    def prove(
        self, limits: Limits, max_nodes: float, tolerance: Tolerance, progress: Progress
    ) -> Proof:
        """Bound the objective over all whole values, and improve the incumbent on the way."""
        self._limits = limits
        closed = np.inf
        stop = STUCK

        def cutoff() -> float:
            return self._incumbent - (tolerance(self.best) / 2 if self.best else 0.0)

        def work_on(node: Node, relaxation: Relaxation) -> list[Node]:
            nonlocal closed, stop

            def enough(run: Run) -> float:
                """Return the gap at which this node can be dropped, or is better split."""
                lead = run.objective - cutoff()
                return max(lead if relaxation.is_leaf else abs(lead), tolerance(run) / 4)

            best = self._solve(relaxation, node.parent, for_proof=True)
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
                self._consider(relaxation)
                self._try_if_whole(best)
                if is_root and proof.stop in (TOO_MANY, NO_BOX):
                    stop = proof.stop
            worth_splitting = bound < cutoff() and stop == STUCK
            parent = best or node.parent or self.best
            children = self._split(Node(relaxation.node, bound, parent)) if worth_splitting else []
            closed = closed if children else min(closed, bound)
            progress(self.nodes, min(bound, closed, self._least_open), self._incumbent)
            return children

        limit = self._walk(work_on, cutoff, self.nodes + max_nodes)
        bound = min(closed, self._least_open, self._incumbent)
        if bound < cutoff():
            return Proof(bound, limit or stop, self.nodes)
        self.is_exhaustive = True
        self.stop = None
        return Proof(bound, CLOSED, self.nodes)

    @property
    def _incumbent(self) -> float:
        return np.inf if self.best is None else self.best.objective

    def _walk(
        self,
        work_on: Callable[[Node, Relaxation], list[Node]],
        cutoff: Callable[[], float],
        max_nodes: float,
        patience: float = np.inf,
    ) -> str | None:
        """Work on every node whose bound is under the cutoff; return the limit that ended that."""
        endless = np.full(self._problem.columns.size, np.inf)
        order = itertools.count()
        heap: list[tuple[float, int, Node]] = []
        dive = [Node(Ranges(-endless, endless))]
        grace = with_grace(self._limits.deadline)
        while dive or (heap and heap[0][0] < cutoff() and not self._is_idle(patience)):
            is_stranded = not dive and self.best is None
            node = dive.pop() if dive else heapq.heappop(heap)[2]
            self._least_open = heap[0][0] if heap else np.inf
            # The first answer gets some time and some nodes, whatever the limits.
            self._deadline = self._limits.deadline if self.best else grace
            self._problem.solver.deadline = self._deadline
            try:
                self._deadline.check()
                if self.nodes >= (max_nodes if self.best else max(max_nodes, DEFAULT_NODES)):
                    raise SolveError(MAX_NODES)
                if is_stranded:
                    self._round_root()
                relaxation = self._problem.within(node.ranges)
                children = work_on(node, relaxation) if relaxation else []
            except SolveError as error:
                if error.claim not in (TIME_LIMIT, MAX_NODES):
                    raise
                self._least_open = min(self._least_open, node.bound)
                return error.claim
            if node.parent is None and self.nodes == 1:
                grace = with_grace(self._limits.deadline)
            dive = [child for child in children[:1] if child.bound < cutoff()]
            for child in children[len(dive) :]:
                heapq.heappush(heap, (child.bound, -next(order), child))
        self._least_open = heap[0][0] if heap else np.inf
        return None

    def _is_idle(self, patience: float) -> bool:
        is_settled = self.best is not None or self._seems_infeasible
        return is_settled and self.nodes >= self._improved_at + patience

    def _round_root(self) -> None:
        """Try the whole values nearest to the root's answer, once."""
        root, self._unrounded = self._unrounded, None
        if root is not None:
            try:
                guess = nearest_whole(self._problem, root.point.x)
            except SolveError as error:
                self._seems_infeasible = error.claim == INFEASIBLE
            else:
                self._try(guess, root)

    def _split(self, node: Node) -> list[Node]:
        """Return the two halves of a node, the upper one first; none if it is a leaf."""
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
        return [
            node._replace(ranges=half) for half in (Ranges(raised, upper), Ranges(lower, lowered))
        ]

    def _solve_root(self, relaxation: Relaxation) -> Run | None:
        """Run the search that the user asked for, in at most half the time that is left."""
        self.nodes += 1
        self._unsolved.append(relaxation)
        deadline = self._limits.deadline
        if np.isfinite(left := deadline.left()):
            deadline = Deadline(deadline.moment - left / 2)
        try:
            relaxation.solve(replace(self._limits, deadline=deadline), self._request, None)
        except SolveError as error:
            if error.claim != INFEASIBLE:
                raise
            return None
        best = self._unrounded = relaxation.best()
        if best is not None:
            self._unsolved.clear()
            if best.stop == RAN_AWAY:
                self.runaway = best
                raise SolveError(UNBOUNDED, "the objective of the relaxation kept improving")
        if relaxation.search is not None:
            self._margin = _WORTHWHILE * relaxation.search.race.y_step.scale
        self._consider(relaxation)
        return best

    def _solve(
        self, relaxation: Relaxation, parent: Run | None, for_proof: bool = False
    ) -> Run | None:
        """Descend from `parent`: roughly, unless the answer may become the incumbent."""
        self.nodes += 1
        exact = self._node_limits
        rough = replace(exact, primal_tol=_ROUGH_PRIMAL, dual_tol=_ROUGH_DUAL)
        try:
            relaxation.solve(exact if for_proof else rough, self._descent, parent, for_proof)
            if relaxation.is_leaf and relaxation.search and not for_proof:
                first = relaxation.best()
                if first and first.objective < self._incumbent + _ROUGH_ERROR * self._margin:
                    relaxation.solve(exact, self._descent, first)
        except SolveError as error:
            if error.claim == TIME_LIMIT:
                raise
        self._consider(relaxation)
        # A descent that time cut short says nothing of its node.
        self._deadline.check()
        best = relaxation.best()
        if best is None and self.best is None:
            self._unsolved.append(relaxation)
        return best

    @property
    def _node_limits(self) -> Limits:
        return replace(self._limits, deadline=self._deadline)

    def _bound(self, relaxation: Relaxation, enough: Tolerance) -> Proof:
        if relaxation.search is not None:
            return prove_search(relaxation.search, self._limits, enough)
        run = relaxation.own_best
        if run is None:
            return Proof(-np.inf, STUCK)
        proof = prove_convex(relaxation.program, run.point)
        # The outcomes are fixed, so their utility only shifts the bound.
        return proof._replace(bound=proof.bound + run.objective - run.point.cost)

    def _consider(self, relaxation: Relaxation) -> None:
        """Take the answer of a leaf as the incumbent, if it is better."""
        if relaxation.is_leaf:
            self._tried.add(relaxation.node.lower.astype(np.int64).tobytes())
            best = relaxation.best()
            if best is not None and best.objective < self._incumbent:
                self.best = best
                self.leaf = relaxation
                self._improved_at = self.nodes

    def _try_if_whole(self, run: Run | None) -> None:
        if run is not None and run.objective < self._incumbent:
            values = self._problem.values(run)
            if np.abs(values - values.round()).max() <= WHOLE:
                self._try(values, run)

    def _try(self, values: Floats, start: Run | None) -> None:
        """Solve with the integer variables fixed at the whole numbers nearest to `values`."""
        whole = values.round()
        if whole.astype(np.int64).tobytes() not in self._tried and (
            leaf := self._problem.within(Ranges(whole, whole))
        ):
            self._solve(leaf, start)
