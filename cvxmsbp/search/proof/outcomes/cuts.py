"""Planes under phi, and the box that they imply.

An exact solve with any model ends with multipliers m on the outcomes, and its x minimises
``f(x) + m'Gx``. With L the lower bound on that sum from `convex.bounds`, every y has

    phi(y) >= L - m'y.

That is a *cut*. A model that pulls toward outcomes out of reach gives a steep cut, which rules
them out. No solve is ever infeasible.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Run
from cvxmsbp.admm.terms import Placed
from cvxmsbp.admm.y_step import YStep
from cvxmsbp.convex.bounds import Bounder
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import OutcomeMetric, Point, QuadraticModel, failure_ignored

# An axis cut comes from a quadratic penalty that pulls one outcome toward a distant target. Each
# pair is the target's distance, in units of the outcome's size, and the penalty's slope there, in
# units of the utility's typical slope. The first cut with half that slope is kept. Failing that,
# the last with a slope over `_LEAST_FORCE` is, since a flatter one may be only rounding.
_PULLS = ((1e3, 1.5), (1e4, 30.0), (1e6, 1e3))
_RESISTED = 0.5
_LEAST_FORCE = 1e-3
# With more outcomes than this, axis cuts are warm-started, for the sake of the working set.
_FEW_OUTCOMES = 32
# A limit beyond 1e9 times an outcome's size counts as infinite.
_FARTHEST = 1e9
_AS_IF_INFINITE = 1e200
_SHRINKING_ROUNDS = 8
# The box is widened by 1e-7 of each outcome's size, against rounding.
_MARGIN = 1e-7


class Cut(NamedTuple):
    """``phi(y) >= constant + slope @ y``, and the solve that showed it."""

    constant: float
    slope: Floats
    point: Point


class OutcomeBox(NamedTuple):
    """Limits on the outcomes of any point that is no worse than the best."""

    lower: Floats
    upper: Floats


class Cutter:
    """Makes cuts of the convex part of `solver`, for outcomes with the sizes in `y_step`."""

    def __init__(self, solver: ConvexSolver, y_step: YStep) -> None:
        self.solver = solver
        self.y_step = y_step
        self._bounder = Bounder(solver.program, solver.outcomes)

    def at(self, point: Point) -> Cut | None:
        """Return the cut of an exact solve, if its multipliers give a valid one."""
        least, multipliers = self._bounder.bound(point.x, point.duals, point.multipliers)
        return Cut(least, -multipliers, point) if least > -np.inf else None

    def toward(self, target: Floats, penalty: Floats, near: Point | None) -> Cut | None:
        """Pull the outcomes toward `target`. A solve that fails gives no cut."""
        model = QuadraticModel(target, np.zeros(target.size), OutcomeMetric.diagonal(penalty))
        with failure_ignored():
            return self.at(self.solver.solve(model, near, far=True))
        return None

    def on_axes(self, start: Point, sign: float) -> list[Cut | None]:
        """Return for each outcome a cut that rises with it alone, or falls if `sign` is -1."""
        y_step = self.y_step
        near = start if start.outcomes.size > _FEW_OUTCOMES else None
        cuts: list[Cut | None] = []
        for i in range(start.outcomes.size):
            cuts.append(None)
            own_force = y_step.scale / y_step.size[i]
            for distance, force in _PULLS:
                target = start.outcomes.copy()
                target[i] += sign * distance * y_step.size[i]
                penalty = np.zeros(target.size)
                penalty[i] = force * own_force / (distance * y_step.size[i])
                cut = self.toward(target, penalty, near)
                resistance = sign * cut.slope[i] / own_force if cut else 0.0
                if resistance > _LEAST_FORCE:
                    cuts[i] = cut
                if resistance > _RESISTED * force:
                    break
        return cuts


def first_box(
    cutter: Cutter, best: Run, least_cost: float, upper_only: bool
) -> tuple[OutcomeBox, list[Cut]]:
    """Return a box around the points that are no worse than `best`, and the axis cuts."""
    utilities = cutter.y_step.utilities
    rising = cutter.on_axes(best.point, 1.0)
    falling = [] if upper_only else cutter.on_axes(best.point, -1.0)
    box = _from_axis_cuts(cutter, utilities.in_objective, best.objective, rising, falling)
    if least_cost == -np.inf and not upper_only:
        box = _within_constraints(cutter, best.point, box)
        is_open = any(np.isinf(box.upper - box.lower)[s].any() for _, s in utilities.placed)
        if is_open and utilities.floors:
            box = _within_lagrangian(cutter, best.point, best.objective, box)
    return box, list(filter(None, rising + falling))


def _from_axis_cuts(
    cutter: Cutter, terms: Placed, best: float, rising: list[Cut | None], falling: list[Cut | None]
) -> OutcomeBox:
    """Return the box that the axis cuts imply; an end is infinite where they imply none.

    With the utility of `terms`, a better point has ``phi(y) <= best + utility(y)``. If its outcomes
    are at most ``c(s) = reference + s * size``, with one of them equal, then

        that outcome's axis cut at c(s)  <=  phi(y)  <=  best + utility(c(s)).

    The left side is linear in s and the right is concave, so this fails from some s on. That bounds
    the utility, hence phi, hence every outcome; and the new box bounds the utility again.
    """
    y_step = cutter.y_step
    count = y_step.size.size
    outcomes = cutter.solver.outcomes
    constant = np.concatenate([part.row_lengths == 0 for part in outcomes.parts])

    def limits(cuts: list[Cut | None], sign: float, cost: float) -> Floats:
        ends = np.full(count, sign * np.inf)
        for i, cut in enumerate(cuts):
            if cut is not None and cost < np.inf:
                ends[i] = (cost - cut.constant) / cut.slope[i] + sign * _MARGIN * y_step.size[i]
        return np.where(constant, outcomes.offset, ends)

    def corner(sizes: float) -> Floats:
        return y_step.reference + sizes * y_step.size

    counted = np.zeros(count, dtype=bool)
    for _, span in terms:
        counted[span] = True
    most = highest_utility(terms, corner(np.inf))
    earlier = np.full(count, np.inf)
    for sizes in 2.0 ** np.arange(np.log2(_FARTHEST)):
        utility = highest_utility(terms, corner(sizes))
        excess = limits(rising, 1.0, best + utility) - corner(sizes)
        # Each excess is concave in s, so one that is negative and falling stays negative.
        if sizes > 1 and ((excess < 0) & (excess < earlier))[counted].all():
            most = utility
            break
        earlier = excess
    for _ in range(_SHRINKING_ROUNDS):
        most = min(most, highest_utility(terms, limits(rising, 1.0, best + most)))
    return OutcomeBox(limits(falling, -1.0, best + most), limits(rising, 1.0, best + most))


def _within_lagrangian(cutter: Cutter, start: Point, best: float, box: OutcomeBox) -> OutcomeBox:
    """Narrow the box by pricing the floors, where the cost alone falls without limit.

    That happens where the objective raises a threshold, as in a worst case. For prices mu >= 0, a
    better point that meets the floors ``F(y) >= s`` also has ``cost + mu's <= best + U + mu'F``.
    That is a weighted sum of utilities, and at the prices of `start` its cost has a least value.
    """
    solver = cutter.solver
    utilities = cutter.y_step.utilities
    cut = cutter.at(start)
    if cut is None:
        return box
    prices = np.zeros(cut.slope.size)
    prices[utilities.thresholds] = np.maximum(-cut.slope[utilities.thresholds], 0.0)
    program = replace(
        solver.program,
        linear=solver.program.linear + solver.outcomes.adjoint(prices),
        constant=solver.program.constant + float(prices @ solver.outcomes.offset),
    )
    terms = utilities.in_objective + [
        (replace(term, weight=term.weight * prices[place]), span)
        for placed, place in utilities.in_floors
        for term, span in placed
        if prices[place]
    ]
    priced = Cutter(solver.for_program(program, solver.outcomes), cutter.y_step)
    own = _from_axis_cuts(
        priced, terms, best, priced.on_axes(start, 1.0), priced.on_axes(start, -1.0)
    )
    return OutcomeBox(np.maximum(box.lower, own.lower), np.minimum(box.upper, own.upper))


def _within_constraints(cutter: Cutter, start: Point, box: OutcomeBox) -> OutcomeBox:
    """Narrow the box by the constraints alone, where the cost falls without limit.

    Without a cost, phi is zero wherever the outcomes can be reached.
    """
    solver = cutter.solver
    bare = Cutter(solver.for_program(solver.program.without_cost(), solver.outcomes), cutter.y_step)
    ends = {-1.0: box.lower.copy(), 1.0: box.upper.copy()}
    for sign, end in ends.items():
        for i, cut in enumerate(bare.on_axes(start, sign)):
            if cut is not None:
                limit = -sign * cut.constant / cut.slope[i] + _MARGIN * cutter.y_step.size[i]
                end[i] = sign * min(sign * end[i], limit)
    return OutcomeBox(ends[-1.0], ends[1.0])


def limit_losses(y_step: YStep, box: OutcomeBox, least_utility: float) -> OutcomeBox:
    """Close the box from below where only the utility limits a loss, as in a concave argument.

    Even with every other outcome at its highest, a loss can be so large that the objective's
    utility falls short of `least_utility`, or that a floor is missed.
    """
    utilities = y_step.utilities
    lower = box.lower.copy()
    highest = box.upper.clip(max=_AS_IF_INFINITE)
    highest[utilities.thresholds] = box.lower[utilities.thresholds]
    distances = 2.0 ** np.arange(np.log2(_FARTHEST))
    for i in np.flatnonzero(np.isinf(lower)):
        corners = np.tile(highest, (distances.size, 1))
        corners[:, i] = y_step.reference[i] - distances * y_step.size[i]
        ruled_out = (utilities.shortfalls(corners) > 0).any(axis=1)
        ruled_out |= utilities.value(corners) < least_utility - _MARGIN * y_step.scale
        if ruled_out.any() and i not in utilities.thresholds:
            lower[i] = corners[ruled_out.argmax(), i]
    return OutcomeBox(lower, box.upper)


def highest_utility(terms: Placed, upper: Floats) -> float:
    """Return the sum of `terms` at the corner `upper`, which may be infinitely far."""
    total = 0.0
    for term, span in terms:
        curves = term.utility.preferences.value.curves
        if np.isinf(upper[span]).any() and not (curves and curves[0].exponential):
            return np.inf
        total += term.weight * float(term.utility.values(np.minimum(upper[span], _AS_IF_INFINITE)))
    return total
