"""Compiled solvers for a program without cones, all on the same linear system.

They differ in the penalty that each row gets: ADMM's sweeps keep it fixed, the interior-point
method lets it follow the barrier, and the active-set method makes it huge or zero.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.steps.envelope import Rows
from cvxmsbp.admm.steps.kernels import entry_at, factorise, substitute, symmetric_product

_MOST_REVISIONS = 12


@kernel
def _row_values(rows: Rows, x: Floats) -> Floats:
    start, slots, entries = rows.start, rows.slots, rows.values
    values = np.empty(rows.offset.size)
    for i in range(values.size):
        total = 0.0
        for k in range(start[i], start[i + 1]):
            total += entries[k] * x[slots[k]]
        values[i] = total
    return values


@kernel
def _add_rows(rows: Rows, factors: Floats, total: Floats) -> None:
    start, slots, entries = rows.start, rows.slots, rows.values
    for i in range(factors.size):
        factor = factors[i]
        if factor != 0:
            for k in range(start[i], start[i + 1]):
                total[slots[k]] += factor * entries[k]


@kernel
def _largest(values: Floats) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value))
    return largest


@kernel
def penalised_factor(
    matrix: Floats, start: Indices, rows: Rows, penalties: Floats, damping: float
) -> tuple[Floats, bool]:
    """Factorise ``matrix + damping I + A' diag(penalties) A``, with long rows kept apart."""
    factor = matrix.copy()
    for i in range(start.size - 1):
        factor[start[i + 1] - 1] += damping
    ends, slots, entries, own_slot = rows.start, rows.slots, rows.values, rows.own_slot
    for i in range(penalties.size):
        own, penalty = own_slot[i], penalties[i]
        if own >= 0:
            diagonal = start[own + 1] - 1
            factor[diagonal] = -1 / penalty if penalty > 0 else -1.0
            for k in range(ends[i], ends[i + 1]):
                factor[diagonal - own + np.intp(slots[k])] = entries[k] if penalty > 0 else 0.0
        elif penalty > 0:
            for k in range(np.intp(ends[i]), np.intp(ends[i + 1])):
                for other in range(np.intp(ends[i]), k + 1):
                    at = entry_at(start, np.intp(slots[k]), np.intp(slots[other]))
                    factor[at] += penalty * entries[k] * entries[other]
    return factor, factorise(factor, start)


@kernel
def _solve(
    factor: Floats, start: Indices, rows: Rows, penalties: Floats, force: Floats, shift: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return x, Ax and v such that ``Hx + A'v = -force`` and ``v = penalties * (Ax + shift)``."""
    x = np.empty(force.size)
    for j in range(x.size):
        x[j] = -force[j]
    own_slot, v = rows.own_slot, np.zeros(shift.size)
    for i in range(shift.size):
        if own_slot[i] < 0:
            v[i] = -penalties[i] * shift[i]
        else:
            x[own_slot[i]] = -shift[i] if penalties[i] > 0 else 0.0
    _add_rows(rows, v, x)
    substitute(factor, start, x)
    values = _row_values(rows, x)
    for i in range(shift.size):
        if own_slot[i] < 0:
            v[i] = penalties[i] * (values[i] + shift[i])
        else:
            v[i], x[own_slot[i]] = x[own_slot[i]], 0.0
    return x, values, v


@kernel
def sweep(
    factor: Floats,
    start: Indices,
    rows: Rows,
    penalties: Floats,
    damping: float,
    linear: Floats,
    x: Floats,
    duals: Floats,
    split: Floats,
    count: int,
    relaxation: float,
) -> None:
    """Take `count` split ADMM sweeps in place, for each row of `linear`, `x`, `duals`, `split`.

    Clipping a multiplier to its row's slopes soft-thresholds an l1 row's copy in `split`, and
    projects that of an inequality.
    """
    force, shift = np.empty(x.shape[1]), np.empty(penalties.size)
    for run in range(x.shape[0]):
        point, dual, copy = x[run], duals[run], split[run]
        for _ in range(count):
            for j in range(force.size):
                force[j] = linear[run, j] - damping * point[j]
            for i in range(shift.size):
                shift[i] = rows.offset[i] - copy[i] + dual[i] / penalties[i]
            point, values, wanted = _solve(factor, start, rows, penalties, force, shift)
            for i in range(shift.size):
                if rows.lower[i] > -np.inf:
                    wanted[i] = dual[i] + penalties[i] * (
                        relaxation * (values[i] + rows.offset[i]) + (1 - relaxation) * copy[i]
                    )
                dual[i] = min(max(wanted[i], rows.lower[i]), rows.upper[i])
                copy[i] = (wanted[i] - dual[i]) / penalties[i]
        for j in range(force.size):
            x[run, j] = point[j]


@kernel
def _residuals(
    matrix: Floats, start: Indices, rows: Rows, linear: Floats, x: Floats, duals: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """Return the rows' values, the Lagrangian's gradient, and the sizes that they are judged by."""
    values, gradient = _row_values(rows, x), symmetric_product(matrix, start, x)
    ends, slots, offset, sizes = rows.start, rows.slots, rows.offset, np.empty(values.size)
    for i in range(values.size):
        values[i] += offset[i]
        size = max(1.0, abs(offset[i]))
        for k in range(ends[i], ends[i + 1]):
            size = max(size, abs(x[slots[k]]))
        sizes[i] = size
    for j in range(x.size):
        gradient[j] += linear[j]
    _add_rows(rows, duals, gradient)
    return values, gradient, sizes, 1 + _largest(duals) + 1e-6 * _largest(linear)


@kernel
def active_set(
    matrix: Floats, start: Indices, rows: Rows, linear: Floats, x: Floats, duals: Floats
) -> bool:
    """Solve in place to rounding, from a good guess of the rows that sit on their kinks.

    Gives up, with False, if the revisions of that guess do not die down.
    """
    stiffness = 1.0
    for j in range(x.size):
        stiffness = max(stiffness, matrix[start[j + 1] - 1])
    stiffness = 1e6 * np.sqrt(stiffness)
    values = _residuals(matrix, start, rows, linear, x, duals)[0]
    penalties = np.zeros(duals.size)
    for i in range(duals.size):
        wanted = duals[i] + values[i]
        if rows.lower[i] < wanted < rows.upper[i]:
            penalties[i] = stiffness
        else:
            duals[i] = min(max(wanted, rows.lower[i]), rows.upper[i])

    factor, revisions = matrix, 0
    changes = np.zeros(_MOST_REVISIONS + 1)
    changes[0] = 1
    for _ in range(_MOST_REVISIONS + 20):
        values, gradient, sizes, dual_size = _residuals(matrix, start, rows, linear, x, duals)
        apart = 0.0
        for i in range(duals.size):
            if penalties[i] > 0:
                apart = max(apart, abs(values[i]) / sizes[i])
            elif values[i] * (1 if duals[i] == rows.lower[i] else -1) > 1e-12 * sizes[i]:
                penalties[i] = stiffness
                changes[revisions] += 1
        if changes[revisions]:
            restless = revisions >= 3 and changes[revisions] > max(30, 0.7 * changes[revisions - 2])
            if restless or revisions == _MOST_REVISIONS:
                return False
            factor, succeeded = penalised_factor(matrix, start, rows, penalties, 1e-14 * stiffness)
            revisions += 1
            if not succeeded:
                return False
        elif apart <= 1e-12 and _largest(gradient) <= 1e-9 * dual_size:
            return True
        step, _, change = _solve(factor, start, rows, penalties, gradient, values)
        for j in range(x.size):
            x[j] += step[j]
        for i in range(duals.size):
            wanted = duals[i] + change[i]
            duals[i] = min(max(wanted, rows.lower[i]), rows.upper[i])
            if abs(duals[i] - wanted) > 1e-11 * dual_size:
                penalties[i] = 0.0
                changes[revisions] += 1
    return False


@kernel
def interior_point(
    matrix: Floats, start: Indices, rows: Rows, linear: Floats, x: Floats, duals: Floats, warm: bool
) -> bool:
    """Solve in place by Mehrotra's method; if `warm`, from just inside `x` and `duals`.

    A row's value is ``parts[1] - parts[0]``. Each part is complementary to the room that the
    multiplier has on that side, and is absent where that room is infinite.
    """
    height = duals.size
    margin, inward = (3e-3, 0.05) if warm else (0.3, 1.0)
    parts, room = np.zeros((height, 2)), np.ones((height, 2))
    moves, aims = np.zeros((height, 2)), np.zeros((height, 2))
    penalties, shift, sides = np.empty(height), np.empty(height), np.zeros(height, np.intp)
    values, pairs = _residuals(matrix, start, rows, linear, x, duals)[0], 0
    for i in range(height):
        if rows.upper[i] < np.inf:
            sides[i], duals[i] = 2, (1 - inward) * min(max(duals[i], rows.lower[i]), rows.upper[i])
            room[i, 0], room[i, 1] = duals[i] - rows.lower[i], rows.upper[i] - duals[i]
        elif rows.lower[i] == 0:
            sides[i], duals[i] = 1, max(duals[i], 0.0) + inward / max(1.0, -values[i])
            room[i, 0] = duals[i]
        for side in range(sides[i]):
            parts[i, side] = max((2 * side - 1) * values[i], 0.0) + margin
        pairs += sides[i]

    for _ in range(60):
        values, gradient, sizes, dual_size = _residuals(matrix, start, rows, linear, x, duals)
        apart, mean, x_size = 0.0, 0.0, max(1.0, _largest(x))
        for i in range(height):
            apart = max(apart, abs(values[i] + parts[i, 0] - parts[i, 1]) / sizes[i])
            mean += (parts[i, 0] * room[i, 0] + parts[i, 1] * room[i, 1]) / max(pairs, 1)
            penalties[i] = 1 / (parts[i, 0] / room[i, 0] + parts[i, 1] / room[i, 1] + 1e-10)
        if max(apart, _largest(gradient) / dual_size) <= 1e-9 and mean <= 1e-11 * min(x_size, 1e3):
            return True
        factor, succeeded = penalised_factor(matrix, start, rows, penalties, 1e-8 / x_size)
        if not (succeeded and x_size < 1e15 and dual_size < 1e15):
            return False

        aims.fill(0.0)
        for corrector in range(2):
            for i in range(height):
                shift[i] = values[i] + aims[i, 0] / room[i, 0] - aims[i, 1] / room[i, 1]
            step, _, change = _solve(factor, start, rows, penalties, gradient, shift)
            reach = 0.0
            for i in range(height):
                for side in range(sides[i]):
                    widening = (1 - 2 * side) * change[i] / room[i, side]
                    moves[i, side] = aims[i, side] / room[i, side] - parts[i, side] * (1 + widening)
                    reach = max(reach, -widening, -moves[i, side] / parts[i, side])
            t = 1 / max(1.0, reach / 0.995)
            if not corrector:
                for i in range(height):
                    for side in range(sides[i]):
                        second_order = (1 - 2 * side) * change[i] * moves[i, side]
                        aims[i, side] = (1 - t) ** 3 * mean - second_order
        for j in range(x.size):
            x[j] += t * step[j]
        for i in range(height):
            duals[i] += t * change[i]
            for side in range(sides[i]):
                parts[i, side] += t * moves[i, side]
                room[i, side] += t * (1 - 2 * side) * change[i]
    return False
