"""The one place that imports Numba. `import cvxmsbp` does not reach it; the first solve does."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import is_jitted

_F = TypeVar("_F", bound=Callable[..., Any])

# Reordered sums let loops use SIMD. Infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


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


def kernel(function: _F) -> _F:
    """Compile `function` on first use, and cache it on disk where some folder can be written."""
    # Numba only notices a change to the function's own file, so after an upgrade it would keep the
    # old code of a kernel that this one calls. It names its files after the function.
    function.__qualname__ += f"_{_digest(function)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can be written, so each process compiles for itself.
        return numba.njit(**_OPTIONS)(function)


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
