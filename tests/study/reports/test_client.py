import re
from datetime import date
from html import unescape
from itertools import pairwise
from typing import get_args

import numpy as np
import pandas as pd
import pytest

from cvxmsbp import ExponentialValue, PowerValue, Preferences, TverskyKahneman
from cvxmsbp.cli import main
from cvxmsbp.cpt.fitting import Trait
from cvxmsbp.data import Estimates
from cvxmsbp.portfolio import plan, plan_forward, prudent_strategy, trading_strategy
from cvxmsbp.study import save
from cvxmsbp.study.reports import client
from tests.synthetic import draw_returns

pytestmark = pytest.mark.filterwarnings("ignore::cvxmsbp.errors.PlanWarning")
RETURNS = draw_returns("2016", "2021-12-31")
RETURNS.loc["2017-03-01":"2017-03-31"] -= 0.015
RETURNS.loc[:"2017-03-10", "E"] = np.nan
UNDISTORTED = TverskyKahneman(1, 1)


def text_of(path):
    page = path.read_text(encoding="utf-8")
    return unescape(" ".join(re.sub("<[^>]*>", " ", page.split("<body>")[1]).split()))


def words_of(result, folder, **options):
    return text_of(save(result, folder, **options)[0])


@pytest.fixture(scope="module")
def today():
    strategy = prudent_strategy(
        period="quarter", cap=0.3, cost_bps=50, wealth_floor=0.9, views={"A": 0.09}
    )
    return plan_forward(RETURNS, strategy, holdings={"B": 60_000}, cash=40_000, horizon=1)


@pytest.mark.parametrize(
    ("preferences", "phrases"),
    [
        (Preferences(PowerValue(1, 1, 3), UNDISTORTED, 0.01), ["weigh more", "gain of about 30%"]),
        # With square roots, a chance p of x is as good as p * p * x.
        (
            Preferences(PowerValue(0.5, 0.5, 0.8), UNDISTORTED),
            ["weigh less", "gain of about 6%", "do not attract", "worry you little"],
        ),
        # Tversky and Kahneman's curve gives a chance of 5% the weights 0.1316 and 0.1114.
        (
            Preferences(PowerValue(1, 1, 2)),
            ["Long shots attract", "a sure 2.6%", "losses worry you:", "would pay 2.2%"],
        ),
        (Preferences(ExponentialValue(2, 30), TverskyKahneman(0.5, 1)), ["no gain makes up"]),
    ],
)
def test_traits_are_told_by_the_choices_that_they_imply(preferences, phrases):
    said = " ".join(client.traits_in_words(preferences, get_args(Trait)))
    assert [phrase for phrase in phrases if phrase not in said] == []


def test_one_who_refuses_every_bet_reads_only_what_that_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("returns.csv")
    main(["fit", "--questions"])
    pd.read_csv("questions.csv").assign(answer="B").to_csv("answers.csv", index=False)
    assert main(["fit", "answers.csv", "--out", "client.toml"]) == 0
    (tmp_path / "terms.txt").write_text("Capital at risk <b>\n© Café Advice", encoding="cp1252")
    words = "plan returns.csv --strategy client.toml --cash 1e5 --cash-rate 2% --out out"
    assert main([*words.split(), "--adviser", "A. <i>Ito", "--disclosure", "terms.txt"]) == 0
    said = text_of(tmp_path / "out/report.html")
    for words in (
        f"Prepared on {date.today()} by A. <i>Ito",
        "Losses weigh more",
        "the theory's own answer",
        "break even for sure gain 30% with a chance of 50%, otherwise lose 30%",
        "Capital at risk <b> © Café Advice",
    ):
        assert words in said
    assert "Long shots attract" not in said
    assert "--" not in said


def test_the_outlook_of_exact_orders_is_the_plans(today):
    figures = client.outlooks(today, today.orders(None))
    assert list(figures.index) == ["After the orders", "Held now", "Equal weights"]
    np.testing.assert_allclose(figures.iloc[0], today.outlook, atol=2e-3)
    assert figures.iloc[0, 0] == pytest.approx(today.outlook["expected_return"], abs=1e-4)


def test_the_worst_periods_agree_with_brute_force(today):
    orders = today.orders(None)
    table, own = client.worst_periods(today, orders)
    filled = RETURNS.assign(E=RETURNS["E"].fillna(RETURNS.mean(axis=1)))
    growth = (1 + filled).rolling(63).apply(np.prod, raw=True).dropna() - 1
    held = growth @ orders.set_index("asset")["weight"].reindex(RETURNS.columns, fill_value=0)
    end = growth.mean(axis=1).idxmin()
    assert table.index[0].endswith(f"to {end.date()}")
    assert table.iloc[0, :3].tolist() == pytest.approx(
        [held[end], 0.6 * growth.at[end, "B"], growth.loc[end].mean()]
    )
    assert table["missing"].iloc[0] == orders.set_index("asset").at["E", "weight"]
    assert own.iloc[0] == pytest.approx(held.min())
    spans = sorted(label.split(" to ") for label in table.index)
    assert len(spans) == 5
    assert all(earlier[1] < later[0] for earlier, later in pairwise(spans))


def test_the_page_speaks_to_the_client_alone(today, tmp_path):
    said = words_of(today, tmp_path, title="Ms <b>Ito", currency="EUR")
    order = ["Ms <b>Ito", "Your preferences", "outlook for the next quarter", "Orders Sell"]
    order += ["worst periods", "no protection against loss"]
    places = [said.index(words) for words in order]
    assert places == sorted(places)
    for_client, for_researcher = said, text_of(tmp_path / "researcher.html")
    for word in ("Objective", "MSBP", "Sharpe", "in-sample"):
        assert word.lower() not in for_client.lower()
        assert word in for_researcher
    mean = client.outlooks(today, today.orders(None)).iloc[0, 0]
    assert (
        f"gain {mean:.1%} (about EUR {round(100_000 * mean, -1):,.0f}) over the next quarter"
        in said
    )
    assert "Long shots" not in said
    assert "taken on trust: A 9.0%" in said
    assert "average asset stands in" in said


def test_past_winners_are_not_promised_to_the_client(tmp_path):
    lucky = RETURNS["2019":] + np.array([0.003, 0, 0, 0, 0])
    result = plan_forward(lucky, trading_strategy(), horizon=1)
    assert result.wealth["end"].iloc[0] > 1.15
    promised = re.search(r"expect the portfolio to gain (\S+)% over", words_of(result, tmp_path))
    assert float(promised[1]) < 5


def test_a_plan_in_sample_shows_no_forecast(tmp_path):
    means = pd.DataFrame([[0.05, 0.02], [0.01, 0.03]], columns=["A", "B"])
    said = words_of(plan(Estimates(means, [0.01 * np.eye(2)] * 2)), tmp_path)
    assert "The first year, in-sample" in said
    assert "expected returns only" in said
    assert "On average, expect" not in said
    assert "worst periods" not in said


def test_calm_data_give_no_false_comfort(today, tmp_path):
    calm = plan_forward(RETURNS["2021":], prudent_strategy(cap=0.3), horizon=1)
    assert "take no comfort" in words_of(calm, tmp_path)
    assert "take no comfort" not in words_of(today, tmp_path)
