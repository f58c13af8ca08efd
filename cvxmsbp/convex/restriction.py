"""A program with some of its variables fixed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxmsbp._types import Floats, Mask
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.sparse import submatrix
from cvxmsbp.convex.subproblem import Point


class Restriction:
    """The program in its `working` variables alone, with the others at their values in `x`.

    Attributes
    ----------
    program : Program
    outcomes : Stack
        Both in the working variables.
    columns, rows : ndarray
        The variables and the rows that were kept.
    inner : ndarray
        The rows that were left out, because they hold no working variable.
    fixed : ndarray
        The values of all the variables, with zeros for the working ones.
    """

    def __init__(self, whole: Program, outcomes: Stack, working: Mask, x: Floats) -> None:
        self.working = working
        self.columns = np.flatnonzero(working)
        self.fixed = np.where(working, 0.0, x)
        self.is_whole = self.columns.size == whole.width
        if self.is_whole:
            self.program = whole
            self.outcomes = outcomes
            self.rows = np.arange(whole.offset.size)
            self.inner = self.rows[:0]
            return

        width = self.columns.size
        place = np.where(working, working.cumsum() - 1, -1)
        kept = np.zeros(whole.offset.size, dtype=bool)
        kept[whole.owners[working[whole.rows.indices]]] = True
        kept[whole.flat_rows :] = True
        self.rows = np.flatnonzero(kept)
        self.inner = np.flatnonzero(~kept)

        values = whole.row_values(self.fixed)
        settled = whole.priced & ~kept
        constant = whole.constant + whole.upper[settled] @ np.abs(values[settled])
        linear = whole.linear
        if self.fixed.any():
            pull = whole.quadratic @ self.fixed
            constant += self.fixed @ (linear + pull / 2)
            linear = linear + pull
        self.program = replace(
            whole,
            quadratic=submatrix(whole.quadratic, self.columns, place, width),
            squares=whole.squares.restricted(place, self.fixed),
            linear=linear[self.columns],
            constant=float(constant),
            rows=submatrix(whole.rows, self.rows, place, width),
            offset=values[self.rows],
            lower=whole.lower[self.rows],
            upper=whole.upper[self.rows],
        )
        self.outcomes = outcomes.restricted(place, self.fixed)

    def narrow(self, point: Point) -> Point:
        """Return a point of the whole program in the working variables."""
        if self.is_whole:
            return point
        return point._replace(x=point.x[self.columns], duals=point.duals[self.rows])

    def widen(self, point: Point, duals: Floats) -> Point:
        """Return a point in all the variables. The inner rows keep their entries of `duals`."""
        if self.is_whole:
            return point
        x = self.fixed.copy()
        x[self.columns] = point.x
        duals = duals.copy()
        duals[self.rows] = point.duals
        return point._replace(x=x, duals=duals)
