"""Judge what a search claims, on the user's own expressions.

- An answer must meet every constraint and attribute, have a finite objective that equals the
  program's, and satisfy the optimality conditions of its last convex solve.
- `unbounded` needs a ray along which the user's objective keeps falling.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import CONVERGED, Run
from cvxmsbp.convex import certificates
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.polish import snapped
from cvxmsbp.convex.subproblem import Point, SolveError
from cvxmsbp.plugin.reading.split import sense
from cvxmsbp.plugin.scaled import Scaled
from cvxmsbp.plugin.violations import largest_violation

# Relative violations: what `optimal` allows, what any answer may have, and what snapping may add.
MAX_VIOLATION = 1e-6
FEASIBLE_AT_ALL = 1e-4
_HARMLESS = 1e-9
# Errors in the objective that are allowed: a share of its terms, and a floor in the scaled unit
# that is capped in the user's.
_OBJECTIVE_SHARE = 1e-6
_SCALED_FLOOR = 1e-8
_USERS_FLOOR = 1e-8
# Removing dust may cost this share of the terms, besides that floor. Beside a large convex part, a
# larger share could undo all that the utility gained.
_SNAPPING_SHARE = 1e-9
# A ray is followed to these multiples of the start. Each fall must be this share of the last.
_RAY_LENGTHS = 10.0 ** np.arange(4, 13, 2)
_STEADY = 0.99
# So far along a ray only the asymptotic slopes count, and those within this share are zero.
_INFINITELY_FAR = 1e60
_FLAT_SLOPE = 1e-8


class Answer(NamedTuple):
    """A point in the user's variables, and what is wrong with it."""

    values: dict[int, Floats]
    objective: float
    """On the user's expressions, turned so that it is minimised."""
    violation: float
    doubt: str | None
    misread: bool = False
    """Whether the program and the user's expressions disagree."""


def judge(scaled: Scaled, run: Run) -> Answer:
    """Return the run's point with its dust removed, and checked."""
    problem = scaled.formulation.problem
    objective = problem.objective.args[0]
    cost_unit = scaled.scaling.cost_unit
    point = run.point
    claimed = run.objective * cost_unit
    terms = abs(point.cost - scaled.program.constant) + abs(point.cost - run.objective)
    terms += np.abs(point.multipliers) @ np.abs(point.outcomes - scaled.outcomes.offset)
    floor = min(_SCALED_FLOOR * cost_unit, _USERS_FLOOR)
    floor += certificates.rounding_error(scaled.program, point.x) * cost_unit
    allowed = _OBJECTIVE_SHARE * terms * cost_unit + floor
    for_snapping = _SNAPPING_SHARE * terms * cost_unit + floor

    answers = []
    for x in _candidates(scaled, point):
        at = scaled.evaluation(x)
        value = sense(problem) * float(np.sum(at.value(objective)))
        violation = largest_violation(problem, at) if np.isfinite(value) else np.inf
        answers.append(Answer(scaled.values(x), value, violation, None))
        if violation <= _HARMLESS and value <= claimed + for_snapping:
            answer = answers[-1]
            break
    else:
        least = min(answer.violation for answer in answers)
        sound = [answer for answer in answers if answer.violation <= max(2 * least, _HARMLESS)]
        lowest = min(answer.objective for answer in sound)
        close = (a for a in sound if a.objective <= lowest + for_snapping)
        answer = next(close, sound[-1])

    if not np.isfinite(answer.objective):
        return answer._replace(doubt="the objective has no value at the point found")
    if answer.violation > MAX_VIOLATION:
        misread = not scaled.program.cones and scaled.program.violation(point.x) < _HARMLESS
        doubt = f"the point found breaks a constraint by {answer.violation:.1e}, relatively"
        return answer._replace(doubt=doubt, misread=misread)
    if run.stop != CONVERGED:
        return answer
    if abs(answer.objective - claimed) > allowed:
        doubt = f"the objective differs from the solver's by {answer.objective - claimed:.1e}"
        return answer._replace(doubt=doubt, misread=True)
    error = certificates.stationarity_error(scaled.program, scaled.outcomes, point)
    error = (error + certificates.duality_gap(scaled.program, point)) * cost_unit
    if not error <= allowed and run.history[-1].phase != "admm":
        return answer._replace(doubt=f"the last convex solve may be off by {error:.1e}")
    return answer


def shows_unbounded(scaled: Scaled, far: Floats | None, deadline: Deadline) -> bool:
    """Return whether a ray shows the problem to be unbounded. `far` is where a run ran off to."""
    program = scaled.program
    nothing = Stack([], program.width)
    try:
        start = certificates.feasible_point(program, deadline)
        searches = [(scaled.outcomes, None)] + ([] if far is None else [(nothing, far)])
        for still, hint in searches:
            rays = certificates.find_rays(program, still, hint, deadline)
            if any(_falls_for_ever(scaled, start, ray) for ray in rays):
                return True
    except SolveError:
        pass
    return False


def _candidates(scaled: Scaled, point: Point) -> Iterator[Floats]:
    """Yield x with less and less dust removed, each within the bounds of the atoms' domains."""
    domain = scaled.formulation.domain
    bounds = domain.take(np.flatnonzero(domain.lengths == 1))
    slopes = bounds.values * scaled.scaling.units[bounds.columns]
    for clean in snapped(scaled.program, point.x, point.duals):
        outside = slopes * clean[bounds.columns] + bounds.offset > 0
        outside &= slopes != 0
        clean = clean.copy()
        clean[bounds.columns[outside]] = -bounds.offset[outside] / slopes[outside]
        yield clean


def _falls_for_ever(scaled: Scaled, start: Floats, ray: Floats) -> bool:
    program = scaled.program
    problem = scaled.formulation.problem
    # A linear cost, however slight, ends the fall of a utility that grows more slowly.
    kinks = program.upper[program.priced] @ np.abs((program.rows @ ray)[program.priced])
    gross = np.abs(program.linear) @ np.abs(ray) + kinks
    gain = scaled.utilities.value(scaled.outcomes.apply(_INFINITELY_FAR * ray)) / _INFINITELY_FAR
    if program.linear @ ray + kinks - gain > _FLAT_SLOPE * gross:
        return False

    values = []
    for length in _RAY_LENGTHS * max(1.0, np.abs(start).max()):
        at = scaled.evaluation(start + length * ray)
        if largest_violation(problem, at) > MAX_VIOLATION:
            return False
        values.append(sense(problem) * float(np.sum(at.value(problem.objective.args[0]))))
    with np.errstate(invalid="ignore"):
        falls = -np.diff(values)
    return bool(falls[0] > 0 and (falls[1:] >= _STEADY * falls[:-1]).all())
