"""How the values of options are typed.

A *form* is what `argparse` must know of an option besides its flag and its help.
"""

from argparse import ArgumentTypeError, BooleanOptionalAction
from decimal import Decimal
from typing import Any

import pandas as pd

# As a value, this takes a setting out of a strategy. None itself means "not given".
NONE = "none"


def number(text: str) -> float:
    """Read a plain number."""
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number") from None


def fraction(text: str) -> float:
    """Read ``0.1`` or ``10%``."""
    if not text.strip().endswith("%"):
        return number(text)
    try:
        # In binary, 0.7 / 100 is not 0.007.
        return float(Decimal(text.strip()[:-1]) / 100)
    except ArithmeticError:
        raise ArgumentTypeError(f"{text!r} is not a percentage such as 2.5%") from None


def count(text: str) -> int:
    """Read a whole number."""
    if not text.removeprefix("-").isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def span(text: str) -> float | tuple[float | None, float | None]:
    """Read a fraction, or the range ``LEAST:MOST``, of which either end may be left out."""
    if ":" not in text:
        return fraction(text)
    least, most = (fraction(end) if end.strip() else None for end in text.split(":", 1))
    if least is None and most is None:
        raise ArgumentTypeError(f"{text!r} is not a range such as 5%:20%")
    return least, most


def date(text: str) -> pd.Period:
    """Read a year, a month or a day."""
    try:
        if text[:4].isdigit():
            return pd.Period(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a date such as 2018, 2018-03 or 2018-03-01")


def period(text: str) -> str | int:
    """Read a period's name, or a count of rows."""
    return int(text) if text.isdecimal() else text


Form = dict[str, Any]
FILE: Form = {"metavar": "FILE"}
NAME: Form = {"metavar": "NAME"}
TEXT: Form = {"metavar": "TEXT"}
NUMBER: Form = {"type": number, "metavar": "X"}
FRACTION: Form = {"type": fraction, "metavar": "X"}
COUNT: Form = {"type": count, "metavar": "N"}
DATE: Form = {"type": date, "metavar": "DATE"}
SWITCH: Form = {"action": BooleanOptionalAction}


def repeated(form: Form) -> Form:
    """Return the form of an option that may be given several times."""
    return form | {"action": "append"}


def or_none(form: Form, *words: str) -> Form:
    """Return the form that also takes `NONE` and these words."""
    return form | {"type": lambda text: text if text in (NONE, *words) else form["type"](text)}


def grid(form: Form) -> Form:
    """Return the form of values between commas."""
    return {"type": lambda text: list(map(form["type"], text.split(","))), "metavar": "X,..."}


def named(form: Form, noun: str) -> Form:
    """Return the form ``[NAME=]VALUE``, which may be repeated, and gives pairs."""

    def pair(text: str) -> tuple[str, Any]:
        name, _, value = text.rpartition("=")
        try:
            return name, form["type"](value)
        except ArgumentTypeError as error:
            raise ArgumentTypeError(f"{error}. Write {noun.upper()}=X") from None

    return repeated({"type": pair, "metavar": f"[{noun.upper()}=]X"})
