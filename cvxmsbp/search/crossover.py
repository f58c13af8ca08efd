"""*Partition crossover*: the best answer takes over the parts that another minimum does better.

The variables in which two feasible points differ fall into groups that share no constraint, such as
the subtrees of a scenario tree. Any group can be taken from either point. A large tree has a choice
to make at each node, and no single run makes them all well.

A slight difference at the root would join all the groups into one, so slight ones are ignored. A
mixed point then breaks the equalities a little. It is charged for that at their multipliers, and
the finish makes it feasible.
"""

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.sparse import components
from cvxmsbp.search.race import Race

# Scaled variables that differ by less than this have made the same choice.
_SLIGHT = 0.1
# This many groups are tried from each other minimum, the most different first.
_MOST_GROUPS = 64


def recombine(race: Race, donors: list[Run]) -> int:
    """Improve the best answer from `donors`, and return the number of starts made: 0 or 1."""
    best = race.best
    program = race.solver.program
    if best is None or program.cones or race.is_over:
        return 0
    point = best.point
    objective = best.objective
    prices = np.where(program.equalities, point.duals, 0.0)
    for donor in donors:
        groups = _groups(program, donor.point.x - point.x)
        for group in groups[:_MOST_GROUPS] if len(groups) > 1 else ():
            x = point.x.copy()
            x[group] = donor.point.x[group]
            cost = program.cost(x) + float(prices @ program.row_values(x))
            outcomes = race.solver.outcomes.apply(x)
            if (value := race.y_step.objective(cost, outcomes)) < objective - race.resolution:
                point = point._replace(x=x, outcomes=outcomes, cost=cost, exact=False)
                objective = value
    if point is best.point:
        return 0
    multipliers = race.y_step.tangent(point.outcomes, best.multipliers)[1]
    race.run_near(Run("crossover", point, point.outcomes, multipliers, objective), best)
    return 1


def _groups(program: Program, change: Floats) -> list[Indices]:
    """Return the changed variables in groups that share no constraint, the largest change first."""
    changed = np.flatnonzero(np.abs(change) > _SLIGHT)
    if not changed.size:
        return []
    labels = components(program.rows[~program.priced][:, changed])
    sizes = np.bincount(labels, np.abs(change[changed]))
    return [changed[labels == label] for label in np.argsort(-sizes)[: np.count_nonzero(sizes)]]
