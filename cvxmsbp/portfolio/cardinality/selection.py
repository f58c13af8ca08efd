"""Choose the names that a plan holds, under `max_holdings` and `min_position`. A heuristic.

`trials` defines trials, names, sides and reduced gradients. The steps are:

1. Relax. Solve without the two limits. In a large market, do so on a working set: the names
   held so far, and those with the best reduced gradients, until no more help.
2. Shrink. Drop the smallest names, a few at a time, down to `max_holdings`.
3. Round. Send positions below `min_position` to zero or up to it, by a short branch and bound.
4. Branch. Among the names of step 1, or all in a tiny market, keep or drop each of the largest,
   and give up a branch once its trial is no better than the best plan. This finds sets that no
   single swap leads to. A trial is a local descent, so it is no true bound.
5. Swap. Add a name with a good reduced gradient and drop another, while that helps.
6. Finish. Run the strategy's whole search on the names that were chosen.

Where steps 1 to 3 meet no plan, `rescue` supplies names. The answer meets every limit,
but nothing shows that its names are the best.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats, Indices, Mask
from cvxmsbp.errors import NoPlanError
from cvxmsbp.portfolio.cardinality.rescue import feasible_names, no_names
from cvxmsbp.portfolio.cardinality.trials import DUST, FREE, Trial, Trials
from cvxmsbp.portfolio.limits.conflicts import has_conflict, why_infeasible
from cvxmsbp.portfolio.limits.kinds import MaxHoldings, MinPosition, position_caps, position_floors
from cvxmsbp.portfolio.limits.positions import STEP
from cvxmsbp.portfolio.limits.shadow_prices import Price
from cvxmsbp.portfolio.model import Model
from cvxmsbp.portfolio.solve import Solved, solve_model


class _Effort(NamedTuple):
    """The solves after which a step starts no more."""

    branching: int
    swapping: int


# Up to this many assets, the whole market is as quick to solve as a working set.
_SMALL_MARKET = 50
# Up to this many, branching usually gets through every set.
_TINY_MARKET = 20
# The least number of names that join the working set in each round, and the most rounds.
_ENTERING = 20
_ROUNDS = 6
# The rounds also end once the set has this many times `max_holdings`, and gains this share.
_SURPLUS = 2
_SLIGHT = 0.05
# Each step of shrinking drops this share of the excess, so the last names go one by one.
_DROPPED_SHARE = 1 / 3
# How many names are tried in turn as the one to drop, and as the one to add.
_LEAVERS = 3
_JOINERS = 6
# Rounding branches on one asset at a time once no more than this many are too small.
_FEW = 3
# The effort, in solves, and not in seconds, so that an answer does not depend on the machine.
_FIRST_ROUNDING_SOLVES = 30
_ROUNDING_SOLVES = 8
_THOROUGH = _Effort(branching=400, swapping=50)
_QUICK = _Effort(branching=10, swapping=25)
# A branch is given up unless it might gain this share of the objective.
_BRANCH_GAIN = 3e-3
# A relative gain below this is not worth another round.
_GAIN = 1e-5


def solve_selecting(model: Model, name: str) -> Solved:
    """Do as `solve_model`, within `max_holdings` and `min_position`."""
    given = model.strategy.constraints
    if name != "equal_weight" and (given.max_holdings is not None or given.min_position):
        return _Selection(model, name).run()
    return solve_model(model, name)


class _Selection:
    def __init__(self, model: Model, name: str) -> None:
        given = model.strategy.constraints
        estimates = model.market.estimates
        assets = estimates.means.columns
        self.model = model
        self.trials = Trials(model, name)
        self.most = given.max_holdings or len(assets)
        self.least = given.min_position or 0.0
        self.forced = np.flatnonzero(
            (position_floors(given, model.positions.facts) > 0).any(axis=0)
        )
        self.held = np.flatnonzero(0 if model.current is None else model.current)
        fits = position_caps(given, model.positions.facts) >= max(self.least, DUST)
        self.eligible = estimates.available.any(axis=0) & fits
        self.wider = np.inf
        """The best objective met with one name more than `max_holdings`."""

    def run(self) -> Solved:
        """Return the best plan found."""
        relaxed: Trial | None
        if self.model.w.shape[1] <= _SMALL_MARKET:
            solved = solve_model(self.model, self.trials.name)
            objective = self.model.problem(self.trials.name == "msbp").objective.value
            relaxed = Trial(solved, float(objective), np.full(solved.w.shape, FREE), {})
            if len(relaxed.names) <= self.most and not self._too_small(relaxed).any():
                w = np.where(np.abs(solved.w) > DUST, solved.w, 0.0)
                return self._priced(solved._replace(w=w), relaxed, pinned=False)
        else:
            relaxed = self._relax()
        best = self._round(self._shrink(relaxed), np.inf) or self._rescue(relaxed)
        pool = np.flatnonzero(self.eligible)
        effort = _THOROUGH
        if len(pool) > _TINY_MARKET:
            pool = np.union1d((relaxed or best).names, self.held)
            effort = _QUICK
        # Among more names than this, a few solves never get from the root to a plan.
        if relaxed is not None and len(pool) <= _SMALL_MARKET:
            until = self.trials.count + effort.branching
            best = self._branch(relaxed, pool, self.forced, best, until)
        best = self._swap(best, self.trials.count + effort.swapping)
        return self._answer(best, relaxed)

    def _answer(self, best: Trial, relaxed: Trial | None) -> Solved:
        final = self._finish(best)
        # A proof on the chosen names says nothing of other names.
        stats = {k: v for k, v in final.solved.stats.items() if k not in ("bound", "gap")}
        stats["certified"] = False
        stats["selection"] = {
            "solves": self.trials.count,
            "objective": final.objective,
            "relaxed_objective": min(relaxed.objective, final.objective) if relaxed else np.nan,
        }
        pinned = bool((best.sides == 0).any())
        return self._priced(final.solved._replace(stats=stats), final, pinned)

    def _relax(self) -> Trial:
        ranked, _ = self._joiners(None, self.held)
        count = 2 * _ENTERING
        trial = self.trials.solve([*self.held, *self.forced, *ranked[:count]], None)
        # A plan that may hold as many names as it likes may need more, as to track an index.
        while trial is None and count < min(len(ranked), self.most):
            count *= 2
            trial = self.trials.solve([*self.held, *self.forced, *ranked[:count]], None)
        if trial is None:
            rescued = self._rescue(None)
            free = np.full(rescued.sides.shape, FREE)
            trial = self.trials.solve(rescued.names, rescued, free) or rescued
        for _ in range(_ROUNDS):
            joiners, slopes = self._joiners(trial, trial.names)
            if not (helpful := int((slopes < 0).sum())):
                break
            entering = joiners[: max(_ENTERING, min(helpful, len(trial.names) // 2))]
            wider = self.trials.solve([*trial.names, *entering], trial)
            if wider is None or not _improves(wider, trial.objective):
                break
            gain, trial = trial.objective - wider.objective, wider
            # With a surplus, any names that would still join would not outlast the shrinking.
            enough = _SLIGHT if len(trial.names) > _SURPLUS * self.most else _BRANCH_GAIN
            if gain < enough * abs(trial.objective):
                break
        return trial

    def _shrink(self, trial: Trial | None) -> Trial | None:
        while trial is not None and (excess := len(trial.names) - self.most) > 0:
            weakest = self._weakest(trial)
            batch = weakest[: math.ceil(_DROPPED_SHARE * excess)]
            options = (self._without(trial, names) for names in (batch, *weakest[:_LEAVERS]))
            trial = next(filter(None, options), None) if len(batch) else None
        return trial

    def _round(self, trial: Trial | None, beat: float, until: int | None = None) -> Trial | None:
        """Return a trial without small positions whose objective is below `beat`, if one is met."""
        if trial is None or not _improves(trial, beat):
            return None
        if not self._too_small(trial).any():
            return trial
        if until is None:
            until = self.trials.count + (
                _ROUNDING_SOLVES if beat < np.inf else _FIRST_ROUNDING_SOLVES
            )
        # Rounding takes turnover, which keeping an asset that was to be sold gives back.
        names = np.union1d(trial.names, self.held)
        names = names if len(names) <= self.most else trial.names
        best = None
        for sides, is_last_word in self._roundings(trial):
            if self.trials.count >= until:
                break
            child = self.trials.solve(names, trial, sides)
            if rounded := self._round(child, beat, until):
                best = rounded
                beat = rounded.objective
                if is_last_word or beat - trial.objective <= _BRANCH_GAIN * abs(beat):
                    break
        return best

    def _roundings(self, trial: Trial) -> Iterator[tuple[Floats, bool]]:
        """Yield sides that settle some small positions, and whether a success ends the search."""
        small = self._too_small(trial)
        weights = trial.weights
        up = np.sign(weights).astype(int)
        nearest = np.where(np.abs(weights) >= self.least / 2, up, 0)
        nearest[:, self.forced] = up[:, self.forced]
        doubt = np.where(small, np.minimum(np.abs(weights), self.least - np.abs(weights)), 0)
        assets = np.flatnonzero(small.any(axis=0))
        clearest = assets[np.argsort(doubt.max(axis=0)[assets], kind="stable")]

        def settled(names: Indices, sides: Floats) -> Floats:
            chosen = small & np.isin(np.arange(small.shape[1]), names)
            # An asset that is settled at zero must not come back in another period as dust.
            gone = ((sides == 0) & chosen).any(axis=0) & (np.abs(weights) <= DUST)
            return np.where(chosen, sides, np.where(gone, 0, trial.sides))

        if len(clearest) > _FEW:
            yield settled(clearest[: max(len(clearest) // 2, _FEW)], nearest), True
            if (cheapest := self._least_traded(up)) is not None:
                yield settled(clearest, cheapest), True
                return
        for sides in (nearest, up, np.zeros_like(up)):
            yield settled(clearest[-1:], sides), False

    def _least_traded(self, up: Floats) -> Floats | None:
        """Return the sides nearest to the current holdings, if turnover is limited."""
        current = self.model.current
        if current is None or self.model.strategy.constraints.max_turnover is None:
            return None
        kept = np.abs(current) >= self.least / 2
        kept[self.forced] = True
        return np.where(kept, up, 0)

    def _branch(self, trial: Trial, pool: Indices, kept: Indices, best: Trial, until: int) -> Trial:
        """Search the sets within `pool` that hold all of `kept`; `trial` is the pool's answer."""
        if len(trial.names) <= self.most:
            return self._round(trial, best.objective) or best
        free = np.setdiff1d(trial.names, kept)
        largest = free[np.argsort(-trial.sizes[free], kind="stable")]
        room = self.most - len(kept)
        # Each branch keeps the `count` largest and drops the next, so no set is in two of them.
        for count in range(min(room, len(largest)), -1, -1):
            beat = best.objective - _BRANCH_GAIN * abs(best.objective)
            if self.trials.count >= until or trial.objective >= beat:
                break
            keeping = np.union1d(kept, largest[:count])
            names = keeping if count == room else np.setdiff1d(pool, largest[count])
            if self._can_reach(names) and (child := self.trials.solve(names, trial)):
                best = self._branch(child, names, keeping, best, until)
        return best

    def _swap(self, best: Trial, until: int) -> Trial:
        improved = True
        while improved and self.trials.count < until:
            improved = False
            for neighbour in self._neighbours(best):
                if rounded := self._round(neighbour, best.objective):
                    best = rounded
                    improved = True
                if improved or self.trials.count >= until:
                    break
        return best

    def _neighbours(self, best: Trial) -> Iterator[Trial | None]:
        """Yield trials within `max_holdings` that differ by a name or a swap, likeliest first."""
        ranked, _ = self._joiners(best, best.names)
        # Keeping an asset that is being sold saves turnover, which a slope at the limit can miss.
        unsold = ranked[np.isin(ranked, self.held)][:_JOINERS]
        for joiner in dict.fromkeys([*ranked[:_JOINERS], *unsold]):
            wider = self.trials.solve([*best.names, joiner], best)
            if wider is None or not _improves(wider, best.objective):
                continue
            if len(wider.names) <= self.most:
                yield wider
            else:
                self.wider = min(self.wider, wider.objective)
            leavers = self._weakest(wider)
            leavers = leavers[leavers != joiner]
            # The name that the joiner displaces most may be a large one that it resembles.
            kept = wider.sizes[leavers] / np.maximum(best.sizes[leavers], DUST)
            displaced = leavers[np.argsort(kept, kind="stable")[:1]]
            for leaver in [*displaced, *leavers[:_LEAVERS]]:
                yield self._without(wider, leaver)
        lifted = (np.abs(best.sides) == 1).any(axis=0)
        for leaver in self._weakest(best)[:_LEAVERS]:
            if lifted[leaver]:
                yield self._without(best, leaver)

    def _finish(self, best: Trial) -> Trial:
        sides = best.sides
        if self.least:
            sides = np.where(np.abs(best.solved.w) > DUST, np.sign(best.solved.w), 0).astype(int)
        # A plan that is all in cash still needs a variable.
        names = (
            best.names
            if len(best.names)
            else np.flatnonzero(self.model.market.estimates.available.any(axis=0))[: self.most]
        )
        rough = replace(best, solved=best.solved._replace(status=cp.OPTIMAL_INACCURATE))
        return self.trials.finish(best, names, sides) or rough

    def _rescue(self, relaxed: Trial | None) -> Trial:
        """Return a trial that meets every limit, from ever harder mixed-integer programs."""
        if has_conflict(self.model):
            raise NoPlanError(why_infeasible(self.model))
        merits = self.eligible / len(self.eligible) + (0 if relaxed is None else relaxed.sizes)
        names, _ = feasible_names(self.model, merits, sized=False)
        free = np.full(self.model.w.shape, FREE)
        trial = self.trials.solve(names, relaxed, free)
        if rounded := self._round(trial, np.inf):
            return rounded
        met = [each.names for each in (trial, relaxed) if each]
        pool = np.unique(np.concatenate([self.held, *(met or [names])]))
        sides = free.copy()
        try:
            chosen, sides[:, pool] = feasible_names(self.model.of_assets(pool), merits[pool])
            names = pool[chosen]
        except NoPlanError:
            names, sides = feasible_names(self.model, merits)
        if rescued := self.trials.solve(names, relaxed, sides):
            return rescued
        raise no_names(self.model, proven=False)

    def _priced(self, solved: Solved, trial: Trial, pinned: bool) -> Solved:
        """Add the rows of the two limits, where the last solve could not price them."""
        given = self.model.strategy.constraints
        rows = list(solved.prices)
        if self.least and not any(row.argument == "min_position" and row.binds for row in rows):
            rows = [row for row in rows if row.argument != "min_position"]
            wording = MinPosition(given).wording
            rows.append(Price(wording, "min_position", pinned, STEP, np.nan if pinned else 0.0))
        if given.max_holdings is not None:
            saved = max(trial.objective - self.wider, 0.0) if len(trial.names) == self.most else 0.0
            rows.append(Price(MaxHoldings(given).wording, "max_holdings", saved > 0, 1, saved))
        return solved._replace(prices=tuple(rows))

    def _joiners(self, trial: Trial | None, held: Indices) -> tuple[Indices, Floats]:
        """Return the assets that could be added, best first, and their reduced gradients."""
        outside = np.setdiff1d(np.flatnonzero(self.eligible), held)
        slopes = self.trials.slopes(trial)[outside]
        order = np.argsort(slopes, kind="stable")
        return outside[order], slopes[order]

    def _weakest(self, trial: Trial) -> Indices:
        """Return the names that could be dropped, smallest first."""
        names = np.setdiff1d(trial.names, self.forced)
        names = names[np.argsort(trial.sizes[names], kind="stable")]
        return names[[self._can_reach(np.setdiff1d(trial.names, name)) for name in names]]

    def _can_reach(self, names: Indices) -> bool:
        """Return whether `max_turnover` allows selling all other assets, and reinvesting."""
        model = self.model
        most = self.model.strategy.constraints.max_turnover
        if most is None or model.current is None or model.trading.from_cash:
            return True
        sold = np.abs(np.delete(model.current, names)).sum()
        idle = 1 - model.current[names].sum()
        traded = abs(idle) if model.cash is None else max(-idle, 0.0)
        return bool(sold + traded <= most + DUST)

    def _without(self, trial: Trial, leavers: Indices) -> Trial | None:
        names = np.setdiff1d(trial.names, leavers)
        return self.trials.solve(names, trial) if self._can_reach(names) else None

    def _too_small(self, trial: Trial) -> Mask:
        held = np.abs(trial.solved.w) > DUST
        return held & (np.abs(trial.weights) < self.least - DUST) & (trial.sides == FREE)


def _improves(trial: Trial, objective: float) -> bool:
    return trial.objective + _GAIN * abs(trial.objective) < objective
