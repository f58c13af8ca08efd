"""The penalties that a first-order method puts on a program's rows.

A row's multiplier grows by its penalty times its violation at each iteration. So the penalty must
be in proportion to the multiplier that the row will need, or the row stays broken for long.

On a scenario tree those differ a thousandfold: a bound at the root holds back the pull of every
leaf. So a row's penalty is a common one times its *load*, the number of outcomes behind it.
"""

import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.assembly import Assembly, Hessian, Iterate
from cvxmsbp.convex.program import Program, row_maxima

# The common penalty stays within these, where the program is scaled to numbers near 1.
_RANGE = (1e-3, 1e3)
_LEAST = 0.01
_SHARE_OF_CURVATURE = 0.4
# Outcomes that only cones hold down, such as logarithms, run far above them under a smaller share.
_SHARE_UNDER_CONES = 3.0
# Loads that differ by less than this factor are within the rule's own error, and count as 1.
_UNEVEN = 8.0


def row_loads(assembly: Assembly) -> Floats:
    """Return each row's load, which is that of its least loaded variable."""
    program = assembly.program
    if assembly.couples_outcomes:
        return np.ones(program.offset.size)
    loads = _variable_loads(program, assembly.outcome_columns)
    if loads.max() < _UNEVEN:
        return np.ones(program.offset.size)
    return 1 / row_maxima(program.rows, 1 / loads[program.rows.indices]).clip(1 / loads.max())


def common_penalty(assembly: Assembly, hessian: Hessian, starts: Iterate, loads: Floats) -> float:
    """Return the penalty on a priced row or an inequality whose load is 1.

    It is their multipliers' size over their values' size, and is kept within reach of the
    curvature that the outcomes put on their variables.
    """
    program = assembly.program
    free = ~program.equalities
    force = np.linalg.norm((starts.duals / loads)[:, free])
    size = np.linalg.norm((program.rows @ starts.x.T)[free])
    least = _LEAST
    curvature = hessian.values[hessian.rows == hessian.columns].sum() / program.width
    if assembly.couples_outcomes or loads.max(initial=1) > 1:
        least = _SHARE_OF_CURVATURE * curvature
    elif assembly.short_outcomes.size and program.cones:
        least = _SHARE_UNDER_CONES * curvature
    lowest, highest = _RANGE
    return float(min(max(force / max(float(size), lowest), least, lowest), highest))


def _variable_loads(program: Program, sources: Indices) -> Floats:
    """Pass a load of 1 on each of `sources` outward along the equalities, breadth first.

    An equality passes the largest load among its variables to each one that has none yet.
    """
    loads = np.zeros(program.width)
    loads[sources] = 1.0
    columns = program.rows.indices
    binding = program.equalities[program.owners]
    while (waiting := binding & (loads[columns] == 0)).any():
        passed = row_maxima(program.rows, loads[columns])[program.owners[waiting]]
        if not passed.any():
            break
        loads += np.bincount(columns[waiting], passed, program.width)
    return np.maximum(loads, 1.0)
