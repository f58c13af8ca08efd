"""What a plan's report tells the client: their preferences, the outlook, and the projection."""

from collections.abc import Container, Iterator
from decimal import ROUND_UP, Context
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from cvxmsbp._notes import listing, row_label
from cvxmsbp._types import Floats
from cvxmsbp.cpt.preferences import Preferences, sure_outcomes
from cvxmsbp.data.periods import rows_in_a_year
from cvxmsbp.portfolio.metrics import MATERIAL, Metric
from cvxmsbp.portfolio.origin import origin_of, outlook, portfolio_returns
from cvxmsbp.portfolio.plans import Plan
from cvxmsbp.portfolio.projection import Projection
from cvxmsbp.study import plots
from cvxmsbp.study.metrics import OUTLOOK_METRICS
from cvxmsbp.study.reports import html
from cvxmsbp.study.reports.formats import (
    about,
    chance,
    length,
    money,
    percent,
    readable,
    with_lengths,
)
from cvxmsbp.study.reports.plan_tables import AFTER, BEFORE, PLANNED, initial_wealth, weights

EQUAL = "Equal weights"
IN_SAMPLE = (
    "These figures are measured on the estimates that the plan was fitted to. The plan picks what "
    "did best in them, so it is likely to do worse than this. A backtest shows how much."
)
# The bets that show a client's preferences: an even one, and one that seldom comes about.
_EVEN_STAKE = 0.1
_RARE_STAKE = 0.2
_RARE_CHANCE = 0.05
# No gain is looked for beyond ten times the wealth.
_LARGEST_GAIN = 10.0
_WORST_PERIODS = 5
# A proof's margin is stated as at least this many percent. Above the next fraction it says nothing.
_FINEST = 1e-3
_LARGEST_MARGIN = 0.05
# A smaller wealth is a unit, such as 1, and no sum of money.
_LEAST_SUM = 100


def what_is_proven(plan: Plan) -> str:
    """Say how much better any other portfolio could be, if a proof was asked for.

    The proof's gap is in units of utility. It is given as the sure return that is worth as much.
    """
    strategy, gap = origin_of(plan).strategy, plan.stats.get("gap")
    if gap is None or plan.metrics.name != "msbp" or not strategy.utility_weight:
        return ""
    utilities = plan.metrics["utility"] + np.array([0.0, gap / strategy.utility_weight])
    own, best = sure_outcomes(strategy.preferences, utilities, np.array([-1, 1]) * _LARGEST_GAIN)
    if best - own > _LARGEST_MARGIN:
        return "No proof was reached, so another portfolio may suit you better. Fewer assets help."
    opening = "Proven" if plan.stats["certified"] else "Shown by an unfinished proof"
    priced = "trading and risk" if strategy.risk_weight else "trading"
    return (
        f"{opening}: on this forecast, no portfolio within the limits suits your preferences "
        f"better by more than a sure {_rounded_up(100 * (best - own))}% a {period_of(plan)}. That "
        f"counts the plan's price on {priced}, and is before rounding to whole shares."
    )


def _rounded_up(amount: float) -> str:
    """Print a bound to two digits, and no finer than `_FINEST`, so that it is still a bound."""
    return f"{Context(2, ROUND_UP).create_decimal(repr(float(max(amount, _FINEST)))):f}"


def even_bet(preferences: Preferences, period: str) -> tuple[float, str]:
    """Return the gain that makes up for an even chance of a loss, over that loss; and in words."""
    zero = preferences.reference
    risk = f"an even chance of losing {_EVEN_STAKE:.0%} in a {period}"

    def utility(gain: float) -> float:
        return preferences.utility([zero + gain, zero - _EVEN_STAKE])

    if utility(_LARGEST_GAIN) < 0:
        return np.inf, f"no gain makes up for {risk}"
    gain = brentq(utility, 0, _LARGEST_GAIN)
    return gain / _EVEN_STAKE, f"it takes a gain of about {gain:.0%} to make up for {risk}"


def traits_in_words(preferences: Preferences, traits: Container[str]) -> Iterator[str]:
    """Describe each of the established `traits` by a choice that follows from the preferences."""
    if "loss_aversion" in traits:
        ratio, words = even_bet(preferences, "year")
        yield f"Losses weigh {'more' if ratio > 1 else 'less'} with you than gains: {words}."
    mean = _RARE_CHANCE * _RARE_STAKE
    rare = f"a 1-in-{1 / _RARE_CHANCE:.0f} chance"
    stakes = preferences.reference + np.array([[_RARE_STAKE, 0], [-_RARE_STAKE, 0]])
    sure = preferences.certainty_equivalent(stakes, [_RARE_CHANCE, 1 - _RARE_CHANCE], axis=1)
    prize, premium = np.abs(sure - preferences.reference)
    if "long_shots" in traits:
        yield (
            f"Long shots {'attract' if prize > mean else 'do not attract'} you: {rare} of gaining "
            f"{_RARE_STAKE:.0%} earns {mean:.0%} on average, and to you it is as good as a sure "
            f"{percent(prize)}."
        )
    if "rare_losses" in traits:
        yield (
            f"Rare large losses worry you{'' if premium > mean else ' little'}: {rare} of losing "
            f"{_RARE_STAKE:.0%} costs {mean:.0%} on average, and you would pay {percent(premium)} "
            "to be rid of it."
        )


def basis(plan: Plan) -> str:
    """Say what the plan was made from, and what its orders are for."""
    origin = origin_of(plan)
    source = origin.remarks.data or "a study's estimates"
    which = "next" if origin.is_forecast else "plan's first"
    return f"Orders for the {which} {period_of(plan)}, from {source}."


def period_of(plan: Plan) -> str:
    """Name the length of a plan's first period, such as ``quarter``."""
    return length(origin_of(plan).years)


def _portfolios(plan: Plan, orders: pd.DataFrame) -> dict[str, Floats]:
    """Return the weights that the orders lead to, and those to compare them with."""
    origin = origin_of(plan)
    found = {AFTER: weights(plan, orders)[AFTER].to_numpy()}
    # An asset without data has no scenarios, and would look free of risk.
    if origin.current.any() and origin.available[origin.current != 0].all():
        found[BEFORE] = origin.current
    return found | {EQUAL: origin.available / origin.available.sum()}


def outcomes(plan: Plan, orders: pd.DataFrame) -> dict[str, tuple[Floats, Floats | None]]:
    """Return each portfolio's returns in the outlook's scenarios, with their probabilities."""
    cost = orders.attrs["costs"] / initial_wealth(plan)
    found = {
        name: origin_of(plan).outcomes(held, cost if name == AFTER else 0.0, fitted=name != EQUAL)
        for name, held in _portfolios(plan, orders).items()
    }
    return {name: lottery for name, lottery in found.items() if lottery is not None}


def outlooks(plan: Plan, orders: pd.DataFrame) -> pd.DataFrame:
    """Return the figures of `Plan.outlook`, with a row a portfolio. Only the orders pay costs."""
    preferences = origin_of(plan).strategy.preferences
    rows = {name: outlook(*both, preferences) for name, both in outcomes(plan, orders).items()}
    if not rows and plan.outlook is not None:
        rows = {PLANNED: plan.outlook}
    return pd.DataFrame(rows).T


def outlook_heading(plan: Plan) -> str:
    """Name the outlook's horizon, and say so if it is no forecast or leaves out some risk."""
    origin = origin_of(plan)
    if origin.sober_scenarios is None:
        return f"The first {period_of(plan)}, in-sample"
    heading = f"The outlook for the next {period_of(plan)}"
    if share := origin.unmeasured_share:
        assets = listing(plan.holdings.columns[origin.unmeasured])
        return f"{heading}, without the unknown risk of {assets} ({percent(share)} of the wealth)"
    return heading


def outlook_table(plan: Plan, figures: pd.DataFrame) -> pd.DataFrame:
    """Turn the result of `outlooks` into text, with a labelled row a figure."""
    return readable(figures, with_lengths(OUTLOOK_METRICS, period_of(plan)))


def outlook_text(plan: Plan, orders: pd.DataFrame) -> str:
    """Return the outlook as the command prints it."""
    return f"{outlook_heading(plan)}:\n{outlook_table(plan, outlooks(plan, orders)).to_string()}"


def worst_periods(plan: Plan, orders: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series] | None:
    """Return the portfolios' returns in the data's worst periods, and in the orders' own worst.

    A period may start at any row, and no two overlap. The worst are those in which the average
    asset lost most. That asset stands in for a missing return; ``missing`` is the weight after the
    orders for which it did. The result is None without the data, or if they are too short.
    """
    origin = origin_of(plan)
    if (history := origin.history) is None:
        return None
    yearly = rows_in_a_year(history.index, origin.strategy.rows_per_year)
    rows = max(round(origin.years * yearly), 1)
    if len(history) < rows:
        return None
    history = history.reindex(columns=plan.holdings.columns)
    filled = history.where(history.notna(), history.mean(axis=1).fillna(0.0), axis=0)
    # Clipped, so that a bankruptcy has a finite logarithm.
    growth = np.log((1 + filled).clip(lower=1e-12)).rolling(rows).sum().iloc[rows - 1 :]
    assets = np.expm1(growth.to_numpy())
    gaps = history.isna().rolling(rows).max().iloc[rows - 1 :].to_numpy()

    portfolios = _portfolios(plan, orders)
    table = pd.DataFrame(
        {name: portfolio_returns(assets, w, origin.cash_return) for name, w in portfolios.items()}
    )
    table["missing"] = gaps @ np.abs(portfolios[AFTER])
    labels = [row_label(date) for date in history.index]
    spans = zip(labels, labels[rows - 1 :], strict=False)
    table.index = [first if rows == 1 else f"{first} to {last}" for first, last in spans]
    worst: list[int] = []
    for start in np.argsort(table[EQUAL].to_numpy(), kind="stable"):
        if len(worst) == _WORST_PERIODS or (worst and table[EQUAL].iloc[start] >= 0):
            break
        if all(abs(start - other) >= rows for other in worst):
            worst.append(start)
    return table.iloc[worst], table.iloc[table[AFTER].argmin()]


def gain_or_loss(share: float, plan: Plan, currency: str | None, past: bool = False) -> str:
    """Say what a return does to the wealth: ``gain 2.1% (about $2,100)``, ``have lost 3.0%``."""
    verb = (("lose", "gain"), ("have lost", "have gained"))[past][bool(share >= 0)]
    wealth = initial_wealth(plan)
    amount = f" (about {about(abs(share) * wealth, currency)})" if wealth >= _LEAST_SUM else ""
    return f"{verb} {percent(abs(share))}{amount}"


_STEPS = {"less": "A step less risk", "plan": "This plan", "more": "A step more risk"}
_COMFORT = Metric[None]("Cost in your comfort a year", ".2%")


def projection_summary(projection: Projection, currency: str | None) -> str:
    """Answer the client's question in a paragraph."""
    last = projection.by_year.iloc[-1]
    low, middle, high = (about(last[name], currency) for name in ("p5", "median", "p95"))
    flow = f"{money(abs(projection.withdraw), currency, 0)} a year"
    lead = f"{'Taking out' if projection.withdraw > 0 else 'Adding'} {flow}, you"
    words = (
        f"{lead if projection.withdraw else 'You'} have an even chance of more than {middle} after "
        f"year {projection.years}, in today's money. Nine outcomes in ten are from {low} to {high}."
    )
    if not last["median"]:
        year = projection.by_year["median"].idxmin()
        words = f"{lead} have an even chance of running out of money by year {year}."
    if projection.goal is not None:
        goal = f"{money(projection.goal, currency, 0)} or more after year {projection.years}"
        words += f" The chance of having {goal} is {chance(last['chance_of_goal'])}."
    if projection.withdraw > 0:
        ruin = chance(last["chance_of_running_out"])
        words += f" The chance of running out by year {projection.years} is {ruin}."
    return words


def steps_table(projection: Projection, currency: str | None) -> pd.DataFrame:
    """Return the plan beside a step less and a step more risk, as text with a row a figure."""
    steps = projection.steps
    rows = {
        f"Middle outcome after year {projection.years}": steps["median"].map(
            partial(about, currency=currency)
        ),
        "Poor outcome (1 in 20 is worse)": steps["p5"].map(partial(about, currency=currency)),
    }
    if projection.goal is not None:
        rows["Chance of the goal"] = steps["chance_of_goal"].map(chance)
    if projection.withdraw > 0:
        rows["Chance of running out"] = steps["chance_of_running_out"].map(chance)
    yearly = readable(steps, with_lengths(OUTLOOK_METRICS, "year") | {"comfort_cost": _COMFORT})
    return pd.concat([pd.DataFrame(rows).T, yearly]).rename(columns=_STEPS)


def projection_text(projection: Projection, currency: str | None) -> str:
    """Return the projection as the command prints it."""
    table = steps_table(projection, currency).to_string()
    return f"{projection_summary(projection, currency)}\n{table}"


def projection_sections(projection: Projection, currency: str | None) -> Iterator[str]:
    """Yield the part of the client's report that looks years ahead."""
    yield html.heading("Will you have enough?")
    yield html.text(projection_summary(projection, currency), "verdict")
    fan = partial(plots.fan_chart, projection.by_year, goal=projection.goal)
    assumed = html.text(
        "This follows the plan's mix, rebalanced each year, with inflation of "
        f"{percent(projection.inflation)} and fees of {percent(projection.fee, 2)} a year. Money "
        "goes in or out at each year's end, and rises with inflation. The range allows for the "
        "expected return being wrong. It does not allow for taxes, or for changes in inflation or "
        "in the rate of interest."
    )
    yield html.beside(html.figures([("Your wealth, in today's money", fan)]), assumed)
    yield html.heading("With less risk, or more", 3)
    lacking = [name for name in _STEPS if name not in projection.mixes]
    yield html.text(
        "The certainty equivalent measures your comfort: it is the sure return that would feel as "
        "good to you as a year of that mix. The cost in comfort is how much lower it is than this "
        "plan's. Weigh that against the outcomes after many years. "
        + " ".join(f"Your assets and limits allow no mix with clearly {n} risk." for n in lacking)
    )
    mixes = projection.mixes.sort_values(["plan", projection.mixes.columns[-1]], ascending=False)
    mixes = pd.concat([mixes, (1 - mixes.sum()).to_frame("Cash").T])
    held = mixes[(mixes.abs() >= MATERIAL).any(axis=1)].map(percent).rename(columns=_STEPS)
    table = html.table(steps_table(projection, currency))
    yield html.beside(table, html.table(held.rename_axis(columns="Holds")))
