"""The options of ``cvxmsbp plan`` that look years ahead, or that go on the client's report."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any

from charset_normalizer import from_bytes

from cvxmsbp.cli import values
from cvxmsbp.errors import InputError

PROJECTION = ("years", "withdraw", "goal", "inflation", "fee")
"""The options that are arguments of a `Projection`."""
# About thirty pages of text.
_LONGEST_DISCLOSURE = 100_000


def add_options(add: Any, command: str) -> None:
    """Add the options to a command's group."""
    if command != "plan":
        return
    money, rate = {"type": float, "metavar": "X"}, {"type": values.fraction, "metavar": "X"}
    add("--years", type=int, metavar="N", help="project the wealth this far, in today's money")
    add("--withdraw", **money, help="money taken out at each year's end; negative to save")
    add("--goal", **money, help="the wealth to have after --years")
    add("--inflation", **rate, help="yearly (default: 2%%)")
    add("--fee", **rate, help="yearly, as a share of the wealth (default: 0)")
    add("--adviser", metavar="TEXT", help="who prepared the report")
    add("--disclosure", metavar="FILE", help="plain text for the end of the report")


def disclosure(arguments: Namespace) -> str | None:
    """Read the text of --disclosure."""
    if arguments.disclosure is None:
        return None
    with open(os.path.expanduser(arguments.disclosure), "rb") as file:
        content = file.read(_LONGEST_DISCLOSURE + 1)
    text = from_bytes(content, cp_isolation=["utf_8", "utf_16", "cp1252"], threshold=0.5).best()
    is_document = content.startswith((b"%PDF", b"{\\rtf", b"PK"))
    if text is None or is_document or len(content) > _LONGEST_DISCLOSURE:
        raise InputError(
            f"{arguments.disclosure} is not plain text of at most {_LONGEST_DISCLOSURE:,} bytes. "
            "Save the disclosure as a text file in UTF-8."
        )
    return str(text)
