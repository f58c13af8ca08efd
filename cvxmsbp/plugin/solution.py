"""Write an attempt back into the user's problem, with a status that claims no more than it has."""

import inspect
import traceback
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution

from cvxmsbp import _messages
from cvxmsbp.admm.run import CONVERGED, MAX_ITER, PAPER_RULE, RAN_AWAY, STALLED, Iteration, Limits
from cvxmsbp.convex.engines.base import Ledger
from cvxmsbp.convex.subproblem import FAILED, TIME_LIMIT, UNBOUNDED
from cvxmsbp.convex.tolerances import NEARLY_CONVERGED
from cvxmsbp.errors import ConvergenceWarning
from cvxmsbp.plugin.attempt import (
    FLOOR_NOT_REACHED,
    GAINS_OUTGROW,
    NO_WHOLE_POINT,
    RELAXATION_UNBOUNDED,
    START_KEPT,
    Attempt,
)
from cvxmsbp.plugin.certify import proof_stats, why_not_certified
from cvxmsbp.plugin.evaluation import attributes, describe
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.reading.split import sense
from cvxmsbp.plugin.warm_start import state_of
from cvxmsbp.search.integer.incumbent import MAX_NODES
from cvxmsbp.search.tally import FEW_PLACES, tally

_INACCURATE = "inaccurate"

_EXPLANATIONS = {
    MAX_ITER: "max_iter was reached. Raise it.",
    TIME_LIMIT: "time_limit was reached. Raise it, or lower starts.",
    MAX_NODES: "max_nodes was reached, and other whole values may be better. Raise it.",
    GAINS_OUTGROW: "the gain exponent exceeds the loss exponent and the leverage is free, so the "
    "utility is unbounded and this is only a local optimum. Limit the leverage.",
    START_KEPT: "the search found nothing as good as the values that the variables held, so those "
    "are the answer. They are feasible, and not shown to be stationary. Raise starts.",
    STALLED: "the residuals stopped falling. Rescale the problem, or try another solver.",
    FAILED: "the inner solver failed. Rescale the problem, or try another solver.",
    RAN_AWAY: "the objective kept improving as the outcomes grew, so there may be no best point. "
    "Limit the leverage, or add a risk term.",
    PAPER_RULE: "the paper's rule stopped it, and that rule does not test stationarity. "
    'Use schedule="adaptive" for a stationary point.',
    NO_WHOLE_POINT: "it found no feasible point with whole values, and has no proof that there is "
    "none. Loosen the constraints, or ask for a proof with certify=True.",
    RELAXATION_UNBOUNDED: "the objective improves without end if the integer variables may take "
    "fractions. Bound the variables.",
    FLOOR_NOT_REACHED: "it found no point that meets the floor on utility, and has no proof that "
    "there is none. The best utility reached is {}. Lower the floor, raise starts, or ask for a "
    "proof with certify=True.",
}


def write_back(
    found: Attempt, ledger: Ledger, options: Options, limits: Limits, seconds: tuple[float, float]
) -> None:
    """Set the values, duals, status and stats of the user's problem, and warn where it is due.

    `seconds` were spent on reading the problem, and on solving it.
    """
    scaled = found.scaled
    problem = scaled.formulation.problem
    stats = _stats(found, ledger) | proof_stats(found, options)
    details = {
        cp.settings.SETUP_TIME: seconds[0],
        cp.settings.SOLVE_TIME: seconds[1],
        cp.settings.NUM_ITERS: len(stats["history"]["phase"]),
        cp.settings.EXTRA_STATS: stats,
    }
    if found.answer is None:
        _write_no_answer(found, stats, details)
        return

    answer = found.answer
    stats["violation"] = answer.violation
    duals = scaled.duals(found.best) if found.best else {}
    if found.best and found.search and found.integer_search is None:
        stats["_resume"] = state_of(scaled, found.search.baseline, found.best)
    doubts = [*scaled.formulation.doubts, *([f"{found.doubt}."] if found.doubt else [])]
    reason = stats["reason"] = _INACCURATE if doubts and found.reason == CONVERGED else found.reason
    last = Iteration("", np.nan, stats["primal_residual"], stats["dual_residual"], np.nan)
    status = cp.OPTIMAL if reason == CONVERGED else cp.USER_LIMIT
    if reason == _INACCURATE or (
        reason in (STALLED, FAILED) and limits.met(last, NEARLY_CONVERGED)
    ):
        status = cp.OPTIMAL_INACCURATE

    value = sense(problem) * answer.objective
    _unpack(problem, Solution(status, value, answer.values, duals, details))
    for variable in problem.variables():
        if "diag" in attributes(variable):
            variable.save_value(sp.diags(answer.values[variable.id].diagonal()))
    if status != cp.OPTIMAL:
        why = doubts[0] if reason == _INACCURATE else _EXPLANATIONS[reason]
        warn(
            f"msbp_admm ended with status {status}: {why} The point returned has primal residual "
            f"{last.primal_residual:.1e}, dual residual {last.dual_residual:.1e} and constraint "
            f"violation {answer.violation:.1e}."
        )
    if options.certify and found.best and not stats["certified"]:
        warn(why_not_certified(found, stats))


def print_summary(problem: cp.Problem) -> None:
    """Print the starts, and the best one's history."""
    stats = problem.solver_stats.extra_stats
    engines = ", ".join(f"{count} by {name}" for name, count in stats["engines"].items())
    lines = [f"msbp_admm, w-step {stats['w_step']}; solves: {engines}", *stats["fallbacks"]]
    if not stats["starts"]:
        print("\n".join([*lines, problem.status]))  # noqa: T201
        return
    lines.append(f"{'start':<14}{'objective':>16}{'iterations':>12}  stop")
    lines += [
        "{start:<14}{objective:>16.8g}{iterations:>12}  {stop}".format(**start)
        + " (best)" * start["best"]
        for start in stats["starts"]
    ]
    counts = "{minima} distinct minima from {places} places; {hits} starts reached the best"
    lines.append(counts.format(**stats))
    if stats["places"] < FEW_PLACES:
        lines.append("So few places were tried that a better minimum may well exist.")
    lines.append(f"{'phase':<14}{'objective':>16}{'primal':>12}{'dual':>12}{'penalty':>12}")
    lines += [
        "{:<14}{:>16.8g}{:>12.1e}{:>12.1e}{:>12.3g}".format(*row)
        for row in zip(*stats["history"].values(), strict=True)
    ]
    if stats["tree_finished"] is not None:
        state = "finished" if stats["tree_finished"] else "unfinished"
        lines.append(f"those starts had the integers fixed; {stats['nodes']} nodes, tree {state}")
    if stats["bound"] is not None:
        verdict = "proven optimal" if stats["certified"] else "not proven optimal"
        lines.append(f"{verdict}: bound {stats['bound']:.8g}, gap {stats['gap']:.1e}")
    lines.append(f"{problem.status} ({stats['reason']}), objective {problem.value:.8g}")
    print("\n".join(lines))  # noqa: T201


def _stats(found: Attempt, ledger: Ledger) -> dict[str, Any]:
    best = found.best
    search, tree = found.search, found.integer_search
    unit = sense(found.scaled.formulation.problem) * found.scaled.scaling.cost_unit
    history = [h._replace(objective=unit * h.objective) for h in (best.history if best else [])]
    last = Iteration("", np.nan, np.nan, np.nan, np.nan)
    if history and best and best.reported is not None:
        last = history[best.reported]
    baseline = search.baseline_objective if search else best.objective if best else None
    places, minima, hits = tally(search.race) if search else (len(found.runs),) * 3

    def at_most_best(objective: float) -> float:
        return unit * min(objective, best.objective if best else np.inf)

    return {
        "reason": found.reason,
        "w_step": ledger.rough_engine or ledger.baseline_engine or "CLARABEL",
        "engines": dict(ledger.solves),
        "fallbacks": ledger.sentences(),
        "primal_residual": float(last.primal_residual),
        "dual_residual": float(last.dual_residual),
        "history": {name: [getattr(h, name) for h in history] for name in Iteration._fields},
        "starts": [
            {
                "start": run.name,
                "objective": unit * run.objective,
                "feasible": run.point.exact and run.objective < np.inf,
                "iterations": len(run.history),
                "stop": run.stop,
                "best": run is best,
            }
            for run in found.runs
        ],
        "places": places,
        "minima": minima,
        "hits": hits,
        "tree_finished": tree and tree.is_exhaustive,
        "relaxed_objective": tree and tree.root and best and at_most_best(tree.root.objective),
        "one_more_switch": tree and tree.switches and best and at_most_best(tree.switches.one_more),
        "baseline_objective": None if baseline is None else unit * baseline,
        "_resume": None,
    }


def _write_no_answer(found: Attempt, stats: dict[str, Any], details: dict[str, Any]) -> None:
    formulation = found.scaled.formulation
    problem = formulation.problem
    value = sense(problem) * (-np.inf if found.reason == UNBOUNDED else np.inf)
    closest = found.search.closest if found.search else None
    if closest is not None:
        utilities = found.scaled.utilities
        outcomes = closest.outcomes
        units = found.scaled.outcome_units[utilities.thresholds]
        reached = (outcomes[utilities.thresholds] - utilities.shortfalls(outcomes)) * units
        stats["best_utility"] = reached.tolist()
    unproven = found.reason in (FLOOR_NOT_REACHED, NO_WHOLE_POINT)
    status = cp.INFEASIBLE_INACCURATE if unproven else found.reason
    _unpack(problem, Solution(status, value, {}, {}, details))
    if found.reason in _EXPLANATIONS:
        floors = zip(stats.get("best_utility", []), formulation.floors, strict=False)
        listed = "; ".join(f"{utility:.6g} in {describe(floor)}" for utility, floor in floors)
        warn(f"msbp_admm ended with status {status}: {_EXPLANATIONS[found.reason].format(listed)}")


def _unpack(problem: cp.Problem, solution: Solution) -> None:
    """Use CVXPY's one public way to fill `solver_stats`, which wants a solving chain."""
    chain = SimpleNamespace(
        invert=lambda solution, _: solution, solver=SimpleNamespace(name=lambda: "MSBP_ADMM")
    )
    status = solution.status
    # An inexact status is set in a second step, or CVXPY would add a vaguer warning of its own.
    exact = {cp.USER_LIMIT: cp.OPTIMAL, RELAXATION_UNBOUNDED: cp.INFEASIBLE}
    solution.status = exact.get(status, status.removesuffix("_inaccurate"))
    problem.unpack_results(solution, chain, None)
    if solution.status != status:
        solution.status = status
        problem.unpack(solution)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's own line, the first outside this package and CVXPY."""
    frames = enumerate(frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = ((k, frame.f_globals.get("__name__", "").partition(".")[0]) for k, frame in frames)
    depth = next((k for k, package in packages if package not in ("cvxmsbp", "cvxpy")), 0)
    _messages.warn(message, category, stacklevel=depth + 1)
