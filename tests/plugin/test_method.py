"""What the solve method does to a problem: statuses, stats, options, errors and faults."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import osqp
import pytest
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from cvxmsbp import CPTUtility
from cvxmsbp.errors import ConvergenceWarning, FallbackWarning, InputError, ProblemError
from cvxmsbp.plugin.reading.reader import Reader
from cvxmsbp.search import race
from tests.problems import KINKED, moments, msbp, on_simplex, scenarios, solve, stats, violation

R = scenarios()


def test_a_solved_problem_has_stats_prints_nothing_and_pickles(capfd):
    problem, w = on_simplex(R)
    value = solve(problem, starts=7)
    assert capfd.readouterr() == ("", "")
    info = stats(problem)
    assert (problem.status, info["reason"], info["w_step"]) == ("optimal", "converged", "OSQP")
    assert len(info["starts"]) == 7
    assert [s["objective"] for s in info["starts"] if s["best"]] == [pytest.approx(value)]
    assert len(info["history"]["dual_residual"]) == problem.solver_stats.num_iters
    assert info["history"]["dual_residual"][-1] == info["dual_residual"] <= 1e-5
    copy = pickle.loads(pickle.dumps(problem))
    np.testing.assert_array_equal(copy.variables()[0].value, w.value)
    assert solve(copy, warm_start=True) == pytest.approx(value, abs=1e-8)


def test_verbose_prints_the_starts_and_the_history(capsys):
    solve(on_simplex(R)[0], verbose=True)
    output = capsys.readouterr().out
    assert all(word in output for word in ["(best)", "finish", "optimal (converged)"])


def test_the_same_call_gives_the_same_answer():
    problem, w = on_simplex(scenarios(80, 12))
    solve(problem)
    first, starts = w.value, stats(problem)["starts"]
    solve(problem)
    np.testing.assert_array_equal(w.value, first)
    solve(problem, seed=1)
    assert stats(problem)["starts"] != starts


@pytest.mark.parametrize("corner", [0, 1])
def test_the_users_start_is_honoured(corner):
    # Two lotteries that never pay together: holding either alone is a local optimum.
    returns = np.full((20, 2), 0.001)
    returns[0, 0], returns[1, 1] = 0.3, 0.29
    problem, w = on_simplex(returns)
    w.value = np.eye(2)[corner]
    start = problem.objective.value
    assert solve(problem, starts=1, warm_start=True) >= start - 1e-12
    assert w.value[corner] > 0.5
    assert [s["start"] for s in stats(problem)["starts"]] == ["given"]


def test_a_warm_start_follows_a_small_change_and_searches_after_a_large_one():
    tau = cp.Parameter(nonneg=True, value=0.01)
    problem, _ = msbp(*moments(), tau1=tau)
    solve(problem)
    for tau.value, searched in [(0.0102, False), (0.3, True)]:
        warm = solve(problem, warm_start=True)
        assert (len(stats(problem)["starts"]) > 1) == searched
        assert warm == pytest.approx(solve(msbp(*moments(), tau1=tau.value)[0]), abs=1e-7)


@pytest.mark.parametrize("first", ["CLARABEL", "SCS"])
def test_a_warm_start_survives_a_new_term_and_a_new_solver(first):
    tau = cp.Parameter(nonneg=True, value=0.0)
    problem, _ = msbp(*moments(), tau1=tau)
    solve(problem, solver=first)
    tau.value = 1e-5
    warm = solve(problem, warm_start=True)
    assert [start["start"] for start in stats(problem)["starts"]] == ["previous"]
    assert warm == pytest.approx(solve(problem), abs=1e-7)


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL", "CHOLESKY"])
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_iter": 3}, {"time_limit": 1e-9}])
def test_a_limit_gives_the_best_feasible_point(solver, limit):
    problem, _ = msbp(*moments())
    with pytest.warns(ConvergenceWarning, match=next(iter(limit))):
        solve(problem, solver=solver, **limit)
    assert problem.status == "user_limit"
    assert problem.solver_stats.num_iters <= limit.get("max_iter", 1)
    assert violation(problem) < 1e-8
    assert problem.value <= stats(problem)["baseline_objective"] + 1e-9


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL", "CHOLESKY", "SCS"])
def test_infeasible_and_unbounded_problems_get_cvxpys_statuses(solver):
    w, free = cp.Variable(6), cp.Variable()
    problem = cp.Problem(cp.Maximize(CPTUtility(R @ w)), [cp.sum(w) == 1, w <= 0.1])
    assert (solve(problem, solver=solver), problem.status, w.value) == (-np.inf, "infeasible", None)
    problem = cp.Problem(cp.Minimize(free - CPTUtility(R @ w)), [cp.sum(w) == 1, w >= 0])
    assert (solve(problem, solver=solver), problem.status) == (-np.inf, "unbounded")


@pytest.mark.parametrize("solver", ["OSQP", "CLARABEL", "CHOLESKY"])
@pytest.mark.parametrize("budget", [False, True])
def test_an_arbitrage_is_unbounded(solver, budget):
    returns, w = R.copy(), cp.Variable(6)
    returns[:, 0] = returns[:, 1] + 0.01
    problem = cp.Problem(
        cp.Maximize(CPTUtility(returns @ w)), [cp.sum(w) == 1] if budget else [w[0] >= 0]
    )
    assert (solve(problem, solver=solver), problem.status) == (np.inf, "unbounded")


def test_the_utility_can_bound_an_unbounded_convex_part():
    x = cp.Variable(1)
    problem = cp.Problem(cp.Minimize(2 * x[0] - CPTUtility(x, KINKED)))
    assert solve(problem) == pytest.approx(0, abs=1e-6)
    assert (problem.status, stats(problem)["baseline_objective"]) == ("optimal", None)


def test_the_papers_schedule_says_that_it_stopped_short():
    problem, _ = msbp(*moments(4, 20))
    converged = solve(problem)
    with pytest.warns(ConvergenceWarning, match="paper's rule"):
        solve(problem, schedule="paper")
    info = stats(problem)
    assert (problem.status, info["reason"], info["w_step"]) == (
        "user_limit",
        "paper_rule",
        "CHOLESKY",
    )
    assert problem.value > converged + 1e-3
    assert info["starts"][0]["objective"] == pytest.approx(problem.value)
    penalties = np.array(info["history"]["penalty"])
    assert penalties[0] == 1
    assert set(penalties[1:] / penalties[:-1]) <= {1, 3}
    assert violation(problem) < 1e-8


def refused(w):
    utility, simplex = CPTUtility(R @ w), [cp.sum(w) == 1, w >= 0]
    return {
        "wrong sign": (utility, simplex),
        "no floor": (cp.sum_squares(w), [utility <= 0]),
        "minimum.* is not DCP where": (cp.minimum(utility, CPTUtility(w)), simplex),
        "nondecreasing.*abs": (cp.abs(utility), simplex),
        "is not DCP where it stands": (-utility * w[0], simplex),
        "Read so": (cp.sum_squares(w), [cp.hstack([utility, w[0]]) == 0]),
        "affine or concave": (-CPTUtility(R @ w + cp.norm1(w)), simplex),
        "must be DCP": (-utility - cp.norm1(w), simplex),
        "is not DCP": (-utility, [cp.norm2(w) >= 1]),
        "FiniteSet": (-utility, [*simplex, cp.FiniteSet(w[0], [0, 0.5])]),
        "NaN": (-CPTUtility(np.where(R > 0.03, np.nan, R) @ w), simplex),
        "infinite": (-utility, [*simplex, w <= np.inf]),
        "division by zero": (-utility / cp.Parameter(value=0.0), simplex),
        "has no value": (-cp.Parameter(name="weight") * utility, simplex),
    }


@pytest.mark.parametrize("message", list(refused(cp.Variable(6))))
def test_bad_problems_are_refused_and_left_untouched(message):
    w = cp.Variable(6, value=np.arange(6.0))
    objective, constraints = refused(w)[message]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with pytest.raises(ProblemError, match=message):
        solve(problem)
    assert problem.status is None
    np.testing.assert_array_equal(w.value, np.arange(6.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 5}, "no option max_iters"),
        ({"solver": "NOPE"}, "solver must be"),
        ({"starts": 0}, "starts"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"time_limit": -1}, "time_limit"),
        ({"dual_tol": 0}, "dual_tol"),
        ({"schedule": "paper", "solver": "OSQP"}, "single run"),
        ({"solver_options": {"max_iter": 1}}, "Name the solver"),
        ({"solver": "OSQP", "solver_options": {"nope": 1}}, "OSQP does not take"),
        ({"solver": "CLARABEL", "solver_options": {"nope": 1}}, "CLARABEL does not take"),
        ({"solver": "CHOLESKY", "solver_options": {"rho": 1}}, "has none"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(on_simplex(R)[0], **options)


def test_good_solver_options_reach_the_solver():
    problem, _ = on_simplex(R)
    solve(problem, starts=1, solver="OSQP")
    usual = stats(problem)["history"]["objective"][0]
    solve(problem, starts=1, solver="OSQP", solver_options={"max_iter": 200})
    assert stats(problem)["history"]["objective"][0] != usual


@pytest.mark.parametrize(
    ("solver", "message"), [("CHOLESKY", "PowCone3D"), ("OSQP", "needs cones")]
)
def test_a_solver_that_does_not_fit_says_why(solver, message):
    problem, w = on_simplex(R)
    rules = [cp.norm2(w) <= 1, cp.PowCone3D(w[0], w[1], w[2], 0.3)]
    with pytest.raises(ProblemError, match=message):
        solve(cp.Problem(problem.objective, rules), solver=solver)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        (lambda: cp.Variable(10**9), "variable entries"),
        (lambda: cp.sum(np.ones((2000, 1000)) @ cp.Variable((1000, 100)), axis=1), "coefficients"),
    ],
)
def test_an_oversized_problem_is_refused_before_it_is_read(outcomes, message):
    with pytest.raises(ProblemError, match=f"{message}.* the limit is"):
        solve(cp.Problem(cp.Maximize(CPTUtility(outcomes()))))


def fail(error):
    def failing(*args, **kwargs):
        raise error

    return failing


def test_a_failure_of_osqp_falls_back_only_where_no_solver_was_chosen(monkeypatch):
    problem, _ = on_simplex(R)
    expected = solve(problem)
    monkeypatch.setattr(osqp.OSQP, "solve", fail(RuntimeError("broken")))
    assert solve(problem) == pytest.approx(expected, abs=1e-7)
    assert stats(problem)["w_step"] == "CLARABEL"
    assert "broken" in stats(problem)["fallbacks"][0]
    with pytest.raises(cp.SolverError, match="broken"):
        solve(problem, solver="OSQP", warm_start=False)


@pytest.mark.parametrize("solver", ["OSQP", "SCS"])
def test_ctrl_c_leaves_the_problem_as_it_was(monkeypatch, solver):
    problem, w = on_simplex(R)
    value, weights, dual = solve(problem), w.value, problem.constraints[0].dual_value
    with monkeypatch.context() as patch:
        patch.setattr(race, "finish", fail(KeyboardInterrupt()))
        with pytest.raises(KeyboardInterrupt):
            solve(problem, solver=solver, starts=1)
    np.testing.assert_array_equal(w.value, weights)
    assert problem.constraints[0].dual_value == dual
    assert solve(problem) == value


@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_a_misread_problem_is_caught_and_read_again_by_cvxpy(monkeypatch, where):
    simplex, w = on_simplex(R)
    total = cp.sum(w[:3])
    objective = simplex.objective.expr - (0.01 * cp.square(total) if where == "objective" else 0)
    problem = cp.Problem(cp.Maximize(objective), [*simplex.constraints, total <= 0.6])
    if where == "constraint":
        problem = cp.Problem(problem.objective, [*simplex.constraints, total == 0.5])
    expected = solve(problem)
    read = Reader._read_new
    monkeypatch.setattr(
        Reader, "_read_new", lambda self, node: read(self, node).times(0.9 if node is total else 1)
    )
    with pytest.warns(FallbackWarning, match="plain"):
        assert solve(problem) == pytest.approx(expected, abs=1e-6)
    assert problem.status == "optimal"


def test_threads_give_the_answers_of_one_thread():
    def build():
        return [on_simplex(scenarios(seed=k))[0] for k in range(4)] + [
            msbp(*moments(seed=k))[0] for k in range(4)
        ]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, build())) == list(map(solve, build()))


def test_an_outside_solver_never_touches_the_warning_filters(monkeypatch):
    """They belong to the whole process, so overlapping threads would leave them changed."""
    before, seen, solve_via_data = list(warnings.filters), [], SCS.solve_via_data

    def watched(*args, **kwargs):
        seen.append(warnings.filters == before)
        return solve_via_data(*args, **kwargs)

    monkeypatch.setattr(SCS, "solve_via_data", watched)
    solve(on_simplex(R)[0], solver="SCS", starts=1, solver_options={"max_iters": 500})
    assert set(seen) == {True}


@pytest.mark.parametrize("solver", ["SCS", "HIGHS"])
def test_an_outside_solver_takes_a_problem_without_constraints(solver):
    w = cp.Variable(6)
    problem = cp.Problem(cp.Maximize(CPTUtility((R + 0.02) @ w) - cp.sum_squares(w)))
    assert solve(problem, solver=solver, starts=2) == pytest.approx(solve(problem), abs=1e-7)
