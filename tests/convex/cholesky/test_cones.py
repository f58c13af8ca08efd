"""The projections, against Moreau's conditions and finite differences."""

import numpy as np
import pytest

from cvxmsbp.convex.engines.cholesky.cones import Cones, project

SHAPES = [(False, 2), (False, 3), (False, 6), (True, 3)]


def projected(exponential, w):
    cones = Cones(np.array([0, w.size]), np.array([exponential]))
    u, jacobian = np.empty(w.size), cones.jacobian(np.empty(w.size))
    project(cones, w, u, jacobian)
    vectors = jacobian.vectors
    return u, np.diag(jacobian.diagonal) + vectors.T @ (jacobian.weights * vectors)


def in_exponential_cone(x, y, z):
    return y > 0 and z > 0 and x <= y * (np.log(z) - np.log(y))


@pytest.mark.parametrize(("exponential", "size"), SHAPES)
def test_a_point_splits_into_orthogonal_parts_in_the_cone_and_its_dual(exponential, size):
    rng = np.random.default_rng(size)
    for _ in range(3000):
        w = rng.normal(size=size) * 10 ** rng.uniform(-6, 2, size) * (rng.random(size) > 0.05)
        u = projected(exponential, w)[0]
        s, slack = u - w, 1e-11 * np.abs(w).max() + 1e-100
        assert abs(u @ s) <= slack * np.abs(w).max()
        if exponential:
            assert in_exponential_cone(s[0] - 200 * slack, s[1] + slack, s[2] + slack), w
            assert in_exponential_cone(u[0] - u[1] - 200 * slack, slack - u[0], u[2] + slack), w
        else:
            assert all(np.linalg.norm(part[1:]) <= part[0] + slack for part in (u, s))


@pytest.mark.parametrize(("exponential", "size"), SHAPES)
def test_the_jacobian_is_the_derivative(exponential, size):
    for w in np.random.default_rng(size).normal(size=(200, size)):
        steps = 1e-6 * np.eye(size)
        slopes = [
            projected(exponential, w + h)[0] - projected(exponential, w - h)[0] for h in steps
        ]
        np.testing.assert_allclose(projected(exponential, w)[1], np.array(slopes) / 2e-6, atol=1e-6)
