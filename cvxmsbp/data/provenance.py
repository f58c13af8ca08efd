"""What a reader leaves in a table's ``attrs``, and how a study takes it back.

Users keep their own things in ``attrs`` too, so nothing there is trusted to be a reader's.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from cvxmsbp._notes import FilePath, Finding, Notes, Place
from cvxmsbp.data.quality import calendar

# One JSON string: pandas copies attrs deeply at each step, and saves them to Parquet as JSON.
_RECORD = "cvxmsbp"
_RETURNS_KEYS = {"kind", "notes", "warnings", "file"}


def full_path(path: FilePath) -> str:
    """Give the absolute path, with ``~`` expanded."""
    return os.path.abspath(os.path.expanduser(path))


def reader_attrs(files: Iterable[FilePath], assets: pd.Index, notes: Notes) -> dict[str, Any]:
    """Give the ``attrs`` that every reader's result has."""
    record = {
        "files": [full_path(file) for file in files],
        "assets": list(assets),
        "findings": {template: found.places for template, found in notes.findings.items()},
    }
    return {"notes": notes.sentences, _RECORD: json.dumps(record)}


def source_files(table: Any) -> list[str]:
    """Give the files that a table was read from."""
    return _record(table).get("files", [])


def source_name(returns: Any) -> str | None:
    """Give the file or folder that `read_returns` read."""
    name = _returns_attrs(returns).get("file")
    return name if isinstance(name, str) else None


def remarks(table: Any) -> list[str]:
    """Give the notes on a table, without the warnings of `read_returns`."""
    warned = _sentences(_returns_attrs(table), "warnings")
    return [note for note in _sentences(_attrs(table), "notes") if note not in warned]


def own_warnings(returns: Any) -> list[str]:
    """Give the warnings of `read_returns` that concern the dates and assets still in `returns`."""
    sentences = _sentences(_returns_attrs(returns), "warnings")
    if not sentences:
        return []
    record = _record(returns)
    dates = calendar(returns.index)
    assets = set(returns.columns)
    known = set(record.get("assets", []))
    # After a renaming, nothing tells which assets have gone.
    gone = known - assets if assets <= known else set()
    narrowed = {}
    for template, entries in record.get("findings", {}).items():
        places = [Place(*entry) for entry in entries]
        remaining = tuple(place for place in places if place.asset not in gone)
        own = Finding(template, remaining).within(dates)
        narrowed[Finding(template, tuple(places)).sentence] = own.sentence if own.places else ""
    return list(filter(None, (narrowed.get(sentence, sentence) for sentence in sentences)))


def _attrs(table: Any) -> dict[Any, Any]:
    return table.attrs if isinstance(table, pd.DataFrame | pd.Series) else {}


def _returns_attrs(table: Any) -> dict[Any, Any]:
    attrs = _attrs(table)
    return attrs if attrs.keys() >= _RETURNS_KEYS else {}


def _sentences(attrs: dict[Any, Any], key: str) -> list[str]:
    value = attrs.get(key)
    is_text = isinstance(value, list) and all(isinstance(item, str) for item in value)
    return attrs[key] if is_text else []


def _record(table: Any) -> dict[str, Any]:
    try:
        record = json.loads(_attrs(table)[_RECORD])
    except (KeyError, TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}
