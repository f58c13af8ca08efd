import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility
from cvxmsbp.convex.assembly import Assembly
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeTerms
from cvxmsbp.convex.engines.cholesky.factor import (
    Pattern,
    add_symmetric_product,
    factorise,
    substitute,
)
from cvxmsbp.convex.engines.cholesky.layout import Envelope
from cvxmsbp.convex.subproblem import OutcomeMetric
from cvxmsbp.plugin.reading.formulation import formulate
from cvxmsbp.plugin.scaled import Scaled
from tests.problems import moments, msbp


@pytest.mark.parametrize("size", [1, 3, 4, 9, 38])
def test_the_factor_solves_a_ragged_quasi_definite_system(size):
    rng = np.random.default_rng(size)
    first = rng.integers(0, np.arange(size) + 1)
    lower = np.tril(rng.normal(size=(size, size)), -1) * (np.arange(size) >= first[:, None])
    matrix = lower + lower.T + np.diag(size * rng.choice([-1, 1], size))
    values = np.concatenate([matrix[i, first[i] : i + 1] for i in range(size)])
    start = np.cumsum([0, *(np.arange(size) - first + 1)])
    pattern = Pattern(np.zeros(1, np.intp), np.empty(0, np.intp), start)
    x = rng.normal(size=size)
    b = np.zeros(size)
    add_symmetric_product(values, pattern, x, b)
    np.testing.assert_allclose(b, matrix @ x)
    assert factorise(values, pattern)
    substitute(values, pattern, b)
    np.testing.assert_allclose(b, x)


@pytest.mark.parametrize("size", [6, 2500])
def test_the_hessian_is_that_of_the_metric(size):
    rng = np.random.default_rng(0)
    matrix, w = rng.normal(size=(size, 3)), cp.Variable(3, bounds=[0, 1])
    scaled = Scaled(formulate(cp.Problem(cp.Maximize(CPTUtility(matrix @ w)))))
    matrix, block = scaled.outcomes.parts[0].matrix, rng.integers(size // 2, size=size)
    metric = OutcomeMetric(rng.uniform(1, 7, size), block, rng.uniform(0.01, 1, size)[block])
    i, j, values, *_ = Assembly(scaled.program, scaled.outcomes).hessian(metric)
    expected = matrix.T @ np.column_stack([metric.times(column) for column in matrix.T])
    np.testing.assert_allclose(values, expected[i, j])


@pytest.mark.parametrize("periods", [6, 60])
def test_the_factor_grows_linearly_with_the_periods(periods):
    scaled = Scaled(formulate(msbp(*moments(periods, 30))[0]))
    assembly = Assembly(scaled.program, scaled.outcomes)
    assert Envelope(assembly, ConeTerms(assembly.program)).entries < 1.4 * periods * 30**2
