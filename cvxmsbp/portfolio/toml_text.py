"""A strategy's values as the plain ones that TOML has, and back.

TOML lacks three things that strategies have:

- None is written as ``"none"``.
- A key must be text, so a table with other labels is a list of ``{key = ..., value = ...}``.
- A tuple is a list, and becomes a tuple again where it is a label.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

NONE = "none"


class UnwritableError(TypeError):
    """A value, such as a function, has no form in TOML."""


def plain(value: Any) -> Any:
    """Return a value as the dicts, lists, numbers and strings that TOML has."""
    if value is None:
        return NONE
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist())
    if isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return plain({name: column.dropna() for name, column in value.items()})
    if isinstance(value, Mapping | pd.Series):
        keys = list(value.keys())
        if len(set(keys)) < len(keys):
            raise UnwritableError("a table that repeats a label")
        if all(isinstance(key, str) for key in keys):
            return {key: plain(item) for key, item in value.items()}
        return [{"key": plain(key), "value": plain(item)} for key, item in value.items()]
    raise UnwritableError(f"a {type(value).__name__}")


def restored(value: Any, *, keep_text: bool = False) -> Any:
    """Undo `plain`, with dicts for all tables. With `keep_text`, ``"none"`` is only a word."""
    if isinstance(value, dict):
        return {key: restored(item, keep_text=keep_text) for key, item in value.items()}
    if isinstance(value, list) and value and all(map(_is_entry, value)):
        table = {_label(entry["key"]): entry["value"] for entry in value}
        return restored(table, keep_text=keep_text)
    if isinstance(value, list):
        return [restored(item, keep_text=keep_text) for item in value]
    return None if value == NONE and not keep_text else value


def _is_entry(item: Any) -> bool:
    return isinstance(item, dict) and item.keys() == {"key", "value"}


def _label(key: Any) -> Any:
    return tuple(map(_label, key)) if isinstance(key, list) else key
