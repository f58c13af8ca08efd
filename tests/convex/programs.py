"""Random programs with outcomes and a model, and the same solved by plain CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.program import Cone, Program
from cvxmsbp.convex.subproblem import OutcomeMetric, QuadraticModel


def draw(seed, width=None):
    """Return a program with bounds, l1 terms, differences and a budget, and a model with ties."""
    rng = np.random.default_rng(seed)
    width = width or (12, 12, 24, 24)[seed % 4]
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
    # Outcomes with variables of their own are lifted if long, and the others multiplied out.
    shared = rng.normal(size=(4, width))
    own = shared * (np.arange(width) % 4 == np.arange(4)[:, None])
    outcomes = Stack([AffineMap(np.arange(width), m, np.ones(4)) for m in (shared, own)], width)
    block = np.array([0, 0, 2, 3, 4, 5, 5, 5])
    normals = (rng.normal(size=8),) * (seed % 3 == 0)
    metric = OutcomeMetric(rng.uniform(0.5, 5, 8), block, rng.uniform(0.01, 1, 8)[block], normals)
    return program, outcomes, QuadraticModel(rng.normal(1, 0.3, 8), rng.normal(size=8), metric)


def with_cones(program, seed):
    """Return the program with cones of every shape, which equal weights are strictly inside."""
    rng = np.random.default_rng([seed, 1])
    width = program.width
    eye, zero = np.eye(width), np.zeros((1, width))
    dense = np.vstack([zero, rng.normal(size=(width // 2, width))])
    shapes = [
        ("second-order", dense, [0.3] + [0] * (width // 2)),
        ("second-order", np.vstack([zero, eye]), [0.5] + [0] * width),
        ("second-order", eye[:3] * [[0.5], [1], [1]], [0.1, 0, 0]),
        ("exponential", np.vstack([eye[3], zero, rng.normal(size=width) / 3]), [0, 1, 1.05]),
        ("exponential", eye[4:7], [-0.1, 0.2, 0.2]),
    ]
    shapes = shapes[: [1, 3, 5][seed % 3]]
    rows = np.vstack([matrix for _, matrix, _ in shapes])
    inside = np.concatenate([point for *_, point in shapes])
    return replace(
        program,
        rows=sp.vstack([program.rows, sp.csr_matrix(-rows)], format="csr"),
        offset=np.r_[program.offset, rows.mean(axis=1) - inside],
        lower=np.r_[program.lower, np.full(len(rows), -np.inf)],
        upper=np.r_[program.upper, np.full(len(rows), np.inf)],
        cones=tuple(Cone(kind, len(matrix)) for kind, matrix, _ in shapes),
    )


def memberships(program, t):
    return [
        cp.ExpCone(*(-t[i] for i in range(span.start, span.stop)))
        if cone.kind == "exponential"
        else cp.norm2(t[span][1:]) <= -t[span.start]
        for cone, span in program.cone_spans()
    ]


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
    rules = [t[program.equalities] == 0, t[program.inequalities] <= 0, *memberships(program, t)]
    tight = (
        {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11} if not program.cones else {"tol_gap_rel": 1e-9}
    )
    return cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL", **tight)
