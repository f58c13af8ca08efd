"""Where the atom may stand: wherever DCP would accept a concave, nondecreasing function.

The search takes utilities in weighted sums: in the objective, and in a scalar constraint, a
*floor*. Anywhere else an atom U is *lifted*. A new variable t takes its place, under the floor

    U >= t.

By the rules of DCP, raising t never hurts the objective or a constraint. So some solution has
t = U, and the two problems have the same optimum. This is the hypograph form that CVXPY itself
gives a concave atom.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.atom import Atom

from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.cpt.atom import CPTUtility
from cvxmsbp.errors import ProblemError
from cvxmsbp.plugin.evaluation import describe, kind
from cvxmsbp.plugin.reading.reader import is_linear
from cvxmsbp.plugin.reading.split import RULE, check_atom, without_atoms


class Lifted(NamedTuple):
    """A problem whose atoms are scalars in weighted sums. Its constraints keep their ids."""

    problem: cp.Problem
    stand_ins: list[tuple[cp.Variable, CPTUtility]]
    """Each t with its atom, after those that the atom's own argument holds."""


def lift(problem: cp.Problem, deadline: Deadline) -> Lifted:
    """Return the lifted problem, or raise a `ProblemError` where an atom breaks the rule."""
    stand_ins: list[tuple[cp.Variable, CPTUtility]] = []

    def stand_in(atom: CPTUtility) -> cp.Expression:
        stand_ins.append((cp.Variable(name=f"utility_{len(stand_ins) + 1}"), atom))
        return stand_ins[-1][0]

    lifter = _Rewriter(stand_in, deadline)
    as_concave = _Rewriter(lambda atom: _ConcaveUtility(atom.args[0], *atom.get_data()), deadline)

    def lifted(item: Any, takes_sums: bool) -> Any:
        args = [lifter.rewrite(arg, takes_sums) for arg in item.args]
        if all(new is old for new, old in zip(args, item.args, strict=True)):
            return item
        # The weights of a sum are judged later by their values, which Parameters need not declare.
        read = [without_atoms(as_concave.rewrite(arg, takes_sums)) for arg in item.args]
        if not item.copy(read).is_dcp():
            (culprit,) = next(filter(None, map(_first_without_curvature, read)), [item])
            raise ProblemError(f"{RULE} Read so, {describe(culprit)} is not DCP where it stands.")
        return item.copy(args)

    objective = lifted(problem.objective, takes_sums=True)
    constraints = [
        rule
        if rule.is_dcp()
        else lifted(rule, takes_sums=kind(rule) in ("inequality", "nonneg") and rule.size == 1)
        for rule in problem.constraints
    ]
    return Lifted(cp.Problem(objective, constraints + [u >= t for t, u in stand_ins]), stand_ins)


class _ConcaveUtility(CPTUtility):
    """The atom as the rule reads it, for CVXPY's own test of DCP."""

    def is_atom_concave(self) -> bool:
        return True


class _Rewriter:
    """Splits vectors of utilities into scalars, and replaces those that no weighted sum holds."""

    def __init__(self, replace: Callable[[CPTUtility], cp.Expression], deadline: Deadline) -> None:
        self._deadline = deadline
        self._replace = replace
        # The problem keeps every node alive, so no id is reused.
        self._known: dict[tuple[int, bool], cp.Expression] = {}

    def rewrite(self, node: cp.Expression, in_sum: bool) -> cp.Expression:
        """`in_sum` says whether only linear atoms stand between `node` and a weighted sum's top."""
        if not isinstance(node, Atom) or node.is_dcp():
            return node
        if (id(node), in_sum) not in self._known:
            self._known[id(node), in_sum] = self._rewrite_new(node, in_sum)
        return self._known[id(node), in_sum]

    def _rewrite_new(self, node: cp.Expression, in_sum: bool) -> cp.Expression:
        self._deadline.check()
        args = [self.rewrite(arg, in_sum and is_linear(node)) for arg in node.args]
        is_same = all(new is old for new, old in zip(args, node.args, strict=True))
        if not isinstance(node, CPTUtility):
            return node if is_same else node.copy(args)
        check_atom(node, args[0])
        atoms = [node if is_same else node.copy(args)]
        if node.shape:
            lotteries = args[0].T if node.axis == 0 else args[0]
            atoms = []
            for k in range(node.size):
                self._deadline.check()
                atoms.append(CPTUtility(lotteries[k], node.preferences, node.probabilities))
        scalars = atoms if in_sum else list(map(self._replace, atoms))
        return cp.hstack(scalars) if node.shape else scalars[0]


def _first_without_curvature(node: cp.Expression) -> list[cp.Expression]:
    """Return the innermost part of `node` that is neither convex nor concave, in a list."""
    if node.is_dcp():
        return []
    return next(filter(None, map(_first_without_curvature, node.args)), [node])
