"""Random concave problems, whose true answer plain CVXPY knows.

With piecewise linear preferences and no probability weighting the utility is concave. Each problem
is posed twice: plainly for CVXPY, and for the plugin with its variables, constraints and objective
each in a unit of its own. The family "sum" has one utility, "function" a function of two, and
"integer" boolean variables, for which CVXPY solves every choice. Some draws have shifted variables,
outcomes that no variable moves, probabilities of many sizes, or a time limit.

    python -m tests.concave FAMILY 10000
"""

import sys
import warnings
from collections import Counter
from itertools import product

import cvxpy as cp
import numpy as np

from cvxmsbp import CPTUtility, PowerValue, Preferences, TverskyKahneman
from cvxmsbp.errors import ConvergenceWarning, FallbackWarning

COSTS = [
    lambda w, r: cp.sum_squares(w - r.normal(0, 0.2, w.size)),
    lambda w, r: cp.quad_form(w, cp.psd_wrap(np.cov(r.normal(size=(w.size, r.integers(2, 20)))))),
    lambda w, r: cp.norm1(w - r.normal(0, 0.2, w.size)),
    lambda w, r: cp.norm1(cp.diff(w)),
    lambda w, r: cp.norm2(r.normal(size=(3, w.size)) @ w),
    lambda w, r: cp.norm_inf(w),
    lambda w, r: cp.sum(cp.huber(w, 0.2)),
    lambda w, r: cp.sum(cp.pos(w - 0.2)),
    lambda w, r: cp.sum_squares(cp.neg(w - 0.1)),
    lambda w, r: cp.log_sum_exp(3 * w),
    lambda w, r: -cp.sum(cp.entr(w + 0.3)),
    lambda w, r: -cp.sum(cp.log(w + 0.5)),
    lambda w, r: cp.sum(cp.power(cp.abs(w), 1.5)),
    lambda w, r: -cp.geo_mean(w[:3] + 0.5),
    lambda w, r: cp.sum_largest(w, 2),
    lambda w, r: cp.sum_squares(cp.cumsum(w)),
    lambda w, r: cp.lambda_max(cp.diag(w[:3]) + 0.1),
    lambda w, r: cp.quad_over_lin(w[1:], w[0] + 1),
]
RULES = [
    lambda w, r, k: k * w <= k * r.uniform(0.15, 0.8),
    lambda w, r, k: k * w >= k * r.uniform(-0.5, 0.1),
    lambda w, r, k: k * w <= k * 1e9,
    lambda w, r, k: k * cp.norm1(w - 1 / w.size) <= k * r.uniform(0.1, 2),
    lambda w, r, k: k * cp.norm2(w) <= k * r.uniform(0.4, 1.5),
    lambda w, r, k: k * cp.sum_squares(w) <= k * r.uniform(0.2, 1.5),
    lambda w, r, k: (
        cp.quad_form(w, k * np.diag(r.uniform(0.5, 2, w.size))) <= k * r.uniform(0.3, 2)
    ),
    lambda w, r, k: cp.SOC(k * (w[0] + 1), k * w[1:]),
    lambda w, r, k: cp.NonNeg(k * (w[:2] - 0.05)),
    lambda w, r, k: k * w[0] == k * (w[1] + r.normal(0, 0.1)),
    lambda w, r, k: k * cp.max(w) <= k * cp.min(w) + k * r.uniform(0.1, 1),
    lambda w, r, k: k * cp.sum(cp.exp(w)) <= k * (w.size + r.uniform(1.1, 3)),
    lambda w, r, k: cp.ExpCone(k * w[0], k * (w[1] + 1), k * (w[2] + 1.2)),
    lambda w, r, k: cp.PowCone3D(k * (w[0] + 0.2), k * (w[1] + 0.2), k * w[2], 0.3),
    lambda w, r, k: k * cp.bmat([[w[0] + 0.2, w[1]], [w[1], w[2] + 0.2]]) >> 0,
]
BENDS = [
    lambda y, w: y,
    lambda y, w: y,
    lambda y, w: y,
    lambda y, w: y - 0.002 * cp.norm1(w - 0.1),
    lambda y, w: cp.minimum(y, 0.02),
    lambda y, w: cp.log1p(y),
]
# Each function gives the objective's term, and constraints.
FUNCTIONS = [
    lambda u, v: (cp.minimum(u, v), []),
    lambda u, v: (cp.sum(cp.log(cp.hstack([u, v]) + 0.5)) / 4, []),
    lambda u, v: (cp.geo_mean(cp.hstack([u, v]) + 0.5), []),
    lambda u, v: (u - 10 * cp.square(cp.pos(0.01 - v)), []),
    lambda u, v: (u + v / 2, [cp.hstack([u, v]) >= -0.03]),
    lambda u, v: (u, [cp.sqrt(v + 0.1) >= 0.27]),
]
# Three variables that are 0 or 1, in each spelling, with any constraints that it needs.
BOOLEANS = [
    lambda: (cp.Variable(3, boolean=True), []),
    lambda: (cp.Variable(3, integer=True, bounds=[0, 1]), []),
    lambda: (cp.hstack([cp.Variable(boolean=True) for _ in range(3)]), []),
    lambda: (cp.Variable((3, 1), boolean=True)[:, 0], []),
    lambda: (z := cp.Variable(3, integer=True, nonneg=True), [z <= 1]),
    lambda: (z := cp.Variable(3, integer=True) - 50_000, [z >= 0, z <= 1]),
    lambda: (cp.diag(z := cp.Variable((3, 3), integer=DIAGONAL)), [z >= 0, z <= 1]),
]
# A list of places means coordinates from CVXPY 1.10 on, and one sequence for each axis before.
IS_BY_AXIS = tuple(map(int, cp.__version__.split(".")[:2])) < (1, 10)
DIAGONAL = [(0, 1, 2)] * 2 if IS_BY_AXIS else [(0, 0), (1, 1), (2, 2)]
if IS_BY_AXIS:
    # Early releases take only one attribute.
    del BOOLEANS[4], BOOLEANS[1]


def pose(seed, plugin, family="sum", choice=None):
    """Return a problem, and what 1 in its objective is in the plain one.

    `choice` has the values of the booleans in the plain problem.
    """
    rng = np.random.default_rng([seed, 0])
    units = np.random.default_rng([seed, 1])
    twists = np.random.default_rng([seed, 2])
    is_shifted, has_cash, has_rare = twists.random(3) < 0.2
    rescale = plugin and units.random() < 0.6

    def unit(low, high):
        return 10 ** units.uniform(low, high) if rescale else 1.0

    size, rows = rng.integers(3, 9), rng.integers(2, 25)
    money = unit(-3, 9)
    bounds = [None, None, [0, np.inf], [-0.3, 0.9]][rng.integers(4)]
    shift = round(10 ** twists.uniform(3, 6)) * plugin * is_shifted
    attributes = {"bounds": [money * (shift + end) for end in bounds]} if bounds else {}
    if bounds and not (bounds[0] or shift):
        attributes = {"nonneg": True}
    w = cp.Variable(size, **attributes) / money - shift
    rules = []
    if rng.random() < 0.3:
        held, factor = w, unit(-3, 6)
        w = cp.Variable(size) / unit(-3, 9)
        rules.append(factor * w == factor * held)
    factor = unit(-3, 6)
    budget = cp.Parameter(value=1.0) if rng.random() < 0.3 else 1.0
    rules.append(factor * cp.sum(w) == factor * budget)
    for k in rng.choice(len(RULES), rng.integers(0, 4), replace=False):
        rules.append(RULES[k](w, rng, unit(-3, 6)))
    cost = 0
    for k in rng.choice(len(COSTS), rng.integers(0, 4), replace=False):
        weight = 10 ** rng.uniform(-3, -1)
        weight = cp.Parameter(nonneg=True, value=weight) if rng.random() < 0.3 else weight
        cost = cost + weight * COSTS[k](w, rng)

    returns = 0.03 * rng.normal(size=(rows, size)) + rng.normal(0, 0.01, size)
    if has_cash:
        returns[:, 0] = returns[0] = 0.0
    outcomes = BENDS[rng.integers(len(BENDS))](returns @ w, w)
    aversion, reference = rng.choice([1.0, 2.25, 4.0]), rng.choice([0.0, 0.01])
    chances = rng.dirichlet(np.full(rows, 3.0)) if rng.random() < 0.25 else None
    if has_rare:
        chances = 10 ** twists.uniform(-12, 0, rows)
        chances /= chances.sum()

    def utility_of(outcomes):
        if plugin:
            kinked = Preferences(PowerValue(1, 1, aversion), TverskyKahneman(1, 1), reference)
            return CPTUtility(outcomes, kinked, probabilities=chances)
        values = cp.minimum(outcomes - reference, aversion * (outcomes - reference))
        return cp.mean(values) if chances is None else chances @ values

    utility = utility_of(outcomes)
    if has_cash:
        still = 0.01 * np.arange(rows)
        utility += utility_of(np.zeros((rows, size)) @ w + still if plugin else still)
    if family == "function":
        other = utility_of(rng.normal(0.005, 0.03, (rows, size)) @ w)
        utility, floors = FUNCTIONS[rng.integers(len(FUNCTIONS))](utility, other)
        rules += floors
    if family == "integer":
        held, own = BOOLEANS[seed % len(BOOLEANS)]() if plugin else (np.array(choice), [])
        rules, factor = rules + own, unit(-3, 6)
        low, high = rng.uniform([0.05, 0.3], [0.3, 0.9])
        rules += [factor * w[:3] >= factor * low * held, factor * w[:3] <= factor * high * held]
        cost = cost + rng.uniform(0, 0.003) * cp.sum(held)
    factor = unit(-3, 6)
    return cp.Problem(cp.Maximize(factor * (utility - cost)), rules), 1 / factor


def reference(seed, family, choice):
    """Return the plain problem, solved, or None where CVXPY itself is unsure."""
    plain = pose(seed, False, family, choice)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            plain.solve(solver="CLARABEL", ignore_dpp=True, use_quad_obj=False)
        except cp.SolverError:
            return None
    if plain.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) or np.isnan(plain.value):
        return None
    if plain.status == cp.OPTIMAL and np.abs(plain.variables()[0].value).max() > 1e6:
        # Clarabel stops anywhere on a logarithm that grows for ever, or up to a bound of 1e9.
        return None
    return plain


def verdict(seed, family="sum"):
    """Return "agrees", "no answer", "false", or "no reference" where CVXPY itself is unsure."""
    choices = product([0.0, 1.0], repeat=3) if family == "integer" else [None]
    plains = [reference(seed, family, choice) for choice in choices]
    if None in plains:
        return "no reference"
    plain = max(plains, key=lambda plain: plain.value)
    problem, unit = pose(seed, True, family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", FallbackWarning)
        time_limit = 0.002 if seed % 11 == 10 else None
        try:
            problem.solve(method="msbp_admm", starts=2, time_limit=time_limit)
        except cp.SolverError:
            return "agrees" if time_limit else "no answer"
    if time_limit and problem.status in (cp.USER_LIMIT, cp.INFEASIBLE_INACCURATE):
        return "agrees"
    if problem.status.endswith("_or_unbounded"):
        return "false" if plain.status == cp.OPTIMAL else "agrees"
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return "no answer"
    close = np.isclose(unit * problem.value, plain.value, rtol=1e-5, atol=1e-6)
    return "agrees" if problem.status == plain.status and close else "false"


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[2:])):
        counts[found := verdict(seed, sys.argv[1])] += 1
        if found in ("false", "no answer"):
            print(seed, found, flush=True)  # noqa: T201
    print(dict(counts))  # noqa: T201
