"""Run a study's tasks on whichever joblib backend is active."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from cvxmsbp.errors import InputError


@contextmanager
def workers(n_jobs: int) -> Iterator[Callable[..., Iterable[Any]]]:
    """Yield ``run(function, argument_tuples)``, which gives results in order through joblib."""
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    # The multiprocessing backend gives its results only at the end, and cannot pickle a lambda.
    backend, _ = get_active_backend()
    streams = backend.supports_return_generator
    with _one_thread(), Parallel(n_jobs, return_as="generator" if streams else "list") as parallel:

        def run(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterable[Any]:
            if not streams and effective_n_jobs(n_jobs) > 1:
                tasks = [wrap_non_picklable_objects(task, keep_wrapper=False) for task in tasks]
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
