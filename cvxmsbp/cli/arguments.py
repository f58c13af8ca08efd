"""The command's options. Defaults belong to the library, so those here are None."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Container, Sequence
from typing import Any, NoReturn

from cvxmsbp import __version__
from cvxmsbp.cli import limits, values
from cvxmsbp.cli.values import COUNT, DATE, FILE, FRACTION, NAME, NUMBER, SWITCH, TEXT, Form
from cvxmsbp.cpt.families import VALUES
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
    "fit": "fit an investor's preferences to a questionnaire",
}
# Those that start from holdings, those that forecast, and those that solve many plans.
_HELD = ("plan", "compare", "sweep")
_FORWARD = ("plan", "backtest")
_MANY = ("sweep", "backtest")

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
    description = "Behavioural portfolios from a file of prices or returns."
    parser = _Parser("cvxmsbp", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"cvxmsbp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.usage = "%(prog)s [FILE] [options]"
        (_add_fit_options if name == "fit" else _add_options)(command, name)
    return parser


def _add_options(parser: ArgumentParser, command: str) -> None:
    """Add the options of a plan or a study: an adviser's first, and a researcher's last."""
    purpose = "prices or returns, or a folder of such files (default: the example data)"
    parser.add_argument("file", nargs="?", help=purpose, **FILE)
    first = parser.add_argument_group("what most plans need")

    def group(title: str) -> Callable[..., None]:
        own = parser.add_argument_group(title)

        def add(flag: str, form: Form, purpose: str, only: Container[str] = _COMMANDS) -> None:
            if command in only:
                place = first if command == "plan" and flag in _FIRST else own
                place.add_argument(flag, help=purpose, **form)

        return add

    _add_adviser_options(group, command)
    _add_input_options(group, command)
    _add_researcher_options(group("for the researcher"), command)


def _add_adviser_options(group: Any, command: str) -> None:
    add = group("strategy and results")
    usual = "prudent" if command in _FORWARD else "paper"
    several = "; repeat it to compare several" if command == "backtest" else ""
    sources = "a strategy's TOML file, or the preset 'prudent', 'trading' or 'paper'"
    purpose = f"{sources}; options override it{several} (default: {usual})"
    add("--strategy", values.repeated(FILE), purpose)
    add("--out", {"metavar": "DIR"}, "write report.html, CSV files and strategy.toml here")
    add("--title", TEXT, "the report's heading, such as the client's name")
    add("--currency", NAME, "a label for amounts, such as EUR; converts nothing", ["plan"])
    add("--benchmark", FILE, "an index's file, or a column of FILE, then not traded", ["backtest"])

    add = group("what is held")
    add("--holdings", values.repeated(FILE), "a broker's file, or a plan's holdings.csv", _HELD)
    add("--account", values.repeated(NAME), "the client or account to plan, or 'all'", _HELD)
    add("--holdings-date", {"metavar": "DATE"}, "the statement to plan from, or 'all'", _HELD)
    add("--cash", NUMBER, "a deposit, beyond cash in --holdings; negative to withdraw", ["plan"])
    add("--lot", NUMBER, "the shares in a lot; 0 allows fractions (default: 1)", ["plan"])
    add("--wealth", NUMBER, "the whole, of which weights are parts (default: the holdings)", _HELD)
    add("--quotes", FILE, "the prices of shares (default: FILE's last)", _HELD)

    add = group("mandate (fractions as 0.1 or in percent; 'none' takes a limit off)")
    limits.add_flags(add)
    add("--groups", FILE, "each asset's group, for --group-limit")
    add("--benchmark-weights", FILE, "each asset's weight, for --max-tracking-error")
    add("--cost-bps", NUMBER, "the cost of trading, in basis points (default: 10; paper: 0)")
    add("--cash-rate", values.or_none(FRACTION), "allow cash, at this yearly rate (default: none)")

    add = group("the years ahead, and the report")
    add("--years", COUNT, "project the wealth this far, in today's money", ["plan"])
    add("--withdraw", NUMBER, "money taken out at each year's end; negative to save", ["plan"])
    add("--goal", NUMBER, "the wealth to have after --years", ["plan"])
    add("--inflation", FRACTION, "yearly (default: 2%%)", ["plan"])
    add("--fee", FRACTION, "yearly, as a share of the wealth (default: 0)", ["plan"])
    add("--adviser", TEXT, "who prepared the report", ["plan"])
    add("--disclosure", FILE, "plain text for the end of the report", ["plan"])


def _add_input_options(group: Any, command: str) -> None:
    period, optional = {"type": values.period}, values.or_none(NUMBER)
    pair = NUMBER | {"nargs": 2}

    add = group("forecast")
    add("--views", FILE, "your own yearly expected returns, for some or all assets")
    add("--expected-returns", {"choices": EXPECTED_RETURNS}, "past means, or a prior from risk")
    add("--period", period, "year, quarter, month or a count of rows (default: year)")
    add("--start", DATE, "the first return: 2018, 2018-03 or 2018-03-01")
    add("--end", DATE, "the last return, and the day that a plan is for")
    add("--covariance", {"choices": COVARIANCES}, "default: sample")
    add("--horizon", COUNT, "the periods in each plan (prudent: 1; others: 3)", _FORWARD)
    add("--replan", period, "how often to plan again (prudent: quarter)", ["backtest"])
    add("--window-years", optional, "the years of rows behind a forecast (default: 3)", _FORWARD)
    add("--half-life", optional, "the periods that halve a row's weight (default: none)", _FORWARD)

    add = group("preferences")
    add("--gain-exponent", NUMBER, "default: 0.88")
    add("--loss-exponent", NUMBER, "default: 0.88")
    add("--loss-aversion", NUMBER, "default: 2.25")
    rates = pair | {"metavar": ("GAIN_RATE", "LOSS_RATE")}
    add("--exponential", rates, "use the exponential value function instead")
    weightings = ("tversky-kahneman", "monotone", "prelec")
    add("--weighting", {"choices": weightings}, "default: tversky-kahneman")
    add("--gain-weighting", NUMBER, "1 is no distortion (default: 0.61)")
    add("--loss-weighting", NUMBER, "default: 0.69")
    add("--reference", FRACTION, "a period's gain that counts as none (default: 0)")

    add = group("ESG")
    add("--esg", FILE, "scores, or 'example' for the example data's synthetic ones")
    add("--esg-range", pair | {"metavar": ("LOW", "HIGH")}, "the provider's scale")
    add("--esg-better", {"choices": ("higher", "lower")}, "which scores are better")
    add("--esg-missing", {"choices": MISSING}, "for assets without a score (default: raise)")
    kappa = values.grid(FRACTION) if command == "sweep" else FRACTION
    add("--kappa", kappa, "the score's weight in the returns (default: 0)")

    add = group("reading the files")
    add("--kind", {"choices": KINDS}, "what FILE's numbers are")
    add("--column", NAME, "the field to use, where each asset has several")
    add("--keep", values.repeated(NAME), "an asset that looks like a rate, a volume or a field")
    add("--sheet", NAME, "the sheet of a workbook")
    add("--dayfirst", SWITCH, "how to read dates such as 01/02/2024")
    add("--decimal", {"choices": (".", ","), "metavar": "MARK"}, "the decimal mark")
    add("--encoding", NAME, "the text's encoding")
    add("--max-gap", COUNT, "the most rows that a price is carried (default: 9 daily, or 1 slow)")
    add("--rows-per-year", NUMBER, "default: from the dates")
    add("--benchmark-kind", {"choices": KINDS}, "what the benchmark's numbers are", ["backtest"])
    add("--holdings-unit", {"choices": UNITS}, "what the holdings' numbers are", _HELD)
    own = ["benchmark"] if command == "backtest" else ["holdings", "quotes"]
    for file in (*own, "views", "groups", "benchmark-weights", "esg"):
        add(f"--{file}-column", NAME, f"the column to read in --{file}")


def _add_researcher_options(add: Any, command: str) -> None:
    for flag, price, prudent in (("--tau1", "size", 0), ("--tau2", "change", 0.007)):
        one = f"the price of {price} (prudent: {prudent}; paper: 0.01)"
        add(flag, NUMBER, one, ["plan", "compare"])
        add(flag, values.grid(NUMBER), f"{one}, or some to choose from as it goes", ["backtest"])
        add(flag, values.grid(NUMBER), f"prices of {price} (default: 1e-4 to 0.1)", ["sweep"])
    add("--utility", {"choices": UTILITIES}, "of each period's mean gain (paper), or its scenarios")
    add("--utility-weight", NUMBER, "the utility's weight against half the risk (default: 1)")
    add("--risk-weight", NUMBER, "of half the risk (prudent: 0; others: 1)")
    terminal = "the expected final wealth over the first, equal_weight (paper) or none (others)"
    add("--terminal", values.or_none(FRACTION, "equal_weight"), terminal)
    add("--terminal-is-floor", SWITCH, "allow more than the terminal wealth")
    add("--compound", SWITCH, "compound a period's rows, not sum them (plan's default)")
    add("--risk-free", FRACTION, "the yearly riskless rate, for Sharpe ratios and the equilibrium")
    add("--solver", NAME | {"type": str.upper}, "for the convex steps, such as CLARABEL")
    add("--starts", COUNT, "the search's effort")
    add("--seed", COUNT, "the search's randomness")
    add("--certify", SWITCH, "prove that no plan is better; for up to a dozen assets")
    add("--n-jobs", COUNT, "processes; -1 is all cores (default: 1)", _MANY)
    choices = ("raise", "skip") if command == "sweep" else ("hold", "raise")
    add("--on-failure", {"choices": choices}, f"when a plan fails (default: {choices[0]})", _MANY)


def _add_fit_options(parser: ArgumentParser, _: str) -> None:
    def add(flag: str, form: Form, purpose: str) -> None:
        parser.add_argument(flag, help=purpose, **form)

    add("file", FILE | {"nargs": "?"}, "the answered questionnaire, or the one to write")
    add("--questions", {"action": "store_true"}, "write them to FILE (default: questions.csv)")
    add("--out", FILE, "write the strategy with these preferences, as TOML")
    add("--strategy", FILE, "the file or preset that gets the preferences (default: prudent)")
    add("--sheet", NAME, "the workbook's sheet, if several hold tables")
    add("--encoding", NAME, "if the text is not UTF-8, UTF-16 or Windows-1252")
    add("--value", {"choices": VALUES}, "default: power, with one exponent for both sides")
    add("--weighting", {"choices": ("tversky-kahneman", "prelec")}, "default: tversky-kahneman")
    fixed = values.named(NUMBER, "name") | {"metavar": "NAME=X"}
    add("--fix", fixed, "hold a parameter, such as exponent=1; may be repeated")
    add("--shrinkage", NUMBER, "the pull toward the standard values; 0 is none (default: 1)")
