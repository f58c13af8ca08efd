"""The ``cvxmsbp`` command: a thin layer over `cvxmsbp.study`."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import cvxpy as cp

from cvxmsbp._files import check_folder
from cvxmsbp._messages import as_flags
from cvxmsbp._notes import Notes
from cvxmsbp.cli import account, fit, inputs, plan
from cvxmsbp.cli.arguments import flags_of, parse
from cvxmsbp.errors import CvxmsbpError, InputError
from cvxmsbp.study import backtest, compare, save, sweep
from cvxmsbp.study.reports.save import MAIN_FILES

__all__ = ["main"]

# What a shell reports for a program whose reader has gone: 128 plus SIGPIPE.
_CLOSED_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, or 2 for a user's mistake, or 1 if a solver fails."""
    try:
        try:
            return _main(argv)
        finally:
            # Also after --help. At exit, a failure to write could no longer be caught.
            if sys.stdout is not None:
                sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()
        return _CLOSED_PIPE
    except OSError as error:
        status = _fail(f"The output could not be written: {error}", 2)
        _discard_output()
        return status


def _main(argv: Sequence[str] | None) -> int:
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        # Warnings wait for the end, so that a mistake gives one line and no more.
        with warnings.catch_warnings(record=True) as caught, as_flags(flags_of(arguments)):
            warnings.simplefilter("always", UserWarning)
            output = _run(arguments)
    except (CvxmsbpError, OSError) as error:
        return _fail(error, 2)
    except (cp.SolverError, MemoryError) as error:
        return _fail(error, 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _write(f"cvxmsbp: warning: {_one_line(message)}", sys.stderr)
    _write(output, sys.stdout)
    return 0


def _write(text: str, stream: TextIO | None) -> None:
    """Print what the stream can encode. Python gives None for one that was closed at the start."""
    if stream is not None:
        encoding = stream.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _discard_output() -> None:
    """Point each stream that cannot be written at the null device, for Python's last flush."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _run(arguments: Namespace) -> str:
    """Run the command, and return what it prints."""
    from cvxmsbp._jit import compile_progress  # It loads Numba, which --help does not need.

    if arguments.command == "fit":
        return fit.run(arguments)
    inputs.check_companions(arguments)
    if arguments.out:
        folder = check_folder(arguments.out, MAIN_FILES)
        if arguments.file and folder.resolve() == Path(arguments.file).expanduser().resolve():
            raise InputError(f"{folder} is an input. Write the results to another folder.")
    returns = inputs.returns(arguments)
    is_watched = sys.stderr is not None and sys.stderr.isatty()
    with compile_progress(is_watched):
        if arguments.command == "plan":
            return plan.run(arguments, returns)
        return _run_study(arguments, returns, is_watched)


def _run_study(arguments: Namespace, returns: Any, progress: bool) -> str:
    is_backtest = arguments.command == "backtest"
    strategy = inputs.strategies(arguments) if is_backtest else inputs.strategy(arguments)
    options = inputs.given(arguments, "risk_free", "n_jobs", "wealth", "on_failure")
    if is_backtest:
        returns, options["benchmark"] = inputs.split_benchmark(arguments, returns)
    elif arguments.holdings:
        notes = Notes()
        prices = account.prices(arguments, returns, notes)
        options["holdings"] = account.statement(arguments, prices, arguments.hold or (), notes)
        notes.check()
    if arguments.command != "compare":
        options |= inputs.given(arguments, "tau1", "tau2") | {"progress": progress}
    if arguments.command == "sweep":
        options |= inputs.given(arguments, "kappa")
    studies: dict[str, Any] = {"compare": compare, "sweep": sweep, "backtest": backtest}
    study = studies[arguments.command](returns, strategy, **options)
    source = arguments.file or "Example data"
    lines = [f"{source}: {study.settings['data']}.", *study.notes, str(study)]
    if arguments.out:
        lines.append(str(save(study, arguments.out, title=arguments.title)))
    return "\n".join(lines)


def _fail(error: object, status: int) -> int:
    _write(f"cvxmsbp: error: {_one_line(str(error) or type(error).__name__)}", sys.stderr)
    return status


def _one_line(message: str) -> str:
    return " ".join(line.strip() for line in message.splitlines())
