"""*Flips*: starts that carry one outcome of a minimum across the reference point, exactly.

The value function's cusp parts minima that differ in little but one outcome's sign. They lie so
close that rough iterations blur them. So a flip is one exact solve of the finish's own model, with
that outcome untied and held stiffly on its other side. The best flips are then finished.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.merit import Merit
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.subproblem import Metric, Model, SolveError
from cvxmsbp.search.race import NEAR_LEVEL, Race

# The outcomes nearest to the reference point are tried: at most so many, and so few that their
# number times the problem's coefficients stays under the work.
_MOST_TRIED = 32
_WORK = 80_000
_FINISHED = 3
# Among more outcomes than this, one sign weighs too little to be worth the solves.
_MOST_OUTCOMES = 128
# The level that holds the untied outcomes that are not flipped.
_DAMPING = 1.0
# In shares of the outcomes' size: a loss begins here, is lifted to here, and a gain falls to here.
_LOSS = -1e-4
_LIFTED = 1e-3
_LOWERED = -1.0


class Flips:
    """Flips the minima of a race, each pattern of signs once."""

    def __init__(self, race: Race, coefficients: int) -> None:
        self._race = race
        few = race.y_step.size.size <= _MOST_OUTCOMES
        self._tried = min(_WORK // coefficients, _MOST_TRIED) if few else 0
        self._flipped: set[bytes] = set()
        self._count = 0

    def run(self, widely: bool, most: int | None) -> int:
        """Flip the best answer until that stops helping, and return the number of starts made.

        If `widely`, the first contender not yet flipped will do in its place.
        """
        race = self._race
        before = self._count
        parents = race.contenders()[: None if widely else 1]
        while self._tried >= _FINISHED and (parent := next(filter(self._is_new, parents), None)):
            left = _FINISHED if most is None else min(most - (self._count - before), _FINISHED)
            if race.is_over or left <= 0:
                break
            self._flipped.add(self._signs(parent))
            for run in self._starts(parent)[:left]:
                self._count += 1
                run.name = f"flip {self._count}"
                race.run_near(run, parent)
            parents = race.contenders()[:1]
        return self._count - before

    def _starts(self, parent: Run) -> list[Run]:
        """Return the flips of `parent`, from best to worst."""
        y_step = self._race.y_step
        merit = Merit(y_step, NEAR_LEVEL, parent.multipliers)
        metric = merit.metric(merit.at(parent.point.outcomes).prox, _DAMPING, NEAR_LEVEL)
        nearest = np.argsort(np.abs(self._gains(parent)), kind="stable")
        outcomes = nearest[~np.isin(nearest, y_step.utilities.thresholds)][: self._tried]
        try:
            runs = [self._start(parent, _holding(metric, i), i) for i in outcomes]
        except SolveError:
            # The parent stands, and the ledger has any engine's failure.
            return []
        return sorted(runs, key=lambda run: run.objective)

    def _start(self, parent: Run, metric: Metric, i: int) -> Run:
        solver = self._race.solver
        y_step = self._race.y_step
        is_lifted = self._gains(parent)[i] < _LOSS
        aim = parent.point.outcomes.copy()
        aim[i] = y_step.reference[i] + y_step.size[i] * (_LIFTED if is_lifted else _LOWERED)
        point = solver.solve(Model(aim, parent.multipliers, metric), parent.point)
        point = point._replace(cost=solver.program.cost(point.x))
        # The cusp bears whatever force holds a lifted outcome, where a loss has only its slope.
        forces = point.multipliers if is_lifted else y_step.tangent(aim, parent.multipliers)[1]
        multipliers = parent.multipliers.copy()
        multipliers[i] = forces[i]
        utility = float(y_step.priced_utility(point.outcomes, multipliers))
        return Run("flip", point, point.outcomes, multipliers, point.cost - utility)

    def _gains(self, run: Run) -> Floats:
        y_step = self._race.y_step
        return (run.point.outcomes - y_step.reference) / y_step.size

    def _signs(self, run: Run) -> bytes:
        return (self._gains(run) < _LOSS).tobytes()

    def _is_new(self, run: Run) -> bool:
        return self._signs(run) not in self._flipped


def _holding(metric: Metric, outcome: int) -> Metric:
    """Return the metric with `outcome` out of its block, and under the whole penalty."""
    block = metric.block.copy()
    members = np.flatnonzero(block == block[outcome])
    others = members[members != outcome]
    block[others] = others[:1]
    block[outcome] = outcome
    share = metric.share.copy()
    share[outcome] = 1.0
    return replace(metric, block=block, share=share)
