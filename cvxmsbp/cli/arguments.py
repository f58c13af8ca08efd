"""The command's options. Defaults belong to the library, so those here are None."""

from __future__ import annotations

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

from cvxmsbp import __version__
from cvxmsbp.cli import fit, limits, plan, values
from cvxmsbp.data.esg import MISSING
from cvxmsbp.data.moments import COVARIANCES
from cvxmsbp.data.readers.holdings import UNITS
from cvxmsbp.data.readers.infer.kinds import KINDS
from cvxmsbp.errors import InputError
from cvxmsbp.portfolio.strategy import UTILITIES

_COMMANDS = {
    "plan": "forecast from the latest rows, and give orders from what is held",
    "compare": "plan with MSBP, fused LASSO and 1/n, in-sample",
    "sweep": "compare over grids of tau1, tau2 and kappa, in-sample",
    "backtest": "walk forward, out-of-sample and net of costs",
}

# The library's arguments whose flags have other names.
_RENAMED = {
    "group_limits": "--group-limit",
    "missing": "--esg-missing",
    "cost_bps": "--cost-bps",
    "unit": "--holdings-unit",
    "prices": "--quotes",
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(words: Sequence[str]) -> Namespace:
    """Return the options, or raise an `InputError` for a mistake."""
    joined: list[str] = []
    for word in words:
        # argparse knows that -0.05 is no flag, but not that -5% or -0.05:0.1 is none.
        if joined and joined[-1].startswith("--") and re.fullmatch(r"-[\d.]+[%:].*", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return build_parser().parse_args(joined)


def flags_of(arguments: Namespace) -> dict[str, str]:
    """Return the flag that stands for each argument of the library, in this command."""
    flags = {name: "--" + name.replace("_", "-") for name in vars(arguments)}
    del flags["command"], flags["file"]
    return flags if arguments.command == "fit" else flags | _RENAMED


def build_parser() -> ArgumentParser:
    """Return the parser, which raises an `InputError` for a mistake."""
    parser = _Parser(
        prog="cvxmsbp",
        description="Behavioural portfolios from a file of prices or returns.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cvxmsbp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            allow_abbrev=False,
            usage="%(prog)s [FILE] [options]",
        )
        command.add_argument(
            "file",
            nargs="?",
            metavar="FILE",
            help="prices or returns, or a folder of such files (default: the example data)",
        )
        command.add_argument(
            "--out", metavar="DIR", help="write report.html, CSV files and strategy.toml here"
        )
        _add_data(command.add_argument_group("data").add_argument)
        _add_model(command.add_argument_group("model").add_argument, name)
        _add_constraints(command.add_argument_group("constraints").add_argument)
        _add_preferences(command.add_argument_group("preferences").add_argument)
        _add_esg(command.add_argument_group("ESG").add_argument, name)
        _add_study(command.add_argument_group(name).add_argument, name)
    fit.add_command(commands)
    return parser


def _add_data(add: Any) -> None:
    add(
        "--start",
        type=values.date,
        metavar="DATE",
        help="the first return: 2018, 2018-03 or 2018-03-01",
    )
    add("--end", type=values.date, metavar="DATE", help="the last return")
    add("--kind", choices=tuple(KINDS), help="what the numbers are")
    add("--column", help="the field to use, where each asset has several")
    add(
        "--keep",
        action="append",
        metavar="ASSET",
        help="keep a column that looks like a risk-free rate, a volume or another field",
    )
    add("--sheet", help="the sheet of a workbook")
    add("--dayfirst", action=BooleanOptionalAction, help="how to read dates such as 01/02/2024")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add("--encoding", help="the text's encoding")
    add(
        "--max-gap",
        type=int,
        metavar="N",
        help="the most rows over which a price is carried (default: a holiday, or one slow row)",
    )
    add("--rows-per-year", type=float, metavar="N", help="default: from the dates")


def _add_model(add: Any, command: str) -> None:
    add(
        "--strategy",
        action="append",
        metavar="FILE",
        help="a strategy's TOML file, or the preset 'trading' or 'paper'; options override it"
        + ("; repeat it to compare several" if command == "backtest" else ""),
    )
    trades = command == "plan"
    usual = {"backtest": "month", "plan": "quarter"}.get(command, "year")
    add(
        "--period",
        type=values.period,
        help=f"year, quarter, month or a count of rows (default: {usual})",
    )
    if command in ("backtest", "plan"):
        add(
            "--window-years",
            type=values.or_word(values.number),
            metavar="X",
            help="the most years behind a forecast",
        )
    add("--covariance", choices=COVARIANCES, help="default: sample")
    add(
        "--compound",
        action=BooleanOptionalAction,
        help="compound a period's rows, rather than sum them (plan's default)",
    )
    if command not in ("compare", "sweep"):
        add(
            "--half-life",
            type=values.or_word(values.number),
            metavar="X",
            help="the periods over which a row's weight in a forecast halves (default: never)",
        )
    for name, price, traded in (("--tau1", "size", "0"), ("--tau2", "change", "0.001")):
        if command in ("compare", "plan"):
            default = traded if trades else "0.01"
            add(name, type=float, metavar="X", help=f"the price of {price} (default: {default})")
        else:
            default = (
                "0.0001,0.001,0.01,0.1"
                if command == "sweep"
                else "0.01; several are chosen from on earlier data"
            )
            add(
                name,
                type=values.several(values.number),
                metavar="X,...",
                help=f"the prices of {price} (default: {default})",
            )
    add(
        "--utility",
        choices=UTILITIES,
        help="over the periods' expected gains, or their scenarios "
        f"(default: {'scenarios' if trades else 'periods'})",
    )
    add(
        "--utility-weight",
        type=float,
        metavar="X",
        help="the utility's weight against half the risk (default: 1)",
    )
    add(
        "--terminal",
        type=values.or_word(values.fraction, "equal_weight"),
        metavar="X",
        help="the terminal wealth: a multiple of the initial one, equal_weight or none "
        f"(default: {'none' if trades else 'equal_weight'})",
    )
    add(
        "--terminal-is-floor",
        action=BooleanOptionalAction,
        help="allow more than the terminal wealth",
    )
    add(
        # A backtest's --cost-bps is what its accounts are charged.
        "--plan-cost-bps" if command == "backtest" else "--cost-bps",
        dest="plan_cost_bps",
        type=float,
        metavar="X",
        help="the cost of the amount traded that plans weigh, in basis points (default: 0)",
    )
    add(
        "--cash-rate",
        type=values.or_word(values.fraction),
        metavar="X",
        help="let plans hold cash, at this yearly rate as a fraction (default: fully invested)",
    )
    add("--solver", type=str.upper, metavar="NAME", help="for the convex steps, such as CLARABEL")
    add("--starts", type=int, metavar="N", help="the search's effort")
    add("--seed", type=int, metavar="N", help="the search's randomness")
    add(
        "--certify",
        action=BooleanOptionalAction,
        help="try to prove each plan globally optimal; this suits few outcomes",
    )


def _add_constraints(add: Any) -> None:
    limits.add_flags(add)
    add("--groups", metavar="FILE", help="each asset's group")
    add("--groups-column", metavar="NAME", help="the column of that file")


def _add_preferences(add: Any) -> None:
    add("--gain-exponent", type=float, metavar="X", help="default: 0.88")
    add("--loss-exponent", type=float, metavar="X", help="default: 0.88")
    add("--loss-aversion", type=float, metavar="X", help="default: 2.25")
    add(
        "--exponential",
        type=float,
        nargs=2,
        metavar=("GAIN_RATE", "LOSS_RATE"),
        help="use the exponential value function instead",
    )
    add(
        "--weighting",
        choices=("tversky-kahneman", "monotone", "prelec"),
        help="default: tversky-kahneman",
    )
    add("--gain-weighting", type=float, metavar="X", help="1 is no distortion (default: 0.61)")
    add("--loss-weighting", type=float, metavar="X", help="default: 0.69")
    add(
        "--reference",
        type=values.fraction,
        metavar="X",
        help="a period's gain that counts as none (default: 0)",
    )


def _add_esg(add: Any, command: str) -> None:
    add("--esg", metavar="FILE", help="scores, or 'example' for the example data's synthetic ones")
    add("--esg-column", metavar="NAME", help="the column of that file")
    add("--esg-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the provider's scale")
    add("--esg-better", choices=("higher", "lower"), help="which scores are better")
    add("--esg-missing", choices=MISSING, help="for assets without a score (default: raise)")
    kind, metavar = values.fraction, "X"
    if command == "sweep":
        kind, metavar = values.several(kind), "X,..."
    add(
        "--kappa", type=kind, metavar=metavar, help="the score's weight in the returns (default: 0)"
    )


def _add_study(add: Any, command: str) -> None:
    add(
        "--risk-free",
        type=values.fraction,
        metavar="X",
        help="the yearly rate for Sharpe ratios (default: 0)",
    )
    if command in ("sweep", "backtest"):
        add(
            "--n-jobs", type=int, metavar="N", help="worker processes; -1 is all cores (default: 1)"
        )
    if command == "sweep":
        add("--on-failure", choices=("raise", "skip"), help="when a cell fails (default: raise)")
    if command in ("backtest", "plan"):
        add("--horizon", type=int, metavar="N", help="the periods in each plan (default: 3)")
        add(
            "--lookback",
            type=int,
            metavar="N",
            help="the periods behind each forecast (default: a year's, or up to --window-years)",
        )
    if command == "backtest":
        add(
            "--cost-bps",
            type=float,
            metavar="X",
            help="the cost of the amount traded (default: 10)",
        )
        add("--on-failure", choices=("hold", "raise"), help="when a plan fails (default: hold)")
        add(
            "--benchmark",
            metavar="FILE",
            help="an index's prices or returns; or a column of FILE, which is then not traded",
        )
        add("--benchmark-column", metavar="NAME", help="the column of that file")
        add("--benchmark-kind", choices=tuple(KINDS), help="what its numbers are")
    else:
        add(
            "--wealth",
            type=float,
            metavar="X",
            help="the whole, of which weights are parts (default: the sum of the holdings)",
        )
        add("--holdings", metavar="FILE", help="what is held now")
        add("--holdings-column", metavar="NAME", help="the column of that file")
        add("--holdings-unit", choices=UNITS, help="what its numbers are")
        add("--quotes", metavar="FILE", help="the prices of shares (default: FILE's last)")
    if command == "plan":
        plan.add_options(add)
