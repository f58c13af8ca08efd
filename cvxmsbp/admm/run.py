"""The state of one start, and the limits that every start obeys."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.subproblem import TIME_LIMIT, Point

# Why a run stopped, besides `TIME_LIMIT` and `FAILED` of the convex layer.
CONVERGED = "converged"
DROPPED = "dropped"
MAX_ITER = "max_iter"
STALLED = "stalled"
RAN_AWAY = "ran_away"
PAPER_RULE = "paper_rule"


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
    stop: str = DROPPED
    reported: int | None = -1
    """The line of the history that describes `point`, if one does."""
    imbalance: Floats | None = None
    """The utility's subgradient less the multipliers of the last exact solve; 0 if stationary."""
    is_flip: bool = False

    def summary(self) -> Run:
        """Return the run without its variables, which a long search could not afford to keep."""
        nothing = np.empty(0)
        point = self.point._replace(x=nothing, duals=nothing, multipliers=nothing)
        return replace(self, point=point, y=nothing, multipliers=nothing, imbalance=None)


@dataclass(frozen=True)
class Limits:
    """When a run stops."""

    max_iter: int
    deadline: Deadline
    primal_tol: float
    dual_tol: float

    def reached(self, iterations: int) -> str | None:
        """Return the limit that a run has reached after so many iterations, if any."""
        if self.deadline.left() <= 0:
            return TIME_LIMIT
        return MAX_ITER if iterations >= self.max_iter else None

    def loosened(self, primal_tol: float, dual_tol: float) -> Limits:
        """Return the limits with tolerances of at least these."""
        primal_tol, dual_tol = max(self.primal_tol, primal_tol), max(self.dual_tol, dual_tol)
        return replace(self, primal_tol=primal_tol, dual_tol=dual_tol)

    def met(self, iteration: Iteration, slack: float = 1.0) -> bool:
        """Return whether the residuals are within `slack` times the tolerances."""
        return (
            iteration.primal_residual <= slack * self.primal_tol
            and iteration.dual_residual <= slack * self.dual_tol
        )
