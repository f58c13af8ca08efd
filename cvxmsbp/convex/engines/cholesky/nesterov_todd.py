r"""Second-order cones in the interior-point method, by Nesterov and Todd's scaling (1997).

A cone has a slack s = -t and multipliers u, both inside it. With the Jordan product
``a o b = (a'b, a_0 b_1 + b_0 a_1)``, the path is ``s o u = mu e``. The scaling is the matrix W with

    W u = W^-1 s = l,        W = eta (I + (rho - 1) a a' + (1 / rho - 1) b b'),

where a and b are ``(1, +-axis) / sqrt(2)``. Newton's equations then leave

    du = W^-2 (A dx + t + aim),        aim = W (l \ (mu e - W^-1 ds o W du)),

in which the last product is the predictor's. So W^-2 takes the place of a row's penalty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.engines.cholesky.cones import Jacobian


class ConeScaling(NamedTuple):
    """W for every cone. Vectors have a place for every row of the program."""

    start: Indices
    eta: Floats
    rho: Floats
    axis: Floats


@lean_kernel
def _tail_product(a: Floats, b: Floats, first: int, end: int) -> float:
    total = 0.0
    for i in range(first + 1, end):
        total += a[i] * b[i]
    return total


@lean_kernel
def move_inside(start: Indices, v: Floats, margin: float) -> None:
    """Raise each cone's first entry of `v` to at least `margin` inside the cone."""
    for k in range(start.size - 1):
        radius = np.sqrt(_tail_product(v, v, start[k], start[k + 1]))
        v[start[k]] = max(v[start[k]], radius) + margin


@lean_kernel
def update_scaling(scaling: ConeScaling, s: Floats, u: Floats, jacobian: Jacobian) -> None:
    """Write W to `scaling`, and W^-2 to `jacobian`."""
    start, eta, rho, axis = scaling
    diagonal, vectors, weights = jacobian
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        s_size = np.sqrt(s[first] ** 2 - _tail_product(s, s, first, end))
        u_size = np.sqrt(u[first] ** 2 - _tail_product(u, u, first, end))
        for i in range(first + 1, end):
            axis[i] = s[i] / s_size - u[i] / u_size
        length = np.sqrt(_tail_product(axis, axis, first, end))
        inner = (s[first] * u[first] + _tail_product(s, u, first, end)) / (s_size * u_size)
        eta[k] = np.sqrt(s_size / u_size)
        rho[k] = (s[first] / s_size + u[first] / u_size + length) / np.sqrt(2 + 2 * inner)
        for i in range(first, end):
            axis[i] = axis[i] / length if length > 0 else 0.0
            diagonal[i] = 1 / eta[k] ** 2
            vectors[0, i] = -axis[i] if i > first else 1.0
            vectors[1, i] = axis[i] if i > first else 1.0
        weights[0, k] = (rho[k] ** 2 - 1) / (2 * eta[k] ** 2)
        weights[1, k] = (1 / rho[k] ** 2 - 1) / (2 * eta[k] ** 2)


@lean_kernel
def _scale(scaling: ConeScaling, v: Floats, power: int) -> None:
    """Multiply `v` by W, or by its inverse if `power` is -1."""
    start, eta, rho, axis = scaling
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        size, stretch = (eta[k], rho[k]) if power > 0 else (1 / eta[k], 1 / rho[k])
        along = _tail_product(axis, v, first, end)
        a, b = stretch * (v[first] + along) / 2, (v[first] - along) / (2 * stretch)
        v[first] = size * (a + b)
        for i in range(first + 1, end):
            v[i] = size * (v[i] + (a - b - along) * axis[i])


def corrector_aim(scaling: ConeScaling, u: Floats, ds: Floats, du: Floats, mu: float) -> Floats:
    """Return the aim above, with zeros on the flat rows. `ds` and `du` are overwritten."""
    point, aim = u.copy(), np.zeros(u.size)
    for vector, power in ((point, 1), (ds, -1), (du, 1)):
        _scale(scaling, vector, power)
    _divide(scaling.start, point, ds, du, mu, aim)
    _scale(scaling, aim, 1)
    return aim


@lean_kernel
def _divide(start: Indices, point: Floats, a: Floats, b: Floats, mu: float, aim: Floats) -> None:
    """Write to `aim` the solution of ``point o aim = mu e - a o b``."""
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        for i in range(first + 1, end):
            aim[i] = -a[first] * b[i] - b[first] * a[i]
        wanted = mu - a[first] * b[first] - _tail_product(a, b, first, end)
        aim[first] = point[first] * wanted - _tail_product(point, aim, first, end)
        aim[first] /= point[first] ** 2 - _tail_product(point, point, first, end)
        for i in range(first + 1, end):
            aim[i] = (aim[i] - aim[first] * point[i]) / point[first]


@lean_kernel
def cone_shrinkage(start: Indices, v: Floats, change: Floats) -> float:
    """Return 1 over the longest step along `change` that keeps `v` in every cone, or 0."""
    most = 0.0
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        size = v[first] ** 2 - _tail_product(v, v, first, end)
        linear = (v[first] * change[first] - _tail_product(v, change, first, end)) / size
        square = (change[first] ** 2 - _tail_product(change, change, first, end)) / size
        most = max(most, np.sqrt(max(linear**2 - square, 0.0)) - linear)
    return most
