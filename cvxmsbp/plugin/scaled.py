"""A formulation in the units that the engines see, and the way back to the user's."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.offsets import without_common_part
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.scaling import Scaling
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.plugin.evaluation import Evaluation, flat, holding
from cvxmsbp.plugin.reading.forms import stack
from cvxmsbp.plugin.reading.formulation import Argument, Formulation
from cvxmsbp.search.starts import Linearisation

# An entry is judged by no less than this share of its unit, even if its variable is all zero.
_LEAST_SIZE = 1e-3


class Scaled:
    """`observed` are the sizes of an earlier answer, as in `convex.scaling`.

    Attributes
    ----------
    program : Program
    utilities : Utilities
    outcomes : Stack
    outcome_units : ndarray
        What 1 in each outcome is to the user. It is 1 but for the floors' thresholds.
    """

    def __init__(self, formulation: Formulation, observed: Floats | None = None) -> None:
        self.formulation = formulation
        self._relaxed: Scaled | None = None
        placed, program = formulation.utilities.placed, formulation.program
        found = {id(t.outcomes): without_common_part(t.outcomes, program) for t, _ in placed}
        utilities = formulation.utilities.with_maps(lambda p: found.get(id(p), [p])[0])
        # Each L of `convex.offsets`, with its outcomes' place.
        self._multiples = [(found[id(term.outcomes)].multiples, span) for term, span in placed]
        self.scaling = scaling = Scaling(program, utilities.terms, observed)
        self.program = scaling.program
        self.utilities = utilities.rescaled(scaling.units, scaling.cost_unit)
        self.outcomes = Stack(self.utilities.parts, self.program.width)
        self.outcome_units = np.ones(self.outcomes.offset.size)
        self.outcome_units[self.utilities.thresholds] = [f.unit for f in self.utilities.floors]

    @property
    def relaxed(self) -> Scaled:
        """The problem without the rows that `restricted_to` added."""
        return self._relaxed or self

    def restricted_to(self, program: Program) -> Scaled:
        """Return the problem whose `program` also has rows that fix the integer variables."""
        fixed = copy(self)
        fixed.program = program
        fixed._relaxed = self
        return fixed

    def values(self, x: Floats) -> dict[int, Floats]:
        """Return each variable's value at the scaled `x`, by its id."""
        x = x * self.scaling.units
        if self._relaxed is not None:
            # Adding zero turns -0 into 0.
            x[self.formulation.integers] = x[self.formulation.integers].round() + 0.0
        return self.formulation.values(x)

    def evaluation(self, x: Floats) -> Evaluation:
        """Return the user's expressions at the scaled `x`."""
        return self.evaluation_of(self.values(x))

    def evaluation_of(self, values: dict[int, Floats]) -> Evaluation:
        """Return the user's expressions where the variables have `values`, by their ids."""
        units = self.formulation.values(self.scaling.units)
        sizes = {}
        for key, value in values.items():
            own = np.abs(value)
            least = np.clip(own.max(initial=0), _LEAST_SIZE * units[key], units[key])
            sizes[key] = np.maximum(own, least)
        return Evaluation(values, sizes)

    def duals(self, run: Run) -> dict[int, Any]:
        """Return each constraint's dual value, by its id. Any integer variables are held fixed."""
        added = self.program.offset.size - self.relaxed.program.offset.size
        rows = self.scaling.duals(run.point.duals[added:])
        for multiples, span in self._multiples:
            if multiples is not None:
                rows -= (run.point.multipliers[span] * self.scaling.cost_unit) @ multiples
        duals = self.formulation.duals(rows)
        prices = run.multipliers * self.scaling.cost_unit / self.outcome_units
        for floor, place in zip(self.formulation.floors, self.utilities.thresholds, strict=True):
            duals[floor.id] = np.full(floor.shape, max(prices[place], 0.0))[()]
        return duals


def true_outcomes(scaled: Scaled, values: Mapping[int, Floats]) -> Floats | None:
    """Return the outcomes where the variables have `values`, if those give finite ones.

    A lifted atom's variable that has no value takes the atom's.
    """
    values = dict(values)
    at = Evaluation(values)
    for t, atom in scaled.formulation.lifted.stand_ins:
        if t.id not in values and all(variable.id in values for variable in atom.variables()):
            values[t.id] = at.value(atom)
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
    with holding(scaled.formulation.lifted.problem.variables(), values):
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
