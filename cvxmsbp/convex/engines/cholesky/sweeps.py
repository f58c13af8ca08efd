"""Rough solves by fully split ADMM: the w-step of the paper's Algorithm 1.

Each row's value gets a *copy* z_i, with a multiplier u_i and a fixed penalty r_i. One *sweep* is

    x  <-  argmin  x'Hx / 2 + q'x + sum_i r_i (a_i'x + b_i - z_i + u_i / r_i)^2 / 2
    w  <-  u + r (alpha (Ax + b) + (1 - alpha) z)
    u  <-  project(w),        z  <-  (w - u) / r

The projection (see `cones`) soft-thresholds the copy of a priced row, and makes that of a
constraint feasible. alpha is the over-relaxation. The first line is one substitution with a factor
that is kept.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.engines.cholesky.cones import Cones, empty_jacobian, project
from cvxmsbp.convex.engines.cholesky.system import System, row_products, solve_system

# A proximal term, which keeps the system regular where nothing else curves a variable.
DAMPING = 1e-6


@kernel
def first_copies(
    system: System, cones: Cones, penalties: Floats, x: Floats, duals: Floats
) -> Floats:
    """Return the copies that belong to each row of `x` and `duals`."""
    copies = np.empty(duals.shape)
    forces = np.empty(penalties.size)
    jacobian = empty_jacobian(cones, penalties.size)
    for run in range(x.shape[0]):
        wanted = row_products(system.rows, x[run])
        for i in range(wanted.size):
            wanted[i] = duals[run, i] + penalties[i] * (wanted[i] + system.rows.offset[i])
        project(system.rows, cones, wanted, forces, jacobian)
        for i in range(wanted.size):
            copies[run, i] = (wanted[i] - forces[i]) / penalties[i]
    return copies


@kernel
def sweep(
    system: System,
    cones: Cones,
    cone_slots: Indices,
    factor: Floats,
    penalties: Floats,
    linears: Floats,
    x: Floats,
    duals: Floats,
    copies: Floats,
    count: int,
    relaxation: float,
) -> None:
    """Take `count` sweeps in place, for each row of `linears`, `x`, `duals` and `copies`."""
    offset = system.rows.offset
    lower = system.rows.lower
    jacobian = empty_jacobian(cones, penalties.size)
    force = np.empty(x.shape[1])
    shift = np.empty(penalties.size)
    for run in range(x.shape[0]):
        point = x[run]
        dual = duals[run]
        copy = copies[run]
        for _ in range(count):
            for j in range(force.size):
                force[j] = linears[run, j] - DAMPING * point[j]
            for i in range(shift.size):
                shift[i] = offset[i] - copy[i] + dual[i] / penalties[i]
            point, products, wanted = solve_system(system, factor, penalties, force, shift)
            for slot in cone_slots:
                point[slot] = 0.0
            for i in range(shift.size):
                # An equality is solved exactly, so it keeps the force that the system gave it.
                if lower[i] > -np.inf or i >= cones.start[0]:
                    relaxed = relaxation * (products[i] + offset[i]) + (1 - relaxation) * copy[i]
                    wanted[i] = dual[i] + penalties[i] * relaxed
            project(system.rows, cones, wanted, dual, jacobian)
            for i in range(shift.size):
                copy[i] = (wanted[i] - dual[i]) / penalties[i]
        for j in range(force.size):
            x[run, j] = point[j]
