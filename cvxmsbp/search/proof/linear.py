"""Small linear programs in HiGHS, with bounds that are recomputed from their duals."""

from typing import NamedTuple

import highspy
import numpy as np

from cvxmsbp._types import Floats

_SETTINGS = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "simplex_iteration_limit": 10_000,
}
_STATUS = highspy.HighsModelStatus
# HiGHS refuses entries over 1e15, and is inexact long before. Larger rows are divided down to this.
_LARGEST_ENTRY = 1e6
# A reduced cost under 1e-12 of its summed terms is a basic column's zero, up to rounding.
_ZERO_REDUCED_COST = 1e-12


class Vertex(NamedTuple):
    """A solution. `bound` is +inf if the program is infeasible, and -inf if no bound was proven."""

    bound: float
    x: Floats
    duals: Floats


class LinearProgram:
    """Minimise ``cost @ x`` within bounds, where ``rows @ [x, 1] <= 0``.

    HiGHS only proposes multipliers. Every bound is computed from the rows as they stand here.
    """

    def __init__(self, width: int) -> None:
        self._highs = highspy.Highs()
        self._is_synchronised = True
        """Whether HiGHS has taken every change since the last `reset`."""
        for name, value in _SETTINGS.items():
            self._check(self._highs.setOptionValue(name, value))
        self._check(self._highs.addVars(width, np.zeros(width), np.zeros(width)))
        if not self._is_synchronised:
            raise RuntimeError(f"HiGHS {self._highs.version()} refuses the settings of a proof.")
        self._columns = np.arange(width, dtype=np.int32)
        self._cost = self._lower = self._upper = np.zeros(width)
        self._divisors = np.empty(0)
        self.rows: Floats = np.empty((0, width + 1))

    def reset(self, lower: Floats, upper: Floats, rows: Floats) -> None:
        """Replace the bounds and all the rows."""
        count = self._highs.getNumRow()
        self._is_synchronised = True
        self._check(self._highs.deleteRows(count, np.arange(count, dtype=np.int32)))
        self._check(self._highs.changeColsBounds(self._columns.size, self._columns, lower, upper))
        self._lower = lower
        self._upper = upper
        self._divisors = self._divisors[:0]
        self.rows = self.rows[:0]
        self.add(rows)

    def set_cost(self, cost: Floats) -> None:
        """Replace the cost."""
        self._cost = cost
        self._check(self._highs.changeColsCost(self._columns.size, self._columns, cost))

    def add(self, rows: Floats) -> None:
        """Add rows, and keep the basis."""
        count = len(rows)
        divisors = np.maximum(np.abs(rows).max(axis=1) / _LARGEST_ENTRY, 1.0)
        i, j = np.nonzero(rows[:, :-1])
        start = np.searchsorted(i, np.arange(count)).astype(np.int32)
        ends = np.full(count, -np.inf), -rows[:, -1] / divisors
        entries = j.astype(np.int32), rows[i, j] / divisors[i]
        self._check(self._highs.addRows(count, *ends, i.size, start, *entries))
        self._divisors = np.concatenate([self._divisors, divisors])
        self.rows = np.concatenate([self.rows, rows])

    def solve(self) -> Vertex:
        """Solve from the last basis, or from scratch if that proves no bound."""
        vertex = self._run()
        if vertex.bound == -np.inf:
            self._check(self._highs.clearSolver())
            vertex = self._run()
        return vertex

    def _run(self) -> Vertex:
        highs = self._highs
        if not self._is_synchronised or highs.run() == highspy.HighsStatus.kError:
            return _NO_BOUND
        status = highs.getModelStatus()
        solution = highs.getSolution()
        # HiGHS calls a solution unknown if its duality gap is relatively large, as beside zero.
        if status in (_STATUS.kOptimal, _STATUS.kUnknown) and solution.dual_valid:
            duals = np.maximum(-np.array(solution.row_dual), 0.0) / self._divisors
            return Vertex(self._dual_bound(self._cost, duals), np.array(solution.col_value), duals)
        if status == _STATUS.kInfeasible:
            # Farkas' lemma: some weighted sum of the rows is positive everywhere within the bounds.
            _, has_ray, ray = highs.getDualRay()
            if has_ray and self._dual_bound(0.0, np.maximum(-ray, 0.0) / self._divisors) > 0:
                return _NO_BOUND._replace(bound=np.inf)
        return _NO_BOUND

    def _dual_bound(self, cost: Floats | float, duals: Floats) -> float:
        """Return the least of the Lagrangian within the bounds (Neumaier and Shcherbina, 2004)."""
        weighted = duals @ self.rows
        reduced = cost + weighted[:-1]
        ends = np.where(reduced > 0, self._lower, self._upper)
        unbounded = np.isinf(ends)
        if unbounded.any():
            terms = 1 + duals @ np.abs(self.rows[:, :-1][:, unbounded])
            if (np.abs(reduced[unbounded]) > _ZERO_REDUCED_COST * terms).any():
                return -np.inf
        return float(weighted[-1] + reduced[~unbounded] @ ends[~unbounded])

    def _check(self, status: highspy.HighsStatus) -> None:
        self._is_synchronised &= status != highspy.HighsStatus.kError


_NO_BOUND = Vertex(-np.inf, np.empty(0), np.empty(0))
