"""Where the user's variables put the outcomes, which for a concave argument only CVXPY knows."""

from __future__ import annotations

from collections.abc import Mapping

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.convex.maps import AffineMap
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.plugin.evaluation import Evaluation
from cvxmsbp.plugin.nodes import flat, holding
from cvxmsbp.plugin.reading.forms import stack
from cvxmsbp.plugin.reading.formulation import Argument
from cvxmsbp.plugin.scaled import Scaled
from cvxmsbp.search.starts import Linearisation


def true_outcomes(scaled: Scaled, values: Mapping[int, Floats]) -> Floats | None:
    """Return the outcomes where the variables have `values`, if those give finite ones."""
    at = Evaluation(values)
    parts = []
    for expression, entries in scaled.formulation.arguments:
        if any(variable.id not in values for variable in expression.variables()):
            return None
        parts.append(flat(at.value(expression), expression.shape)[entries])
    outcomes = np.concatenate(parts) / scaled.outcome_units
    return outcomes if np.isfinite(outcomes).all() else None


def survey(scaled: Scaled, point: Point) -> Linearisation:
    """Describe a point for the informed starts."""
    arguments = scaled.formulation.arguments
    parts = scaled.utilities.parts
    if all(argument.expression.is_affine() for argument in arguments):
        return Linearisation(point.outcomes, parts)
    values = scaled.values(point.x)
    outcomes = true_outcomes(scaled, values)
    if outcomes is None:
        return Linearisation(point.outcomes, parts)
    with holding(scaled.formulation.problem.variables(), values):
        tangents = [
            _tangent(scaled, argument, point.x, outcomes[span]) or part
            for argument, part, span in zip(arguments, parts, scaled.outcomes.spans, strict=True)
        ]
    return Linearisation(outcomes, tangents)


def _tangent(scaled: Scaled, argument: Argument, x: Floats, outcomes: Floats) -> AffineMap | None:
    expression: cp.Expression = argument.expression
    try:
        with np.errstate(all="ignore"):
            gradients = {} if expression.is_affine() else expression.grad
        jacobian = sp.vstack([sp.csr_matrix(block) for block in gradients.values()]).T.tocsr()
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        # Not every atom has a gradient, and a tangent only suggests where to start.
        return None
    variables = stack([scaled.formulation.variables[variable.id] for variable in gradients])
    if jacobian.shape != (expression.size, variables.size) or not np.isfinite(jacobian.data).all():
        return None
    part = variables.then(jacobian[argument.entries]).as_map().rescaled(scaled.scaling.units)
    return AffineMap(part.columns, part.matrix, outcomes - part.apply(x))
