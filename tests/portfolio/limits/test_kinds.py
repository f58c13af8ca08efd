"""Every kind of limit, through the model, the rounding, the report, the file and the flags."""

from dataclasses import fields
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from cvxmsbp._notes import Notes
from cvxmsbp.cli import inputs
from cvxmsbp.cli.arguments import parse
from cvxmsbp.data import ESG, Estimates, FactorCovariance
from cvxmsbp.errors import DataError, InputError, NoPlanError
from cvxmsbp.portfolio import Constraints, load_strategy, plan, save_strategy, trading_strategy
from cvxmsbp.portfolio.limits.kinds import KINDS
from cvxmsbp.portfolio.strategy import check_plausible
from cvxmsbp.study.reports.plan_tables import binding, compliance

ASSETS = list("ABCDE")
MEANS = pd.Series([0.05, 0.03, 0.022, 0.015, -0.02], ASSETS)
_SHOCKS = np.random.default_rng(0).normal(size=(30, 5)) * [0.16, 0.1, 0.07, 0.05, 0.08]
SCENARIOS = MEANS + pd.DataFrame(np.vstack([_SHOCKS, -_SHOCKS]), columns=ASSETS)
ESTIMATES = Estimates(scenarios=[SCENARIOS], years=0.25)
YEARLY = 4 * ESTIMATES.covariances[0]
PRICES = pd.Series([31.0, 47.0, 13.0, 89.0, 23.0], ASSETS)
WEALTH = 50_000
HELD = pd.Series(WEALTH / 5, ASSETS)
SECTORS = pd.Series(list("xxyyz"), ASSETS)
SCORES = pd.Series([9.0, 7.0, 3.0, 2.0, 5.0], ASSETS)
INDEX = pd.Series([0.5, 0.0, 0.0, 0.0, 0.5], ASSETS)


class Case(NamedTuple):
    value: object
    flags: str
    figure: object
    """Of the weights, written without the package."""
    is_floor: bool = False
    others: dict = {}  # noqa: RUF012


def deviation(w):
    return np.sqrt(w @ YEARLY @ w)


def smallest(sizes):
    return sizes[sizes > 1e-9].min()


SHORTS = {"long_only": False}
CASES = {
    "long_only": Case(True, "--long-only", np.min, True),
    "wealth_floor": Case(1.04, "--wealth-floor 104%", lambda w: 1 + w @ MEANS, True),
    "leverage": Case(1.2, "--leverage 1.2", lambda w: w.abs().sum(), others=SHORTS),
    "cap": Case(0.27, "--cap 27%", np.max),
    "position_floor": Case(0.07, "--position-floor 7%", np.min, True),
    "max_turnover": Case(0.2, "--max-turnover 20%", lambda w: (w - 0.2).abs().sum()),
    "group_limits": Case(
        {"y": 0.3},
        "--group-limit y=30% --groups groups.csv",
        lambda w: w["C"] + w["D"],
        others={"groups": SECTORS},
    ),
    "esg_floor": Case(7.5, "--esg-floor 7.5", lambda w: w @ SCORES / w.sum(), True),
    "max_volatility": Case(0.068, "--max-volatility 6.8%", deviation),
    "max_tracking_error": Case(
        0.05,
        "--max-tracking-error 5% --benchmark-weights index.csv",
        lambda w: deviation(w - INDEX),
        others={"benchmark_weights": INDEX},
    ),
    "reserve": Case(6000, "--reserve 6000", lambda w: WEALTH * (1 - w.sum()), True),
    "max_holdings": Case(2, "--max-holdings 2", np.count_nonzero),
    "min_position": Case(0.3, "--min-position 30%", smallest, True),
    "min_trade": Case(
        7000, "--min-trade 7000", lambda w: WEALTH * smallest((w - 0.2)[w != 0].abs()), True
    ),
}


def strategy_with(**limits):
    esg = ESG(SCORES, low=0, high=10, higher_is_better=True)
    return trading_strategy(
        **{
            "esg": esg,
            "tau2": 0,
            "cost_bps": 0,
            "default_cap": False,
            "solve_options": {"starts": 1},
        }
        | limits
    )


def weights_of(orders):
    return orders.set_index("asset")["weight"].reindex(ASSETS, fill_value=0.0)


@pytest.fixture(scope="module")
def unlimited():
    made = {on: plan(ESTIMATES, strategy_with(long_only=on), holdings=HELD) for on in (True, False)}
    return {on: weights_of(each.orders(PRICES)) for on, each in made.items()}


def test_every_field_is_a_kind_or_a_table_of_one():
    names = {kind.name for kind in KINDS}
    assert {field.name for field in fields(Constraints)} == names | {"groups", "benchmark_weights"}
    # The last three have tests of their own, in test_accounts.py.
    assert set(CASES) == names - {"extra", "default_cap", "hold", "max_gains"}


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind.name in CASES])
@pytest.mark.filterwarnings("ignore:In (whole lots|orders of)")
def test_a_kind_reaches_all_five_places(kind, unlimited, tmp_path, monkeypatch):
    case = CASES[kind.name]
    level = {"long_only": 0, "group_limits": 0.3}.get(kind.name, case.value)

    def excess(weights):
        return (case.figure(weights) - level) * (-1 if case.is_floor else 1)

    free = unlimited[kind.name not in ("long_only", "leverage")]
    assert excess(free) > 1e-3, "The case must need its limit."
    strategy = strategy_with(**{kind.name: case.value}, **case.others)
    made = plan(ESTIMATES, strategy, holdings=HELD)
    if kind.name != "min_trade":
        assert excess(made.holdings.iloc[0] / WEALTH) <= 1e-6
    if kind.is_convex:
        assert made.limits.set_index("argument").loc[kind.name, "cost"] > 0
        assert len(binding(made)) == made.limits["binds"].sum()

    orders = made.orders(PRICES)
    after = weights_of(orders)
    assert excess(after) <= 1e-7
    assert orders.attrs["cash"] < 0.02 * WEALTH + (strategy.constraints.reserve or 0)

    shown = compliance(made, orders).iloc[-1, 1]
    if kind.name == "long_only":
        assert shown == "none"
    else:
        scale = 100 if shown.endswith("%") else 1
        printed = float(shown.rstrip("%").replace(",", ""))
        assert printed == pytest.approx(scale * case.figure(after), abs=0.006)

    monkeypatch.chdir(tmp_path)
    stored = load_strategy(save_strategy(strategy, "limited.toml"))
    save_strategy(strategy_with(long_only=False), "free.toml")
    SECTORS.rename("sector").rename_axis("asset").to_csv("groups.csv")
    INDEX.rename("weight").rename_axis("asset").to_csv("index.csv")
    typed = inputs.strategy(parse(["plan", "--strategy", "free.toml", *case.flags.split()]))
    for limits in (stored.constraints, typed.constraints):
        assert getattr(limits, kind.name) == case.value
        for name, table in case.others.items():
            if isinstance(table, pd.Series):
                assert dict(getattr(limits, name).items()) == table.to_dict()


@pytest.mark.parametrize("names", [{}, {"max_holdings": 3, "min_position": 0.2}])
@pytest.mark.parametrize(
    "rule",
    [
        lambda w: [cp.norm_inf(w[0]) <= 0.36],
        lambda w: [cp.square(w) <= 0.36**2],
        lambda w: [cp.SOC(cp.Constant(0.59), w[0])],
        lambda w: [cp.log_sum_exp(20 * w) <= 8],
        lambda w: [(t := cp.Variable()) <= 0.36, cp.exp(w - t) <= 1],
        lambda w: [cp.diag(0.36 - w[0]) >> 0],
    ],
)
def test_any_convex_constraint_holds_in_orders(rule, names):
    made = plan(ESTIMATES, strategy_with(extra=lambda w, _: rule(w), **names), holdings=HELD)
    orders = made.orders(PRICES)
    rows = rule(cp.Constant(weights_of(orders).to_numpy()[None]))
    for row in rows:
        for variable in row.variables():
            variable.value = 0.36
        assert np.max(row.violation()) <= 1e-6
    assert orders.attrs["cash"] < 0.01 * WEALTH
    assert compliance(made, orders).loc["Further constraints"].iloc[1] != "not met"


def test_a_constraint_that_ties_the_periods_leaves_room_for_whole_lots():
    estimates = Estimates(scenarios=[SCENARIOS] * 2)
    strategy = strategy_with(cap=0.3, extra=lambda w, _: [w[1, :2] == w[0, :2]])
    assert plan(estimates, strategy, wealth=WEALTH).orders(PRICES).attrs["cash"] < 100


def test_tracking_error_on_factors_and_on_few_names_is_that_of_the_whole_matrix():
    loadings = np.array([[1.2], [1.0], [0.6], [0.3], [0.9]])
    factors = FactorCovariance(loadings, [[0.004]], [0.004, 0.002, 0.001, 0.001, 0.003])
    estimates = Estimates(MEANS.to_frame().T, factors, years=0.25)
    index = pd.Series([0.5, 0.0, 0.1, 0.0, 0.4], ASSETS)
    limits = {"max_tracking_error": 0.05, "benchmark_weights": index, "max_holdings": 2}
    made = plan(estimates, strategy_with(utility="periods", **limits))
    active = made.holdings.iloc[0] - index
    assert np.sqrt(4 * active @ factors.to_numpy() @ active) == pytest.approx(0.05, abs=1e-6)


def test_a_benchmarks_assets_without_data_are_stood_for_by_the_others():
    estimates = Estimates(scenarios=[SCENARIOS], available=[[1, 1, 1, 1, 0]])
    strategy = strategy_with(max_tracking_error=1e-4, benchmark_weights=INDEX)
    assert plan(estimates, strategy).holdings.loc[0, "A"] == pytest.approx(1, abs=2e-3)
    with pytest.raises(DataError, match="benchmark weights name Z"):
        plan(ESTIMATES, strategy_with(max_tracking_error=0.1, benchmark_weights={"Z": 1}))


@pytest.mark.parametrize("weights", [None, {"A": 60, "B": 40}, {"A": np.nan}])
def test_a_tracking_error_needs_fractions_for_a_benchmark(weights):
    with pytest.raises(InputError, match="benchmark"):
        Constraints(max_tracking_error=0.05, benchmark_weights=weights)


def test_an_impossible_volatility_is_told_the_least_one():
    least = (1 / np.linalg.inv(YEARLY).sum()) ** 0.5
    with pytest.raises(NoPlanError, match=f"cannot be below {np.ceil(1e5 * least) / 1e3:g}%"):
        plan(ESTIMATES, strategy_with(long_only=False, max_volatility=0.01))


def test_a_floor_typed_as_a_percentage_is_pointed_out():
    with pytest.raises(NoPlanError, match=r"For 95%, write 0\.95"):
        plan(ESTIMATES, strategy_with(wealth_floor=95))


def test_a_cap_for_the_others_beside_an_exclusion():
    made = plan(ESTIMATES, strategy_with(cap={"*": 0.3, "D": 0}), holdings=HELD)
    table = compliance(made, made.orders(PRICES))
    assert table.loc["Position in D"].tolist() == ["at most 0%", "0.00%"]
    assert table.loc["Largest position of the others", "Allowed"] == "at most 30%"
    assert made.holdings.iloc[0].max() == pytest.approx(0.3 * WEALTH)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"cap": 10}, "cap=10 stands for 1000%. For 10%, write 0.1."),
        ({"cap": 10, "long_only": False}, "never bind"),
        ({"cap": {"A": 15}}, "cap of 15 for A"),
        ({"max_turnover": 20}, "write 0.2."),
        ({"groups": SECTORS, "group_limits": 25}, "write 0.25."),
        ({"position_floor": -0.1}, "position_floor"),
        ({"leverage": 1.5}, "never bind: leverage=1.5 stands for 150%."),
        ({"max_volatility": 12}, "write 0.12."),
        ({"cap": 1.5, "long_only": False}, None),
        ({"cap": {"A": 1}, "max_turnover": 1.5}, None),
        ({"groups": SECTORS, "group_limits": {"x": (0.1, 1)}}, None),
    ],
)
def test_a_limit_that_cannot_bind_is_refused(limits, words):
    check_plausible(trading_strategy(**limits), notes := Notes())
    assert [words in sentence for sentence in notes.stops] == ([True] if words else [])


def test_a_file_with_such_a_limit_opens_and_is_refused_a_plan(tmp_path):
    (tmp_path / "s.toml").write_text("version = 1\n[constraints]\ncap = 10")
    assert load_strategy(tmp_path / "s.toml").constraints.cap == 10
    with pytest.raises(InputError, match="can never bind"):
        plan(ESTIMATES, load_strategy(tmp_path / "s.toml"))


@pytest.mark.parametrize(("wealth", "words"), [(2, "cash on hand, 50.0%"), (0.5, "cash taken out")])
def test_cash_that_breaks_the_turnover_is_named(wealth, words):
    with pytest.raises(NoPlanError, match=words):
        plan(ESTIMATES, strategy_with(max_turnover=0.1), holdings=HELD, wealth=wealth * WEALTH)
