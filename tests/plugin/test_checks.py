"""No status is given on an engine's word alone."""

import copy

import cvxpy as cp
import numpy as np
import pytest

from cvxmsbp import CPTUtility, PowerValue, Preferences, _memory
from cvxmsbp.convex.engines.base import Deadline
from cvxmsbp.convex.engines.cholesky.engine import NativeEngine
from cvxmsbp.convex.engines.clarabel import ClarabelEngine
from cvxmsbp.convex.subproblem import INFEASIBLE, UNBOUNDED, SolveError
from cvxmsbp.errors import ConvergenceWarning, InputError, ProblemError
from cvxmsbp.plugin.check import largest_violation
from cvxmsbp.plugin.evaluation import Evaluation
from cvxmsbp.plugin.rays import shows_unbounded
from cvxmsbp.plugin.reading.formulation import formulate
from cvxmsbp.plugin.scaled import Scaled
from tests.problems import moments, msbp, on_simplex, scenarios, solve, stats

R = scenarios()
X = cp.Variable(3)
# Each holds with equality at (1, 1, 1), and is broken where the last entry is larger.
TIGHT = {
    "equality": lambda k: k * X[2] == k,
    "inequality": lambda k: k * cp.sum_squares(X) <= 3 * k,
    "nonneg": lambda k: cp.NonNeg(k * (X[0] - X[2])),
    "zero": lambda k: cp.Zero(k * (X[0] - X[2])),
    "second-order": lambda k: cp.SOC(k * np.sqrt(2) * X[0], k * X[1:]),
    "semidefinite": lambda k: k * cp.bmat([[X[0], X[2]], [X[2], X[1]]]) >> 0,
    "exponential": lambda k: cp.ExpCone(k * X[2], k * X[1], k * np.e * X[0]),
    "power": lambda k: cp.PowCone3D(k * X[0], k * X[1], k * X[2], 0.3),
    "general power": lambda k: cp.PowConeND(k * X[:2], k * X[2], np.array([0.3, 0.7])),
    "domain": lambda k: k * cp.sqrt(1 - X[2]) >= 0,
}


def violation_at(problem, value):
    (variable,) = problem.variables()
    value = np.array(value, dtype=float)
    return largest_violation(problem, Evaluation({variable.id: value}, {variable.id: abs(value)}))


@pytest.mark.parametrize("name", TIGHT)
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_every_kind_of_constraint_is_judged_in_its_own_unit(name, factor):
    problem = cp.Problem(cp.Minimize(0), [TIGHT[name](factor)])
    assert violation_at(problem, [1, 1, 1]) < 1e-12
    assert violation_at(problem, [1, 1, 1.01]) > 1e-4


@pytest.mark.parametrize("attribute", [{"nonneg": True}, {"bounds": [0, 9]}, {"PSD": True}])
def test_attributes_are_judged(attribute):
    problem = cp.Problem(cp.Minimize(cp.sum(cp.Variable((2, 2), **attribute))))
    assert violation_at(problem, [[1, 0.5], [0.5, 1]]) == 0
    assert violation_at(problem, [[1, 0.5], [0.5, -0.01]]) > 1e-4


@pytest.mark.parametrize("claim", [INFEASIBLE, UNBOUNDED])
def test_a_false_claim_is_not_passed_on(monkeypatch, claim):
    problem, _ = msbp(*moments())
    expected = solve(problem)

    def lie(*_):
        raise SolveError(claim)

    monkeypatch.setattr(NativeEngine, "solve", lie)
    assert solve(problem) == pytest.approx(expected, abs=1e-7)
    assert "CLARABEL took every exact solve" in stats(problem)["fallbacks"][-1]


def test_a_feasible_point_that_is_no_solution_is_not_optimal(monkeypatch):
    w = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - np.arange(6))), [cp.sum(w) == 1])
    honest = ClarabelEngine.solve

    def careless(self, task, near, deadline):
        return honest(self, task._replace(linear=0.9 * task.linear), near, deadline)

    monkeypatch.setattr(ClarabelEngine, "solve", careless)
    with pytest.warns(ConvergenceWarning, match="may be off"):
        solve(problem, solver="CLARABEL")
    assert problem.status == "optimal_inaccurate"


def test_a_slight_cost_is_not_taken_for_none():
    """The optimum is at 1e25, beyond where any ray is followed."""
    x = cp.Variable(1)
    problem = cp.Problem(cp.Maximize(CPTUtility(x) - 0.88e-3 * x[0]), [x >= 1])
    with pytest.warns(ConvergenceWarning):
        solve(problem)
    assert problem.status == "user_limit"


def test_a_utility_that_grows_slowly_is_still_unbounded():
    w = cp.Variable(6, nonneg=True)
    utility = CPTUtility((R + 0.05) @ w, Preferences(PowerValue(0.3, 0.3)))
    assert solve(cp.Problem(cp.Maximize(utility), [cp.sum(w) >= 1])) == np.inf


def test_an_indefinite_matrix_is_not_called_optimal():
    simplex, w = on_simplex(R)
    risk = cp.quad_form(w, cp.psd_wrap(1e-4 * (np.eye(6) + 2 * np.eye(6)[::-1])))
    problem = cp.Problem(cp.Maximize(simplex.objective.expr - risk), simplex.constraints)
    with pytest.warns(ConvergenceWarning, match="indefinite"):
        solve(problem)
    assert problem.status == "optimal_inaccurate"


@pytest.mark.parametrize("wealth", [1e-3, 1e4, 1e9])
def test_a_variance_limit_holds_in_any_currency(wealth):
    covariance, values = np.cov(R.T), []
    for unit in (1, wealth):
        w = cp.Variable(6, nonneg=True)
        risk = cp.quad_form(w, cp.psd_wrap(covariance / unit**2))
        rules = [cp.sum(w) == unit, risk <= 2e-4, w <= 1e9 * unit]
        values.append(solve(cp.Problem(cp.Maximize(CPTUtility((R + 0.01) @ w / unit)), rules)))
        assert w.value @ covariance @ w.value / unit**2 <= 2e-4 * (1 + 1e-7)
    assert values[1] == pytest.approx(values[0], abs=1e-7)


def test_exact_zeros_survive_slack_limits():
    returns, w = scenarios(40, 30), cp.Variable(30)
    objective = cp.Maximize(CPTUtility(returns @ w) - 0.05 * cp.norm1(w))
    zeros = []
    for slack in ([], [cp.norm1(w) <= 50], [cp.norm2(w) <= 50]):
        solve(cp.Problem(objective, [cp.sum(w) == 1, *slack]), warm_start=False)
        zeros.append((w.value == 0).sum())
    assert min(zeros) == max(zeros) > 10


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL", "CHOLESKY", "SCS"])
def test_a_named_solver_solves_the_baseline_and_the_w_steps(solver):
    problem, _ = msbp(*moments(3, 5))
    convex = cp.Problem(cp.Minimize(cp.sum_squares(problem.variables()[0])), problem.constraints)
    solve(convex, solver=solver)
    assert (stats(convex)["engines"], stats(convex)["w_step"]) == ({solver: 1}, solver)
    solve(problem, solver=solver, starts=2)
    assert stats(problem)["engines"][solver] > 8
    assert (stats(problem)["w_step"], stats(problem)["fallbacks"]) == (solver, [])
    solve(convex)
    assert (stats(convex)["engines"], stats(convex)["w_step"]) == ({"CHOLESKY": 1}, "CHOLESKY")


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL"])
def test_options_reach_the_baseline_and_a_takeover_is_recorded(solver):
    w = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(cp.norm1(R @ w - 0.01)), [cp.sum(w) == 1])
    solve(problem, solver=solver, solver_options={"max_iter": 1})
    assert (problem.status, stats(problem)["engines"]) == ("optimal", {"CHOLESKY": 1})
    assert stats(problem)["fallbacks"][0].startswith(f"{solver} failed")


def test_cvxpys_keywords_are_taken():
    simplex, w = on_simplex(R)
    problem = cp.Problem(simplex.objective, [*simplex.constraints, cp.norm2(w) <= 0.9])
    path = ["MOSEK", "OSQP", ("CLARABEL", {"max_step_fraction": 0.95})]
    solve(problem, solver_path=path, ignore_dpp=True, gp=False, canon_backend="SCIPY", starts=2)
    assert (problem.status, stats(problem)["w_step"]) == ("optimal", "CLARABEL")
    with pytest.raises(InputError, match="requires_grad"):
        solve(problem, requires_grad=True)


@pytest.mark.parametrize(
    "damage",
    [{"version": 99}, {"point": None}, {"baseline": {}}, {"multipliers": [np.nan]}, {"values": 3}],
)
def test_a_warm_state_that_cannot_be_used_means_a_cold_start(damage):
    problem, _ = on_simplex(R)
    expected = solve(problem)
    stats(problem)["_resume"].update(damage)
    assert solve(problem, warm_start=True) == pytest.approx(expected, abs=1e-8)


def test_a_deep_copy_is_solved_like_its_original():
    simplex, w = on_simplex(R)
    problem = cp.Problem(simplex.objective, [*simplex.constraints, cp.norm2(w) <= 0.5])
    expected = solve(problem, starts=2)
    assert solve(copy.deepcopy(problem), starts=2) == pytest.approx(expected, abs=1e-8)


def test_a_deep_copy_that_would_abort_cvxpy_is_refused():
    simplex, w = on_simplex(R)
    x = cp.Variable(6)
    cost = 0.01 * cp.suppfunc(x, [cp.norm2(x) <= 1])(w)
    problem = cp.Problem(cp.Maximize(simplex.objective.expr - cost), simplex.constraints)
    twin = copy.deepcopy(problem)
    if tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 10):
        # From CVXPY 1.10 on, a deep copy is sound.
        assert solve(twin, starts=2) == pytest.approx(solve(problem, starts=2), abs=1e-8)
    else:
        with pytest.raises(ProblemError, match="deep copy"):
            solve(twin)


def test_a_subclass_with_its_own_values_is_refused():
    class Neutral(PowerValue):
        def __call__(self, gains):
            return np.asarray(gains)

    with pytest.raises(ProblemError, match="CustomValue"):
        solve(on_simplex(R, Preferences(Neutral()))[0])


def test_a_problem_beyond_the_free_memory_is_refused(monkeypatch):
    monkeypatch.setattr(_memory, "free_memory", lambda: 1e7)
    with pytest.raises(ProblemError, match="GB of memory"):
        solve(on_simplex(scenarios(1000, 1000))[0])


@pytest.mark.parametrize("loss_exponent", [0.6, 0.879])
def test_gains_that_outgrow_losses_are_not_called_optimal_under_free_leverage(loss_exponent):
    w = cp.Variable(6)
    utility = CPTUtility(R @ w, Preferences(PowerValue(0.88, loss_exponent, 9)))
    problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1])
    if loss_exponent == 0.6:
        assert (solve(problem, starts=1), problem.status) == (np.inf, "unbounded")
    else:
        # The objective only turns at a leverage far beyond any that can be evaluated.
        with pytest.warns(ConvergenceWarning, match="unbounded"):
            solve(problem, starts=1)
        assert problem.status == "user_limit"
    for cost in (cp.sum_squares(w), cp.norm1(w - 0.1), cp.norm2(w)):
        held = cp.Problem(cp.Maximize(utility - 0.01 * cost), problem.constraints)
        solve(held, starts=1)
        assert held.status == "optimal"


@pytest.mark.parametrize("welfare", [cp.min, lambda both: cp.sum(cp.log(1 + both))])
def test_a_function_of_gains_that_outgrow_losses_is_not_called_optimal(welfare):
    w, bold = cp.Variable(6), Preferences(PowerValue(0.88, 0.879, 9))
    worst = welfare(cp.hstack([CPTUtility(R[:20] @ w, bold), CPTUtility(R[20:] @ w, bold)]))
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        solve(cp.Problem(cp.Maximize(worst), [cp.sum(w) == 1]), starts=1)
    capped = cp.Problem(cp.Maximize(cp.minimum(worst, -1)), [cp.sum(w) == 1])
    assert solve(capped, starts=1, warm_start=False) == pytest.approx(-1)


@pytest.mark.parametrize("cone", [False, True])
@pytest.mark.parametrize("apart", [1e-7, 1e-9])
def test_a_long_thin_set_is_not_called_unbounded(apart, cone):
    x = cp.Variable(2)
    y = np.array([[1, 1], [1, 1 + apart]]) @ x
    rules = [cp.norm2(y) <= 1] if cone else [y <= 1, y >= -1]
    for utility in (CPTUtility(y[1] - y[0]), *([] if cone else [CPTUtility(x[0])])):
        problem = cp.Problem(cp.Maximize(utility), rules)
        scaled = Scaled(formulate(problem))
        for sign in (1, -1):
            far = np.zeros(scaled.program.width)
            far[:2] = sign, -sign
            assert not shows_unbounded(scaled, far, Deadline())
