"""What the package relies on in CVXPY, so that an upgrade fails here first."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxmsbp import CPTUtility
from cvxmsbp.plugin.evaluation import flat
from cvxmsbp.plugin.reading.formulation import formulate
from cvxmsbp.plugin.reading.reader import Reader
from tests.problems import moments, msbp, scenarios, solve

RNG = np.random.default_rng(0)
X = cp.Variable((3, 4), value=RNG.normal(size=(3, 4)))
V = cp.Variable(4, value=RNG.normal(size=4))
C, P = RNG.normal(size=(3, 4)), cp.Parameter(4, value=RNG.normal(size=4))

AFFINE = {
    "slices": lambda: X[1:, ::-2] - X[:-1, 1:3],
    "masks": lambda: cp.hstack([X[C > 0], V[[3, 0, 0]], 1.5]),
    "stacks": lambda: cp.vstack([X, X[::-1], np.ones((1, 4))]).T,
    "reshapes": lambda: cp.reshape(X, (2, 6), order="C") + cp.reshape(X, (2, 6), order="F"),
    "sums": lambda: cp.hstack([cp.sum(X, axis=0), cp.mean(X, axis=1), cp.sum(X)]),
    "keepdims": lambda: X - cp.sum(X, axis=1, keepdims=True),
    "broadcasts": lambda: cp.multiply(X, C[:1]) / 3 + V[0] - C,
    "products": lambda: C.T @ (X @ C.T + 1) @ C,
    "vectors": lambda: cp.hstack([C @ V, V @ C.T, P @ V, X @ P, C[:, 0] @ X]),
    "sparse": lambda: sp.csc_matrix(C) @ X.T + cp.multiply(sp.eye(3).tocsc(), X[:, :3]),
    "parameters": lambda: cp.multiply(P, V) * P[0] + cp.exp(P),
    "differences": lambda: cp.diff(X, 2, axis=1),
    "diagonals": lambda: cp.diag(V + 1)[:3] @ V.value + cp.diag(X[:, :3]) + cp.diag(X[:, 1:], 1)[0],
    "thick": lambda: C @ (C.T @ (C @ V + 1) - V),
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine_expressions_are_read_as_cvxpy_evaluates_them(name):
    expression, reader = AFFINE[name](), Reader([X, V])
    form = reader.read(expression)
    assert reader.width == 16
    point = np.concatenate([X.value.ravel(order="F"), V.value])
    expected = flat(expression.value, expression.shape)
    np.testing.assert_allclose(form.matrix(16) @ point + form.offset, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("spell", "weights"),
    [
        (lambda u, v: 2 * u + v * 3, [2, 3]),
        (lambda u, v: u / 2 - (-v), [0.5, 1]),
        (lambda u, v: cp.Parameter(value=4.0) * sum([u, v, u]), [8, 4]),
        (lambda u, v: cp.sum(cp.hstack([u, v])), [1, 1]),
        (lambda u, v: np.array([2, 5]) @ cp.hstack([u, v]), [2, 5]),
        (lambda u, v: cp.mean(cp.hstack([u, v])), [0.5, 0.5]),
        (lambda u, v: 0 * u + v, [1]),
    ],
)
def test_weights_are_read_from_any_spelling(spell, weights):
    problem = cp.Problem(cp.Maximize(spell(CPTUtility(V), CPTUtility(X[0]))))
    assert [term.weight for term in formulate(problem).utilities.terms] == weights


@pytest.mark.parametrize("spelling", range(3))
def test_cholesky_recognises_the_usual_spellings(spelling):
    means, covariances = moments()
    rows = [cp.Variable(8, bounds=[-5, 5]) for _ in means]
    w = cp.vstack(rows)
    roots = [np.linalg.cholesky(h).T for h in covariances]
    risk = [
        sum(cp.quad_form(x, h) for x, h in zip(rows, covariances, strict=True)),
        sum(cp.sum_squares(root @ x) for x, root in zip(rows, roots, strict=True)),
        sum(cp.sum(cp.square(root @ x)) for x, root in zip(rows, roots, strict=True)),
    ][spelling]
    penalty = [
        cp.sum(cp.abs(w)) + cp.sum(cp.abs(cp.diff(w, axis=0))),
        sum(cp.norm(x, 1) for x in rows) + sum(cp.tv(w[:, i]) for i in range(8)),
        cp.sum(cp.norm1(w, axis=0)) + cp.norm1(w[1:] - w[:-1]),
    ][spelling]
    gains = cp.hstack([r @ x for r, x in zip(means, rows, strict=True)])
    after = [1, *((1 + r) @ x for r, x in zip(means, rows, strict=True))]
    constraints = [cp.sum(x) == wealth for x, wealth in zip(rows, after, strict=False)]
    constraints += [after[-1] == np.prod(1 + means.mean(axis=1)), cp.NonNeg(w + 4)]
    problem = cp.Problem(cp.Maximize(CPTUtility(gains) - risk / 2 - 0.01 * penalty), constraints)
    expected = solve(msbp(means, covariances)[0], solver="CLARABEL")
    assert -solve(problem, solver="CHOLESKY") == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "other",
    [
        lambda x: cp.cumsum(x + 1, axis=1),
        lambda x: cp.trace(x[:, 1:]),
        lambda x: cp.kron(C, x),
        lambda x: cp.convolve([1.0, -2.0], x[0]),
    ],
)
def test_other_affine_atoms_are_solved_as_cvxpy_solves_them(other):
    x = cp.Variable((3, 4))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - C) + cp.norm1(other(x) - 0.5)))
    assert solve(problem) == pytest.approx(problem.solve(solver="CLARABEL"), abs=1e-6)


def test_a_running_sum_is_read_in_linear_size():
    x = cp.Variable(5000)
    program = formulate(cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.cumsum(x) >= 1])).program
    assert program.rows.nnz < 10 * x.size


def test_a_low_rank_covariance_stays_factored():
    x = cp.Variable(300)
    risk = cp.quad_form(x, cp.psd_wrap(np.cov(scenarios(20, 300).T)))
    program = formulate(cp.Problem(cp.Minimize(risk))).program
    point = RNG.normal(size=300)
    x.value = point
    assert (program.quadratic.nnz, program.squares.offset.size) == (0, 19)
    assert program.cost(point) == pytest.approx(risk.value)


@pytest.mark.parametrize("solver", [None, "SCS"])
def test_cones_get_cvxpys_own_values_and_duals(solver):
    w, t = cp.Variable(6, nonneg=True), cp.Variable((3, 3), symmetric=True)
    constraints = [
        cp.sum(w) == 1,
        cp.norm2(w) <= 0.5,
        t >> 0,
        t[0, 2] == w[0] + 0.1,
        w <= 0.4,
        cp.SOC(w[2] + 0.25, w[4:]),
        cp.ExpCone(w[3], w[1] + 1, w[0] + 1.25),
        cp.PowCone3D(w[0] + 0.05, w[1] + 0.05, w[2], 0.4),
    ]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(w - np.arange(6) / 5) + cp.trace(t) + 3), constraints
    )
    expected = problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    leaves = [w, t, *(dual for c in constraints for dual in c.dual_variables)]
    values = [leaf.value for leaf in leaves]
    assert solve(problem, solver=solver) == pytest.approx(expected, abs=1e-7)
    for leaf, value in zip(leaves, values, strict=True):
        assert np.shape(leaf.value) == np.shape(value)
        np.testing.assert_allclose(leaf.value, value, atol=2e-4)
