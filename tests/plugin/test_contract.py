"""What the package relies on in CVXPY, so that an upgrade fails here first."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxmsbp import CPTUtility
from cvxmsbp.admm.parse.affine import Reader, flat
from cvxmsbp.admm.parse.compiled import compile_program
from cvxmsbp.admm.parse.split import split_problem
from cvxmsbp.admm.program import Scaled
from cvxmsbp.admm.steps.conic import ClarabelStep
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
    "probed": lambda: cp.hstack([cp.cumsum(V + 1), cp.diag(X[:, :3]), cp.trace(X[:, 1:])]),
    "kron": lambda: cp.kron(C, X) + 1,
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
    split = split_problem(cp.Problem(cp.Maximize(spell(CPTUtility(V), CPTUtility(X[0])))))
    assert [term.weight for term in split.terms] == weights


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


def test_the_compiled_program_gives_cvxpys_own_values_and_duals():
    w, t = cp.Variable(6, nonneg=True), cp.Variable((2, 2), symmetric=True)
    constraints = [cp.sum(w) == 1, cp.norm2(w) <= 0.5, t >> 0, t[0, 1] == w[0] + 0.1, w <= 0.4]
    convex = cp.sum_squares(w - np.arange(6) / 5) + cp.trace(t) + 3
    oracle = cp.Problem(cp.Minimize(convex), constraints)
    oracle.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    split = split_problem(
        cp.Problem(cp.Minimize(convex - CPTUtility(scenarios() @ w)), constraints)
    )
    step = ClarabelStep(Scaled(compile_program(split), split.terms))
    point = step.exact(None, None)
    values, duals = step.restore(point)
    assert point.cost == pytest.approx(oracle.value, abs=1e-8)
    np.testing.assert_allclose(point.outcomes, scenarios() @ w.value, atol=1e-6)
    for variable in (w, t):
        np.testing.assert_allclose(values[variable.id], variable.value, atol=1e-5)
    for constraint in constraints:
        np.testing.assert_allclose(
            np.ravel(duals[constraint.id]), np.ravel(constraint.dual_value), atol=1e-4
        )
