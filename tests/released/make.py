"""Pickle one of each public object with the installed release, as fixtures for later ones.

Run it once for each release, with that release installed:
``python tests/released/make.py tests/released/v3``. The first release made `first_objects` alone,
and the second added `later_objects`.
"""

import gzip
import json
import pickle
import shutil
import sys
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import cvxmsbp
from cvxmsbp import CPTUtility, ExponentialValue, Preferences, Prelec, data, portfolio, study

LIBRARIES = ("cvxpy", "numpy", "pandas", "scipy")


def returns():
    return data.example_returns().loc["2021":].iloc[:, :4]


def first_objects():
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


def prices():
    return data.example_prices().iloc[:, :4]


def strategies():
    """Between them, these use every kind of entry that a strategy file has."""
    a, b, c, d = assets = returns().columns
    groups = pd.DataFrame({"sector": ["x", "x", "y", "z"], "size": ["big", "small"] * 2}, assets)
    esg = data.ESG(data.example_scores().iloc[:, :4], low=0, high=10, higher_is_better=True)
    value = cvxmsbp.PowerValue(0.8, 0.9, 3.0)
    return {
        "paper": portfolio.Strategy(),
        "trading": portfolio.trading_strategy(cap=0.4, cost_bps=10),
        "mandate": portfolio.trading_strategy(
            preferences=Preferences(value, cvxmsbp.LinearInLogOdds(0.6, 0.7, 0.8, 1.1), 0.005),
            cap=pd.Series({a: 0.3, b: 0.5}),
            position_floor={c: 0.05},
            groups=groups,
            group_limits={"x": (0.1, 0.6), "size": 0.8},
            max_turnover=0.5,
            wealth_floor=0.9,
            cost_bps={a: 5, b: 10, c: 15, d: 20},
            cash_rate=0.02,
            half_life=6,
            covariance="ledoit-wolf",
            solve_options={"starts": 2},
        ),
        "esg": portfolio.trading_strategy(
            preferences=Preferences(ExponentialValue(8.0, 11.0), Prelec(0.7, 0.8)),
            esg=esg,
            kappa=0.1,
            esg_floor=2.0,
            long_only=False,
            leverage=1.4,
            max_holdings=3,
            min_position=0.1,
        ),
    }


def later_objects():
    from cvxmsbp.study.estimator import BehaviouralPortfolio

    rows = returns().to_numpy()[:12]
    value = cvxmsbp.CustomValue(np.log1p, np.sqrt)
    curves = Preferences(value, cvxmsbp.CustomWeighting(np.sqrt, np.square))
    factors = data.FactorCovariance(np.ones((2, 1)), [[0.03]], specific_variances=[0.01, 0.002])
    bets = [([gain, -0.1], [0.5, 0.5]) for gain in np.linspace(0.1, 0.4, 8)]
    sure = [0.0] * 8
    w = cp.Variable(4, nonneg=True)
    chances = np.arange(1, 13) / 78
    utility = CPTUtility(rows @ w, probabilities=chances)
    floor = CPTUtility(rows[:6] @ w) >= -0.05
    floored = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, floor])
    floored.solve(method="msbp_admm")
    x = cp.Variable(4, nonneg=True)
    proven = cp.Problem(cp.Maximize(CPTUtility(rows[:4] @ x)), [cp.sum(x) == 1])
    proven.solve(method="msbp_admm", certify=True)
    named = strategies()
    held = pd.Series(20_000.0, returns().columns)
    forward = portfolio.plan_forward(returns(), named["mandate"], holdings=held, cash=5000)
    several = {name: named[name] for name in ("trading", "mandate")}
    return {
        "custom_curves": curves,
        "fit": cvxmsbp.fit_preferences(sure[:4] + bets[4:], bets[:4] + sure[4:]),
        "floored_problem": floored,
        "proven_problem": proven,
        "factor_estimates": data.Estimates([[0.05, 0.02]], factors),
        "forecast": data.forecast(returns(), half_life=6),
        "returns": returns().iloc[:30],
        "forward_plan": forward,
        "orders": forward.orders(prices()),
        "selected_plan": portfolio.plan_forward(returns(), named["esg"], cash=1e5, horizon=1),
        "estimator": BehaviouralPortfolio(cap=0.4, horizon=1).fit(returns()),
        "several": study.backtest(returns(), several, benchmark=returns().mean(axis=1), horizon=1),
        "strategies": named,
    }


def prudent():
    views = {returns().columns[0]: 0.08}
    return portfolio.prudent_strategy(views=views, cap=0.5, max_volatility=0.3)


def advice_objects():
    held = pd.Series(20_000.0, returns().columns)
    planned = portfolio.plan_forward(returns(), prudent(), holdings=held, cash=5000)
    return {
        "prudent_strategy": prudent(),
        "prudent_plan": planned,
        "prudent_orders": planned.orders(prices()),
        "prudent_backtest": study.backtest(returns(), portfolio.prudent_strategy(), horizon=1),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    objects = first_objects() | later_objects() | advice_objects()
    for name, item in objects.items():
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(item), mtime=0))
    for name, strategy in strategies().items():
        portfolio.save_strategy(strategy, folder / f"{name}.toml")
    portfolio.save_strategy(prudent(), folder / "prudent.toml")
    with tempfile.TemporaryDirectory() as results:
        study.save(objects["prudent_plan"], results, orders=objects["prudent_orders"])
        shutil.copy(Path(results, "holdings.csv"), folder)
    versions = {name: version(name) for name in LIBRARIES}
    (folder / "libraries.json").write_text(json.dumps(versions, indent=1) + "\n")
