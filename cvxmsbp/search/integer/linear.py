"""Mixed-integer linear programs, which HiGHS solves.

One is the user's own problem, if it is linear. The other is

    minimise  |x - relaxed answer|_1    over the linear constraints, with whole integer variables.

It finds a first whole point where rounding breaks a constraint, as where a limit on turnover ties
the names together. It leaves out cones and floors, so its answer is only a guess, but if it is
infeasible then so is the problem.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.subproblem import FAILED, INFEASIBLE, TIME_LIMIT
from cvxmsbp.search.integer.incumbent import MAX_NODES
from cvxmsbp.search.integer.relaxation import Relaxations, with_rows

# Any point will do, since the search improves on it. Nodes, unlike seconds, are reproducible.
_ANY_POINT = {"mip_rel_gap": 0.5, "mip_max_nodes": 200}
# Any positive cost keeps a switch that is not needed at zero.
_SWITCH_COST = 1e-3
_STOPS = {
    "kOptimal": None,
    "kInfeasible": INFEASIBLE,
    "kTimeLimit": TIME_LIMIT,
    "kSolutionLimit": MAX_NODES,
}


class LinearAnswer(NamedTuple):
    """What HiGHS found."""

    stop: str | None
    """None if it closed its gap."""
    values: Floats | None = None
    """The integer variables of its best point, if it has one."""
    objective: float = np.inf


def nearest_whole(problem: Relaxations, x: Floats) -> LinearAnswer:
    """Look for a whole point near the scaled `x`."""
    measured = np.flatnonzero(~problem.indicators)
    constraints = problem.solver.program.without_cost()
    distance = with_rows(constraints, measured, np.ones(measured.size), x[measured], (-1.0, 1.0))
    return solve_linear(problem, distance, _ANY_POINT)


def sparse_point(problem: Relaxations) -> LinearAnswer:
    """Find a vertex of the relaxed linear constraints, at which few switches are needed."""
    program = problem.solver.program
    costs = program.gradient(np.nan_to_num(program.ranges, posinf=0, neginf=0).mean(axis=0))
    costs[problem.columns] += _SWITCH_COST * problem.switches * problem.units
    return solve_linear(problem, replace(program, linear=costs), {"solve_relaxation": True})


def solve_linear(problem: Relaxations, program: Program, settings: dict[str, Any]) -> LinearAnswer:
    """Minimise the linear and l1 costs of `program`, within its equalities and inequalities."""
    flat, priced = slice(program.flat_rows), np.flatnonzero(program.priced)
    # HiGHS counts an integer variable in whole numbers.
    units = np.ones(program.width)
    units[problem.columns] = 1 / problem.units
    # Each l1 term is the sum of two further variables, its positive and its negative part.
    parts = sp.identity(program.flat_rows, format="csr")[:, priced]
    rows = sp.hstack([program.rows[flat] @ sp.diags(units), parts, -parts], format="csr")
    costs = np.r_[program.linear * units, program.upper[priced], program.upper[priced]]
    least = np.where(np.arange(costs.size) < program.width, -np.inf, 0.0)
    upper = -program.offset[flat]
    lower = np.where(program.inequalities[flat], -np.inf, upper)
    count = problem.columns.size

    highs = highspy.Highs()
    settings = {"output_flag": False, "time_limit": problem.solver.deadline.check(), **settings}
    statuses = [
        *(highs.setOptionValue(name, value) for name, value in settings.items()),
        highs.addVars(costs.size, least, np.full(costs.size, np.inf)),
        highs.changeColsCost(costs.size, np.arange(costs.size), costs),
        highs.changeObjectiveOffset(program.constant),
        highs.changeColsIntegrality(count, problem.columns, np.ones(count, np.uint8)),
        highs.addRows(
            upper.size, lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        ),
    ]
    if highspy.HighsStatus.kError in statuses or highs.run() == highspy.HighsStatus.kError:
        return LinearAnswer(FAILED)
    stop = _STOPS.get(highs.getModelStatus().name, FAILED)
    if stop == INFEASIBLE and "presolve" not in settings:
        # Its presolve has called feasible programs infeasible.
        return solve_linear(problem, program, settings | {"presolve": "off"})
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return LinearAnswer(stop or FAILED)
    values = np.array(highs.getSolution().col_value)[problem.columns]
    return LinearAnswer(stop, values, highs.getInfo().objective_function_value)
