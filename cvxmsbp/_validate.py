"""Checks of scalar arguments, shared by every layer."""

import reprlib
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from cvxmsbp.errors import InputError

# The squares of larger numbers overflow on their way through a solver.
_LARGEST = 1e30


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a float if it is a finite number within the limits."""
    real: Any = value if isinstance(value, Real) and not isinstance(value, bool) else None
    if real is not None and abs(real) <= _LARGEST:
        x = float(real)
        if (
            (above is None or x > above)
            and (at_least is None or x >= at_least)
            and (below is None or x < below)
            and (at_most is None or x <= at_most)
        ):
            return x
    limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and".join(
        f" {word} {limit:g}" for word, limit in limits.items() if limit is not None
    )
    raise InputError(
        f"{name} must be a number{wanted}, of ordinary size; got {reprlib.repr(value)}."
    )


def integer(name: str, value: object, *, at_least: int, at_most: int | None = None) -> int:
    """Return `value` as an int if it is a whole number within the limits."""
    whole = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else None
    if whole is not None and whole >= at_least and (at_most is None or whole <= at_most):
        return whole
    wanted = f"of at least {at_least}" if at_most is None else f"from {at_least} to {at_most}"
    raise InputError(f"{name} must be a whole number {wanted}; got {value!r}.")


def choice(name: str, value: object, options: Collection[object]) -> None:
    """Refuse a `value` that is not among `options`."""
    if not any(type(value) is type(option) and value == option for option in options):
        listed = ", ".join(map(repr, options))
        raise InputError(f"{name} must be one of {listed}; got {value!r}.")
