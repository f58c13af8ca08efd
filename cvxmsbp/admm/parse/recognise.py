"""Build a program straight from quadratic terms, l1 norms and linear constraints.

This keeps l1 norms as rows that can be soft-thresholded, which CVXPY's compiler would not.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.admm.parse.affine import Form, flat, reduction_targets, stack, triplets
from cvxmsbp.admm.parse.split import Split, attributes, check_finite, describe
from cvxmsbp.admm.program import Formulation, Program, Values
from cvxmsbp.errors import ProblemError

# The sign that turns a constraint's expression into t, and the least multiplier of t.
_CONSTRAINTS = {
    "Equality": (1.0, -np.inf),
    "Zero": (1.0, -np.inf),
    "Inequality": (1.0, 0.0),
    "NonNeg": (-1.0, 0.0),
}


class NotRecognisedError(ProblemError):
    """The problem has a term that only CVXPY's compiler can take."""

    def __init__(self, role: str, item: Any) -> None:
        super().__init__(role, item)

    def __str__(self) -> str:
        role, item = self.args
        return (
            f'solver="CHOLESKY" cannot take the {role} {describe(item)} ({type(item).__name__}). '
            "It takes quadratic terms and l1 norms of affine expressions, affine outcomes, and "
            "linear equalities, inequalities and bounds. Leave solver unset for this problem."
        )


def recognise(split: Split) -> Formulation:
    """Return the convex part as a program, or raise `NotRecognisedError`."""
    builder = _Builder(split)
    for term in split.terms:
        builder.require_variables(term.columns, "outcome term")
    for constraint in split.problem.constraints:
        builder.add_constraint(constraint)
    for variable in split.problem.variables():
        builder.add_attributes(variable)
    for leaf, costs in split.leaves:
        builder.add_cost(leaf, costs)

    def restore(x: Floats, multipliers: Floats) -> Values:
        values = {
            variable.id: x[split.reader.read(variable).columns].reshape(variable.shape, order="F")
            for variable in split.problem.variables()
        }
        duals, start = {}, 0
        for constraint in split.problem.constraints:
            own = multipliers[start : start + constraint.size]
            duals[constraint.id] = own.reshape(constraint.shape, order="F")[()]
            start += constraint.size
        return values, duals

    return Formulation(builder.program(), np.arange(builder.width), restore)


class _Builder:
    """Collects rows and squares; the user's constraints come first, in their own order."""

    def __init__(self, split: Split) -> None:
        self._split, self._reader = split, split.reader
        self.width = split.reader.variable_width
        self._rows: list[Form] = []
        self._lower, self._upper = [np.empty(0)], [np.empty(0)]
        self._squared: list[Form] = []
        self._square_weights = [triplets(np.empty((0, 0)))]
        self._square_count = 0

    def require_variables(self, columns: Any, role: str) -> None:
        if columns.size and columns.max() >= self.width:
            leaf, _ = next(self._reader.leaves(columns[columns >= self.width]))
            raise NotRecognisedError(role, leaf)

    def add_constraint(self, constraint: cp.Constraint) -> None:
        if type(constraint).__name__ not in _CONSTRAINTS:
            raise NotRecognisedError("constraint", constraint)
        sign, lower = _CONSTRAINTS[type(constraint).__name__]
        form = self._affine(constraint.expr, "constrained term")
        self._add_rows(form.scale(np.full(form.size, sign)), lower, np.inf)

    def add_attributes(self, variable: cp.Variable) -> None:
        for name in attributes(variable):
            if name in ("nonneg", "pos"):
                self._add_bound(variable, 0.0, -1.0)
            elif name in ("nonpos", "neg"):
                self._add_bound(variable, 0.0, 1.0)
            elif name == "bounds":
                for bound, sign in zip(variable.bounds, (-1.0, 1.0), strict=True):
                    self._add_bound(variable, getattr(bound, "value", bound), sign)
            else:
                raise NotRecognisedError(f"{name} attribute of", variable)

    def add_cost(self, leaf: cp.Expression, costs: Floats) -> None:
        kind = type(leaf).__name__.lower().removesuffix("approx")
        constant_rest = all(arg.is_constant() for arg in leaf.args[1:])
        if kind in ("abs", "norm1"):
            slopes = costs if kind == "abs" else costs[reduction_targets(leaf)]
            priced = np.flatnonzero(slopes)
            form = self._affine(leaf.args[0], "term").take(priced)
            self._add_rows(form, -slopes[priced], slopes[priced])
        elif kind == "quadform" and constant_rest:
            size = leaf.args[0].size
            rows, columns, values = triplets(leaf.args[1].value.reshape(size, size))
            self._add_square(leaf, rows, columns, costs[0] * values)
        elif kind == "power" and getattr(leaf.p, "value", leaf.p) == 2:
            self._add_square(leaf, np.arange(leaf.size), np.arange(leaf.size), costs)
        elif kind == "quad_over_lin" and constant_rest and leaf.args[1].value > 0:
            weights = costs[reduction_targets(leaf)] / leaf.args[1].value
            self._add_square(leaf, np.arange(weights.size), np.arange(weights.size), weights)
        else:
            raise NotRecognisedError("term", leaf)

    def program(self) -> Program:
        squared, rows = stack(self._squared), stack(self._rows)
        check_finite("The problem", squared.values, squared.offset, rows.values, rows.offset)
        quadratic = sp.csr_matrix((self.width, self.width))
        linear, constant = self._split.linear, self._split.constant
        if squared.size:
            i, j, values = map(np.concatenate, zip(*self._square_weights, strict=True))
            weights = sp.csr_matrix((values, (i, j)), shape=(squared.size,) * 2)
            inner = squared.matrix(self.width)
            quadratic = inner.T.tocsr() @ (weights @ inner)
            quadratic = (quadratic + quadratic.T).tocsr()
            linear = linear + (weights @ squared.offset + squared.offset @ weights) @ inner
            constant += squared.offset @ (weights @ squared.offset)
        matrix = rows.matrix(self.width)
        matrix.eliminate_zeros()
        lower, upper = np.concatenate(self._lower), np.concatenate(self._upper)
        return Program(
            quadratic, linear, constant, matrix, rows.offset, lower, upper, slice(0, 0), []
        )

    def _affine(self, expression: cp.Expression, role: str) -> Form:
        form = self._reader.read(expression)
        self.require_variables(form.columns, role)
        return form

    def _add_rows(self, form: Form, lower: Any, upper: Any) -> None:
        self._rows.append(form)
        self._lower.append(np.full(form.size, lower))
        self._upper.append(np.full(form.size, upper))

    def _add_bound(self, variable: cp.Variable, bound: Any, sign: float) -> None:
        bounds = flat(np.inf if bound is None else bound, variable.shape)
        form = self._reader.read(variable)._replace(offset=-bounds)
        form = form.take(np.flatnonzero(np.isfinite(bounds)))
        self._add_rows(form.scale(np.full(form.size, sign)), 0.0, np.inf)

    def _add_square(self, leaf: cp.Expression, rows: Any, columns: Any, values: Floats) -> None:
        self._squared.append(self._affine(leaf.args[0], "term"))
        start = self._square_count
        self._square_weights.append((rows + start, columns + start, values))
        self._square_count += leaf.args[0].size
