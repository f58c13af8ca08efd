"""Refuse work that would not fit in memory, before any of it is taken.

Solvers written in C or Rust abort the process when an allocation fails, and Linux may kill it
later still, so catching `MemoryError` is not enough.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cvxmsbp.errors import ProblemError

# Asking the system takes a millisecond, which needs this small are spared.
_SMALL = 50e6
_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# By the controller that a line of the memberships names: none in cgroup v2, and "memory" in v1.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def check_memory(needed: float, what: str) -> None:
    """Raise a `ProblemError` if `what` needs more bytes than this process can still get."""
    if needed > _SMALL and needed > (free := free_memory()):
        raise ProblemError(
            f"{what} would need about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB "
            "is free. Use fewer assets, periods or scenarios, or a factor covariance."
        )


def free_memory() -> float:
    """Return the bytes that the machine, the container and the process's own limit allow."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    room += [limit - used.rss for limit in _group_limits()]
    return float(max(min(room), 0))


def _group_limits() -> Iterator[int]:
    """Yield the memory limits of the process's Linux control group, and of the groups around it."""
    for line in _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.exists() else []:
        _, controller, name = line.split(":", 2)
        if controller in _LIMIT_FILES:
            own = Path(name.lstrip("/"))
            for group in (own, *own.parents):
                # A container sees only some of the groups, and "max" stands for no limit.
                with suppress(OSError, ValueError):
                    yield int((_GROUPS / controller / group / _LIMIT_FILES[controller]).read_text())
