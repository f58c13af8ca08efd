"""Look for a better point among the neighbours of the incumbent.

A *step* raises or lowers one integer variable by 1, and a *swap* raises one and lowers another.
There are too many to solve each, so they are screened by the change in the Lagrangian,

    L(x) = smooth cost - utility + duals @ rows,

with the duals of the incumbent. A continuous variable that the equalities *determine* moves with
the integers, and a row of such variables alone is checked or priced exactly, not by its dual.

L is stationary in the other variables. If it is also linear in them, as in a slack or the bound of
a norm, its change is a lower bound on that of the objective. Otherwise only its first-order change
is, and that only where the problem is convex, so the lower of the two is taken.
"""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxmsbp._types import Floats, Mask
from cvxmsbp.admm.run import Run
from cvxmsbp.search.integer.incumbent import Incumbent
from cvxmsbp.search.integer.relaxation import WHOLE, Relaxations

# This many neighbours are screened together, and count as one node.
_BATCH = 512
# A neighbour is solved if it may gain this share of the gap. Screening it cost almost nothing.
_LEAST_GAIN = 1e-3
# Added to the equalities' normal equations, since they may repeat one another.
_RIDGE = 1e-12


def step(incumbent: Incumbent, best: Run, fixed: Mask) -> None:
    """Solve the promising neighbours of `best` until one is better.

    `fixed` marks the variables that the solve of `best` left out.
    """
    values = incumbent.problem.values(best)
    for moves, changes in _screened(incumbent.problem, best, fixed):
        incumbent.allowed()
        incumbent.nodes += 1
        for k in changes.argsort()[: (changes < -_LEAST_GAIN * incumbent.gap).sum()]:
            incumbent.try_rounding(values + moves[k], best)
            if incumbent.run is not best:
                return


def _screened(problem: Relaxations, best: Run, fixed: Mask) -> Iterator[tuple[Floats, Floats]]:
    """Yield batches of moves, a row each, and the least change in the objective that each makes."""
    program, outcomes = problem.solver.program, problem.solver.outcomes
    utilities, point = problem.utilities, best.point
    directions, undetermined = _directions(problem)
    is_exact = abs(program.rows) @ undetermined == 0
    is_exact[program.flat_rows :] = False
    duals, prices = point.duals * ~is_exact, np.where(program.priced & is_exact, program.upper, 0)
    is_linear = not (undetermined & problem.curved).any()
    # The rows of a variable that was left out have no duals, so a move that enters one is solved.
    is_unpriced = abs(program.rows) @ (undetermined & fixed) > 0
    unscreened = abs(program.rows[is_unpriced] @ directions.T).sum(axis=0) > WHOLE
    slopes = directions @ program.residual(outcomes, point.x, point.duals, point.multipliers)

    def lagrangian(x: Floats) -> Floats:
        rows, y = program.row_values(x), outcomes.apply(x)
        return program.smooth_cost(x) - utilities.value(y) + rows @ duals + np.abs(rows) @ prices

    # The place after the last stands for no variable, which makes a swap a step.
    count = problem.columns.size
    order = np.append(slopes, 0.0).argsort()
    pairs = (pair for pair in product(order, order[::-1]) if pair[0] != pair[1])
    while batch := list(islice(pairs, _BATCH)):
        up, down = np.transpose(batch)[..., None] == np.arange(count)
        moves = 1.0 * up - down
        x = point.x + sp.csr_matrix(moves) @ directions
        changes = lagrangian(x) - lagrangian(point.x)
        if not is_linear:
            changes = np.minimum(changes, moves @ slopes)
        elif utilities.floors:
            changes[utilities.shortfalls(outcomes.apply(x)).max(axis=1) > WHOLE] = np.inf
        changes[np.abs(moves) @ unscreened > 0] = -np.inf
        changes[np.abs(program.excess(x))[:, is_exact].max(axis=1, initial=0) > WHOLE] = np.inf
        yield moves, changes


def _directions(problem: Relaxations) -> tuple[Floats, Mask]:
    """Return how x moves with each integer, a row each, and which variables are undetermined."""
    program = problem.solver.program
    directions = np.zeros((problem.columns.size + 1, program.width))
    directions[np.arange(problem.columns.size), problem.columns] = 1 / problem.units
    is_continuous = ~directions.any(axis=0)
    # What the projection leaves of one arbitrary vector shows the whole null space.
    directions[-1] = is_continuous * (2 + np.cos(np.arange(program.width) ** 2))
    if program.equalities.any():
        rows = program.rows[program.equalities]
        own = rows @ sp.diags(1.0 * is_continuous)
        normal = splu(sp.csc_matrix(own @ own.T + _RIDGE * sp.identity(own.shape[0])))
        directions -= (own.T @ normal.solve(rows @ directions.T)).T
    return directions[:-1], np.abs(directions[-1]) > WHOLE
