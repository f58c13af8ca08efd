"""The one place that imports Numba. `import cvxmsbp` does not reach it; the first solve does.

A newcomer waits for every kernel that the first solve calls, so kernels are written to compile
quickly. Numba optimises a called kernel again inside each caller, and compiles both sides of every
branch. So Python runs the outer loops and chooses among kernels, which hold the inner loops.
"""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import is_jitted
from tqdm import tqdm

_F = TypeVar("_F", bound=Callable[..., Any])

# Reordered sums let loops use SIMD. Infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
# No kernel is passed as a C function pointer, so none needs the wrapper for that.
_OPTIONS["no_cfunc_wrapper"] = True


def _digest(function: Callable[..., Any]) -> str:
    """Hash all that a kernel can compile in: its file, and the kernels and numbers it imports.

    The name of an imported kernel ends in its own digest, so indirect calls are covered too.
    """
    imported = [
        f"{name}={value.__qualname__ if is_jitted(value) else value}"
        for name, value in function.__globals__.items()
        if is_jitted(value) or isinstance(value, int | float)
    ]
    source = Path(function.__code__.co_filename).read_bytes()
    return hashlib.sha256(source + " ".join(imported).encode()).hexdigest()[:8]


def kernel(function: _F, allocates: bool = True) -> _F:
    """Compile `function` on first use, and cache it on disk where some folder can be written."""
    # Numba only notices a change to the function's own file, so after an upgrade it would keep the
    # old code of a kernel that this one calls. It names its files after the function.
    function.__qualname__ += f"_{_digest(function)}"
    try:
        return numba.njit(cache=True, _nrt=allocates, **_OPTIONS)(function)
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return numba.njit(_nrt=allocates, **_OPTIONS)(function)


def lean_kernel(function: _F) -> _F:
    """Make a `kernel` that creates no arrays, and writes its results to those that it is given.

    It needs no reference counts, so it compiles in about half the time and is cheaper to call.
    """
    return kernel(function, allocates=False)


# Adds up the time spent on compiling kernels, and on loading them from the cache.
_STOPWATCH = event.TimingListener()
event.register("numba:compiler_lock", _STOPWATCH)


def clock() -> float:
    """Return seconds on a clock that stops while kernels compile, so no time limit counts that."""
    return time.perf_counter() - (_STOPWATCH.duration if _STOPWATCH.done else 0.0)


class _Counter(event.Listener):
    """Counts compiled kernels on standard error, from the first that is not in the cache."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._bar: tqdm | None = None

    def on_start(self, _: event.Event) -> None:
        if self._bar is None:
            layout = "Compiling the solver, once for each installation: {n} parts, {elapsed}"
            self._bar = self._stack.enter_context(tqdm(bar_format=layout, leave=False))

    def on_end(self, _: event.Event) -> None:
        if self._bar is not None:
            self._bar.update()


@contextmanager
def compile_progress(shown: bool) -> Iterator[None]:
    """If `shown`, show progress while kernels compile. With a full cache nothing is printed."""
    with ExitStack() as stack:
        if shown:
            stack.enter_context(event.install_listener("numba:compile", _Counter(stack)))
        yield


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Unwrap a Ctrl-C that arrives as a kernel returns, which Numba makes a `SystemError`."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
