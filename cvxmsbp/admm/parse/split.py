"""Check a problem, and split it into its CPT atoms and a convex remainder."""

from __future__ import annotations

from dataclasses import dataclass
from textwrap import shorten
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvxmsbp._types import Floats
from cvxmsbp.admm.parse.affine import Reader
from cvxmsbp.admm.sizes import check_size
from cvxmsbp.admm.terms import Term
from cvxmsbp.cpt.atom import CPTUtility
from cvxmsbp.errors import ProblemError


@dataclass(frozen=True)
class Split:
    """Minimise `remainder` less the weighted utility of each term, under the constraints."""

    problem: cp.Problem
    reader: Reader
    remainder: cp.Expression
    linear: Floats
    constant: float
    leaves: list[tuple[cp.Expression, Floats]]
    """The remainder is `linear` in the variables, plus `constant`, plus these weighted terms."""
    terms: list[Term]
    arguments: list[cp.Expression]

    @property
    def sign(self) -> float:
        """1 where the user minimises, and -1 where the user maximises."""
        return 1.0 if isinstance(self.problem.objective, cp.Minimize) else -1.0


def describe(item: Any) -> str:
    """Name an expression or constraint in a line, without all its data."""
    return f"`{shorten(str(item), 100, placeholder=' ...')}`"


def attributes(variable: cp.Variable) -> list[str]:
    """Return the names of the attributes that a variable was declared with."""
    settings = variable.attributes.items()
    return [name for name, setting in settings if setting is not None and setting is not False]


def split_problem(problem: cp.Problem) -> Split:
    """Split `problem`, or raise a `ProblemError`. The problem is only read."""
    _check_leaves(problem)
    for constraint in problem.constraints:
        if isinstance(constraint, cp.FiniteSet):
            raise ProblemError(
                "FiniteSet needs integer variables, which msbp_admm does not take. Use a range."
            )
        if not constraint.is_dcp():
            if _holds_atom(constraint):
                raise ProblemError(
                    f"CPTUtility stands in the constraint {describe(constraint)}. It may only "
                    "stand in the objective: move it there, with a weight."
                )
            raise ProblemError(
                f"The constraint {describe(constraint)} is not DCP. Rewrite it in convex form."
            )

    objective = problem.objective.args[0]
    if isinstance(problem.objective, cp.Maximize):
        objective = -objective
    reader = Reader(problem.variables())
    form = reader.read(objective)
    check_finite("The objective", form.values, form.offset)
    costs = np.bincount(form.columns, form.values, reader.width).astype(float)

    terms, arguments, convex_leaves = [], [], []
    for leaf, columns in reader.leaves(form.columns):
        if isinstance(leaf, CPTUtility):
            weight, costs[columns] = -costs[columns[0]], 0.0
            _check_atom(leaf, weight)
            if weight > 0:
                outcomes = reader.read(leaf.args[0])
                check_finite("The argument of CPTUtility", outcomes.values, outcomes.offset)
                terms.append(Term.from_triplets(leaf.preferences, weight, *outcomes))
                arguments.append(leaf.args[0])
        elif _holds_atom(leaf):
            raise ProblemError(
                f"CPTUtility stands inside the nonlinear term {describe(leaf)}. It may only be "
                "added, and multiplied by constants or Parameters."
            )
        elif not isinstance(leaf, cp.Variable):
            convex_leaves.append((leaf, costs[columns]))

    remainder = _without_atoms(objective)
    if not remainder.is_convex():
        culprit = next(
            (
                leaf
                for leaf, own in convex_leaves
                if not (leaf.is_convex() if own.max() >= 0 else leaf.is_concave())
            ),
            remainder,
        )
        raise ProblemError(
            f"Apart from CPTUtility the objective must be DCP, and {describe(culprit)} breaks "
            "that. Check its sign, declare Parameters that weight it with nonneg=True, and build "
            "risk terms with cvxmsbp.portfolio.risk, which takes singular covariances."
        )
    return Split(
        problem,
        reader,
        remainder,
        costs[: reader.variable_width],
        float(form.offset[0]),
        convex_leaves,
        terms,
        arguments,
    )


def check_finite(subject: str, *arrays: Floats) -> None:
    """Refuse coefficients that overflowed or came from a division by zero."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise ProblemError(
            f"{subject} has NaN or infinite coefficients. Look for a division by zero."
        )


def _check_leaves(problem: cp.Problem) -> None:
    variables = problem.variables()
    check_size("variable entries", sum(variable.size for variable in variables))
    for variable in variables:
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ProblemError(
                f"The variable {variable.name()} is integer or boolean, and msbp_admm takes "
                "continuous variables only. Relax it, and use an l1 penalty for sparsity."
            )
    for parameter in problem.parameters():
        if parameter.value is None:
            raise ProblemError(f"The Parameter {parameter.name()} has no value. Set its .value.")
    for constant in problem.constants():
        stored = constant.value.nnz if sp.issparse(constant.value) else constant.size
        check_size("coefficients in one expression", stored)
    for leaf in (*variables, *problem.parameters(), *problem.constants()):
        if leaf.is_complex():
            raise ProblemError(
                "The problem has complex variables or data. Write the real and imaginary parts "
                "separately."
            )
        if isinstance(leaf, cp.Variable):
            continue
        if not np.isfinite(leaf.value.data if sp.issparse(leaf.value) else leaf.value).all():
            named = isinstance(leaf, cp.Parameter)
            what = f"The Parameter {leaf.name()}" if named else f"A constant of shape {leaf.shape}"
            raise ProblemError(
                f"{what} holds NaN or infinite values. Drop or fill the missing data, and leave "
                "out infinite bounds."
            )


def _check_atom(atom: CPTUtility, weight: float) -> None:
    if weight < 0:
        raise ProblemError(
            "CPTUtility has the wrong sign, so the problem would seek low utility. Subtract it "
            "in cp.Minimize or add it in cp.Maximize, with a weight that is not negative."
        )
    if not atom.args[0].is_concave():
        raise ProblemError(
            f"The argument of CPTUtility must be affine or concave, and {describe(atom.args[0])} "
            "is not. Subtract convex costs from the outcomes; do not add them."
        )


def _holds_atom(node: Any) -> bool:
    if isinstance(node, CPTUtility):
        return not node.is_constant()
    return isinstance(node, Atom | cp.Constraint) and any(map(_holds_atom, node.args))


def _without_atoms(node: cp.Expression) -> cp.Expression:
    if isinstance(node, CPTUtility):
        return cp.Constant(node.value if node.is_constant() else 0.0)
    if not isinstance(node, Atom):
        return node
    args = [_without_atoms(arg) for arg in node.args]
    unchanged = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if unchanged else node.copy(args)
