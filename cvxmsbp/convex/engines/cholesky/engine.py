"""The engine made of our own kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxmsbp._memory import check_memory
from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate, Task
from cvxmsbp.convex.engines.base import Deadline, row_penalty
from cvxmsbp.convex.engines.cholesky.active_set import active_set
from cvxmsbp.convex.engines.cholesky.envelope import Envelope
from cvxmsbp.convex.engines.cholesky.interior_point import interior_point
from cvxmsbp.convex.engines.cholesky.sweeps import DAMPING, sweep
from cvxmsbp.convex.engines.cholesky.system import System, penalised_factor
from cvxmsbp.convex.subproblem import FAILED, SolveError

# The name under which these kernels are chosen and counted.
NAME = "CHOLESKY"
# An envelope beats a general sparse factorisation while it has at most so many entries, or so
# many times the nonzeros.
_SMALL_ENVELOPE = 200_000
_MOST_FILL = 20
# The program's own matrix, that with a model, and two factors: the last and the next.
_BYTES_AN_ENTRY = 4 * 8
# The sweeps' penalty on an equality, over that on other rows. A long one is as good as exact.
_STIFFER_SHORT = 1e3
_STIFFER_LONG = 1e10


class Sweeps(NamedTuple):
    """How a rough solve is made."""

    number: int = 6
    relaxation: float = 1.6
    penalty: Callable[[Assembly, Hessian, Iterate], float | Floats] = row_penalty


class NativeEngine:
    """An `Engine` for programs without cones.

    Attributes
    ----------
    copies : ndarray
        The sweeps' copies of the rows' values, a row for each start.
    """

    def __init__(self, assembly: Assembly, sweeps: Sweeps | None = None) -> None:
        self._assembly = assembly
        self._sweeps = sweeps or Sweeps()
        self._envelope = Envelope(assembly)
        self.copies = np.empty(0)

    def solve(self, task: Task, near: Iterate | None, deadline: Deadline) -> Iterate:
        """Solve by the active-set method: from `near`, or else from an interior point.

        It cannot show that a program is infeasible or unbounded; it just fails on one.
        """
        self._check_fill()
        envelope = self._envelope
        system = self._system(task.hessian)
        size = system.start.size - 1
        linear = envelope.spread(task.linear, size)

        def guess(origin: Iterate | None) -> Iterate:
            if origin is None:
                return Iterate(np.zeros(size), np.zeros(system.rows.offset.size))
            return Iterate(envelope.spread(origin.x, size), origin.duals.copy())

        if near is not None:
            x, duals = guess(near)
            if active_set(system, linear, x, duals, deadline):
                return Iterate(x[envelope.slot], duals)
        for origin in [None] if near is None else [near, None]:
            x, duals = guess(origin)
            if interior_point(system, linear, x, duals, origin is not None, deadline):
                inside = Iterate(x[envelope.slot], duals.copy())
                if active_set(system, linear, x, duals, deadline):
                    return Iterate(x[envelope.slot], duals)
                # A degenerate solution has no clear active set, and the interior point will do.
                return inside
        raise SolveError(FAILED, "the interior-point method did not converge")

    def begin(self, hessian: Hessian, starts: Iterate) -> None:
        """Factorise for the sweeps, and copy each start's row values."""
        program = self._assembly.program
        self._x = self._envelope.spread(starts.x, self._envelope.size)
        self._duals = starts.duals
        self.change_hessian(hessian, starts)
        wanted = starts.duals + self._penalties * program.row_values(starts.x)
        self.copies = (wanted - wanted.clip(program.lower, program.upper)) / self._penalties
        self.copies = np.ascontiguousarray(self.copies)

    def change_hessian(self, hessian: Hessian, starts: Iterate) -> None:
        """Factorise for another Hessian, and leave the sweeps' state as it is."""
        stiffer = np.where(self._envelope.rows.own_slot >= 0, _STIFFER_LONG, _STIFFER_SHORT)
        stiffer[~self._assembly.program.equalities] = 1.0
        self._penalties = stiffer * self._sweeps.penalty(self._assembly, hessian, starts)
        self._rough_system = self._system(hessian)
        self._factor, succeeded = penalised_factor(self._rough_system, self._penalties, DAMPING)
        if not succeeded:
            raise SolveError(FAILED, "the factorisation broke down")

    def advance(self, linears: Floats, deadline: Deadline) -> Iterate:
        """Take a few sweeps from each start."""
        deadline.check()
        envelope = self._envelope
        sweep(
            self._rough_system,
            self._factor,
            self._penalties,
            envelope.spread(linears, envelope.size),
            self._x,
            self._duals,
            self.copies,
            self._sweeps.number,
            self._sweeps.relaxation,
        )
        if not np.isfinite(self._x).all():
            raise SolveError(FAILED, "the sweeps overflowed")
        return Iterate(self._x[:, envelope.slot], self._duals.copy())

    def _system(self, hessian: Hessian) -> System:
        check_memory(_BYTES_AN_ENTRY * self._envelope.entries, "The Cholesky factor")
        return self._envelope.system(hessian)

    def _check_fill(self) -> None:
        assembly = self._assembly
        cliques = sum(columns.size**2 for columns in assembly.cliques)
        nonzeros = assembly.program.quadratic.nnz + assembly.program.rows.nnz + cliques
        if self._envelope.entries > max(_MOST_FILL * nonzeros, _SMALL_ENVELOPE):
            raise SolveError(FAILED, "its factor would be mostly fill")
