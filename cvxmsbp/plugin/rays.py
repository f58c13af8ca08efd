"""Evidence that a problem is unbounded: a feasible ray along which the objective keeps falling.

An engine proposes the ray. It is made exact on the linear constraints, and is then followed on the
user's own expressions.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Run
from cvxmsbp.admm.terms import Placed
from cvxmsbp.convex import certificates
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.program import Program, row_maxima
from cvxmsbp.convex.subproblem import SolveError
from cvxmsbp.convex.tolerances import MAX_VIOLATION
from cvxmsbp.plugin.check import largest_violation
from cvxmsbp.plugin.reading.split import sense
from cvxmsbp.plugin.scaled import Scaled

# A ray is followed to these multiples of the start. Each fall must be this share of the last.
_LENGTHS = 10.0 ** np.arange(4, 13, 2)
_STEADY = 0.99
# So far along a ray only the asymptotic slopes count, and those within this share are zero.
_INFINITELY_FAR = 1e60
_FLAT_SLOPE = 1e-8
# In shares of a row's largest coefficient: a ray this near the row is projected onto it, and may
# then break it by the second figure. Nearly parallel rows leave an engine's ray breaking them more.
_NEAR = 1e-6
_ROW_SLACK = 1e-13
# Along a ray, relative cone violation <= 1e-3 * relative decrease of the objective.
_BESIDE_THE_GAIN = 1e-3
# This many outcomes are pushed up one at a time, in the search for a ray that raises any.
_PUSHED_OUTCOMES = 16


def shows_unbounded(scaled: Scaled, far: Floats | None, deadline: Deadline) -> bool:
    """Return whether a ray shows the problem to be unbounded. `far` is where a run ran off to."""
    program = scaled.program
    try:
        start = certificates.feasible_point(program, deadline)
    except SolveError:
        return False
    searches = [(scaled.outcomes, None)] + ([] if far is None else [(Stack([], far.size), far)])
    rays = (ray for still, hint in searches for ray in _rays(program, still, hint, deadline))
    return any(falls_for_ever(scaled, start, ray) for ray in rays)


def falls_for_ever(scaled: Scaled, start: Floats, ray: Floats) -> bool:
    """Return whether the user's objective keeps falling along a ray, within the constraints."""
    program = scaled.program
    problem = scaled.formulation.problem
    objective = problem.objective.args[0]
    # A linear cost, however slight, ends the fall of a utility that grows more slowly.
    kinks = program.upper[program.priced] @ np.abs((program.rows @ ray)[program.priced])
    gross = np.abs(program.linear) @ np.abs(ray) + kinks
    gain = scaled.utilities.value(scaled.outcomes.apply(_INFINITELY_FAR * ray)) / _INFINITELY_FAR
    if program.linear @ ray + kinks - gain > _FLAT_SLOPE * gross:
        return False

    values = []
    for length in _LENGTHS * max(1.0, np.abs(start).max()):
        at = scaled.evaluation(start + length * ray)
        if (violation := largest_violation(problem, at, relaxed=True)) > MAX_VIOLATION:
            return False
        values.append(sense(problem) * float(np.sum(at.value(objective))))
    with np.errstate(invalid="ignore"):
        falls = -np.diff(values)
    is_steady = falls[0] > 0 and (falls[1:] >= _STEADY * falls[:-1]).all()
    return bool(
        is_steady and violation * np.sum(at.size(objective)) <= _BESIDE_THE_GAIN * falls[-1]
    )


def ray_of_gains(scaled: Scaled, run: Run, deadline: Deadline) -> Floats | None:
    """Return a feasible ray from the run's point along which the gains must outgrow the losses.

    Under a larger exponent for gains than for losses, any ray will do that costs nothing and
    raises one outcome. The objective may first rise for a very long way, so no search finds it.
    """
    program = scaled.program
    utilities = scaled.utilities
    x = run.point.x
    # The sums that must all grow: the objective's, or else those under a worst case's floors.
    raised = zip(utilities.in_floors, utilities.reach, strict=True)
    sums = [utilities.in_objective] if utilities.terms else [p for (p, _), reach in raised if reach]
    if not sums or not all(_can_outgrow(program, placed) for placed in sums):
        return None
    if not (utilities.terms or utilities.price(run.multipliers)):
        # The objective would gain nothing from higher thresholds.
        return None
    own = Stack([term.outcomes for term, _ in utilities.placed], x.size)

    def outgrows(ray: Floats) -> bool:
        changes = scaled.outcomes.apply(ray) - scaled.outcomes.offset
        noise = _NEAR * np.concatenate([part.row_norms for part in scaled.outcomes.parts])
        changes[np.abs(changes) <= noise] = 0.0
        if not all(_gains_lead(placed, changes) for placed in sums):
            return False
        far = scaled.evaluation(x + _LENGTHS[-1] * max(1.0, np.abs(x).max()) * ray)
        return largest_violation(scaled.formulation.problem, far) <= MAX_VIOLATION

    # A ray costs nothing if it leaves the l1 terms and the linear cost as they are.
    costs = sp.vstack([program.rows[program.priced], sp.csr_matrix(program.linear)], format="csr")
    still = Stack([AffineMap(np.arange(x.size), costs, np.zeros(costs.shape[0]))], x.size)
    count = own.offset.size
    arbitrary = np.cos(np.arange(1, count + 1) ** 2)
    any_ray = False
    for k, push in enumerate([arbitrary, -arbitrary, *np.eye(min(count, _PUSHED_OUTCOMES), count)]):
        hint = own.adjoint(push)
        for ray in _rays(program, still, hint, deadline) if hint.any() else []:
            if outgrows(ray):
                return ray
            any_ray = True
        # If no ray follows an arbitrary push either way, none moves the outcomes at all.
        if k and not any_ray:
            break
    return None


def _exponents(placed: Placed) -> Floats:
    """Return how fast each term's gains and losses grow, shape (terms, 2). NaN if not known."""
    curves = [term.utility.preferences.value.curves for term, _ in placed]
    return np.array(
        [[c.shape * (not c.exponential) for c in own] if own else [np.nan] * 2 for own in curves]
    )


def _can_outgrow(program: Program, placed: Placed) -> bool:
    """Return whether a term favours gains, and has a variable with no range and no l1 cost."""
    gains, losses = _exponents(placed).T
    if np.isnan(gains).any() or not (gains > losses).any():
        return False
    held = np.isfinite(program.ranges[1] - program.ranges[0])
    held[program.rows[program.priced & (program.row_lengths == 1)].indices] = True
    return not all(held[term.outcomes.columns].all() for term, _ in placed)


def _gains_lead(placed: Placed, changes: Floats) -> bool:
    """Return whether an outcome that rises has a larger exponent than any that falls."""
    moving = np.array([[changes[span].max() > 0, changes[span].min() < 0] for _, span in placed])
    gains, losses = (_exponents(placed) * moving).max(axis=0)
    return bool(gains > losses)


def _rays(
    program: Program, still: Stack, hint: Floats | None, deadline: Deadline
) -> Iterator[Floats]:
    """Yield those of `certificates.find_rays` that can be made exact on the linear constraints."""
    limiting = (program.equalities | program.inequalities) & (program.row_lengths > 0)
    rows = program.rows[limiting]
    rows = (sp.diags(1 / row_maxima(rows, np.abs(rows.data))) @ rows).tocsr()
    is_equality = program.equalities[limiting]
    with suppress(SolveError):
        for ray in certificates.find_rays(program, still, hint, deadline):
            near = rows[is_equality | (rows @ ray > -_NEAR)][:, ray != 0]
            if near.nnz:
                ray[ray != 0] -= lsqr(near, near @ ray[ray != 0], atol=1e-10, btol=1e-10)[0]
            slopes = rows @ ray
            excess = np.where(is_equality, np.abs(slopes), slopes).max(initial=0)
            # A projection that took half the ray away has not just removed an engine's error.
            if excess <= _ROW_SLACK and np.abs(ray).max() > 0.5:
                yield ray
