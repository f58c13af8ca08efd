"""The sparse layout, on scenario trees."""

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility
from cvxmsbp.convex.assembly import Assembly, Task
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.cone_terms import ConeTerms
from cvxmsbp.convex.engines.cholesky.engine import NativeEngine
from cvxmsbp.convex.engines.cholesky.layout import choose_layout
from cvxmsbp.convex.engines.clarabel import ClarabelEngine
from cvxmsbp.convex.subproblem import OutcomeMetric
from cvxmsbp.plugin.reading.formulation import formulate
from cvxmsbp.plugin.scaled import Scaled


def tree(depth, assets, branches=4):
    rng, rules, wealth = np.random.default_rng(depth), [], 1
    for t in range(depth):
        held = cp.Variable((branches**t, assets), nonneg=True)
        rules.append(cp.sum(held, axis=1) == wealth)
        growth = rng.normal(1.05, 0.2, (branches ** (t + 1), assets))
        wealth = cp.sum(cp.multiply(growth, held[np.arange(branches**t).repeat(branches)]), axis=1)
    scaled = Scaled(formulate(cp.Problem(cp.Maximize(CPTUtility(wealth - 1)), rules)))
    return Assembly(scaled.program, scaled.outcomes)


@pytest.mark.parametrize("depth", [3, 6])
def test_a_trees_factor_grows_linearly_with_its_leaves(depth):
    assembly = tree(depth, 4)
    hessian = assembly.hessian(OutcomeMetric.diagonal(np.ones(4**depth)))
    placed = choose_layout(assembly, ConeTerms(assembly.program)).place(hessian)
    assert placed.system.matrix.size < 12 * 4**depth


@pytest.mark.parametrize(("depth", "assets"), [(4, 3), (5, 6)])
def test_ties_across_a_tree_give_clarabels_outcomes(depth, assets):
    assembly, rng, leaves = tree(depth, assets), np.random.default_rng(0), 4**depth
    engine = NativeEngine(assembly)
    for blocks in (leaves // 8, leaves):
        block = rng.integers(blocks, size=leaves)
        metric = OutcomeMetric(
            rng.uniform(1, 2, leaves), block, rng.uniform(0.01, 1, leaves)[block]
        )
        task = Task(assembly.hessian(metric), assembly.linear(-rng.uniform(0, 2, leaves)))
        ours, theirs = (e.solve(task, None, Deadline()) for e in (engine, ClarabelEngine(assembly)))
        assert task.linear @ ours.x == pytest.approx(task.linear @ theirs.x, rel=1e-6)
        assert assembly.program.violation(ours.x) < 1e-8
