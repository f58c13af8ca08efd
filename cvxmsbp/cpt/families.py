"""The built-in curves by name: for strategy files, and as families of parameters to fit."""

from collections.abc import Mapping
from typing import NamedTuple

from cvxmsbp.cpt.value import ExponentialValue, FormulaValue, PowerValue
from cvxmsbp.cpt.weighting import (
    LEAST_INCREASING,
    LinearInLogOdds,
    Prelec,
    TverskyKahneman,
    Weighting,
)


class Unknown(NamedTuple):
    """A positive parameter: its standard value, and the range in which it is sought."""

    standard: float
    low: float
    high: float
    spread: float
    """The standard deviation of its logarithm under a shrinkage of 1."""


_STANDARD_VALUE, _STANDARD_WEIGHTING = PowerValue(), TverskyKahneman()
_EXPONENT = Unknown(_STANDARD_VALUE.gain_exponent, 0.1, 1.0, 0.3)
_AVERSION = Unknown(_STANDARD_VALUE.loss_aversion, 0.1, 20.0, 0.6)
_ELEVATION = Unknown(1.0, 0.1, 10.0, 0.5)
_CURVATURES = {
    "gain_weighting": Unknown(_STANDARD_WEIGHTING.gain, LEAST_INCREASING, 2.0, 0.35),
    "loss_weighting": Unknown(_STANDARD_WEIGHTING.loss, LEAST_INCREASING, 2.0, 0.35),
}
_ELEVATED = _CURVATURES | {"gain_elevation": _ELEVATION, "loss_elevation": _ELEVATION}

# The class of each name. A class's first name is the one written, and the first of all the default.
CURVES: dict[str, dict[str, type]] = {
    "value": {"power": PowerValue, "two-exponents": PowerValue, "exponential": ExponentialValue},
    "weighting": {
        "tversky-kahneman": TverskyKahneman,
        "prelec": Prelec,
        "prelec-elevated": Prelec,
        "linear-in-log-odds": LinearInLogOdds,
        "log-odds": LinearInLogOdds,
    },
}
VALUES = tuple(CURVES["value"])
WEIGHTINGS = tuple(CURVES["weighting"])


def weighting_unknowns(family: str) -> dict[str, Unknown]:
    """Return a weighting's parameters, in the order of its class's arguments."""
    return _CURVATURES if family in ("tversky-kahneman", "prelec") else _ELEVATED


def value_unknowns(family: str, typical: float) -> dict[str, Unknown]:
    """Return a value function's parameters, for outcomes of a `typical` size."""
    if family == "power":
        return {"exponent": _EXPONENT, "loss_aversion": _AVERSION}
    if family == "two-exponents":
        return {"gain_exponent": _EXPONENT, "loss_exponent": _EXPONENT, "loss_aversion": _AVERSION}
    # Rates have a unit, and so no standard values. These bend mildly over the typical outcome,
    # and have the standard loss aversion near the reference point.
    gain = Unknown(0.25 / typical, 1e-3 / typical, 20 / typical, 1.0)
    return {
        "gain_rate": gain,
        "loss_rate": gain._replace(standard=gain.standard * _AVERSION.standard),
    }


def make_value(family: str, p: Mapping[str, float]) -> FormulaValue:
    """Return the family's value function with the parameters `p`."""
    if family == "power":
        return PowerValue(p["exponent"], p["exponent"], p["loss_aversion"])
    if family == "two-exponents":
        return PowerValue(p["gain_exponent"], p["loss_exponent"], p["loss_aversion"])
    return ExponentialValue(p["gain_rate"], p["loss_rate"])


def make_weighting(family: str, p: Mapping[str, float]) -> Weighting:
    """Return the family's weighting with the parameters `p`."""
    return CURVES["weighting"][family](*(p[name] for name in weighting_unknowns(family)))
