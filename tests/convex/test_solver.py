"""Each engine alone, with nothing to take over, against Clarabel through plain CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from cvxmsbp import CPTUtility
from cvxmsbp.convex import certificates
from cvxmsbp.convex.bounds import Bounder
from cvxmsbp.convex.engines.base import Choice, Deadline, EngineOrder, Ledger
from cvxmsbp.convex.engines.cholesky import engine as native
from cvxmsbp.convex.engines.clarabel import ClarabelEngine
from cvxmsbp.convex.engines.osqp import OSQPEngine
from cvxmsbp.convex.solver import ConvexSolver
from cvxmsbp.convex.subproblem import TIME_LIMIT, OutcomeMetric, QuadraticModel, SolveError
from tests.convex.programs import draw, least_by_cvxpy, objective, with_cones
from tests.problems import KINKED, LINEAR, scenarios, solve, stats

ENGINES = {"native": native.NativeEngine, "osqp": OSQPEngine, "clarabel": ClarabelEngine}


def alone(name, program, outcomes):
    only = (Choice(name, ENGINES[name]),)
    return ConvexSolver(program, outcomes, EngineOrder(only, only, only), Ledger(), Deadline())


def assert_solves(point, program, outcomes, model):
    assert program.violation(point.x) < 1e-7
    assert objective(program, outcomes, model, point.x) == pytest.approx(
        least_by_cvxpy(program, outcomes, model), abs=1e-7
    )
    assert point.cost == pytest.approx(program.cost(point.x), abs=1e-7)
    assert certificates.stationarity_error(program, outcomes, point) < 1e-6


@pytest.mark.parametrize("name", ENGINES)
@pytest.mark.parametrize("seed", range(6))
def test_an_exact_solve(name, seed):
    program, outcomes, model = draw(seed)
    assert_solves(alone(name, program, outcomes).solve(model, None), program, outcomes, model)


@pytest.mark.parametrize("seed", range(6))
def test_the_interior_point_method_without_newtons(monkeypatch, seed):
    monkeypatch.setattr(native, "newton", lambda *_: None)
    program, outcomes, model = draw(seed)
    assert_solves(alone("native", program, outcomes).solve(model, None), program, outcomes, model)


@pytest.mark.parametrize("seed", range(6))
def test_newtons_method_without_the_interior_point_method(monkeypatch, seed):
    program, outcomes, model = draw(seed)
    solver = alone("native", program, outcomes)
    near = solver.solve(model, None)
    monkeypatch.setattr(native, "interior_point", lambda *_: (None, False))
    moved = model._replace(gradient=1.02 * model.gradient)
    assert_solves(solver.solve(moved, near), program, outcomes, moved)


@pytest.mark.parametrize("seed", range(6))
def test_a_working_set_gives_the_whole_programs_solution(seed):
    program, outcomes, model = draw(seed, width=150)
    solver = alone("native", program, outcomes)
    assert_solves(solver.solve(model, solver.baseline(), far=True), program, outcomes, model)


@pytest.mark.parametrize(("seed", "width"), [(s, None) for s in range(12)] + [(0, 150), (2, 150)])
def test_cones_from_afar_and_from_nearby(seed, width):
    program, outcomes, model = draw(seed, width)
    program = with_cones(program, seed)
    solver = alone("native", program, outcomes)
    # A cold start on a degenerate cone can fail by rounding, and Clarabel then takes the baseline.
    point = alone("clarabel", program, outcomes).baseline()
    for pull in (1.0, 1.02):
        moved = model._replace(gradient=pull * model.gradient)
        point = solver.solve(moved, point)
        assert_solves(point, program, outcomes, moved)
        assert certificates.duality_gap(program, point) < 1e-7
        s = -program.row_values(point.x)
        for cone, span in program.cone_spans():
            if cone.kind == "exponential":
                assert s[span][1] * np.exp(s[span][0] / s[span][1]) <= s[span][2] + 1e-8
            else:
                assert np.linalg.norm(s[span][1:]) <= s[span][0] + 1e-8
    assert np.abs(point.duals[program.flat_rows :]).max() > 1e-3


@pytest.mark.parametrize("method", ["newton", "method_of_multipliers"])
@pytest.mark.parametrize("seed", range(6))
def test_each_conic_newton_method_without_the_others(monkeypatch, method, seed):
    program, outcomes, model = draw(seed)
    program = with_cones(program, seed)
    solver = alone("native", program, outcomes)
    near = solver.solve(model, alone("clarabel", program, outcomes).baseline())
    only = getattr(native, method)
    monkeypatch.setattr(native, "newton", only)
    monkeypatch.setattr(native, "method_of_multipliers", lambda *_: None)
    monkeypatch.setattr(native, "interior_point", lambda *_: (None, False))
    moved = model._replace(gradient=1.02 * model.gradient)
    assert_solves(solver.solve(moved, near), program, outcomes, moved)


def test_rough_steps_reach_pinned_variables_through_the_outcomes_cones(steps_of):
    returns, w = scenarios(30, 160), cp.Variable(160, nonneg=True)
    goal = CPTUtility(cp.log(1 + returns @ w)) + 1e-4 * w[0]
    solver, y_step, baseline, _ = steps_of(cp.Problem(cp.Maximize(goal), [cp.sum(w) == 1]))
    aim = baseline.outcomes + 3 * y_step.size * (np.arange(30) < 3)
    batch = solver.batch([baseline], aim[None], y_step.unit)
    for _ in range(200):
        reached = batch.step(aim[None])[0][0]
    exact = solver.solve(
        QuadraticModel(aim, np.zeros(30), OutcomeMetric.diagonal(y_step.unit)), baseline
    )
    assert y_step.distance(reached, exact.outcomes) < 0.02


@pytest.mark.parametrize(
    ("name", "cones"), [*((n, None) for n in ENGINES), ("native", 0), ("native", 2)]
)
def test_rough_steps_converge_to_the_exact_one(name, cones):
    program, outcomes, model = draw(1)
    program = program if cones is None else with_cones(program, cones)
    solver = alone(name, program, outcomes)
    penalty, targets = model.metric.penalty, model.centre[None]
    batch = solver.batch([solver.baseline()], targets, penalty)
    for _ in range(200):
        reached, costs = batch.step(targets)
    exact = solver.solve(
        QuadraticModel(model.centre, np.zeros(8), OutcomeMetric.diagonal(penalty)), None
    )
    np.testing.assert_allclose(reached[0], exact.outcomes, atol=1e-3)
    assert costs[0] == pytest.approx(exact.cost, abs=1e-3)


@pytest.mark.parametrize("name", ENGINES)
def test_the_deadline_reaches_each_engine(name):
    solver = alone(name, *draw(0)[:2])
    solver.deadline = Deadline(0.0)
    with pytest.raises(SolveError) as raised:
        solver.baseline()
    assert raised.value.claim == TIME_LIMIT


def test_the_lower_bound_holds_even_from_wrong_duals():
    def least(at):
        return Bounder(program, outcomes).bound(at.x, at.duals, at.multipliers).least

    program, outcomes, _ = draw(2)
    point = alone("native", program, outcomes).baseline()
    assert least(point) == pytest.approx(point.cost, abs=1e-8)
    wrong = point._replace(x=point.x + 0.01, duals=0.9 * point.duals)
    assert least(wrong) < point.cost


@pytest.mark.parametrize(("budget", "proven"), [(1.0, False), (100.0, True)])
def test_only_an_infeasible_program_has_a_certificate(budget, proven):
    program = draw(0)[0]
    program = replace(program, offset=np.concatenate([[-budget], program.offset[1:]]))
    assert certificates.proves_infeasible(program, Deadline()) == proven


@pytest.mark.parametrize("aversion", [4, 10])
def test_our_own_engine_solves_a_steep_power_of_wealth(aversion):
    def mean_utility(weights):
        return np.mean((1 + returns @ weights) ** (1 - aversion)) / (1 - aversion)

    returns, w = 4 * scenarios(60, 8), cp.Variable(8, nonneg=True)
    utility = CPTUtility(cp.power(1 + returns @ w, 1 - aversion) / (1 - aversion), LINEAR)
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1])
    solve(problem, starts=2)
    budget = LinearConstraint(np.ones(8), 1, 1)
    rules = {"bounds": [(0, 1)] * 8, "constraints": budget, "tol": 1e-14}
    best = minimize(lambda x: -mean_utility(x), np.full(8, 1 / 8), method="SLSQP", **rules)
    assert problem.value == pytest.approx(-best.fun, abs=1e-7)
    assert not stats(problem)["fallbacks"]


def test_a_rebalance_passes_hundreds_of_sales_through_a_small_working_set():
    returns, w = scenarios(40, 900), cp.Variable(900, nonneg=True)
    rules, cost = [cp.sum(w) == 1, w <= 0.05], 1e-4 * cp.norm1(w - 1 / 900)
    best = cp.Problem(cp.Maximize(cp.mean(cp.minimum(returns @ w, 3 * returns @ w)) - cost), rules)
    best.solve("CLARABEL")
    problem = cp.Problem(cp.Maximize(CPTUtility(returns @ w, KINKED) - cost), rules)
    assert solve(problem, starts=2, warm_start=False) == pytest.approx(best.value, abs=1e-7)
