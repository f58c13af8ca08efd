"""What a solve leaves for the next one, as plain arrays in the user's units.

The state outlives this code in pickles, so it has a version. One that cannot be used means a cold
start, never an error.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats
from cvxmsbp.admm.run import Run
from cvxmsbp.convex.subproblem import Point
from cvxmsbp.plugin.evaluation import dense, stored_value
from cvxmsbp.plugin.options import Options
from cvxmsbp.plugin.scaled import Scaled, true_outcomes
from cvxmsbp.search.multistart import Earlier, SearchRequest

_VERSION = 2
_ARRAYS = ("x", "duals", "outcomes", "multipliers")


def state_of(scaled: Scaled, baseline: Point, best: Run) -> dict[str, Any]:
    """Return the state to keep with an answer."""
    units = _units(scaled)

    def unscaled(point: Point) -> dict[str, Floats]:
        return {name: getattr(point, name) * units[name] for name in _ARRAYS}

    return {
        "version": _VERSION,
        "baseline": unscaled(baseline),
        "point": unscaled(best.point),
        "multipliers": best.multipliers * units["multipliers"],
    }


def plan_search(scaled: Scaled, options: Options) -> SearchRequest:
    """Return what to search, with the user's start and the earlier answer where they are wanted."""
    values = start_values(scaled.formulation.problem, options)
    given = true_outcomes(scaled, values) if values and scaled.utilities.parts else None
    earlier = _earlier(scaled) if options.warm_start else None
    return SearchRequest(
        options.starts, options.seed, given, earlier, options.search, bool(options.warm_start)
    )


def integer_guess(scaled: Scaled, options: Options) -> Floats | None:
    """Return the values from which the integer variables start, if they all have one."""
    formulation = scaled.formulation
    x = np.full(formulation.program.width, np.nan)
    for key, value in start_values(scaled.formulation.problem, options).items():
        form = formulation.variables[key]
        x[form.columns] = (value.ravel(order="F") - form.offset)[form.owners]
    guess = x[formulation.integers]
    return guess if np.isfinite(guess).all() else None


def start_values(problem: cp.Problem, options: Options) -> dict[int, Floats]:
    """Return the values that the variables hold, by their ids, unless they are to be ignored."""
    variables = [] if options.warm_start is False else problem.variables()
    return {v.id: dense(value) for v in variables if (value := stored_value(v)) is not None}


def _earlier(scaled: Scaled) -> Earlier | None:
    stats = getattr(scaled.formulation.problem.solver_stats, "extra_stats", None)
    state = stats.get("_resume") if isinstance(stats, dict) else None
    if not isinstance(state, dict) or state.get("version") != _VERSION:
        return None
    units = _units(scaled)

    def rescaled(stored: Any, name: str) -> Floats:
        array = np.asarray(stored, dtype=float)
        fits = array.shape == units[name].shape and np.isfinite(array).all()
        return array / units[name] if fits else np.empty(0)

    def point(stored: dict[str, Any]) -> Point:
        x, duals, outcomes, multipliers = (rescaled(stored[name], name) for name in _ARRAYS)
        usable = duals.shape == units["duals"].shape and multipliers.size and outcomes.size
        return Point(x if usable else np.empty(0), duals, outcomes, multipliers, np.inf, False)

    try:
        multipliers = rescaled(state["multipliers"], "multipliers")
        earlier = Earlier(point(state["baseline"]), point(state["point"]), multipliers)
    except (KeyError, TypeError, ValueError):
        return None
    return earlier if multipliers.size and earlier.point.outcomes.size else None


def _units(scaled: Scaled) -> dict[str, Floats]:
    scaling = scaled.scaling
    return {
        "x": scaling.units,
        "duals": scaling.cost_unit / scaling.row_units,
        "outcomes": scaled.outcome_units,
        "multipliers": scaling.cost_unit / scaled.outcome_units,
    }
