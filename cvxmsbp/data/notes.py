"""What the package tells its user about the choices that it made."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike

from cvxmsbp.errors import DataError, DataWarning

FilePath = str | PathLike[str]


@dataclass
class Notes:
    """Plain sentences about some work, of which those that affect results are also warnings."""

    sentences: list[str] = field(default_factory=list)
    doubts: dict[str, type[Warning]] = field(default_factory=dict)

    def add(self, sentence: str) -> None:
        """Record a choice that needs no attention."""
        self.sentences.append(sentence)

    def warn(self, sentence: str, category: type[Warning] = DataWarning) -> None:
        """Record, once, something that changes or threatens results."""
        if sentence not in self.doubts:
            self.sentences.append(sentence)
            self.doubts[sentence] = category

    def emit(self, depth: int = 1) -> None:
        """Give the warnings, at the line that lies `depth` calls above the caller."""
        for doubt, category in self.doubts.items():
            warnings.warn(doubt, category, stacklevel=depth + 2)


@contextmanager
def reading(path: FilePath) -> Iterator[Notes]:
    """Collect notes, name the file in errors, and give the warnings if the reading succeeds."""
    notes = Notes()
    try:
        yield notes
    except DataError as error:
        raise DataError(f"{path}: {str(error).rstrip('.')}.") from error.__cause__
    # Past this generator, contextlib and the reader, to the user's line.
    notes.emit(depth=3)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items on one line, and count the rest."""
    words = [" ".join(str(item).split()) for item in items]
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most} more"


def quoted(cell: object) -> str:
    """Show a cell in a message, on one line and at a bounded length."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")
