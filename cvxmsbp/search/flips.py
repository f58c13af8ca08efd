"""*Flips*: starts that change which outcomes of a minimum are losses, exactly.

The value function's cusp parts minima that differ in little but some outcomes' signs. They lie so
close that rough iterations blur them. So a flip is one exact solve of the finish's own model, with
some outcomes untied and held stiffly on their other side. The best flips are then finished.

- Each of the outcomes nearest to the reference point crosses it alone.
- Where outcomes have variables of their own, any pattern of signs can be bought, and the best one
  puts the losses where outcomes are dearest. So the outcomes are ranked by what raising them costs,
  and the dearest n become the losses, for n = the present number and that plus or minus 1, 2, 4...
  If the first of these *cuts* is far worse, the signs are not free after all, and the rest are
  not tried.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.admm.merit import Merit
from cvxmsbp.admm.run import Run
from cvxmsbp.admm.terms import Term
from cvxmsbp.convex.subproblem import OutcomeMetric, QuadraticModel, SolveError
from cvxmsbp.search.race import NEAR_LEVEL, Race

# Limits on the outcomes that are flipped alone: on their number, and on their number times the
# problem's coefficients.
_MOST_TRIED = 32
_WORK = 80_000
# Among more outcomes than this, one sign weighs too little to be worth a solve.
_MOST_OUTCOMES = 128
# A flip is worth finishing if it trails by at most this many times one outcome's share of the
# utility.
_PROMISING = 5.0
# The level that holds the untied outcomes that are not flipped.
_DAMPING = 1.0
# Distances from the reference point, in shares of the outcomes' size. Below this lies a loss.
_LOSS = -1e-4
# A loss is lifted just past the cusp, by as much as the stiff pull may fall short.
_LIFTED = 1 / NEAR_LEVEL
# A gain is lowered to a typical loss, since a small one would be drawn back to the cusp.
_LOWERED = -1.0
# Prices that differ by less than this share of the outcomes' size are tied.
_DIGITS = 6
# A flip must carry at least this share of the mean probability across the reference point.
_NEGLIGIBLE = 1e-3


class Flips:
    """Flips the best answer of a race, each pattern of signs once."""

    def __init__(self, race: Race, coefficients: int, shared: bool) -> None:
        self._race = race
        few = race.y_step.size.size <= _MOST_OUTCOMES
        self._most_tried = min(_WORK // coefficients, _MOST_TRIED) if few else 0
        self._shared = shared
        self._flipped: set[bytes] = set()
        self._count = 0

    def run(self, most: int, finalists: int) -> int:
        """Flip the best answer until that stops helping, and return the number of starts made.

        Up to `finalists` flips of each minimum are finished, and `most` in all.
        """
        race = self._race
        before = self._count
        while race.settings.flips and (parent := race.best) and not race.is_over:
            left = min(most - (self._count - before), finalists)
            signs = self._is_loss(parent).tobytes()
            if left <= 0 or signs in self._flipped:
                break
            self._flipped.add(signs)
            for run in self._starts(parent)[:left]:
                if self._is_promising(run, parent):
                    self._count += 1
                    run.name = f"flip {self._count}"
                    race.run_near(run, parent)
        return self._count - before

    def _is_promising(self, flip: Run, parent: Run) -> bool:
        y_step = self._race.y_step
        return flip.objective <= parent.objective + _PROMISING * y_step.scale / y_step.size.size

    def _starts(self, parent: Run) -> list[Run]:
        """Return the flips of `parent`, from best to worst."""
        if self._shared and not self._most_tried:
            return []
        merit = Merit(self._race.y_step, NEAR_LEVEL, parent.multipliers)
        metric = merit.metric(merit.at(parent.point.outcomes).prox, _DAMPING, NEAR_LEVEL)
        runs: dict[frozenset[int], Run] = {}

        def promises(crossing: Indices) -> bool:
            key = frozenset(crossing.tolist())
            if key and key not in runs:
                runs[key] = self._start(parent, metric, crossing)
            return not key or self._is_promising(runs[key], parent)

        try:
            for single in self._singles(parent):
                promises(single)
            for first, *others in [] if self._shared else self._cuts(parent):
                for crossing in others if promises(first) else ():
                    promises(crossing)
        except SolveError:
            # The parent stands, and the ledger has any engine's failure.
            return []
        # Flipping an outcome of negligible probability costs nothing, and changes nothing.
        ranked = sorted(runs.values(), key=lambda run: run.objective)
        return [run for run in ranked if self._matters(run, parent)]

    def _matters(self, flip: Run, parent: Run) -> bool:
        y_step = self._race.y_step
        crossed = self._is_loss(flip) != self._is_loss(parent)
        return bool(y_step.utilities.probabilities @ crossed > _NEGLIGIBLE / crossed.size)

    def _singles(self, parent: Run) -> list[Indices]:
        """Return the outcomes nearest to the reference point, each alone."""
        race = self._race
        count = self._most_tried and min(self._most_tried, race.settings.flips * race.basins())
        order = np.argsort(
            np.abs(self._gains(parent)) / race.y_step.utilities.probabilities, kind="stable"
        )
        return list(order[~np.isin(order, race.y_step.utilities.thresholds)][:count, None])

    def _cuts(self, parent: Run) -> Iterator[list[Indices]]:
        """Yield for each term, and each number of losses, the outcomes that must cross."""
        gains = self._gains(parent)
        losing = self._is_loss(parent)
        for term, span in self._race.y_step.utilities.placed:
            order = span.start + np.lexsort((gains[span], self._cheapness(parent, term, span)))
            steps = 2 ** np.arange(order.size.bit_length() - 1)
            counts = losing[span].sum() + np.concatenate([[0], steps, -steps])
            yield [order[(np.arange(order.size) < n) != losing[order]] for n in counts]

    def _cheapness(self, parent: Run, term: Term, span: slice) -> Floats:
        """Return a figure for each of a term's outcomes that is lowest where it is dearest.

        Where each outcome is one variable, as in a complete market, its price is the force of the
        costs and of the constraints other than bounds. That is divided by its probability.
        """
        if (term.outcomes.row_lengths != 1).any():
            return self._rises[span]
        program = self._race.solver.program
        is_bound = program.inequalities & (program.row_lengths == 1)
        force = program.gradient(parent.point.x) + program.row_force(parent.point.duals * ~is_bound)
        prices = term.outcomes.matrix @ force[term.outcomes.columns] / term.outcomes.row_norms**2
        return np.asarray(-prices / term.utility.probabilities)

    @cached_property
    def _rises(self) -> Floats:
        """How far each outcome rises from the reference point, when all are pulled up alike."""
        race = self._race
        y_step = race.y_step
        pull = QuadraticModel(
            y_step.reference, -y_step.unit * y_step.size, OutcomeMetric.diagonal(y_step.unit)
        )
        raised = race.solver.solve(pull, race.best.point if race.best else None, far=True).outcomes
        return ((raised - y_step.reference) / y_step.size).round(_DIGITS)

    def _start(self, parent: Run, metric: OutcomeMetric, crossing: Indices) -> Run:
        solver = self._race.solver
        y_step = self._race.y_step
        is_lifted = self._is_loss(parent)[crossing]
        aim = parent.point.outcomes.copy()
        beyond = y_step.size[crossing] * np.where(is_lifted, _LIFTED, _LOWERED)
        aim[crossing] = y_step.reference[crossing] + beyond
        model = QuadraticModel(aim, parent.multipliers, _holding(metric, crossing))
        point = solver.solve(model, parent.point)
        point = point._replace(cost=solver.program.cost(point.x))
        # The subdifferential is unbounded at the reference point, so a lifted outcome keeps the
        # solve's multiplier. A lowered one has only the slope of a loss.
        multipliers = parent.multipliers.copy()
        multipliers[crossing] = point.multipliers[crossing]
        if (lowered := crossing[~is_lifted]).size:
            multipliers[lowered] = y_step.tangent(aim, parent.multipliers)[1][lowered]
        utility = float(y_step.priced_utility(point.outcomes, multipliers))
        return Run("flip", point, point.outcomes, multipliers, point.cost - utility, is_flip=True)

    def _is_loss(self, run: Run) -> Mask:
        y_step = self._race.y_step
        return run.point.outcomes - y_step.reference < _LOSS * y_step.typical_size

    def _gains(self, run: Run) -> Floats:
        y_step = self._race.y_step
        return (run.point.outcomes - y_step.reference) / y_step.size


def _holding(metric: OutcomeMetric, held: Indices) -> OutcomeMetric:
    """Return the metric with the `held` outcomes out of their blocks, under the whole penalty."""
    stays = np.ones(metric.block.size, dtype=bool)
    stays[held] = False
    # Any member that stays can stand for its block.
    leaders = np.arange(stays.size)
    leaders[metric.block[stays]] = np.flatnonzero(stays)
    block = np.where(stays, leaders[metric.block], np.arange(stays.size))
    return replace(metric, block=block, share=np.where(stays, metric.share, 1.0))
