"""Rough solves by fully split ADMM: the w-step of the paper's Algorithm 1.

Each row's value gets a *copy* z_i, with a multiplier u_i and a fixed penalty r_i. One *sweep* is

    x  <-  argmin  x'Hx / 2 + q'x + sum_i r_i (a_i'x + b_i - z_i + u_i / r_i)^2 / 2
    w  <-  u + r (alpha (Ax + b) + (1 - alpha) z)
    u  <-  project(w),        z  <-  (w - u) / r

The projection (see `cones`) soft-thresholds the copy of a priced row, and makes that of a
constraint feasible. alpha is the over-relaxation. The first line is one substitution with a factor
that is kept.
"""

import numpy as np

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.convex.engines.cholesky.cones import Cones, Jacobian, project
from cvxmsbp.convex.engines.cholesky.factor import Pattern
from cvxmsbp.convex.engines.cholesky.system import Rows, System, solve_system

# A proximal term, which keeps the system regular where a variable has no other curvature.
DAMPING = 1e-6


def first_copies(system: System, penalties: Floats, values: Floats, duals: Floats) -> Floats:
    """Return the copies that belong to each row of `values`, Ax + b, and of `duals`."""
    wanted = np.ascontiguousarray(duals + penalties * values)
    forces = wanted.clip(system.program.lower, system.program.upper)
    copies = (wanted - forces) / penalties
    _project_cones(system, penalties, forces, copies)
    return copies


def sweep(
    system: System,
    factor: Floats,
    penalties: Floats,
    linears: Floats,
    state: tuple[Floats, Floats, Floats],
    relaxation: float,
) -> None:
    """Take one sweep in place, for each row of `linears` and of the `state`: x, u and z."""
    program = system.program
    solver = factor, system.pattern, system.rows, system.cone_slots.own
    limits = program.offset, program.lower, program.upper, program.equalities
    work = np.empty((3, penalties.size))
    _sweep_flat_rows(*solver, limits, penalties, linears, state, relaxation, work)
    _project_cones(system, penalties, *state[1:])


def _project_cones(system: System, penalties: Floats, duals: Floats, copies: Floats) -> None:
    """Split w into u and z on the rows of the cones, where `duals` still holds all of it."""
    if system.program.cones:
        wanted, unused = duals.copy(), system.cones.jacobian(np.empty(penalties.size))
        _project_each(system.cones, wanted, duals, unused)
        flat = system.program.flat_rows
        copies[:, flat:] = (wanted[:, flat:] - duals[:, flat:]) / penalties[flat:]


@lean_kernel
def _project_each(cones: Cones, wanted: Floats, duals: Floats, jacobian: Jacobian) -> None:
    for run in range(duals.shape[0]):
        project(cones, wanted[run], duals[run], jacobian)


@lean_kernel
def _sweep_flat_rows(
    factor: Floats,
    pattern: Pattern,
    rows: Rows,
    cone_slots: Indices,
    limits: tuple[Floats, Floats, Floats, Mask],
    penalties: Floats,
    linears: Floats,
    state: tuple[Floats, Floats, Floats],
    relaxation: float,
    work: Floats,
) -> None:
    offset, lower, upper, is_equality = limits
    points, duals, copies = state
    shift, products, forces = work[0], work[1], work[2]
    for run in range(points.shape[0]):
        x, u, z = points[run], duals[run], copies[run]
        for j in range(x.size):
            x[j] = DAMPING * x[j] - linears[run, j]
        for i in range(u.size):
            shift[i] = offset[i] - z[i] + u[i] / penalties[i]
        solve_system(factor, pattern, rows, cone_slots, penalties, shift, x, products, forces)
        for i in range(u.size):
            relaxed = relaxation * (products[i] + offset[i]) + (1 - relaxation) * z[i]
            # An equality is solved exactly, so it keeps the force that the system gave it.
            wanted = forces[i] if is_equality[i] else u[i] + penalties[i] * relaxed
            u[i] = min(max(wanted, lower[i]), upper[i])
            z[i] = (wanted - u[i]) / penalties[i]
