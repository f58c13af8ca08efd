"""All that touches CVXPY: the options, reading a problem, checking an answer, writing it back."""

from typing import Any

import cvxpy as cp

from cvxmsbp.plugin.options import Options


def solve(problem: cp.Problem, solver: str | None = None, **given: Any) -> float:
    """Solve `problem` and return its value. A failure leaves it as it was."""
    # The solver loads Numba, which importing the package should not.
    from cvxmsbp._jit import compile_progress, plain_interrupts
    from cvxmsbp.plugin.method import solve_problem

    options = Options.from_call(solver, given)
    with plain_interrupts(), compile_progress(options.verbose):
        return solve_problem(problem, options)
