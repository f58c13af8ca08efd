"""The engine made of our own kernels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate, Task
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeTerms
from cvxmsbp.convex.engines.cholesky.interior_point import interior_point
from cvxmsbp.convex.engines.cholesky.layout import choose_layout
from cvxmsbp.convex.engines.cholesky.multipliers import method_of_multipliers
from cvxmsbp.convex.engines.cholesky.newton import newton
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
        self._layout = choose_layout(assembly, ConeTerms(assembly.program))
        self.copies = np.empty(0)

    def solve(self, task: Task, near: Iterate | None, deadline: Deadline) -> Iterate:
        """Solve by Newton's method: from `near`, or else from an interior point.

        The interior-point method lacks exponential cones, so `multipliers` stands in for it.
        No method can show that a program is infeasible or unbounded; they just fail on one.
        """
        placed = self._layout.place(task.hessian)
        system, linear = placed.system, placed.spread(task.linear)

        def guess(origin: Iterate | None) -> Iterate:
            if origin is None:
                return Iterate(np.zeros(placed.size), np.zeros(system.program.offset.size))
            x = placed.spread(origin.x)
            if task.hessian.normals:
                x[placed.normal_slots] = np.array(task.hessian.normals) @ origin.x
            return Iterate(x, origin.duals.copy())

        def from_inside(origin: Iterate | None) -> Iterate | None:
            is_warm = origin is not None
            point, is_solved = interior_point(system, linear, guess(origin), is_warm, deadline)
            if point is None:
                return None
            if exact := newton(system, linear, point, deadline):
                return exact
            # A degenerate solution has no clear active set, and the interior point will do.
            return point if is_solved else method_of_multipliers(system, linear, point, deadline)

        found = near and newton(system, linear, guess(near), deadline)
        if system.cones.is_exponential.any():
            method = "method of multipliers"
            found = found or method_of_multipliers(system, linear, guess(near), deadline)
        else:
            method = "interior-point method"
            found = found or (near and from_inside(near)) or from_inside(None)
        if not found:
            raise SolveError(FAILED, f"the {method} did not converge")
        return Iterate(found.x[placed.slot], found.duals)

    def begin(self, hessian: Hessian, starts: Iterate) -> None:
        """Factorise for the sweeps, and copy each start's row values."""
        self.change_hessian(hessian, starts)
        self._x = self._placed.spread(starts.x)
        self._duals = starts.duals
        values = self._assembly.program.row_values(starts.x)
        self.copies = first_copies(self._placed.system, self._penalties, values, self._duals)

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
            start = system.cones.start
            self._penalties[start[0] :] = self._penalties[start[:-1]].repeat(np.diff(start))
        factor = system.factorise(system.cones.jacobian(self._penalties), DAMPING)
        if factor is None:
            raise SolveError(FAILED, "the factorisation broke down")
        self._factor = factor

    def advance(self, linears: Floats, deadline: Deadline) -> Iterate:
        """Take a few sweeps from each start."""
        deadline.check()
        system, linears = self._placed.system, self._placed.spread(linears)
        state = self._x, self._duals, self.copies
        for _ in range(self._sweeps.number):
            sweep(system, self._factor, self._penalties, linears, state, self._sweeps.relaxation)
        if not np.isfinite(self._x).all():
            raise SolveError(FAILED, "the sweeps overflowed")
        return Iterate(self._x[:, self._placed.slot], self._duals.copy())
