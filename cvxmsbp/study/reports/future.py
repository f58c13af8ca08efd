"""A plan's projection in words and tables, for the client's report and the command."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import pandas as pd

from cvxmsbp.portfolio.metrics import MATERIAL, Metric
from cvxmsbp.portfolio.projection import Projection
from cvxmsbp.study import plots
from cvxmsbp.study.metrics import OUTLOOK_METRICS
from cvxmsbp.study.reports import html
from cvxmsbp.study.reports.formats import about, chance, money, percent, readable, with_lengths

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
