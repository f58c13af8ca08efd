"""What the ADMM loop and the finish ask of a w-step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.outcomes import Metric
from cvxmsbp.admm.program import Values


class Point(NamedTuple):
    """A w-step's answer. Only the step that made it can read `x`, `duals` and `split`."""

    outcomes: Floats
    cost: float
    """The convex part of the objective, in the user's unit."""
    x: Any
    duals: Any
    split: Any = None
    exact: bool = False
    """Whether the point comes from a full solve, and so is feasible."""
    accurate: bool = False
    """Whether that solve met its solver's tolerances."""


class Model(NamedTuple):
    """``gradient'd + d'Wd / 2`` for d = outcomes - centre, which stands in for the utility."""

    centre: Floats
    gradient: Floats
    metric: Metric


class StepError(Exception):
    """A convex subproblem has no solution, or its solver failed. `status` is CVXPY's word."""

    def __init__(self, status: str, detail: str = "") -> None:
        super().__init__(detail or status)
        self.status = status


class WStep(ABC):
    """Minimises the convex part plus a quadratic in the outcomes, under the constraints."""

    name: str
    unit: float = 1.0
    """The typical size of the variables."""

    def __init__(self) -> None:
        self.fallbacks: list[str] = []

    @abstractmethod
    def exact(self, model: Model | None, near: Point | None) -> Point:
        """Solve accurately, starting from `near`. Without a model this is the convex baseline."""

    def rough(self, targets: Floats, penalty: Floats, near: Sequence[Point]) -> list[Point]:
        """Take ADMM's w-step toward each row of `targets`, only as accurately as ADMM needs."""
        metric, flat = Metric.diagonal(penalty), np.zeros(penalty.size)
        points = []
        for target, point in zip(targets, near, strict=True):
            try:
                points.append(self.exact(Model(target, flat, metric), point))
            except StepError:
                # One failed step only leaves its start where it was.
                points.append(point)
        return points

    @property
    def layout(self) -> Any:
        """What two steps must have in common to start from each other's `x` and `duals`."""
        return None

    @abstractmethod
    def restore(self, point: Point) -> Values:
        """Return the user's variables and duals at `point`."""
