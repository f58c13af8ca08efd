"""The state of one start, and the limits that every start obeys."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.steps.base import Point


class Iteration(NamedTuple):
    """One line of a start's history."""

    phase: str
    objective: float
    primal_residual: float
    dual_residual: float
    penalty: float


@dataclass
class Run:
    """One start: the w-step's point, the y-step's outcomes, and the multipliers that join them."""

    name: str
    point: Point
    y: Floats
    multipliers: Floats
    objective: float = np.inf
    history: list[Iteration] = field(default_factory=list)
    stop: str = "dropped"
    reported: int | None = -1
    """The line of the history that describes `point`, if one does."""

    def summary(self) -> Run:
        """Return the run without its arrays, which a long search could not afford to keep."""
        nothing = np.empty(0)
        point = self.point._replace(outcomes=nothing, x=None, duals=None, split=None)
        return replace(self, point=point, y=nothing, multipliers=nothing)


@dataclass(frozen=True)
class Limits:
    """When a run stops."""

    max_iter: int
    deadline: float
    primal_tol: float
    dual_tol: float

    def reached(self, iterations: int) -> str | None:
        """Return the limit that a run has reached after so many iterations, if any."""
        if time.perf_counter() >= self.deadline:
            return "time_limit"
        return "max_iter" if iterations >= self.max_iter else None

    def met(self, iteration: Iteration, slack: float = 1.0) -> bool:
        """Return whether the residuals are within `slack` times the tolerances."""
        return (
            iteration.primal_residual <= slack * self.primal_tol
            and iteration.dual_residual <= slack * self.dual_tol
        )


@dataclass
class Result:
    """How a solve ended. Without a `best` run, `reason` is CVXPY's word for why there is none."""

    reason: str
    best: Run | None = None
    runs: list[Run] = field(default_factory=list)
    baseline_objective: float | None = None
    resume: dict[str, Any] | None = None
    """What a warm start needs, as plain arrays so that pickles outlive these classes."""
