"""The problem within one node, with the integer variables free to take fractions.

The node's ranges are first propagated through the linear constraints. That rounds other ranges
inward and fixes variables, such as the weight of a name that is not held, and those are eliminated.

An *indicator* is an integer variable that stands only in linear constraints. Its relaxed value is
arbitrary, so a slight cost holds it as low as it can be, where it shows how much it is needed.
Raising one often breaks no constraint, and the parent's answer then solves the child too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.run import Limits, Run
from cvxmsbp.admm.terms import Term, Utilities
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.certificates import proves_infeasible
from cvxmsbp.convex.program import Program, implied_ranges
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import INFEASIBLE, Point, SolveError
from cvxmsbp.convex.working_set import Restriction
from cvxmsbp.search.multistart import Earlier, Search, SearchRequest, convex_run
from cvxmsbp.search.starts import Linearisation

# A value this near a whole number is taken for it, until a solve at that number says otherwise.
WHOLE = 1e-6
# In scaled units: a range this narrow is a point, and a row may be broken by this much.
_POINT = 1e-12
_FEASIBLE = 1e-9
# Rounding one range can narrow others. Longer chains are left to the children.
_PROPAGATION_ROUNDS = 3
# The cost of an indicator, in the objective's unit: above the engines' tolerance, and far below
# the gain for which a node is kept.
_INDICATOR_COST = 1e-6


class Integers(NamedTuple):
    """The variables that take whole values."""

    columns: Indices
    units: Floats
    """What 1 in each scaled variable is in whole numbers."""


class Ranges(NamedTuple):
    """The least and the greatest value of some variables."""

    lower: Floats
    upper: Floats


class Relaxations:
    """Poses the relaxations of one problem."""

    def __init__(
        self,
        solver: ConvexSolver,
        utilities: Utilities,
        survey: Callable[[Point], Linearisation],
        integers: Integers,
    ) -> None:
        self.solver = solver
        self.utilities = utilities
        self.survey = survey
        self.columns, self.units = integers
        program = solver.program
        limiting = program.equalities | program.inequalities
        own = sp.identity(program.width, format="csr")[self.columns]
        rows = [program.rows[limiting], -program.rows[program.equalities], -own, own]
        self._rows = sp.vstack(rows, format="csr")
        self._offset = np.r_[program.offset[limiting], -program.offset[program.equalities]]

        self.indicators = np.zeros(program.width, dtype=bool)
        self.indicators[self.columns] = True
        self.indicators &= (program.linear == 0) & (program.quadratic.diagonal() == 0)
        self.indicators[program.rows[~limiting].indices] = False
        for part in (*program.squares.parts, *solver.outcomes.parts):
            self.indicators[part.columns] = False
        self.indicators &= np.isfinite(program.ranges[0])

    def values(self, run: Run) -> Floats:
        """Return the integer variables at a run, in whole numbers."""
        return run.point.x[self.columns] * self.units

    def within(self, node: Ranges) -> Relaxation | None:
        """Return the relaxation within `node`, or None if propagation shows that it is empty."""
        for _ in range(_PROPAGATION_ROUNDS):
            offset = np.r_[self._offset, node.lower / self.units, -node.upper / self.units]
            finite = np.isfinite(offset)
            rows = self._rows if finite.all() else self._rows[finite]
            lower, upper = implied_ranges(rows, offset[finite])
            implied = Ranges(lower[self.columns] * self.units, upper[self.columns] * self.units)
            node = Ranges(
                np.maximum(node.lower, np.ceil(implied.lower - WHOLE)),
                np.minimum(node.upper, np.floor(implied.upper + WHOLE)),
            )
            if (node.lower > node.upper).any() or (lower > upper + WHOLE).any():
                return None
            if np.allclose(node, implied, rtol=0, atol=WHOLE):
                break
        lower[self.columns] = node.lower / self.units
        upper[self.columns] = node.upper / self.units
        return Relaxation(self, node, Ranges(lower, upper))


class Relaxation:
    """The relaxation within `node`, where all the scaled variables lie within `ranges`.

    Attributes
    ----------
    search : Search or None
        The search of the variables that are not fixed, if there is a utility to search.
    """

    def __init__(self, problem: Relaxations, node: Ranges, ranges: Ranges) -> None:
        self._problem = problem
        self.node = node
        self._ranges = ranges
        self.search: Search | None = None
        self._run: Run | None = None
        self._is_empty = False

    @property
    def is_leaf(self) -> bool:
        """Whether every integer variable is fixed."""
        return bool((self.node.lower == self.node.upper).all())

    def inherit(self, parent: Run) -> Run | None:
        """Return the parent's answer, if moving only indicators brings it into this node.

        A leaf is always solved, since its answer may be the one that the user gets.
        """
        problem = self._problem
        x = parent.point.x.clip(*self._ranges)
        moved = np.abs(x - parent.point.x)[~problem.indicators].max(initial=0)
        if self.is_leaf or max(moved, problem.solver.program.violation(x)) > _FEASIBLE:
            return None
        return replace(parent, point=parent.point._replace(x=x))

    def solve(
        self, limits: Limits, request: SearchRequest, parent: Run | None, for_proof: bool = False
    ) -> None:
        """Search, from the parent's answer if there is one. Raises `SolveError` without a point."""
        problem = self._problem
        self.search = self._run = None
        self._pose(0.0 if for_proof else _INDICATOR_COST)
        restriction = self._restriction
        solver = problem.solver.for_program(restriction.program, restriction.outcomes)
        place = np.where(restriction.working, restriction.working.cumsum() - 1, -1)
        utilities = _restricted(problem.utilities, place, restriction.fixed)
        if not any(part.columns.size for part in utilities.parts):
            self._run = _convex_run(solver, utilities)
            self._is_empty = self._run is None
            return

        def survey(point: Point) -> Linearisation:
            outcomes, tangents = problem.survey(self._widened(point))
            return Linearisation(
                outcomes, [t.restricted(place, restriction.fixed) for t in tangents]
            )

        if parent is not None:
            duals = np.concatenate([np.zeros(self._added), parent.point.duals])
            point = parent.point._replace(x=parent.point.x.clip(*self._ranges), duals=duals)
            point = restriction.narrow(point)
            cold = point._replace(x=np.empty(0))
            request = request._replace(given=None, earlier=Earlier(cold, point, parent.multipliers))
        self.search = Search(solver, utilities, limits, survey, request)
        self.search.run()

    @property
    def own_best(self) -> Run | None:
        """The best run in the variables that are not fixed."""
        return self.search.race.best if self.search else self._run

    @property
    def program(self) -> Program:
        """The program in the variables that are not fixed."""
        return self._restriction.program

    def best(self) -> Run | None:
        """Return the best run in the whole problem's terms, or None if none met the floors."""
        run = self.own_best
        if run is None:
            return None
        point = self._widened(run.point)
        extra = float(self._indicator_costs @ point.x)
        point = point._replace(duals=point.duals[self._added :], cost=point.cost - extra)
        return replace(run, point=point, objective=run.objective - extra)

    def is_empty(self) -> bool:
        """Return whether there is evidence that no point of this node meets the constraints."""
        deadline = self._problem.solver.deadline
        return self._is_empty or proves_infeasible(self.program, deadline)

    def with_fixing_rows(self, best: Run) -> tuple[Program, Run]:
        """Return the whole program with a row for each fixed variable, and `best` as its solution.

        The multipliers of those rows are the variables' reduced costs.
        """
        solver = self._problem.solver
        program = solver.program
        point = best.point
        slopes = np.where(program.priced, program.upper, 0.0) * np.sign(program.row_values(point.x))
        duals = point.duals.copy()
        # The rows that `_pose` added hold a working variable, so none is an inner row.
        inner = self._restriction.inner - self._added
        duals[inner] = slopes[inner]
        force = program.gradient(point.x) + solver.outcomes.adjoint(point.multipliers)
        force += program.row_force(duals)
        fixed = np.union1d(np.flatnonzero(~self._restriction.working), self._problem.columns)
        held = _with_rows(program, fixed, np.ones(fixed.size), point.x[fixed], -np.inf)
        return held, replace(best, point=point._replace(duals=np.r_[-force[fixed], duals]))

    def _pose(self, indicator_cost: float) -> None:
        """Add a row for each narrowed range of an integer, and eliminate the fixed variables."""
        problem = self._problem
        program = problem.solver.program
        lower, upper = self._ranges
        working = ~(np.abs(upper - lower) <= _POINT)
        # The engines need a variable, if only to test the cones.
        working[problem.columns[0]] |= not working.any()
        free = problem.columns[working[problem.columns]]
        above = free[lower[free] > program.ranges[0][free]]
        below = free[upper[free] < program.ranges[1][free]]
        signs = np.repeat([-1.0, 1.0], [above.size, below.size])
        ends = np.r_[lower[above], upper[below]]
        program = _with_rows(program, np.r_[above, below], signs, ends, 0.0)
        self._added = signs.size
        self._indicator_costs = indicator_cost * (problem.indicators & (upper > lower))
        program = replace(program, linear=program.linear + self._indicator_costs)
        self._restriction = Restriction(program, problem.solver.outcomes, working, lower)
        excess = program.excess(self._restriction.fixed)[self._restriction.inner]
        self._height = program.offset.size
        self._is_empty = bool((np.abs(excess) > _FEASIBLE).any())
        if self._is_empty:
            raise SolveError(INFEASIBLE, "the fixed variables break a constraint")

    def _widened(self, point: Point) -> Point:
        return self._restriction.widen(point, np.zeros(self._height))


def _restricted(utilities: Utilities, place: Indices, fixed: Floats) -> Utilities:
    """Return the utilities of fewer variables, as in `AffineMap.restricted`."""

    def narrowed(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(replace(t, outcomes=t.outcomes.restricted(place, fixed)) for t in terms)

    floors = tuple(
        replace(
            floor, terms=narrowed(floor.terms), threshold=floor.threshold.restricted(place, fixed)
        )
        for floor in utilities.floors
    )
    return replace(utilities, terms=narrowed(utilities.terms), floors=floors)


def _convex_run(solver: ConvexSolver, utilities: Utilities) -> Run | None:
    """Return the run of a problem whose outcomes are all fixed, or None if they miss a floor."""
    run = convex_run(solver.baseline())
    if utilities.parts:
        outcomes = run.point.outcomes
        run.objective = YStep(utilities, solver.outcomes, outcomes).objective(
            run.objective, outcomes
        )
    return run if run.objective < np.inf else None


def _with_rows(
    program: Program, columns: Indices, signs: Floats, ends: Floats, least_slope: float
) -> Program:
    """Put the rows ``signs * (x[columns] - ends)`` first, as inequalities or as equalities."""
    count = columns.size
    rows = sp.csr_matrix((signs, columns, np.arange(count + 1)), shape=(count, program.width))
    return replace(
        program,
        rows=sp.vstack([rows, program.rows], format="csr"),
        offset=np.concatenate([-signs * ends, program.offset]),
        lower=np.concatenate([np.full(count, least_slope), program.lower]),
        upper=np.concatenate([np.full(count, np.inf), program.upper]),
    )
