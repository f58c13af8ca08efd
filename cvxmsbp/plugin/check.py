"""Judge what a search claims, on the user's own expressions.

An answer must meet every constraint and attribute, have a finite objective that equals the
program's, and satisfy the optimality conditions of its last convex solve.

Each entry's violation is relative to the size of that entry's own terms. So it does not depend on
the unit of any variable, nor on a factor on the constraint.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats, Mask
from cvxmsbp.admm.run import CONVERGED, Run
from cvxmsbp.convex import certificates
from cvxmsbp.convex.polish import snapped
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.convex.tolerances import HARMLESS_VIOLATION, MAX_VIOLATION, NEARLY_CONVERGED, SUM_ERROR
from cvxmsbp.plugin.evaluation import Evaluation, attributes, dense, flat, kind, marked_entries
from cvxmsbp.plugin.reading.split import sense
from cvxmsbp.plugin.scaled import Scaled

# The objective may be off by this share of its terms, plus the smaller of two floors: one in the
# scaled unit, and one in the user's.
_OBJECTIVE_SHARE = 1e-6
_SCALED_FLOOR = 1e-8
_USERS_FLOOR = 1e-8
# Rounding excuses up to this share too. More comes of a point far along nearly equal columns.
_MOST_ROUNDING = 1e-4
# Setting entries on their bounds may cost this share of the terms, besides that floor. Beside a
# large convex part, a larger share could undo all that the utility gained.
_SNAPPING_SHARE = 1e-9
# Squares are multiplied out, so beyond this their rounding is more than a step of 1 changes.
_LARGEST_WHOLE = np.finfo(float).eps ** -0.5
# Below this share of the two sides, a violation needs no closer look at their terms.
_PLAINLY_MET = 1e-13
# Curved cones are tested by moving the point inward by each of these shares of its terms.
_SHIFTS = (0.0, *10.0 ** np.arange(-14, 0))


class Answer(NamedTuple):
    """A point in the user's variables, and what is wrong with it."""

    values: dict[int, Floats]
    objective: float
    """On the user's expressions, turned so that it is minimised."""
    violation: float
    doubt: str | None
    misread: bool = False
    """Whether the program and the user's expressions disagree."""
    tolerance: float = 0.0
    """The error in the objective that ``optimal`` allows."""


def judge(scaled: Scaled, run: Run, dual_tol: float) -> Answer:
    """Return the run's point with entries that are all but on a bound set on it, and checked."""
    cost_unit, program, point = scaled.scaling.cost_unit, scaled.program, run.point
    claimed = run.objective * cost_unit
    terms = abs(point.cost - program.constant) + abs(point.cost - run.objective)
    terms += np.abs(point.multipliers) @ np.abs(point.outcomes - scaled.outcomes.offset)
    floor = min(_SCALED_FLOOR * cost_unit, _USERS_FLOOR)
    rounding = certificates.rounding_error(program, point.x)
    floor += min(rounding, _MOST_ROUNDING * terms) * cost_unit
    allowed = _OBJECTIVE_SHARE * terms * cost_unit + floor
    for_snapping = _SNAPPING_SHARE * terms * cost_unit + floor

    answers = []
    for x in _candidates(scaled, point):
        answer = evaluate(scaled, scaled.values(x))._replace(tolerance=allowed)
        answers.append(answer)
        if answer.violation <= HARMLESS_VIOLATION and answer.objective <= claimed + for_snapping:
            break
    else:
        most = max(2 * min(answer.violation for answer in answers), HARMLESS_VIOLATION)
        sound = [answer for answer in answers if answer.violation <= most]
        lowest = min(answer.objective for answer in sound)
        close = (a for a in sound if a.objective <= lowest + for_snapping)
        answer = next(close, sound[-1])

    if not np.isfinite(answer.objective):
        return answer._replace(doubt="the objective has no value at the point found")
    if answer.violation > MAX_VIOLATION:
        misread = not program.cones and program.violation(point.x) < HARMLESS_VIOLATION
        doubt = f"the point found breaks a constraint by {answer.violation:.1e}, relatively"
        return answer._replace(doubt=doubt, misread=misread)
    if run.stop != CONVERGED:
        return answer
    # A lifted atom may lie a residual above its variable, which only makes the answer better.
    excess = answer.objective - claimed
    excess = max(excess, 0.0) if scaled.formulation.lifted.stand_ins else abs(excess)
    if not (excess <= allowed or excess <= allowed + _utility_rounding(scaled, point)):
        doubt = f"the objective differs from the solver's by {answer.objective - claimed:.1e}"
        return answer._replace(doubt=doubt, misread=True)
    error = certificates.stationarity_error(program, scaled.outcomes, point)
    error = (error + certificates.duality_gap(program, point)) * cost_unit
    if not error <= allowed and run.history[-1].phase != "admm":
        return answer._replace(doubt=f"the last convex solve may be off by {error:.1e}")
    whole = scaled.formulation.integers
    is_squared = program.quadratic.diagonal()[whole] > 0
    if (is_squared & (np.abs(point.x * scaled.scaling.units)[whole] > _LARGEST_WHOLE)).any():
        return answer._replace(doubt="rounding hides a step of a very large integer variable")
    # A floor with a price must bind. Room that is left on it could be spent on the objective.
    room = np.maximum(-scaled.utilities.shortfalls(point.outcomes), 0.0)
    unspent = run.multipliers[scaled.utilities.thresholds] @ room * cost_unit
    if unspent > NEARLY_CONVERGED * allowed:
        return answer._replace(doubt="a floor on utility has both a price and room to spare")
    slope, gross = _slope_at_own_scale(scaled, run)
    if slope * cost_unit > NEARLY_CONVERGED * dual_tol * gross * cost_unit + allowed:
        return answer._replace(doubt="the point is not stationary at the size of its own variables")
    return answer


def evaluate(scaled: Scaled, values: dict[int, Floats]) -> Answer:
    """Return the user's objective and the largest violation where the variables have `values`."""
    problem = scaled.formulation.problem
    at = scaled.evaluation_of(values)
    value = sense(problem) * float(np.sum(at.value(problem.objective.args[0])))
    violation = largest_violation(problem, at) if np.isfinite(value) else np.inf
    return Answer(values, value, violation, None)


def _slope_at_own_scale(scaled: Scaled, run: Run) -> tuple[float, float]:
    """Return the first-order gain from moving each variable by its own size, and the utility's.

    With u the utility's subgradient, v the multipliers that balance the convex part, G the
    outcomes' matrix and s the variables' sizes, these are ``|G'(u - v)|'s`` and about ``|u|'|G|s``.
    The solver's dual residual takes every s for 1, which is wrong where the scaling was.
    """
    if run.imbalance is None:
        return 0.0, 0.0
    magnitudes = np.abs(run.point.x)
    sizes = magnitudes.copy()
    gross = 0.0
    for term, span in scaled.utilities.placed:
        if (columns := term.outcomes.columns).size:
            # A variable at zero is as large as its neighbours, up to its unit.
            sizes[columns] = np.maximum(sizes[columns], min(magnitudes[columns].max(), 1.0))
            rows = term.outcomes.row_norms * np.linalg.norm(sizes[columns]) / np.sqrt(columns.size)
            gross += np.abs(run.multipliers[span]) @ rows
    # Under a floor that barely binds u is all but zero, and the convex part gives the scale.
    if scaled.utilities.floors:
        gross += np.abs(scaled.program.gradient(run.point.x)) @ magnitudes
    return float(np.abs(scaled.outcomes.adjoint(run.imbalance)) @ sizes), float(gross)


def _utility_rounding(scaled: Scaled, point: Point) -> float:
    """Return what the outcomes' rounding does to the utility. At the cusp, 1e-17 can cost 1e-5."""
    outcomes = scaled.outcomes
    norms = np.concatenate([np.empty(0), *(part.row_norms for part in outcomes.parts)])
    error = SUM_ERROR * (np.abs(outcomes.offset) + norms * np.linalg.norm(point.x))
    low, high = scaled.utilities.value(point.outcomes + np.outer([-1.0, 1.0], error))
    return float(high - low) * scaled.scaling.cost_unit


def _candidates(scaled: Scaled, point: Point) -> Iterator[Floats]:
    """Yield x with ever fewer entries set on their bounds, each within the atoms' domains."""
    domain = scaled.formulation.domain
    bounds = domain.take(np.flatnonzero(domain.lengths == 1))
    slopes = bounds.values * scaled.scaling.units[bounds.columns]
    for clean in snapped(scaled.program, point.x, point.duals):
        outside = slopes * clean[bounds.columns] + bounds.offset > 0
        outside &= slopes != 0
        clean = clean.copy()
        clean[bounds.columns[outside]] = -bounds.offset[outside] / slopes[outside]
        yield clean


def largest_violation(problem: cp.Problem, at: Evaluation, relaxed: bool = False) -> float:
    """Return the largest relative violation of a constraint or an attribute.

    It is infinite where an expression has no value, as outside an atom's domain, and where an
    integer variable has a fraction, unless the problem is `relaxed`.
    """
    at.value(problem.objective.args[0])
    found = [_of_attributes(variable, at, relaxed) for variable in problem.variables()]
    found += [_of_constraint(constraint, at) for constraint in problem.constraints]
    while at.implied:
        found.append(_of_constraint(at.implied.pop(), at))
    largest = np.max(found, initial=0.0)
    return np.inf if np.isnan(largest) else float(largest)


def _of_attributes(variable: cp.Variable, at: Evaluation, relaxed: bool) -> float:
    value = at.value(variable)
    excess = np.zeros(variable.shape)
    for name in attributes(variable):
        if name in ("nonneg", "pos"):
            excess = np.maximum(excess, -value)
        elif name in ("nonpos", "neg"):
            excess = np.maximum(excess, value)
        elif name == "bounds":
            for bound, sign in zip(variable.bounds, (-1, 1), strict=True):
                limit = at.value(bound) if isinstance(bound, cp.Expression) else bound
                if limit is not None:
                    excess = np.maximum(excess, sign * (value - dense(limit)))
        elif name in ("PSD", "NSD"):
            excess = np.maximum(excess, _below_zero(value if name == "PSD" else -value))
        elif name in ("integer", "boolean") and not relaxed:
            marked = flat(value, variable.shape)[marked_entries(variable, name)]
            allowed = marked.round().clip(0, 1) if name == "boolean" else marked.round()
            # Wholeness has no unit: a fraction counts in full, however large the number.
            if (marked != allowed).any():
                return np.inf
    return _relative(excess, at.size(variable))


def _of_constraint(constraint: cp.Constraint, at: Evaluation) -> float:
    name = kind(constraint)
    values = [dense(at.value(arg)) for arg in constraint.args]
    if not all(np.isfinite(value).all() for value in values):
        return np.inf

    def sizes() -> list[Floats]:
        return [dense(at.size(arg)) for arg in constraint.args]

    with np.errstate(all="ignore"):
        if name in ("equality", "inequality", "zero", "nonneg", "nonpos"):
            excess = values[0] - values[1] if len(values) == 2 else values[0]
            if name != "inequality" and name != "nonpos":
                excess = -excess if name == "nonneg" else np.abs(excess)
            sides = sum(np.abs(value) for value in values)
            close = (excess <= _PLAINLY_MET * sides).all()
            return _relative(excess, sides if close else sum(sizes()))
        if name == "soc":
            t_size, x_size = sizes()
            axis = constraint.axis if values[1].ndim == 2 else None
            excess = np.linalg.norm(values[1], axis=axis) - values[0].ravel()
            return _relative(excess, np.linalg.norm(x_size, axis=axis) + t_size.ravel())
        if name == "psd":
            return _relative(_below_zero(values[0]), sizes()[0].max())
        if name == "expcone":
            return _least_shift(_in_exponential_cone, values, sizes())
        if name in ("powcone3d", "powconend"):
            return _least_shift(_power_cone_test(constraint, at), values, sizes())
    copy = type(constraint)(*map(cp.Constant, values), *constraint.get_data()[:-1])
    try:
        return _relative(dense(copy.violation()), max(size.max() for size in sizes()))
    except (NotImplementedError, ValueError, cp.SolverError):
        # A constraint that cannot be tested is not known to hold.
        return np.inf


def _relative(excess: Any, size: Any) -> float:
    with np.errstate(all="ignore"):
        return float(np.max(np.where(excess <= 0, 0.0, excess / size), initial=0.0))


def _below_zero(matrix: Floats) -> float:
    """Return minus the least eigenvalue of the symmetric part."""
    return float(-np.linalg.eigvalsh((matrix + matrix.swapaxes(-1, -2)) / 2).min())


def _least_shift(
    inside: Callable[[list[Floats], list[Floats]], Mask], values: list[Floats], sizes: list[Floats]
) -> float:
    passing = (s for s in _SHIFTS if inside(values, [s * size for size in sizes]).all())
    return next(passing, 1.0)


def _in_exponential_cone(values: list[Floats], room: list[Floats]) -> Mask:
    x = values[0] - room[0] - room[1]
    z = values[2] + room[2]
    inside = (np.abs(values[1]) <= room[1]) & (x <= 0) & (z >= 0)
    for y in (values[1] - room[1], values[1], values[1] + room[1]):
        inside = inside | ((y > 0) & (y * np.exp(x / y) <= z))
    return inside


def _power_cone_test(
    constraint: cp.Constraint, at: Evaluation
) -> Callable[[list[Floats], list[Floats]], Mask]:
    alpha = dense(at.value(constraint.alpha))

    def inside(values: list[Floats], room: list[Floats]) -> Mask:
        bases = [value + more for value, more in zip(values[:-1], room, strict=False)]
        if len(bases) == 2:
            shape = values[2].shape
            power = flat(alpha, shape)
            mean = flat(bases[0], shape) ** power * flat(bases[1], shape) ** (1 - power)
        else:
            axis = constraint.axis if alpha.ndim == 2 else None
            mean = np.atleast_1d(np.prod(bases[0] ** alpha, axis=axis))
        return (np.abs(values[-1]) - room[-1]).ravel(order="F") <= mean

    return inside
