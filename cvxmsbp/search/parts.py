"""Search each *part* of a problem alone, in its own units.

A part is a group of utilities with variables that no other utility uses, such as one of several
mental accounts. The joint search ranks starts by the whole objective. So it hardly sees a small
part, and it must be lucky in all the parts at once. This is block coordinate ascent: with the other
parts' variables fixed at the best answer, each part gets a whole search of its own.

Parts of like size that equalities or costs tie together, as the periods of a plan are, can hardly
move alone, and are left to the joint search.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Mask
from cvxmsbp.admm.run import Run
from cvxmsbp.admm.terms import Utilities
from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.scaling import Scaling
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.sparse import components
from cvxmsbp.convex.subproblem import SolveError
from cvxmsbp.convex.working_set import Restriction
from cvxmsbp.search.race import Race

# A part is small if its utility's scale is below this share of the largest part's.
_SMALL = 0.2
# Each search takes at least a twentieth of a second, so more parts than this are not tried alone.
_MOST_PARTS = 100


def search_parts(race: Race, search: Callable[[ConvexSolver, Utilities], Run | None]) -> None:
    """Improve the best run part by part. `search` returns the best run of a smaller problem."""
    utilities = race.y_step.utilities
    if race.best is None or len(utilities.terms) < 2:
        return
    point = race.best.point
    for own in _parts(race):
        if race.is_over:
            break
        with suppress(SolveError):
            trial = race.solver.moved(point, _search_part(race, own, point.x, search))
            before, after = (race.y_step.objective(p.cost, p.outcomes) for p in (point, trial))
            point = trial if after < before - race.resolution else point
    if point is not race.best.point:
        race.descend("parts", point)


def _parts(race: Race) -> list[Mask]:
    """Return the variables of each part that is worth a search."""
    program = race.solver.program
    y_step = race.y_step
    utilities = y_step.utilities
    groups = [[term.outcomes] for term in utilities.terms]
    groups += [[f.threshold, *(term.outcomes for term in f.terms)] for f in utilities.floors]
    used = _incidence(groups, program.width)
    labels = components(used)
    scales = np.zeros(labels.max() + 1)
    for term, span in utilities.in_objective:
        scales[labels[term.outcomes.columns[:1]]] += y_step.unit[span] @ y_step.size[span] ** 2
    parts = np.flatnonzero(scales)
    if not 2 <= parts.size <= _MOST_PARTS:
        return []
    squares = _incidence([[part] for part in program.squares.parts], program.width)
    ties = program.rows[program.equalities | program.priced]
    wider = components(sp.vstack([used, squares, ties, program.quadratic], format="csr"))
    homes = wider[[np.argmax(labels == part) for part in parts]]
    is_free = np.bincount(homes)[homes] == 1
    return [labels == part for part in parts[is_free | (scales[parts] < _SMALL * scales.max())]]


def _incidence(groups: list[list[AffineMap]], width: int) -> sp.csr_matrix:
    """Return a row for each group of maps, with an entry for each variable that it uses."""
    columns = [np.concatenate([part.columns for part in group]) for group in groups]
    starts = np.cumsum([0, *map(len, columns)])
    entries = np.ones(starts[-1]), np.concatenate([np.empty(0, np.intp), *columns]), starts
    return sp.csr_matrix(entries, (len(groups), width))


def _search_part(
    race: Race, own: Mask, x: Floats, search: Callable[[ConvexSolver, Utilities], Run | None]
) -> Floats:
    """Return `x` with the best values found for the part whose variables are `own`."""
    solver = race.solver
    whole = race.y_step.utilities
    working = np.ones(own.size, dtype=bool)
    for part in whole.parts:
        working[part.columns] = own[part.columns]
    restriction = Restriction(solver.program, Stack([], own.size), working, x)
    inside = Utilities(
        tuple(term for term in whole.terms if own[term.outcomes.columns].any()),
        tuple(f for f in whole.floors if any(own[t.outcomes.columns].any() for t in f.terms)),
    ).with_maps(restriction.of_map)
    scaling = Scaling(restriction.program, inside.terms)
    inside = inside.rescaled(scaling.units, scaling.cost_unit)
    outcomes = Stack(inside.parts, scaling.units.size)
    best = search(solver.for_program(scaling.program, outcomes), inside)
    x = x.copy()
    if best is not None:
        x[working] = best.point.x * scaling.units
    return x
