"""Whole values for a search whose first dive found none.

Where limits such as turnover tie the names together, rounding up the largest fractions can lead
far from any feasible point. The mixed-integer linear program

    minimise  |x - relaxed answer|_1    over the linear constraints, with whole integer variables

finds one with HiGHS's own heuristics. It leaves out cones and floors, so it only gives a guess.
"""

from __future__ import annotations

import highspy
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats
from cvxmsbp.convex.subproblem import FAILED, INFEASIBLE, SolveError
from cvxmsbp.search.integer.relaxation import Relaxations

# Any point will do, since the tree improves on it. The effort is counted in nodes, as ours is.
_SETTINGS = {"output_flag": False, "mip_rel_gap": 0.5, "mip_max_nodes": 200}


def nearest_whole(problem: Relaxations, x: Floats) -> Floats:
    """Return the integer variables of a point near the scaled `x`, or raise `SolveError`."""
    program = problem.solver.program
    width = program.width
    # HiGHS counts an integer variable in whole numbers. Each other column is a rise or a fall.
    steps = np.ones(width)
    steps[problem.columns] = 1 / problem.units
    measured = np.flatnonzero(~problem.indicators)
    moves = sp.identity(measured.size)
    limiting = program.equalities | program.inequalities
    scale = sp.diags(steps, format="csr")
    blocks = [[program.rows[limiting] @ scale, None, None], [scale[measured], -moves, moves]]
    rows = sp.bmat(blocks, format="csr")
    upper = np.r_[-program.offset[limiting], x[measured]]
    lower = np.where(
        np.r_[program.inequalities[limiting], np.zeros(measured.size, bool)], -np.inf, upper
    )
    is_move = np.arange(rows.shape[1]) >= width
    count = problem.columns.size

    highs = highspy.Highs()
    settings = _SETTINGS | {"time_limit": problem.solver.deadline.check()}
    statuses = [
        *(highs.setOptionValue(name, value) for name, value in settings.items()),
        highs.addVars(is_move.size, np.where(is_move, 0.0, -np.inf), np.full(is_move.size, np.inf)),
        highs.changeColsCost(is_move.size, np.arange(is_move.size), 1.0 * is_move),
        highs.changeColsIntegrality(count, problem.columns, np.ones(count, np.uint8)),
        highs.addRows(
            upper.size, lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        ),
    ]
    if highspy.HighsStatus.kError in statuses or highs.run() == highspy.HighsStatus.kError:
        raise SolveError(FAILED, "HiGHS refused the program")
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        raise SolveError(INFEASIBLE, "HiGHS says that no point has whole values")
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        raise SolveError(FAILED, "HiGHS found no point with whole values")
    return np.array(highs.getSolution().col_value)[problem.columns]
