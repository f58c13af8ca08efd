"""The examples and the manual's code blocks run, and say what they should."""

import re
import runpy
from importlib import import_module
from pathlib import Path

import matplotlib
import pytest

from cvxmsbp.data import example_returns

ROOT = Path(__file__).parent.parent
SMALL = example_returns().loc["2021-10":].iloc[:, :6]
pytestmark = pytest.mark.filterwarnings(
    "ignore::cvxmsbp.errors.PlanWarning", "ignore:The last price is of"
)
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("script", "arguments", "words", "file"),
    [
        ("quickstart", [], "MSBP ended optimal", None),
        ("scenario_cpt", [SMALL], "cptopt's example: optimal", None),
        ("custom_constraints", [SMALL], "AMD -100000", None),
        ("paper_tables", [SMALL, [0.01, 0.1]], "Table 3", "paper_holdings.png"),
        ("esg", [SMALL, [0, 0.5]], "synthetic", "esg_tradeoff.png"),
        ("false_winners", [1], "any single test", None),
        ("walk_forward", [SMALL], "Out-of-sample", "backtest_results/report.html"),
    ],
)
def test_example(script, arguments, words, file, capsys):
    runpy.run_path(ROOT / "examples" / f"{script}.py")["main"](*arguments)
    assert words in " ".join(capsys.readouterr().out.split())
    assert file is None or Path(file).stat().st_size > 1000


def test_the_benchmarks_peers_see_the_same_problem(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    benchmark = runpy.run_path(ROOT / "examples" / "benchmarks" / "run.py")
    for make in benchmark["makers"](SMALL.to_numpy()).values():
        instance = make()
        benchmark["ours"](instance)
        assert instance.value(instance.w.value.ravel()) == pytest.approx(instance.behavioural.value)
    SMALL.to_csv("returns.csv")
    benchmark["main"](["returns.csv", "--parts", "peers", "warm", "--repeats", "1"])
    assert "SLSQP, analytic gradient" in capsys.readouterr().out


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if blocks(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs(page):
    namespace = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize(
    "module", ["", ".data", ".portfolio", ".study", ".study.plots", ".study.estimator"]
)
def test_the_api_page_lists_every_public_name(module):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = import_module(f"cvxmsbp{module}").__all__
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []
