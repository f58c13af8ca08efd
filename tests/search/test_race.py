"""A race that goes wrong."""

from cvxmsbp.convex.subproblem import FAILED, SolveError
from cvxmsbp.search import race
from tests.problems import on_simplex, scenarios, solve, stats


def test_a_failed_w_step_in_a_later_race_keeps_the_answer_in_hand(monkeypatch):
    problem, _ = on_simplex(scenarios())
    expected = solve(problem, starts=1)
    iterate = race.iterate

    def only_the_first_race(runs, *others):
        if any(run.name.startswith("swap") for run in runs):
            raise SolveError(FAILED, "it broke down")
        iterate(runs, *others)

    monkeypatch.setattr(race, "iterate", only_the_first_race)
    assert solve(problem) >= expected - 1e-9
    assert problem.status == "optimal"
    assert "it broke down" in stats(problem)["fallbacks"][0]
