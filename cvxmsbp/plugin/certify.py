"""``certify=True``: run the proof, and say what it showed in the user's own terms."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxmsbp.admm.run import CONVERGED, Limits, Run
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.subproblem import INFEASIBLE, TIME_LIMIT
from cvxmsbp.errors import ProblemError
from cvxmsbp.plugin.attempt import Attempt, conclude, of_integer_search, of_search
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.formulation import Formulation
from cvxmsbp.plugin.reading.split import sense
from cvxmsbp.plugin.scaled import Scaled
from cvxmsbp.search.integer.incumbent import MAX_NODES
from cvxmsbp.search.proof import tree
from cvxmsbp.search.proof.prove import (
    MOST_COORDINATES,
    MOST_IN_A_TERM,
    MOST_OUTCOMES,
    prove_convex,
    prove_search,
)

_DEFAULT_SECONDS = 60.0
_SECONDS_BETWEEN_LINES = 1.0
# Up to this many outcomes, the proof finds the best answer about as soon as the search would.
_QUICKLY_PROVEN = 8

# Beside the objective's own terms the gap may be this many times `gap_tol`. Terms count as at least
# the second share of the objective's unit, since at all cash they are zero.
_BESIDE_THE_TERMS = 100.0
_LEAST_TERMS = 1e-3

_EXPLANATIONS = {
    TIME_LIMIT: "the gap was still open at time_limit. Raise it, or gap_tol.",
    MAX_NODES: "the gap was still open at max_nodes. Raise it, or gap_tol.",
    tree.TOO_MANY: f"there are too many outcomes to branch on ({MOST_IN_A_TERM} in one utility, "
    f"{MOST_OUTCOMES} in all). More need a small model of at most {MOST_COORDINATES} free weights, "
    "without floors on utility.",
    tree.NO_BOX: "neither the constraints nor the costs are shown to limit the outcomes. Limit the "
    "leverage, or add a risk term.",
}
_INEXACT = "the solvers' rounding keeps the gap open. Raise gap_tol, or bound the variables."


def check_provable(formulation: Formulation) -> None:
    """Refuse a proof whose bound would not be valid."""
    if formulation.doubts:
        raise ProblemError(f"certify=True cannot give a valid bound: {formulation.doubts[0]}")
    if any(t.utility.preferences.value.curves is None for t, _ in formulation.utilities.placed):
        raise ProblemError(
            "certify=True cannot give a valid bound for a CustomValue, whose shape is only known "
            "at the points where it was checked. Use a built-in value function, or leave certify "
            "unset."
        )


def certify(found: Attempt, options: Options, limits: Limits) -> Attempt:
    """Return the attempt with its proof, and with any better answer that the proof met."""
    scaled = found.scaled.relaxed
    if options.time_limit is None:
        limits = replace(limits, deadline=Deadline.after(_DEFAULT_SECONDS))
    tolerance = partial(allowed_gap, scaled, options.gap_tol)
    unit = sense(scaled.formulation.problem) * scaled.scaling.cost_unit
    if found.integer_search is None and found.search is None:
        best = found.best
        return replace(found, proof=prove_convex(scaled.program, best.point)) if best else found
    printer = _Printer(unit, options.verbose)
    if found.integer_search is not None:
        most = options.max_nodes or np.inf
        proof = found.integer_search.prove(limits, most, tolerance, printer.show)
        better = of_integer_search(scaled, found.integer_search)
    elif found.search is not None:
        if found.best is not None and found.best.point.outcomes.size > _QUICKLY_PROVEN:
            # A good answer narrows the box, and the search finds one far sooner than the proof.
            found.search.race.allow(limits)
            found.search.widen()
        proof = prove_search(found.search, limits, tolerance, printer.show)
        better = of_search(scaled, found.search)

    if better.best is None:
        return replace(found, reason=INFEASIBLE, doubt=None) if proof.bound == np.inf else found
    printer.show(proof.nodes, proof.bound, better.best.objective, last=True)
    if found.best is not None and found.integer_search is None and better.best is found.best:
        return replace(found, proof=proof)
    # The cuts came from the same engines, so a doubt stands until every check has passed.
    better.doubt = None if better.best.stop == CONVERGED else found.doubt
    return replace(conclude(better, limits), proof=proof)


def allowed_gap(scaled: Scaled, gap_tol: float, run: Run) -> float:
    """Return the gap within which `run` is certified, in the scaled objective.

    `gap_tol` is absolute for an objective under 1, which would say nothing of a daily variance.
    """
    point = run.point
    terms = min(abs(point.cost), abs(point.cost - scaled.program.constant))
    for term, span in scaled.utilities.in_objective:
        # Gains and losses cancel in a utility, so its size is that of its outcomes all as gains.
        as_gains = term.reference + np.abs(point.outcomes[span] - term.reference)
        terms += term.weight * float(term.utility.values(as_gains))
    size = max(1 / scaled.scaling.cost_unit, abs(run.objective))
    return gap_tol * min(size, _BESIDE_THE_TERMS * max(terms, _LEAST_TERMS))


def proof_stats(found: Attempt, options: Options) -> dict[str, Any]:
    """Return the stats of the proof. Without one, nothing is certified."""
    nodes = found.integer_search.incumbent.nodes if found.integer_search else 0
    if found.proof is None or found.answer is None or found.best is None:
        return {"certified": False, "bound": None, "gap": None, "nodes": nodes, "proof": None}
    objective, unit = found.answer.objective, found.scaled.scaling.cost_unit
    # A doubt about the convex solves is one about the cuts as well.
    bound = -np.inf if found.doubt else found.proof.bound * unit
    allowed = allowed_gap(found.scaled, options.gap_tol, found.best) * unit
    # An answer well below the bound would show that the bound is wrong.
    certified = abs(objective - bound) <= allowed
    bound = min(bound, objective)
    return {
        "certified": bool(certified),
        "bound": float(sense(found.scaled.formulation.problem) * bound),
        "gap": float(objective - bound),
        "nodes": found.proof.nodes,
        "proof": found.proof.branches_on,
    }


def why_not_certified(found: Attempt, stats: dict[str, Any]) -> str:
    """Return the warning for an answer whose proof fell short."""
    why = _EXPLANATIONS.get(found.proof.stop if found.proof else "", _INEXACT)
    return (
        f"msbp_admm did not prove its answer optimal: {'it is in doubt.' if found.doubt else why} "
        f"No point passes the bound {stats['bound']:.8g}, which leaves a gap of {stats['gap']:.1e}."
    )


class _Printer:
    """Shows the gap: whenever it has fallen tenfold, and at least now and then."""

    def __init__(self, unit: float, verbose: bool) -> None:
        self._unit = unit
        self._verbose = verbose
        self._began = self._shown = time.perf_counter()
        self._gap = np.inf
        if verbose:
            print(f"{'nodes':>8}{'bound':>16}{'best':>16}{'gap':>10}{'seconds':>9}")  # noqa: T201

    def show(self, nodes: int, bound: float, best: float, last: bool = False) -> None:
        if not self._verbose:
            return
        now = time.perf_counter()
        gap = max(best - bound, 0.0) * abs(self._unit)
        if last or gap < self._gap / 10 or now > self._shown + _SECONDS_BETWEEN_LINES:
            self._gap = gap
            self._shown = now
            values = f"{self._unit * bound:>16.8g}{self._unit * best:>16.8g}"
            print(f"{nodes:>8}{values}{gap:>10.1e}{now - self._began:>9.2f}", flush=True)  # noqa: T201
