"""The function that the finish descends, and its line search.

For multipliers u and penalties p, minimising the augmented Lagrangian over y leaves f(x) plus

    E(z) = min_y  -U(y) + sum_i p_i (y_i - z_i - u_i / p_i)^2 / 2,        z = Gx,

up to a constant. E is the utility's Moreau envelope. One y-step gives its value, its gradient
p (z + u / p - y), and its Hessian, which is an `OutcomeMetric`: stiff between tied outcomes, and
otherwise about the utility's own curvature.
"""

from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.y_step import Proximal, YStep
from cvxmsbp.convex.subproblem import OutcomeMetric, QuadraticModel
from cvxmsbp.convex.tolerances import OBJECTIVE_NOISE

_STIFFEST_BEND = 1e16
# A step must gain this share of what its slope promised, and may end where the slope has fallen
# to the second share: the Wolfe conditions.
_SUFFICIENT_GAIN = 0.01
_FLAT_ENOUGH = 0.3
_MOST_TRIALS = 8
# A trial lies within these shares of the bracket, and at the last where no kink shows.
_TRIAL_RANGE = (0.001, 0.9)
_BLIND_TRIAL = 0.3


class Probe(NamedTuple):
    """E at some outcomes."""

    outcomes: Floats
    prox: Proximal
    gradient: Floats


class Trial(NamedTuple):
    """A point of a line search, with the change in value and the slope there."""

    length: float
    value: float
    slope: float
    probe: Probe


class Merit:
    """E for one penalty level and one estimate of the multipliers."""

    def __init__(self, y_step: YStep, level: float, multipliers: Floats) -> None:
        self._y_step = y_step
        self.level = level
        self.noise = OBJECTIVE_NOISE * y_step.scale
        self._penalty = level * y_step.unit
        self._shift = multipliers / self._penalty

    def at(self, outcomes: Floats) -> Probe:
        """Evaluate E."""
        shifted = outcomes + self._shift
        prox = self._y_step.prox(shifted, self.level)
        return Probe(outcomes, prox, self._penalty * (shifted - prox.y))

    def metric(self, prox: Proximal, damping: float | Floats, level: float) -> OutcomeMetric:
        """Return the Hessian, from a prox taken at `level`.

        Concave curvature is left out, and `damping` is the level that holds untied outcomes.
        """
        bend = (prox.bend.clip(0, _STIFFEST_BEND) * level + damping) / self.level
        normals = tuple(normal * np.sqrt(self.level / level) for normal in prox.normals)
        return OutcomeMetric(self._penalty, prox.block, bend / (1 + bend), normals)

    def model(self, probe: Probe, damping: float | Floats) -> QuadraticModel:
        """Return the quadratic model of E at `probe`."""
        return QuadraticModel(
            probe.outcomes, probe.gradient, self.metric(probe.prox, damping, self.level)
        )

    def line_search(self, start: Probe, end: Probe, rise: float) -> Trial:
        """Return a step that lowers E plus ``length * rise``.

        Where the whole step fails, it has crossed a kink. Tangents meet at a kink, and landing
        on it ties the outcomes that the next model must hold together.
        """
        change = end.outcomes - start.outcomes
        descent = rise + float(start.gradient @ change)

        def trial(length: float, probe: Probe) -> Trial:
            value = probe.prox.minimum - start.prox.minimum + length * rise
            slope = rise + float(probe.gradient @ change)
            if abs(value) <= self.noise:
                # Close to a solution the values are all rounding, and only slopes tell the truth.
                value = length * (descent + slope) / 2
            return Trial(length, value, slope, probe)

        low = trial(0.0, start)
        high = trial(1.0, end)
        if high.value <= (_SUFFICIENT_GAIN * descent if descent < 0 else self.noise):
            return high
        for _ in range(_MOST_TRIALS if descent < 0 else 0):
            width = high.length - low.length
            part = _BLIND_TRIAL
            if high.slope > 0:
                part = (high.slope - (high.value - low.value) / width) / (high.slope - low.slope)
            length = low.length + width * min(max(part, _TRIAL_RANGE[0]), _TRIAL_RANGE[1])
            middle = trial(length, self.at(start.outcomes + length * change))
            low, high = (low, middle) if middle.value > low.value else (middle, high)
            if low.slope >= _FLAT_ENOUGH * descent or low.length == high.length:
                break
        return low
