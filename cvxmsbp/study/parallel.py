"""Run a study's tasks on whichever joblib backend is active."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from numbers import Integral
from threading import Lock
from typing import Any

from joblib import Parallel, delayed, wrap_non_picklable_objects
from threadpoolctl import threadpool_limits

from cvxmsbp._messages import as_flags, flags
from cvxmsbp.errors import InputError

_lock = Lock()
_users = 0
_blas_limit = ExitStack()


@contextmanager
def workers(n_jobs: int) -> Iterator[Callable[..., list[Any]]]:
    """Yield ``run(function, argument_tuples)``, which returns the results in order."""
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a count of workers, or -1 for all; got {n_jobs!r}.")

    def run(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> list[Any]:
        calls = (partial(_call, function, task, flags()) for task in tasks)
        # A strategy may hold a lambda, which only the wrapper's cloudpickle can send.
        return parallel(delayed(wrap_non_picklable_objects(call))() for call in calls)

    with _one_blas_thread(), Parallel(n_jobs, pre_dispatch="n_jobs") as parallel:
        yield run


def _call(function: Callable[..., Any], task: tuple[Any, ...], spelling: dict[str, str]) -> Any:
    with _one_blas_thread(), as_flags(spelling):
        return function(*task)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since its rounding, and so the search, depends on their number.

    The limit belongs to the process. So the first thread to enter sets it, and the last to leave
    restores it.
    """
    global _users
    with _lock:
        if not _users:
            _blas_limit.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _blas_limit.close()
