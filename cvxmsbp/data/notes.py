"""What a reader tells its user about the choices that it made."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike

from cvxmsbp.errors import DataError, DataWarning

FilePath = str | PathLike[str]


@dataclass
class Notes:
    """Plain sentences about one file, of which those that affect results are also warnings."""

    sentences: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def add(self, sentence: str) -> None:
        """Record a choice that needs no attention."""
        self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record something that changes or threatens results."""
        self.sentences.append(sentence)
        self.doubts.append(sentence)


@contextmanager
def reading(path: FilePath) -> Iterator[Notes]:
    """Collect notes, name the file in errors, and give the warnings if the reading succeeds."""
    notes = Notes()
    try:
        yield notes
    except DataError as error:
        raise DataError(f"{path}: {str(error).rstrip('.')}.") from error.__cause__
    for doubt in notes.doubts:
        # Past this generator, contextlib and the reader, to the user's line.
        warnings.warn(doubt, DataWarning, stacklevel=4)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items on one line, and count the rest."""
    words = [" ".join(str(item).split()) for item in items]
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most} more"


def quoted(cell: object) -> str:
    """Show a cell in a message, on one line and at a bounded length."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")
