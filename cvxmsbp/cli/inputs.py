"""From parsed options to the library's objects."""

from __future__ import annotations

import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from cvxmsbp import ExponentialValue, PowerValue, Preferences, Prelec, TverskyKahneman, data
from cvxmsbp.data.notes import Notes, naming, row_label
from cvxmsbp.data.readers.holdings import in_money, read_positions, valued
from cvxmsbp.data.readers.quotes import read_last_prices
from cvxmsbp.errors import DataError, DataWarning, InputError
from cvxmsbp.portfolio import Constraints, Strategy

_COMPANIONS = {
    "file": ("kind", "column", "keep", "sheet", "max_gap"),
    "esg": ("esg_column", "esg_range", "esg_better", "esg_missing"),
    "groups": ("groups_column",),
    "holdings": ("holdings_column", "holdings_unit", "quotes"),
    "quotes": (),
    "out": (),
}


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user gave."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def check_companions(arguments: Namespace) -> None:
    """Refuse an empty file name, and an option without the file that it describes."""
    for name, options in _COMPANIONS.items():
        flag = "FILE" if name == "file" else f"--{name}"
        if getattr(arguments, name, None) == "":
            raise InputError(f"{flag} is empty. Give a path, or leave it out.")
        if not given(arguments, name) and (orphans := list(given(arguments, *options))):
            raise InputError(f"--{orphans[0].replace('_', '-')} needs {flag}. Give that too.")


def returns(arguments: Namespace) -> pd.DataFrame:
    """Read the returns, and keep those between the dates."""
    if arguments.file is None:
        table = data.example_returns()
    else:
        names = "kind", "column", "keep", "dayfirst", "decimal", "sheet", "encoding", "max_gap"
        table = data.read_returns(arguments.file, **given(arguments, *names))
    start, end = arguments.start, arguments.end
    if start is None and end is None:
        return table
    if not isinstance(table.index, pd.DatetimeIndex):
        raise DataError(
            "The rows have no dates, so --start and --end cannot select any. Leave them out."
        )
    days = table.index.to_period("D")
    first, last = (
        start.asfreq("D", "start") if start else days[0],
        end.asfreq("D", "end") if end else days[-1],
    )
    chosen = table[(days >= first) & (days <= last)].dropna(axis=1, how="all")
    if chosen.empty:
        raise DataError(
            f"No return lies between --start and --end. The data run from "
            f"{row_label(table.index[0])} to {row_label(table.index[-1])}."
        )
    return chosen


def holdings(arguments: Namespace) -> pd.Series:
    """Read the current holdings. Shares are valued, and weights become parts of --wealth."""
    positions = _read(read_positions, arguments, "holdings", unit=arguments.holdings_unit)
    in_shares = positions.attrs["unit"] == "shares"
    if arguments.quotes and not in_shares:
        raise InputError(
            f"--quotes values shares, but the holdings were read as {positions.attrs['unit']}. "
            "Leave it out, or pass --holdings-unit shares."
        )
    prices = None
    if in_shares and (arguments.quotes or arguments.file):
        last = last_prices(arguments)
        prices = last["price"]
        oldest = last["date"].reindex(positions.index).min()
        age = "" if pd.isna(oldest) else f", the oldest of {row_label(oldest)}"
        source = arguments.quotes or arguments.file
        positions.attrs["notes"].append(
            f"The shares were valued at the last prices in {source}{age}."
        )
    with _own_flags("holdings"), naming(arguments.holdings, Notes()):
        amounts = valued(positions, prices)
        return amounts if arguments.wealth is None else in_money(amounts, arguments.wealth)


def last_prices(arguments: Namespace) -> pd.DataFrame:
    """Read each asset's last price and its date, from --quotes or else from FILE."""
    shared = given(arguments, "dayfirst", "decimal", "encoding")
    if arguments.quotes:
        return read_last_prices(arguments.quotes, **shared)
    own = given(arguments, "kind", "column", "keep", "sheet")
    try:
        # FILE gave its warnings when its returns were read.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return read_last_prices(arguments.file, **shared, **own)
    except DataError as error:
        raise DataError(f"{error} The shares held need prices: pass --quotes.") from error


def strategy(arguments: Namespace) -> Strategy:
    """Return the strategy; grids of values are left to the study."""
    names = (
        "tau1",
        "tau2",
        "kappa",
        "period",
        "covariance",
        "compound",
        "rows_per_year",
        "utility",
        "utility_weight",
        "terminal",
        "terminal_is_floor",
        "cash_rate",
        "half_life",
    )
    options = {k: v for k, v in given(arguments, *names).items() if not isinstance(v, list)}
    if options.get("terminal") == "none":
        options["terminal"] = None
    if arguments.plan_cost_bps is not None:
        options["cost_bps"] = arguments.plan_cost_bps
    return Strategy(
        preferences=_preferences(arguments),
        constraints=_constraints(arguments),
        esg=_esg(arguments),
        solve_options=given(arguments, "solver", "starts", "seed"),
        **options,
    )


def _preferences(arguments: Namespace) -> Preferences:
    power = given(arguments, "gain_exponent", "loss_exponent", "loss_aversion")
    if arguments.exponential and power:
        raise InputError("--exponential has no exponents and no loss aversion. Leave those out.")
    value = (
        ExponentialValue(*arguments.exponential) if arguments.exponential else PowerValue(**power)
    )
    sides = {
        name.removesuffix("_weighting"): g
        for name, g in given(arguments, "gain_weighting", "loss_weighting").items()
    }
    if arguments.weighting != "prelec":
        weighting: Any = TverskyKahneman(**sides, monotone=arguments.weighting == "monotone")
    elif len(sides) == 2:
        weighting = Prelec(**sides)
    else:
        raise InputError("--weighting prelec needs --gain-weighting and --loss-weighting.")
    return Preferences(value, weighting, **given(arguments, "reference"))


def _constraints(arguments: Namespace) -> Constraints:
    options = given(arguments, "long_only", "cap", "leverage", "wealth_floor", "esg_floor")
    options |= given(arguments, "max_holdings", "min_position", "max_turnover")
    if floors := dict(arguments.position_floor or []):
        if "" in floors and len(floors) > 1:
            raise InputError("Give --position-floor once for all assets, or by asset, not both.")
        options["position_floor"] = floors.get("", floors)
    limits = dict(arguments.group_limit or [])
    if arguments.groups:
        options["groups"] = _read(data.read_groups, arguments, "groups")
        if "" in limits:
            limits = dict.fromkeys(options["groups"], limits.pop("")) | limits
    return Constraints(group_limits=limits or None, **options)


def _esg(arguments: Namespace) -> data.ESG | None:
    if arguments.esg is None:
        return None
    if arguments.esg == "example":
        if given(arguments, "esg_range", "esg_better"):
            raise InputError(
                "The example scores have their own scale. Leave out --esg-range and --esg-better."
            )
        scores, scale, better = data.example_scores(), (0, 10), "higher"
    elif arguments.esg_range and arguments.esg_better:
        scores, scale, better = (
            _read(data.read_scores, arguments, "esg"),
            arguments.esg_range,
            arguments.esg_better,
        )
    else:
        raise InputError(
            "State the scores' scale: --esg-range 0 10 --esg-better higher for Wind, or "
            "--esg-range 0 100 --esg-better lower for Sustainalytics."
        )
    missing = arguments.esg_missing or "raise"
    return data.ESG(
        scores, low=scale[0], high=scale[1], higher_is_better=better == "higher", missing=missing
    )


def _read(reader: Callable[..., Any], arguments: Namespace, name: str, **options: Any) -> Any:
    """Read a file that describes assets. --dayfirst, --decimal and --encoding hold for it too."""
    shared = ["encoding", "decimal", "dayfirst"][: {"groups": 1, "holdings": 2, "esg": 3}[name]]
    with _own_flags(name):
        return reader(
            getattr(arguments, name),
            column=getattr(arguments, f"{name}_column"),
            **given(arguments, *shared),
            **options,
        )


@contextmanager
def _own_flags(name: str) -> Iterator[None]:
    """Put the flags of one file in place of the reader's arguments, in an error."""
    try:
        yield
    except DataError as error:
        message = re.sub(r"\b(column|unit)=", rf"--{name}-\1 ", str(error))
        raise DataError(message.replace("prices=", "--quotes").replace("  ", " ")) from error
