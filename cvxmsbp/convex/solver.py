"""The way into the convex layer: solve a program, alone or plus a model, from a nearby point.

An answer over hundreds of assets seldom holds more than a few dozen. So a solve uses column
generation (see `working_set`). It leaves out the variables that are pinned at the nearby point:

1. Solve the program restricted to the others, the *working set*.
2. Price the variables that were left out, which gives their reduced costs.
3. If those are all zero, the answer solves the whole program. Otherwise admit the variables with
   the largest ones, drop those that have become pinned if they are many, and go back to 1.

A rebalance may sell thousands of positions. Their variables pass through the working set a few
hundred at a time, so no factorisation has the size of the market.

Rough solves are priced once, before they begin.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxmsbp._types import Floats, Mask
from cvxmsbp.convex.assembly import NO_HESSIAN, Assembly, Iterate, Task
from cvxmsbp.convex.engines.base import Choice, Deadline, Engine, EngineOrder, Ledger
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.subproblem import (
    FAILED,
    TIME_LIMIT,
    OutcomeMetric,
    Point,
    QuadraticModel,
    SolveError,
    failure_ignored,
)
from cvxmsbp.convex.working_set import Restriction, companions, pin, price

# Restricting and pricing pay off where one row couples this many variables, if at most this share
# works. Many periods or nodes of few assets factorise cheaply as they are.
_LEAST_COUPLED = 150
_LARGEST_SHARE = 0.6
# A row in a cone counts this many times, since those solves take that many more factorisations.
_CONIC_WEIGHT = 3
# A variable this near its bound is left out. That covers what an interior point leaves, and pricing
# brings back one that belongs there.
_PINNED = 1e-6
_PRICING_TOLERANCE = 1e-9
# The first round of pricing admits this many variables, and each later one twice as many, up to the
# second figure. A solve in that many costs about as much as setting it up. A larger working set
# admits a share of its own size instead.
_ADMITTED = 32
_MOST_ADMITTED = 256
_ADMITTED_SHARE = 0.5
_ADMITTED_FOR_A_START = 6
# A working set shrinks once its size exceeds 2 * (the variables needed) + 120.
_KEPT_FACTOR = 2.0
_KEPT_SPARE = 120


class ConvexSolver:
    """Solves one program many times. Every method raises `SolveError` where it finds no point.

    Attributes
    ----------
    deadline : Deadline
        It reaches the engines, and may be moved.
    """

    def __init__(
        self,
        program: Program,
        outcomes: Stack,
        engines: EngineOrder,
        ledger: Ledger,
        deadline: Deadline,
    ) -> None:
        self.program = program
        self.outcomes = outcomes
        self.ledger = ledger
        self.deadline = deadline
        self._engines = engines
        self._rough = list(engines.rough)
        self._screening = list(engines.screening)
        everything = np.ones(program.width, dtype=bool)
        self._everything = Restriction(program, outcomes, everything, np.zeros(program.width))
        self._problem: RestrictedProblem | None = None

    def baseline(self, near: Point | None = None) -> Point:
        """Solve the program alone."""
        problem = RestrictedProblem(self._everything, self.ledger, bare=True)
        return problem.solve(self._engines.baseline, None, near, self.deadline)

    def solve(self, model: QuadraticModel, near: Point | None, far: bool = False) -> Point:
        """Solve the program plus `model` exactly. Say if the answer is likely `far` from `near`."""
        if near is not None and self._is_worth_restricting:
            # A restriction can be infeasible where the whole is not.
            with failure_ignored():
                if (point := self._solve_on_working_sets(model, near, far)) is not None:
                    return point
        return self._whole.solve(self._engines.exact, model, near, self.deadline)

    def batch(
        self, starts: Sequence[Point], targets: Floats, penalty: Floats, screening: bool = False
    ) -> Batch:
        """Begin rough solves from each of `starts`, which first aim at the rows of `targets`.

        Say if they are only for `screening` starts, rather than the w-steps of ADMM proper.
        """
        problem = self._problem_for_batch(starts, targets, penalty) or self._whole
        choices = self._screening if screening and self._screening else self._rough
        return Batch(problem, choices, starts, penalty, self.deadline, screening)

    def sparse_start(self, point: Point, pull: Floats) -> Point:
        """Return `point`, or if it is too dense for a working set, a sparser one to set out from.

        Without a cost, an interior-point method holds every asset. The solution under a linear
        `pull` on the outcomes is a vertex, as in the method of Frank and Wolfe.
        """
        program = self.program
        if self._is_worth_restricting and self._is_too_wide(~pin(program, point.x, _PINNED)[0]):
            tilted = replace(program, linear=program.linear + self.outcomes.adjoint(pull))
            with suppress(SolveError):
                vertex = self.for_program(tilted, self.outcomes).baseline()
                return vertex._replace(cost=program.cost(vertex.x), multipliers=pull)
        return point

    def moved(self, point: Point, x: Floats) -> Point:
        """Return `point` at the variables `x`, with their outcomes and their true cost."""
        return point._replace(x=x, outcomes=self.outcomes.apply(x), cost=self.program.cost(x))

    def for_program(self, program: Program, outcomes: Stack) -> ConvexSolver:
        """Return a solver of another program, with the same engines, ledger and deadline."""
        return ConvexSolver(program, outcomes, self._engines, self.ledger, self.deadline)

    @cached_property
    def _whole(self) -> RestrictedProblem:
        return RestrictedProblem(self._everything, self.ledger)

    @cached_property
    def _is_worth_restricting(self) -> bool:
        program = self.program
        lengths = [np.diff(program.quadratic.indptr), program.row_lengths]
        lengths += [part.row_lengths for part in (*self.outcomes.parts, *program.squares.parts)]
        lengths.append(_CONIC_WEIGHT * program.row_lengths[program.flat_rows :])
        return max(each.max(initial=0) for each in lengths) >= _LEAST_COUPLED

    def _solve_on_working_sets(
        self, model: QuadraticModel, point: Point, far: bool
    ) -> Point | None:
        """Return the solution, or None once the working set is too large to be worth having."""
        pinned, x = pin(self.program, point.x, _PINNED)
        working = ~pinned
        if far:
            pulled = point._replace(multipliers=model.gradient_at(point.outcomes))
            working = self._admit(working, pulled, _admitted(working, 0))[0]
        problem = self._reused_problem(working, x)
        rounds, dropped = 0, np.zeros(x.size, dtype=bool)
        while problem is not None:
            point = problem.solve(self._engines.exact, model, point, self.deadline)
            working = problem.restriction.working
            count = _admitted(working, rounds)
            wider, point = self._admit(working, point, count, problem.restriction)
            if wider is working:
                return point
            pinned, x = pin(self.program, point.x, _PINNED)
            # No variable is dropped twice, so the rounds cannot cycle.
            idle = working & pinned & ~dropped
            if _is_roomy(working, working & ~idle):
                wider &= ~idle
                dropped |= idle
            problem = self._new_problem(wider, np.where(idle, x, point.x))
            rounds += 1
        return None

    def _problem_for_batch(
        self, starts: Sequence[Point], targets: Floats, penalty: Floats
    ) -> RestrictedProblem | None:
        if not self._is_worth_restricting:
            return None
        x = pin(self.program, starts[0].x, _PINNED)[1]
        shared = np.zeros(self.program.width, dtype=bool)
        for start in {id(start): start for start in starts}.values():
            pinned, own = pin(self.program, start.x, _PINNED)
            shared |= ~pinned | (own != x)
        # An aim that reaches the other variables only through constraints cannot price them.
        if self._is_too_wide(shared) or all(shared[p.columns].all() for p in self.outcomes.parts):
            return None
        working = shared.copy()
        for start, target in zip(starts, targets, strict=True):
            pulled = start._replace(multipliers=penalty * (start.outcomes - target))
            working |= self._admit(shared, pulled, _ADMITTED_FOR_A_START)[0]
        return self._reused_problem(working, x)

    def _is_too_wide(self, working: Mask) -> bool:
        return bool(self._work_shares @ working > _LARGEST_SHARE)

    @cached_property
    def _work_shares(self) -> Floats:
        """Each variable's share of a solve's work. One that stands in many cones costs more."""
        rows = self.program.rows
        in_cones = rows.indices[rows.indptr[self.program.flat_rows] :]
        work = 1 + np.bincount(in_cones, minlength=self.program.width)
        return work / work.sum()

    def _admit(
        self, working: Mask, point: Point, count: int, restriction: Restriction | None = None
    ) -> tuple[Mask, Point]:
        """Price `point`; return `working` with up to `count` more variables, and the priced point.

        Where every reduced cost is zero, the mask returned is `working` itself.
        """
        program = self.program
        if restriction is None:
            touched = np.zeros(program.offset.size, dtype=bool)
            touched[program.owners[working[program.rows.indices]]] = True
            inner = np.flatnonzero(~touched[: program.flat_rows])
        else:
            inner = restriction.inner
        duals = point.duals.copy()
        duals[inner] = 0.0
        gradient = program.gradient(point.x) + self.outcomes.adjoint(point.multipliers)
        tolerance = _PRICING_TOLERANCE * max(1.0, np.abs(gradient).max())
        gradient += program.row_force(duals)
        duals[inner] = point.duals[inner]
        reduced_costs = np.abs(price(program, inner, point.x, gradient, duals, tolerance))
        reduced_costs[working] = 0.0
        point = point._replace(duals=duals)
        improving = reduced_costs > tolerance
        if not improving.any():
            return working, point
        largest = np.zeros(program.width, dtype=bool)
        largest[np.argsort(-reduced_costs)[:count]] = True
        return working | companions(program, inner, largest & improving, improving), point

    def _reused_problem(self, working: Mask, x: Floats) -> RestrictedProblem | None:
        """Return a problem with these working variables at least, and the others as in `x`."""
        if self._problem is not None:
            # Starts share most of their variables, so a wider set spares many rounds of pricing.
            last = self._problem.restriction
            wider = working | last.working | (last.fixed != x)
            if not (_is_roomy(wider, working) or self._is_too_wide(wider)):
                if np.count_nonzero(wider) == last.columns.size:
                    return self._problem
                working = wider
        return self._new_problem(working, x)

    def _new_problem(self, working: Mask, x: Floats) -> RestrictedProblem | None:
        if not working.any() or self._is_too_wide(working):
            return None
        restriction = Restriction(self.program, self.outcomes, working, x)
        self._problem = RestrictedProblem(restriction, self.ledger)
        return self._problem


def _admitted(working: Mask, rounds: int) -> int:
    """Return how many variables pricing may admit, after so many rounds."""
    share = int(_ADMITTED_SHARE * np.count_nonzero(working))
    return max(min(_ADMITTED * 2**rounds, _MOST_ADMITTED), share)


def _is_roomy(working: Mask, needed: Mask) -> bool:
    """Return whether a working set is so much larger than `needed` that it should shrink."""
    return bool(np.count_nonzero(working) > _KEPT_FACTOR * np.count_nonzero(needed) + _KEPT_SPARE)


class RestrictedProblem:
    """Solves one restriction. Points go in and come out in all the variables.

    A `bare` problem is laid out without the outcomes, and so takes no model.
    """

    def __init__(self, restriction: Restriction, ledger: Ledger, bare: bool = False) -> None:
        self.restriction = restriction
        self.ledger = ledger
        self.assembly = Assembly(restriction.program, None if bare else restriction.outcomes)
        self._engines: dict[Choice, Engine] = {}

    def engine(self, choice: Choice) -> Engine:
        """Return the engine of that choice, made on first use."""
        if choice not in self._engines:
            self._engines[choice] = choice.make(self.assembly)
        return self._engines[choice]

    def solve(
        self,
        choices: Sequence[Choice],
        model: QuadraticModel | None,
        near: Point | None,
        deadline: Deadline,
    ) -> Point:
        """Solve with the first of `choices` that does not fail."""
        restriction = self.restriction
        assembly = self.assembly
        if model is None:
            task = Task(NO_HESSIAN, assembly.linear(np.zeros(restriction.outcomes.offset.size)))
        else:
            pull = model.gradient_at(restriction.outcomes.offset)
            task = Task(assembly.hessian(model.metric), assembly.linear(pull))

        for k, choice in enumerate(choices):
            guess = None if near is None else assembly.lift(restriction.narrow(near))
            try:
                x, duals = assembly.lower(self.engine(choice).solve(task, guess, deadline))
                break
            except SolveError as error:
                if error.claim != FAILED or k + 1 == len(choices):
                    raise
                self.record_fallback(choice, choices[k + 1], error)
        self.ledger.solves[choice.name] += 1
        if model is None:
            self.ledger.baseline_engine = choice.name

        outcomes = restriction.outcomes.apply(x)
        multipliers = np.zeros(outcomes.size) if model is None else model.gradient_at(outcomes)
        cost = float(restriction.program.lagrangian(x, duals))
        point = Point(x, duals, outcomes, multipliers, cost, exact=True)
        return point if near is None else restriction.widen(point, near.duals)

    def record_fallback(self, failed: Choice, successor: Choice, error: SolveError) -> None:
        """Note in the ledger that one engine took over from another."""
        self.ledger.fallbacks[f"{failed.name} failed ({error}), so {successor.name} took over"] += 1


class Batch:
    """ADMM's w-steps for several starts side by side, at one penalty on one problem.

    A w-step minimises the program plus ``sum(penalty * (outcomes - target)**2) / 2``, roughly.
    An engine that fails is taken off `choices` for good.
    """

    def __init__(
        self,
        problem: RestrictedProblem,
        choices: list[Choice],
        starts: Sequence[Point],
        penalty: Floats,
        deadline: Deadline,
        screening: bool,
    ) -> None:
        self._problem = problem
        self._screening = screening
        self._choices = choices
        self._starts = starts
        self._deadline = deadline
        self.penalty = penalty
        self._engine: Engine | None = None
        self._latest: tuple[Floats, ...] | None = None

    def step(self, targets: Floats) -> tuple[Floats, Floats]:
        """Step toward each row of `targets`, and return the outcomes and the estimated costs."""
        restriction = self._problem.restriction
        assembly = self._problem.assembly
        linears = assembly.linear(self.penalty * (restriction.outcomes.offset - targets))
        x, duals = assembly.lower(self._advance(linears))
        outcomes = restriction.outcomes.apply(x)
        costs = restriction.program.lagrangian(x, duals)
        self._latest = x, duals, outcomes, self.penalty * (outcomes - targets), costs
        return outcomes, costs

    def points(self) -> list[Point]:
        """Return where each start has got to."""
        if self._latest is None:
            return list(self._starts)
        widen = self._problem.restriction.widen
        return [
            widen(Point(x, duals, outcomes, multipliers, float(cost), exact=False), start.duals)
            for x, duals, outcomes, multipliers, cost, start in zip(
                *self._latest, self._starts, strict=True
            )
        ]

    def _advance(self, linears: Floats) -> Iterate:
        problem = self._problem
        while True:
            choice = self._choices[0]
            try:
                if self._engine is None:
                    self._engine = self._begin(choice)
                iterate = self._engine.advance(linears, self._deadline)
            except SolveError as error:
                if error.claim == TIME_LIMIT or len(self._choices) == 1:
                    raise
                problem.record_fallback(self._choices.pop(0), self._choices[0], error)
                self._engine = None
                continue
            problem.ledger.solves[choice.name] += len(linears)
            if not (self._screening and problem.ledger.rough_engine):
                problem.ledger.rough_engine = choice.name
            return iterate

    def _begin(self, choice: Choice) -> Engine:
        problem = self._problem
        lifted = [problem.assembly.lift(problem.restriction.narrow(p)) for p in self._starts]
        starts = Iterate(*map(np.array, zip(*lifted, strict=True)))
        engine = problem.engine(choice)
        engine.begin(problem.assembly.hessian(OutcomeMetric.diagonal(self.penalty)), starts)
        return engine
