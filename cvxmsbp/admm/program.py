"""The convex part of a problem as arrays, in the one form that every fast w-step reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.outcomes import OutcomeMap
from cvxmsbp.admm.snapping import snapped
from cvxmsbp.admm.terms import Term

Values = tuple[dict[int, Any], dict[int, Any]]
"""The values of the variables and the duals of the constraints, by their CVXPY ids."""


@dataclass(frozen=True)
class Program:
    """Minimise ``x'Px / 2 + q'x + constant + sum_i max(lower_i t_i, upper_i t_i)``, t = Ax + b.

    The slopes `lower` and `upper` bound a row's multiplier, and say what the row is: (-c, c) an
    l1 term, (0, inf) the inequality t <= 0, and (-inf, inf) an equality. The rows in `conic`
    have the last slopes too, but -t lies in `cones` there.
    """

    quadratic: sp.csr_matrix
    linear: Floats
    constant: float
    rows: sp.csr_matrix
    offset: Floats
    lower: Floats
    upper: Floats
    conic: slice
    cones: list[Any]

    @property
    def equalities(self) -> Any:
        """Which rows are equalities."""
        mask = np.isinf(self.lower)
        mask[self.conic] = False
        return mask

    def violation(self, x: Floats) -> float:
        """Return the largest violation of a constraint, in a program without cones."""
        values = self.rows @ x + self.offset
        excess = np.where(self.equalities, np.abs(values), values)
        return float(excess[np.isinf(self.upper)].max(initial=0))

    def lagrangian(self, x: Floats, duals: Floats) -> Floats:
        """Return the Lagrangian at each row of `x` and `duals`.

        It is the cost at a solution, and is off only to second order at a rough one.
        """
        slope = self.linear + (self.quadratic @ x.T).T / 2 if self.quadratic.nnz else self.linear
        values = (self.rows @ x.T).T + self.offset
        return self.constant + np.vecdot(x, slope) + np.vecdot(duals, values)


class Formulation(NamedTuple):
    """A program, and how it relates to the user's problem."""

    program: Program
    position: Indices
    """The entry of x for each leaf column that the outcomes use."""
    restore: Callable[[Floats, Floats], Values]
    """From x and the rows' multipliers to the user's values."""


class Scaled:
    """A formulation with its outcomes attached, rescaled so that solvers see numbers near 1.

    Sparse outcomes become variables of their own, tied to x by equalities.
    """

    def __init__(
        self, formulation: Formulation, terms: Sequence[Term], unit: float | None = None
    ) -> None:
        self._formulation = formulation
        source = formulation.program
        self.unit = _power_of_two(unit or _typical_entry(source))
        """What 1 in x is in the user's variables."""
        self.outcomes = OutcomeMap(terms, formulation.position, source.linear.size, self.unit)
        program = _with_equalities(source, *self.outcomes.links())
        self.cost_unit = _typical_force(program, terms, self.unit) * self.unit
        """What 1 in the program's objective is in the user's."""

        rows = program.rows
        owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        norms = _row_norms(rows)
        norms[program.conic] = 1.0
        self.dual_unit = self.cost_unit / (self.unit * norms)
        """What 1 in each row's multiplier is in the user's."""
        self.program = replace(
            program,
            quadratic=program.quadratic * (self.unit**2 / self.cost_unit),
            linear=program.linear * (self.unit / self.cost_unit),
            constant=program.constant / self.cost_unit,
            rows=sp.csr_matrix((rows.data / norms[owners], rows.indices, rows.indptr), rows.shape),
            offset=program.offset / (self.unit * norms),
            lower=program.lower / self.dual_unit,
            upper=program.upper / self.dual_unit,
        )

    def restore(self, x: Floats, duals: Floats) -> Values:
        """Return the user's values at a solution."""
        height, width = self._formulation.program.rows.shape
        x = snapped(self.program, x)
        return self._formulation.restore(self.unit * x[:width], (duals * self.dual_unit)[:height])


def _with_equalities(program: Program, rows: sp.csr_matrix, offset: Floats) -> Program:
    """Add equalities, which may use new variables."""
    if not offset.size:
        return program
    width = rows.shape[1]
    quadratic, old_rows = program.quadratic.copy(), program.rows.copy()
    quadratic.resize(width, width)
    old_rows.resize(old_rows.shape[0], width)
    infinite = np.full(offset.size, np.inf)
    return replace(
        program,
        quadratic=quadratic,
        linear=np.append(program.linear, np.zeros(width - program.linear.size)),
        rows=sp.vstack([old_rows, rows], format="csr"),
        offset=np.append(program.offset, offset),
        lower=np.append(program.lower, -infinite),
        upper=np.append(program.upper, infinite),
    )


def _row_norms(rows: sp.csr_matrix) -> Floats:
    """Return the size of each row's largest entry, or 1 for a row without any."""
    norms, filled = np.zeros(rows.shape[0]), np.diff(rows.indptr) > 0
    norms[filled] = np.maximum.reduceat(np.abs(rows.data), rows.indptr[:-1][filled])
    return np.where(norms > 0, norms, 1.0)


def _typical_entry(program: Program) -> float:
    """Guess the variables' size from the right-hand sides, such as a budget's.

    Too small a guess is the milder mistake, since the solvers' tolerances grow with x.
    """
    lengths = np.diff(program.rows.indptr)
    sizes = np.abs(program.offset) / _row_norms(program.rows)
    # A smaller right-hand side is what rounding left of a zero, as in sum(held + trades) == 1.
    telling = (lengths > 0) & (sizes >= 1e-6)
    telling[program.conic] = False

    def median(chosen: Any) -> float:
        return float(np.quantile(sizes[chosen], 0.5, method="lower")) if chosen.any() else np.nan

    if (telling & program.equalities).any():
        return median(telling & program.equalities)
    forcing = telling & np.isinf(program.upper) & (program.offset > 0)
    allowing = telling & ~forcing
    room = np.fmin(median(allowing & (lengths == 1)), median(allowing & (lengths > 1)))
    return float(max(np.nan_to_num(room, nan=1.0), sizes[forcing].max(initial=0)))


def _power_of_two(size: float) -> float:
    """Round to a factor that scales without error, so that bounds come back exact."""
    return float(2 ** np.round(np.log2(size)))


def _typical_force(program: Program, terms: Sequence[Term], unit: float) -> float:
    """Guess the size of the objective's gradient where the variables are of size `unit`."""
    priced = np.isfinite(program.upper)
    forces = [
        0.1 * unit * program.quadratic.diagonal().mean(),
        np.abs(program.linear).max(),
        (program.upper[priced] @ abs(program.rows[priced])).mean() if priced.any() else 0.0,
    ]
    for term in terms:
        share = term.coefficients.size / (term.offset.size * max(term.columns.size, 1))
        forces.append(0.2 * share * term.entry_size * term.slope(term.entry_size * unit))
    return float(max(forces)) or 1.0
