"""``cvxmsbp fit``: write a questionnaire, or turn its answers into options for the other commands.

Only the options go to standard output, so that a shell can pass them on.
"""

from __future__ import annotations

import datetime
import os
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from cvxmsbp.cli.inputs import given
from cvxmsbp.cli.questionnaire import QUESTIONS, Response, read_answers, write_questions
from cvxmsbp.cpt.fitting import PreferenceFit, fit_preferences
from cvxmsbp.errors import DataError, InputError
from cvxmsbp.portfolio import Questionnaire, load_strategy, save_strategy
from cvxmsbp.portfolio.strategy import PRESETS

# A questionnaire is short, so its fit leans on the standard values.
_SHRINKAGE = 1.0

_DEFAULT_FILE = "questions.csv"
_SIDES = ("gain", "loss")
_FIT_OPTIONS = ("value", "weighting", "fix", "shrinkage", "out", "strategy")


def run(arguments: Namespace) -> str:
    """Run the command, and return what belongs on standard output."""
    if arguments.questions:
        return _write(arguments)
    if arguments.out is not None and os.path.lexists(os.path.expanduser(arguments.out) or "."):
        raise InputError(f"{arguments.out!r} exists, and may hold your work. Name a new file.")
    if not arguments.file:
        raise InputError("Name a file of answers, or write one to fill in with --questions.")
    source = arguments.strategy or "prudent"
    base = PRESETS[source]() if source in PRESETS else load_strategy(source)
    answers = read_answers(Path(arguments.file), sheet=arguments.sheet, encoding=arguments.encoding)
    fit = _fit(answers, arguments)
    lines = [str(fit)]
    if arguments.out:
        record = Questionnaire(
            date=datetime.date.today().isoformat(),
            chosen=[question.options()[taken] for question, taken in answers],
            rejected=[question.options()[1 - taken] for question, taken in answers],
            preferences=fit.preferences,
            established=fit.established,
        )
        # The questionnaire does not ask for a reference point, so the strategy keeps its own.
        preferences = replace(fit.preferences, reference=base.preferences.reference)
        strategy = replace(base, preferences=preferences, questionnaire=record)
        path = save_strategy(strategy, arguments.out)
        name = f"the {source} preset" if source in PRESETS else source
        lines.append(f"Wrote {path}: {name}, with these preferences and the answers.")
        lines.append(f"Use it as in: cvxmsbp plan --strategy {path}")
    print(*lines, sep="\n", file=sys.stderr)
    start = f"--strategy {source} " if arguments.strategy in PRESETS else ""
    return start + _as_flags(fit, arguments.weighting)


def _as_flags(fit: PreferenceFit, weighting: str | None) -> str:
    """Return the fitted preferences as options of the other commands."""
    found = {name: f"{x:.4g}" for name, x in fit.parameters.items()}
    if "gain_rate" in found:
        flags = [f"--exponential {found['gain_rate']} {found['loss_rate']}"]
    else:
        flags = [
            f"--{s}-exponent {found.get('exponent') or found[s + '_exponent']}" for s in _SIDES
        ]
        flags.append(f"--loss-aversion {found['loss_aversion']}")
    if weighting:
        flags.append(f"--weighting {weighting}")
    return " ".join(flags + [f"--{s}-weighting {found[s + '_weighting']}" for s in _SIDES])


def _write(arguments: Namespace) -> str:
    for name in given(arguments, *_FIT_OPTIONS):
        raise InputError(f"--{name} is for fitting answers. Leave it out with --questions.")
    path = Path(arguments.file or _DEFAULT_FILE)
    write_questions(path)
    return (
        f"Wrote {len(QUESTIONS)} questions to {path}. Each is about the whole portfolio's return "
        f"over a year.\nWrite A or B in the answer column, then run: cvxmsbp fit {path}"
    )


def _fit(answers: list[Response], arguments: Namespace) -> PreferenceFit:
    fit = fit_preferences(
        [question.lotteries()[taken] for question, taken in answers],
        [question.lotteries()[1 - taken] for question, taken in answers],
        **given(arguments, "value", "weighting"),
        fixed={name.strip().replace("-", "_"): x for name, x in arguments.fix or []},
        shrinkage=_SHRINKAGE if arguments.shrinkage is None else arguments.shrinkage,
    )
    if fit.is_coin_tosses:
        raise DataError(
            f"{arguments.file}: the fit explains these {len(answers)} answers no better than coin "
            "tosses do, so it says nothing of the client. Check that A and B are not swapped, "
            "leave out any --fix or --shrinkage, or go through all the questions again."
        )
    return fit
