"""Evaluate the user's own expressions at a solver's point, and leave the variables as they were."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.admm.parse.affine import flat, triplets
from cvxmsbp.admm.parse.split import Split
from cvxmsbp.admm.terms import Term


class Survey(NamedTuple):
    """The outcomes at a point, as the variables themselves move them."""

    outcomes: Floats
    terms: list[Term]
    """The terms, with each concave argument replaced by its tangent."""
    budgets: list[float]
    """For each of those, the sum of its variables' sizes."""


@contextmanager
def holding(problem: cp.Problem, values: Mapping[int, Any]) -> Iterator[None]:
    """Give the variables `values`, or none where it has none, until the block ends."""
    variables = problem.variables()
    kept = variables + [dual for c in problem.constraints for dual in c.dual_variables]
    before = [variable.value for variable in kept]
    try:
        for variable in variables:
            variable.save_value(values.get(variable.id))
        yield
    finally:
        for variable, value in zip(kept, before, strict=True):
            variable.save_value(value)


def current_outcomes(split: Split) -> Floats | None:
    """Return the outcomes at the variables' present values, if those give finite ones."""
    with np.errstate(all="ignore"):
        values = [argument.value for argument in split.arguments]
    if any(value is None for value in values):
        return None
    outcomes = np.concatenate([flat(value, np.shape(value)) for value in values])
    return outcomes if np.isfinite(outcomes).all() else None


def survey(split: Split, values: Mapping[int, Any], outcomes: Floats) -> Survey:
    """Describe a point at which the solver found `outcomes`.

    Those fall short of the true ones where nothing pushed a concave argument up to its bound.
    """
    entries = np.zeros(split.reader.width)
    for variable in split.problem.variables():
        entries[split.reader.read(variable).columns] = flat(values[variable.id], variable.shape)
    terms = split.terms
    if not all(argument.is_affine() for argument in split.arguments):
        with holding(split.problem, values):
            if (true := current_outcomes(split)) is not None:
                pairs = zip(terms, split.arguments, strict=True)
                outcomes, terms = true, [_tangent(split, *pair, entries) for pair in pairs]
    return Survey(outcomes, terms, [float(np.abs(entries[t.columns]).sum()) for t in terms])


def _tangent(split: Split, term: Term, argument: cp.Expression, entries: Floats) -> Term:
    try:
        gradients = {} if argument.is_affine() else argument.grad
    except (NotImplementedError, TypeError, ValueError):
        # Not every atom has a gradient, and a tangent only suggests where to start.
        return term
    if not gradients or any(gradient is None for gradient in gradients.values()):
        return term
    blocks = [sp.coo_matrix(gradient) for gradient in gradients.values()]
    columns = np.concatenate([split.reader.read(variable).columns for variable in gradients])
    at, rows, slopes = triplets(sp.vstack(blocks))
    offset = flat(argument.value, argument.shape)
    offset = offset - np.bincount(rows, slopes * entries[columns[at]], offset.size)
    return Term.from_triplets(term.preferences, term.weight, rows, columns[at], slopes, offset)


def largest_entry(variables: list[cp.Variable], values: Mapping[int, Any]) -> float:
    """Return the size of the largest entry of `variables`."""
    sizes = (np.abs(flat(values[v.id], v.shape)).max(initial=0) for v in variables)
    return float(max(sizes, default=0))


def violation(problem: cp.Problem, values: Mapping[int, Any]) -> float:
    """Return the largest violation of an equality or inequality, relative to what it holds."""
    largest = 0.0
    with holding(problem, values):
        for constraint in problem.constraints:
            kind = type(constraint).__name__
            if kind in ("Equality", "Inequality") and constraint.size:
                left, right = (flat(side.value, constraint.shape) for side in constraint.args)
                excess = np.abs(left - right) if kind == "Equality" else left - right
                if (excess > 0).any():
                    least = max(1.0, largest_entry(constraint.variables(), values))
                    largest = max(largest, (excess / np.maximum(np.abs(right), least)).max())
    return float(largest)
