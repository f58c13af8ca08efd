"""The CVXPY atom."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.expression import Expression

from cvxmsbp.cpt.preferences import (
    Preferences,
    check_outcome_shape,
    check_preferences,
    tangents,
)
from cvxmsbp.errors import InputError

_DEFAULT = Preferences()


class CPTUtility(Atom):
    """The cumulative prospect theory utility of equally likely outcomes: a scalar expression.

    It rises with every outcome and is neither convex nor concave. Subtract it in `cp.Minimize`
    or add it in `cp.Maximize`, and call ``problem.solve(method="msbp_admm")``.

    Parameters
    ----------
    outcomes : cvxpy.Expression, shape (N,)
        Affine or concave, in the unit of ``preferences.reference``.
    preferences : Preferences
    """

    def __init__(self, outcomes: Any, preferences: Preferences = _DEFAULT) -> None:
        check_preferences(preferences)
        self.preferences = preferences
        if not isinstance(outcomes, Expression):
            try:
                outcomes = np.asarray(outcomes, dtype=float)
            except (TypeError, ValueError) as error:
                raise InputError(
                    "The outcomes must be one CVXPY expression or an array of numbers. Join a list "
                    "of expressions with cp.hstack, and call .to_numpy() on pandas objects before "
                    "combining them with variables."
                ) from error
        check_outcome_shape(outcomes.shape)
        super().__init__(outcomes)

    def numeric(self, values: list[Any]) -> float:
        """Return the utility of the argument's value."""
        return self.preferences.utility(values[0])

    def _grad(self, values: list[Any]) -> list[sp.csc_matrix]:
        outcomes = np.asarray(values[0], dtype=float).ravel()
        return [sp.csc_matrix(tangents(self.preferences, outcomes)[1][:, None])]

    def get_data(self) -> list[Preferences]:
        """Return what a copy needs besides the argument."""
        return [self.preferences]

    def name(self) -> str:
        """Return a short name. CVXPY's DCP error quotes it, so it carries the remedy."""
        return f'CPTUtility({self.args[0].size} outcomes; solve with method="msbp_admm")'

    def format_labeled(self) -> str:
        """Return the label if there is one, else the name."""
        return getattr(self, "label", None) or self.name()

    def shape_from_args(self) -> tuple[()]:
        """Return the shape of a scalar."""
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        """Return that the sign is unknown."""
        return False, False

    def is_atom_convex(self) -> bool:
        """Return False: the utility is concave over gains."""
        return False

    def is_atom_concave(self) -> bool:
        """Return False: the utility is convex over losses."""
        return False

    def is_incr(self, idx: int) -> bool:
        """Return True: the utility rises with every outcome."""
        return True

    def is_decr(self, idx: int) -> bool:
        """Return False."""
        return False
