"""Plain values and labelled tables as TOML, which the standard library reads but does not write.

TOML lacks three things that strategies have:

- None is written as ``"none"``.
- A key must be text, so a table with other labels is a list of ``{key = ..., value = ...}``.
- A tuple is a list, and becomes a tuple again where it is a label.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

NONE = "none"
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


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


def lines(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[str]:
    """Write a table of plain values: its own keys first, and then each table inside it."""
    inner = {key: value for key, value in table.items() if isinstance(value, dict)}
    if path and (len(inner) < len(table) or not table):
        yield ""
        yield f"[{'.'.join(map(_key, path))}]"
    for key, value in table.items():
        if key not in inner:
            yield f"{_key(key)} = {_inline(value)}"
    for key, value in inner.items():
        yield from lines(value, (*path, key))


def _is_entry(item: Any) -> bool:
    return isinstance(item, dict) and item.keys() == {"key", "value"}


def _label(key: Any) -> Any:
    return tuple(map(_label, key)) if isinstance(key, list) else key


def _key(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else _inline(key)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(k)} = {_inline(item)}" for k, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float):
        return repr(value)
    # JSON writes strings, integers and booleans as TOML does, but leaves DEL unescaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
