"""Rescale a program so that engines see numbers near 1.

With D the variables' units (see `units`), T a transform of the rows and c the objective's unit,

    x = D x~,        t~ = T t,        cost = c cost~,        duals = c T' duals~.

T divides each equality, inequality and priced row by its own size. A cone's rows cannot be
scaled one by one, but each cone has transforms that map it onto itself:

    u v >= |z|^2            u / a,  v / b,  z / sqrt(a b)          (a rotated second-order cone)
    u^p v^(1-p) >= |z|      u / a,  v / b,  z / (a^p b^(1-p))
    y exp(x / y) <= z       (x - y log(b / a)) / a,  y / a,  z / b

They matter because CVXPY writes ``sum_squares(w) <= t`` with u = t and v = 1, whatever the size of
t. All factors on variables and plain rows are powers of two, so bounds come back exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.program import Program, row_maxima
from cvxmsbp.convex.units import Utility, infer_units

# An inequality whose offset is over this many times its terms is scaled by its offset instead.
_FAR = 16.0
# Sizes within this factor of each other are not worth a transform that tells them apart.
_ALIKE = 16.0
# Typical gradients are about these shares of the curvature, and of a utility's slope.
_CURVATURE_SHARE = 0.1
_UTILITY_SHARE = 0.2
# A stiff term may raise the objective's unit this far above the utility's force, unless that
# leaves its own coefficients above the second figure.
_MOST_OVER_UTILITY = 1e3
_LARGEST_COEFFICIENT = 1e6


class Scaling:
    """A program in scaled form, and the way back.

    Attributes
    ----------
    program : Program
    units : ndarray
        What 1 in each scaled variable is in the original one.
    cost_unit : float
        What 1 in the scaled objective is in the original one.
    row_units : ndarray
        The same for each row. It is only part of T for the rows of cones.
    """

    def __init__(
        self, source: Program, utilities: Sequence[Utility], observed: Floats | None = None
    ) -> None:
        rotation = _rotation(source)
        rotated = _transformed(source, rotation)
        self.units = units = infer_units(rotated, utilities, observed)
        self.cost_unit = cost_unit = _cost_unit(source, utilities, units)

        rows = rotated.rows
        entries = rows.data * units[rows.indices]
        self.row_units, shear = _row_units(rotated, row_maxima(rows, np.abs(entries)))
        entries /= self.row_units[rotated.owners]
        quadratic = source.quadratic.copy()
        quadratic.data *= units[quadratic.indices]
        quadratic.data *= np.repeat(units / cost_unit, np.diff(quadratic.indptr))
        squares = [part.rescaled(units, cost_unit**-0.5) for part in source.squares.parts]
        scaled = replace(
            source,
            quadratic=quadratic,
            squares=Stack(squares, source.width),
            linear=source.linear * (units / cost_unit),
            constant=source.constant / cost_unit,
            rows=sp.csr_matrix((entries, rows.indices, rows.indptr), rows.shape),
            offset=rotated.offset / self.row_units,
            lower=source.lower * (self.row_units / cost_unit),
            upper=source.upper * (self.row_units / cost_unit),
        )
        # A rotation undoes itself, but for a factor that a cone does not mind.
        self._before = rotation
        self._after = None if rotation is None else (rotation @ shear).tocsr()
        self.program = _transformed(scaled, self._after)

    def duals(self, scaled: Floats) -> Floats:
        """Return the original rows' multipliers."""
        if self._before is None or self._after is None:
            return scaled * (self.cost_unit / self.row_units)
        return ((scaled @ self._after) * (self.cost_unit / self.row_units)) @ self._before


def _rotation(program: Program) -> sp.csr_matrix | None:
    """Return the transform that takes each second-order cone's first rows to their sum and gap."""
    if not program.cones:
        return None
    height = program.offset.size
    first = np.array(
        [
            s.start
            for cone, s in program.cone_spans()
            if cone.kind == "second-order" and cone.size > 2
        ],
        dtype=np.intp,
    )
    diagonal = np.ones(height)
    diagonal[first + 1] = -1.0
    across = sp.csr_matrix((np.ones(first.size), (first, first + 1)), shape=(height, height))
    return (sp.diags(diagonal) + across + across.T).tocsr()


def _transformed(program: Program, transform: sp.csr_matrix | None) -> Program:
    if transform is None:
        return program
    rows = (transform @ program.rows).tocsr()
    rows.eliminate_zeros()
    return replace(program, rows=rows, offset=transform @ program.offset)


def _row_units(program: Program, terms: Floats) -> tuple[Floats, sp.csr_matrix | None]:
    """Return each row's divisor, and what is then done to the cones' rows before rotating back.

    `terms` is the size of each row's largest term.
    """
    offsets = np.abs(program.offset)
    slack = program.inequalities & (program.offset < 0)
    sizes = np.where(slack, np.maximum(terms, offsets / _FAR), terms)
    sizes = np.where(sizes > 0, sizes, offsets)
    units = _power_of_two(np.where(sizes > 0, sizes, 1.0))
    if not program.cones:
        return units, None

    sizes = np.maximum(terms, offsets)
    diagonal = np.ones(units.size)
    shifts = np.zeros(units.size - 1)
    for cone, span in program.cone_spans():
        own = sizes[span]
        whole = own.max() or 1.0
        own = np.where(own > 0, own, whole)
        units[span] = _power_of_two(whole)
        if cone.kind == "second-order" and cone.size > 2:
            diagonal[span][:2] = 0.5
            if max(own[0] / own[1], own[1] / own[0]) > _ALIKE:
                units[span][:2] = _power_of_two(own[:2])
                units[span][2:] = np.sqrt(units[span][:2].prod())
        elif cone.kind in ("power", "general power") and whole / own[:-1].min() > _ALIKE:
            units[span][:-1] = own[:-1]
            units[span][-1] = np.prod(own[:-1] ** np.array(cone.parameter))
        elif cone.kind == "exponential":
            units[span] = _power_of_two(own[1])
            if max(own[1] / own[2], own[2] / own[1]) > _ALIKE:
                units[span][2] = _power_of_two(own[2])
                shifts[span.start] = -np.log(units[span][2] / units[span][1])
    return units, sp.diags([diagonal, shifts], [0, 1], format="csr")


def typical_pull(utility: Utility, units: Floats) -> float:
    """Guess the size of a utility's gradient in the scaled variables."""
    part = utility.outcomes.rescaled(units)
    density = part.row_lengths.mean() / max(part.columns.size, 1)
    return _UTILITY_SHARE * density * part.entry_size * utility.slope(part.entry_size)


def _cost_unit(program: Program, utilities: Sequence[Utility], units: Floats) -> float:
    """Guess the size of the objective's gradient in the scaled variables."""
    curvature = program.quadratic.diagonal()
    for part in program.squares.parts:
        curvature[part.columns] += part.entry_size**2 * part.row_lengths.sum() / part.columns.size
    prices = np.where(program.priced, program.upper, 0.0)[program.owners]
    kinks = prices @ (np.abs(program.rows.data) * units[program.rows.indices])
    convex = max(
        _CURVATURE_SHARE * (curvature * units**2).mean(),
        np.abs(program.linear * units).max(),
        kinks / program.width,
    )
    pull = max((typical_pull(utility, units) for utility in utilities), default=0.0)
    largest = max(convex, pull) or 1.0
    if not pull:
        return float(_power_of_two(largest))
    wanted = np.clip(_MOST_OVER_UTILITY * pull, largest / _LARGEST_COEFFICIENT, largest)
    return float(_power_of_two(wanted))


def _power_of_two(sizes: Floats | float) -> Floats:
    return np.exp2(np.round(np.log2(sizes)), dtype=float)
