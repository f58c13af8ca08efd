"""Limits on a problem's size, far above real use, which are checked before memory is taken."""

from cvxmsbp.errors import ProblemError

_LIMITS = {
    "variable entries": 1_000_000,
    "coefficients in one expression": 100_000_000,
    "entries in its Cholesky factor": 200_000_000,
}


def check_size(what: str, count: int) -> None:
    """Refuse a problem that has too many of `what`."""
    if count > _LIMITS[what]:
        raise ProblemError(
            f"The problem has {count:,} {what}, and the limit is {_LIMITS[what]:,}. Use fewer "
            "assets, periods or scenarios."
        )
