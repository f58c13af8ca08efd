"""Time cvxmsbp beside a convex solve and SciPy's SLSQP, and measure its growth.

python examples/benchmarks/run.py                  # the example data
python examples/benchmarks/run.py synthetic        # 100 synthetic assets
python examples/benchmarks/run.py prices.csv --parts peers beyond
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from beyond import beyond
from hard import long_plan
from instances import (
    Floats,
    Instance,
    cone_instance,
    period_instance,
    scenario_instance,
    synthetic_returns,
)
from scipy.optimize import minimize

from cvxmsbp import Preferences, cpt_prox
from cvxmsbp.data import example_returns, forecast, read_returns
from cvxmsbp.errors import ConvergenceWarning

Row = dict[str, Any]
Maker = Callable[[], Instance]
# SLSQP is dense, and takes minutes beyond this many variables.
MOST_SLSQP_VARIABLES = 350


def timed(make: Maker, method: Callable[[Instance], Any], repeats: int) -> tuple[float, float]:
    """Return the behavioural objective and the best time, each repeat on a new problem."""
    seconds = []
    for _ in range(repeats):
        instance = make()
        start = time.perf_counter()
        method(instance)
        seconds.append(time.perf_counter() - start)
    return instance.value(instance.w.value.ravel()), min(seconds)


def ours(instance: Instance, **options: Any) -> None:
    """Solve with cvxmsbp."""
    instance.behavioural.solve(method="msbp_admm", **options)


def convex(instance: Instance) -> None:
    """Solve the convex problem with Clarabel."""
    instance.convex.solve(solver="CLARABEL")


def slsqp(instance: Instance, gradient: bool) -> None:
    """Run SLSQP once from equal weights."""
    found = minimize(
        instance.value_and_gradient if gradient else instance.value,
        jac=gradient,
        method="SLSQP",
        options={"maxiter": 500, "ftol": 1e-8},
        **instance.slsqp_arguments,
    )
    instance.w.value = found.x.reshape(instance.w.shape)


def makers(returns: Floats) -> dict[str, Maker]:
    """Return the problems on the latest rows of `returns`."""
    rows, assets = returns.shape
    return {
        f"5 periods x {assets}": partial(period_instance, returns[-1260:], 5),
        f"{min(rows, 250)} scenarios x {assets}": partial(scenario_instance, returns[-250:]),
        f"{min(rows, 2500)} scenarios x {assets}": partial(scenario_instance, returns[-2500:]),
    }


def peers(returns: Floats, repeats: int) -> Iterator[Row]:
    """Objective (lower is better) and time; `ratio` is to the convex solve."""
    for name, make in makers(returns).items():
        methods = {"convex problem, Clarabel": convex}
        methods |= {
            f"cvxmsbp, {s or 'default'}": partial(ours, solver=s)
            for s in (None, "CHOLESKY", "OSQP", "CLARABEL")
        }
        if make().w.size <= MOST_SLSQP_VARIABLES:
            methods["SLSQP, finite differences"] = partial(slsqp, gradient=False)
            methods["SLSQP, analytic gradient"] = partial(slsqp, gradient=True)
        results = {label: timed(make, method, repeats) for label, method in methods.items()}
        for label, (objective, seconds) in results.items():
            ratio = seconds / results["convex problem, Clarabel"][1]
            yield {
                "problem": name,
                "method": label,
                "objective": f"{objective:.7f}",
                "ms": 1e3 * seconds,
                "ratio": ratio,
            }


def large(_returns: Floats, repeats: int) -> Iterator[Row]:
    """Large synthetic problems, timed once; `ratio` is to the convex solve."""
    for name, make, solver in (
        ("1000 scenarios x 500", partial(scenario_instance, synthetic_returns(1000, 500)), None),
        (
            "10000 scenarios x 100",
            partial(scenario_instance, synthetic_returns(10000, 100)),
            None,
        ),
        ("5 periods x 500", partial(period_instance, synthetic_returns(1260, 500), 5), "CHOLESKY"),
    ):
        seconds, peer = (
            timed(make, method, 1)[1] for method in (partial(ours, solver=solver), convex)
        )
        yield {
            "problem": name,
            "solver": solver or "default",
            "s": seconds,
            "ratio": seconds / peer,
        }


def warm(returns: Floats, repeats: int) -> Iterator[Row]:
    """Time of a warm re-solve after a small change of a Parameter, over a cold one."""
    for name, make in makers(returns).items():

        def changed(make: Maker = make) -> Instance:
            instance = make()
            ours(instance)
            instance.parameter.value = 1e-3
            return instance

        hot, cold = (timed(changed, partial(ours, warm_start=w), repeats)[1] for w in (True, False))
        yield {"problem": name, "cold ms": 1e3 * cold, "warm ms": 1e3 * hot, "ratio": hot / cold}


def growth(_: Floats, repeats: int) -> Iterator[Row]:
    """Time at ten times the size, on synthetic data."""
    families = {
        "scenarios x 100": (
            [1_000, 10_000, 100_000],
            lambda size: scenario_instance(synthetic_returns(size, 100)),
            ours,
        ),
        "assets x 250, with a cone": (
            [50, 500],
            lambda size: cone_instance(synthetic_returns(250, size)),
            ours,
        ),
        "periods x 64, CHOLESKY": (
            [6, 60],
            lambda size: period_instance(synthetic_returns(126 * size, 64), size),
            partial(ours, solver="CHOLESKY"),
        ),
    }
    for name, (sizes, make, method) in families.items():
        last = np.nan
        for size in sizes:
            seconds = timed(partial(make, size), method, repeats if size < 10_000 else 1)[1]
            yield {"problem": f"{size} {name}", "ms": 1e3 * seconds, "factor": seconds / last}
            last = seconds


def prox(_returns: Floats, repeats: int) -> Iterator[Row]:
    """Time of the y-step for each outcome."""
    for size in (1_000, 1_000_000):
        point, seconds = synthetic_returns(size, 1)[:, 0], []
        for _ in range(repeats):
            start = time.perf_counter()
            cpt_prox(point, Preferences(), 300 / size)
            seconds.append(time.perf_counter() - start)
        yield {"outcomes": size, "microseconds each": 1e6 * min(seconds) / size}


def timed_proofs(problems: list[cp.Problem], **options: Any) -> tuple[list[float], list[Row]]:
    """Ask for a proof of each problem, and return the seconds and the stats of each."""
    seconds = []
    for problem in problems:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            problem.solve(method="msbp_admm", certify=True, **options)
        seconds.append(time.perf_counter() - start)
    return seconds, [problem.solver_stats.extra_stats for problem in problems]


def proof(returns: Floats, repeats: int) -> Iterator[Row]:
    """Time of a proof of the paper's model, from one start; it is given up after a minute."""
    for periods in (5, 8, 10, 12):
        plans = [long_plan(returns, np.random.default_rng(k), periods) for k in range(repeats)]
        seconds, stats = timed_proofs(plans, starts=1)
        yield {
            "outcomes": periods,
            "proven": f"{sum(s['certified'] for s in stats)} of {repeats}",
            "median nodes": np.median([s["nodes"] for s in stats]),
            "median s": np.median(seconds),
            "longest s": max(seconds),
        }


def reach(returns: Floats, repeats: int) -> Iterator[Row]:
    """Time of a proof of a long-only portfolio, by its size; it is given up after 20 seconds."""
    year = forecast(returns, 1, 252, lookback=10, rows_per_year=252, expected_returns="equilibrium")
    sources = {"yearly": year.scenarios[0], "daily": returns}
    sizes = ("yearly", 250), ("yearly", 1_000), ("yearly", 4_000), ("daily", 1_000)
    for assets, (length, scenarios) in product((3, 6, 9, 12), sizes):
        problems = []
        for draw in range(repeats):
            rng = np.random.default_rng(draw)
            shuffled = rng.permutation(rng.permutation(sources[length]), axis=1)
            problems.append(scenario_instance(shuffled[:scenarios, :assets]).behavioural)
        seconds, stats = timed_proofs(problems, time_limit=20)
        yield {
            "assets": assets,
            "scenarios": f"{scenarios} {length}",
            "proven": f"{sum(s['certified'] for s in stats)} of {repeats}",
            "median s": np.median(seconds),
            "largest gap": f"{max(s['gap'] for s in stats):.0e}",
        }


PARTS = {part.__name__: part for part in (peers, large, warm, beyond, proof, reach, growth, prox)}


def main(argv: Sequence[str] | None = None) -> None:
    """Print a table for each part."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", nargs="?", help="a file of prices or returns, or 'synthetic'")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3, help="the best time of this many counts")
    arguments = parser.parse_args(argv)
    if arguments.data == "synthetic":
        returns = synthetic_returns(2500, 100)
    else:
        table = read_returns(arguments.data) if arguments.data else example_returns()
        returns = table.tail(2520).dropna(axis=1).to_numpy()
    ours(scenario_instance(returns[:50]), solver="CHOLESKY")  # Loads the compiled kernels.
    for name in arguments.parts:
        table = pd.DataFrame(PARTS[name](returns, arguments.repeats))
        print(
            f"\n{PARTS[name].__doc__}\n{table.to_string(index=False, float_format='{:.2f}'.format)}"
        )


if __name__ == "__main__":
    main()
