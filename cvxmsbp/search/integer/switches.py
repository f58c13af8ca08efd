"""Heuristics for booleans that switch other variables off, as ``w <= cap * held`` does.

The relaxed value of such a *switch* says little, and rounding one at a time takes as many solves
as there are switches. So these heuristics solve *loose* relaxations (see `relaxation`), which leave
the undecided switches out, and read off the other variables what each switch must be:

- Its *size* is the distance by which they would break its rows if it were off. That is the size of
  the position. A switch that others depend on, as in ``long <= held``, adds their sizes to its own.
- It is *needed* if its size is not zero.

With just the needed switches on, two kinds of row can be broken, and a *dive* mends them in turn:

1. Shrink. A row of switches alone, such as ``sum(held) <= 10``, is broken. Turn off the smallest,
   a third of the excess at a time.
2. Round. A row such as ``w >= least * held`` is broken. Turn its switch on or off, whichever moves
   the variables less.

*Swaps* then improve the incumbent. A *joiner* is a switch that is off, and a *leaver* one that is
on. The loose relaxation with the joiner and all the leavers bounds every swap for that joiner.
Joiners are taken in the order of their reduced costs, and swaps in that of the estimate

    objective of that relaxation + c * (size of the leaver in it)^2,

where the *curvature* c is what the last swap with the same leaver showed.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.program import row_maxima
from cvxmsbp.search.integer.incumbent import Incumbent
from cvxmsbp.search.integer.linear import sparse_point
from cvxmsbp.search.integer.relaxation import Ranges, Relaxation

# A row that is broken by less, in scaled units, is broken only by the engines' rounding.
_DUST = 1e-7
# From this many switches on, the root is solved sooner by growing a set of them. This many join in
# each round, until a round gains less than this share of the objective.
_MANY = 150
_ENTERING = 25
_SLIGHT = 1e-4
# Each step of shrinking removes this share of the excess, so the last switches go one by one.
_SHRINKING_SHARE = 1 / 3
# How often a dive may go back to try another child, after a dead end.
_FIRST_BACKTRACKS = 12
_SWAP_BACKTRACKS = 1
# A swap that leaves no point counts as this loss, which is about the whole scaled objective.
_LOSS_IF_INFEASIBLE = 1.0


class _Swap(NamedTuple):
    """A swap that is yet to be tried."""

    wider: Run
    """The answer with both the joiner and the leaver."""
    objective: float
    """An estimate of the incumbent's objective with the joiner."""
    joined: Ranges
    """The incumbent's switches, with the joiner."""
    leaver: int
    size: float
    """The leaver's, in that answer."""


class Switches:
    """The switches of one problem. Every vector here has an entry for each integer variable.

    Attributes
    ----------
    one_more : float
        An estimate of the objective if one more switch than the rows allow could be on.
    """

    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent = incumbent
        self._problem = problem = incumbent.problem
        self.one_more = np.inf
        self._trials = np.zeros(problem.columns.size)
        self._curvatures: dict[int, float] = {}
        is_other = np.ones(problem.rows.shape[1])
        is_other[problem.columns[problem.switches]] = 0.0
        others = problem.rows @ sp.diags(is_other)
        own = problem.rows[:, problem.columns] @ sp.diags(problem.switches / problem.units)
        # Sizes are compared in the user's units, since scaling gives each position its own.
        units = problem.scaling.units
        self._units = units / np.median(units[others.indices[others.data != 0]])
        largest = row_maxima(others, np.abs(others.data) / self._units[others.indices])
        self._is_mixed = largest > 0
        # A row with other variables is measured in those, so that the size of a big M is no matter.
        scale = sp.diags(1 / np.where(self._is_mixed, largest, 1.0))
        self._others, self._own, self._offset = scale @ others, scale @ own, scale @ problem.offset
        self._loosening = self._own.multiply(self._own < 0).tocsr()
        # The rows `sum(dependants) <= switch`.
        has_one_head = np.diff(self._loosening.indptr) == 1
        implying = self._own[~self._is_mixed & has_one_head & (self._offset == 0)]
        family = (implying < 0).T @ (implying > 0) + sp.diags(1.0 * problem.switches)
        self._family = sp.csr_matrix(family > 0, dtype=float)
        """Row j marks switch j, and those that must be off if it is."""
        self._heads = self._family.T.tocsr()
        self._is_head = np.diff(self._heads.indptr) == 1

    def grow(self) -> tuple[Ranges, Run | None]:
        """Return a node that holds the answer of the loose root, and any rough answer known.

        With many switches this is column generation. It begins with those that a vertex of the
        linear constraints needs, and adds those with the largest reduced costs while that helps.
        """
        incumbent, problem = self._incumbent, self._problem
        node, best = problem.everything, None
        if self._is_head.sum() < _MANY or (values := sparse_point(problem).values) is None:
            return node, best
        chosen, run = self._is_head & (values > _DUST), None
        while True:
            trial = self._off(problem.everything, self._is_head & ~chosen)
            run = incumbent.solve(problem.within(trial, loose=True), best)
            if run is None:
                return problem.everything, None
            if best and run.objective > best.objective - _SLIGHT * abs(best.objective):
                return node, best
            node, best = trial, run
            chosen &= self._sizes(run) > 0
            gains = self._gains(run) * (self._is_head & ~chosen)
            chosen[np.argsort(-gains)[:_ENTERING]] = True

    def dive(self, root: Run) -> None:
        """Look for a first whole point, from the answer of the loose root."""
        if relaxation := self._problem.within(self._problem.everything):
            self._dive(self._children(relaxation.node, root), root, _FIRST_BACKTRACKS)

    def swap(self, best: Run) -> None:
        """Try single flips and swaps, likeliest first, until one improves on `best`."""
        incumbent, problem = self._incumbent, self._problem
        on = problem.switches & (problem.values(best) > 0.5)
        free = np.where(problem.switches, 0.0, np.inf)
        decided, undecided = Ranges(on - free, on + free), Ranges(-free, on + free)
        base = incumbent.solve(problem.within(undecided, loose=True), best) or best
        # A switch cannot join while one that it depends on is off.
        may_join = problem.switches & (self._heads @ ~on == 1) & ~on
        gains = self._gains(base)
        # Without a reduced cost, a joiner can only help by relieving a leaver of its rows or cost.
        has_slack = incumbent.is_beaten_by(base)
        ranked = [
            j
            for j in np.argsort(-gains / 2**self._trials)
            if may_join[j] and (has_slack or gains[j] > _DUST)
        ]
        swaps: list[_Swap] = []
        joiners: list[list[int]] = [[]] if has_slack else []
        for joiner in joiners + [[j] for j in ranked]:
            self._trials[joiner] += 1
            family = self._with_dependants(joiner)
            node = undecided._replace(upper=undecided.upper + family)
            wider = incumbent.solve(problem.within(node, loose=True), base) if joiner else base
            if wider is None or not incumbent.is_beaten_by(wider):
                continue
            # The other switches keep their values, so what they cost is added back.
            before_leaving = best.objective + wider.objective - base.objective
            self.one_more = min(self.one_more, before_leaving)
            joined = _decided(decided._replace(upper=decided.upper + family), joiner, family)
            sizes = self._sizes(wider)
            swaps += [
                _Swap(wider, before_leaving, joined, k, sizes[k])
                for k in np.flatnonzero(on).tolist()
                if self._fits(self._off(joined, [k]))
            ]
            if joiner and self._fits(joined):
                self._dive([joined], wider, _SWAP_BACKTRACKS)
            if incumbent.run is not best or self._try(swaps, least=1):
                return
        self._try(swaps, least=len(swaps))

    def _try(self, swaps: list[_Swap], least: int) -> bool:
        """Take `least` of the swaps, and any more that promise a gain. Say whether one gained."""
        incumbent, curvatures = self._incumbent, self._curvatures
        before, last_node = incumbent.run, incumbent.nodes + least
        while swaps and incumbent.run is before:
            usual = np.median(list(curvatures.values()) or _DUST)
            estimates = [s.objective + curvatures.get(s.leaver, usual) * s.size**2 for s in swaps]
            if incumbent.nodes >= last_node and min(estimates) > incumbent.objective:
                break
            wider, objective, joined, leaver, size = swaps.pop(np.argmin(estimates))
            if relaxation := self._posed(self._off(joined, [leaver])):
                run = incumbent.solve(relaxation, wider)
                loss = max(run.objective - objective, 0.0) if run else _LOSS_IF_INFEASIBLE
                curvatures[leaver] = loss / max(size, _DUST) ** 2
                if run and incumbent.is_beaten_by(run):
                    self._dive(self._children(relaxation.node, run), run, _SWAP_BACKTRACKS)
        return incumbent.run is not before

    def _gains(self, run: Run) -> Floats:
        """Return the sum of the reduced costs of the variables that each switch can turn off."""
        limited = (self._loosening.T @ -abs(self._others)).sign()
        return self._family @ (limited @ (self._problem.reduced_costs(run) / self._units))

    def _dive(self, nodes: list[Ranges], run: Run | None, backtracks: int) -> None:
        """Search depth first from `run`, until that replaces the incumbent."""
        incumbent = self._incumbent
        before = incumbent.run
        stack = [(node, run) for node in reversed(nodes)]
        while stack and incumbent.run is before:
            node, parent = stack.pop()
            if relaxation := self._posed(node):
                if (backtracks := backtracks - (parent is not run)) < 0:
                    break
                run = incumbent.solve(relaxation, parent)
                if run is not None and incumbent.is_beaten_by(run):
                    stack += [(child, run) for child in self._children(relaxation.node, run)[::-1]]

    def _posed(self, node: Ranges) -> Relaxation | None:
        """Return the loose relaxation of `node`, unless it is plainly empty or was tried before."""
        is_open = self._fits(node) and self._incumbent.is_new(node)
        return self._problem.within(node, loose=True) if is_open else None

    def _children(self, node: Ranges, run: Run) -> list[Ranges]:
        """Return nodes that come nearer to a whole point than `run`, likeliest first."""
        problem = self._problem
        sizes = self._sizes(run)
        free = problem.switches & (node.lower < node.upper)
        values = np.where(free, sizes > 0, problem.values(run).round())
        excess = self._others @ run.point.x + self._own @ values + self._offset
        excess[excess <= _DUST] = 0.0
        if not excess.any():
            return [Ranges(values, values)]
        # Otherwise each switch that is turned off would make way for one that is not needed yet.
        closed = self._off(node, free & (sizes == 0) & self._is_head)
        if (counting := excess * ~self._is_mixed).any():
            weights = self._own[counting.argmax()].toarray().ravel() * free * values
            smallest = [k for k in np.argsort(sizes) if weights[k] > 0]
            count = np.searchsorted(weights[smallest].cumsum(), _SHRINKING_SHARE * counting.max())
            batches = [smallest[: count + 1], *([k] for k in smallest)]
            return [*(self._off(closed, b) for b in batches), self._off(node, smallest[:1])]

        if_on = _column_maxima(sp.diags(excess) @ (self._own > 0)) * free * values
        nearest = 1.0 * (sizes >= if_on)
        clearest = [k for k in np.argsort(np.minimum(sizes, if_on)) if if_on[k] > 0]
        half = clearest[: (len(clearest) + 1) // 2]
        choices = [
            (closed, half, nearest),
            (node, half[:1], nearest),
            (node, half[:1], 1 - nearest),
        ]
        return [_decided(*choice) for choice in choices]

    def _sizes(self, run: Run) -> Floats:
        """Return each switch's size."""
        loosest = self._others @ run.point.x + self._offset + self._loosening.sum(axis=1).A1
        rows = self._loosening.tocoo()
        broken = (loosest[rows.row] - rows.data) * self._is_mixed[rows.row]
        own = np.zeros(rows.shape[1])
        np.maximum.at(own, rows.col, broken * (broken > _DUST))
        return self._family @ own

    def _with_dependants(self, switches: list[int] | Indices | Mask) -> Mask:
        chosen = np.zeros(self._family.shape[0])
        chosen[switches] = 1.0
        return self._heads @ chosen > 0

    def _off(self, node: Ranges, switches: list[int] | Indices | Mask) -> Ranges:
        return _decided(node, self._with_dependants(switches), np.zeros(node.lower.size))

    def _fits(self, node: Ranges) -> bool:
        """Return whether the rows of switches alone can hold within `node`."""
        lower, upper = np.clip(node, 0, 1)
        least = self._own @ lower + self._loosening @ (upper - lower) + self._offset
        return bool((least[~self._is_mixed] <= _DUST).all())


def _decided(node: Ranges, switches: list[int] | Mask, values: Floats | Mask) -> Ranges:
    lower, upper = node.lower.copy(), node.upper.copy()
    lower[switches] = upper[switches] = values[switches]
    return Ranges(lower, upper)


def _column_maxima(matrix: sp.csr_matrix) -> Floats:
    return matrix.max(axis=0).toarray().ravel()
