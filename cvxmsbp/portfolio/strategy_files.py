"""Strategies as TOML files that people can edit. docs/orders.md describes the format.

The keys are the fields of the dataclasses, so a new field needs no work here. TOML lacks three
things that strategies have:

- None is written as ``"none"``.
- A key must be text, so a table with other labels is a list of ``{key = ..., value = ...}``.
- A tuple is a list, and becomes a tuple again where it is a label.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from cvxmsbp import _stored
from cvxmsbp._files import write_file
from cvxmsbp._notes import FilePath, series
from cvxmsbp._validate import choice
from cvxmsbp.cpt.families import CURVES
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.data.esg import ESG
from cvxmsbp.data.forecasts import Equilibrium
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.strategy import (
    PRESETS,
    Constraints,
    Questionnaire,
    Strategy,
    changed,
    checked_strategy,
)

_VERSION = 2
# Ten years of monthly scores for a thousand assets take about a third of this.
_MOST_BYTES = 8_000_000
# No setting lies deeper in tables and lists than this.
_MOST_DEPTH = 12
_LONG_KEY = re.compile(
    rf"""^(?:(?:[^.#"'=,\n]|"[^"\n]*+"|'[^'\n]*+')*+\.){{{_MOST_DEPTH}}}""", re.M
)
_NONE = "none"
_SECTIONS = (Constraints, Preferences, ESG, Equilibrium, Questionnaire)
# The tables that have a number for each asset.
_BY_ASSET = ("cap", "position_floor", "benchmark_weights", "cost_bps", "views")
_HEADING = (
    "# A cvxmsbp strategy. Its keys are the arguments of Strategy and Constraints.\n"
    f'# "{_NONE}" turns a setting off. A key that is left out has the prudent preset\'s value.'
)


def save_strategy(strategy: Strategy, path: FilePath) -> Path:
    """Write a strategy to a TOML file, with every setting and table that it holds.

    Parameters
    ----------
    strategy : Strategy
    path : str or PathLike
        An earlier file of that name is replaced.

    Returns
    -------
    Path
        The file written.

    Raises
    ------
    InputError
        If the strategy holds something that a file cannot, such as `extra` constraints or a
        curve of your own. Nothing is written.
    """
    text, unwritten = strategy_text(checked_strategy(strategy))
    if unwritten:
        raise InputError(
            f"A file cannot hold this strategy's {series(unwritten)}: it takes only numbers, text "
            f"and tables of them. Save the rest, and pass {_as_arguments(unwritten)} to "
            "load_strategy."
        )
    target = Path(os.path.expanduser(path))
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file, such as strategy.toml.")
    write_file(target, text)
    return target


def load_strategy(path: FilePath, **changes: Any) -> Strategy:
    """Read a strategy from a TOML file.

    Parameters
    ----------
    path : str or PathLike
        A key that it leaves out has the value of `prudent_strategy`, unless it says
        ``preset = "trading"`` or ``"paper"``. A file of version 1 keeps that version's presets.
    **changes
        Fields of `Strategy` or of `Constraints` that override the file's.

    Raises
    ------
    InputError
        If the file has an unknown key or a value that cannot be used, is of a later version, or
        lists as ``unwritten`` a setting that `changes` does not supply.
    """
    with _document(path) as document:
        return _strategy(document, changes)


def limits_in(path: FilePath) -> dict[str, Any]:
    """Return the fields of `Constraints` that a file sets, before they are checked together."""
    with _document(path) as document:
        return _limits(document.get("constraints", {}))


@contextmanager
def _document(path: FilePath) -> Iterator[dict[str, Any]]:
    """Yield a file's tables, and name the file in errors."""
    try:
        with Path(path).expanduser().open(encoding="utf-8-sig") as file:
            text = file.read(_MOST_BYTES + 1)
        if len(text) > _MOST_BYTES:
            raise ValueError(f"it is larger than the limit of {_MOST_BYTES // 10**6} MB")
        # The parser's time grows with the square of a dotted key's length.
        if _LONG_KEY.search(text) or _depth(document := tomllib.loads(text)) > _MOST_DEPTH:
            raise RecursionError
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a strategy file.") from error
    except RecursionError:
        raise InputError(f"{path} is nested over {_MOST_DEPTH} deep. Correct it.") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8 that can be read: {error}.") from error
    try:
        yield document
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _depth(value: Any) -> int:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return 1 + max(map(_depth, parts), default=0)


def strategy_text(strategy: Strategy) -> tuple[str, list[str]]:
    """Return the file's text, and the settings that it cannot hold, which it lists too."""
    unwritten: list[str] = []
    settings = _table(strategy, unwritten)
    head: dict[str, Any] = {"version": _VERSION}
    if unwritten:
        head["unwritten"] = unwritten
    comments = [_HEADING]
    if strategy.esg and strategy.esg.scores.attrs.get("synthetic"):
        comments.append("# Its ESG scores are synthetic, and say nothing about the companies.")
    return "\n".join([*comments, tomli_w.dumps(head | settings)]), unwritten


def _table(item: Any, unwritten: list[str]) -> dict[str, Any]:
    """Return a dataclass's fields as plain values, and add to `unwritten` those that have none."""
    table: dict[str, Any] = {}
    for name in _names(type(item)):
        value = getattr(item, name)
        try:
            if isinstance(value, _SECTIONS):
                table[name] = _table(value, unwritten)
            elif isinstance(item, Preferences) and name in CURVES:
                table[name] = {"kind": _kind(name, value), **_table(value, unwritten)}
            elif isinstance(item, ESG) and isinstance(value, pd.DataFrame):
                dates = [date.isoformat().removesuffix("T00:00:00") for date in value.index]
                table[name] = _plain(value.set_axis(dates).T)
            elif name == "groups" and isinstance(value, pd.Series | dict):
                table[name] = _plain(pd.Series(value).dropna())
            elif name != "extra" or value is not None:
                table[name] = _plain(value)
        except _UnwritableError:
            # Only fields of a strategy or its constraints can be passed to `load_strategy`.
            if not isinstance(item, Strategy | Constraints):
                raise
            unwritten.append(name)
    return table


def _kind(part: str, curve: object) -> str:
    for kind, cls in CURVES[part].items():
        if type(curve) is cls:
            return kind
    raise _UnwritableError


def _strategy(document: dict[str, Any], changes: dict[str, Any]) -> Strategy:
    version = document.pop("version", None)
    if type(version) is not int or version < 1:
        raise InputError(f"A strategy file starts with its format. Write version = {_VERSION}.")
    if version > _VERSION:
        raise InputError(f"The file's version, {version}, is over {_VERSION}. Upgrade cvxmsbp.")
    _check_table(document.setdefault("constraints", {}), "constraints")
    if version == 1:
        document = _stored.strategy_file_of_version_1(document)
    _check_keys(document, [*_names(Strategy), "preset", "unwritten"], "")
    preset = document.pop("preset", "prudent")
    choice("preset", preset, PRESETS)
    unwritten = document.pop("unwritten", [])
    if not (isinstance(unwritten, list) and all(isinstance(name, str) for name in unwritten)):
        raise InputError(f"unwritten must be a list of settings; got {unwritten!r}.")
    if lacking := [name for name in unwritten if name not in changes]:
        raise InputError(
            f"The strategy also had {series(lacking)}, which a file cannot hold. In Python, pass "
            f"{_as_arguments(lacking)} to load_strategy. To do without, delete the line unwritten."
        )
    settings = _limits(document.pop("constraints", {}))
    settings |= {name: _setting(name, value) for name, value in document.items()}
    if "constraints" in changes:
        settings = {name: settings[name] for name in document}
    return changed(PRESETS[preset](), **settings | changes)


def _limits(table: Any) -> dict[str, Any]:
    _check_keys(table, [name for name in _names(Constraints) if name != "extra"], "constraints")
    limits = _restored(table)
    if isinstance(limits.get("groups"), dict):
        groups = _restored(table["groups"], keep_text=True)
        # Several groupings of one asset each are tickers such as VOD.L and BP.L.
        if len(groups) > 1 and all(isinstance(g, dict) and len(g) == 1 for g in groups.values()):
            _refuse_dots(groups)
        limits["groups"] = _labelled(groups)
    return limits


def _section(cls: type, table: Any, name: str) -> dict[str, Any]:
    """Return a section's settings, if they are the arguments of `cls`."""
    _check_keys(table, _names(cls), name)
    needed = [f.name for f in fields(cls) if f.default is MISSING and f.default_factory is MISSING]
    if lacking := [key for key in needed if key not in table]:
        raise InputError(f"[{name}] lacks {series(lacking)}. Add that.")
    return table


def _setting(name: str, value: Any) -> Any:
    """Return the field of a strategy that a key at the top of the file stands for."""
    if name == "preferences":
        curves = _section(Preferences, value, name).keys() & CURVES.keys()
        return Preferences(**value | {part: _curve(part, value[part]) for part in sorted(curves)})
    if name == "expected_returns" and isinstance(value, dict):
        return Equilibrium(**_restored(_section(Equilibrium, value, name)))
    if name == "questionnaire" and value != _NONE:
        fitted = _setting("preferences", _section(Questionnaire, value, name)["preferences"])
        return Questionnaire(**value | {"preferences": fitted})
    if name == "esg" and value != _NONE:
        settings = _restored(_section(ESG, value, name))
        return ESG(**settings | {"scores": _scores(settings["scores"])})
    return _restored(value)


def _curve(part: str, table: Any) -> Any:
    name = f"preferences.{part}"
    _check_table(table, name)
    kind = table.pop("kind", next(iter(CURVES[part])))
    choice(f"the kind of [{name}]", kind, CURVES[part])
    return CURVES[part][kind](**_section(CURVES[part][kind], table, name))


def _scores(table: Any) -> pd.Series | pd.DataFrame:
    _check_table(table, "esg.scores")
    scores = _labelled(table)
    if isinstance(scores, pd.Series):
        return scores
    dates = pd.to_datetime(scores.columns, format="ISO8601", errors="coerce")
    if dates.isna().all() and len(scores) == 1:
        _refuse_dots(table)
    if dates.hasnans:
        raise InputError("Name each table of dated scores as in [esg.scores.2024-01-31].")
    return scores.T.set_axis(dates)


def _labelled(table: dict[Any, Any]) -> pd.Series | pd.DataFrame:
    """Return a table of tables as a frame with a column for each, and any other as a Series."""
    nested = [isinstance(value, dict) for value in table.values()]
    if not table:
        raise InputError("A table by asset needs a value for each asset.")
    if not all(nested):
        _refuse_dots(table)
    return pd.DataFrame(table) if all(nested) else pd.Series(table)


def _names(cls: type) -> list[str]:
    return [field.name for field in fields(cls) if field.init]


def _refuse_dots(table: dict[Any, Any]) -> None:
    """Refuse a table by asset that has a table in it, which is how TOML reads ``BRK.B = 0.1``."""
    for name, value in table.items():
        if isinstance(value, dict):
            while isinstance(value, dict) and value:
                part, value = next(iter(value.items()))
                name = f"{name}.{part}"
            raise InputError(
                f'TOML splits the name {name} at its dot. Write it in quotes: "{name}".'
            )


def _check_table(table: Any, section: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{section} must be a table, under the line [{section}]; got {table!r}.")


def _check_keys(table: Any, known: Collection[str], section: str) -> None:
    _check_table(table, section)
    for key in (key for key in table if key not in known):
        if key in _names(Constraints) and key != "extra":
            remedy = "Move it under [constraints]"
        elif key in (*_names(Strategy), "preset"):
            remedy = "Move it above the first table"
        elif close := difflib.get_close_matches(key, known, n=1):
            remedy = f"The nearest is {close[0]}"
        else:
            remedy = f"The keys are {', '.join(known)}"
        place = f"in [{section}]" if section else "at the top"
        raise InputError(f"There is no key {key!r} {place}. {remedy}.")
    for name in _BY_ASSET:
        if isinstance(table.get(name), dict):
            _refuse_dots(table[name])


def _as_arguments(names: list[str]) -> str:
    return series(f"{name}=" for name in names)


class _UnwritableError(TypeError):
    """A value, such as a function or a table that repeats a label, has no form in TOML."""


def _plain(value: Any) -> Any:
    """Return a value as the dicts, lists, numbers and strings that TOML has."""
    if value is None:
        return _NONE
    if isinstance(value, np.generic | np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return _plain({name: column.dropna() for name, column in value.items()})
    if isinstance(value, Mapping | pd.Series):
        keys = list(value.keys())
        if len(set(keys)) < len(keys):
            raise _UnwritableError
        if all(isinstance(key, str) for key in keys):
            return {key: _plain(item) for key, item in value.items()}
        return [{"key": _plain(key), "value": _plain(item)} for key, item in value.items()]
    raise _UnwritableError


def _restored(value: Any, *, keep_text: bool = False) -> Any:
    """Undo `_plain`, with dicts for all tables. With `keep_text`, ``"none"`` is only a word."""
    if isinstance(value, dict):
        return {key: _restored(item, keep_text=keep_text) for key, item in value.items()}
    if isinstance(value, list) and value and all(map(_is_entry, value)):
        table = {_label(entry["key"]): entry["value"] for entry in value}
        return _restored(table, keep_text=keep_text)
    if isinstance(value, list):
        return [_restored(item, keep_text=keep_text) for item in value]
    return None if value == _NONE and not keep_text else value


def _is_entry(item: Any) -> bool:
    return isinstance(item, dict) and item.keys() == {"key", "value"}


def _label(key: Any) -> Any:
    return tuple(map(_label, key)) if isinstance(key, list) else key
