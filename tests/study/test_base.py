from dataclasses import replace

import pytest

from cvxmsbp.cli import inputs
from cvxmsbp.cli.arguments import build_parser
from cvxmsbp.portfolio import Constraints, Strategy
from cvxmsbp.study import compare, save, sweep
from cvxmsbp.study.base import optimality
from tests.synthetic import draw_returns

pytestmark = pytest.mark.filterwarnings("ignore:.*by design")
RETURNS = draw_returns("2020", "2021-12-31")
FREE = Strategy(terminal=None, constraints=Constraints(long_only=True))
SEARCHED = {"minima": 3, "hits": 1}
PROVEN = SEARCHED | {"certified": True, "gap": 0.0}
OPEN = SEARCHED | {"certified": False, "gap": 0.0123}


@pytest.mark.parametrize(
    ("solves", "ending"),
    [
        ([PROVEN], "is proven optimal."),
        ([{}], "is the best local optimum found."),
        ([SEARCHED], "found: the search met 3 local minima, and 1 start reached the best."),
        ([SEARCHED | {"status": "user_limit"}], "may not even be locally optimal."),
        ([OPEN], "the remaining gap is 0.012."),
        ([OPEN | {"gap": float("inf")}], "1 start reached the best."),
        ([OPEN, OPEN | {"gap": 0.5}], "the remaining gap is at most 0.5."),
        ([OPEN | {"selection": {}}], "so a better set may exist."),
    ],
)
def test_only_a_certificate_is_called_a_proof(solves, ending):
    said = optimality("MSBP", solves)
    assert said.endswith(ending)
    assert ("proven" in said) == (solves == [PROVEN])


def test_proofs_among_many_plans_are_counted():
    said = optimality("MSBP", [PROVEN, PROVEN, {}])
    assert said.startswith("Of the 3 plans of MSBP, 2 are proven optimal, and each other is the")


def test_summaries_and_reports_follow_the_stats(tmp_path):
    study = compare(RETURNS, FREE)
    plans = study.plans | {"msbp": replace(study.plans["msbp"], stats=PROVEN)}
    swept = sweep(RETURNS, FREE, tau1=0, tau2=[0.01, 0.1])
    for shown, proven in ((study, False), (replace(study, plans=plans), True), (swept, False)):
        assert shown.metrics.columns[2] == "certainty_equivalent"
        for text in (str(shown), save(shown, tmp_path)[0].read_text(encoding="utf-8")):
            assert ("proven optimal" in text) == proven != ("best local optimum" in text)
            assert "certainty equivalent" in text.lower().replace("_", " ")


@pytest.mark.parametrize("command", ["compare", "sweep", "backtest"])
def test_certify_reaches_the_solver(command):
    plain, flagged = (build_parser().parse_args([command, *more]) for more in ([], ["--certify"]))
    assert inputs.strategy(plain).solve_options == {}
    assert inputs.strategy(flagged).solve_options == {"certify": True}
