"""The command's options. Defaults belong to the library, so those here are None."""

from __future__ import annotations

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from cvxmsbp import __version__
from cvxmsbp.cli import advice, fit, limits, values
from cvxmsbp.data.esg import MISSING
from cvxmsbp.data.moments import COVARIANCES, EXPECTED_RETURNS
from cvxmsbp.data.readers.infer.kinds import KINDS
from cvxmsbp.data.readers.tables.statement_columns import UNITS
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
    "date": "--holdings-date",
    "as_of": "--end",
    "unit": "--holdings-unit",
    "prices": "--quotes",
}

# What an adviser needs for most plans. `plan --help` shows these first.
_FIRST = (
    *("--strategy", "--holdings", "--cash", "--quotes", "--hold", "--reserve", "--max-gains"),
    *("--cap", "--years", "--withdraw", "--title", "--out"),
)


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
        # An adviser's options come first, and a researcher's last.
        groups = {
            "strategy and results": _add_start,
            "what is held": _add_holdings,
            "mandate (fractions as 0.1 or in percent; 'none' takes a limit off)": _add_mandate,
            "the years ahead, and the report": advice.add_options,
            "forecast": _add_forecast,
            "preferences": _add_preferences,
            "ESG": _add_esg,
            "reading the files": _add_reading,
            "for the researcher": _add_model,
        }
        first = command.add_argument_group("what most plans need") if name == "plan" else None
        for title, add_options in groups.items():
            add_options(partial(_add_to, first, command.add_argument_group(title)), name)
    fit.add_command(commands)
    return parser


def _add_to(first: Any, own: Any, flag: str, **options: Any) -> None:
    (first if first and flag in _FIRST else own).add_argument(flag, **options)


def _add_start(add: Any, command: str) -> None:
    usual = "prudent" if command in ("plan", "backtest") else "paper"
    several = "; repeat it to compare several" if command == "backtest" else ""
    add(
        "--strategy",
        action="append",
        metavar="FILE",
        help=f"a strategy's TOML file, or the preset 'prudent', 'trading' or "
        f"'paper'; options override it{several} (default: {usual})",
    )
    add("--out", metavar="DIR", help="write report.html, CSV files and strategy.toml here")
    add("--title", metavar="TEXT", help="the report's heading, such as the client's name")
    if command == "plan":
        add("--currency", metavar="CODE", help="a label for amounts, such as EUR; converts nothing")
    if command == "backtest":
        add(
            "--benchmark",
            metavar="FILE",
            help="an index's prices or returns; or a column of FILE, which is then not traded",
        )


def _add_holdings(add: Any, command: str) -> None:
    if command == "backtest":
        return
    several = {"action": "append"}
    add("--holdings", **several, metavar="FILE", help="a broker's file, or a plan's holdings.csv")
    add("--account", **several, metavar="NAME", help="the client or account to plan, or 'all'")
    add("--holdings-date", metavar="DATE", help="the statement to plan from, or 'all'")
    if command == "plan":
        add(
            "--cash",
            type=float,
            metavar="X",
            help="a deposit, beyond any cash in --holdings; negative to take money out",
        )
        add(
            "--lot",
            type=float,
            metavar="N",
            help="the shares in a lot; 0 allows fractions of a share (default: 1)",
        )
    add(
        "--wealth",
        type=float,
        metavar="X",
        help="the whole, of which weights are parts (default: the sum of the holdings)",
    )
    add("--quotes", metavar="FILE", help="the prices of shares (default: FILE's last)")


def _add_mandate(add: Any, command: str) -> None:
    limits.add_flags(add)
    add("--groups", metavar="FILE", help="each asset's group, for --group-limit")
    add("--benchmark-weights", metavar="FILE", help="each asset's weight, for --max-tracking-error")
    add(
        "--cost-bps",
        type=float,
        metavar="X",
        help="the cost of the amount traded, in basis points (default: 10; paper: 0)",
    )
    add(
        "--cash-rate",
        type=values.or_word(values.fraction),
        metavar="X",
        help="let plans hold cash, at this yearly rate (default: fully invested)",
    )


def _add_forecast(add: Any, command: str) -> None:
    add("--views", metavar="FILE", help="your own yearly expected returns, for some or all assets")
    add(
        "--expected-returns",
        choices=EXPECTED_RETURNS,
        help="past means, or the prudent preset's prior in proportion to risk",
    )
    add(
        "--period",
        type=values.period,
        help="year, quarter, month or a count of rows (default: year)",
    )
    date = {"type": values.date, "metavar": "DATE"}
    add("--start", **date, help="the first return: 2018, 2018-03 or 2018-03-01")
    add("--end", **date, help="the last return, and the day that a plan is for")
    add("--covariance", choices=COVARIANCES, help="default: sample")
    if command not in ("backtest", "plan"):
        return
    add("--horizon", type=int, metavar="N", help="the periods in each plan (prudent: 1; others: 3)")
    if command == "backtest":
        add("--replan", type=values.period, help="how often to plan again (prudent: quarter)")
    optional = {"type": values.or_word(values.number), "metavar": "X"}
    add("--window-years", **optional, help="the years of rows behind a forecast (default: 3)")
    add(
        "--half-life",
        **optional,
        help="the periods over which a row's weight in a forecast halves (default: never)",
    )


def _add_preferences(add: Any, command: str) -> None:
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
    add("--esg-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the provider's scale")
    add("--esg-better", choices=("higher", "lower"), help="which scores are better")
    add("--esg-missing", choices=MISSING, help="for assets without a score (default: raise)")
    is_grid = command == "sweep"
    kind, metavar = (
        (values.several(values.fraction), "X,...") if is_grid else (values.fraction, "X")
    )
    add(
        "--kappa", type=kind, metavar=metavar, help="the score's weight in the returns (default: 0)"
    )


def _add_reading(add: Any, command: str) -> None:
    add("--kind", choices=tuple(KINDS), help="what FILE's numbers are")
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
    if command == "backtest":
        add("--benchmark-kind", choices=tuple(KINDS), help="what the benchmark's numbers are")
    else:
        add("--holdings-unit", choices=UNITS, help="what the holdings' numbers are")
    own = "benchmark" if command == "backtest" else "holdings"
    for file in (own, "views", "groups", "benchmark-weights", "esg"):
        add(f"--{file}-column", metavar="NAME", help=f"the column to read in --{file}")


def _add_model(add: Any, command: str) -> None:
    trades = command in ("plan", "backtest")
    for name, price, traded in (("--tau1", "size", "0"), ("--tau2", "change", "0.007")):
        if command in ("compare", "plan"):
            default = traded if trades else "0.01"
            add(name, type=float, metavar="X", help=f"the price of {price} (default: {default})")
        else:
            default = f"{traded}; several are chosen from on earlier data"
            if command == "sweep":
                default = "0.0001,0.001,0.01,0.1"
            grid = values.several(values.number)
            add(
                name, type=grid, metavar="X,...", help=f"the prices of {price} (default: {default})"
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
    add("--risk-weight", type=float, metavar="X", help="of half the risk (prudent: 0; others: 1)")
    add(
        "--terminal",
        type=values.or_word(values.fraction, "equal_weight"),
        metavar="X",
        help="the expected terminal wealth: a multiple of the initial one, equal_weight or none "
        f"(default: {'none' if trades else 'equal_weight'})",
    )
    switch = BooleanOptionalAction
    add("--terminal-is-floor", action=switch, help="allow more than the terminal wealth")
    add("--compound", action=switch, help="compound a period's rows, not sum them (plan's default)")
    add(
        "--risk-free",
        type=values.fraction,
        metavar="X",
        help="the yearly riskless rate, for Sharpe ratios and the equilibrium forecast",
    )
    add("--solver", type=str.upper, metavar="NAME", help="for the convex steps, such as CLARABEL")
    add("--starts", type=int, metavar="N", help="the search's effort")
    add("--seed", type=int, metavar="N", help="the search's randomness")
    add(
        "--certify",
        action=switch,
        help="prove that no plan is better; for up to a dozen assets",
    )
    if command in ("sweep", "backtest"):
        add("--n-jobs", type=int, metavar="N", help="processes; -1 is all cores (default: 1)")
        choices = ("raise", "skip") if command == "sweep" else ("hold", "raise")
        add("--on-failure", choices=choices, help=f"when a plan fails (default: {choices[0]})")
