"""Random problems in three weights, whose best objective a dense grid bounds.

Each is posed plainly or with a *twist* that leaves the grid's answer as it is.

    python -m tests.search.proof.tiny 2000
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxmsbp import (
    CPTUtility,
    CustomWeighting,
    ExponentialValue,
    LinearInLogOdds,
    PowerValue,
    Preferences,
    Prelec,
    TverskyKahneman,
)
from cvxmsbp.cpt.utility import RankedUtility
from cvxmsbp.errors import CvxmsbpWarning
from tests.problems import solve, stats

TWISTS = ("plain", "collinear", "offset", "small")
STEPS = np.linspace(-1, 2, 401)
GRID = np.array([[a, b, 1 - a - b] for a in STEPS for b in STEPS if -1 <= 1 - a - b <= 2])


def draw_preferences(rng):
    values = [PowerValue(*rng.uniform(0.4, 1, 2), rng.uniform(1, 3)), ExponentialValue(4, 6)]
    weightings = [
        TverskyKahneman(*rng.uniform(0.4, 1.2, 2), monotone=bool(rng.integers(2))),
        Prelec(*rng.uniform(0.4, 1.4, 2)),
        LinearInLogOdds(*rng.uniform(0.4, 1.2, 2)),
        CustomWeighting(np.sqrt, np.square),
    ]
    return Preferences(
        values[rng.random() < 0.25], weightings[rng.integers(4)], rng.choice([0, 0.02])
    )


def tiny(seed, twist="plain", scenarios=None):
    """Return a problem with shorts, its best objective on the grid, and the objective's unit.

    With a number of `scenarios`, it is one that the proof on the weights covers.
    """
    grid = GRID[::7] if scenarios else GRID
    rng = np.random.default_rng(seed)
    own = np.random.default_rng([seed, 1])
    w, rules = cp.Variable(3, bounds=[-1, 2]), []
    if twist == "collinear":
        # The weights in free variables, two of which have nearly the same column.
        mixing = np.linalg.qr(own.normal(size=(3, 3)))[0]
        mixing[:, 2] = mixing[:, 1] + 10 ** own.uniform(-9, -2) * mixing[:, 2]
        w = mixing @ cp.Variable(3)
        rules = [w >= -1, w <= 2]
    # Under the budget, an offset of every return and of the reference point changes nothing.
    offset = 10 ** own.uniform(0, 3) if twist == "offset" else 0.0
    unit = 10 ** own.uniform(-8, -3) if twist == "small" else 1.0
    cost, risk = rng.choice([0, 0.01]), rng.choice([0, 0.02])
    objective, on_grid = -risk * cp.sum_squares(w), -risk * (grid**2).sum(axis=1)
    rules, allowed = [*rules, cp.sum(w) == 1], np.ones(len(grid), dtype=bool)
    if rng.random() < 0.2:
        rules.append(cp.norm2(w) <= 1.5)
        allowed &= np.linalg.norm(grid, axis=1) <= 1.5
    role = rng.choice(["none", "objective", "floor"], p=[0.6, 0.2, 0.2])
    for atom in range(1 + (role != "none")):
        count = rng.integers(1, 6 if role == "none" else 4)
        count = scenarios or count
        returns, preferences = rng.normal(0.02, 0.1, (count, 3)), draw_preferences(rng)
        chances = rng.dirichlet(np.full(count, 2)) if rng.random() < 0.4 else None
        if scenarios and isinstance(preferences.weighting, CustomWeighting):
            chances = None
        moved = replace(preferences, reference=preferences.reference + offset)
        utility = CPTUtility((returns + offset) @ w - cost * cp.norm1(w), moved, chances)
        outcomes = grid @ returns.T - cost * np.abs(grid).sum(axis=1, keepdims=True)
        values = RankedUtility(preferences, count, chances).values(outcomes)
        if atom and role == "floor" and not scenarios:
            least = np.quantile(values[allowed], 0.7)
            rules.append(utility >= least)
            allowed &= values >= least
        else:
            objective, on_grid = objective + utility, on_grid + values
    return cp.Problem(cp.Maximize(unit * objective), rules), unit * on_grid[allowed].max(), unit


def verdict(seed, twist, seconds=10, scenarios=None):
    """Return "certified", "open" with a valid bound, "no bound", "no answer", or "false"."""
    problem, on_grid, unit = tiny(seed, twist, scenarios)
    with warnings.catch_warnings(action="ignore", category=CvxmsbpWarning):
        try:
            solve(problem, certify=True, starts=1, time_limit=seconds)
        except cp.SolverError:
            return "no answer"
    info = stats(problem)
    if info["bound"] is None:
        return "no answer" if problem.status == "infeasible_inaccurate" else "false"
    short = info["certified"] and problem.value < on_grid - 1e-4 * unit
    if info["bound"] < on_grid - 1e-8 * unit or short:
        return "false"
    return "certified" if info["certified"] else "open" if info["bound"] < np.inf else "no bound"


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        twist = TWISTS[seed % len(TWISTS)]
        scenarios = 30 if seed // len(TWISTS) % 2 else None
        counts[twist, scenarios or 0, found := verdict(seed, twist, scenarios=scenarios)] += 1
        if found == "false" or (found != "certified" and twist != "collinear"):
            print(seed, twist, found, flush=True)  # noqa: T201
    print(*sorted(counts.items()), sep="\n")  # noqa: T201
