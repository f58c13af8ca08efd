"""Rough solves by fully split ADMM: the w-step of the paper's Algorithm 1.

Each row's value gets a *copy* z_i, with a multiplier u_i and a fixed penalty r_i. One *sweep* is

    x  <-  argmin  x'Hx / 2 + q'x + sum_i r_i (a_i'x + b_i - z_i + u_i / r_i)^2 / 2
    w  <-  u + r (alpha (Ax + b) + (1 - alpha) z)
    u  <-  clip(w, lower, upper),        z  <-  (w - u) / r

The clip soft-thresholds the copy of a priced row, and projects that of an inequality. alpha is
the over-relaxation. The first line is one substitution with a factor that is kept.
"""

from __future__ import annotations

import numpy as np

from cvxmsbp._jit import kernel
from cvxmsbp._types import Floats
from cvxmsbp.convex.engines.cholesky.system import System, solve_system

# A proximal term, which keeps the system regular where nothing else curves a variable.
DAMPING = 1e-6


@kernel
def sweep(
    system: System,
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
    upper = system.rows.upper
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
            for i in range(shift.size):
                # An equality is solved exactly, so it keeps the force that the system gave it.
                if lower[i] > -np.inf:
                    relaxed = relaxation * (products[i] + offset[i]) + (1 - relaxation) * copy[i]
                    wanted[i] = dual[i] + penalties[i] * relaxed
                dual[i] = min(max(wanted[i], lower[i]), upper[i])
                copy[i] = (wanted[i] - dual[i]) / penalties[i]
        for j in range(force.size):
            x[run, j] = point[j]
