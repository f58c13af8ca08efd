"""Check a problem, and part its CPT atoms from its convex terms.

The atom may stand wherever DCP would accept a concave, nondecreasing function.

The search takes utilities in weighted sums: in the objective, and in a scalar constraint, a
*floor*. Anywhere else an atom U is *lifted*. A new variable t takes its place, under the floor

    U >= t.

By the rules of DCP, raising t never hurts the objective or a constraint. So some solution has
t = U, and the two problems have the same optimum. This is the hypograph form that CVXPY itself
gives a concave atom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvxmsbp._types import Floats
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.cpt.atom import CPTUtility
from cvxmsbp.errors import ProblemError
from cvxmsbp.plugin.evaluation import describe, kind, stored_value
from cvxmsbp.plugin.reading.forms import Form, check_size
from cvxmsbp.plugin.reading.reader import Reader, is_linear

RULE = "CPTUtility may stand wherever DCP would accept a concave, nondecreasing function."

_OWN_PACKAGES = ("cvxmsbp", "cvxpy", "builtins", "abc")
# A subclass that replaces one of these would report a utility other than the one optimised.
_FORMULAS = ("__call__", "utility", "numeric", "terms", "_terms", "_weights")


class Parted(NamedTuple):
    """A scalar expression as ``convex - sum(weight * atom)``."""

    convex: cp.Expression
    form: Form
    """The convex part, read."""
    atoms: list[tuple[CPTUtility, float]]
    """Those of positive weight."""


def sense(problem: cp.Problem) -> float:
    """Return 1 where the user minimises, and -1 where the user maximises."""
    return 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0


def part_objective(problem: cp.Problem, reader: Reader) -> Parted:
    """Part the objective, turned so that it is minimised."""
    objective = problem.objective.args[0]
    parted = _part(objective if sense(problem) > 0 else -objective, reader, "The objective")
    if any(weight < 0 for _, weight in parted.atoms):
        raise ProblemError(
            "CPTUtility has the wrong sign, so the problem would seek low utility. Subtract it "
            "in cp.Minimize or add it in cp.Maximize, with a weight that is not negative."
        )
    if not parted.convex.is_convex():
        raise ProblemError(
            f"Apart from CPTUtility the objective must be DCP, and "
            f"{describe(_culprit(parted, reader))} breaks that. Check its sign, declare "
            "Parameters that weight it with nonneg=True, and build risk terms with "
            "cvxmsbp.portfolio.risk, which takes singular covariances."
        )
    return parted


def part_floor(constraint: cp.Constraint, reader: Reader) -> Parted:
    """Part a constraint that holds an atom, turned so that it is at most zero."""
    excess = constraint.expr if kind(constraint) == "inequality" else -constraint.expr
    parted = _part(excess, reader, "A constraint")
    if not (all(weight > 0 for _, weight in parted.atoms) and parted.convex.is_convex()):
        raise ProblemError(
            f"{RULE} Read so, the constraint {describe(constraint)} is not DCP: it is no floor on "
            "utility, such as `CPTUtility(...) >= c` for a convex c."
        )
    return parted


def check_finite(subject: str, *arrays: Floats) -> None:
    """Refuse coefficients that overflowed or came from a division by zero."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise ProblemError(
            f"{subject} has NaN or infinite coefficients. Look for a division by zero."
        )


def check_problem(problem: cp.Problem) -> None:
    """Refuse variables, data and constraints that the method cannot take."""
    variables = problem.variables()
    check_size(sum(variable.size for variable in variables), "variable entries")
    data = [*problem.parameters(), *problem.constants()]
    if any(leaf.is_complex() for leaf in (*variables, *data)):
        raise ProblemError(
            "The problem has complex variables or data. Write the real and imaginary parts "
            "separately."
        )
    for leaf in data:
        _check_data(leaf)
    for constraint in problem.constraints:
        if isinstance(constraint, cp.FiniteSet):
            raise ProblemError(
                "msbp_admm does not take FiniteSet. Write `x == values @ z` and `cp.sum(z) == 1`, "
                "for a boolean variable z."
            )
        if not constraint.is_dcp() and not holds_atom(constraint):
            raise ProblemError(
                f"The constraint {describe(constraint)} is not DCP. Rewrite it in convex form."
            )


def holds_atom(node: Any) -> bool:
    """Return whether a CPT atom that depends on variables stands anywhere in `node`."""
    if isinstance(node, CPTUtility):
        return not node.is_constant()
    return isinstance(node, Atom | cp.Constraint) and any(map(holds_atom, node.args))


def _check_data(leaf: cp.Constant | cp.Parameter) -> None:
    value = stored_value(leaf)
    if value is None:
        raise ProblemError(f"The Parameter {leaf.name()} has no value. Set its .value.")
    if not np.isfinite(value.data if sp.issparse(value) else value).all():
        named = isinstance(leaf, cp.Parameter)
        what = f"The Parameter {leaf.name()}" if named else f"A constant of shape {leaf.shape}"
        raise ProblemError(
            f"{what} holds NaN or infinite values. Drop or fill the missing data, and leave "
            "out infinite bounds."
        )


def _part(expression: cp.Expression, reader: Reader, subject: str) -> Parted:
    form = reader.read(expression)
    check_finite(subject, form.values, form.offset)
    atoms = []
    constant = 0.0
    kept = np.ones(form.columns.size, dtype=bool)
    for leaf in reader.leaves(form):
        if isinstance(leaf.node, CPTUtility):
            own = form.columns == leaf.columns[0]
            kept &= ~own
            weight = -float(form.values[own].sum())
            outcomes = reader.read(leaf.node.args[0])
            if not outcomes.values.any():
                # No variable moves these outcomes, as in a column of cash.
                constant -= weight * leaf.node.numeric([outcomes.offset])
            elif weight:
                atoms.append((leaf.node, weight))
    offset = form.offset + constant
    rest = Form(np.array([kept.sum()]), form.columns[kept], form.values[kept], offset)
    convex = without_atoms(expression)
    return Parted(convex + constant if constant else convex, rest, atoms)


def check_atom(atom: CPTUtility, argument: cp.Expression) -> None:
    """Refuse an atom that cannot be optimised. `argument` is its own, with any atoms replaced."""
    if not argument.is_concave():
        raise ProblemError(
            f"The argument of CPTUtility must be affine or concave, and {describe(atom.args[0])} "
            "is not. Subtract convex costs from the outcomes; do not add them."
        )
    preferences = atom.preferences
    for item in (atom, preferences, preferences.value, preferences.weighting):
        for cls in type(item).__mro__:
            foreign = cls.__module__.partition(".")[0] not in _OWN_PACKAGES
            if foreign and (replaced := [name for name in _FORMULAS if name in vars(cls)]):
                raise ProblemError(
                    f"{cls.__name__} overrides {replaced[0]}, which the compiled solver would "
                    "ignore. Give your own curves as CustomValue or CustomWeighting."
                )


def _culprit(parted: Parted, reader: Reader) -> cp.Expression:
    """Return the first term of the wrong curvature for its sign, or else the whole."""
    costs = np.bincount(parted.form.columns, parted.form.values, reader.width)
    for node, columns, *_ in reader.leaves(parted.form):
        if not (node.is_convex() if costs[columns].max() >= 0 else node.is_concave()):
            return node
    return parted.convex


def without_atoms(node: cp.Expression) -> cp.Expression:
    """Return `node` with zero in the place of each atom that keeps it from being DCP."""
    if not isinstance(node, Atom) or node.is_dcp():
        return node
    if isinstance(node, CPTUtility):
        return cp.Constant(0.0)
    args = [without_atoms(arg) for arg in node.args]
    unchanged = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if unchanged else node.copy(args)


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
