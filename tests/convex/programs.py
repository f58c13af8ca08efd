"""Random programs with outcomes and a model, and the same solved by plain CVXPY."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.program import Program
from cvxmsbp.convex.subproblem import Metric, Model


def draw(seed, width=12):
    """Return a program with bounds, l1 terms, differences and a budget, and a model with ties."""
    rng = np.random.default_rng(seed)
    eye, ones = np.eye(width), np.ones((1, width))
    root = rng.normal(size=(rng.integers(1, 8), width))
    long = rng.normal(size=(2, width))
    blocks = [
        (ones, -1.0, -np.inf, np.inf),
        (-eye, -rng.choice([0.0, 0.3]), 0.0, np.inf),
        (eye, -rng.uniform(0.2, 1), 0.0, np.inf),
        (long, -np.abs(long.mean(axis=1)) - 0.05, 0.0, np.inf),
        (eye, 0.0, -0.05, 0.05),
        (np.diff(eye, axis=0), 0.0, -0.02, 0.02),
    ]
    offset, lower, upper = (
        np.concatenate([np.broadcast_to(block[k], len(block[0])) for block in blocks])
        for k in (1, 2, 3)
    )
    factored = [AffineMap(np.arange(width), root, rng.normal(size=len(root)) / 10)] * (seed % 2)
    program = Program(
        sp.csr_matrix(root.T @ root * (seed % 2 == 0)),
        Stack(factored, width),
        rng.normal(size=width),
        0.5,
        sp.csr_matrix(np.vstack([block[0] for block in blocks])),
        offset,
        lower,
        upper,
    )
    # Outcomes with variables of their own are lifted, and the others multiplied out.
    shared = rng.normal(size=(4, width))
    own = shared * (np.arange(width) % 4 == np.arange(4)[:, None])
    outcomes = Stack([AffineMap(np.arange(width), m, np.ones(4)) for m in (shared, own)], width)
    block = np.array([0, 0, 2, 3, 4, 5, 5, 5])
    normals = (rng.normal(size=8),) * (seed % 3 == 0)
    metric = Metric(rng.uniform(0.5, 5, 8), block, rng.uniform(0.01, 1, 8)[block], normals)
    return program, outcomes, Model(rng.normal(1, 0.3, 8), rng.normal(size=8), metric)


def objective(program, outcomes, model, x):
    change = outcomes.apply(x) - model.centre
    return program.cost(x) + model.gradient @ change + change @ model.metric.times(change) / 2


def least_by_cvxpy(program, outcomes, model):
    x = cp.Variable(program.width)
    t = program.rows @ x + program.offset
    change = cp.hstack([part.matrix @ x + part.offset for part in outcomes.parts]) - model.centre
    metric = np.array([model.metric.times(unit) for unit in np.eye(change.size)])
    cost = program.constant + program.linear @ x + model.gradient @ change
    cost += cp.quad_form(x, cp.psd_wrap(program.quadratic.toarray())) / 2
    cost += sum(cp.sum_squares(p.matrix @ x + p.offset) / 2 for p in program.squares.parts)
    cost += program.upper[program.priced] @ cp.abs(t[program.priced])
    cost += cp.quad_form(change, cp.psd_wrap(metric)) / 2
    rules = [t[program.equalities] == 0, t[program.inequalities] <= 0]
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}
    return cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL", **tight)
