"""Pickle one of each public object with the installed release, as fixtures for later ones.

Run it once for each format version: ``python tests/released/make.py tests/released/v1``.
"""

import gzip
import json
import pickle
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import cvxpy as cp

from cvxmsbp import CPTUtility, ExponentialValue, Preferences, Prelec, data, portfolio, study

LIBRARIES = ("cvxpy", "numpy", "pandas", "scipy")


def returns():
    return data.example_returns().loc["2021":].iloc[:, :4]


def objects():
    preferences = Preferences(ExponentialValue(8.0, 11.0), Prelec(0.7, 0.8), 0.01)
    scores = data.example_scores().iloc[:, :4]
    esg = data.ESG(scores, low=0, high=10, higher_is_better=True)
    limits = portfolio.Constraints(long_only=True, cap=0.6)
    strategy = portfolio.Strategy(constraints=limits, esg=esg, kappa=0.1, period="quarter")
    problem, _ = portfolio.msbp_problem(returns())
    problem.solve(method="msbp_admm")
    w = cp.Variable(4, nonneg=True)
    utility = CPTUtility(returns().to_numpy()[:30] @ w, preferences)
    conic = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, cp.norm2(w) <= 0.7])
    conic.solve(method="msbp_admm")
    return {
        "preferences": preferences,
        "strategy": strategy,
        "problem": problem,
        "conic_problem": conic,
        "estimates": data.estimate(returns()),
        "plan": portfolio.plan(returns()),
        "comparison": study.compare(returns(), strategy),
        "sweep": study.sweep(returns(), tau1=[0.001, 0.01], tau2=0.01),
        "backtest": study.backtest(returns(), strategy),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    for name, item in objects().items():
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(item), mtime=0))
    versions = {name: version(name) for name in LIBRARIES}
    (folder / "libraries.json").write_text(json.dumps(versions, indent=1) + "\n")
