"""The best whole point so far, and the solves that may replace it.

The tree and its heuristics solve every node here, so that they share one count and one limit.
"""

from dataclasses import replace

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Limits, Run
from cvxmsbp.convex.subproblem import SolveError, failure_ignored
from cvxmsbp.search.integer.relaxation import Ranges, Relaxation, Relaxations
from cvxmsbp.search.multistart import SearchRequest, with_grace

MAX_NODES = "max_nodes"
# Without a whole point there is no answer at all, so the first gets this many nodes at least.
_NODES_FOR_A_FIRST_POINT = 200
# The relative gap, as mixed-integer solvers have it by default. A utility may be near zero, so with
# one it is a share of the utility's typical size.
RELATIVE_GAP = 1e-4
# Their absolute gap. It must hold both in the user's unit and in the scaled one.
_ABSOLUTE_GAP = 1e-6
# The primal and the dual residual at which a descent ends. At the first it has taken a fifth of its
# steps, and its objective is seldom off by more than `_ROUGH_ERROR` gaps. At the second it is right
# to within the gap. Only the final answer needs the user's own tolerances.
_ROUGH = 2e-2, 5e-2
_ROUGH_ERROR = 3.0
RANKING = 1e-3, 1e-2


class Incumbent:
    """The best whole point of one problem.

    Attributes
    ----------
    run : Run or None
    leaf : Relaxation or None
        The solve that gave it, with every integer variable fixed.
    nodes, max_nodes : int
        The number of relaxations solved, and the number at which `solve` raises `SolveError`.
    utility_size : float or None
        The typical size of the utility, once the root has shown it.
    is_proving : bool
        Whether every solve is a search to the user's tolerances, as a bound needs.
    """

    def __init__(self, problem: Relaxations, limits: Limits, request: SearchRequest) -> None:
        self.problem = problem
        self.limits = limits
        self.run: Run | None = None
        self.leaf: Relaxation | None = None
        self.nodes = 0
        self.max_nodes = np.inf
        self.utility_size: float | None = None
        self.is_proving = False
        self._descent = SearchRequest(1, request.seed, settings=request.settings)
        self._tried: set[bytes] = set()
        self.renew_grace()

    @property
    def objective(self) -> float:
        """Its objective; infinite while there is none."""
        return np.inf if self.run is None else self.run.objective

    @property
    def gap(self) -> float:
        """The least gain that is worth a node, in the scaled objective."""
        if self.utility_size is not None:
            return RELATIVE_GAP * self.utility_size
        for_user = _ABSOLUTE_GAP / self.problem.scaling.cost_unit
        return min(max(RELATIVE_GAP * abs(self.objective), for_user), _ABSOLUTE_GAP)

    def is_beaten_by(self, run: Run | None) -> bool:
        """Return whether `run` is better by more than the gap."""
        return run is not None and run.objective < self.objective - self.gap

    def renew_grace(self) -> None:
        """Give the first whole point some time from now on, whatever the time limit."""
        self.problem.solver.deadline = self._grace = with_grace(self.limits.deadline)

    def allowed(self, tolerances: tuple[float, float] = (0.0, 0.0)) -> Limits:
        """Return the limits of the next solve, or raise `SolveError` if there may be none."""
        deadline = self.problem.solver.deadline = self.limits.deadline if self.run else self._grace
        deadline.check()
        if self.nodes >= max(self.max_nodes, 0 if self.run else _NODES_FOR_A_FIRST_POINT):
            raise SolveError(MAX_NODES)
        limits = replace(self.limits, deadline=deadline)
        return limits if self.is_proving else limits.loosened(*tolerances)

    def solve(self, relaxation: Relaxation | None, parent: Run | None) -> Run | None:
        """Descend from `parent`: roughly, unless the answer may become the incumbent."""
        if relaxation is None:
            return None
        rough, closer = self.allowed(_ROUGH), self.allowed(RANKING)
        self.nodes += 1
        with failure_ignored():
            relaxation.solve(rough, self._descent, parent, thorough=self.is_proving)
            is_rough = relaxation.is_leaf and relaxation.has_utility and not self.is_proving
            first = relaxation.best() if is_rough else None
            if first and first.objective < self.objective + _ROUGH_ERROR * self.gap:
                relaxation.solve(closer, self._descent, first)
        self.consider(relaxation)
        # A descent that time cut short says nothing of its node.
        rough.deadline.check()
        return relaxation.best()

    def consider(self, relaxation: Relaxation, allowance: float = 0.0) -> None:
        """Take the answer of a leaf, if it is better, or worse by less than `allowance`."""
        best = relaxation.best() if relaxation.is_leaf else None
        if best is not None and best.objective < self.objective + allowance:
            self.run, self.leaf = best, relaxation

    def is_new(self, node: Ranges) -> bool:
        """Return whether this is the first time that a heuristic proposes `node`."""
        before = len(self._tried)
        # Adding zero turns -0 into 0.
        self._tried.add((np.concatenate(node) + 0.0).tobytes())
        return len(self._tried) > before

    def try_rounding(self, values: Floats, start: Run | None) -> None:
        """Solve with the integer variables fixed at the whole numbers nearest to `values`."""
        leaf = Ranges(values.round(), values.round())
        if self.is_new(leaf):
            self.solve(self.problem.within(leaf), start)
