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
on. The loose relaxation with the joiner and all the leavers bounds every swap for that joiner, and
shows which leavers it displaces. Joiners are tried in the order of their reduced costs.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.program import row_maxima
from cvxmsbp.search.integer.incumbent import Incumbent
from cvxmsbp.search.integer.relaxation import Ranges

# A row that is broken by less, in scaled units, is broken only by the engines' rounding.
_DUST = 1e-7
# Each step of shrinking removes this share of the excess, so the last switches go one by one.
_SHRINKING_SHARE = 1 / 3
# How often a dive may go back to try another child, after a dead end.
_FIRST_BACKTRACKS = 12
_SWAP_BACKTRACKS = 1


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
        is_other = np.ones(problem.rows.shape[1])
        is_other[problem.columns[problem.switches]] = 0.0
        others = problem.rows @ sp.diags(is_other)
        own = problem.rows[:, problem.columns] @ sp.diags(problem.switches / problem.units)
        largest = row_maxima(others, np.abs(others.data))
        self._is_mixed = largest > 0
        # A row with other variables is measured in those, so that the size of a big M is no matter.
        scale = sp.diags(1 / np.where(self._is_mixed, largest, 1.0))
        self._others, self._own, self._offset = scale @ others, scale @ own, scale @ problem.offset
        self._loosening = self._own.minimum(0)
        # The rows `sum(dependants) <= switch`.
        has_one_head = np.diff(self._loosening.indptr) == 1
        implying = self._own[~self._is_mixed & has_one_head & (self._offset == 0)]
        family = (implying < 0).T @ (implying > 0) + sp.diags(1.0 * problem.switches)
        self._family = sp.csr_matrix(family > 0, dtype=float)
        """Row j marks switch j, and those that must be off if it is."""
        self._heads = self._family.T.tocsr()

    def dive(self, node: Ranges, run: Run) -> None:
        """Look for a first whole point from `run`, the answer of the loose relaxation of `node`."""
        self._dive(self._children(node, run), run, _FIRST_BACKTRACKS)

    def swap(self, best: Run) -> None:
        """Try single flips and swaps, likeliest first, until one improves on `best`."""
        incumbent, problem = self._incumbent, self._problem
        on = problem.switches & (problem.values(best) > 0.5)
        free = np.where(problem.switches, 0.0, np.inf)
        decided, undecided = Ranges(on - free, on + free), Ranges(-free, on + free)
        base = incumbent.solve(problem.within(undecided, loose=True), best) or best
        # A switch cannot join while one that it depends on is off.
        may_join = problem.switches & (self._heads @ ~on == 1) & ~on
        gains = self._family @ (self._reach @ problem.reduced_costs(base))
        # Without a reduced cost, a joiner can only help by relieving a leaver of its rows or cost.
        has_slack = incumbent.is_beaten_by(base)
        ranked = [j for j in np.argsort(-gains) if may_join[j] and (has_slack or gains[j] > _DUST)]
        joiners = [[]] * has_slack + [[j] for j in ranked]
        sizes = self._sizes(base)

        @cache
        def swaps(rank: int) -> tuple[Run, list[Ranges]]:
            joiner = joiners[rank]
            wider: Run | None = base
            if joiner:
                node = undecided._replace(upper=undecided.upper + self._with_dependants(joiner))
                wider = incumbent.solve(problem.within(node, loose=True), base)
            if wider is None or not incumbent.is_beaten_by(wider):
                return base, []
            self.one_more = min(self.one_more, best.objective + wider.objective - base.objective)
            joined = Ranges(decided.lower.copy(), decided.upper + self._with_dependants(joiner))
            joined.lower[joiner] = 1.0
            # The best leaver is small, or has shrunk because the joiner resembles it.
            scores = self._sizes(wider) ** 2 / np.maximum(sizes, _DUST)
            nodes = [joined, *(self._off(joined, [k]) for k in np.argsort(scores) if on[k])]
            return wider, [node for node in nodes[not joiner :] if self._fits(node)]

        pairs = product(range(len(joiners)), range(on.sum() + 1))
        for rank, place in sorted(pairs, key=lambda pair: (pair[0] + 1) * (pair[1] + 1)):
            wider, nodes = swaps(rank)
            if self._dive(nodes[place : place + 1], wider, _SWAP_BACKTRACKS):
                return

    @property
    def _reach(self) -> sp.csr_matrix:
        """Row j marks the other variables that switch j limits when it is off."""
        return (self._loosening.T @ -abs(self._others)).sign()

    def _dive(self, nodes: list[Ranges], run: Run | None, backtracks: int) -> bool:
        """Search depth first from `run`, and return whether that replaced the incumbent."""
        incumbent = self._incumbent
        before = incumbent.run
        stack = [(node, run) for node in reversed(nodes)]
        while stack and incumbent.run is before:
            node, parent = stack.pop()
            is_open = self._fits(node) and incumbent.is_new(node)
            if is_open and (relaxation := self._problem.within(node, loose=True)):
                if (backtracks := backtracks - (parent is not run)) < 0:
                    break
                run = incumbent.solve(relaxation, parent)
                if run is not None and incumbent.is_beaten_by(run):
                    stack += [(child, run) for child in self._children(relaxation.node, run)[::-1]]
        return incumbent.run is not before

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
        closed = self._off(node, free & (sizes == 0) & (np.diff(self._heads.indptr) == 1))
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


def _decided(node: Ranges, switches: list[int] | Mask, values: Floats) -> Ranges:
    lower, upper = node.lower.copy(), node.upper.copy()
    lower[switches] = upper[switches] = values[switches]
    return Ranges(lower, upper)


def _column_maxima(matrix: sp.csr_matrix) -> Floats:
    return matrix.max(axis=0).toarray().ravel()
