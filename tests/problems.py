"""Small synthetic problems, and answers to them that owe nothing to the package."""

import cvxpy as cp
import numpy as np

from cvxmsbp import CPTUtility, PowerValue, Preferences, TverskyKahneman

# With these the utility is the mean outcome.
LINEAR = Preferences(PowerValue(1, 1, 1), TverskyKahneman(1, 1))
# With these it is concave: the mean of min(y, 3 y).
KINKED = Preferences(PowerValue(1, 1, 3), TverskyKahneman(1, 1))


def solve(problem, **options):
    return problem.solve(method="msbp_admm", **options)


def stats(problem):
    return problem.solver_stats.extra_stats


def default_utility(outcomes):
    """Tversky and Kahneman's utility of each row, straight from its definition."""
    z = np.sort(outcomes, axis=-1)
    size = z.shape[-1]

    def w(p, g):
        return p**g / (p**g + (1 - p) ** g) ** (1 / g)

    rank = np.arange(1, size + 1)
    loss = w(rank / size, 0.69) - w((rank - 1) / size, 0.69)
    gain = w((size - rank + 1) / size, 0.61) - w((size - rank) / size, 0.61)
    return (np.where(z > 0, gain, -2.25 * loss) * np.abs(z) ** 0.88).sum(axis=-1)


def scenarios(rows=40, assets=6, seed=0):
    rng = np.random.default_rng(seed)
    return 0.002 + 0.01 * rng.normal(size=(rows, 1)) + 0.015 * rng.standard_t(5, (rows, assets))


def on_simplex(returns, preferences=None):
    w = cp.Variable(returns.shape[1])
    utility = CPTUtility(returns @ w, preferences or Preferences())
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0]), w


def moments(periods=4, assets=8, rows=30, seed=0):
    blocks = scenarios(periods * rows, assets, seed).reshape(periods, rows, assets)
    return rows * blocks.mean(axis=1), np.array([rows * np.cov(block.T) for block in blocks])


def fused_lasso(means, covariances, tau1=0.01, tau2=0.01, terminal=None, wealth=1.0):
    """Return the variable, gains, convex objective and constraints of the paper's model."""
    w = cp.Variable(means.shape)
    gains, held = cp.sum(cp.multiply(means, w), axis=1), cp.sum(w, axis=1)
    risk = sum(cp.quad_form(w[j], cp.psd_wrap(h)) for j, h in enumerate(covariances))
    convex = risk / 2 + tau1 * cp.norm1(w)
    terminal = np.prod(1 + means.mean(axis=1)) if terminal is None else terminal
    constraints = [held[0] == wealth, held[-1] + gains[-1] == wealth * terminal]
    if len(means) > 1:
        convex += tau2 * cp.norm1(w[1:] - w[:-1])
        constraints.append(held[1:] == held[:-1] + gains[:-1])
    return w, gains, convex, constraints


def msbp(*args, **kwargs):
    w, gains, convex, constraints = fused_lasso(*args, **kwargs)
    return cp.Problem(cp.Minimize(convex - CPTUtility(gains)), constraints), w


def violation(problem):
    return max(float(np.max(constraint.violation())) for constraint in problem.constraints)


def scenario_tree(branches, depth, preferences=None):
    """Return a policy problem on two stocks and cash, and the holdings at each depth."""
    rng = np.random.default_rng(depth)
    wealth, holdings, constraints = 1.0, [], []
    for nodes in branches ** np.arange(depth):
        gross = 1 + rng.normal([0.06, 0.08, 0.02], [0.15, 0.25, 0], (nodes * branches, 3))
        held = cp.Variable((nodes, 3), nonneg=True)
        holdings.append(held)
        constraints.append(cp.sum(held, axis=1) == wealth)
        wealth = cp.sum(cp.multiply(gross, held[np.arange(nodes).repeat(branches)]), axis=1)
    utility = CPTUtility(wealth - 1.04**depth, preferences or Preferences())
    return cp.Problem(cp.Maximize(utility), constraints), holdings
