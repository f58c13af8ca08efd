"""The engine made of our own kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate, Task
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.active_set import active_set
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeTerms, conic_factor
from cvxmsbp.convex.engines.cholesky.cones import empty_jacobian
from cvxmsbp.convex.engines.cholesky.interior_point import ACCURATE, interior_point
from cvxmsbp.convex.engines.cholesky.layout import choose_layout
from cvxmsbp.convex.engines.cholesky.multipliers import method_of_multipliers
from cvxmsbp.convex.engines.cholesky.primal_dual import primal_dual
from cvxmsbp.convex.engines.cholesky.sweeps import DAMPING, first_copies, sweep
from cvxmsbp.convex.engines.penalties import common_penalty, row_loads
from cvxmsbp.convex.subproblem import FAILED, SolveError

# The name under which these kernels are chosen and counted.
NAME = "CHOLESKY"
# The sweeps' penalty on an equality, over that on other rows. One whose multiplier is eliminated
# last, in the factor's tail, can be as good as exact.
_STIFFER_SHORT = 1e3
_STIFFER_LONG = 1e10


def _loaded_penalties(assembly: Assembly, hessian: Hessian, starts: Iterate) -> Floats:
    loads = row_loads(assembly)
    return loads * common_penalty(assembly, hessian, starts, loads)


class Sweeps(NamedTuple):
    """How a rough solve is made."""

    number: int = 6
    relaxation: float = 1.6
    penalty: Callable[[Assembly, Hessian, Iterate], Floats] = _loaded_penalties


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
        terms = ConeTerms(assembly.program)
        self._cones = terms.cones
        self._layout = choose_layout(assembly, terms)
        self.copies = np.empty(0)

    def solve(self, task: Task, near: Iterate | None, deadline: Deadline) -> Iterate:
        """Solve by a Newton method: from `near`, or else from an interior point.

        The interior-point method lacks exponential cones, so `multipliers` stands in for it.
        No method can show that a program is infeasible or unbounded; they just fail on one.
        """
        placed = self._layout.place(task.hessian)
        system = placed.system
        posed = system, self._cones, placed.cone_slots, placed.spread(task.linear)

        def guess(origin: Iterate | None) -> Iterate:
            if origin is None:
                return Iterate(np.zeros(placed.size), np.zeros(system.rows.offset.size))
            x = placed.spread(origin.x)
            if task.hessian.normals:
                x[placed.normal_slots] = np.array(task.hessian.normals) @ origin.x
            return Iterate(x, origin.duals.copy())

        def refined(start: Iterate, method: Callable[..., bool] = primal_dual) -> Iterate | None:
            if self._assembly.program.cones:
                solved = method(*posed, *start, deadline)
            else:
                solved = active_set(system, posed[-1], *start, deadline)
            return Iterate(start.x[placed.slot], start.duals) if solved else None

        if near is not None and (found := refined(guess(near))):
            return found
        if self._cones.is_exponential.any():
            if found := refined(guess(near), method_of_multipliers):
                return found
            raise SolveError(FAILED, "the method of multipliers did not converge")
        for origin in [None] if near is None else [near, None]:
            x, duals = start = guess(origin)
            residual = interior_point(*posed, x, duals, origin is not None, deadline)
            if residual <= ACCURATE:
                # A degenerate solution has no clear active set, and the interior point will do.
                inside = Iterate(x[placed.slot], duals.copy())
                return refined(start) or inside
            if residual < np.inf and (found := refined(start, method_of_multipliers)):
                return found
        raise SolveError(FAILED, "the interior-point method did not converge")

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
        jacobian = empty_jacobian(self._cones, stiffer.size)
        jacobian.diagonal[:] = self._penalties
        cones = self._cones, self._placed.cone_slots
        self._factor, succeeded = conic_factor(system, *cones, jacobian, 1.0, DAMPING)
        if not succeeded:
            raise SolveError(FAILED, "the factorisation broke down")

    def advance(self, linears: Floats, deadline: Deadline) -> Iterate:
        """Take a few sweeps from each start."""
        deadline.check()
        sweep(
            self._placed.system,
            self._cones,
            self._placed.cone_slots.own,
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
