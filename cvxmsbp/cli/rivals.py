"""What the backtest command compares: its strategies, and its benchmark."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path

import pandas as pd

from cvxmsbp import data
from cvxmsbp._messages import as_flags
from cvxmsbp._notes import listing
from cvxmsbp.cli import inputs
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio import Strategy


def strategies(arguments: Namespace) -> Strategy | dict[str, Strategy]:
    """Return the one strategy, or several named after their files. Options change them all."""
    sources = arguments.strategy or []
    if len(sources) < 2:
        return inputs.strategy(arguments)
    paths = [Path(source) for source in sources]
    stems = [path.stem for path in paths]
    # The strategies in reports' folders all have one name.
    names = [
        path.stem if stems.count(path.stem) == 1 else f"{path.absolute().parent.name}/{path.stem}"
        for path in paths
    ]
    if repeated := [stem for stem, name in zip(stems, names, strict=True) if names.count(name) > 1]:
        raise InputError(f"More than one --strategy is called {repeated[0]}. Rename one.")
    return {
        name: inputs.strategy(arguments, source)
        for name, source in zip(names, sources, strict=True)
    }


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
    options = inputs.given(arguments, "dayfirst", "decimal", "encoding")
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
