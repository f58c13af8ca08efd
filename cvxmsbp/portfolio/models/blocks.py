"""The terms and constraints of the paper's models, for those who compose their own.

`w` is an expression of shape (m, n): the amount held of each of n assets in each of m periods.
It has no labels, so `assets` says which asset each of its columns is. Pandas arguments are then
put in that order.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxmsbp._validate import number
from cvxmsbp.data.factors import FactorCovariance, factor_models
from cvxmsbp.data.labels import covariance_stack, mean_table, per_period, period_label
from cvxmsbp.errors import InputError


def risk(w: cp.Expression, covariances: Any, assets: Sequence[Any] | None = None) -> cp.Expression:
    """Return the sum over the periods of ``w_j' H_j w_j``. The paper's objective has half of it.

    Parameters
    ----------
    w : cvxpy.Expression, shape (m, n)
    covariances : array_like, shape (m, n, n), or a list or dict of m DataFrames
        Of the returns over each period. They may be singular, but not indefinite. A matrix may
        be a ``cp.Parameter((n, n), PSD=True)``, whose value can change between solves.
        A `cvxmsbp.data.FactorCovariance`, for all periods or in a list, is never multiplied out.
    assets : sequence, optional
        The labels of the columns of `w`; by default those of the first frame.
    """
    if factors := factor_models(covariances, w.shape[0] if w.ndim == 2 else 1, assets):
        _check_shape(w, (len(factors), factors[0].shape[0]), "covariances")
        return trusted_risk(w, factors)
    given = _matrices_by_period(covariances)
    numbers = {
        key: matrix for key, matrix in given.items() if not isinstance(matrix, cp.Expression)
    }
    if numbers or not given:
        given |= zip(numbers, covariance_stack(numbers, assets), strict=True)
    matrices = list(given.values())
    for matrix in matrices:
        _check_shape(w, (len(matrices), matrix.shape[0]), "covariances")
    return trusted_risk(w, matrices)


def trusted_risk(w: cp.Expression, matrices: Any) -> cp.Expression:
    """Return `risk` for matrices that have been checked."""
    return sum(_variance(w[j], matrix) for j, matrix in enumerate(matrices))


def _variance(w: cp.Expression, covariance: Any) -> cp.Expression:
    if not isinstance(covariance, FactorCovariance):
        return cp.quad_form(w, cp.psd_wrap(covariance))
    specific = cp.multiply(np.sqrt(covariance.specific_variances), w)
    return cp.sum_squares(covariance.root @ w) + cp.sum_squares(specific)


def expected_gains(
    w: cp.Expression, means: Any, assets: Sequence[Any] | None = None
) -> cp.Expression:
    """Return each period's expected gain ``r_j' w_j``, shape (m,): the paper's Gw.

    Parameters
    ----------
    w : cvxpy.Expression, shape (m, n)
    means : DataFrame or array_like, shape (m, n)
        Expected returns over each period, as fractions.
    assets : sequence, optional
        The labels of the columns of `w`; by default those of `means`.
    """
    values = mean_table(means, assets).to_numpy()
    _check_shape(w, values.shape, "means")
    return cp.sum(cp.multiply(values, w), axis=1)


def fused_lasso_penalty(w: cp.Expression, tau1: Any, tau2: Any) -> cp.Expression:
    """Return ``tau1 * |w|_1 + tau2 * |w[1:] - w[:-1]|_1``, summed over all entries.

    Parameters
    ----------
    w : cvxpy.Expression, shape (m, n)
    tau1, tau2 : float or cvxpy.Parameter
        The prices of size and of change, not negative.
    """
    for name, tau in (("tau1", tau1), ("tau2", tau2)):
        if not isinstance(tau, cp.Expression):
            number(name, tau, at_least=0)
    size = tau1 * cp.norm1(w)
    return size + tau2 * cp.norm1(w[1:] - w[:-1]) if w.shape[0] > 1 else size


def self_financing(
    w: cp.Expression,
    means: Any,
    assets: Sequence[Any] | None = None,
    *,
    initial: Any = 1.0,
    terminal: Any = None,
) -> list[cp.Constraint]:
    """Return the constraints that each period invests what the last is expected to leave.

    Parameters
    ----------
    w, means, assets
        As in `expected_gains`.
    initial : float or cvxpy.Parameter
        The wealth at the start. The penalties are calibrated for 1.
    terminal : float or cvxpy.Parameter, optional
        The expected wealth at the end; by default it is free.
    """
    invested = cp.sum(w, axis=1)
    left = invested + expected_gains(w, means, assets)
    constraints = reinvesting(invested, left, initial)
    return constraints if terminal is None else [*constraints, left[-1] == terminal]


def reinvesting(invested: cp.Expression, left: cp.Expression, initial: Any) -> list[cp.Constraint]:
    """Return the budget, from the wealth at the start and the end of each period, shape (m,)."""
    constraints = [invested[0] == initial]
    if invested.shape[0] > 1:
        constraints.append(invested[1:] == left[:-1])
    return constraints


def equal_weight_wealth(means: Any, initial: float = 1.0) -> float:
    """Return the expected terminal wealth of rebalancing to 1/n in every period.

    Parameters
    ----------
    means : DataFrame or array_like, shape (m, n)
        Expected returns over each period, as fractions.
    initial : float
        The wealth at the start.
    """
    values = mean_table(means).to_numpy()
    return number("initial", initial) * float(equal_weights(values, np.ones(values.shape))[1])


def equal_weights(means: Any, available: Any) -> tuple[Any, float]:
    """Return the holdings of 1/n over the available assets, from wealth 1, and its last wealth."""
    shares = available / available.sum(axis=1, keepdims=True)
    wealth = np.cumprod([1, *(1 + np.vecdot(shares, means))])
    return shares * wealth[:-1, None], float(wealth[-1])


def _matrices_by_period(covariances: Any) -> dict[Any, Any]:
    """Return each period's matrix, having checked those that are expressions."""
    matrices = dict(per_period(covariances, None, "The covariances"))
    for label, matrix in matrices.items():
        if isinstance(matrix, cp.Expression) and not _is_covariance(matrix):
            # Only the attribute makes CVXPY refuse an indefinite value that is set later.
            raise InputError(
                f"The covariances of period {period_label(label)} are not known to be fixed and "
                "positive semidefinite. Give each period a cp.Parameter((n, n), PSD=True)."
            )
    return matrices


def _is_covariance(matrix: cp.Expression) -> bool:
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    return is_square and matrix.is_constant() and matrix.is_psd()


def _check_shape(w: cp.Expression, shape: tuple[int, ...], what: str) -> None:
    if w.shape != shape:
        raise InputError(
            f"w has shape {w.shape}, but the {what} are for {shape[0]} periods of {shape[1]} "
            f"assets. Use cp.Variable({shape})."
        )
