"""A formulation in the units that the engines see, and the way back to the user's."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.scaling import Scaling
from cvxmsbp.plugin.evaluation import Evaluation
from cvxmsbp.plugin.reading.formulation import Formulation

# An entry is judged by no less than this share of its unit, even if its variable is all zero.
_LEAST_SIZE = 1e-3


class Scaled:
    """`observed` are the sizes of an earlier answer, as in `convex.units`.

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
        self.scaling = scaling = Scaling(formulation.program, formulation.utilities.terms, observed)
        self.program = scaling.program
        self.utilities = formulation.utilities.rescaled(scaling.units, scaling.cost_unit)
        self.outcomes = Stack(self.utilities.parts, self.program.width)
        self.outcome_units = np.ones(self.outcomes.offset.size)
        self.outcome_units[self.utilities.thresholds] = [f.unit for f in self.utilities.floors]

    def values(self, x: Floats) -> dict[int, Floats]:
        """Return each variable's value at the scaled `x`, by its id."""
        return self.formulation.values(x * self.scaling.units)

    def evaluation(self, x: Floats) -> Evaluation:
        """Return the user's expressions at the scaled `x`."""
        values = self.values(x)
        units = self.formulation.values(self.scaling.units)
        sizes = {}
        for key, value in values.items():
            own = np.abs(value)
            sizes[key] = np.maximum(
                own, np.clip(own.max(initial=0), _LEAST_SIZE * units[key], units[key])
            )
        return Evaluation(values, sizes)

    def duals(self, run: Run) -> dict[int, Any]:
        """Return each constraint's dual value, by its id."""
        duals = self.formulation.duals(self.scaling.duals(run.point.duals))
        prices = run.multipliers * self.scaling.cost_unit / self.outcome_units
        for floor, place in zip(self.formulation.floors, self.utilities.thresholds, strict=True):
            duals[floor.id] = np.full(floor.shape, max(prices[place], 0.0))[()]
        return duals
