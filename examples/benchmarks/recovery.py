"""How well the questionnaire recovers synthetic investors, and whether its intervals cover.

    python examples/benchmarks/recovery.py [--investors 200]

Investors are drawn more widely than the shrinkage assumes, and not around the standard values.
Each answers by the logit rule, with utilities from `Preferences.utility`.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from cvxmsbp import PowerValue, Preferences, TverskyKahneman, fit_preferences
from cvxmsbp.cli.fit import QUESTIONS
from cvxmsbp.errors import DataWarning

STANDARD = {"exponent": 0.88, "loss_aversion": 2.25, "gain_weighting": 0.61, "loss_weighting": 0.69}
# The sensitivity, times the mean size of the values of a 10% gain and a 10% loss.
SHARPNESS = {"careful": 12.0, "noisy": 4.0}
# How often the questionnaire is answered, and the shrinkage.
DESIGNS = ((1, 1.0), (4, 0.0))


def investor(rng: np.random.Generator) -> dict[str, float]:
    """Draw one investor's parameters."""
    return {
        "exponent": rng.uniform(0.5, 1),
        "loss_aversion": 4 ** rng.uniform(0, 1),
        "gain_weighting": rng.uniform(0.4, 1),
        "loss_weighting": rng.uniform(0.4, 1),
    }


def trial(seed: int, sharpness: float, sittings: int, shrinkage: float) -> list[dict[str, object]]:
    """Let one investor answer, and return a record for each fitted parameter."""
    rng = np.random.default_rng(seed)
    true = investor(rng)
    value = PowerValue(true["exponent"], true["exponent"], true["loss_aversion"])
    person = Preferences(value, TverskyKahneman(true["gain_weighting"], true["loss_weighting"]))
    sensitivity = sharpness / np.abs(value([0.1, -0.1])).mean()

    chosen, rejected, slips = [], [], []
    for question in QUESTIONS * sittings:
        risky, sure = question.lotteries()
        lead = person.utility(*risky) - person.utility(sure)
        takes_risk = rng.random() < expit(sensitivity * lead)
        chosen.append(risky if takes_risk else sure)
        rejected.append(sure if takes_risk else risky)
        slips.append(takes_risk != (lead > 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        fit = fit_preferences(chosen, rejected, shrinkage=shrinkage)
    return [
        {
            "parameter": name,
            "error": abs(fit.parameters[name] - x),
            "error of standard": abs(STANDARD[name] - x),
            "width": np.ptp(fit.intervals[name]),
            "covered": fit.intervals[name][0] <= x <= fit.intervals[name][1],
            "slips": np.mean(slips),
        }
        for name, x in true.items()
    ]


def main(argv: Sequence[str] | None = None) -> None:
    """Print the median errors and widths, and the share of the 95% intervals that cover."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--investors", type=int, default=200)
    investors = parser.parse_args(argv).investors
    summary = dict.fromkeys(["error", "error of standard", "width"], "median") | {"covered": "mean"}
    for sittings, shrinkage in DESIGNS:
        for kind, sharpness in SHARPNESS.items():
            trials = (trial(seed, sharpness, sittings, shrinkage) for seed in range(investors))
            records = pd.DataFrame([record for each in trials for record in each])
            print(
                f"\n{investors} synthetic {kind} investors, {sittings * len(QUESTIONS)} answers, "
                f"shrinkage {shrinkage:g}; {records['slips'].mean():.0%} of answers are slips"
            )
            print(records.groupby("parameter", sort=False).agg(summary).round(3), flush=True)


if __name__ == "__main__":
    main()
