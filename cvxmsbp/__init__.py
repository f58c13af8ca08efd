"""Behavioural portfolio optimisation as a CVXPY plugin.

Importing the package registers ``problem.solve(method="msbp_admm")``. The layers that need pandas
are imported by name: `cvxmsbp.data`, `cvxmsbp.portfolio` and `cvxmsbp.study`.
"""

import cvxpy as _cp

from cvxmsbp.cpt.atom import CPTUtility
from cvxmsbp.cpt.custom import CustomValue, CustomWeighting
from cvxmsbp.cpt.fitting import PreferenceFit, fit_preferences
from cvxmsbp.cpt.preferences import Preferences
from cvxmsbp.cpt.prox.operator import cpt_prox
from cvxmsbp.cpt.value import ExponentialValue, PowerValue
from cvxmsbp.cpt.weighting import NO_WEIGHTING, LinearInLogOdds, Prelec, TverskyKahneman
from cvxmsbp.plugin import solve as _solve

__version__ = "0.1.0"
__all__ = [
    "NO_WEIGHTING",
    "CPTUtility",
    "CustomValue",
    "CustomWeighting",
    "ExponentialValue",
    "LinearInLogOdds",
    "PowerValue",
    "PreferenceFit",
    "Preferences",
    "Prelec",
    "TverskyKahneman",
    "cpt_prox",
    "fit_preferences",
]

_cp.Problem.register_solve("msbp_admm", _solve)
