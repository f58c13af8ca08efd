"""The CVXPY atom."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.expressions.expression import Expression

from cvxmsbp._types import Floats
from cvxmsbp.cpt.preferences import (
    Preferences,
    check_outcome_shape,
    check_preferences,
    tangents,
)
from cvxmsbp.cpt.probabilities import (
    check_probabilities,
    check_probability_shape,
    possible,
    weigher,
)
from cvxmsbp.errors import InputError

_DEFAULT = Preferences()


class CPTUtility(Atom):
    """The cumulative prospect theory utility of some outcomes: a scalar expression.

    It rises with every outcome and is neither convex nor concave. Subtract it in `cp.Minimize`
    or add it in `cp.Maximize`, and call ``problem.solve(method="msbp_admm")``.

    Parameters
    ----------
    outcomes : cvxpy.Expression, shape (N,)
        Affine or concave, in the unit of ``preferences.reference``.
    preferences : Preferences
    probabilities : array_like or cvxpy.Parameter, shape (N,), optional
        Equal by default. They sum to 1, and zeros are allowed. A Parameter, or an expression of
        Parameters, is read and checked whenever the utility is used.
    """

    # Atoms pickled before there were probabilities have no such attribute of their own.
    probabilities: Any = None

    def __init__(
        self, outcomes: Any, preferences: Preferences = _DEFAULT, probabilities: Any = None
    ) -> None:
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
        self.probabilities = _accept(probabilities, outcomes.size)
        super().__init__(outcomes)

    def current_probabilities(self) -> Floats | None:
        """Return the probabilities as they stand now, shape (N,), or None if none were given."""
        given = self.probabilities
        if given is None:
            return None
        if isinstance(given, Expression):
            for parameter in given.parameters():
                if parameter.value is None:
                    raise InputError(
                        f"The Parameter {parameter.name()} in CPTUtility's probabilities has no "
                        "value. Set its .value first."
                    )
            given = given.value
        return check_probabilities(given, self.args[0].size)

    def parameters(self) -> list[Any]:
        """Return the Parameters in the outcomes and in the probabilities."""
        found = list(super().parameters())
        if isinstance(self.probabilities, Expression):
            found += self.probabilities.parameters()
        return list({id(parameter): parameter for parameter in found}.values())

    def tree_copy(self, id_objects: dict[int, Any] | None = None) -> CPTUtility:
        """Copy the tree, with the replacements in `id_objects` made in the probabilities too."""
        copied = super().tree_copy(id_objects)
        if copied is not (id_objects or {}).get(id(self)) and isinstance(
            self.probabilities, Expression
        ):
            copied.probabilities = self.probabilities.tree_copy(id_objects)
        return copied

    def numeric(self, values: list[Any]) -> float:
        """Return the utility of the argument's value."""
        return self.preferences.utility(values[0], self.current_probabilities())

    def _grad(self, values: list[Any]) -> list[sp.csc_matrix]:
        outcomes = np.asarray(values[0], dtype=float).ravel()
        kept, chances = possible(self.current_probabilities(), outcomes.size)
        unequal = weigher(self.preferences.weighting, chances)
        gradient = np.zeros(outcomes.size)
        gradient[kept] = tangents(self.preferences, outcomes[kept], unequal=unequal)[1]
        return [sp.csc_matrix(gradient[:, None])]

    def get_data(self) -> list[Any]:
        """Return what a copy needs besides the argument."""
        return [self.preferences, self.probabilities]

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


def _accept(probabilities: Any, size: int) -> Any:
    """Check what can be checked now; return an expression of Parameters, an array, or None."""
    if isinstance(probabilities, Expression):
        if probabilities.variables():
            raise InputError(
                "The probabilities cannot depend on a Variable. Give an array or a Parameter."
            )
        if probabilities.parameters():
            check_probability_shape(probabilities.shape, size)
            return probabilities
        probabilities = probabilities.value
    return None if probabilities is None else check_probabilities(probabilities, size)
