"""From parsed options to the library's objects."""

import inspect
import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from cvxmsbp import ExponentialValue, Preferences, Prelec, TverskyKahneman, data
from cvxmsbp._messages import argument, as_flags
from cvxmsbp._notes import listing, row_label
from cvxmsbp.cli import limits
from cvxmsbp.cli.values import NONE
from cvxmsbp.errors import DataError, InputError
from cvxmsbp.portfolio import Strategy, load_strategy
from cvxmsbp.portfolio.limits.kinds import KINDS
from cvxmsbp.portfolio.strategy import PRESETS, changed, estimator_of, preset_name
from cvxmsbp.portfolio.strategy_files import limits_in

_PRESET = {"plan": "prudent", "backtest": "prudent", "compare": "paper", "sweep": "paper"}
_COMPANIONS = {
    "file": ("kind", "column", "keep", "sheet", "max_gap"),
    "esg": ("esg_column", "esg_range", "esg_better", "esg_missing"),
    "groups": ("groups_column",),
    "holdings": ("holdings_column", "holdings_unit", "holdings_date", "account", "quotes"),
    "quotes": ("quotes_column",),
    "views": ("views_column",),
    "benchmark_weights": ("benchmark_weights_column",),
    "benchmark": ("benchmark_column", "benchmark_kind"),
    "years": ("withdraw", "goal", "inflation", "fee"),
    "disclosure": (),
    "out": ("adviser", "disclosure"),
}
# The options that set the field of the same name in a strategy. The others name files.
_SETTINGS = [field.name for field in fields(Strategy) if field.name not in ("esg", "views")]
# A file may state a limit and leave its table to an option, or the other way round.
_WITH_TABLES = [name for kind in KINDS if kind.tables for name in (kind.name, *kind.tables)]


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user gave."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def check_companions(arguments: Namespace) -> None:
    """Refuse an empty file name, and an option without the file that it describes."""
    for name, options in _COMPANIONS.items():
        flag = "FILE" if name == "file" else f"--{name.replace('_', '-')}"
        if getattr(arguments, name, None) in ("", [""]):
            raise InputError(f"{flag} is empty. Give a path, or leave it out.")
        orphans = list(given(arguments, *options))
        if arguments.command == "plan" and "quotes" in orphans:
            # A plan's quotes also price what it buys.
            orphans.remove("quotes")
        if orphans and not given(arguments, name):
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
    first = start.asfreq("D", "start") if start else days[0]
    last = end.asfreq("D", "end") if end else days[-1]
    chosen = table[(days >= first) & (days <= last)].dropna(axis=1, how="all")
    if chosen.empty:
        raise DataError(
            f"No return lies between --start and --end. The data run from "
            f"{row_label(table.index[0])} to {row_label(table.index[-1])}."
        )
    return chosen


def named_strategy(arguments: Namespace, chosen: Strategy) -> str:
    """Say which preset or file a command started from."""
    (source,) = arguments.strategy or [_PRESET[arguments.command]]
    if source in PRESETS:
        return f"Strategy: the {source} preset."
    preset = preset_name(chosen)
    return f"Strategy: {source}{f', on the {preset} preset' if preset else ''}."


def strategy(arguments: Namespace, source: str | None = None) -> Strategy:
    """Return a preset or a file's strategy with the options' changes; grids are left to the study.

    The `source` is one value of --strategy: by default the only one, or the command's preset.
    """
    if source is None:
        source, *others = arguments.strategy or [_PRESET[arguments.command]]
        if others:
            raise InputError(f"{arguments.command} takes one --strategy. Leave out the others.")
    base, new_limits = _base(arguments, source)
    options = given(arguments, *_SETTINGS, "views")
    options = {k: None if v == NONE else v for k, v in options.items() if not isinstance(v, list)}
    if options.get("views"):
        options["views"] = read_attached(data.read_views, arguments, "views")
    if options.get("expected_returns") == "equilibrium" and base.expected_returns != "history":
        # The file's own constants stay.
        del options["expected_returns"]
    options["preferences"] = _preferences(arguments, base.preferences)
    options["esg"] = _esg(arguments, base.esg)
    solving = given(arguments, "solver", "starts", "seed", "certify")
    chosen = changed(base, solve_options={**base.solve_options, **solving}, **options, **new_limits)
    users = [kind for kind in KINDS if "benchmark_weights" in kind.tables]
    if arguments.benchmark_weights and not any(kind(chosen.constraints).is_set for kind in users):
        flags = " or ".join(argument(kind.name) for kind in users)
        raise InputError(f"--benchmark-weights needs {flags}. Give that too.")
    if arguments.risk_free is not None and (prior := estimator_of(chosen).prior):
        return replace(chosen, expected_returns=replace(prior, risk_free=arguments.risk_free))
    return chosen


def _preferences(arguments: Namespace, base: Preferences) -> Preferences:
    value: Any = base.value
    power = given(arguments, "gain_exponent", "loss_exponent", "loss_aversion")
    if arguments.exponential:
        value = ExponentialValue(*arguments.exponential)
    if not set(power) <= set(vars(value)):
        raise InputError(
            "An exponential value function has no exponents. Leave those out, or use a strategy "
            "with a power value."
        )
    value = replace(value, **power)
    weighting = _weighting(arguments, base.weighting)
    return replace(base, value=value, weighting=weighting, **given(arguments, "reference"))


def _weighting(arguments: Namespace, base: Any) -> Any:
    typed = given(arguments, "gain_weighting", "loss_weighting")
    sides = {name.removesuffix("_weighting"): g for name, g in typed.items()}
    if arguments.weighting in ("tversky-kahneman", "monotone"):
        base = base if isinstance(base, TverskyKahneman) else TverskyKahneman()
        return replace(base, **sides, monotone=arguments.weighting == "monotone")
    if arguments.weighting is None or isinstance(base, Prelec):
        return replace(base, **sides)
    if len(sides) < 2:
        raise InputError("--weighting prelec needs --gain-weighting and --loss-weighting.")
    return Prelec(**sides)


def _base(arguments: Namespace, source: str) -> tuple[Strategy, dict[str, Any]]:
    """Return the preset or the file's strategy, and the options' changes to its limits."""
    readers = {"groups": data.read_groups, "benchmark_weights": data.read_weights}
    tables = {
        name: read_attached(readers[name], arguments, name) for name in given(arguments, *readers)
    }
    if source in PRESETS:
        return PRESETS[source](), tables | limits.changes(arguments, tables)
    found = tables | limits.changes(arguments, limits_in(source) | tables)
    halves = {name: found.pop(name) for name in _WITH_TABLES if name in found}
    return load_strategy(source, **halves), found


def _esg(arguments: Namespace, base: data.ESG | None) -> data.ESG | None:
    if arguments.esg is None:
        return base
    if arguments.esg == "example":
        if given(arguments, "esg_range", "esg_better"):
            raise InputError(
                "The example scores have their own scale. Leave out --esg-range and --esg-better."
            )
        scores = data.example_scores()
        scale = (0, 10)
        better = "higher"
    elif arguments.esg_range and arguments.esg_better:
        scores = read_attached(data.read_scores, arguments, "esg")
        scale = arguments.esg_range
        better = arguments.esg_better
    else:
        raise InputError(
            "State the scores' scale: --esg-range 0 10 --esg-better higher for Wind, or "
            "--esg-range 0 100 --esg-better lower for Sustainalytics."
        )
    missing = arguments.esg_missing or "raise"
    return data.ESG(
        scores, low=scale[0], high=scale[1], higher_is_better=better == "higher", missing=missing
    )


def read_attached(reader: Callable[..., Any], arguments: Namespace, name: str) -> Any:
    """Read a file that describes assets. --dayfirst, --decimal and --encoding hold for it too."""
    taken = inspect.signature(reader).parameters
    shared = [option for option in ("encoding", "decimal", "dayfirst") if option in taken]
    path, column = getattr(arguments, name), getattr(arguments, f"{name}_column")
    with as_flags({"column": f"--{name.replace('_', '-')}-column"}):
        return reader(path, column=column, **given(arguments, *shared))


def strategies(arguments: Namespace) -> Strategy | dict[str, Strategy]:
    """Return the one strategy, or several named after their files. Options change them all."""
    sources = arguments.strategy or []
    if len(sources) < 2:
        return strategy(arguments)
    paths = [Path(source) for source in sources]
    stems = [path.stem for path in paths]
    # The strategies in reports' folders all have one name.
    names = [
        path.stem if stems.count(path.stem) == 1 else f"{path.absolute().parent.name}/{path.stem}"
        for path in paths
    ]
    if repeated := [stem for stem, name in zip(stems, names, strict=True) if names.count(name) > 1]:
        raise InputError(f"More than one --strategy is called {repeated[0]}. Rename one.")
    return {name: strategy(arguments, source) for name, source in zip(names, sources, strict=True)}


def split_benchmark(
    arguments: Namespace, returns: pd.DataFrame
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return the assets' returns and the benchmark's, which is a column of them or a file."""
    name = arguments.benchmark
    if name is None:
        return returns, None
    if name in returns.columns and not arguments.benchmark_column:
        return returns.drop(columns=name), returns[name]
    if not os.path.exists(os.path.expanduser(name)):
        raise InputError(
            f"--benchmark {name} is neither a file nor one of the assets, which are "
            f"{listing(returns.columns)}."
        )
    options = given(arguments, "dayfirst", "decimal", "encoding")
    with as_flags({"kind": "--benchmark-kind"}):
        table = data.read_returns(name, kind=arguments.benchmark_kind, **options)
    column = arguments.benchmark_column
    if column is None and table.shape[1] == 1:
        column = table.columns[0]
    if column not in table.columns:
        raise InputError(
            f"{name} has the columns {listing(table.columns)}. Choose one of them with "
            "--benchmark-column."
        )
    return returns, table[column]
