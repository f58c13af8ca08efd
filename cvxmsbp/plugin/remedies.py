"""What to try after an attempt that is in doubt.

A *remedy* looks at the latest attempt, and returns another way to pose the problem, or None where
that would change nothing. `plugin.method` lists them in order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.tolerances import MAX_VIOLATION
from cvxmsbp.convex import certificates
from cvxmsbp.convex.engines.base import EngineOrder
from cvxmsbp.convex.program import row_maxima
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.plugin.attempt import Attempt
from cvxmsbp.plugin.engines import choose_engines, with_clarabel
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.formulation import formulate
from cvxmsbp.plugin.scaled import Scaled
from cvxmsbp.search.integer.incumbent import MAX_NODES

# Scaling anew is worth an attempt if it moves some unit by this factor.
_WORTH_RESCALING = 8.0
# Entries below this share of their unit may be an engine's rounding, which says nothing of size.
_DUST = 1e-9
# A bound is distant from this many of its variable's units on.
_DISTANT = 1e3
# A gain counts from this share of the objective's unit on.
_WORTHWHILE = 1e-6


class Retry(NamedTuple):
    """Another way to pose the problem."""

    scaled: Scaled
    engines: EngineOrder
    change: str
    """What differs, for the stats' `fallbacks`."""
    warns: bool = False
    """Whether its success shows a fault of the package, which the user should hear of."""


def rescale(found: Attempt, engines: EngineOrder) -> Retry | None:
    """Scale each variable by the size that the attempt shows it to have.

    That is its size in an answer that did not settle. In one that did, it is the distance to a
    bound toward which the objective still falls: a reduced cost of 1e-9 passes every test of
    stationarity, yet gains 1 on the way to a bound of 1e9.
    """
    if found.best is None:
        return None
    scaled = found.scaled
    measure = _distances_to_bounds if found.is_settled else _sizes_of_variables
    sizes = measure(scaled, found.best.point)
    if not sizes.any():
        return None
    rescaled = Scaled(scaled.formulation, sizes)
    factors = rescaled.scaling.units / scaled.scaling.units
    if max(factors.max(), 1 / factors.min()) < _WORTH_RESCALING:
        return None
    return Retry(rescaled, engines, "the problem was scaled by the sizes in that answer")


def use_clarabel(found: Attempt, engines: EngineOrder) -> Retry | None:
    """Give every exact solve to Clarabel, which is slower and more robust."""
    if found.doubt is None or found.reason == MAX_NODES or engines == with_clarabel(engines):
        return None
    scaled = found.scaled.relaxed
    return Retry(scaled, with_clarabel(engines), "CLARABEL took every exact solve")


def compile_with_cvxpy(found: Attempt, engines: EngineOrder) -> Retry | None:
    """Let CVXPY compile every expression, where our program and the user's expressions disagree."""
    if found.answer is None or not found.answer.misread:
        return None
    plain = formulate(found.scaled.formulation.problem, plain=True)
    engines = with_clarabel(choose_engines(plain, Options()))
    return Retry(Scaled(plain), engines, "CVXPY compiled every expression", warns=True)


def refutes(second: Attempt, first: Attempt) -> bool:
    """Return whether `second` is clearly better, and feasible at the scale of `first`."""
    if second.best is None or second.answer is None or first.answer is None:
        return False
    program = first.scaled.relaxed.program
    scaling = first.scaled.scaling
    x = second.best.point.x * second.scaled.scaling.units / scaling.units
    gain = (first.answer.objective - second.answer.objective) / scaling.cost_unit
    noise = _WORTHWHILE + certificates.rounding_error(program, x)
    return gain > noise and program.violation(x) <= MAX_VIOLATION


def _sizes_of_variables(scaled: Scaled, point: Point) -> Floats:
    """Return each user variable's largest entry, and the other columns that outgrew their unit."""
    x = np.abs(point.x)
    sizes = np.maximum(x, _DUST) * scaled.scaling.units
    observed = np.where(x > 1, sizes, 0.0)
    for form in scaled.formulation.variables.values():
        observed[form.columns] = sizes[form.columns].max(initial=0)
    return observed


def _distances_to_bounds(scaled: Scaled, point: Point) -> Floats:
    """Return the distance to each distant bound that a reduced cost makes worth reaching."""
    program = scaled.program
    terms = row_maxima(program.rows, np.abs(program.rows.data))
    # Cones always leave small reduced costs, and `refutes` does not measure their violation.
    if program.cones or not (np.abs(program.offset) > _DISTANT * terms).any():
        return np.zeros(program.width)
    slopes, ways = certificates.descents(program, scaled.outcomes, point)
    worthwhile = (ways > _DISTANT) & (slopes * ways > _WORTHWHILE)
    return np.where(worthwhile, ways * scaled.scaling.units, 0.0)
