"""A restriction with its engines, and the fallbacks among them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.convex.assembly import NO_HESSIAN, Assembly, Iterate, Task
from cvxmsbp.convex.engines.base import Choice, Deadline, Engine, Ledger
from cvxmsbp.convex.maps import Stack
from cvxmsbp.convex.restriction import Restriction
from cvxmsbp.convex.subproblem import FAILED, TIME_LIMIT, Metric, Model, Point, SolveError


class RestrictedProblem:
    """Solves one restriction. Points go in and come out in all the variables.

    A `bare` stage is laid out without the outcomes, and so takes no model.
    """

    def __init__(self, restriction: Restriction, ledger: Ledger, bare: bool = False) -> None:
        self.restriction = restriction
        self.ledger = ledger
        program = restriction.program
        self.assembly = Assembly(
            program, Stack([], program.width) if bare else restriction.outcomes
        )
        self._engines: dict[Choice, Engine] = {}

    def engine(self, choice: Choice) -> Engine:
        """Return the stage's own engine of that choice."""
        if choice not in self._engines:
            self._engines[choice] = choice.make(self.assembly)
        return self._engines[choice]

    def solve(
        self, choices: Sequence[Choice], model: Model | None, near: Point | None, deadline: Deadline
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
                self.record_takeover(choice, choices[k + 1], error)
        self.ledger.solves[choice.name] += 1
        if model is None:
            self.ledger.baseline_engine = choice.name

        outcomes = restriction.outcomes.apply(x)
        multipliers = np.zeros(outcomes.size) if model is None else model.gradient_at(outcomes)
        cost = float(restriction.program.lagrangian(x, duals))
        point = Point(x, duals, outcomes, multipliers, cost, exact=True)
        return point if near is None else restriction.widen(point, near.duals)

    def record_takeover(self, failed: Choice, successor: Choice, error: SolveError) -> None:
        """Note in the ledger that one engine took over from another."""
        self.ledger.fallbacks[f"{failed.name} failed ({error}), so {successor.name} took over"] += 1


class Batch:
    """ADMM's w-steps for several starts side by side, at one penalty on one stage.

    A w-step minimises the program plus ``sum(penalty * (outcomes - target)**2) / 2``, roughly.
    An engine that fails is taken off `choices` for good.
    """

    def __init__(
        self,
        stage: RestrictedProblem,
        choices: list[Choice],
        starts: Sequence[Point],
        penalty: Floats,
        deadline: Deadline,
    ) -> None:
        self._stage = stage
        self._choices = choices
        self._starts = starts
        self._deadline = deadline
        self.penalty = penalty
        self._engine: Engine | None = None
        self._latest: tuple[Floats, ...] | None = None

    def step(self, targets: Floats) -> tuple[Floats, Floats]:
        """Step toward each row of `targets`, and return the outcomes and the estimated costs."""
        restriction = self._stage.restriction
        assembly = self._stage.assembly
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
        widen = self._stage.restriction.widen
        return [
            widen(Point(x, duals, outcomes, multipliers, float(cost), exact=False), start.duals)
            for x, duals, outcomes, multipliers, cost, start in zip(
                *self._latest, self._starts, strict=True
            )
        ]

    def _advance(self, linears: Floats) -> Iterate:
        stage = self._stage
        while True:
            choice = self._choices[0]
            try:
                if self._engine is None:
                    self._engine = self._begin(choice)
                iterate = self._engine.advance(linears, self._deadline)
            except SolveError as error:
                if error.claim == TIME_LIMIT or len(self._choices) == 1:
                    raise
                stage.record_takeover(self._choices.pop(0), self._choices[0], error)
                self._engine = None
                continue
            stage.ledger.solves[choice.name] += len(linears)
            stage.ledger.rough_engine = choice.name
            return iterate

    def _begin(self, choice: Choice) -> Engine:
        stage = self._stage
        lifted = [stage.assembly.lift(stage.restriction.narrow(p)) for p in self._starts]
        starts = Iterate(*map(np.array, zip(*lifted, strict=True)))
        engine = stage.engine(choice)
        engine.begin(stage.assembly.hessian(Metric.diagonal(self.penalty)), starts)
        return engine
