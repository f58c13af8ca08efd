"""What all studies have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from cvxmsbp.data.checks import row_label
from cvxmsbp.data.estimates import Estimates
from cvxmsbp.data.notes import Notes
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.strategy import Strategy

NAMES = {"msbp": "MSBP", "fused_lasso": "fused LASSO", "equal_weight": "1/n"}
IN_SAMPLE = "In-sample: the plans are measured on the estimates that they were fitted to."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """A study's figures, and what a reader must know to trust them.

    Attributes
    ----------
    metrics : DataFrame
    basis : str
        Whether the figures are in-sample.
    verdict : str
        Which model did best.
    strategy : Strategy
    settings : dict
        The study's own arguments, and a description of its data.
    warnings, notes : list of str
        The warnings that it gave, and the readers' notes on its data.
    """

    metrics: pd.DataFrame
    basis: str
    verdict: str
    strategy: Strategy
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        table = self._summary().to_string(float_format=short_number)
        return f"{self.basis}\n\n{table}\n\n{self.verdict}"

    def _summary(self) -> pd.DataFrame:
        return self.metrics.T


def short_number(value: float) -> str:
    """Print a figure to four significant digits."""
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value + 0.0:.4g}"


def context(data: Any, strategy: Strategy, notes: Notes, **settings: Any) -> dict[str, Any]:
    """Give the warnings, and return the fields of a `Study` that describe its input."""
    notes.emit(depth=2)
    if isinstance(data, Estimates):
        source = "estimates of {} periods and {} assets".format(*data.means.shape)
    else:
        source = "{} rows of {} assets".format(*np.shape(data))
        if isinstance(index := getattr(data, "index", None), pd.DatetimeIndex):
            source += f", {row_label(index.min())} to {row_label(index.max())}"
    read = getattr(data, "attrs", {})
    warnings = [*read.get("warnings", []), *notes.doubts]
    remarks = [
        *read.get("notes", []),
        *(strategy.esg.scores.attrs.get("notes", []) if strategy.esg else []),
    ]
    return {
        "strategy": strategy,
        "settings": {"data": source, "file": read.get("file"), **settings},
        "warnings": list(dict.fromkeys(warnings)),
        "notes": [remark for remark in remarks if remark not in warnings],
    }


def winners(metrics: pd.DataFrame, criteria: dict[str, tuple[str, int]]) -> str:
    """Say which model is best on each criterion: a column, its wording and its good sign."""
    won: dict[tuple[str, ...], list[str]] = {}
    for column, (wording, sign) in criteria.items():
        scores = sign * metrics[column].astype(float).dropna()
        if best := tuple(NAMES[name] for name in scores.index[scores >= scores.max() - 1e-9]):
            won.setdefault(best, []).append(wording)
    clauses = [
        f"{_series(names)} {'share' if names[1:] else 'has'} the {_series(wordings)}"
        for names, wordings in won.items()
    ]
    return "; ".join(clauses) + "."


def _series(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


@contextmanager
def workers(n_jobs: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield ``run(function, argument_tuples)``, which gives results in order through joblib."""
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    with _one_thread(), Parallel(n_jobs, return_as="generator") as parallel:

        def run(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
            return parallel(delayed(_call)(function, task) for task in tasks)

        yield run


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with _one_thread():
        return function(*arguments)


def _one_thread() -> Any:
    """Hold BLAS to one thread. Its rounding, and so the search, depends on their number."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
