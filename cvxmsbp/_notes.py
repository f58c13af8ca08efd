"""What the package tells its user about the choices that it made."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike

import numpy as np
import pandas as pd

from cvxmsbp._messages import warn
from cvxmsbp.errors import DataError, DataWarning, InputError

FilePath = str | PathLike[str]


class Problems(DataError):
    """All that is wrong with some input, each with its remedy."""

    def __init__(self, problems: list[str]) -> None:
        super().__init__(problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        numbered = (f"({place}) {problem}" for place, problem in enumerate(self.problems, 1))
        return "\n".join([f"There are {len(self.problems)} problems.", *numbered])


@dataclass
class Notes:
    """Plain sentences about some work, of which those that affect results are also warnings."""

    sentences: list[str] = field(default_factory=list)
    doubts: dict[str, type[Warning]] = field(default_factory=dict)
    likely_cause: str = ""
    """A doubt that may explain any error that follows it."""
    stops: list[str] = field(default_factory=list)
    """The problems that must end the work, gathered so that the user learns of all at once."""

    def stop(self, sentence: str) -> None:
        """Record a problem, with its remedy, and go on looking for others."""
        self.stops.append(sentence.rstrip(".") + ".")

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Record an `InputError` as a problem, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.stops += getattr(error, "problems", [str(error)])

    def check(self) -> None:
        """Raise one `DataError` that lists every problem, if there is any."""
        problems, self.stops = list(dict.fromkeys(self.stops)), []
        if problems:
            raise Problems(problems)

    def add(self, sentence: str) -> None:
        """Record, once, a choice that needs no attention."""
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, sentence: str, category: type[Warning] = DataWarning) -> None:
        """Record, once, something that changes or threatens results."""
        self.add(sentence)
        self.doubts.setdefault(sentence, category)

    def adopt(self, other: Notes) -> None:
        """Take over the warnings of work that was done elsewhere."""
        for doubt, category in other.doubts.items():
            self.warn(doubt, category)

    def emit(self, depth: int = 1) -> None:
        """Give the warnings, at the line that lies `depth` calls above the caller."""
        for doubt, category in self.doubts.items():
            warn(doubt, category, stacklevel=depth + 2)


@contextmanager
def naming(source: object, notes: Notes) -> Iterator[None]:
    """Raise the problems that the block records or raises, and name the file in each."""
    try:
        yield
        notes.check()
    except DataError as error:
        problems = [*notes.stops, *getattr(error, "problems", [str(error)])]
        named = [f"{source}: {problem.rstrip('.')}." for problem in problems]
        named[-1] = f"{named[-1]} {notes.likely_cause}".strip()
        notes.stops, notes.likely_cause = [], ""
        raise Problems(named) from error.__cause__


@contextmanager
def reading(path: FilePath) -> Iterator[Notes]:
    """Collect notes, name the file in errors, and give the warnings if the reading succeeds."""
    notes = Notes()
    with naming(path, notes):
        yield notes
    # Past this generator, contextlib and the reader, to the user's line.
    notes.emit(depth=3)


def row_label(value: object) -> str:
    """Print the label of a row: ``2024-01-31`` for a date, and ``row 7`` for anything else."""
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value).date())
    return f"row {value}"


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items on one line, and count the rest."""
    words = [" ".join(str(item).split()) for item in items]
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most} more"


def series(words: Iterable[str]) -> str:
    """Join words as ``a, b and c``."""
    *leading, last = words
    return f"{', '.join(leading)} and {last}" if leading else last


def quoted(cell: object) -> str:
    """Show a cell in a message, on one line and at a bounded length."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")
