"""The ``cvxmsbp`` command: a thin layer over `cvxmsbp.study`."""

from __future__ import annotations

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from cvxmsbp.cli import fit, inputs
from cvxmsbp.cli.arguments import build_parser
from cvxmsbp.errors import CvxmsbpError
from cvxmsbp.study import backtest, compare, save, sweep
from cvxmsbp.study.files import output_paths

__all__ = ["main"]

_HINT = re.compile(
    r"(?<![\w-])(kind|column|keep|dayfirst|decimal|sheet|encoding|period|covariance|rows_per_year"
    r"|missing|esg|wealth_floor|wealth|terminal|lookback|groups|group_limits)=(?=([\w\"'])?)"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, or 2 for a user's mistake, or 1 if a solver fails."""
    try:
        arguments = build_parser().parse_args(argv)
        # Warnings wait for the end, so that a mistake gives one line and no more.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            output = fit.run(arguments) if arguments.command == "fit" else _run(arguments)
    except (CvxmsbpError, OSError) as error:
        return _fail(error, 2)
    except (cp.SolverError, MemoryError) as error:
        return _fail(error, 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"cvxmsbp: warning: {_in_flags(message)}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"
    print(output.encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _run(arguments: Namespace) -> str:
    inputs.check_companions(arguments)
    given = vars(arguments)
    files = [given[name] for name in ("file", "esg", "groups", "holdings") if given.get(name)]
    if arguments.out:
        output_paths(arguments.out, files)
    returns, strategy = inputs.returns(arguments), inputs.strategy(arguments)
    options = inputs.given(
        arguments, "risk_free", "n_jobs", "wealth", "horizon", "lookback", "cost_bps", "on_failure"
    )
    if given.get("holdings"):
        options["holdings"] = inputs.holdings(arguments)
    if arguments.command != "compare":
        options |= inputs.given(arguments, "tau1", "tau2") | {"progress": sys.stderr.isatty()}
    if arguments.command == "sweep":
        options |= inputs.given(arguments, "kappa")
    studies: dict[str, Any] = {"compare": compare, "sweep": sweep, "backtest": backtest}
    study = studies[arguments.command](returns, strategy, **options)

    lines = [
        f"{arguments.file or 'Example data'}: {study.settings['data']}.",
        *map(_in_flags, study.notes),
        str(study),
    ]
    if arguments.out:
        lines.append("Wrote " + ", ".join(map(str, save(study, arguments.out, inputs=files))))
    return "\n".join(lines)


def _fail(error: object, status: int) -> int:
    print(f"cvxmsbp: error: {_in_flags(str(error) or type(error).__name__)}", file=sys.stderr)
    return status


def _in_flags(message: str) -> str:
    """Put a message on one line, with the library's ``name=value`` hints written as flags."""
    message = message.replace("dayfirst=True", "--dayfirst").replace(
        "dayfirst=False", "--no-dayfirst"
    )

    def flag(match: re.Match[str]) -> str:
        name = {"missing": "esg_missing", "group_limits": "group_limit"}.get(match[1], match[1])
        return f"--{name.replace('_', '-')}{' ' * bool(match[2])}"

    return " ".join(re.sub(_HINT, flag, message).split())
