"""How messages name an argument, and which warnings are held back.

Both settings are context variables, so each thread has its own. `warnings.catch_warnings` is no
substitute: it changes the filters of the whole process.
"""

import shlex
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

_flags: ContextVar[Mapping[str, str]] = ContextVar("flags", default=MappingProxyType({}))
_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


def argument(name: str, value: Any = ...) -> str:
    """Write an argument, with or without a value, as the message's reader would type it.

    Examples
    --------
    >>> argument("cap", 0.1), argument("kind", "prices"), argument("sheet")
    ('cap=0.1', 'kind="prices"', 'sheet=')
    >>> with as_flags({"cap": "--cap", "dayfirst": "--dayfirst"}):
    ...     argument("cap", 0.1), argument("dayfirst", False)
    ('--cap 0.1', '--no-dayfirst')
    """
    flag = _flags.get().get(name)
    text = f"{value:g}" if isinstance(value, float) else str(value)
    if flag is None:
        if value is ...:
            return f"{name}="
        return f'{name}="{text}"' if isinstance(value, str) else f"{name}={text}"
    if value is ... or value is True:
        return flag
    if value is False:
        return flag.replace("--", "--no-", 1)
    return f"{flag} {'none' if value is None else shlex.quote(text)}"


def flags() -> dict[str, str]:
    """Return the flag that stands for each argument now, to pass to `as_flags` in a worker."""
    return dict(_flags.get())


@contextmanager
def as_flags(by_argument: Mapping[str, str]) -> Iterator[None]:
    """Let `argument` write these arguments as the command's flags."""
    token = _flags.set({**_flags.get(), **by_argument})
    try:
        yield
    finally:
        _flags.reset(token)


def warn(message: str, category: type[Warning], stacklevel: int = 1) -> None:
    """Do as `warnings.warn`, unless the category is `muted`."""
    if not issubclass(category, _muted.get()):
        warnings.warn(message, category, stacklevel=stacklevel + 1)


@contextmanager
def muted(*categories: type[Warning]) -> Iterator[None]:
    """Hold back the package's warnings of these categories, for work the user did not ask for."""
    token = _muted.set(_muted.get() + categories)
    try:
        yield
    finally:
        _muted.reset(token)
