"""Settings of preferences that may be CVXPY Parameters.

A setting is a number, or a scalar expression of Parameters. The solver sees only numbers: `current`
builds the preferences anew from the values that the Parameters hold, which checks them too.

The solver's layers import no CVXPY, so an expression is known here by its method `parameters`.
"""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from cvxmsbp._validate import number
from cvxmsbp.errors import InputError

_Record = TypeVar("_Record")


def check_setting(name: str, setting: Any, **limits: float) -> None:
    """Refuse anything but a number within the `limits`, or a scalar expression of Parameters."""
    if not hasattr(setting, "parameters"):
        number(name, setting, **limits)
    elif setting.size != 1 or setting.variables():
        raise InputError(f"{name} must be a number or a scalar Parameter, and hold no Variable.")


def expressions(item: Any) -> list[Any]:
    """Return the settings that are expressions, in preferences or one of their curves."""
    if is_dataclass(item):
        return [found for part in vars(item).values() for found in expressions(part)]
    return [item] if hasattr(item, "parameters") else []


def replaced(item: Any, change: Callable[[Any], Any]) -> Any:
    """Return preferences, a curve or a setting, with `change` applied to each expression."""
    if not expressions(item):
        return item
    if not is_dataclass(item):
        return change(item)
    record: Any = item
    return replace(record, **{name: replaced(part, change) for name, part in vars(item).items()})


def current(item: _Record) -> _Record:
    """Return preferences or a curve with each expression's present value, checked."""
    return replaced(item, lambda setting: value_of(setting).item())


def value_of(expression: Any) -> Any:
    """Return the value of an expression of Parameters as an array, if they all have one."""
    for parameter in expression.parameters():
        if parameter.value is None:
            raise InputError(
                f"The Parameter {parameter.name()} has no value. Set its .value first."
            )
    return np.asarray(expression.value)
