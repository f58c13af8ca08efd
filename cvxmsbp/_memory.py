"""Refuse work that would not fit in memory, before any of it is taken.

Solvers written in C or Rust abort the process when an allocation fails, and Linux may kill it
later still, so catching `MemoryError` is not enough.
"""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from cvxmsbp.errors import ProblemError

# Asking the system takes a millisecond, which needs this small are spared.
_SMALL = 50e6
_CONTAINER = Path("/sys/fs/cgroup")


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
    # The file is missing outside a container, and says "max" where there is no limit.
    with suppress(OSError, ValueError):
        room.append(int((_CONTAINER / "memory.max").read_text()) - used.rss)
    return float(max(min(room), 0))
