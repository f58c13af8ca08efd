"""Solve a mixed-integer linear program by `scipy.optimize.milp`, which drives HiGHS."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp


def solve_integer(problem: cp.Problem, options: Mapping[str, Any]) -> str:
    """Solve `problem` and return its status, or raise `cp.SolverError`.

    HiGHS now and then rejects its own answer once it has undone its presolve. The same program
    is then solved without that.
    """
    with warnings.catch_warnings():
        # The user did not ask for this solve, and the status says what a warning would.
        warnings.simplefilter("ignore", UserWarning)
        try:
            problem.solve(solver=cp.SCIPY, scipy_options=dict(options))
        except cp.SolverError:
            problem.solve(solver=cp.SCIPY, scipy_options={**options, "presolve": False})
    return problem.status
