"""The examples and the manual's code blocks run, and say what they should."""

import re
import runpy
import shlex
from importlib import import_module
from itertools import product
from pathlib import Path

import cvxpy as cp
import matplotlib
import numpy as np
import pandas as pd
import pytest

from cvxmsbp.cli import main
from cvxmsbp.data import example_prices, example_returns
from cvxmsbp.study.reports import html
from tests.problems import default_utility

ROOT = Path(__file__).parent.parent
SMALL = example_returns().loc["2021-10":].iloc[:, :6]
pytestmark = pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    """Leave out a report's figures, which walk_forward.py and the tests of studies draw."""
    monkeypatch.setattr(html, "_figure", lambda *_: "")


@pytest.mark.parametrize(
    ("script", "arguments", "words", "file"),
    [
        ("quickstart", [], "MSBP ended optimal", None),
        ("scenario_cpt", [SMALL], "cptopt's example: optimal", None),
        ("robust_portfolio", [SMALL], "best worst case: optimal", None),
        ("limit_on_names", [SMALL.iloc[-60:]], "At most 5 names: optimal", None),
        ("comparative_statics", [SMALL.iloc[-60:], 3], "Loss aversion", "statics.png"),
        ("custom_constraints", [SMALL], "AMD -100000", None),
        ("paper_tables", [SMALL, [0.01, 0.1]], "Table 3", "paper_holdings.png"),
        ("esg", [SMALL, [0, 0.5]], "synthetic", "esg_tradeoff.png"),
        ("benchmarks/false_winners", [1], "any single test", None),
        ("walk_forward", [SMALL], "Out-of-sample", "backtest_results/report.html"),
    ],
)
def test_example(script, arguments, words, file, capsys):
    runpy.run_path(ROOT / "examples" / f"{script}.py")["main"](*arguments)
    assert words in " ".join(capsys.readouterr().out.split())
    assert file is None or Path(file).stat().st_size > 1000


def test_the_promises_of_any_file_are_measured():
    returns = example_returns().loc["2021":].iloc[:, :4]
    returns.to_csv("dated.csv")
    returns.iloc[:, :3].reset_index(drop=True).to_csv("undated.csv", index=False)
    promises = runpy.run_path(ROOT / "examples" / "promises.py")["main"]
    table = promises(["dated.csv", "undated.csv", "--rows-per-year", "240"])
    quarters = (1 + returns["2022":]).resample("QE").prod().mean(axis=1)
    earned = table.at[("dated.csv", "equal_weight"), "earned"]
    assert earned == pytest.approx(quarters.prod() - 1, abs=0.002)
    assert table["promises"].tolist() == [1, 4, 1] * 2


def test_the_scenario_tree_is_no_worse_than_a_grid_of_its_decisions(capsys):
    tree = runpy.run_path(ROOT / "examples" / "scenario_tree.py")
    found = tree["main"]()["stocks"].to_numpy()
    assert "optimal, and proven" in capsys.readouterr().out
    stocks, bonds = 1 + tree["RETURNS"].to_numpy().T
    # Every probability is a multiple of 1/200, so the tree is 200 equally likely leaves.
    counts = np.rint(200 * tree["FIRST_YEAR"][:, None] * tree["SECOND_YEAR"]).astype(int).ravel()
    assert counts.sum() == 200

    def utilities(shares):
        growth = shares[..., None] * stocks + (1 - shares[..., None]) * bonds
        wealth = (growth[:, 0, :, None] * growth[:, 1:]).reshape(-1, 9)
        return default_utility(np.repeat(wealth, counts, axis=1) - 1.04)

    grid = np.array(list(product(np.linspace(0, 1, 9), repeat=4)))
    assert utilities(found[None])[0] >= utilities(grid).max() - 1e-8


def test_the_frontier_is_no_worse_than_a_grid_of_portfolios(capsys):
    returns = SMALL.iloc[:10, :3]
    frontier = runpy.run_path(ROOT / "examples" / "frontier.py")["main"](returns, points=3)
    said = capsys.readouterr().out
    shares = [(a, b, 100 - a - b) for a in range(101) for b in range(101 - a)]
    outcomes = np.array(shares) @ returns.to_numpy().T / 100
    utilities = default_utility(outcomes)
    for point in frontier.itertuples():
        least = outcomes[utilities >= point.floor].std(axis=1, ddof=1).min()
        assert point.status == "optimal"
        assert point.utility >= point.floor - 1e-7
        assert 0.98 * least <= point.volatility <= least + 1e-7
    assert (frontier["dual"][1:] > 0).all()
    best = re.search(r"is infeasible_inaccurate: the best utility found is (\S+)\.", said)[1]
    assert float(best) == pytest.approx(utilities.max(), abs=1e-4)
    assert Path("frontier.png").stat().st_size > 1000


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


def blocks(page, languages="python"):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```({languages})\n(.*?)^```", text, re.M | re.S)


def run_block(language, block, namespace):
    """Run Python, or the lines of a shell block that call the command."""
    if language == "python":
        exec(compile(block, "<manual>", "exec"), namespace)
        return
    for line in block.replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line, comments=True)
        if Path(program).name == "cvxmsbp":
            assert main(words) == 0


def same_word(shown, printed):
    """Allow 2 in the last digit, or 2%: the search may end in another, nearly equal minimum."""
    pair = [re.fullmatch(r"\(?(-?[\d,]*\d(?:\.(\d+))?)(\D*)", word) for word in (shown, printed)]
    if not all(pair) or pair[0][3] != pair[1][3]:
        return shown == printed
    ours, theirs = (float(match[1].replace(",", "")) for match in pair)
    digit = 10.0 ** -len(pair[0][2] or "") if pair[0][2] or "%" in shown else 0
    return theirs == pytest.approx(ours, rel=0.02, abs=2.01 * digit)


def shows(text, printed):
    """Whether each passage of `text` between its ellipses was printed, in that order."""
    words = printed.split()
    for passage in map(str.split, text.split("...")):
        starts = range(len(words) - len(passage) + 1)
        start = next((k for k in starts if all(map(same_word, passage, words[k:]))), None)
        if start is None:
            return False
        words = words[start + len(passage) :]
    return True


def test_a_stale_figure_is_noticed():
    assert shows("client 0.142 ... 1,254.95 (0.00%).", "a client 0.143 b 1,255.00 (0.00%).")
    assert not shows("client 0.142", "client 0.148")
    assert not shows("Buy 9 assets", "Buy 10 assets")


TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != TUTORIAL], ids=lambda p: p.name
)
def test_the_manuals_code_runs(page):
    namespace = {}
    for language, block in blocks(page):
        run_block(language, block, namespace)


@pytest.mark.usefixtures("no_figures")
def test_the_readmes_commands_run_twice_on_real_prices(capsys):
    days = pd.bdate_range(end=pd.Timestamp.today().date(), periods=600)
    example_prices().iloc[-600:, :8].set_axis(days).to_csv("prices.csv")
    for language, block in 2 * blocks(ROOT / "README.md", "sh"):
        run_block(language, block, {})
    said = capsys.readouterr()
    assert "The outlook for the next year" in said.out
    assert not said.err
    assert pd.read_csv("today/orders.csv")["shares_to_trade"].gt(0).all()
    assert Path("results/promises.csv").exists()


@pytest.mark.usefixtures("no_figures")
def test_the_commands_and_the_strategy_file_for_orders_run_on_the_example_data():
    for language, block in blocks(ROOT / "docs" / "orders.md", "sh|toml"):
        if language == "toml":
            Path("client.toml").write_text(block)
        else:
            run_block(language, block, {})
    assert pd.read_csv("later/orders.csv")["weight"].gt(0).sum() <= 10


@pytest.mark.usefixtures("no_figures")
def test_the_tutorial_prints_what_it_shows_and_its_claims_hold(capsys):
    made, printed = {}, ""
    for language, block in blocks(TUTORIAL, "python|sh|text"):
        if language == "text":
            assert shows(block, printed), f"The tutorial has\n{block}\nbut it prints\n{printed}"
        else:
            run_block(language, block, made)
            printed = "".join(capsys.readouterr())
    assert made["client"].value.loss_aversion == pytest.approx(3, abs=0.1)
    assert pd.read_csv("first/orders.csv")["realised_gain"].sum() == pytest.approx(174e3, rel=0.01)
    metrics = pd.read_csv("results/metrics.csv", index_col="model")
    assert metrics["annual_return"].idxmax() == metrics["volatility"].idxmax() == "equal_weight"
    orders = pd.read_csv("today/orders.csv")
    spent = orders["shares_to_trade"] * orders["price"]
    left = 30_000 - spent.sum() - 0.001 * spent.abs().sum()
    assert orders["shares_to_trade"].dtype == int
    assert 0 <= left - 20_000 < orders["price"].max()
    shown = re.findall(r"\(images/(.+)\)", TUTORIAL.read_text(encoding="utf-8"))
    assert sorted(shown) == sorted(path.name for path in Path().glob("*.png"))


@pytest.mark.parametrize(
    "suffix", ["", ".data", ".portfolio", ".study", ".study.plots", ".study.estimator"]
)
def test_the_api_page_has_every_public_name_with_a_docstring(suffix):
    module = import_module(f"cvxmsbp{suffix}")
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(rf"^::: {re.escape(module.__name__)}\.(\w+)$", page, re.M)
    assert set(listed) - {"errors"} == set(module.__all__)
    assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_the_ablation_and_the_peers_beyond_the_qp_run(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    ablation, beyond, hard = map(import_module, ("ablation", "beyond", "hard"))
    monkeypatch.setattr(ablation, "FAMILIES", [hard.long_plan])
    monkeypatch.delitem(ablation.VARIANTS, "starts=400")
    results = ablation.main(["--draws", "1"])
    assert results["variant"].tolist() == list(ablation.VARIANTS)
    assert results["short"].min() == 0

    returns = example_returns().to_numpy()
    growth = hard.draw_growth(returns, np.random.default_rng(0), 3, 2)
    posed = [(hard.policy_problem(growth), lambda: beyond.adam(growth))]
    for pose in (
        beyond.tracking_error,
        beyond.market_impact,
        beyond.log_returns,
        beyond.worst_regime,
    ):
        posed.append(pose(returns[-150:, :8], cp.Variable(8, nonneg=True)))
    for problem, peer in posed:
        assert problem.solve(method="msbp_admm", starts=8) == pytest.approx(peer(), rel=1e-2)
