import numpy as np
import pytest

from cvxmsbp.convex.assembly import Assembly, metric_root
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeTerms
from cvxmsbp.convex.engines.cholesky.factor import Pattern, factorise, substitute, symmetric_product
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
    b = symmetric_product(values, pattern, x)
    np.testing.assert_allclose(b, matrix @ x)
    assert factorise(values, pattern)
    substitute(values, pattern, b)
    np.testing.assert_allclose(b, x)


def test_the_root_gives_the_metrics_hessian():
    matrix = np.random.default_rng(0).normal(size=(6, 3))
    metric = OutcomeMetric(
        np.arange(1.0, 7), np.array([2, 1, 2, 3, 2, 5]), np.array([0.3, 0.1, 0.3, 0.8, 0.3, 0.1])
    )
    root = metric_root(matrix, metric.penalty, metric.block, metric.share)
    expected = matrix.T @ np.column_stack([metric.times(column) for column in matrix.T])
    np.testing.assert_allclose(root.T @ root, expected)


@pytest.mark.parametrize("periods", [6, 60])
def test_the_factor_grows_linearly_with_the_periods(periods):
    scaled = Scaled(formulate(msbp(*moments(periods, 30))[0]))
    assembly = Assembly(scaled.program, scaled.outcomes)
    assert Envelope(assembly, ConeTerms(assembly.program)).entries < 1.4 * periods * 30**2
