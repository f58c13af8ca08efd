"""Switch off each part of the search, and count its misses and its solves on hard problems.

python examples/benchmarks/ablation.py                    # the example data
python examples/benchmarks/ablation.py a.csv b.csv c.csv  # daily prices or returns

A miss ends below the best of all the variants, by over 0.1% of a typical outcome's value. So a
minimum that they all miss is not counted.
"""

import argparse
import warnings
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import pandas as pd
from hard import FAMILIES, draw_growth, policy_problem
from instances import Floats

from cvxmsbp import CPTUtility
from cvxmsbp.data import example_returns, read_returns
from cvxmsbp.errors import ConvergenceWarning
from cvxmsbp.plugin.method import solve_problem
from cvxmsbp.plugin.options import Options
from cvxmsbp.search.settings import SearchSettings

# Change this after tuning the search, so that it is judged on problems that it has not seen.
DRAWS = 6
MISS, BAD_MISS = 1e-3, 1e-2
DEFAULT = SearchSettings()
VARIANTS = {
    "default": Options(),
    "another seed": Options(seed=1),
    "no flips": Options(search=SearchSettings(flips=0)),
    "no crossover": Options(search=SearchSettings(crossover=False)),
    "no rivals": Options(search=SearchSettings(rival=0)),
    "one finalist": Options(search=SearchSettings(finalists=1)),
    "no near schedule": Options(
        search=SearchSettings(shared_schedules=DEFAULT.shared_schedules[::2])
    ),
    "no far schedule": Options(
        search=SearchSettings(shared_schedules=DEFAULT.shared_schedules[:2])
    ),
    "one own schedule": Options(search=SearchSettings(own_schedules=DEFAULT.own_schedules[:1])),
    "no cheap generations": Options(search=SearchSettings(work=(0, DEFAULT.work[1]))),
    "starts=400": Options(starts=400, seed=2),
}


def typical_value(node: cp.Expression) -> float:
    """Return the largest mean value of a utility's outcomes, taken as gains."""
    if isinstance(node, CPTUtility):
        return float(node.preferences.value(np.abs(node.args[0].value)).mean())
    return max(map(typical_value, node.args), default=0.0)


def large_tree(returns: Floats, rng: np.random.Generator) -> cp.Problem:
    """Draw a scenario tree of 7,776 leaves."""
    return policy_problem(draw_growth(returns, rng, 6, 5))


def measure(returns: Floats, market: int, draws: int, trees: bool = False) -> pd.DataFrame:
    """Return a row for each problem and variant, with its shortfall and its work."""
    tables = []
    for family in [large_tree] if trees else FAMILIES:
        for draw in range(draws):
            rows = []
            for name in ("default", "no crossover") if trees else VARIANTS:
                problem = family(returns, np.random.default_rng([DRAWS, market, draw]))
                value = solve_problem(problem, VARIANTS[name])
                solves = sum(problem.solver_stats.extra_stats["engines"].values())
                rows.append((name, value, typical_value(problem.objective.expr), solves))
            table = pd.DataFrame(rows, columns=["variant", "value", "size", "solves"])
            best = table.loc[table["value"].idxmax()]
            short = (best["value"] - table["value"]) / best["size"]
            tables.append(table.assign(short=short, family=family.__name__, market=market))
    return pd.concat(tables)


def summary(results: pd.DataFrame, by: str) -> pd.DataFrame:
    """Return the misses and the mean number of solves, for each value of a column."""
    counted = results.assign(miss=results["short"] > MISS, bad=results["short"] > BAD_MISS)
    return counted.groupby(by, sort=False).agg(
        problems=("miss", "size"),
        misses=("miss", "sum"),
        over_1_percent=("bad", "sum"),
        worst=("short", "max"),
        solves=("solves", "mean"),
    )


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    """Print the misses by variant, and the default's by family. Return every result."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*")
    parser.add_argument("--draws", type=int, default=6, help="problems of each family and market")
    parser.add_argument("--trees", action="store_true", help="only crossover, on large trees")
    arguments = parser.parse_args(argv)
    markets = [read_returns(file) for file in arguments.files] or [example_returns()]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        results = pd.concat(
            measure(
                table.tail(2520).dropna(axis=1).to_numpy(), market, arguments.draws, arguments.trees
            )
            for market, table in enumerate(markets)
        )
    print(summary(results, "variant").round(4).to_string(), end="\n\n")
    print(summary(results[results["variant"] == "default"], "family").round(4).to_string())
    return results


if __name__ == "__main__":
    main()
