"""What a public reader left in a table's ``attrs``, as a typed record."""

from typing import Any, NamedTuple


class Source(NamedTuple):
    """How a table was read. All is empty for a table that no reader made."""

    file: str | None
    """The path of a file or folder of returns. A report shows only its last part."""
    warnings: list[str]
    notes: list[str]
    """The reader's choices, without its warnings."""


def source_of(table: Any) -> Source:
    """Take a reader's entries from ``table.attrs``, where users keep things of their own too."""
    attrs = getattr(table, "attrs", {})
    notes, warnings = (_sentences(attrs.get(key)) for key in ("notes", "warnings"))
    file = attrs.get("file") if "kind" in attrs else None
    return Source(
        file if isinstance(file, str) else None,
        [note for note in notes if note in warnings],
        [note for note in notes if note not in warnings],
    )


def _sentences(value: Any) -> list[str]:
    return [item for item in value if isinstance(item, str)] if isinstance(value, list) else []
