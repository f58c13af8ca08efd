"""Small linear programs in HiGHS, with bounds that are recomputed from their duals."""

from __future__ import annotations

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


class Vertex(NamedTuple):
    """A solution. `bound` is infinite if there is none, and minus that if nothing was shown."""

    bound: float
    x: Floats
    duals: Floats


class LinearProgram:
    """Minimise ``cost @ x`` within bounds, where ``rows @ [x, 1] <= 0``."""

    def __init__(self, width: int) -> None:
        self._highs = highspy.Highs()
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(width, np.zeros(width), np.zeros(width))
        self._columns = np.arange(width, dtype=np.int32)
        self._cost = self._lower = self._upper = np.zeros(width)
        self.rows: Floats = np.empty((0, width + 1))

    def reset(self, lower: Floats, upper: Floats, rows: Floats) -> None:
        """Replace the bounds and all the rows."""
        count = len(self.rows)
        self._highs.deleteRows(count, np.arange(count, dtype=np.int32))
        self._highs.changeColsBounds(self._columns.size, self._columns, lower, upper)
        self._lower = lower
        self._upper = upper
        self.rows = self.rows[:0]
        self.add(rows)

    def set_cost(self, cost: Floats) -> None:
        """Replace the cost."""
        self._cost = cost
        self._highs.changeColsCost(self._columns.size, self._columns, cost)

    def add(self, rows: Floats) -> None:
        """Add rows, and keep the basis."""
        count = len(rows)
        i, j = np.nonzero(rows[:, :-1])
        start = np.searchsorted(i, np.arange(count)).astype(np.int32)
        ends = np.full(count, -np.inf), -rows[:, -1]
        self._highs.addRows(count, *ends, i.size, start, j.astype(np.int32), rows[i, j])
        self.rows = np.concatenate([self.rows, rows])

    def solve(self) -> Vertex:
        """Solve, and bound the minimum by the Lagrangian (Neumaier and Shcherbina, 2004)."""
        highs = self._highs
        highs.run()
        if highs.getModelStatus() not in (_STATUS.kOptimal, _STATUS.kInfeasible):
            highs.clearSolver()
            highs.run()
        status = highs.getModelStatus()
        if status != _STATUS.kOptimal:
            nothing = np.empty(0)
            return Vertex(np.inf if status == _STATUS.kInfeasible else -np.inf, nothing, nothing)
        solution = highs.getSolution()
        x = np.array(solution.col_value)
        duals = np.maximum(-np.array(solution.row_dual), 0.0)
        weighted = duals @ self.rows
        reduced = self._cost + weighted[:-1]
        ends = np.where(reduced > 0, self._lower, self._upper)
        # Toward an infinite end the reduced cost is within the tolerance of zero.
        bound = weighted[-1] + reduced @ np.where(np.isfinite(ends), ends, x)
        return Vertex(float(bound), x, duals)
