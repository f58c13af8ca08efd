"""Run a study's tasks on whichever joblib backend is active."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from threading import Lock
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from cvxmsbp._messages import as_flags, flags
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
    with _ONE_THREAD, Parallel(n_jobs, return_as="generator" if streams else "list") as parallel:

        def run(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterable[Any]:
            if not streams and effective_n_jobs(n_jobs) > 1:
                tasks = [wrap_non_picklable_objects(task, keep_wrapper=False) for task in tasks]
            spelling = flags()
            return parallel(delayed(_call)(function, task, spelling) for task in tasks)

        yield run


def _call(
    function: Callable[..., Any], arguments: tuple[Any, ...], spelling: dict[str, str]
) -> Any:
    with _ONE_THREAD, as_flags(spelling):
        return function(*arguments)


class _OneThread:
    """Holds BLAS to one thread, since its rounding, and so the search, depends on their number.

    The limit belongs to the process. So the first thread to enter sets it, and the last to leave
    restores it.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
