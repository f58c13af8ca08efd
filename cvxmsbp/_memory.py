"""Refuse work that would not fit in memory, before any of it is taken.

Solvers written in C or Rust abort the process when an allocation fails, and Linux may kill it
later still, so catching `MemoryError` is not enough.
"""

from cvxmsbp.errors import ProblemError

# Needs below this many bytes are not checked, because asking the system takes a millisecond.
_SMALL = 50e6


def check_memory(needed: float, what: str) -> None:
    """Raise a `ProblemError` if `what` needs more bytes than this process can still get."""
    if needed > _SMALL and needed > (free := free_memory()):
        raise ProblemError(
            f"{what} would need about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB "
            "is free. Use fewer assets, periods or scenarios, or a factor covariance."
        )


def free_memory() -> float:
    """Return the machine's available bytes, or what is left under ``ulimit -v`` if that is less."""
    import psutil

    process = psutil.Process()
    free = psutil.virtual_memory().available
    # Only Linux and FreeBSD have this limit.
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, limit - process.memory_info().vms)
    return float(max(free, 0))
