"""The problem within one node, with the integer variables free to take fractions.

The node's ranges are first propagated through the linear constraints. That rounds other ranges
inward and fixes variables, such as the weight of a name that is not held, and those are eliminated.

An *indicator* is an integer variable that stands only in linear constraints. Its relaxed value is
arbitrary, so a slight cost holds it as low as it can be, where it shows how much it is needed.
Raising one often breaks no constraint, and the parent's answer then solves the child too.

A *switch* is a boolean whose only benefit is that it loosens linear constraints. A *loose*
relaxation eliminates the switches that the node leaves undecided: each constraint takes them at 0
or 1, whichever suits it, and the objective takes them at 0. So ``least * z <= w <= cap * z``
becomes ``0 <= w <= cap``. That is weaker, but as small as the problem without switches.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.admm.run import Limits, Run
from cvxmsbp.admm.terms import Utilities
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.certificates import proves_infeasible
from cvxmsbp.convex.program import Program, implied_ranges
from cvxmsbp.convex.scaling import Scaling
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import INFEASIBLE, Point, SolveError
from cvxmsbp.convex.working_set import Restriction, pin, price
from cvxmsbp.search.multistart import Earlier, Search, SearchRequest, convex_run, resume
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


class Ranges(NamedTuple):
    """The least and the greatest value of some variables."""

    lower: Floats
    upper: Floats


class Relaxations:
    """Poses the relaxations of one problem.

    Attributes
    ----------
    columns, units : ndarray
        The integer variables, and what 1 in each of them, as scaled, is in whole numbers.
    rows, offset
        The linear constraints, as ``rows @ x + offset <= 0``.
    curved, indicators : ndarray
        Which variables stand in a quadratic term or a utility, and which are indicators.
    switches : ndarray
        Which of the integer variables are switches.
    """

    def __init__(
        self,
        solver: ConvexSolver,
        utilities: Utilities,
        survey: Callable[[Point], Linearisation],
        columns: Indices,
        scaling: Scaling,
    ) -> None:
        self.solver = solver
        self.utilities = utilities
        self.survey = survey
        self.columns, self.units = columns, scaling.units[columns]
        self.scaling = scaling
        program = solver.program
        limiting = program.equalities | program.inequalities
        self.rows, self.offset = program.half_spaces
        own = sp.identity(program.width, format="csr")[columns]
        self._rows_with_ranges = sp.vstack([self.rows, -own, own], format="csr")

        self.curved = program.quadratic.diagonal() != 0
        for part in (*program.squares.parts, *(floor.threshold for floor in utilities.floors)):
            self.curved[part.columns] = True
        plain = np.isin(np.arange(program.width), columns) & ~self.curved
        plain[program.rows[~limiting].indices] = False
        pays = program.linear < 0
        for term, _ in utilities.placed:
            self.curved[term.outcomes.columns] = True
            pays[term.outcomes.columns] |= np.ravel((term.outcomes.matrix > 0).sum(axis=0)) > 0
        lower, upper = program.ranges
        self.indicators = plain & ~self.curved & (program.linear == 0) & np.isfinite(lower)

        plain &= ~pays & (lower * scaling.units > WHOLE - 1) & (upper * scaling.units < 2 - WHOLE)
        is_mixed = abs(program.rows) @ ~plain > 0
        plain[program.rows[is_mixed & program.equalities].indices] = False
        is_any_gate = (program.rows[is_mixed][:, plain] < 0).nnz > 0
        self.switches = plain[columns] & is_any_gate

        self._equalities = abs(program.rows[program.equalities])
        self._slacks = (self._equalities.getnnz(axis=0) == 1) & ~self.curved & ~pays & is_any_gate
        others = program.rows[program.inequalities & (program.row_lengths > 1)]
        self._slacks[np.r_[columns, program.rows[~limiting].indices, (others < 0).indices]] = False

    @property
    def is_linear(self) -> bool:
        """Whether the problem is a mixed-integer linear program."""
        return not (self.curved.any() or self.utilities.parts or self.solver.program.cones)

    @property
    def everything(self) -> Ranges:
        """The root node."""
        return Ranges(np.full(self.columns.size, -np.inf), np.full(self.columns.size, np.inf))

    def reduced_costs(self, run: Run) -> Floats:
        """Return how fast moving each variable would improve on `run`, if every switch let it."""
        undecided = np.zeros(self.solver.program.width)
        undecided[self.columns] = self.switches / self.units
        program = _loosened(self.solver.program, undecided)
        pinned, x = pin(program, run.point.x * (undecided == 0), WHOLE)
        is_inner = abs(program.rows) @ ~(pinned | (undecided > 0)) == 0
        is_inner[program.flat_rows :] = False
        duals = run.point.duals * ~is_inner
        gradient = program.residual(self.solver.outcomes, x, duals, run.point.multipliers)
        costs = price(program, np.flatnonzero(is_inner), x, gradient, duals, _FEASIBLE)
        return np.abs(np.nan_to_num(costs, posinf=0.0))

    def values(self, run: Run) -> Floats:
        """Return the integer variables at a run, in whole numbers."""
        return run.point.x[self.columns] * self.units

    def within(self, node: Ranges, loose: bool = False) -> Relaxation | None:
        """Return the relaxation within `node`, or None if propagation shows that it is empty."""
        for _ in range(_PROPAGATION_ROUNDS):
            offset = np.r_[self.offset, node.lower / self.units, -node.upper / self.units]
            finite = np.isfinite(offset)
            rows = self._rows_with_ranges if finite.all() else self._rows_with_ranges[finite]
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
        return Relaxation(self, node, self._without_idle_slacks(lower, upper), loose)

    def _without_idle_slacks(self, lower: Floats, upper: Floats) -> Ranges:
        """Fix the slacks at their least, in each equality where nothing else is free.

        A *slack* stands in one equality, and is otherwise best as low as it can be. The purchase
        and the sale of an asset are slacks, and would outnumber the weights that are switched on.
        """
        program = self.solver.program
        is_open = self._equalities @ (~self._slacks & (upper - lower > _POINT)) > 0
        is_open |= ~(np.abs(program.rows @ lower + program.offset)[program.equalities] <= _POINT)
        is_idle = self._slacks & (is_open @ self._equalities == 0)
        return Ranges(lower, np.where(is_idle, lower, upper))


class Relaxation:
    """The relaxation within `node`, where all the scaled variables lie within `ranges`.

    Attributes
    ----------
    search : Search or None
        The search of the variables that are not fixed, if more than a descent was asked for.
    has_utility : bool
        Whether any outcome depends on those variables. Otherwise every solve is exact.
    """

    def __init__(self, problem: Relaxations, node: Ranges, ranges: Ranges, loose: bool) -> None:
        self._problem = problem
        self._loose = loose
        self.node = node
        self._ranges = ranges
        self.search: Search | None = None
        self._run: Run | None = None
        self._is_empty = self.has_utility = False
        self._posed: tuple[ConvexSolver, Utilities] | None = None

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
        self, limits: Limits, request: SearchRequest, parent: Run | None, thorough: bool = False
    ) -> None:
        """Descend from the parent's answer, or search. Raises `SolveError` without a point.

        A proof, and the user's final answer, need the `thorough` search even with a parent.
        """
        problem = self._problem
        self.search = self._run = None
        self._posed = self._posed or self._pose(0.0 if thorough else _INDICATOR_COST)
        solver, utilities = self._posed
        solver.deadline = problem.solver.deadline
        restriction = self._restriction
        if parent is not None:
            duals = np.concatenate([np.zeros(self._added), parent.point.duals])
            point = parent.point._replace(x=parent.point.x.clip(*self._ranges), duals=duals)
            point = restriction.narrow(point)._replace(exact=False)
        if not self.has_utility:
            self._run = _convex_run(solver, utilities, point if parent else None)
            self._is_empty = self._run is None
            return
        # A finish from a point that misses a floor may never reach it, and `Search` sees to that.
        if parent is not None and not (thorough or utilities.floors):
            y_step = YStep(utilities, solver.outcomes, point.outcomes, parent.multipliers)
            self._run = resume(point, parent.multipliers, solver, y_step, limits)
            return

        def survey(point: Point) -> Linearisation:
            outcomes, tangents = problem.survey(self._widened(point))
            return Linearisation(outcomes, list(map(restriction.of_map, tangents)))

        if parent is not None:
            cold = point._replace(x=np.empty(0))
            request = request._replace(given=None, earlier=Earlier(cold, point, parent.multipliers))
        self.search = Search(solver, utilities, limits, survey, request)
        self.search.run()

    @property
    def fixed(self) -> Mask:
        """Which variables the solve left out."""
        return ~self._restriction.working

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
        if run is None or not run.objective < np.inf:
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
        force = program.residual(solver.outcomes, point.x, duals, point.multipliers)
        fixed = np.union1d(np.flatnonzero(self.fixed), self._problem.columns)
        held = with_rows(program, fixed, np.ones(fixed.size), point.x[fixed], (-np.inf, np.inf))
        return held, replace(best, point=point._replace(duals=np.r_[-force[fixed], duals]))

    def _pose(self, indicator_cost: float) -> tuple[ConvexSolver, Utilities]:
        """Add a row for each narrowed range of an integer, and eliminate the fixed variables."""
        problem = self._problem
        program = problem.solver.program
        (lower, upper), (least, most) = self._ranges, program.ranges
        undecided = np.zeros(program.width)
        if self._loose:
            widths = (upper - lower)[problem.columns].clip(max=1 / problem.units)
            undecided[problem.columns] = problem.switches * widths
            program, upper = _loosened(program, undecided), upper - undecided
        working = ~(np.abs(upper - lower) <= _POINT)
        # The engines need a variable, if only to test the cones.
        working[problem.columns[0]] |= not working.any()
        free = problem.columns[working[problem.columns]]
        above = free[lower[free] > least[free]]
        below = free[upper[free] < most[free]]
        signs = np.repeat([-1.0, 1.0], [above.size, below.size])
        ends = np.r_[lower[above], upper[below]]
        program = with_rows(program, np.r_[above, below], signs, ends, (0.0, np.inf))
        self._added = signs.size
        self._indicator_costs = indicator_cost * (problem.indicators & (upper > lower))
        program = replace(program, linear=program.linear + self._indicator_costs)
        self._restriction = kept = Restriction(program, problem.solver.outcomes, working, lower)
        self._height = program.offset.size
        excess = program.excess(kept.fixed)[kept.inner]
        self._is_empty = not undecided.any() and bool((np.abs(excess) > _FEASIBLE).any())
        if self._is_empty:
            raise SolveError(INFEASIBLE, "the fixed variables break a constraint")
        utilities = problem.utilities.with_maps(kept.of_map)
        self.has_utility = any(part.columns.size for part in utilities.parts)
        return problem.solver.for_program(kept.program, kept.outcomes), utilities

    def _widened(self, point: Point) -> Point:
        return self._restriction.widen(point, np.zeros(self._height))


def _convex_run(solver: ConvexSolver, utilities: Utilities, near: Point | None) -> Run | None:
    """Return the run of a problem whose outcomes are all fixed, or None if they miss a floor."""
    run = convex_run(solver.baseline(near))
    if utilities.parts:
        y_step = YStep(utilities, solver.outcomes, run.point.outcomes)
        run.objective = y_step.objective(run.objective, run.point.outcomes)
    return run if run.objective < np.inf else None


def _loosened(program: Program, undecided: Floats) -> Program:
    """Let each row gain what it can from raising the variables by up to `undecided`."""
    return replace(program, offset=program.offset + program.rows.minimum(0) @ undecided)


def with_rows(
    program: Program, columns: Indices, signs: Floats, ends: Floats, slopes: tuple[float, float]
) -> Program:
    """Put the rows ``signs * (x[columns] - ends)`` first. Their `slopes` say what they are."""
    count = columns.size
    rows = sp.csr_matrix((signs, columns, np.arange(count + 1)), shape=(count, program.width))
    return program.with_rows(rows, -signs * ends, *slopes)
