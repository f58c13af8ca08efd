"""``cvxmsbp fit``: write a questionnaire, or turn its answers into options for the other commands.

Only the options go to standard output, so that a shell can pass them on.
"""

import csv
import datetime
import math
import os
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cvxmsbp._notes import quoted, reading, series
from cvxmsbp.cli.inputs import given
from cvxmsbp.cpt.fitting import PreferenceFit, fit_preferences
from cvxmsbp.cpt.lottery_pairs import Lottery
from cvxmsbp.data.readers.cells.files import read_grid
from cvxmsbp.data.readers.cells.numbers import is_missing, to_float
from cvxmsbp.data.readers.names import plain
from cvxmsbp.data.readers.tables.find import undated_table
from cvxmsbp.errors import DataError, InputError
from cvxmsbp.portfolio import Questionnaire, load_strategy, save_strategy
from cvxmsbp.portfolio.strategy import PRESETS


class Question(NamedTuple):
    """A choice between A, `outcome` with a `chance` or else `otherwise`, and B, `sure`."""

    outcome: float
    chance: float
    otherwise: float
    sure: float

    def lotteries(self) -> tuple[Lottery, Lottery]:
        """Return A and B."""
        return ([self.outcome, self.otherwise], [self.chance, 1 - self.chance]), self.sure

    def options(self) -> tuple[str, str]:
        """Return A and B in words."""
        gamble = f"{_in_words(self.outcome)} with a chance of {100 * self.chance:g}%"
        rest, sure = _in_words(self.otherwise), _in_words(self.sure)
        return f"{gamble}, otherwise {rest}", f"{sure} for sure"

    def __str__(self) -> str:
        return "A: {}. B: {}.".format(*self.options())


# In percent. Most were picked from a grid of round figures, to minimise the mean variance of the
# estimates over a wide range of investors. Four long shots were added, since portfolios have tails.
# fmt: off
_PERCENT = (
    (30, 50, -30, 0), (50, 75, 5, 30), (-40, 75, -5, -30), (20, 75, -30, 0), (50, 10, -2, 2),
    (40, 75, 0, 25), (-40, 25, 0, -4), (40, 90, -30, 0), (50, 5, 0, 5), (50, 25, -10, 0),
    (-40, 75, 0, -25), (50, 95, 0, 25), (20, 50, -30, -2), (-20, 10, 0, -3), (40, 75, -30, 0),
    (50, 25, -2, 0), (-40, 90, -5, -30), (40, 95, 0, 30), (5, 90, -30, -2), (50, 50, -20, 0),
    (-40, 5, 0, -4), (30, 10, 0, 5), (50, 25, -20, -5), (-30, 75, 0, -20), (10, 75, -30, -2),
    (50, 90, 0, 25), (50, 25, -5, 0), (-40, 10, 0, -3), (50, 25, -30, -5), (40, 90, 0, 30),
    (50, 10, -5, 0), (-40, 95, 0, -25), (50, 50, -30, -5), (40, 75, 5, 30), (50, 25, -15, 0),
    (50, 75, -30, 0),
)
# fmt: on
QUESTIONS = tuple(Question(*(x / 100 for x in row)) for row in _PERCENT)

_NEEDED = ("answer", *Question._fields)


class Response(NamedTuple):
    """A question, and the option taken: 0 for A, and 1 for B."""

    question: Question
    taken: int


def write_questions(path: Path) -> None:
    """Write the questionnaire to a new file."""
    try:
        with path.open("x", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["question", *_NEEDED])
            writer.writerows([question, "", *question] for question in QUESTIONS)
    except FileExistsError:
        raise InputError(
            f"{path} exists already, and may hold answers. Name a new file: "
            "cvxmsbp fit --questions FILE."
        ) from None


def read_answers(
    path: Path, *, sheet: str | None = None, encoding: str | None = None
) -> list[Response]:
    """Read the answered rows of a questionnaire, as a spreadsheet or an editor saves it.

    A question is taken from its numbers, and not from its wording.
    """
    answers = []
    with reading(path) as notes:
        grid = read_grid(path, notes, None, sheet, encoding)
        table = undated_table(grid, notes)
        headings = [plain(name) for name in table.names]
        if any(headings.count(name) != 1 for name in _NEEDED):
            raise DataError(
                f"this is not a questionnaire, which has one column each named {series(_NEEDED)}. "
                "Write one with cvxmsbp fit --questions"
            )
        for row in table.rows:
            cells = dict(zip(headings, grid.cells[row], strict=True))
            answer = plain(cells["answer"])
            if is_missing(cells["answer"]):
                continue
            if answer not in ("a", "b"):
                raise DataError(
                    f"row {row + 1}: the answer must be A, B or blank; got "
                    f"{quoted(cells['answer'])}"
                )
            answers.append(Response(_question(cells, f"row {row + 1}"), "ab".index(answer)))
        if not answers:
            raise DataError("the file holds no answers. Write A or B in its answer column")
    return answers


def _question(cells: dict[str, str], where: str) -> Question:
    question = Question(*(_fraction(cells[name], name, where) for name in Question._fields))
    if not 0 <= question.chance <= 1:
        raise DataError(
            f"{where}: the chance must be from 0 to 1, such as 0.25 or 25%; got {cells['chance']}"
        )
    if min(question) < -1:
        raise DataError(
            f"{where}: a return of {min(question):g} loses more than everything. Write a loss of "
            "ten percent as -0.1 or -10%"
        )
    return question


def _fraction(text: str, name: str, where: str) -> float:
    # No return here is in the thousands, so either mark is a decimal one.
    number = to_float(text, "," if "," in text else ".")
    if not math.isfinite(number):
        raise DataError(
            f"{where}: {name} must be a number, such as 0.25 or 25%; got {quoted(text)}"
        )
    return number / 100 if "%" in text else number


def _in_words(gain: float) -> str:
    return f"{'gain' if gain > 0 else 'lose'} {100 * abs(gain):g}%" if gain else "break even"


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
