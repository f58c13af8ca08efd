"""``cvxmsbp fit``: write a questionnaire, or turn its answers into options for the other commands.

Only the options go to standard output, so that a shell can pass them on.
"""

from __future__ import annotations

import os
import sys
from argparse import ArgumentTypeError, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvxmsbp._messages import warn
from cvxmsbp.cli.questionnaire import QUESTIONS, read_answers, write_questions
from cvxmsbp.cpt.families import VALUES
from cvxmsbp.cpt.fitting import PreferenceFit, fit_preferences
from cvxmsbp.errors import DataWarning, InputError
from cvxmsbp.portfolio import load_strategy, save_strategy
from cvxmsbp.portfolio.strategy import PRESETS, changed

# A questionnaire is short, so its fit leans on the standard values.
_SHRINKAGE = 1.0

_PURPOSE = "fit an investor's preferences to a questionnaire"
_DEFAULT_FILE = "questions.csv"
# The weightings that the other commands take.
_WEIGHTINGS = ("tversky-kahneman", "prelec")
_FIT_OPTIONS = ("value", "weighting", "fix", "shrinkage", "out", "strategy")


def add_command(commands: Any) -> None:
    """Add the command to the parser's subcommands."""
    add = commands.add_parser(
        "fit", help=_PURPOSE, description=_PURPOSE, allow_abbrev=False
    ).add_argument
    add("file", nargs="?", metavar="FILE", help="the answered questionnaire, or the one to write")
    add(
        "--questions",
        action="store_true",
        help=f"write the questions to FILE (default: {_DEFAULT_FILE})",
    )
    add("--out", metavar="FILE", help="write the strategy with these preferences, as TOML")
    add(
        "--strategy",
        metavar="FILE",
        help="the strategy that gets the preferences: a file, or the preset 'prudent' (best for "
        "advice), 'trading' or 'paper' (default: trading)",
    )
    add("--sheet", metavar="NAME", help="the workbook's sheet, if several hold tables")
    add("--encoding", metavar="NAME", help="if the text is not UTF-8, UTF-16 or Windows-1252")
    add("--value", choices=VALUES, help="default: power, with one exponent for both sides")
    add("--weighting", choices=_WEIGHTINGS, help="default: tversky-kahneman")
    add(
        "--fix",
        action="append",
        type=_fixed,
        metavar="NAME=X",
        help="hold a parameter, such as exponent=1; may be repeated",
    )
    add(
        "--shrinkage",
        type=float,
        metavar="X",
        help=f"the pull toward the standard values; 0 is none (default: {_SHRINKAGE:g})",
    )


def run(arguments: Namespace) -> str:
    """Run the command, and return what belongs on standard output."""
    if arguments.questions:
        return _write(arguments)
    if arguments.out is not None and os.path.lexists(os.path.expanduser(arguments.out) or "."):
        raise InputError(f"{arguments.out!r} exists, and may hold your work. Name a new file.")
    source = arguments.strategy or "trading"
    base = PRESETS[source]() if source in PRESETS else load_strategy(source)
    fit = _fit(arguments)
    print(fit, file=sys.stderr)
    if arguments.out:
        # The questionnaire does not ask for a reference point, so the strategy keeps its own.
        preferences = replace(fit.preferences, reference=base.preferences.reference)
        path = save_strategy(changed(base, preferences=preferences), arguments.out)
        print(f"Wrote {path}. Use it as in: cvxmsbp plan --strategy {path}", file=sys.stderr)
    start = {"strategy": source} if arguments.strategy in PRESETS else {}
    return _as_flags(start | _options(fit, arguments.weighting))


def _options(fit: PreferenceFit, weighting: str | None) -> dict[str, Any]:
    """Return the fitted preferences under the names of the other commands' options."""
    found = {name: float(f"{x:.4g}") for name, x in fit.parameters.items()}
    chosen: dict[str, Any] = {}
    if "gain_rate" in found:
        chosen["exponential"] = [found["gain_rate"], found["loss_rate"]]
    else:
        for name in "gain_exponent", "loss_exponent":
            chosen[name] = found.get(name, found.get("exponent"))
        chosen["loss_aversion"] = found["loss_aversion"]
    if weighting:
        chosen["weighting"] = weighting
    return chosen | {name: found[name] for name in ("gain_weighting", "loss_weighting")}


def _as_flags(chosen: dict[str, Any]) -> str:
    words = []
    for name, given in chosen.items():
        words.append("--" + name.replace("_", "-"))
        words.extend(map(str, given if isinstance(given, list) else [given]))
    return " ".join(words)


def _write(arguments: Namespace) -> str:
    for name in _FIT_OPTIONS:
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name} is for fitting answers. Leave it out with --questions.")
    path = Path(arguments.file or _DEFAULT_FILE)
    write_questions(path)
    return (
        f"Wrote {len(QUESTIONS)} questions to {path}. Each is about the whole portfolio's return "
        f"over a year.\nWrite A or B in the answer column, then run: cvxmsbp fit {path}"
    )


def _fit(arguments: Namespace) -> PreferenceFit:
    if not arguments.file:
        raise InputError("Name a file of answers, or write one to fill in with --questions.")
    answers = read_answers(Path(arguments.file), sheet=arguments.sheet, encoding=arguments.encoding)
    if answers.blank:
        rows = ", ".join(map(str, answers.blank))
        warn(f"Rows without an answer were left out: {rows}.", DataWarning, stacklevel=2)
    return fit_preferences(
        answers.chosen,
        answers.rejected,
        value=arguments.value or VALUES[0],
        weighting=arguments.weighting or _WEIGHTINGS[0],
        fixed=dict(arguments.fix or []),
        shrinkage=_SHRINKAGE if arguments.shrinkage is None else arguments.shrinkage,
    )


def _fixed(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip().replace("-", "_"), float(value)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not NAME=X, such as exponent=1") from None
