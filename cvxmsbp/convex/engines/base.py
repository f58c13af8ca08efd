"""What an engine is, and the record of which engines did the work."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from cvxmsbp._jit import clock
from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate, Task
from cvxmsbp.convex.subproblem import TIME_LIMIT, SolveError


class Deadline(NamedTuple):
    """A moment on `_jit.clock`, which stops while kernels compile."""

    moment: float = np.inf

    @classmethod
    def after(cls, seconds: float | None) -> Deadline:
        """Return the deadline that is so many seconds from now. None stands for no limit."""
        return cls() if seconds is None else cls(clock() + seconds)

    def left(self) -> float:
        """Return the seconds that remain."""
        return self.moment - clock()

    def check(self) -> float:
        """Return the seconds that remain, or raise a `SolveError` if there are none."""
        left = self.left()
        if left <= 0:
            raise SolveError(TIME_LIMIT, "time_limit was reached")
        return left


NEVER = Deadline()


class Engine(Protocol):
    """Solves the tasks of one assembly. Every method raises `SolveError` where it cannot."""

    def solve(self, task: Task, near: Iterate | None, deadline: Deadline) -> Iterate:
        """Solve accurately. The arrays of `near` are the engine's to overwrite."""

    def begin(self, hessian: Hessian, starts: Iterate) -> None:
        """Prepare for rough solves that share a Hessian, one from each row of `starts`."""

    def advance(self, linears: Floats, deadline: Deadline) -> Iterate:
        """Move each start toward the solution for its row of `linears`, as far as ADMM needs."""


class Choice(NamedTuple):
    """An engine's name, and how to make one for an assembly."""

    name: str
    make: Callable[[Assembly], Engine]


class EngineOrder(NamedTuple):
    """The engines for each kind of solve. Each takes over where the one before it fails."""

    baseline: tuple[Choice, ...]
    """For the program alone."""
    rough: tuple[Choice, ...]
    """For ADMM's w-steps."""
    exact: tuple[Choice, ...]
    """For the program plus a model."""
    screening: tuple[Choice, ...] = ()
    """For the early rounds that screen starts. If there is none, `rough` takes those too."""


@dataclass
class Ledger:
    """Which engines did the work."""

    solves: Counter[str] = field(default_factory=Counter)
    """The number of solves that each engine completed."""
    fallbacks: Counter[str] = field(default_factory=Counter)
    """How often each fallback happened, by its description."""
    rough_engine: str | None = None
    """The engine that took the latest w-step of ADMM, or else the first screening step."""
    baseline_engine: str | None = None

    def sentences(self) -> list[str]:
        """Return a sentence for each kind of fallback."""
        return [
            text if count == 1 else f"{text} ({count} times)"
            for text, count in self.fallbacks.items()
        ]
