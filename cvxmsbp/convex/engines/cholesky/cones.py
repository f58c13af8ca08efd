"""Project onto the set in which the rows' multipliers lie, and differentiate that projection.

For a flat row the set is the range between its slopes. Where ``-t`` must lie in a cone K, it is
the dual cone. By Moreau's decomposition, any w is ``u - s`` for one orthogonal pair with u in the
dual cone and s in K, and u is the projection. Its Jacobian is

    0                               if u = 0: the cone does not bind,
    I                               if s = 0: the point is at the apex,
    n n' + theta (I - n n' - r r')  otherwise,

where the unit vectors n and r point along u and s. The share theta, from 0 to 1, grows with the
curvature of the boundary. In three dimensions the last term is ``theta c c'``, with c = n x r.

The second-order cone has a closed form. For the exponential cone see Friberg (2023), "Projection
onto the exponential cone: a univariate root-finding problem".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp._jit import lean_kernel
from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.convex.program import Program

# The kinds of cone that have a projection here.
KINDS = ("second-order", "exponential")
# Beyond this exponent, the exponential cone's boundary is flat to rounding.
_LARGEST_EXPONENT = 100.0
_MOST_ROOT_STEPS = 80
# Newton's method squares the error, so a step this short leaves only rounding.
_LAST_ROOT_STEP = 1e-8


class Cones(NamedTuple):
    """A program's cones, as kernels take them."""

    start: Indices
    """The first row of each cone, and the end of the last."""
    is_exponential: Mask

    @classmethod
    def of(cls, program: Program) -> Cones:
        """Return the cones of a program that has only those in `KINDS`."""
        start = np.cumsum([program.flat_rows, *(cone.size for cone in program.cones)])
        return cls(start, np.array([cone.kind == "exponential" for cone in program.cones], bool))

    def jacobian(self, diagonal: Floats) -> Jacobian:
        """Return the Jacobian with this `diagonal`, and room for the cones' outer products."""
        return Jacobian(diagonal, np.zeros((2, diagonal.size)), np.zeros((2, self.start.size - 1)))


class Jacobian(NamedTuple):
    """A diagonal matrix, plus the outer products of two weighted vectors for each cone."""

    diagonal: Floats
    vectors: Floats
    """Two rows, in which each cone has its own rows' places."""
    weights: Floats
    """Two rows, with an entry for each cone."""


@lean_kernel
def cone_products(start: Indices, jacobian: Jacobian, vector: Floats, product: Floats) -> None:
    """Write ``jacobian @ vector`` to `product`, on the rows of the cones."""
    diagonal, vectors, weights = jacobian
    for k in range(start.size - 1):
        a = b = 0.0
        for i in range(start[k], start[k + 1]):
            a += vectors[0, i] * vector[i]
            b += vectors[1, i] * vector[i]
        a, b = weights[0, k] * a, weights[1, k] * b
        for i in range(start[k], start[k + 1]):
            product[i] = diagonal[i] * vector[i] + a * vectors[0, i] + b * vectors[1, i]


@lean_kernel
def project(cones: Cones, w: Floats, u: Floats, jacobian: Jacobian) -> None:
    """On the rows of the cones, write the projection of `w` to `u`, and its `jacobian`."""
    diagonal, vectors, weights = jacobian
    start = cones.start
    for k in range(start.size - 1):
        first, end = start[k], start[k + 1]
        if cones.is_exponential[k]:
            share, normal, other = _exponential(w, u, vectors, first)
        else:
            share, normal, other = _second_order(w, u, vectors, first, end)
        weights[0, k] = normal
        weights[1, k] = other
        for i in range(first, end):
            diagonal[i] = share


@lean_kernel
def _second_order(
    w: Floats, u: Floats, vectors: Floats, first: int, end: int
) -> tuple[float, float, float]:
    """Project onto ``|z| <= t``. Return the Jacobian's diagonal entry and its vectors' weights."""
    radius = 0.0
    for i in range(first + 1, end):
        radius += w[i] ** 2
    radius = np.sqrt(radius)
    if radius <= abs(w[first]):
        inside = 1.0 if w[first] > 0 else 0.0
        for i in range(first, end):
            u[i] = inside * w[i]
        return inside, 0.0, 0.0
    theta = (w[first] + radius) / (2 * radius)
    u[first] = theta * radius
    vectors[0, first] = 1.0
    vectors[1, first] = -1.0
    for i in range(first + 1, end):
        u[i] = theta * w[i]
        vectors[0, i] = vectors[1, i] = w[i] / radius
    if end - first != 3:
        return theta, (1 - theta) / 2, -theta / 2
    vectors[1, first] = 0.0
    vectors[1, first + 1] = vectors[0, first + 2]
    vectors[1, first + 2] = -vectors[0, first + 1]
    return 0.0, 0.5, theta


@lean_kernel
def _exponential(w: Floats, u: Floats, vectors: Floats, at: int) -> tuple[float, float, float]:
    """Do the same for the dual of ``y exp(x / y) <= z``.

    On the boundary, s is a multiple of ``(p, 1, exp(p))`` and u of ``(-1, p - 1, exp(-p))``.
    """
    x, y, z = -w[at], -w[at + 1], -w[at + 2]
    binds = not (y > 0 and z > 0 and x <= y * np.log(z / y))
    if not binds or (x > 0 and z < 0 and y <= x * (1 + np.log(-z / x))):
        for i in range(at, at + 3):
            u[i] = binds * w[i]
        return 1.0 * binds, 0.0, 0.0
    if y <= 0 and _LARGEST_EXPONENT * x <= x - y:
        # The nearest point is on the face y = 0.
        u[at], u[at + 1], u[at + 2] = min(-x, 0.0), -y, max(-z, 0.0)
        for i in range(3):
            vectors[0, at + i] = i == 1
            vectors[1, at + i] = i == 2
        return 0.0, 1.0, 1.0 * (z < 0)

    p, rising = _exponent(x, y, z)
    normal = -1.0, p - 1, 1 / rising
    across = (p - 1) * rising - 1 / rising, p / rising + rising, -1 - p * (p - 1)
    normal_size = 1 + normal[1] ** 2 + normal[2] ** 2
    length = max(x - (p - 1) * y - z / rising, 0.0) / normal_size
    for i in range(3):
        u[at + i] = length * normal[i]
        vectors[0, at + i] = normal[i]
        vectors[1, at + i] = across[i]
    across_size = across[0] ** 2 + across[1] ** 2 + across[2] ** 2
    bend = length * (across[0] - p * across[1]) ** 2 / across_size
    distance = max(p * x + y + rising * z, 0.0) / (p**2 + 1 + rising**2)
    theta = bend / (bend + distance) if bend > 0 else 0.0
    return 0.0, 1 / normal_size, theta / across_size


@lean_kernel
def _exponent(x: float, y: float, z: float) -> tuple[float, float]:
    """Return p and exp(p), by Newton's method within a bracket.

    The first two entries of ``(x, y, z) = s - u`` give the lengths of s and u, as a / q and b / q
    below. Where both are positive, the miss in the third entry rises with p.
    """
    low, high = -_LARGEST_EXPONENT, _LARGEST_EXPONENT
    if x > 0:
        low = max(low, 1 - y / x)
    elif x < 0:
        high = min(high, 1 - y / x)
    if y > 0:
        high = max(min(high, x / y), low)
    elif y < 0:
        low = max(low, x / y)
    p = min(max(np.log(z / y) if y > 0 and z > 0 else 0.0, low), high)
    step = 2 * (high - low)
    for _ in range(_MOST_ROOT_STEPS):
        rising = np.exp(p)
        a, b, q = (p - 1) * x + y, x - p * y, p * (p - 1) + 1
        third = (a * rising - b / rising) / q
        slope = ((a + x) * rising + (b + y) / rising - third * (2 * p - 1)) / q
        low, high = (low, p) if third > z else (p, high)
        newton = (z - third) / slope
        if abs(newton) <= _LAST_ROOT_STEP:
            return p + newton, rising * (1 + newton)
        if low == high:
            break
        helps = low < p + newton < high and abs(newton) < abs(step) / 2
        step = newton if helps else (low + high) / 2 - p
        p += step
    return p, np.exp(p)
