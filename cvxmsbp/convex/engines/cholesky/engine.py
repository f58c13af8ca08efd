"""The engine made of our own kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate, Task
from cvxmsbp.convex.engines.base import Deadline, row_penalty
from cvxmsbp.convex.engines.cholesky.active_set import active_set
from cvxmsbp.convex.engines.cholesky.cones import Cones
from cvxmsbp.convex.engines.cholesky.interior_point import interior_point
from cvxmsbp.convex.engines.cholesky.layout import Placed, choose_layout
from cvxmsbp.convex.engines.cholesky.newton import newton
from cvxmsbp.convex.engines.cholesky.sweeps import DAMPING, first_copies, sweep
from cvxmsbp.convex.engines.cholesky.system import penalised_factor
from cvxmsbp.convex.subproblem import FAILED, SolveError

# The name under which these kernels are chosen and counted.
NAME = "CHOLESKY"
# The sweeps' penalty on an equality, over that on other rows. One whose multiplier is eliminated
# last, in the factor's tail, can be as good as exact.
_STIFFER_SHORT = 1e3
_STIFFER_LONG = 1e10

_Guess = Callable[[Iterate | None], Iterate]


class Sweeps(NamedTuple):
    """How a rough solve is made."""

    number: int = 6
    relaxation: float = 1.6
    penalty: Callable[[Assembly, Hessian, Iterate], float | Floats] = row_penalty


class NativeEngine:
    """An `Engine` for programs whose cones are all among `cones.KINDS`.

    Attributes
    ----------
    copies : ndarray
        The sweeps' copies of the rows' values, a row for each start.
    """

    def __init__(self, assembly: Assembly, sweeps: Sweeps | None = None) -> None:
        self._assembly = assembly
        self._sweeps = sweeps or Sweeps()
        self._cones = Cones.of(assembly.program)
        self._layout = choose_layout(assembly, self._cones)
        self.copies = np.empty(0)

    def solve(self, task: Task, near: Iterate | None, deadline: Deadline) -> Iterate:
        """Solve from `near` if that works, and else from afar.

        It cannot show that a program is infeasible or unbounded; it just fails on one.
        """
        has_cones = bool(self._assembly.program.cones)
        placed = self._layout.place(task.hessian, for_newton=has_cones)
        linear = placed.spread(task.linear)
        method = self._solve_with_cones if has_cones else _solve_without_cones

        def guess(origin: Iterate | None) -> Iterate:
            if origin is None:
                return Iterate(np.zeros(placed.size), np.zeros(placed.system.rows.offset.size))
            x = placed.spread(origin.x)
            if task.hessian.normals:
                x[placed.normal_slots] = np.array(task.hessian.normals) @ origin.x
            return Iterate(x, origin.duals.copy())

        x, duals = method(placed, linear, guess, near, deadline)
        return Iterate(x[placed.slot], duals)

    def begin(self, hessian: Hessian, starts: Iterate) -> None:
        """Factorise for the sweeps, and copy each start's row values."""
        self.change_hessian(hessian, starts)
        self._x = self._placed.spread(starts.x)
        self._duals = starts.duals
        self.copies = first_copies(
            self._placed.system, self._cones, self._penalties, self._x, self._duals
        )

    def change_hessian(self, hessian: Hessian, starts: Iterate) -> None:
        """Factorise for another Hessian, and leave the sweeps' state as it is."""
        self._placed = self._layout.place(hessian)
        system = self._placed.system
        in_tail = system.rows.own_slot >= system.pattern.column_start.size - 1
        stiffer = np.where(in_tail, _STIFFER_LONG, _STIFFER_SHORT)
        stiffer[~self._assembly.program.equalities] = 1.0
        self._penalties = stiffer * self._sweeps.penalty(self._assembly, hessian, starts)
        if self._assembly.program.cones:
            # A projection needs one penalty for all of a cone's rows.
            start = self._cones.start
            self._penalties[start[0] :] = self._penalties[start[:-1]].repeat(np.diff(start))
        self._factor, succeeded = penalised_factor(system, self._penalties, DAMPING)
        if not succeeded:
            raise SolveError(FAILED, "the factorisation broke down")

    def advance(self, linears: Floats, deadline: Deadline) -> Iterate:
        """Take a few sweeps from each start."""
        deadline.check()
        sweep(
            self._placed.system,
            self._cones,
            self._factor,
            self._penalties,
            self._placed.spread(linears),
            self._x,
            self._duals,
            self.copies,
            self._sweeps.number,
            self._sweeps.relaxation,
        )
        if not np.isfinite(self._x).all():
            raise SolveError(FAILED, "the sweeps overflowed")
        return Iterate(self._x[:, self._placed.slot], self._duals.copy())

    def _solve_with_cones(
        self,
        placed: Placed,
        linear: Floats,
        guess: _Guess,
        near: Iterate | None,
        deadline: Deadline,
    ) -> Iterate:
        x, duals = guess(near)
        cones = self._cones, placed.cone_slots
        if not newton(placed.system, *cones, linear, x, duals, near is not None, deadline):
            raise SolveError(FAILED, "Newton's method did not converge")
        return Iterate(x, duals)


def _solve_without_cones(
    placed: Placed, linear: Floats, guess: _Guess, near: Iterate | None, deadline: Deadline
) -> Iterate:
    """Solve by the active-set method: from `near`, or else from an interior point."""
    system = placed.system
    if near is not None:
        x, duals = guess(near)
        if active_set(system, linear, x, duals, deadline):
            return Iterate(x, duals)
    for origin in [None] if near is None else [near, None]:
        x, duals = guess(origin)
        if interior_point(system, linear, x, duals, origin is not None, deadline):
            inside = Iterate(x.copy(), duals.copy())
            # A degenerate solution has no clear active set, and the interior point will do.
            return Iterate(x, duals) if active_set(system, linear, x, duals, deadline) else inside
    raise SolveError(FAILED, "the interior-point method did not converge")
